"""The code and the links of the README and the manual."""

import re
import subprocess
import sys

import pytest

from tests import public_data
from tests.public_data import ROOT
from tests.test_public_names import ATTRIBUTES, CLASSES, FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS = {"fetch_car(": "dataCar.rda"}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_no_block_is_of_a_kind_that_nothing_runs():
    for page in PAGES:
        run_by_ci = {"sh"} if page.name == "README.md" else set()
        assert {kind for kind, _ in blocks(page)} <= {"python", "text", "math", *run_by_ci}


EXAMPLES = [
    pytest.param(code, after[1] if after[0] == "text" else None, id=page.stem)
    for page in PAGES
    for (kind, code), after in zip(blocks(page), [*blocks(page)[1:], ("", "")], strict=False)
    if kind == "python"
]


@pytest.mark.parametrize(("code", "output"), EXAMPLES)
def test_an_example_runs_and_prints_what_the_page_shows(code, output):
    for sign, file in NEEDS.items():
        if sign in code:
            public_data.path(file)
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
    assert output is None or run.stdout.split() == output.split()


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted((ROOT / "vignettes").glob("*.md"))], ids=lambda page: page.stem
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [
        name.removeprefix("Fit.").removeprefix("Tariff.")
        for name in [*FUNCTIONS, *ATTRIBUTES.split(), *CLASSES.split()]
    ]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []
