"""Cut a number into bands of equal weight, at figures that a person would write."""

from __future__ import annotations

import math

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.columns.bands import ROUNDING

# Among more values than this, a cut may move by a share of a band's weight to reach a round figure.
# Among fewer it stays between the same two values, so the bands are the same in any unit.
_FEW_VALUES, _LEEWAY = 300, 0.2


def equal_cuts(values: Floats, weights: Floats, bands: int) -> Floats:
    """The edges between at most so many bands. A band includes its lower edge."""
    distinct, position = np.unique(values, return_inverse=True)
    weight = sum_by(position, weights, len(distinct))
    # Values that differ only by the rounding of floats count as one.
    is_new = np.diff(distinct, prepend=-np.inf) > ROUNDING * abs(distinct)
    highest = distinct[np.append(is_new[1:], True)]
    distinct, weight = distinct[is_new], sum_by(np.cumsum(is_new) - 1, weight, 0)

    weight = _in_bands(weight, bands)
    middles = np.round(np.cumsum(weight) - weight / 2, 8)  # each value's place, from 0 to `bands`
    edges = np.floor(middles)[1:][np.diff(np.floor(middles)) > 0]
    leeway = _LEEWAY if len(distinct) > _FEW_VALUES else 0.0
    first, own, last = (
        np.searchsorted(middles, edges + move).clip(1, len(distinct) - 1)
        for move in (-leeway, 0.0, leeway)
    )
    cuts = map(_round_figure_near, highest[first - 1], distinct[last], distinct[own])
    return np.unique(np.array(list(cuts), float))


def _in_bands(weight: Floats, bands: int) -> Floats:
    """Each value's weight in units of one band. A value that is heavier counts as one band."""
    if len(weight) <= bands:
        return np.ones(len(weight))
    ascending = np.sort(weight)
    # With the j heaviest values in bands of their own, each other band has this weight.
    per_band = np.cumsum(ascending)[::-1][:bands] / np.arange(bands, 0, -1)
    fits = ascending[::-1][:bands] <= per_band
    return np.minimum(weight / per_band[fits.argmax()], 1.0)


def _round_figure_near(above: float, up_to: float, target: float) -> float:
    """The figure with the fewest digits in (above, up_to], and of those the nearest the target."""
    if above < 0 <= up_to:
        return 0.0
    top = math.floor(math.log10(max(abs(above), abs(up_to))))
    for exponent in range(top, max(top - 15, -300), -1):
        for halves in (10, 5):  # a figure that ends in 0, then one that ends in 5
            step = halves * 10.0 ** (exponent - 1)
            nearest = round(target / step)
            for multiple in (nearest, nearest - 1, nearest + 1):
                figure = float(f"{multiple * halves}e{exponent - 1}")
                if above < figure <= up_to:
                    return figure
    return float(target)
