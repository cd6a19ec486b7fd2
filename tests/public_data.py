"""The public data sets that tests and benchmarks use. They are not in the repository."""

import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parent.parent
FOLDER = Path(os.environ.get("HIERCRED_DATA") or ROOT.parent / "shared" / "data").resolve()


def unavailable(reason):
    """Skip the test; but fail it where everything is meant to be there."""
    if os.environ.get("HIERCRED_NO_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason)


def path(pattern):
    found = sorted(FOLDER.glob(pattern))
    if not found:
        unavailable(f"needs the public data file {pattern} in the folder that HIERCRED_DATA names")
    return found[0]


@cache
def _read(name):
    if name == "hachemeister":
        import hiercred as hc

        return hc.datasets.hachemeister().sort_values(["time", "state"], ignore_index=True)
    if name == "belgian_severity":
        claims = _read("belgian_mtpl").query("nclaims > 0 and amount < 80000")
        return claims.eval("severity = amount / nclaims")
    data = pd.read_csv(path(f"{name}.csv*"))
    if name == "belgian_mtpl":
        return data.eval("freq = nclaims / expo").eval("pp = amount / expo")
    if name == "swedish_motor":
        return data.query("Insured > 0").eval("pp = Payment / Insured")
    if name == "workers_comp":
        return data.query("PR > 0").eval("rate = LOSS / PR")
    return data


def load(name):
    """A data set, with the ratio columns that the reference cases use."""
    return _read(name).copy()
