"""One term's integrals and their derivatives, against a fine grid and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.estimators.glmm.given_variances import hierarchy_posterior
from hiercred.estimators.glmm.quadrature import LevelLikelihood, TermLikelihood, integrate

POWERS = st.sampled_from([1, 1.01, 1.3, 1.7, 1.99, 2])


def kernel(actual, expected, power, u):
    low, high = 1 - power, 2 - power
    return actual * (np.expm1(low * u) / low if low else u) - expected * (
        np.expm1(high * u) / high if high else u
    )


@given(POWERS, st.floats(-3, 3), st.floats(0, 4), st.floats(0.01, 1))
def test_a_level_equals_a_sum_over_a_fine_grid(power, log_size, ratio, variance):
    expected, u = 10**log_size, np.linspace(-16, 9, 25_001)
    actual = max(ratio, 0.05) * expected if ratio else 0.0
    if not actual:
        expected = min(expected, 10)  # lest the posterior leave the grid
    log_joint = kernel(actual, expected, power, u) + stats.norm.logpdf(u, scale=variance**0.5)
    weights = special.softmax(log_joint)
    level = integrate(LevelLikelihood(np.array([actual]), np.array([expected]), power), variance)
    assert_allclose(level.log_marginal, special.logsumexp(log_joint) + np.log(1e-3), atol=2e-6)
    assert_allclose(level.log_mean, np.log(weights @ np.exp(u)), atol=2e-5)
    mean = weights @ u
    assert_allclose(level.cumulants[:2, 0], [mean, weights @ (u - mean) ** 2], atol=2e-5)
    for m, e in ((level.in_actual, 1 - power), (level.in_expected, 2 - power)):
        assert_allclose(m, np.log(weights @ np.exp(e * u)) / e if e else mean, atol=2e-5)


@pytest.mark.parametrize("power", [1, 1.4, 2])
@pytest.mark.parametrize("size", [0.2, 50])
def test_newton_ends_at_the_maximum_with_the_profile_s_curvature(power, size):
    rng = np.random.default_rng(1)
    expected = size * rng.uniform(0.5, 2, 2000)
    actual = rng.gamma(expected, np.exp(rng.normal(0, 0.6, 2000)))
    term = TermLikelihood(LevelLikelihood(actual, expected, power), 0.0)
    for _ in range(12):
        term, _ = term.improved(holds_variance=False)

    def value(shift, change):
        moved = TermLikelihood(term.levels.moved(shift), term.variance + change)
        return moved.value + kernel(term.levels.actual, term.levels.information, power, shift).sum()

    h = 1e-3
    grid = np.array([[value(s, c) for c in (-h, 0, h)] for s in (-h, 0, h)])
    assert grid.argmax() == 4
    cross = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / (4 * h**2)
    by_shift, by_variance = (np.diff(line, 2)[0] / h**2 for line in (grid[:, 1], grid[1]))
    assert term.variance_information == pytest.approx(cross**2 / by_shift - by_variance, rel=2e-3)
    assert term.shift_per_variance == pytest.approx(-cross / by_shift, abs=1e-3)


@pytest.mark.parametrize("approximation", ["laplace", "quadrature"])
def test_a_level_without_experience_keeps_its_prior(approximation):
    sums = LeafSums(np.array([9.0, 2.0, 0.0]), np.array([4.0, 3.0, 0.0]))
    parents = [np.zeros(2, int), np.array([0, 0, 1])]
    for tier, variance in zip(
        hierarchy_posterior(
            sums, parents, [0.2, 0.3], dispersion=2, power=1.5, approximation=approximation
        ),
        [0.2, 0.3],
        strict=True,
    ):
        assert_allclose(
            [tier.effect[-1], tier.z[-1], tier.variance[-1]], [0, 0, variance], atol=1e-9
        )
        assert tier.effect[0] > 0 and 0 < tier.z[0] < 1
