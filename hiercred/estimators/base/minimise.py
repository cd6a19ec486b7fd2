"""A quasi-Newton minimiser with bounds, for likelihoods with an analytic gradient.

It starts from the caller's estimate of the Hessian and stops on the gradient, in units of
standard errors. scipy's L-BFGS-B takes neither a Hessian nor a limit on the length of a step, and
needs more evaluations; benchmarks/optimiser.py compares them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import solve_scaled

Objective = Callable[[Floats], tuple[float, Floats]]  # minus a log-likelihood, and its gradient


@dataclass(frozen=True, kw_only=True)
class Minimum:
    x: Floats
    value: float
    hessian: Floats  # as updated on the way
    iterations: int
    converged: bool


def minimise(
    objective: Objective,
    start: Floats,
    hessian: Floats,
    bounds: tuple[Floats, Floats],
    reach: Floats,
    tol: float,
    max_iter: int,
) -> Minimum:
    """Minimise until the next step is shorter than ``tol`` standard errors.

    No step moves an element by more than its ``reach``.
    """
    lower, upper = bounds
    x = np.clip(start, lower, upper)
    value, gradient = objective(x)
    first, near = hessian, 0
    for iteration in range(max_iter + 1):
        step = _newton_step(hessian, gradient, x <= lower, x >= upper)
        decrease = -float(gradient @ step)
        # The first Hessian judges the step too, so that a poor update cannot end the search.
        plain = -float(gradient @ _newton_step(first, gradient, x <= lower, x >= upper))
        near = near + 1 if max(decrease, plain) < 1e-5 else 0
        # After twenty steps within 0.003 standard errors, rounding allows nothing better.
        if (decrease <= tol**2 and plain <= 1e4 * tol**2) or near == 20:
            return Minimum(x=x, value=value, hessian=hessian, iterations=iteration, converged=True)
        if iteration == max_iter:
            break
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room = np.where(step != 0, (np.where(step < 0, lower, upper) - x) / step, np.inf)
            share = min(1.0, room.min(), (reach / abs(step)).min())
        noise = 1e-11 * (1 + abs(value))
        for _ in range(25):
            trial = np.where(room <= share, np.where(step < 0, lower, upper), x + share * step)
            new_value, new_gradient = objective(trial)
            descends = new_value <= value - 1e-4 * share * decrease
            # Where rounding hides the gain, trust the slope at the far end instead.
            levels_off = decrease < 1e-4 and abs(new_gradient @ step) < 0.9 * decrease
            if descends or (levels_off and new_value <= value + max(noise, 1e-6)):
                break
            excess = new_value - value + share * decrease
            best = share * decrease / (2 * excess) if excess > 0 else 0.5
            share *= min(max(best, 0.1), 0.5)
        else:
            return Minimum(
                x=x, value=value, hessian=hessian, iterations=iteration, converged=decrease < 1e-5
            )
        hessian = _update(hessian, trial - x, new_gradient - gradient)
        x, value, gradient = trial, new_value, new_gradient
    return Minimum(x=x, value=value, hessian=hessian, iterations=max_iter, converged=False)


def _newton_step(
    hessian: Floats, gradient: Floats, at_lower: np.ndarray, at_upper: np.ndarray
) -> Floats:
    """The step in the variables that their bounds do not hold back."""
    free = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
    while True:
        step = np.zeros(len(gradient))
        step[free] = -solve_scaled(hessian[np.ix_(free, free)], gradient[free])
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked


def _update(hessian: Floats, move: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    predicted = hessian @ move
    expected, observed = float(move @ predicted), float(move @ change)
    if not expected > 0:
        return hessian
    if observed < 0.2 * expected:
        mix = 0.8 * expected / (expected - observed)
        change = mix * change + (1 - mix) * predicted
        observed = 0.2 * expected
    return hessian + np.outer(change, change) / observed - np.outer(predicted, predicted) / expected


def difference_hessian(objective: Objective, x: Floats, step: float = 1e-5) -> Floats:
    """A positive definite Hessian from forward differences of the gradient."""
    here = objective(x)[1]
    columns = np.array([objective(x + step * unit)[1] - here for unit in np.eye(len(x))]) / step
    values, vectors = np.linalg.eigh((columns + columns.T) / 2)
    return (vectors * np.maximum(abs(values), 1e-6)) @ vectors.T
