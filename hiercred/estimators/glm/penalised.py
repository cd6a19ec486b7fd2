"""Penalised IRLS, which chooses the smoothness as it goes and keeps monotone curves monotone."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats, Mask
from hiercred.estimators.base.irls import solve_scaled
from hiercred.estimators.glm.smoothness import (
    Factors,
    Roughness,
    WorkingModel,
    cholesky,
    inverse_of,
    with_penalty,
)
from hiercred.formula.matrices.indexed import dense
from hiercred.formula.matrices.matrix import Basis

_UNDAMPED_STEPS, _PATIENT_STEPS = 15, 40
_STEERS_WELL = 0.05  # a move of log λ after which the last factor still serves
_IMMATERIAL = 0.02  # a move of log λ
_LOG_VANISHING = np.log(1e-9)  # once a rate is this share of the highest, no λ falls further


class PenalisedGlm:
    """The steps that minimise deviance + Σλⱼ·‖Rⱼβ‖². It keeps λ from one fit to the next.

    λ is chosen as if no curve had to be monotone, so that it does not jump as constraints bind.
    """

    def __init__(self, basis: Basis, smoothness: Floats | None, hold: bool) -> None:
        self.roughness = Roughness.of(basis.penalties, basis.matrix.shape[1])
        self.bounded = np.isfinite(basis.lower)
        self.smoothness = smoothness
        self.holds = hold or not self.roughness.penalties
        self.total_edf = 1.0  # of the whole fixed part, at the last choice of λ
        self._damping = _Damping()
        self._factors: Factors | None = None

    def choose(self, model: WorkingModel, log_rate: Floats, iteration: int) -> None:
        """Move λ toward the best for this step's quadratic. A fit counts its steps from 1."""
        assert self.smoothness is not None
        best, self.total_edf, self._factors = model.best_smoothness(self.smoothness, self._factors)
        if -np.ptp(log_rate) < _LOG_VANISHING:  # otherwise rates without claims would fall for ever
            best = np.maximum(best, self.smoothness)
        if iteration == 1:
            self._damping = _Damping()
        self.smoothness = self._damping.toward(best, self.smoothness, iteration)

    def step(self, coefficients: Floats, score: Floats, hessian: Floats) -> tuple[Floats, Any]:
        """Return Newton's step and the penalty's root. The arguments leave the penalty out."""
        if self.smoothness is None:
            self.smoothness = self.roughness.first_smoothness(hessian)
        root = self.roughness.weighted(self.smoothness)
        score = score - root.T @ (root @ coefficients)
        if self.bounded.any():
            penalised = with_penalty(hessian, root)
            return _bounded_step(penalised, score, coefficients, self.bounded), root
        return self._solve(hessian, root, score), root

    def _solve(self, hessian: Floats, root: Any, score: Floats) -> Floats:
        """A wide Hessian's factor is costly. It only steers, so one at a λ nearby will do."""
        assert self.smoothness is not None
        if isinstance(root, np.ndarray):
            return solve_scaled(with_penalty(hessian, root), score)
        position, factors = np.log(self.smoothness), self._factors
        if not (factors and factors.is_near(hessian, position, _STEERS_WELL)):
            factors = self._factors = Factors(self.roughness, hessian, hessian, position)
        return scipy.linalg.cho_solve((factors.of_hessian, True), score, check_finite=False)

    def penalty(self) -> Floats:
        assert self.smoothness is not None
        root = self.roughness.weighted(self.smoothness)
        return dense(root.T @ root)


def column_edf(information: Floats, penalty: Floats, is_free: Mask) -> Floats:
    """Return the diagonal of 1 - information⁻¹·penalty. The information includes the penalty.

    A column that is not free lies on its bound, and has no degrees of freedom.
    """
    free, edf = np.ix_(is_free, is_free), np.zeros(len(is_free))
    covariance = inverse_of(information if is_free.all() else information[free])
    edf[is_free] = 1 - np.einsum(
        "ij,ij->i", covariance, penalty if is_free.all() else penalty[free]
    )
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
