"""Errors, credibility factors and criteria, against dense matrices and with unequal weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.dense import Dense, indicators
from tests.examples import CROSSED, NESTED, portfolio

DATA = portfolio().sample(frac=0.8, random_state=0)


def premium_rows(dense, term):
    """For nested a and a:b: the rows that turn (mean, effects) into each level's premium."""
    rows = np.hstack([dense.X, dense.Z])[indicators(DATA, term).argmax(axis=0)]
    rows[:, 1 + DATA["a"].nunique() :] *= term == "a:b"
    return rows


def errors_of(rows, dense):
    return np.sqrt(np.einsum("ij,jk,ik->i", rows, dense.errors(), rows))


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (hc.hierarchical, {"kind": "multiplicative"}),
        (hc.glmc, {"power": 1, "balance": False}),
        (hc.glmc, {"power": 1.7, "balance": False}),
    ],
)
def test_a_relativitys_error_is_the_delta_method_on_hendersons_equations(function, options):
    fit = function(f"y ~ {NESTED}", DATA, weights="w", **options)
    dense = Dense.of(DATA, "y", "w", fit.variances)
    mean = dense.coefficients()
    solution = np.append(mean, dense.effects(mean))
    makes, models = premium_rows(dense, "a"), premium_rows(dense, "a:b")
    top = np.eye(len(solution))[[0] * len(makes)]
    makes_of_models = models * (np.arange(len(solution)) <= len(makes))
    for term, child, parent in (("a", makes, top), ("a:b", models, makes_of_models)):
        table, own, above = fit.table(term), child @ solution, parent @ solution
        gradient = child / above[:, None] - parent * (own / above**2)[:, None]
        assert_allclose(table["effect"], own / above, rtol=1e-6)
        assert_allclose(table["effect_se"], errors_of(gradient, dense), rtol=1e-6)
        assert_allclose(table.eval("premium_se / premium"), errors_of(child, dense) / own, 1e-6)


def test_the_error_of_a_multiplicative_collective_is_on_the_log_scale():
    fit = hc.hierarchical(f"y ~ {NESTED}", DATA, weights="w", kind="multiplicative")
    dense = Dense.of(DATA, "y", "w", fit.variances)
    assert_allclose(fit.bse, np.sqrt(dense.errors()[0, 0]) / dense.coefficients())


@pytest.mark.parametrize("reml", [True, False])
def test_a_nested_lmm_premium_has_the_error_of_its_parents_too(reml):
    fit = hc.lmm(f"y ~ {NESTED}", DATA, weights="w", reml=reml)
    dense = Dense.of(DATA, "y", "w", fit.variances)
    for term in ("a", "a:b"):
        assert_allclose(fit.table(term)["premium_se"], errors_of(premium_rows(dense, term), dense))


@pytest.mark.parametrize(("bar", "covariances"), [("|", 3), ("||", 2)])
def test_the_criterion_counts_every_covariance(bar, covariances):
    fit = hc.lmm(f"y ~ t + (1 + t {bar} a) + (1 | b)", portfolio(), weights="w", reml=False)
    coefficients, of_b, residual = 2, 1, 1
    assert fit.aic == pytest.approx(2 * (coefficients + covariances + of_b + residual - fit.llf))


@pytest.mark.parametrize("method", ["dannenburg", "goulet", "reml", "ml"])
def test_a_crossed_z_is_the_share_of_a_shift_in_the_levels_rows_that_it_takes(method):
    """With the mean and the other main effects known."""
    fit = hc.crossed(f"y ~ {CROSSED}", DATA, weights="w", method=method)
    for term in ("a", "b", "a:b"):
        dense = Dense.of(
            DATA, "y", "w", fit.variances[list(dict.fromkeys([term, "a:b", "Residual"]))]
        )
        own = indicators(DATA, term)
        shares = fit.variances[term] * own.T @ np.linalg.solve(dense.V, own)
        assert_allclose(fit.table(term)["z"], shares.diagonal())


def test_barycenter_regression_is_hendersons_when_the_groups_share_their_design():
    """Each group's own design is then orthogonal at the barycenter, as the method assumes."""
    data = portfolio(columns=1, periods=12)
    data["w"] = (1 + data["t"] / 4) * (1 + data.groupby("a").ngroup() % 3)
    fit = hc.regression("y ~ t + (1 + t | a)", data, weights="w", intercept="barycenter")
    X = np.column_stack([np.ones(len(data)), data["t"]])
    Z = (indicators(data, "a")[:, :, None] * X[:, None, :]).reshape(len(data), -1)
    G, R = np.kron(np.eye(12), fit.covariances["a"]), np.diag(fit.variances["Residual"] / data["w"])
    dense = Dense(data["y"].to_numpy(), X, Z, G, R)
    errors = np.append(fit.bse, fit.table()[["effect_se", "effect_se[t]"]])
    assert_allclose(fit.params, dense.coefficients())
    assert_allclose(errors**2, dense.errors().diagonal())
