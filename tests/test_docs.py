"""The code and the links of the README and the manual."""

import re
import subprocess
import sys
from importlib import import_module
from itertools import pairwise
from operator import attrgetter

import pytest

from tests import public_data
from tests.public_data import ROOT
from tests.test_public_names import CLASSES, FUNCTIONS, OWNERS

PACKAGE = ROOT / "hiercred"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS = {"fetch_car(": "dataCar.rda"}
END_OF_BLOCK = "-- end of a block --"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_no_block_is_of_a_kind_that_nothing_runs():
    for page in PAGES:
        run_by_ci = {"sh"} if page.name == "README.md" else set()
        assert {kind for kind, _ in blocks(page)} <= {"python", "text", "math", *run_by_ci}


def examples(page):
    """Each Python block, with the output that the page shows for it or None."""
    pairs = pairwise([*blocks(page), ("", "")])
    return [
        (code, shown if after == "text" else None)
        for (kind, code), (after, shown) in pairs
        if kind == "python"
    ]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run_without_a_warning_and_print_what_the_page_shows(page):
    """A page's examples run in order, in one process, as a reader would type them."""
    codes, outputs = zip(*examples(page), strict=True)
    script = f"print({END_OF_BLOCK!r})\n".join(codes)
    for sign, file in NEEDS.items():
        if sign in script:
            public_data.path(file)
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert run.returncode == 0 and "Warning:" not in run.stderr, run.stderr
    for printed, shown in zip(run.stdout.split(END_OF_BLOCK), outputs, strict=True):
        assert shown is None or printed.split() == shown.split(), printed


def anchors(page):
    """The anchors that GitHub and the site give to a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "vignettes").glob("*.md"))], ids=lambda page: page.stem
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_the_files_and_functions_in_the_guide_for_contributors_exist():
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)[`:]", page)
    kept = [path for path in paths if not path.startswith("build/")]
    assert [p for p in kept if not (ROOT / p).exists() and not (PACKAGE / p).exists()] == []
    functions = re.findall(r"`([\w/]+)\.py: ([\w.]+)`", page)
    assert len(functions) > 10
    for file, name in functions:
        attrgetter(name)(import_module(f"hiercred.{file.replace('/', '.')}"))


def test_the_glossary_names_only_classes_that_exist():
    page = (ROOT / "docs" / "glossary.md").read_text("utf-8")
    source = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    defined = set(re.findall(r"^(?:class )?([A-Z]\w+)", source, re.MULTILINE))
    named = set(re.findall(r"`([A-Z][a-z]\w*)[`.]", page))
    assert len(named) > 40 and named - defined == set()


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [
        re.sub(rf"^({'|'.join(OWNERS)})\.", "", name)
        for name in [*FUNCTIONS, *" ".join(OWNERS.values()).split(), *CLASSES.split()]
    ]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []
