"""Penalised IRLS, which chooses the smoothness as it goes and keeps monotone curves monotone."""

from __future__ import annotations

import numpy as np
import scipy

from hiercred.arrays import Floats, Mask
from hiercred.estimators.irls import GlmFit, Point, advance, solve_scaled
from hiercred.estimators.smoothness import Roughness, WorkingModel, cholesky
from hiercred.formula.matrix import Basis

_NEAR = 0.5  # the first smoothness is held until a step moves no log mean by more than this
# XᵀWX is kept until a weight has changed by this share, or by so many times the last step.
_STALE_SHARE, _STALE_STEPS = 0.05, 100.0


class PenalisedGlm:
    """Minimises deviance + Σλⱼ·‖Rⱼβ‖². It holds λ and XᵀWX from one fit to the next.

    λ is chosen as if no curve had to be monotone, so that it does not jump as constraints bind.
    """

    def __init__(
        self, basis: Basis, power: float, rows: int, smoothness: Floats | None, hold: bool
    ) -> None:
        self.design, self.power, self.rows = basis.matrix, power, rows
        self.roughness = Roughness.of(basis.penalties, basis.matrix.shape[1])
        self.bounded = np.isfinite(basis.lower)
        self.smoothness = smoothness
        self.hold = (hold and smoothness is not None) or not len(self.roughness.root)
        self.is_near = smoothness is not None
        self._gram: Floats = np.zeros((0, 0))
        self._gram_weights: Floats = np.zeros(0)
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
        point, power = start, self.power
        for iteration in range(1, max_iter + 1):
            observed, expected = totals * point.on_totals, weights * point.on_weights
            score = self.design.transposed_dot(observed - expected)
            curvature = expected if power == 1 else (power - 1) * observed + (2 - power) * expected
            hessian = self._hessian(curvature if 1 <= power <= 2 else expected)
            is_chosen = self.hold or self.is_near
            if self.smoothness is None:
                self.smoothness = self.roughness.first_smoothness(hessian)
            elif self.is_near and not self.hold:
                raw = float(squares @ (point.on_totals**2 / point.on_weights))  # Σwy²/μᵖ
                pearson = max(raw - 2 * observed.sum() + expected.sum(), 1e-10 * raw)
                model = WorkingModel(
                    roughness=self.roughness,
                    coefficients=point.coefficients,
                    score=score,
                    hessian=hessian,
                    dispersion=pearson / max(self.rows - self._edf, 1.0),
                )
                self.smoothness, self._edf = model.best_smoothness(self.smoothness)

            root = self.roughness.weighted(self.smoothness)
            penalty = root.T @ root
            if not 1 <= power <= 2:  # Newton's step where it descends, and otherwise Fisher's
                exact = self.design.gram(curvature)
                hessian = exact if np.linalg.eigvalsh(exact + penalty)[0] > 0 else hessian
            score -= (root @ point.coefficients) @ root
            step = _bounded_step(hessian + penalty, score, point.coefficients, self.bounded)
            point, size = advance(self.design, point, step, observed, expected, power, root)
            self._last_step, self.is_near = size, self.is_near or size <= _NEAR
            if size <= tol and is_chosen:
                return GlmFit(point, iteration, True)
        return GlmFit(point, max_iter, False)

    def _hessian(self, weights: Floats) -> Floats:
        allowed = min(_STALE_SHARE, _STALE_STEPS * self._last_step)
        old = self._gram_weights
        if len(old) != len(weights) or (abs(weights - old) > allowed * old).any():
            self._gram, self._gram_weights = self.design.gram(weights), weights
        return self._gram

    def penalty(self) -> Floats:
        assert self.smoothness is not None
        root = self.roughness.weighted(self.smoothness)
        return root.T @ root

    def edf(self, coefficients: Floats, fisher_weights: Floats) -> Floats:
        """The diagonal of (XᵀWX + penalty)⁻¹·XᵀWX. A column on its bound has none."""
        free = ~self.bounded | (coefficients > 0)
        gram, penalty = (
            matrix[np.ix_(free, free)]
            for matrix in (self.design.gram(fisher_weights), self.penalty())
        )
        edf = np.zeros(len(free))
        edf[free] = 1 - solve_scaled(gram + penalty, penalty).diagonal()
        return edf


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
