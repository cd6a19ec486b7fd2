"""The kernels on entries against dense formulas, numerical integrals and differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from hiercred.estimators.base.links import logit_shifts
from hiercred.estimators.glm.likelihoods import (
    BinomialLikelihood,
    NegativeBinomialLikelihood,
    TweedieLikelihood,
)
from hiercred.estimators.glm.power import TweedieParameters
from hiercred.estimators.glmm.entry_laplace import EntryLaplace
from hiercred.estimators.glmm.entry_model import EntryModel, RandomDesign
from hiercred.estimators.glmm.entry_quadrature import EntryQuadrature
from hiercred.models.common.random_effects import RandomEffects
from hiercred.portfolio.read import Reading, read, read_formula
from tests.dense import central_gradient

ROWS = 240
COEFFICIENTS = [-0.3, 0.2]
# Each family's parameters x, away from their estimates.
PARAMETERS = {"binomial": [], "counts": [2.5], "gamma": [-0.5], "tweedie": [0.1, 1.4]}
TERMS = ["(1 | a/b)", "(1 + x | a) + (1 | c)", "(1 + x + z | a) + (1 + x || c) + (0 + z | a:b)"]


class Problem:
    def __init__(self, family, terms, method=EntryLaplace):
        rng = np.random.default_rng(8)
        data = pd.DataFrame(
            {
                name: rng.integers(0, n, ROWS)
                for name, n in {"a": 6, "b": 3, "c": 5, "d": 70}.items()
            }
        )
        data["x"], data["z"] = rng.normal(size=(2, ROWS))
        w, linear = rng.integers(1, 6, ROWS), rng.normal(0, 0.6, 6)[data["a"]] + 0.3 * data["x"]
        data["y"] = rng.poisson(w * np.exp(linear) * rng.gamma(2, 0.5, ROWS)) / w
        if family == "binomial":
            data["y"] = rng.binomial(w, special.expit(linear)) / w
        if family == "gamma":
            data["y"] = rng.gamma(2 * w, np.exp(linear) / (2 * w))
        found = read(
            *read_formula(f"y ~ x + offset(z / 9) + {terms}", data), Reading(w, "raise", "any")
        )
        cells, claims = found.entries, found.rows.claims()
        if family in ("gamma", "tweedie"):
            parameters = TweedieParameters.of(claims, w.sum(), 2.0 if family == "gamma" else None)
            likelihood = TweedieLikelihood(cells.sums, parameters)
        else:
            kind = BinomialLikelihood if family == "binomial" else NegativeBinomialLikelihood
            likelihood = kind(cells.sums, claims)
        self.random = random = RandomEffects.of(found, [None] * len(found.names))
        self.model = EntryModel(
            cells=cells,
            basis=found.fixed.basis,
            offset=found.fixed.offset,
            precision=np.diag([0.0, 3.0]),
            likelihood=likelihood,
            random=RandomDesign(cells, random.layout, random.values),
            blocks=random.blocks,
        )
        self.integral = method(self.model, np.eye(likelihood.size))
        self.family, self.y, self.w = family, data["y"].to_numpy(), w
        self.free = np.zeros((len(random.values),) * 2, bool)
        for block in random.blocks:
            self.free[block.columns, block.columns] = np.tri(block.size, dtype=bool)
        self.x = np.array(PARAMETERS[family])
        self.point = np.concatenate([rng.uniform(0.2, 0.7, self.free.sum()), COEFFICIENTS, self.x])
        self.fixed = (found.fixed.basis.matrix.dot(np.array(COEFFICIENTS)) + found.fixed.offset)[
            cells.pattern
        ]
        self.penalty = 3.0 * COEFFICIENTS[1] ** 2 / 2

    def lambda_(self, point):
        factor = np.zeros(self.free.shape)
        factor[self.free] = point[: self.free.sum()]
        return factor

    def evaluate(self, point):
        return self.integral.evaluate(self.lambda_(point), point[self.free.sum() :])

    def log_density(self, linear):
        """Each row's, from scipy."""
        y, w, likelihood = self.y, self.w, self.model.likelihood
        if self.family == "binomial":
            return stats.binom.logpmf((w * y).round(), w, special.expit(linear))
        if self.family == "gamma":
            shape = w / likelihood.dispersion(self.x)
            return stats.gamma.logpdf(y, shape, scale=np.exp(linear) / shape)
        theta = likelihood.theta(self.x)
        return stats.nbinom.logpmf((w * y).round(), theta, theta / (theta + w * np.exp(linear)))

    def dense_design(self):
        """ZΛ, written out."""
        cells, layout = self.model.cells, self.random.layout
        values = [np.ones(ROWS) if v is None else v[cells.pattern] for v in self.random.values]
        scaled = np.column_stack(values) @ self.lambda_(self.point)
        columns = zip(scaled.T, layout.codes, layout.sizes, strict=True)
        return np.hstack([own[:, None] * np.eye(n)[c[cells.group]] for own, c, n in columns])


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("family", ["binomial", "counts", "gamma"])
def test_the_value_is_a_dense_laplace_approximation(family, terms):
    problem, step = Problem(family, terms), 1e-3
    design, mode = problem.dense_design(), np.zeros(problem.random.layout.total)
    for _ in range(30):
        linear = problem.fixed + design @ mode
        low, here, high = (problem.log_density(linear + k * step) for k in (-1, 0, 1))
        hessian = design.T * (2 * here - low - high) @ design / step**2 + np.eye(len(mode))
        mode += np.linalg.solve(hessian, (high - low) @ design / (2 * step) - mode) / 2
    dense = here.sum() - mode @ mode / 2 - np.linalg.slogdet(hessian)[1] / 2
    assert_allclose(problem.penalty - problem.evaluate(problem.point).value, dense, rtol=1e-7)


@pytest.mark.parametrize("term", ["a", "d"])
@pytest.mark.parametrize("family", ["binomial", "counts"])
def test_quadrature_is_the_integral_on_a_fine_grid(family, term):
    problem = Problem(family, f"(1 | {term})", EntryQuadrature)
    grid, level = np.linspace(-8, 8, 1601), problem.integral.level
    densities = problem.log_density(problem.fixed + problem.point[0] * grid[:, None])
    by_level = densities @ np.eye(level.max() + 1)[level] + stats.norm.logpdf(grid)[:, None]
    exact = special.logsumexp(by_level, axis=0, b=grid[1] - grid[0]).sum()
    assert_allclose(problem.penalty - problem.evaluate(problem.point).value, exact, rtol=1e-8)

    # A level's effect gives it the posterior mean of its expected total.
    price = special.expit if family == "binomial" else np.exp
    chances = special.softmax(by_level, axis=0)[:, level]
    means = (chances * price(problem.fixed + problem.point[0] * grid[:, None])).sum(axis=0)
    prices = price(problem.fixed + problem.integral.mean_effects()[0][level])
    assert_allclose(*(np.bincount(level, problem.w * v) for v in (prices, means)), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "terms", "method"),
    [(family, terms, EntryLaplace) for family in PARAMETERS for terms in TERMS]
    + [(family, "(1 | d)", EntryQuadrature) for family in ("binomial", "counts")],
)
def test_the_gradient_equals_differences(family, terms, method):
    problem = Problem(family, terms, method)
    if method is EntryQuadrature:
        problem.point[0] = 4.0  # so skew a posterior that the movement of the nodes counts
    found = problem.evaluate(problem.point)
    expected = central_gradient(lambda point: problem.evaluate(point).value, problem.point)
    gradient = np.append(found.by_lambda[problem.free], found.by_others)
    assert_allclose(gradient, expected, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-4, 0.02, 0.2, 4.0])
def test_the_likelihood_of_theta_keeps_its_digits_up_to_poissons_law(x):
    problem, x = Problem("counts", "(1 | a)"), np.array([x])
    likelihood, counts = problem.model.likelihood, (problem.w * problem.y).round()

    def literal(x):
        alpha, mean = likelihood._alpha(x), problem.w * np.exp(problem.fixed)
        rising = sum(np.log1p(alpha * np.arange(k)).sum() for k in counts)
        at_zero = np.log1p(alpha * mean) / alpha if alpha else mean
        terms = counts * np.log(mean / (1 + alpha * mean)) - at_zero - special.gammaln(counts + 1)
        return -rising - terms.sum()

    value, gradient = likelihood.objective(problem.fixed, x)
    assert_allclose(value, literal(x), rtol=1e-11)
    assert_allclose(gradient, central_gradient(literal, x), rtol=1e-6)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(-25, 25), min_size=1, max_size=6), st.floats(1e-4, 1 - 1e-4))
def test_the_shift_of_a_logit_is_the_root(log_odds, share):
    log_odds = np.array(log_odds)
    weights = np.arange(1.0, len(log_odds) + 1)
    total = share * weights.sum()
    (shift,) = logit_shifts(log_odds, weights, np.zeros(len(weights), int), np.array([total]))
    assert_allclose(weights @ special.expit(log_odds + shift), total, rtol=1e-9)
