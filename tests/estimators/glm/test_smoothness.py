"""The choice of smoothness beside a random term, against dense algebra on the rows."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.credibility.joint import JointSystems, RandomPart
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.penalised import PenalisedGlm
from hiercred.estimators.glmc.ohlsson import Settings, fit_glmc
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances
from hiercred.models.common.syntax import GLM, GLMC
from hiercred.models.log_link import shared
from tests.examples import quietly

POWER = 1.4


def simulated():
    """The curve in x falls far below a tenth of the mean, and z varies only between the groups."""
    rng = np.random.default_rng(4)
    g, x, w = rng.integers(0, 40, 900), rng.integers(0, 25, 900), rng.uniform(2, 20, 900)
    z, effect = rng.uniform(size=40), rng.normal(0, 0.3, 40)
    mean = np.exp(-((x / 9) ** 2) + np.sin(x / 3) + (np.sin(6 * z) + effect)[g])
    scale = mean ** (POWER - 1) / w
    y = rng.gamma(rng.poisson(mean / scale), scale)
    return pd.DataFrame({"g": g, "x": x, "z": z[g], "w": w, "y": y})


class Dense:
    """A GLMC with its design, its a and b, and its joint information written out by row."""

    def __init__(self, fixed):
        data = simulated()
        portfolio = shared.read_for(GLMC, f"y ~ {fixed} + (1 | g)", data, "w", "raise", POWER)
        hierarchies = shared.hierarchies(portfolio, known_variances(portfolio, None, GIVE_RESIDUAL))
        self.basis, self.pattern = portfolio.fixed.basis, portfolio.patterns.of_rows()
        inputs = portfolio.cells, self.basis, portfolio.fixed.offset, hierarchies
        solution = fit_glmc(*inputs, Settings(), POWER)
        self.fixed, (step,) = solution.fixed, solution.steps
        design, members = self.basis.matrix.take(self.pattern), np.eye(40)[data["g"]]
        self.rate = np.exp(design @ self.fixed.coefficients)
        mean = self.rate * np.exp(step.log_relativities())[data["g"]]
        self.expected = data["w"].to_numpy() * mean ** (2 - POWER)
        self.squares = self.expected * (data["y"].to_numpy() / mean - 1) ** 2
        covariance = np.diag(1 / self.expected) + members @ members.T / step.constants()[0]
        self.information = design.T @ np.linalg.solve(covariance, design)

    def edf(self, free):
        information, edf = self.information[np.ix_(free, free)], np.zeros(len(free))
        penalised = information + self.fixed.penalty[np.ix_(free, free)]
        edf[free] = np.linalg.solve(penalised, information).diagonal()
        return edf


@pytest.mark.parametrize("fixed", ["s(x) + s(z)", "shrink(x) + s(z)"])
def test_the_smoothness_is_the_fixed_point_with_the_random_term_integrated_out(fixed):
    dense = Dense(fixed)
    beta = dense.fixed.coefficients
    edf = dense.edf(np.ones(len(beta), bool))
    assert_allclose(dense.fixed.edf, edf, atol=2e-4)

    if "shrink" in fixed:
        shares = pd.Series(dense.expected).groupby(dense.pattern).transform("mean").to_numpy()
        shares = shares / shares.mean()
    else:
        shares = dense.rate ** (2 - POWER)
        shares = np.minimum(shares / (0.1 * shares.mean()), 1)
        assert 0.05 < np.mean(shares < 1) < 0.5
    dispersion = shares @ dense.squares / (shares.sum() - edf.sum())
    for smoothness, penalty in zip(dense.fixed.smoothness, dense.basis.penalties, strict=True):
        root = penalty.padded(len(beta))
        roughness = np.sum((root @ beta) ** 2)
        assert_allclose(smoothness, dispersion * edf[root.any(axis=0)].sum() / roughness, 3e-4)


def test_a_step_on_its_bound_has_no_degrees_of_freedom():
    dense = Dense("s(x) + s(z, shape='decreasing')")
    free = dense.fixed.coefficients > dense.basis.lower
    assert not free.all()
    assert_allclose(dense.fixed.edf, dense.edf(free), atol=2e-4)


def test_an_exact_line_keeps_one_degree_of_freedom():
    x = np.repeat(np.arange(20), 2)
    data = pd.DataFrame({"x": x, "y": np.exp(x / 10) * np.tile([0.5, 1.5], 20), "w": 1 + x % 3})
    with quietly():
        fit = hc.glm("y ~ s(x)", data, weights="w", power=POWER)
    assert fit.edf["s(x)"] == pytest.approx(1, abs=2e-4)


def chosen(best_given, log_rate, steps):
    """Return λ after each step, where the working model's best λ is a function of the present."""
    basis = shared.read_for(GLM, "y ~ s(x)", simulated(), "w", "raise", POWER).fixed.basis
    penalised, path = PenalisedGlm(basis, np.ones(1), hold=False), []
    model = SimpleNamespace(best_smoothness=lambda present, last: (best_given(present), 1.0, None))
    for iteration in range(1, steps + 1):
        penalised.choose(model, np.array(log_rate), iteration)
        path.append(penalised.smoothness[0])
    return path


def test_a_cycle_between_a_rough_curve_and_a_smooth_one_ends_between_them():
    path = chosen(lambda present: np.where(present < 10, 100.0, 1.0), [0.0, -1.0], 60)
    assert_allclose(path[:4], [100, 1, 100, 1])
    assert path[-1] == path[-2] == pytest.approx(10, rel=0.05)


def test_once_a_rate_vanishes_the_curve_gets_no_rougher():
    assert chosen(lambda present: present / 2, [0.0, -5.0], 3)[-1] == pytest.approx(1 / 8)
    assert chosen(lambda present: present / 2, [0.0, -25.0], 3)[-1] == 1


def test_the_kept_information_follows_a_constant_though_no_weight_moves():
    portfolio = shared.read_for(GLMC, "y ~ s(z) + (1 | g)", simulated(), "w", "raise", POWER)
    hierarchies = shared.hierarchies(portfolio, known_variances(portfolio, None, GIVE_RESIDUAL))
    design, cells = portfolio.fixed.basis.matrix, portfolio.cells
    kept, systems = KeptMatrices(design), JointSystems(design, cells, hierarchies)
    weights = cells.by_group.weight
    for k in (5.0, 6.0):
        random = RandomPart(systems, np.zeros(40), POWER, [[k]])
        information = kept.information(np.zeros(40), weights, 0.0, random)
        assert information[0, 0] == pytest.approx(np.sum(k * weights / (weights + k)))
