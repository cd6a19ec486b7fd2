"""Follow a relativity along one column, and cut it where it jumps or has moved far enough."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, Mask
from hiercred.formula.design.jumps import Curves, changes_of, refine
from hiercred.tariff.building.domains import Range

_START = 257  # the search starts from this many evenly spaced points, and as many quantiles
_FINE = 1e-3  # a step is halved while the log relativity changes by more
_FLAT = 1e-11
_SLACK = 0.1  # the share of a band's change by which each cut may move to a round number


@dataclass(frozen=True, kw_only=True)
class Profile:
    domain: Range
    points: Floats
    travel: Floats  # how far the steepest curve has moved up to each point, leaving out jumps
    jumps: Floats  # the cuts at which a curve jumps

    @property
    def is_stepwise(self) -> bool:
        return not self.travel[-1]

    def cuts(self, change: float) -> Floats:
        """Cuts between which no log relativity changes by more than ``change``."""
        cuts = self.jumps if self.is_stepwise else np.append(self.jumps, self._every(change))
        return np.unique(np.ceil(cuts) + 0.0 if self.domain.whole else cuts)

    def _every(self, change: float) -> Floats:
        marks = np.arange(0, self.travel[-1], change * (1 - 2 * _SLACK))[1:]
        low, high = (
            np.interp(marks + side * _SLACK * change, self.travel, self.points) for side in (-1, 1)
        )
        return roundest(low, high)


def follow(curves: Curves, domain: Range) -> Profile:
    points, heights = refine(curves, _starting_points(domain), _is_steep_or_abrupt)
    changes = changes_of(heights)
    scale = np.maximum(abs(points[1:]), min(domain.high - domain.low, 1))
    is_jump = (changes > _FLAT) & (np.diff(points) < 1e-15 * scale)
    changes[is_jump | (changes <= _FLAT)] = 0.0
    # x > 0.85 first holds at 0.8500000000000001, which no sheet can show. Cut at 0.850000001.
    first = points[1:][is_jump]
    following = np.append(domain.values, np.inf)[np.searchsorted(domain.values, first)]
    jumps = (
        first
        if domain.whole
        else roundest(first, np.minimum(first + 2e-9 * scale[is_jump], following))
    )
    travel = np.append(0.0, np.cumsum(changes))
    return Profile(domain=domain, points=points, travel=travel, jumps=jumps)


def _starting_points(domain: Range) -> Floats:
    quantiles = domain.values[np.linspace(0, len(domain.values) - 1, _START).astype(int)]
    marks = [np.nextafter(domain.marks, side) for side in (-np.inf, domain.marks, np.inf)]
    points = np.concatenate([np.linspace(domain.low, domain.high, _START), quantiles, *marks])
    return np.unique(points[(points >= domain.low) & (points <= domain.high)])


def _is_steep_or_abrupt(points: Floats, heights: Floats, earlier: Floats) -> Mask:
    """A step whose change did not shrink when it was halved may hold a jump."""
    return changes_of(heights) > np.clip(0.9 * earlier, _FLAT, _FINE)


def roundest(low: Floats, high: Floats) -> Floats:
    """In each interval, the number with the fewest digits."""
    chosen, is_open = low.copy(), np.ones(len(low), bool)
    for digits in range(-15, 23):  # powers of ten that are exact as doubles
        unit = 10.0 ** abs(digits)
        near = np.floor(low * unit if digits > 0 else low / unit)
        for whole in (near, near + 1):
            candidate = whole / unit if digits > 0 else whole * unit
            fits = is_open & (low <= candidate) & (candidate <= high)
            chosen[fits] = candidate[fits] + 0.0  # never -0.0
            is_open &= ~fits
    return chosen
