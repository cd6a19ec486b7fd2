"""Settings for the tests and for the docstring examples."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

# One thread per worker: the suite runs in parallel, and its matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import matplotlib
import numpy as np
import pandas as pd
import pytest

import hiercred as hc
from tests import engines, public_data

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
    """Send the tests that need one server, as a fixture or as a parameter, to one worker."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        names = [*item.fixturenames, *(value for value in parameters if isinstance(value, str))]
        for server in ("spark", "postgresql"):
            is_needed = any(name.partition("-")[0] == server for name in names)
            if is_needed and not item.get_closest_marker("xdist_group"):
                item.add_marker(pytest.mark.xdist_group(server))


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


@pytest.fixture(scope="session")
def postgresql():
    """A connection to a new PostgreSQL server, which listens only on a socket in its own folder."""
    programs = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(programs):
        public_data.unavailable("needs PostgreSQL's initdb and pg_ctl")
    import psycopg

    initdb = Path(next(filter(None, programs))).resolve()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [initdb.with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        run("initdb", "--no-sync", "--auth=trust", "-U", "tester", "-E", "UTF8", "--locale=C")
        settings = f"-c listen_addresses='' -k {folder} -p 5432 -c fsync=off"
        run("pg_ctl", "start", "--wait", "--log", f"{folder}/log", "-o", settings)
        try:
            with psycopg.connect(
                host=folder, port=5432, user="tester", dbname="postgres", autocommit=True
            ) as connection:
                yield connection
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


@pytest.fixture
def run(request):
    """Price an Arrow table in the engine that the test's parameter names."""
    return partial(engines.premiums, request.param, request=request)
