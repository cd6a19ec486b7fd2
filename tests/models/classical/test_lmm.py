from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.linalg import block_diag

import hiercred as hc
from tests import public_data
from tests.dense import Dense, indicators
from tests.examples import TWO_WAY, portfolio


def with_errors(data, errors):
    """The dense model, as a function of the four variances and the correlation."""
    lag = abs(np.subtract.outer(*[data["period"].to_numpy()] * 2))
    cell, root = indicators(data, "a:b"), np.sqrt(data["w"].to_numpy())
    within_cells = (cell @ cell.T) / np.outer(root, root)
    terms = ["a", "b", "a:b"]
    plain = Dense.of(data, "x", "w", dict.fromkeys([*terms, "Residual"], 1.0))
    sizes = [indicators(data, term).shape[1] for term in terms]

    def dense(variances, correlation):
        exponent = lag if errors == "ar1" else np.minimum(lag, 1)
        R = correlation**exponent * (lag <= 1 if errors == "ma1" else 1) * within_cells
        return replace(plain, G=np.diag(np.repeat(variances[:3], sizes)), R=variances[3] * R)

    return dense


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("errors", "correlation"), [("exchangeable", 0.6), ("ar1", -0.5), ("ma1", 0.3)]
)
def test_correlated_errors_with_gaps_maximise_the_dense_likelihood(errors, correlation, reml):
    variances = {"a": 3.0, "b": 3.0, "a:b": 1.0, "Residual": 20.0}
    data = hc.simulate.crossed(
        6, 6, 5, errors=errors, correlation=correlation, variances=variances, seed=5
    )
    data = data.sample(frac=0.8, random_state=0)
    fit = hc.lmm(TWO_WAY, data, weights="w", errors=errors, period="period", reml=reml)
    model = with_errors(data, errors)
    dense = model(fit.variances[list(variances)].to_numpy(), fit.correlation)
    assert fit.llf == pytest.approx(dense.llf(reml), abs=1e-8)
    assert fit.aic == pytest.approx(12 - 2 * fit.llf)
    assert_allclose(fit.fittedvalues, dense.fitted(dense.coefficients()))

    def objective(x):
        return -model(np.exp(x[:4]), x[4]).llf(reml)

    start = [*np.log(list(variances.values())), correlation]
    best = optimize.minimize(
        objective, start, bounds=[(None, None)] * 4 + [(correlation - 0.3, correlation + 0.25)]
    )
    assert fit.llf >= -best.fun - 1e-8
    assert fit.correlation == pytest.approx(best.x[4], abs=2e-3)


def test_a_correlation_on_its_bound_is_reported():
    data = hc.simulate.crossed(8, 8, 8, errors="ar1", correlation=0.9, seed=0)
    data["x"] = (
        data["true_mean"]
        + np.where(data["period"] % 2, 3, -3) / np.sqrt(data["w"])
        + 0.1 * (data["x"] - data["true_mean"])
    )
    with pytest.warns(hc.BoundaryWarning, match="correlation lies on its bound"):
        fit = hc.lmm(TWO_WAY, data, weights="w", errors="ma1", period="period")
    assert fit.correlation == pytest.approx(-0.5, abs=1e-3)
    assert fit.on_boundary
    assert "bound" in str(fit.summary())


def test_exchangeable_errors_end_on_their_bound_for_the_ar1_panel():
    with pytest.warns(hc.BoundaryWarning, match="bound"):
        fit = hc.lmm(TWO_WAY, public_data.load("crossed_panel"), weights="w", errors="exchangeable")
    assert fit.correlation == pytest.approx(-1 / 7, abs=1e-3)
    assert fit.converged


def test_what_correlated_errors_refuse():
    data = hc.simulate.crossed(seed=0)
    for formula, table, options, message in [
        (TWO_WAY, data, {"errors": "exchangeable"}, "equal weights"),
        (TWO_WAY, data, {"errors": "ar1"}, "needs period"),
        ("x ~ (1 | a) + (1 | b)", data, {"errors": "ar1", "period": "period"}, r"Add \(1 \| a:b\)"),
        ("x ~ (1 | a)", data, {"errors": "ar1", "period": "period"}, "twice"),
        (TWO_WAY, data, {"errors": "ma1", "period": "w"}, "whole numbers"),
        (
            TWO_WAY,
            data.eval("period = 12 * period"),
            {"errors": "ma1", "period": "period"},
            "steps of 1",
        ),
    ]:
        with pytest.raises(hc.HiercredError, match=message):
            hc.lmm(formula, table, **options)


@pytest.mark.parametrize("bar", ["|", "||"])
def test_slopes_beside_a_crossed_intercept(bar):
    data = portfolio(rows=9, columns=4, periods=5)
    fit = hc.lmm(f"y ~ x + t + offset(w) + (1 + t {bar} a) + (1 | b)", data, weights="w")
    covariance = fit.covariances["a"].to_numpy()
    assert (covariance[0, 1] == 0) == (bar == "||")
    X, a = np.column_stack([np.ones(len(data)), data["x"], data["t"]]), indicators(data, "a")
    Z = np.hstack(
        [(a[:, :, None] * X[:, None, [0, 2]]).reshape(len(data), -1), indicators(data, "b")]
    )
    G = block_diag(np.kron(np.eye(9), covariance), fit.variances["b"] * np.eye(4))
    dense = Dense((data["y"] - data["w"]).to_numpy(), X, Z, G, np.diag(fit.scale / data["w"]))
    assert fit.llf == pytest.approx(dense.llf(True))
    assert_allclose(fit.params, dense.coefficients())
    assert_allclose(hc.ranef(fit)["a"].to_numpy().ravel(), dense.effects(dense.coefficients())[:18])
    errors = [
        fit.bse,
        fit.table("a")[["effect_se", "effect_se[t]"]].to_numpy().ravel(),
        fit.table("b")["effect_se"],
    ]
    assert_allclose(np.concatenate(errors) ** 2, dense.errors().diagonal())


def test_a_singular_covariance_is_reported():
    with pytest.warns(hc.BoundaryWarning, match="singular"):
        fit = hc.lmm("ratio ~ time + (time | state)", hc.datasets.hachemeister(), weights="weight")
    assert np.linalg.matrix_rank(fit.covariances["state"], tol=1e-6) == 1


@pytest.mark.parametrize("ratio", [1e-3, 1, 1e4, 1e8])
def test_any_ratio_of_variances_gives_the_anova_estimate(ratio):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(300), 200 if ratio < 1 else 2)})
    data["y"] = rng.normal(0, np.sqrt(ratio), 300)[data["g"]] + rng.normal(size=len(data))
    fit = hc.lmm("y ~ (1 | g)", data)
    assert fit.converged
    assert_allclose(fit.variances, hc.hierarchical("y ~ (1 | g)", data).variances, rtol=1e-5)


def test_without_an_intercept():
    data = portfolio()
    fits = [hc.lmm(f"y ~ {fixed} + (1 | a)", data, reml=False) for fixed in ("0 + area", "area")]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, rtol=1e-7)
    with pytest.raises(hc.HiercredError, match="no intercept"):
        hc.rebalance(fits[0])
