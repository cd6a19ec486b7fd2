"""Quotes that get a premium, with a warning that it may be wrong."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.tariff.books import book, frequency

BOOK = book()
YEARS = pd.DataFrame({"year": [2021, 2022, 2023] * 2, "y": [99, 109, 120, 101, 111, 122]})


@cache
def tariff_of(terms):
    return hc.Tariff.from_fits(frequency(terms), BOOK)


def messages(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(("column", "shift"), [("year", 0), ("uy", 0), ("policy_month", 2020)])
def test_a_trend_in_time_is_warned_of_when_built_and_when_priced(column, shift):
    data = pd.DataFrame({column: YEARS["year"] - shift, "y": YEARS["y"]})
    fit, quotes = (
        hc.glm(f"y ~ I({column} - {2023 - shift})", data, power=1),
        {column: [2025 - shift]},
    )
    with pytest.warns(hc.HiercredWarning, match=f"trend in '{column}'.*bands="):
        tariff = hc.Tariff.from_fits(fit, data)
    tariff.save("tariff.json")
    for price in (tariff.predict, tariff.explain, tariff.price, hc.load("tariff.json").predict):
        with pytest.warns(hc.HiercredWarning, match="do not stay level"):
            price(pd.DataFrame(quotes))
    carried_on = hc.Tariff.from_fits(fit, data, bands={column: np.arange(2022, 2027) - shift})
    assert_allclose(carried_on.predict(quotes), 121 * 1.1**2)
    with pytest.warns(hc.HiercredWarning, match="do not stay level"):
        carried_on.predict({column: [2027 - shift]})


def test_beyond_the_data_only_a_fit_that_goes_on_moving_is_warned_of():
    assert tariff_of("s(age)").predict({"age": [16, 78, 82]}).notna().all()
    capped = tariff_of("pmin(age, 60)")
    assert capped.predict({"age": [78, 85]}).nunique() == 1
    with pytest.warns(hc.HiercredWarning, match=r"such as 12 lie beyond .*\(18 to 78\) in 1 row"):
        capped.predict({"age": [12, 85]})


def test_values_far_outside_the_range_get_the_end_value_and_one_warning():
    tariff = tariff_of("s(age) + s(x)")
    premiums, (message,) = messages(tariff.predict, {"age": [-1, 1985], "x": [0.5, 50]})
    assert "'age' such as -1 lie far outside" in message and "'x' such as 50" in message
    assert "do not stay level" not in message
    assert premiums.equals(tariff.predict({"age": [18, 78], "x": [0.5, 1]}))


@pytest.mark.parametrize(
    "terms", ["I(age > 25)", "I(age <= 25) + area", "cut(age, 7)", "C(round(age / 9))"]
)
def test_a_fraction_is_on_the_fits_side_of_a_jump(terms):
    quotes = pd.DataFrame({"age": np.arange(18, 78, 0.25), "area": "city"})
    assert_allclose(tariff_of(terms).predict(quotes), frequency(terms).predict(quotes), rtol=1e-12)


def test_a_fraction_on_a_curve_of_whole_numbers_is_warned_of_where_the_curve_is_steep():
    data = pd.DataFrame({"x": np.arange(1, 900)}).eval("y = x ** 0.5 * (1 + 0.1 * (-1) ** x)")
    tariff = hc.Tariff.from_fits(hc.glm("y ~ log(x)", data, power=2), data)
    with pytest.warns(hc.HiercredWarning, match="made for whole numbers.* such as 1.9"):
        tariff.predict({"x": [2.0, 1.9]})
    assert tariff.predict({"x": [2.0, 800.5]}).notna().all()


@settings(max_examples=40)
@given(
    terms=st.sampled_from(["area * age", "log(value) + I(age > 40)", "s(age) + I(age >= 30) + x"]),
    age=st.integers(0, 400).map(lambda quarter: quarter / 4),
    value=st.floats(0.5, 200),
    x=st.floats(-1, 2),
    area=st.sampled_from(["city", "rural", "town"]),
)
def test_a_quote_is_close_to_the_fit_or_is_warned_of(terms, age, value, x, area):
    quote = {"age": [age], "value": value, "x": x, "area": area}
    premium, told = messages(tariff_of(terms).predict, quote)
    with quietly(hc.HiercredWarning):
        assert told or abs(premium[0] / frequency(terms).predict(quote)[0] - 1) < 0.011


@pytest.mark.parametrize(
    ("listed", "quoted"), [("Arden ", "Arden"), ("BOREA", "Borea"), ("01", "1")]
)
def test_a_defaulted_label_that_resembles_a_listed_one_is_warned_of(listed, quoted):
    tariff = hc.Tariff(100, {"make": {listed: 2, "Cirrus": 3, None: 1}})
    with pytest.warns(hc.HiercredWarning, match=f"{quoted!r} resembles {listed!r}"):
        assert tariff.predict({"make": ["new", quoted, "Cirrus"]}).tolist() == [100, 100, 300]
    assert tariff.predict({"make": ["new", listed]}).tolist() == [100, 200]


def test_a_label_resembles_only_those_of_its_own_parent():
    table = pd.DataFrame(
        {"make": [1, 2, None], "model": ["GT", "ka", None], "relativity": [2, 3, 1]}
    )
    tariff = hc.Tariff(1, {"make:model": table})
    assert tariff.predict({"make": [2, 3], "model": ["gt", "GT"]}).tolist() == [1, 1]
    with pytest.warns(hc.HiercredWarning, match="'gt' resembles 'GT'"):
        tariff.predict({"make": [1], "model": ["gt"]})


def test_the_median_premium_of_a_laplace_fit_is_warned_of():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(60), 10)
    data = pd.DataFrame({"g": g, "y": rng.poisson(3 * np.exp(rng.normal(0, 0.9, 60)[g]))})
    fit = hc.glmm("y ~ (1 | g)", data, power=1, approximation="laplace")
    shortfall = f"under-priced by {1 - np.exp(-fit.variances['g'] / 2):.0%}"
    with pytest.warns(hc.HiercredWarning, match=shortfall):
        tariff = hc.Tariff.from_fits(fit, data)
    tariff.predict(data)
    with pytest.warns(hc.HiercredWarning, match=f"1 row .*{shortfall}"):
        tariff.predict({"g": [0, 99]})
    tariff.select("g", values={None: 1.5}).predict({"g": [99]})
    mean = hc.glmm("y ~ (1 | g)", data, power=1, approximation="quadrature")
    hc.Tariff.from_fits(mean, data).predict({"g": [99]})


def test_the_shortfalls_of_two_unseen_tiers_compound():
    rng = np.random.default_rng(4)
    b = np.repeat(np.arange(48), 6)
    effects = rng.normal(0, 0.7, 12)[b // 4] + rng.normal(0, 0.7, 48)[b]
    data = pd.DataFrame({"a": b // 4, "b": b, "y": rng.poisson(5 * np.exp(effects))})
    fit = hc.glmm("y ~ (1 | a/b)", data, power=1, approximation="laplace")
    with quietly(hc.HiercredWarning):
        tariff = hc.Tariff.from_fits(fit, data)
    for a, variance in ((0, fit.variances["a:b"]), (99, fit.variances.sum())):
        with pytest.warns(hc.HiercredWarning, match=f"by {1 - np.exp(-variance / 2):.0%}"):
            tariff.predict({"a": [a], "b": [99]})


def test_a_new_label_of_a_shrunk_table_gets_one_warning():
    cars = hc.simulate.perils(5000, seed=1)
    formula = "damage ~ shrink(area) + shrink(driver_age) + shrink(area, driver_age) + (1 | make)"
    with quietly(hc.BoundaryWarning):
        fit = hc.glmc(formula, cars, weights="exposure", power=1.5, method="cv")
    hc.Tariff.from_fits(fit, cars).save("tariff.json")
    tariff, quotes = hc.load("tariff.json"), cars.head(2).assign(make="new", area=["town", "cty"])
    with pytest.warns(hc.HiercredWarning, match=r"not seen 'cty' as 'area', in 1 row") as caught:
        premiums = hc.Premium({"a": tariff, "b": tariff}).predict(quotes)
    assert (len(caught), str(caught[0].message).count("cty")) == (1, 1)
    with quietly(hc.HiercredWarning):
        assert_allclose(premiums, 2 * fit.predict(quotes))
    tariff.predict(quotes.head(1))  # a new make is to be expected


def test_a_new_value_of_a_number_that_a_curve_prices_gets_no_warning():
    cars = hc.datasets.motor().query("driver_age != 40")
    formula = "loss_cost ~ s(driver_age) + shrink(factor(driver_age))"
    fit = hc.glm(formula, cars, weights="exposure", power=1.5)
    quote = {"driver_age": [40]}
    priced = hc.Tariff.from_fits(fit, cars).predict(quote)
    assert priced[0] == pytest.approx(fit.predict(quote)[0])
