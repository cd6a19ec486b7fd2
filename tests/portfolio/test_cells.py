"""Summing rows into cells."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from hiercred.portfolio.cells import Cells, Sums


def test_patterns_that_each_lie_in_one_group_are_merged_into_their_cells():
    rng = np.random.default_rng(0)
    pattern = rng.integers(1, 40, 100)  # the first pattern has no row
    rows = pd.DataFrame({"pattern": pattern, "group": pattern % 13, "w": rng.uniform(1, 2, 100)})
    rows["wy"] = rows["w"] * (y := rng.gamma(2, size=100))
    sums = Sums(count=None, weight=rows["w"].to_numpy(), mean=y, squares=None)
    cells = Cells(sums=sums, pattern=pattern, group=pattern % 13, shape=(40, 13)).merged()
    expected = rows.groupby(["pattern", "group"]).sum()
    assert list(zip(cells.pattern, cells.group, strict=True)) == expected.index.tolist()
    assert_allclose(cells.sums.weight, expected["w"])
    assert_allclose(cells.sums.mean, expected["wy"] / expected["w"])
