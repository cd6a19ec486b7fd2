import tracemalloc

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from hiercred.estimators.base.tweedie import saturated_log_density
from tests.dense import central_gradient, log_density


def density(y, mean, dispersion, power, weight=1.0):
    return log_density(*(np.array([float(v)]) for v in (y, mean, weight)), dispersion, power)[0]


def exact(y, mean, dispersion, power):
    """The Poisson mixture of Gamma densities, term by term in 40 digits."""
    with mp.workdps(40):
        y, mean, dispersion, p = map(mp.mpf, (y, mean, dispersion, power))
        rate, shape = mean ** (2 - p) / (dispersion * (2 - p)), (2 - p) / (p - 1)
        scale = dispersion * (p - 1) * mean ** (p - 1)
        slope = mp.log(rate) + shape * mp.log(y / scale)
        mode = float(y ** (2 - p) / (dispersion * (2 - p)))
        reach = 8 * np.sqrt(mode * (power - 1)) + 30
        counts = range(max(1, int(mode - reach)), int(mode + reach))
        total = mp.fsum(
            mp.exp(n * slope - mp.loggamma(n + 1) - mp.loggamma(n * shape)) for n in counts
        )
        return float(mp.log(total) - rate - y / scale - mp.log(y))


@pytest.mark.parametrize("power", [1.01, 1.05, 1.3, 1.5, 1.8, 1.99])
@pytest.mark.parametrize("claims", [0.001, 0.1, 1, 4, 30, 1000, 100_000])
def test_agrees_with_a_high_precision_sum(power, claims):
    mean = 250.0
    dispersion = mean ** (2 - power) / ((2 - power) * claims)
    typical = mean / min(claims, 1)  # the size of a loss, given that there is one
    spread = min(0.4, 2 / np.sqrt(claims))
    for y in typical * np.array([1 - spread, 1, 1 + 3 * spread]):
        assert density(y, mean, dispersion, power) == pytest.approx(
            exact(y, mean, dispersion, power), abs=1e-9, rel=0
        )


@given(st.floats(1.01, 1.99), st.floats(-7, 6), st.floats(-2, 2))
def test_agrees_anywhere(power, log_claims, log_ratio):
    dispersion, y = np.exp(-log_claims) / (2 - power), np.exp(log_ratio)
    assert density(y, 1, 3 * dispersion, power, weight=3) == pytest.approx(
        exact(y, 1, dispersion, power), abs=1e-9, rel=1e-12
    )


def test_known_values():
    assert density(0, 1, 1, 1.5) == pytest.approx(-2)
    assert density(1000, 1000, 0.01, 1.5) == pytest.approx(-3.7971995, abs=1e-7)
    assert density(1.5, 2, 1, 1, weight=2) == pytest.approx(stats.poisson.logpmf(3, 4))
    assert density(3, 2, 0.5, 2, weight=3) == pytest.approx(stats.gamma.logpdf(3, 6, scale=2 / 6))


@pytest.mark.parametrize(("power", "dispersion"), [(1.05, 0.7), (1.5, 2.0), (1.8, 0.3)])
def test_integrates_to_one(power, dispersion):
    log_y = np.linspace(-60, 5, 200_001)
    ones = np.ones(len(log_y))
    mass = integrate.trapezoid(
        np.exp(log_density(np.exp(log_y), 2 * ones, ones, dispersion, power) + log_y), log_y
    )
    assert mass + np.exp(density(0, 2, dispersion, power)) == pytest.approx(1, abs=1e-8)


@given(st.floats(1.02, 1.98), st.floats(-6, 5))
def test_derivatives(power, log_dispersion):
    y, w = np.array([0.03, 1.0, 47.0, 900.0]), np.array([1.0, 0.2, 3.0, 50.0])

    def value(x):
        return saturated_log_density(y, w, np.exp(x[0]), x[1]).value

    found = saturated_log_density(y, w, np.exp(log_dispersion), power)
    expected = central_gradient(value, np.array([log_dispersion, power]), 1e-6)
    assert_allclose([found.by_log_dispersion, found.by_power], expected, rtol=1e-5, atol=1e-5)


def test_a_few_very_long_series_cost_no_memory():
    weight = np.append(np.ones(20_000), [1e9, 1e12, 1e15])
    tracemalloc.start()
    value = saturated_log_density(np.ones(len(weight)), weight, 1.0, 1.5).value
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert_allclose(value[-3:], stats.norm.logpdf(0, scale=weight[-3:] ** -0.5), rtol=1e-8)
