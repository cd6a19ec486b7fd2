"""A risk of each row's own, against statsmodels and a simulated truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.trial_books import TRIALS, error

TOWNS = TRIALS["towns"].book().drop(columns="truth")


@pytest.mark.parametrize("power", [1, 1.4])
def test_the_fit_is_the_glm_of_the_reduced_weights(power):
    fit = hc.glm("y ~ x + noise1", TOWNS, weights="w", power=power, theta=4, balance=False)
    information = TOWNS["w"] * fit.fittedvalues ** (2 - power)
    reduced = TOWNS["w"] / (1 + information / (fit.scale * fit.theta))
    family = sm.families.Tweedie(var_power=power)
    with np.errstate(all="ignore"):
        peer = sm.GLM.from_formula(fit.formula, TOWNS, family=family, var_weights=reduced).fit(
            scale=fit.scale, tol=1e-12
        )
    assert_allclose(fit.params, peer.params, rtol=1e-5)
    assert_allclose(fit.bse, peer.bse, rtol=1e-4)
    assert_allclose(fit.to_statsmodels(TOWNS).params, peer.params, rtol=1e-5)
    assert reduced[0] < 0.1 * TOWNS["w"][0]


def test_the_search_recovers_the_simulated_variance():
    book = TRIALS["towns"].book(rows=10_000)
    fit = hc.search("y ~ x", book, weights="w", power=1)
    assert fit.theta == pytest.approx(4, rel=0.3) and fit.scale == pytest.approx(1, rel=0.15)


def test_one_city_does_not_decide_the_search():
    """It ruins only some books, by how far its own risk happens to lie from the others'."""

    def total_error(theta):
        total, options = 0, {"weights": "w", "power": 1, "select": False, "theta": theta}
        for seed in range(6):
            book, quotes = TRIALS["towns"].book(seed), TRIALS["towns"].quotes(seed)
            total += error(hc.search("y ~ . - truth", book, **options).predict(quotes), quotes)
        return total

    with quietly(hc.HiercredWarning):
        assert total_error("auto") < 0.6 * total_error(None)


def test_a_searched_theta_is_explained_saved_and_can_be_given_again():
    options = {"weights": "w", "power": 1}
    with quietly(hc.HiercredWarning):
        fit, plain = (
            hc.search("y ~ .", TOWNS, theta=theta, select=False, **options)
            for theta in ("auto", None)
        )
    assert plain.theta is None and "risk of its own" in " ".join(str(fit.summary()).split())
    again = hc.glm(fit.formula, TOWNS, theta=fit.theta, **options)
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-9)
    fit.save("fit.json")
    assert hc.load("fit.json").theta == fit.theta
    assert hc.search("y ~ x", TOWNS, theta=3, **options).theta == 3


def test_the_tests_of_terms_allow_for_it():
    fit = hc.glm("y ~ x + shrink(noise0)", TOWNS, weights="w", power=1, theta=4)
    assert not hc.add1(fit, TOWNS, ["noise1", "noise2", "noise3"])["supported"].any()
    assert (hc.drop1(fit, TOWNS)["pvalue"] < 0.01).tolist() == [True, False]


def test_it_is_not_used_without_evidence_or_beside_a_random_term():
    book = TRIALS["towns"].book()
    poisson = book.assign(y=np.random.default_rng(0).poisson(book["w"] * book["truth"]) / book["w"])
    assert hc.search("y ~ x", poisson, weights="w", power=1).theta is None
    with quietly(hc.HiercredWarning):
        assert hc.search("y ~ x + (1 | noise0)", book, weights="w", power=1).theta is None
    with pytest.raises(hc.HiercredError, match="theta cannot stand beside a random term"):
        hc.search("y ~ x + (1 | noise0)", book, weights="w", power=1, theta=4)


@pytest.mark.parametrize("theta", [0, -1, np.nan, True, "auto"])
def test_a_bad_theta_is_refused(theta):
    with pytest.raises(hc.HiercredError, match="theta must be a number above zero"):
        hc.glm("y ~ x", TOWNS, weights="w", power=1, theta=theta)
