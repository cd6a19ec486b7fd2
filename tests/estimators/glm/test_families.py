"""The GLM step on entries, against statsmodels and against reweighted Tweedie fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hiercred.estimators.base.families import Binomial, NegativeBinomial, Tweedie
from hiercred.estimators.glm.glm_step import GlmStep, conditional_information
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.read import Reading, read, read_formula

NO_EFFECT = np.zeros(1)
FAMILIES = [Binomial(), NegativeBinomial(0.7), Tweedie(1.4, 2.0), Tweedie(2, 0.5), Tweedie(1.6)]


def portfolio_of(terms, binary=False):
    rng = np.random.default_rng(5)
    x, w = rng.uniform(0, 1, 600).round(2), rng.integers(1, 30, 600).astype(float)
    f = rng.choice(list("abcdef"), 600)
    linear = np.sin(6 * x) + 0.5 * (f == "a")
    y = rng.poisson(w * np.exp(linear) * rng.gamma(3, 1 / 3, 600))
    if binary:
        y = rng.binomial(w.astype(int), 1 / (1 + np.exp(-2 - linear)))
    data = pd.DataFrame({"x": x, "f": f, "y": y / w})
    return read(*read_formula(f"y ~ {terms}", data), Reading(w, "raise", "non-negative"))


def fitted(portfolio, family, cells=None, start=None):
    fixed = portfolio.fixed
    step = GlmStep(
        cells or portfolio.entries, fixed.basis, fixed.offset, family, start, bool(start)
    )
    assert step.fit_given(NO_EFFECT, 1e-10)
    return step.result()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.sampled_from(FAMILIES), st.floats(-6, 6), st.floats(0, 1), st.floats(0.1, 50))
def test_each_derivative_is_the_slope_of_the_one_before(family, linear, response, weight):
    sums = Sums(
        count=np.full(1, 3.0), weight=np.full(1, weight), mean=np.full(1, response), squares=None
    )
    step = np.full(1, 1e-5)
    low, here, high = (family.at(sums, linear + k * step) for k in (-1, 0, 1))
    close = {"rtol": 1e-6, "atol": 1e-7 * weight}
    assert_allclose(low.gain(2 * step) / (2 * step), here.score, **close)
    assert_allclose((low.score - high.score) / (2 * step), here.curvature, **close)
    assert_allclose((high.curvature - low.curvature) / (2 * step), here.curvature_slope, **close)


@pytest.mark.parametrize("binary", [True, False])
def test_a_plain_fit_and_its_errors_are_those_of_statsmodels(binary):
    portfolio = portfolio_of("f + x", binary)
    sums, basis = portfolio.entries.sums, portfolio.fixed.basis
    design = basis.matrix.take(portfolio.entries.pattern)
    if binary:
        family, peer = (
            Binomial(),
            sm.GLM(sums.mean, design, sm.families.Binomial(), var_weights=sums.weight),
        )
    else:
        family, law = NegativeBinomial(2.5), sm.families.NegativeBinomial(alpha=0.4)
        peer = sm.GLM(sums.mean * sums.weight, design, law, exposure=sums.weight)
    fixed, peer = fitted(portfolio, family), peer.fit(tol=1e-13)
    assert_allclose(fixed.coefficients, peer.params, atol=1e-7)
    information = conditional_information(portfolio.entries, basis, fixed, NO_EFFECT, family)
    assert_allclose(np.linalg.inv(information), peer.cov_params(), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("power", [1, 1.5])
def test_theta_is_a_tweedie_fit_with_smaller_weights(power):
    portfolio = portfolio_of("shrink(f) + s(x)")
    fixed, entries = fitted(portfolio, Tweedie(power, 4.0)), portfolio.entries
    expected = entries.sums.weight * np.exp((2 - power) * fixed.log_mean[entries.pattern])
    sums = replace(entries.sums, weight=entries.sums.weight / (1 + expected / 4.0))
    plain = fitted(portfolio, power, replace(entries, sums=sums))
    assert_allclose(fixed.log_mean, plain.log_mean, atol=1e-6)
    assert_allclose(fixed.edf.sum(), plain.edf.sum(), rtol=1e-4)
