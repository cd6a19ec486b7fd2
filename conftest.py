"""Settings for the tests and for the docstring examples."""

import os
import shutil
import sys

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send the tests that take `spark`, or have it as a parameter, to one worker and one JVM."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        names = [*item.fixturenames, *(value for value in parameters if isinstance(value, str))]
        if "spark" in names and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("spark"))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One local Spark session for all tests."""
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        public_data.unavailable("Spark needs Java")
    from pyspark.sql import SparkSession

    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "driver.host": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
        "sql.shuffle.partitions": "2",
        "sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    builder = SparkSession.builder.master("local[1]")
    session = builder.config(
        map={f"spark.{key}": value for key, value in settings.items()}
    ).getOrCreate()
    yield session
    session.stop()
