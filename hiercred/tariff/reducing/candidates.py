"""Where a simpler table may cut a column, and how readily a person would write each cut."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats, Mask
from hiercred.columns.bands import roundest
from hiercred.tariff.plan import Limits

# A key with more bands than this, or with no step as large as this, stands for a curve. Its cuts
# mean nothing in themselves, so a rounder number between two of them will do as well.
_WRITTEN_BANDS, _WRITTEN_STEP = 20, 0.02
_COST_OF_A_DIGIT = 0.5  # in lines, for each digit of a cut after the first
_MOST_DIGITS = 4  # any longer cut costs the same, since it marks a jump that has to be there


def with_round_cuts(cuts: Floats, steps: Floats) -> Floats:
    """The cuts and, if they follow a curve, the roundest number in each band."""
    if len(cuts) < _WRITTEN_BANDS and steps.max(initial=0) >= _WRITTEN_STEP:
        return cuts
    return np.union1d(cuts, roundest(cuts[:-1], np.nextafter(cuts[1:], -np.inf)))


def costs(cuts: Floats) -> Floats:
    """What a band that starts at each cut costs, in lines: 1 for 20, 1.25 for 25 and 1.5 for 23."""
    if not len(cuts):
        return np.zeros(0)
    mantissas = np.char.partition(np.char.mod("%.11e", abs(cuts)), "e")[:, 0]
    figures = np.char.rstrip(np.char.replace(mantissas, ".", ""), "0")
    digits = np.char.str_len(figures) - 0.5 * np.char.endswith(figures, "5")
    if len(cuts) > 1:  # the leading digits that all cuts share, as years do, cost nothing
        digits -= max(np.floor(np.log10(abs(cuts).max() / np.ptp(cuts))), 0)
    return 1 + _COST_OF_A_DIGIT * (digits.clip(1, _MOST_DIGITS) - 1)


def are_beyond(cuts: Floats, seen: Limits) -> Mask:
    """Which cuts have no data on one side."""
    return (cuts <= seen.low) | (cuts > seen.high)


def add_up_to(steps: Floats, tolerance: float) -> Mask:
    """The steps, along the first axis, between which less than the tolerance builds up."""
    if not tolerance:
        return steps > 0
    return np.diff(np.floor(np.cumsum(steps, axis=0) / tolerance), axis=0, prepend=0) > 0


def shortlist(cuts: Floats, steps: Floats, premium_below: Floats, most: int) -> Mask:
    """At most so many cuts: the roundest and the steepest of each stretch.

    The stretches are short where the table moves, and where the premium is.
    """
    if len(cuts) <= most:
        return np.ones(len(cuts), bool)
    progress = (np.cumsum(steps) / (steps.sum() or 1) + premium_below) / 2
    stretch = np.minimum(progress * (most // 2), most // 2 - 1).astype(int)
    firsts = np.unique(stretch, return_index=True)[1]
    is_chosen = np.zeros(len(cuts), bool)
    for badness in (costs(cuts), -steps):
        is_chosen[np.lexsort([badness, stretch])[firsts]] = True
    return is_chosen
