"""Choose the smoothness of each smooth term, by the restricted likelihood of the working model.

Term j has the penalty λⱼ·‖Rⱼβ‖², whose root Rⱼ has rⱼ independent rows. The criterion is

    (deviance + penalty)/φ + log det(I + Σλⱼ·RⱼᵀRⱼ) - Σrⱼ·log λⱼ,

where the deviance is the quadratic of one IRLS step, and I is Fisher's information, with any random
terms integrated out. Its minimum is the fixed point of Fellner and Schall's update,
λⱼ = φ·edfⱼ/‖Rⱼβ‖². Newton's method in log λ gets there in a few steps, also where λ is infinite and
their update crawls.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.formula.matrices.matrix import Penalty

# Bounds on λ, as multiples of the information in the term's penalised directions. At the upper one
# these have less than 1e-4 degrees of freedom.
_LOG_BOUNDS = np.log([1e-12, 1e4])
_LOG_START = np.log(1e-4)
_LARGEST_MOVE = 3.0  # in any log λ
_SMALL_MOVE = 0.05  # Newton's method then needs no check


@dataclass(frozen=True)
class Roughness:
    """The roots of all penalties, stacked."""

    root: Floats  # rows × columns
    member: Floats  # rows × terms: 1 where the row is the term's

    @classmethod
    def of(cls, penalties: tuple[Penalty, ...], size: int) -> Roughness:
        roots = [penalty.padded(size) for penalty in penalties if len(penalty.root)]
        term = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        return cls(np.vstack([np.zeros((0, size)), *roots]), np.eye(len(roots))[term])

    def weighted(self, smoothness: Floats) -> Floats:
        """The root of the whole penalty."""
        return self.root * np.sqrt(self.member @ smoothness)[:, None]

    @cached_property
    def _inverse(self) -> Floats:
        norms = np.linalg.norm(self.root, axis=1, keepdims=True)
        return np.linalg.pinv(self.root / norms).T / norms

    def log_information(self, hessian: Floats) -> Floats:
        """The scale of each λ, which makes its bounds free of all units."""
        return np.log(((self._inverse @ hessian) * self._inverse).sum(axis=1) @ self.member)

    def first_smoothness(self, hessian: Floats) -> Floats:
        """Start where each term can bend, since a straight line can be a local optimum."""
        return np.exp(self.log_information(hessian) + _LOG_START)


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor. A tiny ridge keeps that of a singular matrix finite."""
    return np.linalg.cholesky(matrix + np.diag(1e-13 * matrix.diagonal() + 1e-300))


def _solve(lower: Floats, right: Floats) -> Floats:
    return scipy.linalg.solve_triangular(lower, right, lower=True, check_finite=False)


@dataclass(frozen=True, kw_only=True)
class _Criterion:
    value: float
    gradient: Floats  # in log λ
    hessian: Floats
    edf: float  # of the whole fixed part


@dataclass(frozen=True, kw_only=True)
class WorkingModel:
    """The quadratic that stands for the deviance near the present coefficients."""

    roughness: Roughness
    coefficients: Floats
    score: Floats
    hessian: Floats
    information: Floats  # I
    dispersion: float

    def _criterion(self, log_smoothness: Floats) -> _Criterion:
        member, root = self.roughness.member, self.roughness.weighted(np.exp(log_smoothness))
        bends, penalty = root @ self.coefficients, root.T @ root
        lower = cholesky(self.hessian + penalty)
        gradient, whitened = _solve(lower, self.score - bends @ root), _solve(lower, root.T)
        new_bends = (bends + gradient @ whitened) / np.sqrt(self.dispersion)
        response = whitened.T @ whitened  # R·(hessian + penalty)⁻¹·Rᵀ
        lower = cholesky(self.information + penalty)
        whitened = _solve(lower, root.T)
        shrinkage = whitened.T @ whitened  # R·(I + penalty)⁻¹·Rᵀ
        value = (bends @ bends - gradient @ gradient) / self.dispersion
        value += 2 * np.log(lower.diagonal()).sum() - member.sum(axis=0) @ log_smoothness
        own = (new_bends**2 + shrinkage.diagonal()) @ member
        shared = shrinkage**2 + 2 * response * np.outer(new_bends, new_bends)
        return _Criterion(
            value=float(value),
            gradient=own - member.sum(axis=0),
            hessian=np.diag(own) - member.T @ shared @ member,
            edf=float(len(lower) - shrinkage.trace()),
        )

    def best_smoothness(self, start: Floats) -> tuple[Floats, float]:
        """Return λ and the fixed part's degrees of freedom. A small last move is not checked."""
        low, high = self.roughness.log_information(self.hessian) + _LOG_BOUNDS[:, None]
        position = np.clip(np.log(start), low, high)
        here = self._criterion(position)
        for _ in range(100):
            room = np.where(here.gradient < 0, high, low) - position
            move = _newton_move(here, room)
            while abs(move).max() > _SMALL_MOVE:
                there = self._criterion(np.clip(position + move, low, high))
                if there.value < here.value:
                    break
                move /= 2
            position = np.clip(position + move, low, high)
            if not abs(move).max() > _SMALL_MOVE:
                break
            here = there
        return np.exp(position), here.edf


def _newton_move(here: _Criterion, room: Floats) -> Floats:
    """Move downhill, also where the criterion is concave. A λ next to its bound goes onto it."""
    free = abs(room) > _SMALL_MOVE
    curvatures, directions = np.linalg.eigh(here.hessian[np.ix_(free, free)])
    along = -(here.gradient[free] @ directions) / np.maximum(abs(curvatures), 1e-7)
    move = room.copy()
    move[free] = directions @ np.clip(along, -_LARGEST_MOVE, _LARGEST_MOVE)
    return move
