"""The score test of whether a random term's variance is zero: equation (D1).

The model without the term is taken as linear, on the scale of the link, with working weights W.
Its residuals give each row a score s. If the term has a variance, scores in one level agree, so

    T = Σ over the levels of [(Σs)² - Σs²]

is large. The test is one-sided, as a variance cannot be negative. T leaves out the squares, and its
variance 2·Σ[(Σs²)² - Σs⁴] comes from the scores themselves, so the test allows for any
overdispersion. Fitting the other terms makes the scores a little dependent; seeded simulations of
the linear model measure how that moves T's mean and variance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.estimators.glm.smoothness import inverse_of
from hiercred.estimators.lmm.factorisation import MAX_DENSE, Factorisation, Layout, dense_size
from hiercred.formula.matrices.matrix import DesignMatrix

_PLAIN_ENTRIES = 2_000_000  # a design with fewer entries is quickest as a plain matrix
_SIMULATED_ROWS = 10_000_000  # the rows of all the simulations together
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 20, 200
_BATCH = 2_000_000  # the rows of the simulations that are solved together
_RESIDUAL = 1e-8  # the share of its first size at which an iteration leaves it


@dataclass(frozen=True)
class RandomColumns:
    """A random term on the rows."""

    level: Codes
    values: Floats  # rows × coefficients


@dataclass(frozen=True)
class ScoreTest:
    statistic: float  # T in standard deviations above its mean
    pvalue: float


class NullModel:
    """response = Xβ + Zv + error, with v standard normal and errors of variance 1/W.

    ``ridge`` is each coefficient's prior precision. It is zero but in a shrunk table. The random
    effects are eliminated, which leaves dense equations for the coefficients.
    """

    def __init__(
        self,
        design: DesignMatrix,
        pattern: Codes,
        weights: Floats,
        terms: Sequence[RandomColumns],
        ridge: Floats,
    ) -> None:
        if np.prod(design.shape) <= _PLAIN_ENTRIES:
            design = DesignMatrix.dense(design.take(np.arange(design.shape[0])))
        self.design, self.pattern, self.weights, self.ridge = design, pattern, weights, ridge
        rows, sparse = np.arange(len(weights)), scipy.sparse
        columns = [sparse.csr_array((z, (rows, t.level))) for t in terms for z in t.values.T]
        self.random = sparse.hstack([sparse.csr_array((len(rows), 0)), *columns], format="csr")
        fixed = design.gram(sum_by(pattern, weights, design.shape[0]))
        fixed += np.diag(1e-10 * fixed.diagonal() + 1e-300)  # a smooth's columns may be dependent
        fixed += np.diag(ridge)
        entries, size = self.random.tocoo(), self.random.shape[1]
        weighted = entries.data * weights[entries.row]
        mixed = design.premultiplied(entries.col, pattern[entries.row], weighted, size)
        self._solve_random = _solver(self.random, weights, terms)
        self._dependence = self._solve_random(mixed)
        self.covariance = inverse_of(fixed - mixed.T @ self._dependence)  # of the coefficients

    def scores(self, responses: Floats) -> Floats:
        """W times the residuals, for each line of ``responses``."""
        design, weighted = self.design, self.weights * responses
        by_pattern = (sum_by(self.pattern, own, design.shape[0]) for own in weighted)
        by_fixed = np.transpose([design.transposed_dot(own) for own in by_pattern])
        by_level = self.random.T @ weighted.T
        coefficients = self.covariance @ (by_fixed - self._dependence.T @ by_level)
        effects = self._solve_random(by_level) - self._dependence @ coefficients
        fitted = np.array([design.dot(own)[self.pattern] for own in coefficients.T])
        return weighted - self.weights * (fitted + (self.random @ effects).T)

    def simulate(self, rng: np.random.Generator) -> Floats:
        errors = rng.standard_normal(len(self.weights)) / np.sqrt(self.weights)
        if self.ridge.any():
            spread = np.where(self.ridge > 0, self.ridge, np.inf) ** -0.5
            errors += self.design.dot(spread * rng.standard_normal(len(spread)))[self.pattern]
        return errors + self.random @ rng.standard_normal(self.random.shape[1])


def _solver(
    random: Any, weights: Floats, terms: Sequence[RandomColumns]
) -> Callable[[Floats], Floats]:
    """What multiplies a matrix by the inverse of ZᵀWZ + I."""
    codes = [term.level for term in terms for _ in term.values.T]
    values = [column for term in terms for column in term.values.T]
    if not codes:
        return np.copy
    if dense_size(codes) <= MAX_DENSE / 2:
        return Factorisation(Layout(codes), lambda c, d: weights * values[c] * values[d]).solve
    own = random.T @ random.multiply(weights[:, None]) + scipy.sparse.identity(random.shape[1])
    return partial(_conjugate_gradients, scipy.sparse.csr_array(own))


def _conjugate_gradients(matrix: Any, right: Floats) -> Floats:
    """Solve for all the columns at once, as scipy cannot, with the diagonal as preconditioner."""
    scaling = 1 / matrix.diagonal()[:, None]
    solution, residual, direction = np.zeros_like(right), right.copy(), scaling * right
    size = first = np.einsum("ij,ij->j", residual, direction)
    for _ in range(10 * len(right)):
        if (size <= _RESIDUAL**2 * first).all():
            break
        product = matrix @ direction
        length = size / np.maximum(np.einsum("ij,ij->j", direction, product), 1e-300)
        solution += length * direction
        residual -= length * product
        scaled = scaling * residual
        last, size = size, np.einsum("ij,ij->j", residual, scaled)
        direction *= size / np.maximum(last, 1e-300)
        direction += scaled
    return solution


def score_test(model: NullModel, response: Floats, term: RandomColumns, unit: Codes) -> ScoreTest:
    """``unit`` codes what is independent within a level: rows, or the levels of a nested term."""
    size = int(unit.max()) + 1
    level = map_levels(unit, term.level, size)

    def sums(scores: Floats) -> Floats:
        """T, its variance, its third cumulant if the levels are thick, and Σs²."""
        result = np.zeros(4)
        for column in term.values.T:
            s = sum_by(unit, scores * column, size)
            first, second, fourth = (sum_by(level, v, 0) for v in (s, s * s, (s * s) ** 2))
            pairs = second**2 - fourth
            result += (first @ first - s @ s, 2 * pairs.sum(), 8 * pairs @ second, s @ s)
        return result

    total, variance, _, squares = sums(model.scores(response[None])[0])
    rng = np.random.default_rng(0)
    count = int(np.clip(_SIMULATED_ROWS / len(response), _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
    batches = np.array_split(np.arange(count), min(count * len(response) // _BATCH + 1, count))
    simulated = (np.array([model.simulate(rng) for _ in batch]) for batch in batches)
    totals, variances, thirds, all_squares = np.transpose(
        [sums(scores) for responses in simulated for scores in model.scores(responses)]
    )
    # If the fixed part takes up every level's Σs, T is minus Σs² whatever the response is.
    is_free = (totals + all_squares).mean() > 1e-8 * all_squares.mean()
    if not (is_free and variance > 1e-20 * squares**2 and totals.std() > 1e-8 * all_squares.mean()):
        return ScoreTest(np.nan, np.nan)  # the other terms leave it nothing to explain
    dispersions = all_squares / squares  # of the simulations, over that of the data
    rescaled = totals / dispersions
    dependence = rescaled.var(ddof=1) / (variances / dispersions**2).mean()
    if count < _MOST_SIMULATIONS / 2:  # too few to measure it, and it never exceeds 1 by much
        dependence = 1.0
    statistic = (total - rescaled.mean()) / np.sqrt(variance * dependence)
    # A chi-square of the same skewness gives the tail.
    freedom = 8 * variances.mean() * (variances.mean() / thirds.mean()) ** 2
    pvalue = scipy.special.chdtrc(freedom, max(freedom + statistic * np.sqrt(2 * freedom), 0))
    return ScoreTest(float(statistic), float(pvalue))
