"""Penalised IRLS, which chooses the smoothness as it goes and keeps monotone curves monotone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Floats, Mask
from hiercred.estimators.irls import GlmFit, Point, advance, solve_scaled
from hiercred.estimators.smoothness import Roughness, WorkingModel, cholesky
from hiercred.formula.matrix import Basis

_NEAR = 0.5  # the first smoothness is held until a step moves no log mean by more than this
# Newton's Hessian only steers, so it is kept until its weights have changed by these shares.
_HESSIAN_MEAN_CHANGE, _HESSIAN_LARGEST_CHANGE = 0.01, 0.3
# The information decides λ, but weakly: a change in it moves the prices by about 1% as much. So it
# is kept while its change is under this multiple of the last step.
_INFORMATION_STEPS = 30.0
_JOINT_PRECISION = 1e-4  # the joint one is costly, so it is never renewed for less


@dataclass(frozen=True)
class Joint:
    """The information with random terms integrated out."""

    at: Callable[[Floats], Floats]  # the patterns' log means -> the matrix, without the penalty
    ratios: Floats  # each tier's 1/K


@dataclass(frozen=True)
class _Kept:
    """A matrix such as XᵀWX, with the weights that it was computed from."""

    matrix: Floats
    weights: Floats

    def is_near(self, weights: Floats, mean_change: float) -> bool:
        return bool(abs(weights - self.weights).sum() <= mean_change * abs(self.weights).sum())


def _all_near(new: Floats, old: Floats, change: float) -> bool:
    return new.shape == old.shape and bool((abs(new - old) <= change * abs(old)).all())


class PenalisedGlm:
    """Minimises deviance + Σλⱼ·‖Rⱼβ‖². It keeps λ and its matrices from one fit to the next.

    λ is chosen as if no curve had to be monotone, so that it does not jump as constraints bind.
    """

    def __init__(
        self, basis: Basis, power: float, rows: int, smoothness: Floats | None, hold: bool
    ) -> None:
        self.design, self.power, self.rows = basis.matrix, power, rows
        self.roughness = Roughness.of(basis.penalties, basis.matrix.shape[1])
        self.bounded = np.isfinite(basis.lower)
        self.smoothness = smoothness
        self.hold = hold or not len(self.roughness.root)
        self.joint: Joint | None = None  # without it, the information is XᵀWX
        self._is_near = smoothness is not None
        self._last_step, self._edf = np.inf, 1.0
        self._hessian: _Kept | None = None
        self._information: _Kept | None = None
        self._ratios: Floats = np.zeros(0)  # those of the kept information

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
            hessian = self._hessian_at(curvature, expected)
            is_chosen = self.hold or self._is_near
            if self.smoothness is None:
                self.smoothness = self.roughness.first_smoothness(hessian)
            elif self._is_near and not self.hold:
                raw = float(squares @ (point.on_totals**2 / point.on_weights))  # Σwy²/μᵖ
                pearson = max(raw - 2 * observed.sum() + expected.sum(), 1e-10 * raw)
                model = WorkingModel(
                    roughness=self.roughness,
                    coefficients=point.coefficients,
                    score=score,
                    hessian=hessian,
                    information=self._information_at(point, expected),
                    dispersion=pearson / max(self.rows - self._edf, 1.0),
                )
                self.smoothness, self._edf = model.best_smoothness(self.smoothness)

            root = self.roughness.weighted(self.smoothness)
            score -= (root @ point.coefficients) @ root
            step = _bounded_step(hessian + root.T @ root, score, point.coefficients, self.bounded)
            point, size = advance(self.design, point, step, observed, expected, power, root)
            self._last_step, self._is_near = size, self._is_near or size <= _NEAR
            if size <= tol and is_chosen:
                return GlmFit(point, iteration, True)
        return GlmFit(point, max_iter, False)

    def _hessian_at(self, curvature: Floats, expected: Floats) -> Floats:
        kept = self._hessian
        if (
            kept
            and kept.is_near(curvature, _HESSIAN_MEAN_CHANGE)
            and _all_near(curvature, kept.weights, _HESSIAN_LARGEST_CHANGE)
        ):
            return kept.matrix
        hessian = self.design.gram(curvature)
        if not 1 <= self.power <= 2 and np.linalg.eigvalsh(hessian)[0] < -1e-14 * hessian.trace():
            hessian = self.design.gram(expected)  # Fisher's scoring, which always descends
        self._hessian = _Kept(hessian, curvature)
        return hessian

    def _information_at(self, point: Point, expected: Floats) -> Floats:
        kept, joint = self._information, self.joint
        ratios = joint.ratios if joint else np.zeros(0)
        allowed = np.clip(
            _INFORMATION_STEPS * self._last_step, _JOINT_PRECISION if joint else 1e-8, 0.2
        )
        if kept and kept.is_near(expected, allowed) and _all_near(ratios, self._ratios, allowed):
            return kept.matrix
        if joint:
            information = joint.at(point.log_mean)
        elif self._hessian and self._hessian.weights is expected:
            information = self._hessian.matrix
        else:
            information = self.design.gram(expected)
        self._information, self._ratios = _Kept(information, expected), ratios
        return information

    def penalty(self) -> Floats:
        assert self.smoothness is not None
        root = self.roughness.weighted(self.smoothness)
        return root.T @ root

    def edf(self, point: Point, weights: Floats) -> Floats:
        """The diagonal of (information + penalty)⁻¹·information. A column on its bound has none."""
        free = ~self.bounded | (point.coefficients > 0)
        information = self._information_at(point, weights * point.on_weights)[np.ix_(free, free)]
        penalty = self.penalty()[np.ix_(free, free)]
        edf = np.zeros(len(free))
        edf[free] = 1 - solve_scaled(information + penalty, penalty).diagonal()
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
