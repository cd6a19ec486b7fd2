"""Each row's relativity with that row left out, in closed form.

The symbols a, b, A, B, K, z and U are those of `recursion`. To leave a row out, take its a and b
from its level of the lowest tier, recompute what that level passes up, and so on to the top; then
come down with those values. That is one pass per tier, for all rows at once.

What is left out is a *unit*: a row, or a group's rows in one fold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.irls import growth, raised
from hiercred.estimators.recursion import Hierarchy, recurse
from hiercred.portfolio.cells import Cells

EXACT_UP_TO = 20_000  # units; of more, those that are alike are pooled
_CHUNK = 1 << 16  # rows at a time, so that temporaries stay in the cache
_SMALLEST_RELATIVITY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Units:
    """Each entry stands for `count` equal units, whose a and b it adds up."""

    group: Codes
    actual: Floats  # a
    expected: Floats  # b
    count: Floats  # from 1 up, and not always whole

    @classmethod
    def of_rows(cls, rows: Cells, log_mean: Floats, power: float) -> Units:
        """The rows as units, given each pattern's log mean. Those of a large table are pooled."""
        on_actual, on_expected = raised(log_mean, 1 - power), raised(log_mean, 2 - power)
        size, groups = len(rows.group), rows.shape[1]

        def part(span: slice) -> Units:
            pattern, weight = rows.pattern[span].astype(np.intp), rows.sums.weight[span]
            return cls(
                group=rows.group[span].astype(np.intp),
                actual=weight * rows.sums.mean[span] * on_actual[pattern],
                expected=weight * on_expected[pattern],
                count=np.broadcast_to(1.0, len(weight)),
            )

        if not _pooling_pays(size, groups):
            return part(slice(None))
        step = max(_CHUNK, 16 * groups)
        spans = (slice(start, start + step) for start in range(0, size, step))
        return _pooled(np.asarray(sum(part(span)._moments(groups) for span in spans)))

    @classmethod
    def of_folds(cls, rows: Cells, unit: Codes, log_mean: Floats, power: float) -> Units:
        """``unit`` numbers each entry's combination of group and fold."""
        weight, size = rows.sums.weight, int(unit.max()) + 1
        group = np.empty(size, np.intp)
        group[unit] = rows.group
        actual = weight * rows.sums.mean * raised(log_mean, 1 - power)[rows.pattern]
        return cls(
            group=group,
            actual=sum_by(unit, actual, size),
            expected=sum_by(unit, weight * raised(log_mean, 2 - power)[rows.pattern], size),
            count=np.ones(size),
        )

    def by_leaf(self, hierarchy: Hierarchy) -> Units:
        """The same with the hierarchy's lowest levels as the groups."""
        return replace(self, group=hierarchy.leaf[self.group])

    def pooled(self, groups: int) -> Units:
        """Two entries per group, if there are many units: those above their mean, and the others.

        Their counts keep Σ(a - b)², so the left-out deviance is kept to the second order.
        """
        return _pooled(self._moments(groups)) if _pooling_pays(len(self.group), groups) else self

    def _moments(self, groups: int) -> Floats:
        residual = self.actual - self.expected
        side = 2 * self.group + (residual > 0)
        sums = (self.actual, self.expected, residual * residual / self.count)
        return np.array([sum_by(side, values, 2 * groups) for values in sums])

    def given(self, log_relativity: Floats | float, power: float) -> Units:
        """The same with a relativity taken into μ."""
        actual = self.actual
        if power != 1:
            actual = actual * np.exp((1 - power) * log_relativity)
        return replace(
            self, actual=actual, expected=self.expected * np.exp((2 - power) * log_relativity)
        )

    def gains(self, log_relativity: Floats, power: float) -> Floats:
        """How much of each entry's half deviance a relativity removes."""
        rise = self.actual * growth(log_relativity, 1 - power)
        return rise - self.expected * growth(log_relativity, 2 - power)


def _pooling_pays(units: int, groups: int) -> bool:
    return units > max(EXACT_UP_TO, 2.5 * groups)


def _pooled(moments: Floats) -> Units:
    sides = np.flatnonzero(moments[1])
    actual, expected, squares = moments[:, sides]
    count = np.divide((actual - expected) ** 2, squares, out=np.ones(len(sides)), where=squares > 0)
    return Units(group=sides // 2, actual=actual, expected=expected, count=np.maximum(count, 1))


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
        self.level = [units.group]  # each unit's level in each tier
        for parent in reversed(parents[1:]):
            self.level.insert(0, parent[self.level[0]])

    def _climb(self, ratios: Floats) -> Sequence[tuple[Floats, Floats]]:
        """Per tier from the top down, each unit's left-out A and 1 - z. ``ratios`` are 1/K."""
        actual, information = self.actual, self.information
        rest_actual, rest_information = self.rest_actual, self.rest_information
        climbed = []
        for tier in reversed(range(len(ratios))):
            rest_complement = 1 / (1 + ratios[tier] * rest_information)
            climbed.append((rest_actual, rest_complement))
            if tier:
                parent, level = self.parents[tier], self.level[tier]
                complement = 1 / (1 + ratios[tier] * information)
                passed_actual, passed_information = actual * complement, information * complement
                actual = sum_by(parent, passed_actual, 0)
                information = sum_by(parent, passed_information, 0)
                # What the level's siblings pass up, and what it passes up without the unit.
                rest_actual = rest_actual * rest_complement
                rest_actual += (actual[parent] - passed_actual)[level]
                rest_information = rest_information * rest_complement
                rest_information += (information[parent] - passed_information)[level]
        return climbed[::-1]

    def log_relativities(self, ratios: Floats) -> Floats:
        """Each unit's left-out log U, from U = 1 at the root."""
        relativity: Floats = np.ones(1)
        for ratio, (actual, complement) in zip(ratios, self._climb(ratios), strict=True):
            relativity = complement * (relativity + ratio * actual)
        return np.log(np.maximum(relativity, _SMALLEST_RELATIVITY))

    def errors(self, ratios: Floats) -> Floats:
        """The mean squared error of each unit's left-out U, over the dispersion."""
        error: Floats = np.zeros(1)
        for ratio, (_, complement) in zip(ratios, self._climb(ratios), strict=True):
            error = complement * (ratio + complement * error)
        return error


def _collective(units: Units, parents: Sequence[Codes], ratios: Floats) -> float:
    """The credibility-weighted mean of a/b. The groups must be the hierarchy's leaves."""
    actual, information = (sum_by(units.group, v, 0) for v in (units.actual, units.expected))
    with np.errstate(divide="ignore"):
        top = recurse(actual, information, parents, 1 / ratios)[0]
    return float(top.actual @ top.complement / (top.information @ top.complement))


# The hierarchy's number and its units, given the others -> its ratios 1/K.
ChooseRatios = Callable[[int, Units], Floats]


class Sweeps:
    """Crossed hierarchies, each of which takes the others' left-out relativities into μ."""

    def __init__(
        self, units: Units, hierarchies: Sequence[Hierarchy], power: float, toward_glm: bool = False
    ) -> None:
        self.units, self.hierarchies, self.power = units, hierarchies, power
        self.toward_glm = toward_glm
        self.parts: list[Floats | float] = [0.0] * len(hierarchies)  # left-out log relativities
        self.log_collective = 0.0
        self._last: dict[int, tuple[LeftOut, Floats]] = {}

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
                shift = np.log(_collective(units, hierarchy.parents, own))
                self.log_collective += shift
                units = units.given(shift, self.power)
            chosen.append(own if choose is None else choose(number, units))
            left_out = LeftOut(units, hierarchy.parents)
            self.parts[number] = left_out.log_relativities(chosen[-1])
            self._last[number] = left_out, chosen[-1]
        return chosen

    def log_relativities(self) -> Floats:
        """Each unit's left-out log premium over μ."""
        return np.asarray(sum(self.parts, self.log_collective))

    def dispersion(self) -> float:
        """φ from the left-out residuals, less what the relativities' own errors add to them."""
        units = self.units.given(self.log_collective, self.power)
        relativity = np.exp(self.log_relativities() - self.log_collective)
        error = sum(left_out.errors(ratios) for left_out, ratios in self._last.values())
        squares = (units.actual - units.expected * relativity) ** 2
        return float(
            (squares / (units.count + units.expected * error)).sum() / units.expected.sum()
        )
