"""A Sphinx extension that writes docs/api/: a page for each name in the ``__all__`` lists.

The classes that the public functions and methods return get a page too.
"""

import inspect
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import hiercred

INTRODUCTION = """\
Functions and classes
=====================

.. currentmodule:: hiercred

The examples take ``import hiercred as hc``, ``import numpy as np`` and ``import pandas as pd``
as read.
"""
RETURNED = "What the functions return"
# By the start of the defining module's name; the longest that fits counts.
HEADING_OF = {
    "models": "Models",
    "searching": "Models",
    "results": "Results",
    "loading": "Results",
    "tariff": "Tariffs and premiums",
    "premium": "Tariffs and premiums",
    "analysis": "Analysis",
    "searching.add1": "Analysis",
    "analysis.plots": "Plots",
    "columns": "Data",
    "portfolio": "Data",
    "datasets": "Data",
    "simulate": "Data",
    "sklearn": "scikit-learn",
    "errors": "Errors and warnings",
}


def public_objects() -> dict[str, Any]:
    """Every public function, class and constant, under the name by which it is imported."""
    objects = {}
    for name in dict.fromkeys([*hiercred.__all__, *hiercred._MODULES]):
        member = getattr(hiercred, name)
        if inspect.ismodule(member):
            objects |= {f"hiercred.{name}.{n}": getattr(member, n) for n in member.__all__}
        else:
            objects[f"hiercred.{name}"] = member
    return objects


def returned_classes(member: Any) -> Iterator[type]:
    """The package's classes that a function, or a public method of a class, is said to return."""
    is_class = inspect.isclass(member)
    functions = [f for n, f in vars(member).items() if n[0] != "_"] if is_class else [member]
    for function in filter(inspect.isfunction, map(inspect.unwrap, functions)):
        returned = function.__globals__.get(function.__annotations__.get("return"))
        if inspect.isclass(returned) and returned.__module__.startswith("hiercred."):
            yield returned


def heading_of(member: Any) -> str:
    home = member.__module__.removeprefix("hiercred.")
    starts = [start for start in HEADING_OF if home.startswith(start)]
    return HEADING_OF[max(starts, key=len)] if starts else "Others"


def page(name: str, member: Any, is_importable: bool) -> str:
    module, _, short = name.rpartition(".")
    title = name.removeprefix("hiercred.") if is_importable else short
    if not callable(member):  # a constant, which its class describes
        directive = f".. data:: {short}\n\n{textwrap.indent(inspect.getdoc(member) or '', '   ')}"
    elif not inspect.isclass(member):
        directive = f".. autofunction:: {short}"
    elif issubclass(member, Exception):
        directive = f".. autoexception:: {short}\n   :show-inheritance:"
    else:
        directive = f".. autoclass:: {short}\n   :members:"
    return f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n{directive}\n"


def section(heading: str, names: list[str]) -> str:
    shorten = "~" if heading == RETURNED else ""  # their modules are private
    listed = "".join(f"   {shorten}{name.removeprefix('hiercred.')}\n" for name in names)
    pages = "".join(f"   {name}\n" for name in names)
    return (
        f"\n{heading}\n{'-' * len(heading)}\n\n.. autosummary::\n   :nosignatures:\n\n{listed}\n"
        f".. toctree::\n   :hidden:\n\n{pages}"
    )


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "docs" / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    public = public_objects()
    returned = {
        f"{kind.__module__}.{kind.__name__}": kind
        for member in public.values()
        for kind in returned_classes(member)
        if kind not in public.values()
    }
    sections: dict[str, list[str]] = {heading: [] for heading in HEADING_OF.values()}
    for name, member in (public | returned).items():
        (folder / f"{name}.rst").write_text(page(name, member, name in public), "utf-8")
        heading = heading_of(member) if name in public else RETURNED
        sections.setdefault(heading, []).append(name)
    listing = "".join(section(heading, names) for heading, names in sections.items() if names)
    (folder / "index.rst").write_text(INTRODUCTION + listing, "utf-8")


def hide_constructor(
    app: Sphinx, what: str, name: str, member: Any, *_: object
) -> tuple[str, None] | None:
    """A class whose docstring has no parameters is made by the package, not by the user."""
    return ("", None) if what == "class" and "Parameters\n" not in (member.__doc__ or "") else None


def skip_foreign(app: Sphinx, what: str, name: str, member: Any, *_: object) -> bool | None:
    """scikit-learn adds methods to its subclasses, whose docstrings link into its own site."""
    return True if inspect.isfunction(member) and "hiercred" not in member.__module__ else None


def keep_first_line(app: Sphinx, what: str, name: str, member: Any, _: Any, lines: list) -> None:
    """Napoleon takes what precedes a property's first colon as its type, so give it none."""
    if what in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("autodoc-process-docstring", keep_first_line, priority=400)
