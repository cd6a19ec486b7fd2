"""Settings for the tests and for the docstring examples."""

import os

# One thread per worker: the suite runs in parallel, and its matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import matplotlib
import numpy as np
import pandas as pd
import pytest

import hiercred as hc
from tests import public_data

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _surroundings(request, doctest_namespace, tmp_path, monkeypatch):
    """Each test runs in a folder of its own, and leaves no figure open."""
    doctest_namespace.update(hc=hc, np=np, pd=pd)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HIERCRED_DATA", str(public_data.FOLDER))
    if request.node.name == "hiercred.datasets.fetch_car":
        public_data.path("dataCar.rda")
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
