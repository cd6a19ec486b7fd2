"""`glmm` by quadrature against numerical integration, and the choice of approximation."""

import re

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hiercred as hc
from hiercred.estimators.glmm import mixed_model
from hiercred.estimators.lmm import factorisation
from tests import public_data
from tests.dense import central_gradient, log_density
from tests.examples import CROSSED, NESTED, portfolio

GRID = np.linspace(-8, 8, 401)  # in standard deviations of the prior


def simulated(power, levels, rows, rate=1.0, dispersion=1.0, spread=0.7, seed=0):
    """Levels of g, nested in the ten of `top` and crossed with the six of h."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(levels), rows)
    x, w, h = rng.normal(size=len(g)), rng.uniform(0.5, 2, len(g)), rng.integers(0, 6, len(g))
    mean = rate * np.exp(0.3 * x + rng.normal(0, spread, levels)[g] + 0.15 * (h - 2.5))
    if power == 2:
        y = rng.gamma(w / dispersion, mean * dispersion / w)
    else:
        y = rng.poisson(w * mean ** (2 - power) / (dispersion * (2 - power))) / w
    if 1 < power < 2:
        size = dispersion * (power - 1) * mean ** (power - 1)
        y = rng.gamma(np.round(y * w) * (2 - power) / (power - 1), size) / w
    return pd.DataFrame({"y": y, "w": w, "x": x, "g": g, "h": h, "top": g % 10})


def quadrature(formula, data, **options):
    return hc.glmm(formula, data, weights="w", approximation="quadrature", **options)


def summary_of(fit):
    return " ".join(str(fit.summary()).split())


def log_joint(data, intercept, slope, variance, dispersion, power):
    """Levels × grid: the log of the rows' density times the prior's mass."""
    y, w, x = (data[name].to_numpy()[:, None] for name in "ywx")
    mean = np.exp(intercept + slope * x + np.sqrt(variance) * GRID)
    if power == 1:
        rows = stats.poisson.logpmf(np.round(w * y), w * mean)
    elif power == 2:
        rows = stats.gamma.logpdf(y, w / dispersion, scale=mean * dispersion / w)
    else:  # the density at a mean of 1, tilted as an exponential family's is
        rows = log_density(y[:, 0], np.ones(len(y)), w[:, 0], dispersion, power)[:, None]
        tilt = y * (mean ** (1 - power) - 1) / (1 - power) - (mean ** (2 - power) - 1) / (2 - power)
        rows = rows + w * tilt / dispersion
    by_level = pd.DataFrame(rows).groupby(data["g"].to_numpy()).sum().to_numpy()
    return by_level + stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


@pytest.mark.parametrize(("power", "given"), [(1, 1), (1.6, 1.6), (2, 2), (1.4, "estimate")])
def test_one_term_is_the_maximum_of_the_integrated_likelihood(power, given):
    data = simulated(power, 120, 3, dispersion=1.0 if power == 1 else 1.5)
    fit = quadrature("y ~ x + (1 | g)", data, power=given, balance=False)
    best = np.array([*fit.params, fit.variances["g"], fit.scale, fit.power])
    size = {1: 3, "estimate": 5}.get(given, 4)

    def llf(free):
        return special.logsumexp(log_joint(data, *free, *best[len(free) :]), axis=1).sum()

    assert fit.converged
    assert fit.llf == pytest.approx(llf(best), abs=1e-5)
    assert fit.aic == pytest.approx(2 * size - 2 * fit.llf)
    assert_allclose(central_gradient(llf, best[:size]), 0, atol=1e-3)
    hessian = central_gradient(lambda at: central_gradient(llf, at, 1e-3), best[:3], 1e-3)
    assert_allclose(fit.bse, np.sqrt(np.linalg.inv(-hessian).diagonal()[:2]), rtol=0.005)

    posterior, variance = special.softmax(log_joint(data, *best), axis=1), best[2]
    of_level = posterior @ np.exp(np.sqrt(variance) * GRID)
    fixed = np.exp(best[0] + best[1] * data["x"])
    assert_allclose(fit.fittedvalues, fixed * of_level[data["g"]], rtol=1e-5)
    assert_allclose(fit.predict(data, terms=[]), fixed * np.exp(variance / 2))
    assert fit.mean == pytest.approx(np.exp(best[0] + variance / 2))
    z = 1 - posterior @ GRID**2 + (posterior @ GRID) ** 2
    assert_allclose(fit.exhibit("g")["z"], z, atol=1e-5)
    assert fit.k["g"] == pytest.approx(fit.scale / variance)

    def effects(coefficients):
        return special.softmax(log_joint(data, *coefficients, *best[2:]), axis=1) @ GRID

    slopes = np.sqrt(variance) * central_gradient(effects, best[:2])
    from_fixed = np.einsum("il,ij,jl->l", slopes, np.linalg.inv(-hessian[:2, :2]), slopes)
    errors = fit.table()["effect_se"] / fit.table()["effect"]
    assert_allclose(errors**2 - variance * (1 - z), from_fixed, rtol=0.25)


@pytest.mark.parametrize("power", [1, 1.5])
def test_two_terms_give_the_best_bound_that_independent_posteriors_can(power):
    data = simulated(power, 60, 3, rate=np.tile(np.repeat([0.4, 2.5], 15), 6))  # by `top`
    fit = quadrature("y ~ x + (1 | top/g)", data, power=power, balance=False)
    (between, within), tops = fit.variances, GRID[100:301:4]
    joint = [
        log_joint(data, intercept, fit.params["x"], within, fit.scale, power)[:, ::2] + np.log(2)
        for intercept in fit.params["Intercept"] + np.sqrt(between) * tops
    ]
    joint = np.reshape(joint, (len(tops), 6, 10, -1))  # top's node, child, top, child's node
    prior = stats.norm.logpdf(tops)[:, None] + np.log(tops[1] - tops[0])
    exact = special.logsumexp(special.logsumexp(joint, axis=3).sum(axis=1) + prior, axis=0).sum()

    of_top = special.softmax(prior + np.zeros(10), axis=0)
    for _ in range(150):
        of_child = special.softmax(np.einsum("nt,nctm->ctm", of_top, joint), axis=2)
        given_children = prior + np.einsum("ctm,nctm->nt", of_child, joint)
        of_top = special.softmax(given_children, axis=0)
    bound = special.logsumexp(given_children, axis=0).sum() + special.entr(of_child).sum()
    assert min(between, within) > 0.01
    assert fit.llf == pytest.approx(bound, abs=1e-3)
    assert fit.llf < exact
    assert fit.aic is None
    assert "lower bound" in summary_of(fit)


def test_thick_levels_give_what_laplace_gives_though_a_covariate_is_constant_in_them():
    data = simulated(2, 40, 50, dispersion=1e-3, spread=0.5)
    formula = "y ~ x + C(h) + top + (1 | g)"
    fit, laplace = quadrature(formula, data, power=2), hc.glmm(formula, data, weights="w", power=2)
    assert (fit.approximation, laplace.approximation) == ("quadrature", "laplace")
    assert fit.iterations < 20
    assert_allclose(
        [*fit.params, *fit.bse, *fit.variances, *fit.edf, fit.llf],
        [*laplace.params, *laplace.bse, *laplace.variances, *laplace.edf, laplace.llf],
        rtol=1e-4,
    )


@pytest.mark.parametrize("terms", [NESTED, CROSSED])
def test_nested_and_crossed_variances_are_not_understated(terms):
    data, formula = portfolio(periods=30), f"y ~ area + x + {terms}"
    fit = quadrature(formula, data, power=1.5)
    laplace = hc.glmm(formula, data, weights="w", power=1.5, approximation="laplace")
    assert_allclose([*fit.variances, fit.scale], [*laplace.variances, laplace.scale], rtol=5e-4)
    assert_allclose(fit.fittedvalues, laplace.fittedvalues, rtol=0.01)


def test_the_order_of_terms_and_rows_the_units_and_the_engine_do_not_matter():
    data = portfolio(rows=6, columns=6, periods=4)
    fit = quadrature(f"y ~ area + {CROSSED}", data, power=1.5)
    rows = data.iloc[::-1].assign(y=data["y"] * 1000)
    other = quadrature("y ~ area + (1 | a:b) + (1 | b) + (1 | a)", duckdb.from_df(rows), power=1.5)
    assert fit.variances.min() > 0
    assert_allclose(other.variances[fit.variances.index], fit.variances, rtol=1e-6)
    assert_allclose(other.predict(data), 1000 * fit.fittedvalues, rtol=1e-6)
    assert_allclose(other.bse, fit.bse, rtol=1e-6)


@pytest.mark.parametrize("fixed", ["1", "x"])
def test_errors_by_hierarchy_are_close_to_those_of_all_terms_together(monkeypatch, fixed):
    data, formula = simulated(1.5, 300, 4), f"y ~ {fixed} + (1 | g) + (1 | h)"
    together = quadrature(formula, data, power=1.5)
    monkeypatch.setattr(mixed_model, "_FEW_CROSSED", 0)
    apart = quadrature(formula, data, power=1.5)
    assert_allclose(apart.bse, together.bse, rtol=0.03)
    for ours, theirs in zip(apart._record.estimates, together._record.estimates, strict=True):
        assert_allclose(ours.effect_se, theirs.effect_se, rtol=0.1)
        if fixed == "1":
            assert_allclose(ours.premium_se, theirs.premium_se, rtol=0.15)


@pytest.mark.parametrize("levels", [1000, 3000])  # checked after Laplace's search, and before it
def test_auto_leaves_laplace_where_levels_have_few_claims(levels):
    data = simulated(1, levels, 2, rate=0.06)
    fit = hc.glmm("y ~ x + (1 | g)", data, weights="w", power=1)
    assert fit.approximation == "quadrature"
    assert "levels of g have too few claims" in summary_of(fit)
    assert_allclose(fit.variances, quadrature("y ~ x + (1 | g)", data, power=1).variances)


def test_auto_ranks_thin_models_as_the_exact_likelihood_does_and_charges_the_mean():
    rng = np.random.default_rng(10)
    g = np.repeat(np.arange(1500), 4)
    x = rng.normal(size=1500)[g]
    y = rng.poisson(0.1 * np.exp(0.15 * x + rng.normal(0, 1.2, 1500)[g]))
    data = pd.DataFrame({"g": g, "x": x, "y": y, "w": 1.0})
    small, large = (
        hc.glmm(f"y ~ {fixed} + (1 | g)", data, power=1, balance=False) for fixed in "1x"
    )
    joint = log_joint(data, small.params["Intercept"], 0, small.variances["g"], 1, 1)
    assert small.llf == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=0.01)
    assert large.aic < small.aic - 5
    assert small.mean == pytest.approx(y.mean(), rel=0.03)


@pytest.mark.parametrize(("power", "rate", "rows"), [(1, 0.5, 4), (1.5, 0.3, 4)])
def test_auto_leaves_laplace_for_its_likelihood_alone(power, rate, rows):
    data = simulated(power, 900, rows, rate=rate, spread=0.55)
    fit, laplace = (
        hc.glmm("y ~ x + (1 | g)", data, weights="w", power=power, approximation=approximation)
        for approximation in ("auto", "laplace")
    )
    assert fit.approximation == "quadrature"
    assert laplace.variances["g"] == pytest.approx(fit.variances["g"], rel=0.05)
    stated = re.search(r"misjudge the log-likelihood by ([\d.]+\d)", summary_of(fit))
    assert float(stated[1]) == pytest.approx(abs(fit.llf - laplace.llf), rel=0.15)


def test_auto_leaves_laplace_where_the_median_is_far_below_the_mean():
    data = simulated(2, 100, 4, dispersion=0.02, spread=1.0)
    fit = hc.glmm("y ~ x + C(h) + (1 | g)", data, weights="w", power=2)
    assert "charges a new group the median" in summary_of(fit)
    ratios = fit.fittedvalues / fit.predict(data, terms=[])
    assert ratios.mean() == pytest.approx(1, abs=0.1)


def test_auto_keeps_laplace_for_many_thick_levels():
    data = simulated(2, 2000, 4, dispersion=0.02, spread=0.3)
    assert hc.glmm("y ~ x + C(h) + (1 | g)", data, weights="w", power=2).approximation == "laplace"


def test_auto_keeps_laplace_where_it_is_accurate_unless_the_table_is_too_large(monkeypatch):
    data, formula = portfolio(), f"y ~ x + {CROSSED}"
    fit = hc.glmm(formula, data, weights="w", power=2)
    laplace = hc.glmm(formula, data, weights="w", power=2, approximation="laplace")
    assert fit.approximation == "laplace"
    assert "accurate" in str(fit.summary())
    assert fit.fittedvalues.equals(laplace.fittedvalues)

    monkeypatch.setattr(factorisation, "MAX_DENSE", 4)
    monkeypatch.setattr(mixed_model, "_FEW_CROSSED", 4)
    fit = hc.glmm(formula, data, weights="w", power=2)
    assert fit.approximation == "quadrature"
    assert "too large" in summary_of(fit)
    with pytest.raises(hc.DataError, match='approximation="quadrature"'):
        hc.glmm(formula, data, weights="w", power=2, approximation="laplace")
    with pytest.raises(hc.HiercredError, match="quadrature"):
        hc.glmm(formula, data, weights="w", power=2, approximation="quadratur")


def test_a_variance_can_end_at_zero_and_a_short_search_says_so():
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 4), "y": [0, 1, 1, 2] * 30, "w": 1.0})
    with pytest.warns(hc.BoundaryWarning, match="variance of g"):
        fit = quadrature("y ~ (1 | g)", data, power=1)
    assert (fit.variances["g"], fit.k["g"], fit.edf["g"]) == (0, np.inf, 0)
    assert fit.llf == pytest.approx(stats.poisson.logpmf(data["y"], 1).sum())
    with pytest.warns(hc.ConvergenceWarning):
        quadrature(f"y ~ x + {CROSSED}", portfolio(), power=2, max_iter=1)


def test_the_guard_names_laplace_on_the_french_clients_and_is_silent_under_quadrature():
    data = public_data.load("french_motor_head")
    formula = "claims ~ bonus + log(power) + (1 | client)"
    assert hc.glmm(formula, data, power=1).approximation == "quadrature"
    with pytest.warns(hc.OverfitWarning, match='too few claims.*approximation="quadrature"'):
        hc.glmm(formula, data, power=1, approximation="laplace")


@pytest.mark.filterwarnings("ignore:One row")
def test_the_guard_names_the_heavy_tail_of_the_belgian_loss_cost():
    data, formula = public_data.load("belgian_mtpl"), "pp ~ bm + (1 | district/postcode)"
    with pytest.warns(hc.OverfitWarning, match="heavier tail"):
        hc.glmm(formula, data, weights="expo", power=1.6)
