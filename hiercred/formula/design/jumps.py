"""Find where a function of one number jumps, to the last bit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError
from hiercred.formula.expressions.limits import MAX_LISTED

_GRID = 4097  # two jumps between neighbouring points are missed only if they cancel


def find_jumps(steps: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """Each least float in (low, high] at which a column of ``steps`` takes a new value.

    ``steps`` gives, for some points, one column for each part that is constant between its jumps.
    """
    grid = np.unique(np.linspace(low, high, _GRID))
    left, right, jumps = grid[:-1], grid[1:], [np.zeros(0)]
    while len(left):
        before, after = np.split(steps(np.concatenate([left, right])), 2)
        differs = ((before != after) & ~(np.isnan(before) & np.isnan(after))).any(axis=1)
        left, right = left[differs], right[differs]
        if len(left) > MAX_LISTED:
            raise DataError(f"A term has more steps than the limit of {MAX_LISTED:,}.")
        middle = _halfway(left, right)
        is_tight = middle == left
        jumps.append(right[is_tight])
        left, middle, right = left[~is_tight], middle[~is_tight], right[~is_tight]
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    return np.unique(np.concatenate(jumps))


def _halfway(left: Floats, right: Floats) -> Floats:
    """The float with as many others on either side, so that 64 halvings reach any jump."""
    low, high = (np.sign(x).astype(np.int64) * abs(x).view(np.int64) for x in (left, right))
    middle = (low >> 1) + (high >> 1) + (low & high & 1)
    return np.sign(middle) * abs(middle).view(float)
