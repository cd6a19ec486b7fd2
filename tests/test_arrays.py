"""Sums by code, on sorted codes as on others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hiercred.arrays import run_starts, sum_by
from hiercred.formula.matrices.indexed import dense, tabulate


@pytest.mark.parametrize("run", [1, 40])
def test_sums_over_runs_are_those_over_entries(run):
    rng, length = np.random.default_rng(0), 120_000
    rows, columns = (rng.integers(0, size, length).repeat(run)[:length] for size in (7, 5))
    columns, values = np.roll(columns, 3), rng.normal(size=length)
    assert (run_starts(rows, columns) is None) == (run == 1)
    expected = np.zeros((8, 5))
    np.add.at(expected, (rows, columns), values)
    assert_allclose(dense(tabulate(rows, columns, values, (8, 5))), expected, atol=1e-9)
    assert_allclose(sum_by(rows, values, 8), expected.sum(axis=1), atol=1e-9)
    assert sum_by(rows, values > 0, 8).sum() == (values > 0).sum()
