"""The closed form against the literal formulas of Wang (2005), theorems 1 to 4."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.credibility.dannenburg import TwoWay
from hiercred.estimators.credibility.goulet import quadratic_form
from tests.examples import TWO_WAY, quietly


def two_way(data):
    sums = (
        data.assign(s=data["x"] * data["w"]).groupby(["a", "b"], as_index=False)[["w", "s"]].sum()
    )
    row, column = (np.unique(sums[name], return_inverse=True)[1] for name in "ab")
    return TwoWay(
        row=row,
        column=column,
        weight=sums["w"].to_numpy(),
        mean=(sums["s"] / sums["w"]).to_numpy(),
        within=5.0,
    )


def theorem_1(table, b):
    """The statistics of the rows, of the columns and of the cells, each with their covariance."""
    z = b[2] / (b[2] + table.within / table.weight)
    rows, columns = (np.eye(codes.max() + 1)[codes] for codes in (table.row, table.column))
    cells = b[0] * rows @ rows.T + b[1] * columns @ columns.T + np.diag(b[2] / z)
    means = [(side * z[:, None] / (z @ side)).T for side in (rows, columns)] + [np.eye(len(z))]
    return [(mean @ table.mean, mean @ cells @ mean.T) for mean in means]


def literal_update(variance, x, covariance):
    first, second = np.triu_indices(len(x), 1)
    pairs = np.eye(len(x))[first] - np.eye(len(x))[second]
    products = pairs @ covariance @ pairs.T
    B, C = products.diagonal(), products**2
    A = variance * np.linalg.solve(C, B) / (B @ np.linalg.solve(C, B))
    return A @ (pairs @ x) ** 2


@pytest.mark.parametrize(("shape", "filled"), [((4, 4), 1), ((3, 6), 1), ((6, 5), 0.7)])
def test_one_update_equals_the_literal_one(shape, filled):
    table, b = (
        two_way(hc.simulate.crossed(*shape, filled=filled, seed=1)),
        np.array([1.7, 0.6, 2.2]),
    )
    for k, (x, covariance) in enumerate(theorem_1(table, b)):
        form, _, freedom = quadratic_form(table, b, k)
        assert b[k] * form / freedom == pytest.approx(
            literal_update(b[k], x, covariance), rel=1e-11
        )


def test_the_sparse_path_equals_dense_algebra():
    table, b = (
        two_way(hc.simulate.crossed(150, 100, 2, filled=0.02, seed=1)),
        np.array([1.7, 0.6, 2.2]),
    )
    for k, (x, covariance) in enumerate(theorem_1(table, b)):
        inverse = np.linalg.inv(covariance)
        gap = x - (inverse @ x).sum() / inverse.sum()
        assert quadratic_form(table, b, k)[0] == pytest.approx(gap @ inverse @ gap, rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_fit_is_where_the_plain_iteration_ends(seed):
    data = hc.simulate.crossed(4, 5, seed=seed)
    table, b = two_way(data), np.ones(3)
    for _ in range(1500):
        b = b * [form / n for form, _, n in (quadratic_form(table, b, k) for k in range(3))]
    with quietly():
        fit = hc.crossed(TWO_WAY, data, weights="w", method="goulet", variances={"Residual": 5.0})
    assert_allclose(fit.variances[:3], b, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_very_uneven_weights_reach_a_fixed_point(seed):
    rng = np.random.default_rng(seed)
    data = hc.simulate.crossed(6, 4, 3, filled=0.8, seed=seed)
    data = data.assign(w=rng.lognormal(0, 3, len(data)), x=np.exp(data["x"] / 2))
    with quietly():
        fit = hc.crossed(TWO_WAY, data, weights="w", method="goulet")
    table, b = (
        replace(two_way(data), within=fit.variances["Residual"]),
        fit.variances.to_numpy()[:3],
    )
    for k in range(3):
        form, _, freedom = quadratic_form(table, b, k)
        assert form == pytest.approx(freedom) if b[k] else form <= freedom
