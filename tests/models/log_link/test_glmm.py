import io
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import hiercred as hc
from hiercred import progress
from hiercred.estimators.glmm import laplace
from tests.dense import indicators
from tests.examples import CROSSED, NESTED, portfolio


def test_the_likelihood_and_modes_are_those_of_a_dense_laplace_approximation():
    data = portfolio(rows=6, columns=4, periods=4)
    fit = hc.glmm(f"y ~ x + {CROSSED}", data, weights="w", power=2, balance=False)
    Z = np.hstack([indicators(data, term) * np.sqrt(v) for term, v in fit.variances.items()])
    y, shape = data["y"].to_numpy(), data["w"].to_numpy() / fit.scale
    fixed = fit.predict(data, terms=[]).to_numpy()

    def objective(v):
        mean = fixed * np.exp(Z @ v)
        return v @ v / 2 - stats.gamma.logpdf(y, shape, scale=mean / shape).sum(), v - Z.T @ (
            shape * (y / mean - 1)
        )

    mode = optimize.minimize(objective, np.zeros(Z.shape[1]), jac=True, tol=1e-9)
    mean = fixed * np.exp(Z @ mode.x)
    hessian = Z.T * (shape * y / mean) @ Z + np.eye(Z.shape[1])
    assert_allclose(fit.fittedvalues, mean, rtol=1e-6)
    assert fit.llf == pytest.approx(-mode.fun - np.linalg.slogdet(hessian)[1] / 2, abs=1e-6)
    assert fit.aic == pytest.approx(12 - 2 * fit.llf)
    assert list(fit.variances.index) == ["a", "b", "a:b"]
    assert_allclose(fit.relative_variances, np.exp(fit.variances) - 1)


@pytest.mark.filterwarnings("ignore::hiercred.HiercredWarning")
@pytest.mark.parametrize("power", [1, 1.6, "estimate"])
@settings(max_examples=4, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), spread=st.sampled_from([0, 0.2, 0.8]))
def test_the_search_for_many_crossed_levels_ends_where_the_plain_one_does(power, seed, spread):
    rng = np.random.default_rng(seed)
    a, b, w = rng.integers(0, 150, 1500), rng.integers(0, 60, 1500), rng.uniform(0.5, 2, 1500)
    x = rng.normal(size=1500)
    claims = rng.poisson(w * np.exp(0.2 * x + rng.normal(0, 0.4, 150)[a] + spread * np.sin(b)))
    y = (claims if power == 1 else rng.gamma(2 * claims)) / w
    data = pd.DataFrame({"y": y, "w": w, "x": x, "top": a % 7, "a": a, "b": b})
    fits = []
    for many in (1, np.inf):
        with mock.patch.object(laplace, "MANY_CROSSED", many):
            options = {"weights": "w", "power": power, "approximation": "laplace"}
            fits.append(hc.glmm("y ~ x + (1 | top/a) + (1 | b)", data, **options))
    fast, plain = fits
    assert fast.converged
    assert fast.llf == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose(fast.variances, plain.variances, atol=1e-6)
    assert_allclose([*fast.fittedvalues, *fast.bse], [*plain.fittedvalues, *plain.bse], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hiercred.HiercredWarning")
def test_laplace_finds_its_far_maximum_on_very_thin_crossed_levels():
    rng = np.random.default_rng(5)
    a, b = rng.integers(0, 2000, 5000), rng.integers(0, 220, 5000)
    y = rng.poisson(0.03 * np.exp(rng.normal(0, 0.5, 2000)[a] + rng.normal(0, 0.25, 220)[b]))
    data, formula = {"y": y, "a": a, "b": b}, "y ~ (1 | a) + (1 | b)"
    fit = hc.glmm(formula, data, power=1, approximation="laplace")
    assert fit.llf > stats.poisson.logpmf(y, y.mean()).sum() + 5  # the maximum at zero
    assert hc.glmm(formula, data, power=1).variances["a"] < 0.1


@pytest.mark.parametrize("power", [1.4, 2])
def test_errors_deviance_and_degrees_of_freedom_are_those_of_dense_algebra(power):
    data = portfolio(rows=6, columns=4, periods=4)
    fit = hc.glmm(f"y ~ x + {NESTED}", data, weights="w", power=power, balance=False)
    y, w, mean = data["y"].to_numpy(), data["w"].to_numpy(), fit.fittedvalues.to_numpy()
    blocks = [indicators(data, term) for term in fit.variances.index]
    both = np.column_stack([np.ones(len(y)), data["x"], *blocks])
    sizes = [2, *(block.shape[1] for block in blocks)]
    weight = w * ((power - 1) * y / mean + 2 - power) * mean ** (2 - power) / fit.scale
    from_data = both.T * weight @ both
    information = from_data + np.diag(np.repeat([0, *(1 / fit.variances)], sizes))
    covariance, cuts = np.linalg.inv(information), np.cumsum(sizes)[:-1]
    fixed, *errors = np.split(np.sqrt(covariance.diagonal()), cuts)
    _, *edf = np.split((covariance @ from_data).diagonal(), cuts)
    given_fixed = np.split(np.linalg.inv(information[2:, 2:]).diagonal(), cuts[1:] - 2)

    assert_allclose(fit.bse, fixed, rtol=1e-6)
    assert_allclose(fit.edf, [part.sum() for part in edf], rtol=1e-6)
    assert_allclose(fit.k, fit.scale / fit.variances)
    for position, (term, variance) in enumerate(fit.variances.items()):
        table = fit.table(term)
        assert_allclose(table["effect_se"] / table["effect"], errors[position], rtol=1e-6)
        assert_allclose(fit.exhibit(term)["z"], 1 - given_fixed[position] / variance, rtol=1e-6)
    halves = [
        integrate.quad(lambda t, y: (y - t) / t**power, *ends, args=ends[1:])[0]
        for ends in zip(mean, y, strict=True)
    ]
    assert fit.deviance == pytest.approx(2 * w @ halves)


@pytest.mark.parametrize("approximation", ["laplace", "quadrature"])
def test_balancing_moves_the_prices_and_leaves_the_variances(approximation):
    options = {"weights": "w", "power": 1.7, "approximation": approximation}
    data, formula = portfolio(rows=6, columns=4, periods=3), f"y ~ x + {NESTED}"
    fit, plain = hc.glmm(formula, data, **options), hc.glmm(formula, data, balance=False, **options)
    ratio = data["w"] @ data["y"] / (data["w"] @ plain.fittedvalues)
    assert abs(ratio - 1) > 1e-4  # a thousand times the tolerance below
    assert_allclose(fit.fittedvalues, ratio * plain.fittedvalues)
    assert_allclose(fit.relative_variances, np.expm1(plain.variances))


@pytest.mark.parametrize("approximation", ["laplace", "quadrature"])
def test_an_update_without_information_changes_nothing(approximation):
    data, formula = portfolio(rows=6, columns=4, periods=4), f"y ~ x + {CROSSED}"
    fit = hc.glmm(formula, data, weights="w", power=1.5, approximation=approximation)
    updated = fit.update(data.assign(w=1e-13))
    assert_allclose(updated.predict(data), fit.fittedvalues, rtol=1e-8)
    for term in fit.variances.index:
        assert_allclose(updated.table(term)["effect_se"], fit.table(term)["effect_se"], rtol=1e-7)


@pytest.mark.parametrize("approximation", ["laplace", "quadrature"])
def test_smooth_terms_follow_a_curve_in_any_unit_and_keep_their_shape(approximation):
    data = portfolio()
    data["y"] *= np.exp(0.5 * np.sin(2 * data["x"]))
    options = {"weights": "w", "power": 1.5, "approximation": approximation}
    grid = data.iloc[[0] * 40].assign(x=np.linspace(1.1, 4.9, 40))
    formula = "y ~ area + s(x) + (1 | a:b)"
    fit = hc.glmm(formula, data, **options)
    curve = np.log(fit.predict(grid))
    assert (curve - 0.1 * grid["x"] - 0.5 * np.sin(2 * grid["x"])).std() < 0.05
    assert 4 < fit.edf["s(x)"] < 10
    assert fit.aic == pytest.approx(2 * (5 + fit.edf["s(x)"] - fit.llf))
    in_cents = hc.glmm(formula, data.assign(y=100 * data["y"]), **options)
    assert_allclose(in_cents.predict(grid), 100 * fit.predict(grid), rtol=1e-5)
    rising = hc.glmm(formula.replace("s(x)", "s(x, shape='increasing')"), data, **options)
    assert np.diff(rising.predict(grid)).min() > -1e-10


def test_simulations_recover_power_dispersion_and_variances():
    power, dispersion, found = 1.35, 3.0, []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        a, b, _ = np.indices((60, 6, 15)).reshape(3, -1)
        w = rng.uniform(0.5, 2, len(a))
        mean = np.exp(2 + rng.normal(0, 0.4, 60)[a] + rng.normal(0, 0.3, (60, 6))[a, b])
        claims = rng.poisson(w * mean ** (2 - power) / (dispersion * (2 - power)))
        y = (
            rng.gamma(
                claims * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
            )
            / w
        )
        fit = hc.glmm("y ~ (1 | a/b)", {"y": y, "a": a, "b": b}, weights=w, power="estimate")
        assert hc.balance_property(fit).holds
        found.append([fit.power, fit.scale, *fit.variances])
    found = pd.DataFrame(found)
    assert (abs(found.mean() - [power, dispersion, 0.16, 0.09]) < 3.5 * found.sem()).all()


def test_poisson_counts_with_an_offset_are_frequencies_with_weights():
    cars = hc.datasets.motor()
    counts = hc.glmm("claims ~ area + offset(log(exposure)) + (1 | make/model)", cars, power=1)
    rates = hc.glmm(
        "I(claims / exposure) ~ area + (1 | make/model)", cars, weights="exposure", power=1
    )
    assert_allclose(
        [*counts.params, *counts.variances, counts.llf],
        [*rates.params, *rates.variances, rates.llf],
        rtol=1e-5,
    )
    assert rates.scale == 1


def test_poisson_takes_responses_that_are_not_whole():
    data = portfolio()
    with pytest.warns(hc.HiercredWarning, match="overdispersed"):
        fit = hc.glmm("y ~ area + (1 | a)", data, weights="w", power=1, balance=False)
    assert fit.converged
    assert np.isfinite(fit.llf)
    assert_allclose(fit.table()["fitted"], fit.table()["observed"], rtol=0.01)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "option", "shown"),
    [
        (Terminal, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_progress_shows_where_someone_watches(monkeypatch, stream, option, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", 0)
    hc.glmm("y ~ (1 | a)", portfolio(), power=2, progress=option)
    assert ("glmm" in sys.stderr.getvalue()) == shown
