"""What cross-validation leaves out in turn: a row, or a group's rows in one fold.

A unit has the a and b of `recursion`. On a large table, a group's units that are alike are pooled
into one entry that stands for several equal units. Their number is chosen to keep the sum of
squared residuals, and with it the left-out deviance to the second order. That needs no random
split, so it depends neither on the order of the rows nor on the response's unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.portfolio.cells import Cells

EXACT_UP_TO = 20_000  # units; of more, those without claims are pooled
_THICK = 50  # units with claims per group, from which they too are pooled
_POOLED_FIELDS = "group", "actual", "expected", "count"  # units with folds are never pooled


@dataclass(frozen=True, kw_only=True)
class Units:
    """Each entry stands for `count` equal units, whose a and b it adds up."""

    group: Codes
    actual: Floats  # a
    expected: Floats  # b
    count: Floats  # from 1 up, and not always whole
    fold: Codes | None = None  # the units of one fold leave together; without it each leaves alone

    @classmethod
    def of_rows(cls, rows: Cells, log_mean: Floats, power: float) -> Units:
        """The rows as units, given each pattern's log mean. Those of a large table are pooled."""
        weight, response = rows.sums.weight, rows.sums.mean
        on_expected, groups = raised(log_mean, 2 - power), rows.shape[1]
        is_pooled = _pooling_pays(len(weight), groups)
        kept = np.flatnonzero(response > 0) if is_pooled else slice(None)
        actual = weight[kept] * response[kept] * raised(log_mean[rows.pattern[kept]], 1 - power)
        units = cls(
            group=rows.group[kept].astype(np.intp),
            actual=actual,
            expected=weight[kept] * on_expected[rows.pattern[kept]],
            count=np.ones(len(actual)),
        )
        if not is_pooled:
            return units
        claimless = weight.copy()
        claimless[kept] = 0.0
        expected = rows.matrix(claimless).per_group(on_expected)
        claimless *= claimless
        return units._with_claimless(expected, rows.matrix(claimless).per_group(on_expected**2))

    @classmethod
    def of_folds(
        cls, rows: Cells, unit: Codes, fold: Codes | None, log_mean: Floats, power: float
    ) -> Units:
        """``unit`` numbers each entry's combination of group and fold, and ``fold`` is per unit."""
        weight, size = rows.sums.weight, int(unit.max()) + 1
        actual = weight * rows.sums.mean * raised(log_mean, 1 - power)[rows.pattern]
        return cls(
            group=map_levels(unit, rows.group, size),
            actual=sum_by(unit, actual, size),
            expected=sum_by(unit, weight * raised(log_mean, 2 - power)[rows.pattern], size),
            count=np.ones(size),
            fold=fold,
        )

    def by_leaf(self, hierarchy: Hierarchy) -> Units:
        """Return the same units with the hierarchy's leaves as their groups."""
        return replace(self, group=hierarchy.leaf[self.group])

    def given(self, log_relativity: Floats | float, power: float) -> Units:
        """Return the same units with a relativity taken into μ."""
        actual = self.actual if power == 1 else self.actual * np.exp((1 - power) * log_relativity)
        expected = self.expected * np.exp((2 - power) * log_relativity)
        return replace(self, actual=actual, expected=expected)

    def pooled(self, groups: int) -> Units:
        """Pool the units into fewer entries, if there are many."""
        if not _pooling_pays(len(self.group), groups):
            return self
        kept = np.flatnonzero(self.actual > 0)
        claims = Units(**{name: getattr(self, name)[kept] for name in _POOLED_FIELDS})
        expected = self.expected.copy()
        expected[kept] = 0.0
        sums = (sum_by(self.group, v, groups) for v in (expected, expected**2 / self.count))
        return claims._with_claimless(*sums)

    def _with_claimless(self, expected: Floats, squares: Floats) -> Units:
        """Add an entry per group for its units without claims, whose Σb and Σb² are given."""
        filled = np.flatnonzero(squares)
        claimless = Units(
            group=filled,
            actual=np.zeros(len(filled)),
            expected=expected[filled],
            count=np.maximum(expected[filled] ** 2 / squares[filled], 1),
        )
        is_thick = len(self.group) > max(EXACT_UP_TO, _THICK * len(expected))
        claims = self._by_side(expected) if is_thick else self
        both = vars(claims), vars(claimless)
        return Units(
            **{name: np.concatenate([part[name] for part in both]) for name in _POOLED_FIELDS}
        )

    def _by_side(self, claimless: Floats) -> Units:
        """Pool each group's units into two entries: those above its own mean, and the others.

        ``claimless`` is each group's Σb over the units without claims.
        """
        size = len(claimless)
        actual, expected = (sum_by(self.group, v, size) for v in (self.actual, self.expected))
        # The cut lies just below the mean, so that rounding cannot move a unit that equals it.
        mean = actual / (expected + claimless) * (1 - 1e-5)
        residual = self.actual - self.expected * mean[self.group]
        side = 2 * self.group + (residual > 0)
        actual, expected, total, squares = (
            sum_by(side, values, 2 * size)
            for values in (self.actual, self.expected, residual, residual**2 / self.count)
        )
        filled = np.flatnonzero(expected)
        return Units(
            group=filled // 2,
            actual=actual[filled],
            expected=expected[filled],
            count=np.maximum(total[filled] ** 2 / np.maximum(squares[filled], 1e-300), 1),
        )


UnitsAt = Callable[[Floats, float], Units]  # each pattern's log mean, and the power -> the units


def _pooling_pays(units: int, groups: int) -> bool:
    return units > max(EXACT_UP_TO, 2 * groups)
