"""Bands of equal weight, at round figures."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hiercred.formula.design.cuts import equal_cuts


def bands_of(values, weights, bands):
    return np.searchsorted(equal_cuts(values, weights, bands), values, side="right")


def test_few_values_have_a_band_each():
    assert equal_cuts(np.array([0.0, 1, 2, 7.3]), np.array([1.0, 50, 2, 9]), 12).tolist() == [
        1,
        2,
        7,
    ]


def test_a_heavy_value_counts_as_one_band():
    weights = np.append(1000.0, np.ones(30))
    assert equal_cuts(np.arange(50.0, 81), weights, 4).tolist() == [51, 61, 71]


def test_many_values_are_cut_at_round_figures_into_nearly_equal_weights():
    values = np.random.default_rng(0).lognormal(9.5, 0.6, 50_000)
    cuts = equal_cuts(values, np.ones(len(values)), 12)
    assert len(cuts) == 11 and (cuts % 100 == 0).all()
    assert_allclose(
        np.bincount(np.searchsorted(cuts, values, "right")), len(values) / 12, rtol=0.41
    )
    assert_allclose(equal_cuts(values / 1000, np.ones(len(values)), 12), cuts / 1000)


@given(
    st.lists(st.tuples(st.integers(-500, 500), st.integers(1, 1000)), min_size=1, max_size=60),
    st.integers(2, 15),
    st.sampled_from([1e-9, 0.01, 1.609, 12, 1e9]),
)
def test_the_bands_are_filled_and_the_same_in_any_unit(rows, bands, unit):
    values, weights = np.array(rows, float).T
    band = bands_of(values, weights, bands)
    assert band.max() < bands and np.bincount(band).all()
    assert_array_equal(bands_of(values * unit, weights / 12, bands), band)
