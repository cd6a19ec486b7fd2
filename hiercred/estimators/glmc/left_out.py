"""Each row's relativity with that row left out, in closed form.

The symbols a, b, A, B, K, z and U are those of `recursion`. To leave a row out, take its a and b
from its level of the lowest tier, recompute what that level passes up, and so on to the top; then
come down with those values. That is one pass per tier, for all rows at once. This is U₋ᵢ of (K2).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base import dispersion
from hiercred.estimators.credibility.jewell import SMALLEST_RELATIVITY
from hiercred.estimators.credibility.recursion import Hierarchy, Recursion, tier_levels
from hiercred.estimators.glmc.units import Units


class LeftOut:
    """One hierarchy's left-out relativities, for any constants. The groups must be its leaves."""

    def __init__(self, units: Units, parents: Sequence[Codes]) -> None:
        self.units, self.parents = units, parents
        size = len(parents[-1])
        self.actual = sum_by(units.group, units.actual, size)
        self.information = sum_by(units.group, units.expected, size)
        # Each unit's A and B in the lowest tier, without the unit.
        self.rest_actual = self.actual[units.group] - units.actual / units.count
        self.rest_information = self.information[units.group] - units.expected / units.count
        self.level = tier_levels(units.group, parents)

    def _climb(self, ratios: Floats) -> Sequence[tuple[Floats, Floats]]:
        """Return each unit's left-out A and 1 - z, per tier from the top. ``ratios`` are 1/K."""
        whole = Recursion(self.information, self.parents, ratios)
        rests = [self.rest_actual, self.rest_information]
        climbed = [(rests[0], 1 / (1 + ratios[-1] * rests[1]))]
        sums = whole.climb(self.actual), whole.information
        for tier in reversed(range(1, len(ratios))):
            for part, own in enumerate(sums):
                # The parent gets what the level's siblings pass up, and the rest of the level.
                siblings = own[tier - 1][self.parents[tier]] - own[tier] * whole.complements[tier]
                rests[part] = siblings[self.level[tier]] + rests[part] * climbed[0][1]
            climbed.insert(0, (rests[0], 1 / (1 + ratios[tier - 1] * rests[1])))
        return climbed

    def log_relativities(self, ratios: Floats) -> Floats:
        """Each unit's left-out log U, from U = 1 at the root."""
        relativity: Floats = np.ones(1)
        for ratio, (actual, complement) in zip(ratios, self._climb(ratios), strict=True):
            relativity = complement * (relativity + ratio * actual)
        return np.log(np.maximum(relativity, SMALLEST_RELATIVITY))

    def errors(self, ratios: Floats) -> Floats:
        """The mean squared error of each unit's left-out U, over the dispersion."""
        error: Floats = np.zeros(1)
        for ratio, (_, complement) in zip(ratios, self._climb(ratios), strict=True):
            error = complement * (ratio + complement * error)
        return error


def log_collective(
    actual: Floats, information: Floats, parents: Sequence[Codes], ratios: Floats
) -> float:
    """Return the log of the credibility-weighted mean of A/B, from the leaves' sums."""
    whole = Recursion(information, parents, ratios)
    complement = whole.complements[0]
    return float(np.log(whole.climb(actual)[0] @ complement / (whole.information[0] @ complement)))


class Priceable(Protocol):
    """One hierarchy's units, given the other hierarchies, which any constants can price."""

    units: Units
    level: list[Codes]  # each unit's level in each tier

    def log_relativities(self, ratios: Floats) -> Floats: ...


# It takes a hierarchy's number and its left-out units, and returns its ratios 1/K.
ChooseRatios = Callable[[int, Priceable], Floats]


class Sweeps:
    """Crossed hierarchies, each of which takes the others' left-out relativities into μ."""

    def __init__(
        self, units: Units, hierarchies: Sequence[Hierarchy], power: float, toward_glm: bool = False
    ) -> None:
        self.units, self.hierarchies, self.power = units, hierarchies, power
        self.toward_glm = toward_glm
        self.parts: list[Floats | float] = [0.0] * len(hierarchies)  # left-out log relativities
        self.log_collective = 0.0
        self.errors: dict[int, Floats] = {}  # those of the left-out relativities, over φ

    def run(self, ratios: Sequence[Floats], choose: ChooseRatios | None = None) -> list[Floats]:
        """Sweep twice if the hierarchies cross. The last sweep may choose other ratios."""
        if len(self.hierarchies) > 1:
            self._sweep(ratios, None)
        return self._sweep(ratios, choose)

    def _sweep(self, ratios: Sequence[Floats], choose: ChooseRatios | None) -> list[Floats]:
        chosen = []
        for number, (hierarchy, own) in enumerate(zip(self.hierarchies, ratios, strict=True)):
            self.parts[number] = 0.0
            units = self.units.by_leaf(hierarchy).given(self.log_relativities(), self.power)
            if not self.toward_glm:
                actual, expected = (
                    sum_by(units.group, v, 0) for v in (units.actual, units.expected)
                )
                shift = log_collective(actual, expected, hierarchy.parents, own)
                self.log_collective += shift
                units = units.given(shift, self.power)
            left_out = LeftOut(units, hierarchy.parents)
            if choose is not None:
                pooled = units.pooled(len(hierarchy.parents[-1]))
                own = choose(number, LeftOut(pooled, hierarchy.parents))
                self.errors[number] = left_out.errors(own)
            self.parts[number] = left_out.log_relativities(own)
            chosen.append(own)
        return chosen

    def log_relativities(self) -> Floats:
        """Each unit's left-out log premium over μ."""
        return np.asarray(sum(self.parts, self.log_collective))

    def dispersion(self) -> float:
        """Estimate φ from the left-out residuals, after a run that chose the ratios."""
        units = self.units.given(self.log_collective, self.power)
        relativity = np.exp(self.log_relativities() - self.log_collective)
        error = np.asarray(sum(self.errors.values()))
        residual = units.actual - units.expected * relativity
        return dispersion.of_left_out_units(residual, units.expected, units.count, error)
