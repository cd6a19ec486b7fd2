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

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.estimators.lmm.factorisation import MAX_DENSE
from hiercred.formula.matrices.matrix import DesignMatrix

_PLAIN_ENTRIES = 2_000_000  # a design with fewer entries is quickest as a plain matrix
_SIMULATED_ROWS = 10_000_000  # the rows of all the simulations together
_FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 20, 200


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

    ``ridge`` is each coefficient's prior precision. It is zero but in a shrunk table.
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
        mixed = sparse.csr_array(
            design.premultiplied(entries.col, pattern[entries.row], weighted, size)
        )
        own = sparse.csr_array((weighted, (entries.col, entries.row)), (size, len(rows)))
        equations = sparse.bmat(
            [[sparse.csr_array(fixed), mixed.T], [mixed, own @ self.random + sparse.identity(size)]]
        )
        sizes = sorted(column.shape[1] for column in columns)
        self.equations, self.factors = equations.tocsc(), None
        if sum(sizes[:-1]) <= MAX_DENSE / 2:  # more crossed levels could fill the factors in
            self.factors = sparse.linalg.splu(self.equations, "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def solve(self, right: Floats) -> Floats:
        if self.factors is not None:
            return self.factors.solve(right)
        scaling = scipy.sparse.diags(1 / self.equations.diagonal())
        return scipy.sparse.linalg.cg(self.equations, right, rtol=1e-7, M=scaling)[0]

    def scores(self, response: Floats) -> Floats:
        """W times the residuals."""
        weighted, split = self.weights * response, self.design.shape[1]
        by_pattern = sum_by(self.pattern, weighted, self.design.shape[0])
        right = np.append(self.design.transposed_dot(by_pattern), self.random.T @ weighted)
        solution = self.solve(right)
        fitted = self.design.dot(solution[:split])[self.pattern] + self.random @ solution[split:]
        return weighted - self.weights * fitted

    def simulate(self, rng: np.random.Generator) -> Floats:
        errors = rng.standard_normal(len(self.weights)) / np.sqrt(self.weights)
        if self.ridge.any():
            spread = np.where(self.ridge > 0, self.ridge, np.inf) ** -0.5
            errors += self.design.dot(spread * rng.standard_normal(len(spread)))[self.pattern]
        return errors + self.random @ rng.standard_normal(self.random.shape[1])


def score_test(model: NullModel, response: Floats, term: RandomColumns, unit: Codes) -> ScoreTest:
    """``unit`` codes what is independent within a level: rows, or the levels of a nested term."""
    size = int(unit.max()) + 1
    level = map_levels(unit, term.level, size)

    def sums(values: Floats) -> Floats:
        """T, its variance, its third cumulant if the levels are thick, and Σs²."""
        scores = model.scores(values)
        result = np.zeros(4)
        for column in term.values.T:
            s = sum_by(unit, scores * column, size)
            first, second, fourth = (sum_by(level, v, 0) for v in (s, s * s, (s * s) ** 2))
            pairs = second**2 - fourth
            result += (first @ first - s @ s, 2 * pairs.sum(), 8 * pairs @ second, s @ s)
        return result

    total, variance, _, squares = sums(response)
    rng = np.random.default_rng(0)
    count = int(np.clip(_SIMULATED_ROWS / len(response), _FEWEST_SIMULATIONS, _MOST_SIMULATIONS))
    totals, variances, thirds, all_squares = np.transpose(
        [sums(model.simulate(rng)) for _ in range(count)]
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
