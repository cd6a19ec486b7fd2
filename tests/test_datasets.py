import functools
import http.server
import runpy
import shutil
import threading
from pathlib import Path

import pandas as pd
import pytest

import hiercred as hc
from hiercred import datasets
from tests import public_data


def test_hachemeister_is_the_published_table():
    published = pd.read_csv(public_data.path("hachemeister.csv"))
    pd.testing.assert_frame_equal(
        datasets.hachemeister(), published.sort_values(["state", "time"], ignore_index=True)
    )


def test_the_motor_portfolio_has_its_generators_form():
    """numpy does not promise the same random numbers in every release, so compare the moments."""
    policies, truth = runpy.run_path(str(public_data.ROOT / "data" / "make_motor.py"))["simulate"]()
    cars = datasets.motor(truth=True)
    assert set(cars) == {*policies, *truth, "loss_cost"}
    assert cars.notna().all(axis=None)
    assert cars["claims"].mean() == pytest.approx(policies["claims"].mean(), rel=0.2)
    assert cars["loss"].sum() == pytest.approx(
        cars["exposure"] @ cars["expected_loss_cost"], rel=0.05
    )
    sizes = cars.groupby(["make", "model"]).size()
    assert sizes.min() < 10 < 1000 < sizes.max()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a server on the loopback address offers in place of the real source."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            datasets, "_CAR_URL", f"http://127.0.0.1:{server.server_port}/dataCar.rda"
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_a_filled_cache_is_used_and_equals_the_prepared_data(served):
    public_data.path("dataCar.rda")
    pd.testing.assert_frame_equal(datasets.fetch_car(), public_data.load("car"), rtol=1e-12)


def test_the_file_is_downloaded_once(served):
    shutil.copy(public_data.path("dataCar.rda"), served)
    first = datasets.fetch_car("cache")
    (served / "dataCar.rda").unlink()
    assert datasets.fetch_car("cache").equals(first)


def test_a_failed_or_wrong_download_says_where_to_get_the_file(served):
    with pytest.raises(hc.DataError, match="Download http.*HIERCRED_DATA"):
        datasets.fetch_car("cache")
    (served / "dataCar.rda").write_text("something else")
    with pytest.raises(hc.DataError, match="SHA256"):
        datasets.fetch_car("cache")
    assert not list(Path("cache").iterdir())


def test_a_wrong_file_in_the_cache_is_refused_and_kept(served):
    Path("dataCar.rda").write_text("mine")
    with pytest.raises(hc.DataError, match="checksum"):
        datasets.fetch_car(".")
    assert Path("dataCar.rda").read_text() == "mine"
