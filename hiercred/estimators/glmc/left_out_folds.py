"""Each unit's relativity with its whole fold left out of every tier of every hierarchy.

Crossed hierarchies have no closed form for this, as each one's sums depend on the others'
relativities. So the credibility is refitted without each fold, while the fixed part, the collective
and the constants are held. All folds are fitted at once, as copies of the hierarchies side by side.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.acceleration import solve_fixed_point
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.jewell import SMALLEST_RELATIVITY
from hiercred.estimators.credibility.recursion import Hierarchy, Recursion, tier_levels
from hiercred.estimators.glmc.left_out import ChooseRatios, Sweeps, log_collective
from hiercred.estimators.glmc.units import Units

# Backfitting starts from relativities of 1, so no fold is seen even if it stops early.
_PRECISION, _MOST_SWEEPS = 1e-5, 30


class _Copies:
    """A hierarchy once per fold. Level i of copy f has the number f · (the tier's levels) + i."""

    def __init__(self, hierarchy: Hierarchy, folds: int) -> None:
        self.hierarchy, self.size = hierarchy, len(hierarchy.parents[-1])
        copy = np.arange(folds)[:, None]
        above = [0, *map(len, hierarchy.parents[:-1])]
        self.parents: list[Codes] = [
            (copy * size + parent).ravel()
            for size, parent in zip(above, hierarchy.parents, strict=True)
        ]
        self.leaf: Codes = (copy * self.size + hierarchy.leaf).ravel()  # of each fold and group


class _Refitted:
    """One hierarchy without each fold, for any constants. It serves a search as `LeftOut` does."""

    def __init__(self, copies: _Copies, actual: Floats, information: Floats) -> None:
        self.copies, self.actual, self.information = copies, actual, information

    def of_leaves(self, ratios: Floats) -> Floats:
        """Return the log U of each leaf in each copy."""
        recursion = Recursion(self.information, self.copies.parents, ratios)
        relativity = recursion.descend(recursion.climb(self.actual), 1.0)[-1]
        return np.log(np.maximum(relativity, SMALLEST_RELATIVITY))

    def errors(self, ratios: Floats) -> Floats:
        """Return the mean squared error of each of those U, over the dispersion."""
        recursion = Recursion(self.information, self.copies.parents, ratios)
        error: Floats = np.zeros(1)
        for parent, ratio, own in zip(
            recursion.parents, ratios, recursion.complements, strict=True
        ):
            error = own * (ratio + own * error[parent])
        return error


class _LeftOutFolds:
    """One hierarchy as a search needs it. A leaf's units in one fold share a U, and add up."""

    def __init__(self, refitted: _Refitted, units: Units, place: Codes) -> None:
        self.refitted, copies = refitted, refitted.copies
        actual, expected = (sum_by(place, v, 0) for v in (units.actual, units.expected))
        self.filled = filled = np.flatnonzero(expected)
        self.units = Units(
            group=filled % copies.size,
            actual=actual[filled],
            expected=expected[filled],
            count=np.ones(len(filled)),
        )
        self.level = tier_levels(self.units.group, copies.hierarchy.parents)

    def log_relativities(self, ratios: Floats) -> Floats:
        return self.refitted.of_leaves(ratios)[self.filled]


class FoldSweeps(Sweeps):
    """Sweeps over units that have folds. A last copy keeps every fold, and sets the collective."""

    def __init__(
        self, units: Units, hierarchies: Sequence[Hierarchy], power: float, toward_glm: bool = False
    ) -> None:
        super().__init__(units, hierarchies, power, toward_glm)
        assert units.fold is not None
        shape = int(units.fold.max()) + 2, int(units.group.max()) + 1
        self.place = units.fold * shape[1] + units.group  # each unit's fold and group
        self.copies = [_Copies(hierarchy, shape[0]) for hierarchy in hierarchies]
        self.staying = []  # the a and the b that each group has outside each fold
        for values in (units.actual, units.expected):
            by_fold = sum_by(self.place, values, shape[0] * shape[1]).reshape(shape)
            self.staying.append((by_fold.sum(axis=0) - by_fold).ravel())

    def run(self, ratios: Sequence[Floats], choose: ChooseRatios | None = None) -> list[Floats]:
        """Backfit the hierarchies. One more sweep may then choose other ratios."""
        state: Floats = np.zeros(sum(len(copies.parents[-1]) for copies in self.copies))
        if len(self.copies) > 1:
            state = solve_fixed_point(
                lambda x: self._refit(x, list(ratios)), state, _PRECISION, _MOST_SWEEPS, memory=6
            ).value
        chosen = list(ratios)
        self._refit(state, chosen, choose, is_last=True)
        return chosen

    def _refit(
        self,
        state: Floats,
        ratios: list[Floats],
        choose: ChooseRatios | None = None,
        is_last: bool = False,
    ) -> Floats:
        """Sweep once. The state is the leaves' log U, and chosen ratios replace the given ones."""
        ends = np.cumsum([len(copies.parents[-1]) for copies in self.copies], dtype=int)
        leaves, exponents = np.split(state, ends)[:-1], (1 - self.power, 2 - self.power)
        of_group = sum(own[copies.leaf] for own, copies in zip(leaves, self.copies, strict=True))
        if is_last:
            self.parts = [x[c.leaf[self.place]] for x, c in zip(leaves, self.copies, strict=True)]
        sums = [v * np.exp(e * of_group) for v, e in zip(self.staying, exponents, strict=True)]
        for number, (copies, old) in enumerate(zip(self.copies, leaves, strict=True)):
            actual, information = (
                sum_by(copies.leaf, values, 0) * raised(self.log_collective - old, exponent)
                for values, exponent in zip(sums, exponents, strict=True)
            )
            if not self.toward_glm:
                whole = actual[-copies.size :], information[-copies.size :]
                shift = log_collective(*whole, copies.hierarchy.parents, ratios[number])
                self.log_collective += shift
                actual *= np.exp(exponents[0] * shift)
                information *= np.exp(exponents[1] * shift)
            refitted = _Refitted(copies, actual, information)
            if is_last:
                place, self.parts[number] = copies.leaf[self.place], 0.0
                if choose is not None:
                    units = self.units.given(self.log_relativities(), self.power)
                    ratios[number] = choose(number, _LeftOutFolds(refitted, units, place))
                self.parts[number] = refitted.of_leaves(ratios[number])[place]
                self.errors[number] = refitted.errors(ratios[number])[place]
            leaves[number] = refitted.of_leaves(ratios[number])
            for values, exponent in zip(sums, exponents, strict=True):
                if exponent:
                    values *= raised(leaves[number] - old, exponent)[copies.leaf]
        return np.concatenate([np.zeros(0), *leaves])


def sweeps_over(
    units: Units, hierarchies: Sequence[Hierarchy], power: float, toward_glm: bool = False
) -> Sweeps:
    """Leave out whole folds if the units have them, and otherwise each unit alone."""
    return (Sweeps if units.fold is None else FoldSweeps)(units, hierarchies, power, toward_glm)
