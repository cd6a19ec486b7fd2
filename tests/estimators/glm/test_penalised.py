"""The penalised GLM against literal dense formulas and general optimisers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hiercred as hc
from hiercred.estimators.glm import smoothness as choosing
from hiercred.estimators.glm.glm_step import GlmStep
from hiercred.models.common.syntax import GLM
from hiercred.models.log_link import shared


class Problem:
    """A portfolio with its design written out, row by row."""

    def __init__(self, terms, power):
        rng = np.random.default_rng(3)
        x, z, w = rng.uniform(0.1, 1, (3, 800))
        mean = np.exp(np.sin(6 * x) * 0.7 + 2 * (z - 0.5) ** 2)
        y = rng.poisson(3 * w * mean) / (3 * w) if 1 <= power < 2 else rng.gamma(8, mean / 8)
        data = pd.DataFrame({"x": x.round(2), "z": z, "f": rng.choice(["a", "b"], 800), "y": y})
        portfolio = shared.read_for(GLM, f"y ~ {terms}", data, w, "raise", power)
        self.y, self.w, self.power, self.basis = y, w, power, portfolio.fixed.basis
        self.design = self.basis.matrix.take(portfolio.patterns.of_rows())
        self.arguments = portfolio.cells, self.basis, portfolio.fixed.offset, power

    def fit(self, start=None):
        step = GlmStep(*self.arguments, start, hold_smoothness=start is not None)
        assert step.fit_given(np.zeros(1), 1e-10)
        return step.result()

    def roughnesses(self):
        roots = [penalty.padded(self.design.shape[1]) for penalty in self.basis.penalties]
        return [root.T @ root for root in roots]

    def gradient(self, coefficients, penalty):
        """Of half the penalised deviance."""
        mean = np.exp(self.design @ coefficients)
        residual = self.w * (self.y - mean) * mean ** (1 - self.power)
        return penalty @ coefficients - residual @ self.design

    def information(self, coefficients):
        weights = self.w * np.exp(self.design @ coefficients) ** (2 - self.power)
        return (self.design.T * weights) @ self.design


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
@pytest.mark.parametrize("terms", ["f + s(x) + s(z, k=6)", "s(x, z, k=6) + f"])
def test_with_the_penalty_held_a_fit_is_the_dense_penalised_glm(terms, power):
    problem = Problem(terms, power)
    smoothness = np.array([0.02, 0.3])[: len(problem.basis.penalties)]
    held = problem.fit(replace(problem.fit(), smoothness=smoothness))

    penalty = sum(s * matrix for s, matrix in zip(smoothness, problem.roughnesses(), strict=True))
    dense = np.zeros(len(penalty))
    for _ in range(200):
        curvature = problem.information(dense) + penalty
        dense -= 0.5 * np.linalg.solve(curvature, problem.gradient(dense, penalty))
    assert_allclose(held.penalty, penalty)
    assert_allclose(held.coefficients, dense, atol=1e-8)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_the_smoothness_is_fellner_and_schalls_fixed_point(power):
    problem = Problem("f + s(x) + s(z)", power)
    fixed = problem.fit()
    beta, information = fixed.coefficients, problem.information(fixed.coefficients)
    edf = np.linalg.solve(information + fixed.penalty, information).diagonal()
    assert_allclose(fixed.edf, edf, atol=1e-6)

    mean = np.exp(problem.design @ beta)
    pearson = problem.w @ ((problem.y - mean) ** 2 / mean**power) / (len(mean) - edf.sum())
    for smoothness, roughness in zip(fixed.smoothness, problem.roughnesses(), strict=True):
        penalised_edf = edf[roughness.diagonal() > 0].sum()
        assert_allclose(smoothness, pearson * penalised_edf / (beta @ roughness @ beta), 1e-5)


@pytest.mark.parametrize("shape", ["increasing", "decreasing"])
def test_a_monotone_fit_is_the_constrained_minimum(shape):
    problem = Problem(f"s(x, shape='{shape}') + s(z, shape='increasing', k=7) + f", 1)
    fixed = problem.fit()

    def objective(beta):
        log_mean = problem.design @ beta
        value = problem.w @ (np.exp(log_mean) - problem.y * log_mean)
        return value + beta @ fixed.penalty @ beta / 2, problem.gradient(beta, fixed.penalty)

    bounds = [(low, None) for low in problem.basis.lower]
    options = {"ftol": 0, "gtol": 1e-9, "maxcor": 40}
    best = minimize(objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options)
    assert (fixed.coefficients == 0).any()
    assert_allclose(fixed.coefficients, best.x, atol=1e-5)


def test_shrunk_tables_with_their_penalties_held_are_mgcvs():
    cars, bands = hc.datasets.motor(), "cut(driver_age, c(0, 25, 35, 50, 65, 200), right=FALSE)"
    formula = f"I(loss / exposure) ~ shrink({bands}) + shrink(area) + shrink({bands}, area)"
    portfolio = shared.read_for(GLM, formula, cars, "exposure", "raise", 1.5)
    arguments = portfolio.cells, portfolio.fixed.basis, portfolio.fixed.offset, 1.5
    start = replace(GlmStep(*arguments).result(), smoothness=np.array([2e3, 1e4, 5e4]))
    step = GlmStep(*arguments, start, hold_smoothness=True)
    assert step.fit_given(np.zeros(1), 1e-10)

    mgcv = pd.read_csv(Path(__file__).parents[2] / "reference/shrunk_tables.csv", comment="#")
    premiums = np.exp(portfolio.patterns.to_rows(step.point.log_mean))
    assert_allclose(premiums[mgcv["row"]], mgcv["premium"], rtol=1e-7)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_wide_model_chooses_the_constants_of_the_fixed_point(power):
    """Its algebra is sparse, and reuses its factors."""
    problem = Problem("s(x) + shrink(z, k=30) + shrink(x, z, k=14)", power)
    fixed = problem.fit()
    assert len(fixed.coefficients) > choosing.WIDE
    beta, information = fixed.coefficients, problem.information(fixed.coefficients)
    assert_allclose(problem.gradient(beta, fixed.penalty), 0, atol=1e-6)
    edf = np.linalg.solve(information + fixed.penalty, information).diagonal()
    assert_allclose(fixed.edf, edf, atol=1e-4)

    mean = np.exp(problem.design @ beta)
    residuals = problem.w * (problem.y - mean) * mean ** (1 - power)
    dispersion = residuals @ residuals / (problem.w @ mean ** (2 - power))
    dispersion *= len(mean) / (len(mean) - edf.sum())
    for constant, roughness in zip(fixed.smoothness, problem.roughnesses(), strict=True):
        own = edf[roughness.diagonal() > 0].sum()
        assert constant * (beta @ roughness @ beta) == pytest.approx(dispersion * own, 1e-3, 1e-3)
