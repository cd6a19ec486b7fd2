import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hiercred as hc
from hiercred import progress
from tests.dense import indicators
from tests.examples import CROSSED, portfolio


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
