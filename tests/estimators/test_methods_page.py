"""The way from an equation of docs/methods.md to its function, and back."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import hiercred

PACKAGE = Path(hiercred.__file__).parent
PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text("utf-8")


def test_every_function_that_the_page_names_exists():
    named = re.findall(r"`([\w/]+)\.py: ([\w.]+)`", PAGE)
    assert len(named) > 40
    for file, name in named:
        module = file if (PACKAGE / f"{file}.py").exists() else f"estimators/{file}"
        reduce(getattr, name.split("."), import_module("hiercred." + module.replace("/", ".")))


def test_every_equation_that_a_kernel_cites_is_on_the_page():
    source = "".join(path.read_text("utf-8") for path in PACKAGE.glob("estimators/*/*.py"))
    cited = set(re.findall(r"(?<!\w)\(([A-Z]\d)\)", source))
    assert cited and cited <= set(re.findall(r"\\tag\{(\w+)\}", PAGE))
