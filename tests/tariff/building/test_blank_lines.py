"""A fit's blanks and special values become lines of its tariff."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.edge_cases.test_blanks import COUNTS, SMALL, TERMS
from tests.examples import quietly

SPECIAL = "special=c(0, -1)"
CLOSE = 0.011  # the tolerance of automatic bands


@pytest.mark.parametrize("terms", [*TERMS, "factor(x) + (1 | area/grade)", "area + (1 | area)"])
def test_the_tariff_gives_the_prices_of_the_fit(terms, tmp_path):
    data = SMALL.assign(z=SMALL["z"].round())
    with quietly():
        fit = hc.glmc(f"y ~ {terms} + (1 | g)", data, **COUNTS)
    tariff = hc.Tariff.from_fits(fit, data, decimals=None)
    assert_allclose(tariff.predict(data), fit.fittedvalues, rtol=1e-9)
    tariff.save(tmp_path / "tariff.json")
    assert (hc.load(tmp_path / "tariff.json").predict(data) == tariff.predict(data)).all()


@pytest.mark.parametrize(
    "terms",
    [f"s(x, {SPECIAL})", f"s(log(x), {SPECIAL}) + area * z", f"s(x, z, k=4, {SPECIAL})", "x * z"],
)
def test_the_cells_of_a_continuous_number_are_exact_and_the_rest_is_close(terms):
    data = SMALL.assign(x=SMALL["x"].where(SMALL["x"] <= 0, SMALL["x"] * 1.37))
    fit = hc.glm(f"y ~ {terms}", data, **COUNTS)
    tariff = hc.Tariff.from_fits(fit, data, decimals=None)
    assert_allclose(tariff.predict(data), fit.fittedvalues, rtol=CLOSE)
    blank = data[data["x"].isna() & data["z"].isna()]
    assert_allclose(tariff.predict(blank), fit.predict(blank), rtol=1e-9)


@pytest.mark.parametrize("term", ["s", "shrink"])
@pytest.mark.parametrize("bands", [None, {"x": [30, 50, 60]}])
def test_the_bands_run_through_a_special_value_and_stop_short_of_a_far_one(term, bands):
    data = SMALL.assign(x=SMALL["x"].replace({0: 50, -1: 9999}))
    fit = hc.glm(f"y ~ {term}(x, special=c(50, 9999))", data, **COUNTS)
    tariff = hc.Tariff.from_fits(fit, data, decimals=None, bands=bands)
    quotes = pd.DataFrame({"x": [50, 9999, None]})
    assert_allclose(tariff.predict(quotes), fit.predict(quotes), rtol=1e-9)
    table = tariff.tables["x"]
    assert table["from"].tolist()[-3:] == table["to"].tolist()[-3:] == [50, 9999, hc.MISSING]
    assert table["from"].iloc[-4] < 80
    with quietly(hc.HiercredWarning):  # of a fraction
        beside = tariff.predict({"x": 50.5}).item()
    assert beside == pytest.approx(fit.predict({"x": 51}).item(), rel=0.15)


def test_parts_may_differ_in_their_special_values_and_in_their_rule():
    data = SMALL.assign(z=SMALL["z"].round())
    first = hc.glm(f"y ~ s(x, {SPECIAL}) + area", data, **COUNTS)
    with pytest.warns(hc.HiercredWarning, match="Dropped"):
        parts = {
            "first": first,
            "second": hc.glm("y ~ x", data, **COUNTS),
            "third": hc.glm("y ~ z", data, **COUNTS | {"missing": "drop"}),
        }
        tariff = hc.Tariff.from_fits(parts, data, decimals=None)
    kept = data.dropna(subset="z")
    product = np.prod([fit.predict(kept) for fit in parts.values()], axis=0)
    assert_allclose(tariff.predict(kept), product, rtol=1e-9)
    with pytest.raises(hc.DataError, match="'z'"):
        tariff.predict(data)


def test_a_number_that_was_only_blank_beside_another_column_gets_its_mean():
    data = SMALL.dropna().assign(z=lambda d: d["z"].round() + 20)
    data.loc[data.index[:300], ["area", "z"]] = None
    fit = hc.glm("y ~ area + z", data, **COUNTS)
    quote, filled = {"area": "city", "z": None}, data.dropna()
    with pytest.raises(hc.DataError, match="do not determine the price"):
        fit.predict(quote)
    typical = fit.predict(quote | {"z": np.average(filled["z"], weights=filled["w"])})
    assert_allclose(hc.Tariff.from_fits(fit, data, decimals=None).predict(quote), typical)


def test_a_number_has_a_band_as_its_base_although_the_blank_is_heavier():
    cars = hc.datasets.motor()
    cars["age"] = cars["driver_age"].mask(cars.index % 2 == 0)
    fit = hc.glm("loss_cost ~ s(age)", cars, weights="exposure", power=1.5, missing="level")
    whole = hc.Tariff.from_fits(fit, cars)
    for tariff in (whole, whole.simplify(cars)):
        bands = tariff.tables["age"].iloc[:-1]
        assert bands["relativity"].iloc[bands["exposure"].argmax()] == 1


def test_the_blank_can_be_the_base():
    data = SMALL.assign(x=SMALL["x"].mask(SMALL["x"] > 40))
    fit = hc.glm(f"y ~ s(x, {SPECIAL}) + area", data, **COUNTS)
    base = {"x": hc.MISSING, "area": hc.MISSING}
    tariff = hc.Tariff.from_fits(fit, data, base=base, decimals=None)
    assert tariff.base_rate == pytest.approx(fit.predict({"x": None, "area": None}).item())


def test_a_part_that_saw_no_blank_cannot_price_one():
    parts = {
        "first": hc.glm("y ~ area", SMALL, **COUNTS),
        "second": hc.glm("y ~ area", SMALL.dropna(), **COUNTS),
    }
    with pytest.raises(hc.DataError, match="'second' cannot price the data. Values of 'area'"):
        hc.Tariff.from_fits(parts, SMALL)
