"""Grids stay small, and say how far they depart."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import book, frequency, located

BOOK = book()


def test_bands_for_one_column_do_not_silence_the_other_tables():
    fit = frequency("age + I(x > value / 30)")
    with pytest.warns(hc.HiercredWarning, match="terms of 'x:value' closely") as caught:
        tariff = hc.Tariff.from_fits(fit, BOOK, bands={"age": [40]}, decimals=2)
    (figure,) = re.findall(r"depart from the fits by (\S+%)", str(caught[0].message))
    assert f"at most {figure}," in str(tariff)
    coarse = hc.Tariff.from_fits(frequency("age + x"), BOOK, bands={"age": [40]}, decimals=1)
    assert coarse.departure["largest"] > 0.02


@pytest.mark.parametrize("terms", ["log(value) * age", "log(value) * I(bonus + 9)"])
def test_the_main_effects_leave_a_large_interaction(terms):
    fit, rng = frequency(terms), np.random.default_rng(0)
    tariff = hc.Tariff.from_fits({"frequency": fit, "severity": frequency("log(value)")}, BOOK)
    assert sum(map(len, tariff.tables.values())) < 15_000
    quotes = BOOK.assign(value=rng.uniform(BOOK["value"].min(), BOOK["value"].max(), len(BOOK)))
    product = fit.predict(quotes) * frequency("log(value)").predict(quotes)
    assert_allclose(tariff.predict(quotes), product, rtol=0.005)


def test_a_coarse_grid_is_close_at_the_places_of_the_data_and_warns_between_them():
    data, fit = located()
    tariff = hc.Tariff.from_fits(fit, data)
    assert len(tariff.tables["long:lat"]) <= 25_000
    assert_allclose(tariff.predict(data), fit.predict(data), rtol=0.005)
    between = data.assign(long=data["long"].to_numpy()[::-1])
    with pytest.warns(hc.HiercredWarning, match="coarse grid") as caught:
        premiums = tariff.predict(between)
    (stated,) = re.findall(r"by up to (\S+)%", str(caught[0].message))
    assert 0.005 < abs(premiums / fit.predict(between) - 1).max() < float(stated) / 100


def test_a_large_table_is_warned_of():
    bands = {"x": np.arange(1, 200) / 200, "value": np.arange(1, 200) / 4}
    with pytest.warns(hc.HiercredWarning, match="'x:value' has 40,000 lines"):
        hc.Tariff.from_fits(frequency("x:value"), BOOK, bands=bands)


def test_a_term_of_six_numbers_takes_little_memory():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0.5, 1.5, (300, 6)), columns=list("abcdef"))
    fit = hc.glm("y ~ a:b:c:d:e:f", data.assign(y=rng.poisson(data.prod(axis=1) + 1)), power=1)
    tracemalloc.start()
    try:
        with pytest.warns(hc.HiercredWarning, match="depart from the fits"):
            tariff = hc.Tariff.from_fits(fit, data)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert len(tariff.tables["a:b:c:d:e:f"]) <= 25_000


def test_near_points_that_differ_do_not_share_a_cell_of_a_coarse_grid():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(0, 1, (300, 2)), columns=["a", "b"])
    data = pd.concat([data, data[:8] + 0.002])
    data["y"] = np.exp(6 * data["a"] * data["b"]) * rng.gamma(99, 1 / 99, len(data))
    fit = hc.glm("y ~ a:b", data, power=2)
    tariff = hc.Tariff.from_fits(fit, data)
    assert len(tariff.tables["a:b"]) <= 25_000
    assert_allclose(tariff.predict(data), fit.predict(data), rtol=0.005)
