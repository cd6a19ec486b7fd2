"""How far a new value of a number may lie beyond the fitted ones before it is suspect."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats


def usual_range(low: float, high: float, middle: float, whole: bool) -> tuple[float, float]:
    """The limits for a column with this least, greatest and median value.

    Each end may move out by half its distance from the median. A positive column may do so on the
    log scale too, as the next largest value of a long tail is often far above the last.
    """
    least_margin = max(0.15 * (high - low), float(whole))
    lower = low - max((middle - low) / 2, least_margin)
    upper = high + max((high - middle) / 2, least_margin)
    if low >= 0:
        lower = max(lower, 0.0)
        typical = middle if middle > 0 else high / 20
        upper = max(upper, high * np.sqrt(high / typical) if high > 0 else 0.0)
    return float(lower), float(upper)


def usual_range_of(values: Floats, weights: Floats) -> tuple[float, float]:
    """The same from the values, each with its weight."""
    step = max(len(values) // 100_000, 1)  # a rough median will do, and sorting is slow
    some, shares = values[::step], weights[::step]
    order = np.argsort(some)
    middle = some[order][np.searchsorted(np.cumsum(shares[order]), shares.sum() / 2)]
    return usual_range(values.min(), values.max(), middle, bool((some % 1 == 0).all()))
