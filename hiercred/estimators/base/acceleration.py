"""Anderson acceleration of a fixed-point iteration, with a safeguard.

scipy.optimize.anderson takes maps to be smooth. Ours are not, where a variance is cut at zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats


@dataclass(frozen=True)
class FixedPoint:
    value: Floats  # what the last call of the map returned
    iterations: int
    converged: bool


def solve_fixed_point(
    step: Callable[[Floats], Floats],
    start: Floats,
    tol: float,
    max_iter: int,
    admissible: Callable[[Floats, Floats], Floats] | None = None,
    memory: int = 20,
    reach: float = np.inf,
    gives_up: Callable[[Sequence[float]], bool] | None = None,
) -> FixedPoint:
    """Iterate ``step`` until it moves no element by more than ``tol``.

    An extrapolation moves no element further than ``reach`` from the plain step's result, and
    ``admissible(extrapolated, plain)`` returns the point to try in its place.
    When the residual grows tenfold or stalls, the last extrapolation is undone, the history is
    forgotten, and some plain steps follow. ``gives_up`` sees each step's largest move so far, and
    can end the iteration unconverged.
    """
    x = value = start
    values: list[Floats] = []
    residuals: list[Floats] = []
    moves: list[float] = []
    best = np.inf
    plain_steps = failures = stalled = 0
    for iteration in range(1, max_iter + 1):
        value = step(x)
        residual = value - x
        moves.append(float(abs(residual).max(initial=0)))
        if moves[-1] <= tol or (gives_up and gives_up(moves)):
            return FixedPoint(value, iteration, moves[-1] <= tol)
        size = float(residual @ residual)
        stalled = 0 if size < best else stalled + 1
        if len(values) > 1 and (stalled > memory or not size < 100 * best):
            x, best, failures = values[-1], np.inf, failures + 1
            values, residuals, plain_steps = [], [], 2 ** min(failures - 1, 6) - 1
            continue
        best = min(best, size)
        keep = 0 if plain_steps else min(memory, len(x))
        plain_steps = max(plain_steps - 1, 0)
        values = [*values[max(len(values) - keep, 0) :], value]
        residuals = [*residuals[max(len(residuals) - keep, 0) :], residual]
        x = value
        if len(values) > 1:
            changes = np.diff(residuals, axis=0)
            lengths = np.sqrt(np.einsum("ij,ij->i", changes, changes)) + 1e-300
            changes /= lengths[:, None]
            gram = changes @ changes.T + 1e-14 * np.eye(len(changes))
            mix = np.linalg.solve(gram, changes @ residual) / lengths
            leap = mix @ np.diff(values, axis=0)
            x = value - leap / max(abs(leap).max() / reach, 1)
            if admissible is not None:
                x = admissible(x, value)
    return FixedPoint(value, max_iter, False)
