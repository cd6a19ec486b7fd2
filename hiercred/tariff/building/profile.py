"""Follow a relativity along one column, and cut it where it jumps or has moved far enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.bands import roundest
from hiercred.columns.labels import Coded
from hiercred.formula.design.jumps import Curves, changes_of, refine
from hiercred.formula.design.subdesign import crossing
from hiercred.formula.expressions.patterns import Column, take
from hiercred.tariff.building.domains import Domains, Range
from hiercred.tariff.building.parts import Bundle
from hiercred.tariff.keys import Labels

_START = 257  # the search starts from this many evenly spaced points, and as many quantiles
_FINE = 1e-3  # a step is halved while the log relativity changes by more
_FLAT = 1e-11
_SHRUNK = 0.9  # a halved step that keeps more of its change may hold a jump
_SLACK = 0.1  # the share of a band's change by which each cut may move to a round number


@dataclass(frozen=True)
class Sections:
    """Log relativities along one column: a curve for each choice of the remaining columns."""

    bundles: Sequence[Bundle]
    domain: Range
    others: dict[str, Column]  # the values to try of each remaining column
    probes: Codes  # curves × remaining columns: positions among those values

    @classmethod
    def across(
        cls, bundles: Sequence[Bundle], domain: Range, domains: Domains, most: int
    ) -> Sections:
        """A curve for each combination of the remaining columns, or for a sample of ``most``."""
        others: dict[str, Column] = {}
        sizes = []
        for column in dict.fromkeys(name for bundle in bundles for name in bundle.columns):
            if isinstance(other := domains[column], Labels):
                others[column] = Coded(np.arange(len(other)), other.levels)
                sizes.append(len(other))
            elif other is not domain:
                places = np.linspace(0, len(other.values) - 1, 16).astype(int)
                points = np.union1d(np.linspace(other.low, other.high, 33), other.values[places])
                points = other.ordinary(np.unique(np.round(points)) if other.whole else points)
                others[column] = np.append(points, other.apart)
                sizes.append(len(points) + len(other.apart))
        if prod(sizes) <= most:
            return cls(bundles, domain, others, crossing(sizes))
        sample = np.random.default_rng(0).integers(0, sizes, (most, len(sizes)))
        return cls(bundles, domain, others, sample)

    def __call__(self, x: Floats) -> Floats:
        columns = {
            name: take(values, np.tile(codes, len(x)))
            for (name, values), codes in zip(self.others.items(), self.probes.T, strict=True)
        }
        columns[self.domain.column] = np.repeat(self.domain.ordinary(x), len(self.probes))
        logs = np.sum([bundle.logs(columns).sum(axis=1) for bundle in self.bundles], axis=0)
        return logs.reshape(len(x), len(self.probes))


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
        cuts = np.zeros(0) if self.is_stepwise else self._every(change)
        return np.union1d(np.ceil(cuts) + 0.0 if self.domain.whole else cuts, self.jumps)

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
    jumps = roundest(first, np.minimum(first + 2e-9 * scale[is_jump], following))
    travel = np.append(0.0, np.cumsum(changes))
    return Profile(domain=domain, points=points, travel=travel, jumps=jumps)


def _starting_points(domain: Range) -> Floats:
    quantiles = domain.values[np.linspace(0, len(domain.values) - 1, _START).astype(int)]
    marks = [np.nextafter(domain.marks, side) for side in (-np.inf, domain.marks, np.inf)]
    points = np.concatenate([np.linspace(domain.low, domain.high, _START), quantiles, *marks])
    return np.unique(points[(points >= domain.low) & (points <= domain.high)])


def _is_steep_or_abrupt(points: Floats, heights: Floats, earlier: Floats) -> Mask:
    """A step whose change did not shrink when it was halved may hold a jump."""
    return changes_of(heights) > np.clip(_SHRUNK * earlier, _FLAT, _FINE)
