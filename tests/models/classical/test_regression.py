import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.dense import Dense, indicators
from tests.examples import quietly

FORMULA = "y ~ t + x + (1 + t + x | g)"
BETWEEN = np.array([[9.0, 1.0, 0.0], [1.0, 1.0, 0.2], [0.0, 0.2, 2.0]])


def panel(groups, seed=0):
    """Groups with different periods."""
    rng = np.random.default_rng(seed)
    g, t = np.indices((groups, 10)).reshape(2, -1)
    data = pd.DataFrame(
        {"g": g, "t": t, "x": rng.normal(size=len(g)), "w": rng.uniform(1, 3, len(g))}
    )
    lines = rng.multivariate_normal([20, 1, -1], BETWEEN, groups)[g]
    data["y"] = rng.normal(
        lines[:, 0] + lines[:, 1] * t + lines[:, 2] * data["x"], np.sqrt(6 / data["w"])
    )
    return data[(t < 5) | (rng.random(len(g)) < 0.6)]


def test_a_large_panel_recovers_its_parameters():
    fit = hc.regression(FORMULA, panel(5000), weights="w")
    assert_allclose(fit.covariances["g"], BETWEEN, rtol=0.06, atol=0.15)
    assert (abs(fit.params - [20, 1, -1]) < 3 * fit.bse).all()
    assert fit.variances["Residual"] == pytest.approx(6, rel=0.03)


def test_premiums_are_the_dense_predictor_also_for_groups_with_few_points():
    data = panel(20).query("(g != 0 or t == 3) and (g != 1 or t < 2)")
    fit = hc.regression(FORMULA, data, weights="w")
    X = np.column_stack([np.ones(len(data)), data["t"], data["x"]])
    Z = (indicators(data, "g")[:, :, None] * X[:, None, :]).reshape(len(data), -1)
    A, within = fit.covariances["g"].to_numpy(), fit.variances["Residual"]
    dense = Dense(data["y"].to_numpy(), X, Z, np.kron(np.eye(20), A), np.diag(within / data["w"]))
    assert_allclose(fit.fittedvalues, dense.fitted(dense.coefficients()))
    errors = fit.table()[["effect_se", "effect_se[t]", "effect_se[x]"]].to_numpy().ravel()
    assert_allclose(np.append(fit.bse, errors) ** 2, dense.errors().diagonal())
    own = X[data["g"] == 5]
    S = np.linalg.inv(own.T * data.query("g == 5")["w"].to_numpy() @ own)
    assert_allclose(fit.credibility_matrices.loc[5], A @ np.linalg.inv(A + within * S))
    assert "2 groups had too few points" in str(fit.summary())


@pytest.mark.parametrize("seed", range(15))
def test_the_fit_is_where_the_plain_iteration_ends(seed):
    data = panel(7, seed)
    with quietly():
        fit = hc.regression("y ~ t + (t | g)", data, weights="w")
    B, S = [], []
    for _, rows in data.groupby("g"):
        X, w = np.column_stack([np.ones(len(rows)), rows["t"]]), rows["w"].to_numpy()
        S.append(np.linalg.inv(X.T * w @ X))
        B.append(S[-1] @ (X.T * w) @ rows["y"])
    B, A = np.array(B), np.cov(np.transpose(B))
    noises = fit.variances["Residual"] * np.array(S)
    for _ in range(2000):
        precision = np.linalg.inv(A + noises)
        gap = B - np.linalg.solve(precision.sum(axis=0), np.einsum("gij,gj->i", precision, B))
        A = np.einsum("gij,gj,gk->ik", A @ precision, gap, gap) / 6
        A = (A + A.T) / 2
    assert_allclose(fit.covariances["g"], A, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["iterative", "ohlsson"])
def test_without_regressors_it_is_buhlmann_straub(method):
    data = hc.datasets.hachemeister()
    place = "origin" if method == "iterative" else "barycenter"
    fit = hc.regression(
        "ratio ~ (1 | state)", data, weights="weight", method=method, intercept=place
    )
    pd.testing.assert_frame_equal(
        fit.table(), hc.hierarchical(fit.formula, data, weights="weight", method=method).table()
    )


def test_the_origin_has_the_iterative_estimator_only():
    with pytest.raises(hc.HiercredError, match="barycenter"):
        hc.regression(FORMULA, panel(5), method="ohlsson")
