import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hiercred.estimators.lmm.factorisation import Factorisation, Layout

TERMS = ["a", "b", "c", "ab", "ac", "bc", "abc"]


def check(terms, sizes, groups, seed):
    rng = np.random.default_rng(seed)
    labels = dict(zip("abc", rng.integers(0, sizes, (groups, 3)).T, strict=True))
    codes = [
        np.unique([labels[f] for f in term], axis=1, return_inverse=True)[1].ravel()
        for term in terms
    ]
    values = rng.normal(size=(len(terms), groups))
    layout = Layout(codes)
    factorisation = Factorisation(layout, lambda c, d: values[c] * values[d])

    Z = np.hstack([np.eye(c.max() + 1)[c] * v[:, None] for c, v in zip(codes, values, strict=True)])
    M = Z.T @ Z + np.eye(Z.shape[1])
    inverse, right = np.linalg.inv(M), rng.normal(size=(len(M), 2))
    assert factorisation.logdet == pytest.approx(np.linalg.slogdet(M)[1])
    assert_allclose(factorisation.solve(right), inverse @ right, atol=1e-10)
    assert_allclose(factorisation.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-10)
    assert len(factorisation.inverse) == len(terms) ** 2
    for (c, d), entries in factorisation.inverse.items():
        assert_allclose(
            entries, inverse[layout.spans[c], layout.spans[d]][codes[c], codes[d]], atol=1e-10
        )


# A term that is drawn twice acts as an intercept and a slope.
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=6), st.integers(0, 999))
def test_equals_dense_algebra_for_any_structure(terms, seed):
    check(terms, [6, 4, 3], 40, seed)


def test_equals_dense_algebra_on_the_sparse_path():
    check(["a", "b", "ab", "c"], [150, 90, 4], 400, 0)
