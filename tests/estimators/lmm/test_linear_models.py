"""The linear models' effective degrees of freedom, and a likelihood with two maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hiercred as hc
from tests.dense import Dense, indicators
from tests.examples import CROSSED, portfolio


def hat_diagonal(dense):
    both = np.hstack([dense.X, dense.Z])
    return (dense.errors() @ both.T @ np.linalg.solve(dense.R, both)).diagonal()[dense.X.shape[1] :]


@pytest.mark.parametrize("function", [hc.lmm, hc.crossed])
def test_edf_is_each_term_s_share_of_the_hat_matrix(function):
    data = portfolio(rows=6, columns=4, periods=4)
    fit = function(f"y ~ {CROSSED}", data, weights="w")
    shares = np.split(hat_diagonal(Dense.of(data, "y", "w", fit.variances)), [6, 10])
    assert_allclose(fit.edf, [share.sum() for share in shares], rtol=1e-6)


@pytest.mark.parametrize("function", [hc.lmm, hc.regression])
def test_edf_of_a_term_with_slopes(function):
    data = portfolio()
    fit = function("y ~ t + (1 + t | a)", data, weights="w")
    X, levels = np.column_stack([np.ones(len(data)), data["t"]]), indicators(data, "a")
    Z = np.hstack([levels * column[:, None] for column in X.T])
    values, vectors = np.linalg.eigh(fit.covariances["a"])  # it may be singular
    Z = Z @ np.kron(vectors * np.sqrt(abs(values)), np.eye(12))
    R = np.diag(fit.variances["Residual"] / data["w"])
    expected = hat_diagonal(Dense(data["y"].to_numpy(), X, Z, np.eye(24), R)).sum()
    assert fit.edf["a"] == pytest.approx(expected, rel=1e-6)


def test_random_slopes_that_must_carry_a_large_mean_are_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) % 6, "x": rng.uniform(1, 5, 120)})
    data["y"] = 20 + rng.normal(0, 1, 120)
    fit = hc.lmm("y ~ -1 + I(x - 1) + (0 + x | g)", data, reml=False)
    X, Z = data[["x"]].to_numpy() - 1, indicators(data, "g") * data[["x"]].to_numpy()

    def loss(logs):
        G, R = np.exp(logs[0]) * np.eye(6), np.exp(logs[1]) * np.eye(120)
        return -Dense(data["y"].to_numpy(), X, Z, G, R).llf(reml=False)

    assert fit.llf == pytest.approx(-optimize.minimize(loss, [6.0, 0.0]).fun, abs=1e-5)
