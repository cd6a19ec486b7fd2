"""Penalised IRLS, which chooses the smoothness as it goes and keeps monotone curves monotone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Floats, Mask
from hiercred.estimators.base.irls import GlmFit, Point, advance, raised, solve_scaled
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.smoothness import Roughness, WorkingModel, cholesky
from hiercred.formula.matrices.matrix import Basis

_NEAR = 0.5  # the first smoothness is held until a step moves no log mean by more than this
_UNDAMPED_STEPS, _PATIENT_STEPS = 15, 40
_IMMATERIAL = 0.02  # a move of log λ
_LOW_RATE = 0.1  # of the mean; a row that is priced lower counts for less in the dispersion
_LOG_VANISHING = np.log(1e-9)  # once a rate is this share of the highest, no λ falls further


@dataclass(frozen=True, kw_only=True)
class PatternRows:
    """What is fixed of each pattern."""

    count: Floats
    offset: Floats


class PenalisedGlm:
    """Minimises deviance + Σλⱼ·‖Rⱼβ‖². It keeps λ and its matrices from one fit to the next.

    λ is chosen as if no curve had to be monotone, so that it does not jump as constraints bind.
    """

    def __init__(
        self, basis: Basis, power: float, rows: PatternRows, smoothness: Floats | None, hold: bool
    ) -> None:
        self.design, self.power, self.rows = basis.matrix, power, rows
        self.roughness = Roughness.of(basis.penalties, basis.matrix.shape[1])
        self.bounded = np.isfinite(basis.lower)
        self.matrices = KeptMatrices(basis.matrix)
        self.smoothness = smoothness
        self.hold = hold or not len(self.roughness.root)
        self._is_near = smoothness is not None
        self._last_step, self._edf = np.inf, 1.0

    def fit(
        self,
        totals: Floats,
        weights: Floats,
        squares: Floats,
        start: Point,
        tol: float,
        max_iter: int,
    ) -> GlmFit:
        """As `fit_glm`. ``squares`` is Σwy² per pattern."""
        point, power, damping = start, self.power, _Damping()
        for iteration in range(1, max_iter + 1):
            observed, expected = totals * point.on_totals, weights * point.on_weights
            score = self.design.transposed_dot(observed - expected)
            curvature = expected if power == 1 else (power - 1) * observed + (2 - power) * expected
            hessian = self.matrices.hessian(curvature, expected)
            is_chosen = self.hold or self._is_near
            if self.smoothness is None:
                self.smoothness = self.roughness.first_smoothness(hessian)
            elif self._is_near and not self.hold:
                log_rate = point.log_mean - self.rows.offset
                model = WorkingModel(
                    roughness=self.roughness,
                    coefficients=point.coefficients,
                    score=score,
                    hessian=hessian,
                    information=self._information(point, expected),
                    dispersion=self._dispersion(point, log_rate, squares, observed, expected),
                )
                best, self._edf = model.best_smoothness(self.smoothness)
                if -np.ptp(log_rate) < _LOG_VANISHING:  # or rows without claims fall for ever
                    best = np.maximum(best, self.smoothness)
                self.smoothness = damping.toward(best, self.smoothness, iteration)

            root = self.roughness.weighted(self.smoothness)
            score -= (root @ point.coefficients) @ root
            step = _bounded_step(hessian + root.T @ root, score, point.coefficients, self.bounded)
            point, size = advance(self.design, point, step, observed, expected, power, root)
            self._last_step, self._is_near = size, self._is_near or size <= _NEAR
            if size <= tol and is_chosen:
                return GlmFit(point, iteration, True)
        return GlmFit(point, max_iter, False)

    def _information(self, point: Point, expected: Floats) -> Floats:
        return self.matrices.information(point.log_mean, expected, self._last_step)

    def _dispersion(
        self, point: Point, log_rate: Floats, squares: Floats, observed: Floats, expected: Floats
    ) -> float:
        """Pearson's, but that rows count in proportion to their rate where that is very low.

        Otherwise one claim where a curve is low would straighten every curve.
        """
        raw = squares * point.on_totals  # in this order, a vanishing mean gives no 0 · ∞
        raw *= point.on_totals
        raw /= point.on_weights
        count, shares = self.rows.count, raised(log_rate - log_rate.max(), max(2 - self.power, 0))
        shares = np.minimum(shares * (count.sum() / (_LOW_RATE * (count @ shares))), 1.0)
        raw_total = float(shares @ raw)
        pearson = max(raw_total + float(shares @ (expected - 2 * observed)), 1e-10 * raw_total)
        return pearson / max(float(count @ shares) - self._edf, 1.0)

    def penalty(self) -> Floats:
        assert self.smoothness is not None
        root = self.roughness.weighted(self.smoothness)
        return root.T @ root

    def edf(self, point: Point, weights: Floats) -> Floats:
        """The diagonal of (information + penalty)⁻¹·information. A column on its bound has none."""
        free = ~self.bounded | (point.coefficients > 0)
        information = self._information(point, weights * point.on_weights)[np.ix_(free, free)]
        penalty = self.penalty()[np.ix_(free, free)]
        edf = np.zeros(len(free))
        edf[free] = 1 - solve_scaled(information + penalty, penalty).diagonal()
        return edf


class _Damping:
    """Ends a cycle between a rough curve and a smooth one: a λ's moves halve when they turn.

    A λ that only creeps after many steps is left where it is.
    """

    def __init__(self) -> None:
        self.share: Floats = np.ones(1)
        self.last_move: Floats = np.zeros(1)

    def toward(self, best: Floats, present: Floats, iteration: int) -> Floats:
        move = np.log(best / present)
        if iteration > _UNDAMPED_STEPS:
            self.share = np.where(move * self.last_move < 0, self.share / 2, self.share)
        self.last_move = move
        move = self.share * move
        if iteration > _PATIENT_STEPS:
            move[abs(move) < _IMMATERIAL] = 0.0
        return present * np.exp(move)


def _bounded_step(hessian: Floats, score: Floats, coefficients: Floats, bounded: Mask) -> Floats:
    """The step to the quadratic's minimum, among those that leave no bounded coefficient < 0."""
    if not bounded.any():
        return solve_scaled(hessian, score)
    # With the bounded columns last, the factor's corner is that of the problem in them alone.
    order, split = np.argsort(bounded, kind="stable"), int((~bounded).sum())
    lower = cholesky(hessian[np.ix_(order, order)])
    target = scipy.linalg.solve_triangular(lower, score[order], lower=True)
    unit = abs(lower[split:, split:]).max()
    floor = -coefficients[bounded]
    least = scipy.optimize.lsq_linear(
        lower[split:, split:].T / unit,
        target[split:] / unit,
        (floor, np.inf),
        method="bvls",
        tol=1e-15,
        max_iter=10 * len(floor),
    )
    step = np.empty(len(score))
    step[bounded] = np.where(least.active_mask < 0, floor, np.maximum(least.x, floor))
    rest = target[:split] - step[bounded] @ lower[split:, :split]
    step[~bounded] = scipy.linalg.solve_triangular(lower[:split, :split].T, rest)
    return step
