"""The search for variance components that the linear and the Tweedie mixed model share.

The random effects' covariance is ΛΛᵀ, with one lower triangular block of Λ per term. A lone
variance v is searched on the scale log(v + s), where s is the noise in a typical level's mean.
There the likelihood is nearly quadratic, and v = 0 is an ordinary bound with a slope that says
whether to leave it. A block with slopes is searched in its entries, without bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.estimators.base.minimise import minimise

_TINY = 1e-30  # this share of the noise stands for zero, where the slope would be 0/0


@dataclass(frozen=True)
class CovarianceBlock:
    columns: slice
    known: float | None = None  # a lone variance that is not searched

    @property
    def size(self) -> int:
        return self.columns.stop - self.columns.start


@dataclass(frozen=True, kw_only=True)
class Objective:
    value: float  # minus the log-likelihood
    by_lambda: Floats  # its derivatives in Λ
    by_others: Floats
    credibilities: list[Floats]


@dataclass(frozen=True, kw_only=True)
class Others:
    """The parameters other than Λ: where they start, their bounds, and their longest step."""

    start: Floats
    lower: Floats
    upper: Floats
    reach: Floats


class Likelihood(Protocol):
    def evaluate(self, lambda_: Floats, others: Floats) -> Objective: ...

    def curvature(self) -> Floats:
        """An estimate of the Hessian in the other parameters, at the last evaluation."""
        ...


@dataclass(frozen=True, kw_only=True)
class Components:
    lambda_: Floats
    others: Floats
    singular: list[bool]  # per block
    iterations: int
    converged: bool


def maximise_likelihood(
    likelihood: Likelihood,
    blocks: Sequence[CovarianceBlock],
    variances: Floats,
    others: Others,
    tol: float,
    max_iter: int,
    tick: Callable[[], object] = lambda: None,
) -> Components:
    """Maximise the likelihood, from these positive variances of the columns."""
    free = np.ones(len(variances), bool)
    variances = variances.copy()
    for block in blocks:
        if block.known is not None:
            free[block.columns], variances[block.columns] = False, block.known

    for attempt in range(12):  # scoring steps, until every variance has the right order
        first = likelihood.evaluate(np.diag(np.sqrt(variances)), others.start)
        tick()
        sums, squares = np.maximum([[z.sum(), z @ z] for z in first.credibilities], 1e-100).T
        total = variances * sums / squares  # variance plus noise, of a typical level
        excess = -np.sqrt(variances) * first.by_lambda.diagonal() / sums
        scored = np.where(free, np.maximum(variances + excess * total, 1e-3 * total), variances)
        if attempt == 11 or (abs(scored - variances) <= 0.6 * total).all():
            break
        variances = scored

    chart = _Chart(blocks, variances, total, sums**2 / squares)
    count = len(chart.start)

    def objective(x: Floats) -> tuple[float, Floats]:
        lambda_ = chart.lambda_(x[:count])
        at_start = np.array_equal(x, start)
        here = first if at_start else likelihood.evaluate(lambda_, x[count:])
        tick()
        return here.value, np.concatenate([chart.gradient(lambda_, here.by_lambda), here.by_others])

    start = np.concatenate([chart.start, others.start])
    minimum = minimise(
        objective,
        start,
        scipy.linalg.block_diag(np.diag(chart.curvature), likelihood.curvature()),
        (np.append(chart.lower, others.lower), np.append(np.full(count, np.inf), others.upper)),
        np.append(np.full(count, 2.0), others.reach),
        tol,
        max_iter,
    )
    lambda_ = chart.lambda_(minimum.x[:count])
    vanishes = free & (lambda_.diagonal() ** 2 < 1e-8 * chart.noise)
    for block in blocks:  # entries that the search has brought close to zero become zero
        part = lambda_[block.columns, block.columns]
        part[(part**2 < 1e-8 * chart.noise[block.columns, None]) & free[block.columns]] = 0.0
    return Components(
        lambda_=lambda_,
        others=minimum.x[count:],
        singular=[bool(vanishes[block.columns].any()) for block in blocks],
        iterations=minimum.iterations,
        converged=minimum.converged,
    )


class _Chart:
    """The map from the search's coordinates to Λ."""

    def __init__(
        self, blocks: Sequence[CovarianceBlock], variances: Floats, total: Floats, levels: Floats
    ) -> None:
        self.variances = variances
        self.noise = np.maximum(total - variances, 0.02 * total)
        self.total = variances + self.noise
        entries = [
            (block.columns.start + i, block.columns.start + j, block.size == 1)
            for block in blocks
            if block.known is None
            for i in range(block.size)
            for j in range(i + 1)
        ]
        self.row, self.column, lone = np.array(entries, int).reshape(-1, 3).T
        self.lone = lone.astype(bool)
        share = variances[self.row] / self.total[self.row]
        self.start = np.zeros(len(entries))
        self.lower = np.where(self.lone, np.log1p(-share), -np.inf)
        self.curvature = levels[self.row] * np.where(self.lone, 0.5, np.maximum(2 * share, 0.2))

    def lambda_(self, x: Floats) -> Floats:
        lambda_ = np.diag(np.sqrt(self.variances))
        total = self.total[self.row]
        variance = self.variances[self.row] + total * np.expm1(np.where(self.lone, x, 0))
        variance = np.where(x <= self.lower, 0, variance)
        lambda_[self.row, self.column] = np.where(
            self.lone,
            np.sqrt(np.maximum(variance, _TINY * total)),
            lambda_[self.row, self.column] + x * np.sqrt(total),
        )
        return lambda_

    def gradient(self, lambda_: Floats, by_lambda: Floats) -> Floats:
        entry = np.where(self.lone, lambda_[self.row, self.column], 1.0)
        lone = (entry**2 + self.noise[self.row]) / (2 * entry)
        slope = np.where(self.lone, lone, np.sqrt(self.total[self.row]))
        return slope * by_lambda[self.row, self.column]
