"""A Tweedie GLM with a log link, fitted to sums per covariate pattern."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.formula.matrices.matrix import DesignMatrix

_LARGEST_STEP = 3.0  # in any log mean


def raised(log_values: Floats, exponent: float) -> Floats:
    """Values to a power, from their logs."""
    scaled = exponent * log_values
    return np.exp(scaled, out=scaled)


@dataclass(frozen=True, kw_only=True)
class Point:
    """Coefficients, with the log means and the powers of the means that they give."""

    coefficients: Floats
    log_mean: Floats
    on_totals: Floats  # μ^(1-p), which multiplies S
    on_weights: Floats  # μ^(2-p), which multiplies W

    @classmethod
    def at(cls, coefficients: Floats, log_mean: Floats, power: float) -> Point:
        return cls(
            coefficients=coefficients,
            log_mean=log_mean,
            on_totals=raised(log_mean, 1 - power),
            on_weights=raised(log_mean, 2 - power),
        )


@dataclass(frozen=True)
class GlmFit:
    point: Point
    iterations: int
    converged: bool


def fit_glm(
    design: DesignMatrix,
    totals: Floats,
    weights: Floats,
    power: float,
    start: Point,
    tol: float,
    max_iter: int,
) -> GlmFit:
    """Newton's method from ``start``, until a step moves no log mean by more than ``tol``.

    The error left is then about tol². ``totals`` and ``weights`` are Σwy and Σw per pattern.
    """
    point = start
    for iteration in range(1, max_iter + 1):
        observed, expected = totals * point.on_totals, weights * point.on_weights
        score = design.transposed_dot(observed - expected)
        curvature = expected if power == 1 else (power - 1) * observed + (2 - power) * expected
        hessian = design.gram(curvature)
        if not 1 <= power <= 2 and np.linalg.eigvalsh(hessian)[0] <= 0:
            hessian = design.gram(expected)  # Fisher's scoring, which always descends
        step = solve_scaled(hessian, score)
        point, size = advance(design, point, step, observed, expected, power)
        if size <= tol:
            return GlmFit(point, iteration, True)
    return GlmFit(point, max_iter, False)


def advance(
    design: DesignMatrix,
    point: Point,
    step: Floats,
    observed: Floats,
    expected: Floats,
    power: float,
    penalty_root: Floats | None = None,
) -> tuple[Point, float]:
    """Take as much of the step as gains. Also returns the step's largest move of a log mean."""

    def cost(share: float) -> float:
        if penalty_root is None:
            return 0.0
        change = penalty_root @ (share * step)
        return float(change @ (penalty_root @ point.coefficients + change / 2))

    move = design.dot(step)
    size = max(move.max(), -move.min())
    share = min(1.0, _LARGEST_STEP / max(size, 1e-300))
    while share * size > 0.1 and not gain(observed, expected, share * move, power) > cost(share):
        share /= 2
    move *= share
    move += point.log_mean
    return Point.at(point.coefficients + share * step, move, power), size


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive semidefinite system. A trace of ridge keeps a singular one finite."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    unit = matrix / np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
    return (np.linalg.solve(unit, (right.T / scale).T).T / scale).T


def growth(move: Floats, exponent: float) -> Floats:
    """(exp(exponent · move) - 1) / exponent, which is the move itself at exponent zero."""
    return np.expm1(exponent * move) / exponent if exponent else move


def gain(observed: Floats, expected: Floats, move: Floats, power: float) -> float:
    """How much the quasi-likelihood rises when the log means move."""
    return float(observed @ growth(move, 1 - power) - expected @ growth(move, 2 - power))
