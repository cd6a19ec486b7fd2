"""`glmm` with shrunk tables and a cap on large claims, under both approximations."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hiercred as hc
from tests.dense import log_density

POWER, LEVELS = 1.5, 30
GRID = np.linspace(-6, 6, 241)  # in standard deviations of the prior
BOTH = pytest.mark.parametrize("approximation", ["laplace", "quadrature"])


def book(rows=3000):
    """Simulated loss costs with an interaction of u and v, a rising grade and a random g."""
    rng = np.random.default_rng(0)
    u, v, grade, g = (rng.integers(0, size, rows) for size in (4, 3, 4, LEVELS))
    w = rng.uniform(0.5, 2, rows)
    log_mean = rng.normal(0, 0.3, (4, 3))[u, v] + 0.2 * (grade > 1) + rng.normal(0, 0.3, LEVELS)[g]
    root = np.exp(log_mean / 2)
    y = rng.gamma(rng.poisson(w * root), root) / w
    labels = {"u": np.array([*"abcd"])[u], "v": np.array([*"pqr"])[v]}
    return pd.DataFrame({"y": y, "w": w, "grade": grade, "g": g, **labels})


def glmm(terms, data, approximation, response="y", **options):
    options = {"weights": "w", "power": POWER, "approximation": approximation, **options}
    return hc.glmm(f"{response} ~ {terms} + (1 | g)", data, **options)


def log_likelihood(data, log_mean, fit):
    """The likelihood given the fixed part's log means, integrated level by level."""
    y, w, g = (data[name].to_numpy() for name in "ywg")
    a, b = (np.bincount(g, w * y**k * np.exp((2 - POWER - k) * log_mean)) for k in (1, 0))
    a, b, variance = a / fit.scale, b / fit.scale, fit.variances["g"]
    free = log_density(y, np.ones(len(y)), w, fit.scale, POWER) + w * (2 * y + 2) / fit.scale

    def joint(u):  # at power 1.5
        return -2 * a * np.exp(-u / 2) - 2 * b * np.exp(u / 2) - u**2 / (2 * variance)

    if fit.approximation == "quadrature":
        density = np.exp(joint(np.sqrt(variance) * GRID[:, None]) - joint(0)).sum(axis=0)
        return free.sum() + (joint(0) + np.log(density * 0.05 / np.sqrt(2 * np.pi))).sum()
    mode = optimize.newton(lambda u: a * np.exp(-u / 2) - b * np.exp(u / 2) - u / variance, 0 * a)
    curvature = (a * np.exp(-mode / 2) + b * np.exp(mode / 2)) / 2
    return free.sum() + (joint(mode) - np.log1p(variance * curvature) / 2).sum()


@BOTH
def test_a_shrunk_table_maximises_the_likelihood_less_one_ridge(approximation):
    data = book()
    fit = glmm("u + v + shrink(u, v)", data, approximation, balance=False)
    median = np.log(fit.predict(data, terms=[]).to_numpy() / fit.mean) + fit.params["Intercept"]
    assert fit.llf == pytest.approx(log_likelihood(data, median, fit), abs=1e-5)

    # At the maximum, each cell's slope is its log relativity times the ridge.
    cell = data.groupby(["u", "v"]).ngroup().to_numpy()
    steps = 1e-4 * np.eye(12)[:, cell]
    up, down = ([log_likelihood(data, median + s, fit) for s in k * steps] for k in (1, -1))
    table = fit.params.filter(like="shrink").to_numpy()
    slopes = np.subtract(up, down) / 2e-4
    ridge = slopes @ table / (table @ table)
    assert 0.1 < ridge**-0.5 < 0.6  # the simulated standard deviation is 0.3
    assert_allclose(slopes, ridge * table, atol=2e-3)
    assert 4 < fit.edf["shrink(u, v)"] < 6
    assert fit.aic == pytest.approx(2 * (6 + fit.edf["shrink(u, v)"] + 2 - fit.llf), abs=0.01)


@BOTH
def test_tables_and_a_cap_give_the_same_prices_from_a_lazy_source(approximation):
    data = book(12_000)
    terms = "shrink(u) + shrink(v) + shrink(u, v) + shrink(grade, shape='increasing')"
    fit = glmm(terms, data, approximation, cap=5)
    lazy = glmm(terms, duckdb.from_df(data), approximation, cap=5)
    assert fit.converged and fit.cap_load > 1
    assert_allclose(lazy.predict(data), fit.fittedvalues, rtol=1e-5)
    assert_allclose(lazy.bse, fit.bse, rtol=1e-4)
    by_grade = fit.predict(data.iloc[[0] * 4].assign(grade=range(4))).to_numpy()
    assert np.diff(by_grade).min() > -1e-12
    assert by_grade[2] / by_grade[1] == pytest.approx(np.exp(0.2), rel=0.08)


@BOTH
@pytest.mark.parametrize("balance", [True, False])
def test_a_capped_fit_is_that_of_the_capped_losses_times_the_load(approximation, balance):
    data = book()
    losses = data["w"] * data["y"]
    data["capped"], load = (
        losses.clip(upper=5) / data["w"],
        losses.sum() / losses.clip(upper=5).sum(),
    )
    fit = glmm("shrink(u) + v", data, approximation, cap=5, balance=balance)
    by_hand = glmm("shrink(u) + v", data, approximation, "capped", balance=balance)
    assert fit.cap_load == pytest.approx(load) and load > 1.05
    assert_allclose([*fit.variances, fit.llf], [*by_hand.variances, by_hand.llf], rtol=1e-6)
    for terms in (None, []):  # with and without the random term
        prices = by_hand.predict(data, terms=terms)
        assert_allclose(fit.predict(data, terms=terms), load * prices, rtol=1e-6)

    # An update caps its rows too.
    later = data[:1000]
    assert_allclose(
        fit.update(later).predict(data), load * by_hand.update(later).predict(data), rtol=1e-6
    )
