"""The search's guards, on simulated books with a known truth."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.interactions import portfolio
from tests.trial_books import TRIALS, error


def search(formula, data, **options):
    return hc.search(formula, data, **{"weights": "w", "power": 1, **options})


def counts(truth, seed=0, **columns):
    return pd.DataFrame({**columns, "w": 1.0, "truth": truth}).assign(
        y=np.random.default_rng(seed).poisson(truth)
    )


def test_repeated_policies_give_no_pairs_and_a_warning():
    book = TRIALS["repeated_policies"].book()
    with pytest.warns(hc.HiercredWarning, match=r"years of one policy.*\(1 \| policy\)"):
        fit = search("y ~ . - truth", book)
    assert fit.selection.empty and error(fit.fittedvalues, book) < 0.1
    named = search("y ~ age + (1 | policy)", book.assign(policy=book.index // 6))
    assert named.selection.empty


def test_repeated_policies_are_seen_in_a_continuous_number_and_earn_it_no_splines():
    book = TRIALS["repeated_policies"].book(rows=60_000)
    book["value"] = np.random.default_rng(0).random(10_000).repeat(6)
    with pytest.warns(hc.HiercredWarning, match="years of one policy") as caught:
        fit = search("y ~ age + value", book)
    assert len(caught) == 1 and fit.formula == "y ~ s(age, tail=20) + s(value, tail=20)"


def test_an_interaction_among_rows_that_repeat_is_not_taken_for_policies():
    book = portfolio(0, 1, strength=1.0, rows=60_000)
    assert search("y ~ age + area", book).selection["term"].tolist() == ["shrink(age, area)"]


@pytest.mark.parametrize("term", ["s(bm, shape='increasing')", "shrink(bm, shape='increasing')"])
def test_a_shape_holds_for_the_premium(term):
    rng = np.random.default_rng(0)
    bm, area = rng.integers(0, 20, 40_000), rng.choice(list("ABC"), 40_000)
    slope = np.where(area == "A", -0.05, 0.08)
    book = counts(0.2 * np.exp(slope * bm + 0.7 * (bm == 7)), bm=bm, area=area)
    assert {"shrink(area, bm)", "shrink(factor(bm))"} <= set(
        search("y ~ s(bm) + area", book).selection["term"]
    )
    grid = pd.MultiIndex.from_product([list("ABC"), range(20)], names=["area", "bm"]).to_frame()
    for formula in (f"y ~ {term} + area", f"y ~ {term} + bm + area"):
        with quietly(hc.HiercredWarning):
            prices = search(formula, book).predict(grid).unstack()
        assert (np.diff(prices) >= -1e-12).all()


@pytest.mark.parametrize("values", [1000, 10**9])
def test_a_curve_that_is_too_stiff_gets_more_splines(values):
    x = np.random.default_rng(0).integers(values, size=60_000) / values
    book = counts(0.3 * np.exp(0.5 * np.sin(60 * x)), x=x)
    fit = search("y ~ x", book)
    assert "k=" in fit.formula and error(fit.fittedvalues, book) < 0.08
    with pytest.warns(hc.HiercredWarning, match="cannot follow its data"):
        hc.glm("y ~ s(x, tail=20)", book, power=1)


def test_codes_among_many_values_become_special():
    book = TRIALS["special_values"].book()
    fit = search("y ~ x", book)
    assert fit.formula == "y ~ s(x, tail=20, special=c(-9, -8, 0))"
    assert error(fit.fittedvalues, book) < 0.04


@pytest.mark.parametrize("code", [0, -1, 999])
def test_a_crowded_value_that_lies_apart_is_special_only_on_evidence(code):
    rng = np.random.default_rng(0)
    age = np.where(rng.random(40_000) < 0.3, code, rng.integers(18, 80, 40_000))
    curve = 0.1 * (1 + np.exp((18 - age.clip(18, 79)) / 10))
    differs = search("y ~ age", counts(np.where(age == code, 0.05, curve), age=age))
    assert differs.formula == f"y ~ s(age, tail=20, special=c({code}))"
    assert "special" not in search("y ~ age", counts(curve, age=age)).formula


def test_round_values_on_a_steep_curve_are_not_special():
    rng = np.random.default_rng(0)
    x = rng.exponential(1000, 100_000).round()
    x = np.where(rng.random(len(x)) < 0.3, x.round(-3), x)
    assert "special" not in search("y ~ x", counts(0.05 + 0.3 * np.exp(-x / 500), x=x)).formula


def test_a_pair_keeps_special_values_and_blanks_apart():
    book = TRIALS["special_values"].book()
    book["area"] = np.where(book.index % 2, "A", "B")
    book["x"] = book["x"].mask(book.index % 11 == 0)
    truth = book["truth"] * np.where((book["x"] == -9) & (book["area"] == "A"), 3, 1)
    book = book.assign(truth=truth, y=np.random.default_rng(0).poisson(truth))
    fit = search("y ~ x + area", book, missing="level")
    assert fit.selection["term"].str.contains("special").tolist() == [True]
    quotes = pd.DataFrame({"x": [-9, -8], "area": "A"})
    assert_allclose(fit.predict(quotes), [0.9, 0.04], rtol=0.35)
    with quietly(hc.HiercredWarning):
        tariff = hc.Tariff.from_fits(fit, book)
    assert_allclose(tariff.predict(book), fit.fittedvalues, rtol=0.01)


def test_searches_in_threads_leave_the_warnings_on():
    book, before = portfolio(0, 1, rows=2000), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: search("y ~ age + area", book), range(6)))
    assert warnings.filters == before and len({fit.formula for fit in fits}) == 1
    with pytest.raises(hc.HiercredWarning, match="constant"):  # the tests make it an error
        search("y ~ area + c", book.assign(c=1))


def test_the_power_of_the_rough_fits_is_estimated():
    book = portfolio(0, 1.2, strength=1.0)
    estimated = search("y ~ age + area", book, power="estimate", cap=None)
    near, start = (search("y ~ age + area", book, power=p, cap=None) for p in (1.2, 1.5))
    evidence = [fit.selection["evidence"][0] for fit in (estimated, near, start)]
    assert abs(evidence[0] - evidence[1]) < abs(evidence[0] - evidence[2]) / 3


def test_the_added_terms_do_not_depend_on_the_unit_of_money():
    """A new table starts at φ over its variance, so the later rounds see the same residuals."""
    book = portfolio(0, 1.5, strength=1.0, rows=30_000)
    book["y"] *= np.where((book["fuel"] == "diesel") & (book["value"] > 15_000), 1.35, 1)
    book["y"] *= np.where((book["age"] < 35) & book["area"].isin(["A", "E"]), 2, 1)
    formula = "y ~ age + area + fuel + value"
    one, other = (search(formula, book.assign(y=book["y"] * u), power=1.5) for u in (1e-9, 1e6))
    assert len(one.selection) == 2  # the second is too weak for the first round
    assert one.selection["evidence"][1] < one.selection["evidence"][0] / 4
    pd.testing.assert_frame_equal(one.selection, other.selection, rtol=1e-3)
    # It was weighed after the first had entered, among one candidate fewer.
    needed = one._record.search.threshold
    assert needed[1] < needed[0]


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_a_dear_class_is_no_interaction(seed):
    rng, rows = np.random.default_rng(seed), 30_000
    book = pd.DataFrame({"age": rng.integers(18, 80, rows), "area": rng.choice([*"abcde"], rows)})
    book["truck"] = rng.random(rows) < 0.02
    policy = np.repeat(book.index, rng.poisson(0.15 + 0.2 * np.exp((18 - book["age"]) / 9)))
    sizes = np.where(book["truck"][policy], 30, 1) * rng.lognormal(0, 1, len(policy))
    book["y"] = np.bincount(policy, sizes, rows)
    fit = hc.search("y ~ age + area + truck", book, power=1.5)
    assert fit.selection.empty and not hc.add1(fit, book)["supported"].any()
