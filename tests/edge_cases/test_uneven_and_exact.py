"""Portfolios with one dominant level, and responses without noise."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.lmm import variance_score
from tests.examples import portfolio, quietly


def fleets(seed, variance=0.15, rows=12_000):
    """Simulated counts. Four rows in five are in level 0, and the rest in 300 small levels."""
    rng = np.random.default_rng(seed)
    fleet = np.where(rng.random(rows) < 0.8, 0, rng.integers(1, 301, rows))
    relativity = rng.gamma(1 / variance, variance, 301) if variance else np.ones(301)
    relativity[0] = 1
    return pd.DataFrame({"fleet": fleet, "y": rng.poisson(0.7 * relativity[fleet])})


@pytest.mark.parametrize("seed", range(3))
def test_a_dominant_level_does_not_hide_the_variance_of_the_rest(seed):
    data = fleets(seed)
    tuned = hc.glmc("y ~ (1 | fleet)", data, power=1, method="cv")
    quadrature, laplace = (
        hc.glmm("y ~ (1 | fleet)", data, power=1, approximation=approximation)
        for approximation in ("quadrature", "laplace")
    )
    assert_allclose(quadrature.variances, laplace.variances, rtol=0.05)
    assert_allclose(tuned.relative_variances, laplace.relative_variances, rtol=0.3)
    assert hc.drop1(tuned, data).loc["fleet", "pvalue"] < 1e-3


def test_a_useless_term_with_a_dominant_level_has_uniform_pvalues(monkeypatch):
    monkeypatch.setattr(variance_score, "_SIMULATED_ROWS", 0)
    pvalues = []
    for seed in range(40):
        data = fleets(seed, variance=0, rows=3_000)
        with quietly(hc.HiercredWarning):
            fit = hc.glmc("y ~ (1 | fleet)", data, power=1, method="cv")
        pvalues.append(hc.drop1(fit, data).loc["fleet", "pvalue"])
    assert scipy.stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_tuned_price_of_next_to_nothing_is_not_silent():
    data = portfolio()
    data = data.assign(y=data["y"].where(data["a"] != "a02", 0.0))
    with pytest.warns(hc.BoundaryWarning, match="Next to nothing is charged for 1 level of a "):
        fit = hc.glmc("y ~ area + (1 | a)", data, weights="w", power=1.5, method="cv")
    assert fit.table("a").loc["a02", "effect"] < 0.01


def exact(seed=0, rows=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(rows) % 12, "h": rng.integers(0, 5, rows)})
    return data.assign(x=rng.normal(size=rows), y=np.exp(rng.normal(size=12))[data["g"]])


@pytest.mark.parametrize("power", [0, 1, 1.5, 3])
@pytest.mark.parametrize("random", ["(1 | g)", "(1 | g/h)", "(1 | g) + (1 | h)"])
def test_without_noise_the_joint_error_is_that_of_the_mean_of_the_levels(power, random):
    with quietly(hc.HiercredWarning):
        fit = hc.glmc(f"y ~ x + {random}", exact(), power=power, covariance="joint")
    assert fit.bse["Intercept"] == pytest.approx((fit.relative_variances["g"] / 12) ** 0.5, 0.01)
    assert fit.bse["x"] < 1e-4


@pytest.mark.parametrize("value", [1, 0.3, 1e-8])
def test_drop1_refuses_a_fit_without_residuals(value):
    data = exact().assign(y=value)
    with pytest.raises(hc.HiercredError, match="explains the response exactly"):
        hc.drop1(hc.glm("y ~ x", data, power=1.5), data)


def test_drop1_says_when_a_random_term_has_nothing_to_explain():
    data = exact().assign(y=np.random.default_rng(0).poisson(2, 120))
    with quietly(hc.HiercredWarning):
        fit = hc.glmc("y ~ C(h) + (1 | h) + (1 | g)", data, power=1)
    assert hc.drop1(fit, data).loc["h", "test"].startswith("none")


@pytest.mark.parametrize("seed", range(4))
def test_quadrature_refuses_crossed_terms_that_leave_no_residual(seed):
    with pytest.raises(hc.DataError, match="exactly"):
        hc.glmm("y ~ (1 | g) + (1 | h)", exact(seed), power=1.5, approximation="quadrature")
