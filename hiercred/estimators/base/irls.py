"""The parts of one step of Newton's method for a GLM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.formula.matrices.matrix import DesignMatrix

LARGEST_STEP = 3.0  # in any log mean


def raised(log_values: Floats, exponent: float) -> Floats:
    """Values to a power, from their logs."""
    scaled = exponent * log_values
    return np.exp(scaled, out=scaled)


@dataclass(frozen=True, kw_only=True)
class Point:
    """Coefficients, with the log means and the powers of the means that they give."""

    coefficients: Floats
    log_mean: Floats  # the log odds, under a logit
    power: float

    @classmethod
    def at(cls, coefficients: Floats, log_mean: Floats, power: float) -> Point:
        return cls(coefficients=coefficients, log_mean=log_mean, power=power)

    @cached_property
    def on_totals(self) -> Floats:
        """μ^(1-p), which multiplies S."""
        return raised(self.log_mean, 1 - self.power)

    @cached_property
    def on_weights(self) -> Floats:
        """μ^(2-p), which multiplies W."""
        return raised(self.log_mean, 2 - self.power)


def safe_hessian(design: DesignMatrix, curvature: Floats, expected: Floats) -> Floats:
    """Return Newton's Hessian, or Fisher's where a step with Newton's might not descend."""
    hessian = design.gram(curvature)
    if curvature.min() < 0 and np.linalg.eigvalsh(hessian)[0] < -1e-14 * hessian.trace():
        return design.gram(expected)
    return hessian


def advance(
    design: DesignMatrix,
    point: Point,
    step: Floats,
    gain_of: Callable[[Floats], float],
    penalty_root: Floats | None,
    reach: float,
) -> tuple[Point, float]:
    """Halve the step until it gains. Also return the whole step's largest move of a log mean."""

    def cost(share: float) -> float:
        if penalty_root is None:
            return 0.0
        change = penalty_root @ (share * step)
        return float(change @ (penalty_root @ point.coefficients + change / 2))

    move = design.dot(step)
    size = max(move.max(), -move.min())
    share = min(1.0, reach / max(size, 1e-300))
    while share * size > 0.1 and not gain_of(share * move) > cost(share):
        share /= 2
    move *= share
    move += point.log_mean
    return Point.at(point.coefficients + share * step, move, point.power), size


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semidefinite system. A tiny ridge keeps a singular one finite."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    unit = matrix / np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
    return (np.linalg.solve(unit, (right.T / scale).T).T / scale).T


def growth(move: Floats, exponent: float) -> Floats:
    """(exp(exponent · move) - 1) / exponent, which is the move itself at exponent zero."""
    return np.expm1(exponent * move) / exponent if exponent else move


def gains(
    actual: Floats, expected: Floats, move: Floats, power: float, in_expected: Floats | None = None
) -> Floats:
    """How much each entry's quasi-likelihood rises when its log mean moves: equation (Q1).

    Under a posterior the move differs between the two parts, and ``in_expected`` is the second's.
    """
    rise = actual * growth(move, 1 - power)
    return rise - expected * growth(move if in_expected is None else in_expected, 2 - power)


def gain(actual: Floats, expected: Floats, move: Floats, power: float) -> float:
    return float(gains(actual, expected, move, power).sum())
