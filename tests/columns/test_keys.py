import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hiercred.columns.keys import combine, locate
from hiercred.columns.labels import encode


@given(
    st.lists(st.sampled_from([1, 2, 7, 300, 70_000, 2**30]), min_size=1, max_size=6),
    st.integers(0, 99),
)
def test_combine_numbers_the_distinct_rows_in_order(sizes, seed):
    codes = np.random.default_rng(seed).integers(0, sizes, (200, len(sizes))).astype(np.int32)
    codes = np.vstack([codes, codes[:50]])
    key, parts = combine(list(zip(codes.T, sizes, strict=True)), len(codes))
    distinct, inverse = np.unique(codes, axis=0, return_inverse=True)
    assert_array_equal(parts, distinct)
    assert_array_equal(key, inverse.ravel())


def test_locate():
    known = np.array([[2, 0], [0, 1], [1, 1]])
    assert_array_equal(locate(np.array([[1, 1], [1, 0], [-1, 1], [2, 0]]), known), [2, -1, -1, 0])


@given(st.integers(-(2**63), 2**63 - 200), st.lists(st.integers(0, 9), min_size=60))
def test_whole_numbers_of_any_size_are_coded_exactly(low, steps):
    values = pd.Series([low + step for step in steps], dtype=np.int64)
    column = encode(values, "g").trimmed()
    assert column.labels[column.codes].tolist() == values.tolist()
