"""The closed forms of leave-one-out and of the joint information, against dense algebra."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hiercred.estimators.base.irls import gains
from hiercred.estimators.glmc import units as pooling
from hiercred.estimators.glmc.left_out import LeftOut
from hiercred.estimators.glmc.tuning import moment_variances
from hiercred.estimators.glmc.units import Units

PARENTS = [np.zeros(3, int), np.repeat(np.arange(3), 2), np.repeat(np.arange(6), 3)]


def three_tiers(seed, rows=60):
    rng = np.random.default_rng(seed)
    leaf = np.append(np.arange(18), rng.integers(0, 18, rows - 18))
    expected = rng.uniform(0.1, 3, rows)
    actual = rng.poisson(expected * rng.gamma(3, 1 / 3, 18)[leaf]) * rng.uniform(0.5, 2, rows)
    return Units(group=leaf, actual=actual, expected=expected, count=np.ones(rows))


def covariance(leaf, ratios):
    """Of the rows' true relativities, over the dispersion."""
    levels = [leaf // 6, leaf // 3, leaf]
    return sum(r * np.equal.outer(level, level) for r, level in zip(ratios, levels, strict=True))


@given(st.integers(0, 10**6), st.lists(st.sampled_from([0, 0.01, 0.3, 20]), min_size=3, max_size=3))
def test_the_closed_form_equals_really_leaving_each_row_out(seed, ratios):
    units, ratios = three_tiers(seed), np.array(ratios, float)
    prior, ratio = covariance(units.group, ratios), units.actual / units.expected
    relativities, errors = [], []
    for row in range(len(ratio)):
        rest = np.arange(len(ratio)) != row
        total = prior[np.ix_(rest, rest)] + np.diag(1 / units.expected[rest])
        weights = np.linalg.solve(total, prior[rest, row])
        relativities.append(1 + weights @ (ratio[rest] - 1))
        errors.append(prior[row, row] - weights @ prior[rest, row])
    closed = LeftOut(units, PARENTS)
    assert_allclose(np.exp(closed.log_relativities(ratios)), relativities, rtol=1e-9)
    assert_allclose(closed.errors(ratios), errors, rtol=1e-9, atol=1e-12)


def test_the_moments_are_the_sums_over_pairs():
    units = three_tiers(5, rows=400)
    residual = units.actual - units.expected
    levels = [units.group // 6, units.group // 3, units.group, np.arange(400)]
    shares = [np.equal.outer(level, level) for level in levels]
    pairs = [above & ~below for above, below in pairwise(shares)]
    sums = [residual @ p @ residual / (units.expected @ p @ units.expected) for p in pairs]
    expected = np.maximum(np.diff(sums, prepend=0), 0)
    assert expected.any()
    assert_allclose(moment_variances(units, PARENTS), expected)


@pytest.mark.parametrize("power", [1, 1.6])
def test_pooled_units_keep_the_cost_of_leaving_out(power, monkeypatch):
    units, ratios = three_tiers(2, rows=2000), np.array([0.05, 0.1, 0.3])
    monkeypatch.setattr(pooling, "EXACT_UP_TO", 0)
    pooled = units.pooled(18)
    assert len(pooled.group) <= 3 * 18

    def gain(units, count):
        units = Units(group=units.group, actual=units.actual, expected=units.expected, count=count)
        moves = LeftOut(units, PARENTS).log_relativities(ratios)
        return gains(units.actual, units.expected, moves, power).sum()

    in_sample = gain(units, np.full(2000, np.inf))
    cost = in_sample - gain(units, units.count)
    assert cost > 10
    assert in_sample - gain(pooled, pooled.count) == pytest.approx(cost, rel=0.03)
