"""What the GLM needs of each pattern's rows: the score, the curvature and the gain of a step.

This is the one seam between a family and the solver. `PatternSums` serves a Tweedie power, where
two sums per pattern suffice, and `PatternEntries` any `Family`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.families import Family
from hiercred.estimators.base.irls import LARGEST_STEP, Point, gain, raised
from hiercred.formula.matrices.indexed import spans
from hiercred.portfolio.cells import Cells


@dataclass(frozen=True, kw_only=True)
class PatternSlopes:
    """The likelihood around one point, by pattern and at a dispersion of 1."""

    score: Floats
    curvature: Floats  # Newton's weights
    information: Floats  # Fisher's; the same array where the two are equal
    gain: Callable[[Floats], float]  # how much the likelihood rises when the patterns move
    squares: Callable[[], Floats] | None  # Pearson's statistic; None if the dispersion is 1
    reach: float = LARGEST_STEP  # how far one step may move a pattern


@dataclass(frozen=True, kw_only=True)
class PatternSums:
    """Each pattern's sums, given its rows' relativities U."""

    cells: Cells
    power: float
    totals: Floats  # Σ w·y·U^(1-p)
    weights: Floats  # Σ w·U^(2-p)
    of_group: Floats  # log U

    @classmethod
    def given(cls, cells: Cells, of_group: Floats, power: float) -> PatternSums:
        return cls(
            cells=cells,
            power=power,
            totals=cells.totals.per_pattern(raised(of_group, 1 - power)),
            weights=cells.weights.per_pattern(raised(of_group, 2 - power)),
            of_group=of_group,
        )

    def at(self, point: Point) -> PatternSlopes:
        power, expected = self.power, self.information(point)
        actual = self.totals if power == 1 else self.totals * point.on_totals
        return PatternSlopes(
            score=actual - expected,
            curvature=expected if power == 1 else (power - 1) * actual + (2 - power) * expected,
            information=expected,
            gain=partial(gain, actual, expected, power=power),
            squares=partial(self._squares, point, actual, expected),
        )

    def information(self, point: Point) -> Floats:
        return self.weights * point.on_weights

    def _squares(self, point: Point, actual: Floats, expected: Floats) -> Floats:
        """Return each pattern's share of Pearson's statistic, which rounding cannot make zero."""
        raw = self.cells.raw_squares.per_pattern(raised(self.of_group, -self.power))
        for span in spans(len(raw)):  # in place, since a large new array is slow
            part, on_totals = raw[span], point.on_totals[span]
            part *= on_totals  # in this order, a vanishing mean gives no 0 · ∞
            part *= on_totals
            part /= point.on_weights[span]
            np.maximum(part + expected[span] - 2 * actual[span], 1e-10 * part, out=part)
        return raw


class PatternEntries:
    """A family's entries, summed by pattern, given each group's effect."""

    def __init__(self, cells: Cells, of_group: Floats, family: Family) -> None:
        self.sums, self.family, self.size = cells.sums, family, cells.shape[0]
        self.pattern = cells.pattern.astype(np.intp, copy=False)
        self.effects = of_group[cells.group] if of_group.any() else 0.0

    def at(self, point: Point) -> PatternSlopes:
        here = self.family.at(self.sums, point.log_mean[self.pattern] + self.effects)
        information = self._totals(here.information)
        is_canonical = here.curvature is here.information

        def squares() -> Floats:
            return np.maximum(self._totals(here.squares), 1e-10 * information)

        return PatternSlopes(
            score=self._totals(here.score),
            curvature=information if is_canonical else self._totals(here.curvature),
            information=information,
            gain=lambda move: here.gain(move[self.pattern]),
            squares=squares if self.family.has_dispersion else None,
            reach=here.reach,
        )

    def information(self, point: Point) -> Floats:
        linear = point.log_mean[self.pattern] + self.effects
        return self._totals(self.family.at(self.sums, linear).information)

    def _totals(self, values: Floats) -> Floats:
        return sum_by(self.pattern, values, self.size)
