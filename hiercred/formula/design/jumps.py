"""Search along a function of one number for its jumps and bends, by halving steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiercred.arrays import Floats, Mask
from hiercred.errors import DataError
from hiercred.formula.expressions.limits import MAX_LISTED

Curves = Callable[[Floats], Floats]  # from points to their heights, points × curves

_GRID = 4097  # two jumps between neighbouring points are missed only if they cancel


def midpoints(points: Floats) -> Floats:
    return points[:-1] / 2 + points[1:] / 2


def changes_of(heights: Floats) -> Floats:
    """The largest change of any curve across each step. A curve that is NaN does not count."""
    return np.fmax.reduce(abs(np.diff(heights, axis=0)), axis=1, initial=0.0)


def refine(
    curves: Curves,
    points: Floats,
    is_coarse: Callable[[Floats, Floats, Floats], Mask],
    *,
    middles_of: Callable[[Floats], Floats] = midpoints,
    rounds: int = 80,
    most: float = 50_000,
) -> tuple[Floats, Floats]:
    """Halve the steps between the points until none is coarse. Return the points and heights.

    ``is_coarse`` gets the points, their heights, and for each step the change across the step of
    which it is a half (zero at first). The search also ends at neighbouring floats, after so many
    ``rounds``, and beyond ``most`` points.
    """
    heights, earlier = curves(points), np.zeros(len(points) - 1)
    for _ in range(rounds):
        middles = middles_of(points)
        has_room = (points[:-1] < middles) & (middles < points[1:])
        split = np.flatnonzero(has_room & is_coarse(points, heights, earlier))
        if not len(split) or len(points) > most:
            break
        earlier[split] = changes_of(heights)[split]
        earlier = np.insert(earlier, split, earlier[split])
        points = np.insert(points, split + 1, middles[split])
        heights = np.insert(heights, split + 1, curves(middles[split]), axis=0)
    return points, heights


def find_jumps(steps: Curves, low: float, high: float) -> Floats:
    """Each least float in (low, high] at which a column of ``steps`` takes a new value.

    ``steps`` gives, for some points, one column for each part that is constant between its jumps.
    """

    def differs(points: Floats, heights: Floats, *_: Floats) -> Mask:
        before, after = heights[:-1], heights[1:]
        found = ((before != after) & ~(np.isnan(before) & np.isnan(after))).any(axis=1)
        if found.sum() > MAX_LISTED:
            raise DataError(f"A term has more steps than the limit of {MAX_LISTED:,}.")
        return found

    grid = np.unique(np.linspace(low, high, _GRID))
    with np.errstate(invalid="ignore"):  # a part may be infinite
        points, heights = refine(steps, grid, differs, middles_of=_halfway, most=np.inf)
    return points[1:][differs(points, heights)]


def _halfway(points: Floats) -> Floats:
    """In each step, the float with as many others on either side, so that 64 halvings suffice."""
    ranks = np.sign(points).astype(np.int64) * abs(points).view(np.int64)
    low, high = ranks[:-1], ranks[1:]
    middle = (low >> 1) + (high >> 1) + (low & high & 1)
    return np.sign(middle) * abs(middle).view(float)
