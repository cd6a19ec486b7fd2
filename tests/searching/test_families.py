"""`search` and `add1` for the binomial and the negative binomial, on a simulated truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hiercred as hc
from tests.examples import quietly
from tests.interactions import portfolio

FORMULA = "y ~ age + value + area + fuel + fleet"


def lapses(seed, strength, shift=1.0):
    book = portfolio(seed, 1, strength)
    truth = expit(np.log(book.pop("truth")) + shift)
    return book.assign(y=np.random.default_rng(seed).random(len(book)) < truth), truth


def fleets(seed, strength):
    book, rng = portfolio(seed, 1, strength), np.random.default_rng(seed)
    truth = 5 * book.pop("truth")
    claims = rng.poisson(book["w"] * truth * rng.gamma(2, 1 / 2, len(book)))
    return book.assign(y=claims / book["w"]), truth


@pytest.mark.parametrize("shift", [-1.0, 3.0])
def test_a_binomial_search_finds_a_true_pair_and_no_false_one(shift):
    def added(seed, strength):
        fit = hc.search(FORMULA, lapses(seed, strength, shift)[0], family="binomial")
        return fit.selection["term"].tolist()

    assert sum(bool(added(seed, 0.0)) for seed in range(5)) <= 1
    assert all("shrink(age, area)" in added(seed, -2.0) for seed in range(3))


def test_a_binomial_search_is_the_same_for_either_outcome():
    book, truth = lapses(0, 1.5)
    fit = hc.search("y ~ .", book, family="binomial")
    other = hc.search("y ~ .", book.assign(y=~book["y"]), family="binomial")
    assert other.formula == fit.formula and {"w", "fleet"} <= set(fit.left_out["column"])
    assert_allclose(1 - other.fittedvalues, fit.fittedvalues, atol=1e-5)
    assert (fit.fittedvalues - truth).std() < truth.std() / 2
    again = hc.glm(fit.formula, book, family="binomial")
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-6)


def test_trials_may_be_counted_by_cbind():
    book, _ = lapses(0, 1.5)
    sums = book.groupby(["age", "area"])["y"].agg(yes="sum", n="size").reset_index()
    fit = hc.search("cbind(yes, n - yes) ~ .", sums, family="binomial")
    by_row = hc.search("y ~ age + area", book, family="binomial")
    assert fit.formula.partition("~")[2] == by_row.formula.partition("~")[2]
    assert_allclose(fit.predict(book), by_row.fittedvalues, atol=0.01)


def test_a_negative_binomial_search_estimates_theta():
    book, truth = fleets(0, 1.0)
    fit = hc.search(FORMULA, book, weights="w", family="negative-binomial")
    assert fit.selection["term"].tolist() == ["shrink(age, area)"]
    assert fit.theta == pytest.approx(2, rel=0.15) and np.log(fit.fittedvalues / truth).std() < 0.12
    assert hc.search(FORMULA, fleets(0, 0)[0], weights="w", family=fit.family).selection.empty


@pytest.mark.parametrize(
    ("simulate", "options"),
    [(lapses, {"family": "binomial"}), (fleets, {"family": "negative-binomial", "weights": "w"})],
)
def test_a_random_term_ends_in_glmm_and_add1_sees_the_pair(simulate, options):
    book, _ = simulate(0, 1.5)
    with quietly(hc.HiercredWarning):
        fit = hc.search("y ~ age + area + (1 | fleet)", book, **options)
        again = hc.glmm(fit.formula, book, **options)
    assert fit.model == "glmm" and fit.selection["term"].tolist() == ["shrink(age, area)"]
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-9)
    plain = hc.glm("y ~ s(age) + area + log(value)", book, **options)
    assert hc.add1(plain, book).query("supported")["term"].tolist() == ["shrink(age, area)"]


@pytest.mark.parametrize("keyword", [{"power": 1}, {"cap": 9}, {"theta": 2}, {"folds": "fleet"}])
def test_the_keywords_of_tweedie_are_refused(keyword):
    with pytest.raises(hc.HiercredError, match=f"takes no {next(iter(keyword))}="):
        hc.search("y ~ area", lapses(0, 0)[0], family="binomial", **keyword)
