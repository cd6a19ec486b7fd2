"""Follow a relativity along one column, and cut it where it jumps or has moved far enough."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.tariff.build.domains import Range

Curves = Callable[[Floats], Floats]  # points -> points × curves, of log relativities

_START = 257  # points, evenly spaced; and as many quantiles
_FINE = 1e-3  # a step is halved while the log relativity changes by more
_FLAT = 1e-11
_MAX_POINTS = 50_000
_SLACK = 0.1  # the share of a band's change by which each cut may move to a round number


@dataclass(frozen=True, kw_only=True)
class Profile:
    domain: Range
    points: Floats
    travel: Floats  # up to each point, the sum of the steepest curve's changes, without the jumps
    jumps: Floats  # cuts

    @property
    def is_stepwise(self) -> bool:
        return not self.travel[-1]

    def cuts(self, change: float) -> Floats:
        """Cuts between which no log relativity changes by more than so much."""
        cuts = self.jumps if self.is_stepwise else np.append(self.jumps, self._every(change))
        return np.unique(np.ceil(cuts) + 0.0 if self.domain.whole else cuts)

    def _every(self, change: float) -> Floats:
        marks = np.arange(0, self.travel[-1], change * (1 - 2 * _SLACK))[1:]
        low, high = (
            np.interp(marks + side * _SLACK * change, self.travel, self.points) for side in (-1, 1)
        )
        return roundest(low, high)


def follow(curves: Curves, domain: Range) -> Profile:
    """Halve each step that is steep, or whose change does not shrink with it, as at a jump."""
    points = _starting_points(domain)
    heights = curves(points)
    changes = _changes(heights)
    is_suspect = changes > _FLAT
    for _ in range(80):  # enough to reach neighbouring doubles
        middles = points[:-1] / 2 + points[1:] / 2
        has_room = (points[:-1] < middles) & (middles < points[1:])
        split = np.flatnonzero(has_room & (is_suspect | (changes > _FINE)))
        if not len(split) or len(points) > _MAX_POINTS:
            break
        points = np.insert(points, split + 1, middles[split])
        heights = np.insert(heights, split + 1, curves(middles[split]), axis=0)
        before, changes = np.insert(changes, split, changes[split]), _changes(heights)
        was_suspect = np.insert(is_suspect, split, is_suspect[split])
        is_suspect = was_suspect & (changes > np.maximum(0.9 * before, _FLAT))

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


def _changes(heights: Floats) -> Floats:
    return np.fmax.reduce(abs(np.diff(heights, axis=0)), axis=1, initial=0.0)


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
