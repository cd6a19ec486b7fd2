"""The public data sets that tests and benchmarks use. They are not in the repository."""

import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from hiercred import datasets

ROOT = Path(__file__).resolve().parent.parent
FOLDER = Path(os.environ.get("HIERCRED_DATA") or ROOT.parent / "shared" / "data").resolve()


def unavailable(reason):
    """Skip the test; but fail it where everything is meant to be there."""
    if os.environ.get("HIERCRED_NO_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason)


def path(pattern):
    files = sorted(FOLDER.glob(pattern))
    if not files:
        unavailable(f"needs the public data file {pattern} in the folder that HIERCRED_DATA names")
    return files[0]


def _file(name):
    return pd.read_csv(path(f"{name}.csv*"))


BUNDLED = {
    "hachemeister": lambda: datasets.hachemeister().sort_values(
        ["time", "state"], ignore_index=True
    ),
    "hachemeister_years": lambda: load("hachemeister").eval("year = (time - 1) // 4"),
    "motor": datasets.motor,
    "motor_2021": lambda: load("motor").query("year == 2021"),
    "motor_severity": lambda: load("motor").query("claims > 0").eval("severity = loss / claims"),
}
# A name that is in neither table is a file, as it stands.
_PREPARED = {
    **BUNDLED,
    "belgian_mtpl": lambda: (
        _file("belgian_mtpl").eval("freq = nclaims / expo").eval("pp = amount / expo")
    ),
    "belgian_located": lambda: load("belgian_mtpl").merge(load("belgian_postcodes"), how="left"),
    "belgian_severity": lambda: (
        load("belgian_mtpl")
        .query("nclaims > 0 and amount < 80000")
        .eval("severity = amount / nclaims")
    ),
    "french_motor_head": lambda: load("french_motor").head(30_000),
    "french_panel_head": lambda: load("french_panel").query("policy < 5000"),
    "mines": lambda: _file("mines").query("exposure > 0").eval("rate = injuries / exposure"),
    "swedish_motor": lambda: (
        _file("swedish_motor").query("Insured > 0").eval("pp = Payment / Insured")
    ),
    "workers_comp": lambda: _file("workers_comp").query("PR > 0").eval("rate = LOSS / PR"),
}


@cache
def _read(name):
    return _PREPARED[name]() if name in _PREPARED else _file(name)


def load(name):
    """A data set, with the ratio columns that the reference cases use."""
    return _read(name).copy()
