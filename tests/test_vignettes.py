"""The check that a vignette's page still shows what its script prints."""

import shutil
import subprocess
import sys
from pathlib import Path
from runpy import run_path

import pytest

from tests.public_data import ROOT

RENDER = ROOT / "vignettes" / "render.py"
same_page = run_path(str(RENDER))["same_page"]


def page(output, text="A rate of 1.25."):
    return f"{text}\n\n```text\n{output}\n```\n"


@pytest.mark.parametrize(
    ("kept", "fresh", "same"),
    [
        ("z  0.866", "z 0.867", True),
        ("z 0.866", "z 0.868", False),
        ("z 0.5", "z 0.499", True),
        ("z 0.5", "z 0.54", False),
        ("-0.00", "0.00", True),
        ("-0.12", "0.12", False),
        ("Deviance: 2,347,729", "Deviance: 2,347,731", True),
        ("Deviance: 2,347,729", "Deviance: 2,348,729", False),
        ("levels 16", "levels 17", False),
        ("6.51e-13", "6.52e-13", True),
        ("6.51e-13", "6.51e-12", False),
        ("yes (5 iterations)", "yes (6 iterations)", True),
        ("yes (5 iterations)", "NO (5 iterations)", False),
        ("1.5", "nan", False),
        ("1.5", "1.5\nA warning", False),
    ],
)
def test_only_the_last_digits_of_output_may_differ(kept, fresh, same):
    assert same_page(page(kept), page(fresh)) == same


def test_text_must_be_equal_and_no_output_may_come_or_go():
    assert not same_page(page("1"), page("1", "A rate of 1.26."))
    assert not same_page(page("1"), page("1") + page("2", ""))


def test_the_command_fails_on_a_stale_page_and_leaves_it_alone():
    def run(*arguments):
        command = [sys.executable, "render.py", *arguments]
        return subprocess.run(command, capture_output=True, encoding="utf-8")

    shutil.copy(RENDER, "render.py")
    Path("rate.txt").write_text("1.25")
    Path("rate.py").write_text(f"# %%\nprint(open({str(Path('rate.txt').resolve())!r}).read())\n")
    assert (run().returncode, run("--check").returncode) == (0, 0)
    Path("rate.txt").write_text("1.35")
    stale = run("--check")
    assert stale.returncode == 1
    assert "-1.25\n+1.35" in stale.stdout
    assert "1.25" in Path("rate.md").read_text()
