"""What a rerated table must keep: its selections, its bounds, its shape and its base."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import HiercredError
from hiercred.tariff.keys import Bands, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Limits, Plan

DIRECTIONS = {"increasing": 1, "decreasing": -1}
_LEAST_SHARE = 1e-9  # of the weight, for a line without rows


@dataclass(frozen=True, kw_only=True)
class Rules:
    before: Floats  # the relativities
    weights: Floats  # of the lines, in the new data
    is_fixed: Mask
    bounds: Limits
    base: int | None  # the line that stays at 1, so that the others are relative to it
    direction: int
    runs: list[Codes]  # the lines that must be monotone together, each in order

    @classmethod
    def of(cls, plan: Plan, name: str, weights: Floats, shape: str | None) -> Rules:
        table = plan.tables[name]
        is_one, base = table.relativity == 1, None
        if table.has_default and is_one[-1]:
            base = table.size
        elif is_one.any():
            base = int(np.where(is_one, weights, -1).argmax())
        rules = cls(
            before=table.relativity,
            weights=weights + _LEAST_SHARE * weights.sum(),
            is_fixed=plan.set_lines(name) | (table.relativity == 0),
            bounds=plan.bounds.get(name, Limits(0.0, np.inf)),
            base=base,
            direction=0 if shape is None else DIRECTIONS[shape],
            runs=[] if shape is None else _runs(name, table),
        )
        for run in rules.runs:
            if (rules.direction * np.diff(rules.before[run[rules.is_fixed[run]]]) < 0).any():
                raise HiercredError(f"The selections of the table {name!r} are not {shape}.")
        return rules

    def applied(self, moves: Floats) -> Floats:
        """The relativities after these log moves, whose common level is no matter."""
        if not (moves.any() or self.runs):
            return self.before
        free = ~self.is_fixed
        if self.base is not None:
            level = moves[self.base]
        else:
            level = np.average(moves[free], weights=self.weights[free]) if free.any() else 0.0
        after = np.where(free, self.before * np.exp(moves - level), self.before)
        for run in self.runs:
            after[run] = self._monotone(after[run], run)
        if self.base is not None and free.all() and self.bounds == (0, np.inf):
            after /= after[self.base]
        return np.where(free, after.clip(*self.bounds), self.before)

    def _monotone(self, values: Floats, run: Codes) -> Floats:
        """The nearest monotone values that pass through the fixed ones."""
        order = slice(None, None, self.direction)
        values, is_fixed = values[order], self.is_fixed[run][order]
        if (np.diff(values) < 0).any():
            floor = np.maximum.accumulate(np.where(is_fixed, values, 0.0))
            ceiling = np.minimum.accumulate(np.where(is_fixed, values, np.inf)[::-1])[::-1]
            values = scipy.optimize.isotonic_regression(values, weights=self.weights[run][order]).x
            values = values.clip(floor, ceiling)
        return values[order]

    def rounded(self, after: Floats, decimals: int | None) -> Floats:
        """Rounding keeps the order, the bounds and the lines that have not moved."""
        if decimals is None:
            return after
        rounded = np.maximum(after.round(decimals), 10.0**-decimals).clip(*self.bounds)
        rounded = np.where(after == self.before, after, rounded)
        for run in self.runs:
            rounded[run] = self._monotone(rounded[run], run)
        return rounded


def ordered_key(name: str, table: Lookup) -> int:
    """The position of the key along which the table can have a shape."""
    banded = [position for position, key in enumerate(table.keys) if isinstance(key, Bands)]
    if len(banded) == 1 or (len(table.keys) == 1 and not table.is_per_unit):
        return banded[0] if banded else 0
    raise HiercredError(
        f"The table {name!r} has no one direction. A shape needs a single key, or one key of bands."
    )


def _runs(name: str, table: Lookup) -> list[Codes]:
    """Numbers go by their values, and other labels as the table lists them."""
    position = ordered_key(name, table)
    key, codes = table.keys[position], table.first[:, position]
    lines = np.flatnonzero(codes < (key.band_count if isinstance(key, Bands) else len(key)))
    lines = lines[codes[lines] != key.missing_code]
    if isinstance(key, Bands):
        lines = lines[np.argsort(codes[lines], kind="stable")]
    elif isinstance(key, Labels) and key.labels.dtype.kind in "iufb":
        lines = lines[key.labels[codes[lines]].argsort()]
    if len(table.keys) == 1:
        return [lines]
    others = np.delete(table.first[lines], position, axis=1)
    return [lines[run] for run in pd.Series(lines).groupby(list(others.T)).indices.values()]
