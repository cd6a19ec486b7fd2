"""Choose the smoothness of each penalised term, by the restricted likelihood of the working model.

Term j has the penalty λⱼ·‖Rⱼβ‖², whose root Rⱼ has rⱼ independent rows. The criterion is

    (deviance + penalty)/φ + log det(I + Σλⱼ·RⱼᵀRⱼ) - Σrⱼ·log λⱼ,

where the deviance is the quadratic of one IRLS step, and I is Fisher's information, with any random
terms integrated out. Its minimum is the fixed point of Fellner and Schall's update,
λⱼ = φ·edfⱼ/‖Rⱼβ‖². Newton's method in log λ gets there in a few steps, also where λ is infinite and
their update crawls.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import solve_scaled
from hiercred.formula.matrices.matrix import Penalty

# Bounds on λ, as multiples of the information in the term's penalised directions. At the upper one
# these have less than 1e-4 degrees of freedom.
_STRIP = 64
_LOG_BOUNDS = np.log([1e-12, 1e4])
# Where λ starts, in the same unit. A curve starts free to bend, as a straight line can be a local
# optimum. A table starts stiffer, lest its thin cells run wild in the first steps.
_CURVE_START, _TABLE_START = 1e-4, 1e-2
WIDE = 150  # columns, from which the algebra of a step counts beside the passes over the rows
_LARGEST_MOVE = 3.0  # in any log λ
_NEAR = 0.003  # a λ so near the last one can use its factors, with an error of about the square
_VANISHING = 0.1  # degrees of freedom
_SMALL_MOVE = 0.05  # Newton's method then needs no check


@dataclass(frozen=True)
class Roughness:
    """The roots of all penalties, stacked."""

    penalties: tuple[Penalty, ...]  # those that have a λ
    root: Any  # rows × columns, dense or sparse
    member: Floats  # rows × terms: 1 where the row is the term's

    @classmethod
    def of(cls, penalties: tuple[Penalty, ...], size: int) -> Roughness:
        penalties = tuple(penalty for penalty in penalties if len(penalty.root))
        roots = [penalty.padded(size) for penalty in penalties]
        term = np.repeat(np.arange(len(roots)), [len(root) for root in roots])
        root: Any = np.vstack([np.zeros((0, size)), *roots])
        if size > WIDE:
            root = scipy.sparse.csr_array(root)
        return cls(penalties, root, np.eye(len(roots))[term])

    def weighted(self, smoothness: Floats) -> Any:
        """Return the root of the whole penalty."""
        root = self.root * np.sqrt(self.member @ smoothness)[:, None]
        return root if isinstance(root, np.ndarray) else root.tocsr()

    @cached_property
    def _prior_covariances(self) -> list[Floats]:
        """The pseudo-inverse of each term's RᵀR."""
        covariances = []
        for penalty in self.penalties:
            if penalty.is_table:
                covariances.append(penalty.root)
                continue
            norms = np.linalg.norm(penalty.root, axis=1)
            inverse = np.linalg.pinv(penalty.root / norms[:, None]) / norms
            covariances.append(inverse @ inverse.T)
        return covariances

    def log_information(self, hessian: Floats) -> Floats:
        """Return the scale of each λ, which makes its bounds free of all units."""
        spans = [slice(penalty.columns[0], penalty.columns[-1] + 1) for penalty in self.penalties]
        pairs = zip(spans, self._prior_covariances, strict=True)
        traces = np.array([np.vdot(hessian[span, span], prior) for span, prior in pairs])
        # Random terms may have taken all of a term's information.
        return np.log(np.maximum(traces, 1e-13 * hessian.diagonal().max()))

    def first_smoothness(self, hessian: Floats) -> Floats:
        starts = [_TABLE_START if penalty.is_table else _CURVE_START for penalty in self.penalties]
        return np.exp(self.log_information(hessian)) * starts


def with_penalty(matrix: Floats, root: Any) -> Floats:
    """Return matrix + rootᵀ·root."""
    if isinstance(root, np.ndarray):
        return matrix + root.T @ root
    penalty, total = (root.T @ root).tocoo(), matrix.copy()
    total[penalty.row, penalty.col] += penalty.data
    return total


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor, in the matrix's memory. A tiny ridge keeps it finite."""
    matrix[np.diag_indices(len(matrix))] += 1e-13 * matrix.diagonal() + 1e-300
    return scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def inverse_from(lower: Floats) -> Floats:
    """Return the inverse of the matrix that has this Cholesky factor."""
    half, _ = scipy.linalg.lapack.dpotri(lower, lower=True)
    for start in range(0, len(half), _STRIP):  # in place, and by strips that stay in the cache
        own, rest = slice(start, start + _STRIP), slice(start + _STRIP, None)
        half[own, own] += np.tril(half[own, own], -1).T
        half[own, rest] = half[rest, own].T
    return half.T


def inverse_of(information: Floats) -> Floats:
    """Invert a positive semidefinite matrix, by Cholesky's method if it is wide enough to pay."""
    if len(information) > WIDE:
        with suppress(np.linalg.LinAlgError):
            return inverse_from(cholesky(information.copy()))
    return solve_scaled(information, np.eye(len(information)))


def _solve(lower: Floats, right: Floats, transposed: bool = False) -> Floats:
    return scipy.linalg.solve_triangular(lower, right, transposed, lower=True, check_finite=False)


@dataclass(frozen=True, kw_only=True)
class _Slopes:
    """The criterion's derivatives in log λ."""

    gradient: Floats
    hessian: Floats
    edf: float  # of the whole fixed part
    left: Floats  # the degrees of freedom that each penalty has not taken yet


class Factors:
    """The costly part of the criterion: what depends on the two matrices and on λ alone."""

    def __init__(
        self, roughness: Roughness, hessian: Floats, information: Floats, log_smoothness: Floats
    ) -> None:
        self.hessian, self.information = hessian, information
        self.log_smoothness, self.member = log_smoothness, roughness.member
        self.root = roughness.weighted(np.exp(log_smoothness))
        self.of_hessian = self.of_information = cholesky(with_penalty(self.hessian, self.root))
        if self.information is not self.hessian:
            self.of_information = cholesky(with_penalty(self.information, self.root))

    def is_near(self, hessian: Floats, log_smoothness: Floats, limit: float) -> bool:
        return hessian is self.hessian and abs(log_smoothness - self.log_smoothness).max() <= limit

    @cached_property
    def _shrinkage(self) -> tuple[Floats, Floats]:
        """Each term's trace of R·(I + penalty)⁻¹·Rᵀ, and the derivatives of those in log λ."""
        shrinkage = self.root @ (self.root @ inverse_from(self.of_information)).T
        traces = shrinkage.diagonal() @ self.member
        shared = self.member.T @ np.square(shrinkage, out=shrinkage) @ self.member
        return traces, np.diag(traces) - shared

    def shrinkage(self, log_smoothness: Floats) -> tuple[Floats, Floats]:
        """The degrees of freedom that each penalty takes at a λ nearby, and their derivatives."""
        traces, slopes = self._shrinkage
        return traces + slopes @ (log_smoothness - self.log_smoothness), slopes


class _Criterion:
    """The criterion at one λ, from the factors at that λ or at one very near it."""

    def __init__(self, model: WorkingModel, position: Floats, factors: Factors | None) -> None:
        self.model, self.position = model, position
        self.factors = factors or Factors(
            model.roughness, model.hessian, model.information, position
        )
        self.root = model.roughness.weighted(np.exp(position))
        self.bends = self.root @ model.coefficients
        self.whitened = _solve(self.factors.of_hessian, model.score - self.root.T @ self.bends)

    @property
    def value(self) -> float:
        fit = (self.bends @ self.bends - self.whitened @ self.whitened) / self.model.dispersion
        log_determinant = 2 * np.log(self.factors.of_information.diagonal()).sum()
        moved = self.position - self.factors.log_smoothness
        if moved.any():
            log_determinant += self.factors.shrinkage(self.position)[0] @ moved
        ranks = self.model.roughness.member.sum(axis=0)
        return float(fit + log_determinant - ranks @ self.position)

    def slopes(self) -> _Slopes:
        member, root, lower = self.model.roughness.member, self.root, self.factors.of_hessian
        step = _solve(lower, self.whitened, transposed=True)
        new_bends = (self.bends + root @ step) / np.sqrt(self.model.dispersion)
        pulls = _solve(lower, root.T @ (member * new_bends[:, None]))
        own, (taken, by_taken) = new_bends**2 @ member, self.factors.shrinkage(self.position)
        return _Slopes(
            gradient=own + taken - member.sum(axis=0),
            hessian=np.diag(own) + by_taken - 2 * pulls.T @ pulls,
            edf=float(len(step) - taken.sum()),
            left=member.sum(axis=0) - taken,
        )


@dataclass(frozen=True, kw_only=True)
class WorkingModel:
    """The quadratic that stands for the deviance near the present coefficients."""

    roughness: Roughness
    coefficients: Floats
    score: Floats
    hessian: Floats
    information: Floats  # I
    dispersion: float
    given_effects: Floats | None = None  # XᵀWX, if `hessian` has the random terms integrated out

    def best_smoothness(self, start: Floats, last: Factors | None) -> tuple[Floats, float, Factors]:
        """Return λ, the fixed part's degrees of freedom, and the factors for the next call.

        A small last move is not checked.
        """
        scale = self.hessian if self.given_effects is None else self.given_effects
        low, high = self.roughness.log_information(scale) + _LOG_BOUNDS[:, None]
        largest = np.array([penalty.largest_variance for penalty in self.roughness.penalties])
        with np.errstate(divide="ignore"):  # most terms have no limit on their variance
            low = np.maximum(low, np.log(self.dispersion / largest))
        high = np.maximum(high, low)
        position = np.clip(np.log(start), low, high)
        if last and not (
            last.information is self.information and last.is_near(self.hessian, position, _NEAR)
        ):
            last = None
        here = _Criterion(self, position, last)
        for _ in range(100):
            slopes = here.slopes()
            room = np.where(slopes.gradient < 0, high, low) - position
            move = _newton_move(slopes, room)
            while abs(move).max() > _SMALL_MOVE:
                there = _Criterion(self, np.clip(position + move, low, high), None)
                if there.value < here.value:
                    break
                move /= 2
            position = np.clip(position + move, low, high)
            if not abs(move).max() > _SMALL_MOVE:
                break
            here = there
        return np.exp(position), slopes.edf, here.factors


def _newton_move(here: _Slopes, room: Floats) -> Floats:
    """Move downhill, also where the criterion is concave. A λ next to its bound goes onto it."""
    free = abs(room) > _SMALL_MOVE
    curvatures, directions = np.linalg.eigh(here.hessian[np.ix_(free, free)])
    along = -(here.gradient[free] @ directions) / np.maximum(abs(curvatures), 1e-7)
    move = room.copy()
    move[free] = directions @ np.clip(along, -_LARGEST_MOVE, _LARGEST_MOVE)
    # Toward an infinite λ the criterion falls like 1/λ, on which Newton's moves are all about 1.
    return np.where((move >= 1) & (here.left < _VANISHING), room, move)
