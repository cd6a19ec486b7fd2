"""Everything that a tariff knows, as plain frozen data. `Tariff` presents it."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import DataError
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup

TOLERANCE = 0.005  # the share by which automatic bands may move a premium from the fits
SELECTED = ("set", "bounded", "balanced")  # the reasons that `select` gives
REASONS = (*SELECTED, "grouped", "simplified", "kept", "rebased", "dropped", "rerated")


class Limits(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Origin:
    """How a tariff was made from fits."""

    formulas: dict[str, str]  # each part's formula
    response: str | None  # what the premiums estimate, if that is known
    is_balanced: bool  # whether the base rate was loaded to that response
    weights: str | None  # the column's name
    weights_were_array: bool
    missing: str
    decimals: int | None
    load: float
    # The shares by which premiums depart from the product of the fits, before the load.
    largest_departure: float
    mean_departure: float
    drift: float = 1.0  # the factor by which selections without data have moved the total premium


@dataclass(frozen=True, kw_only=True)
class Coverage:
    """The values of a numeric column that its bands were made for."""

    data: Limits  # where the data ended
    usual: Limits  # a value beyond these is so far outside that it may be a mistake
    followed: Limits  # beyond these the fits move away from the outer bands
    # Between these limits, if any, the bands follow the fits at whole numbers only.
    whole_only: Limits | None
    by_number: bool  # each whole number got a band, and then equal neighbours were joined


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The relativities that one call, such as `select`, changed for one reason."""

    step: int
    table: str
    reason: str  # one of REASONS
    lines: Codes
    before: Floats
    after: Floats
    former: Lookup | None = None  # the table that had these lines, if it was replaced since


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """What one call of `group` did."""

    table: str
    merged: tuple[str, ...]  # the tables that it replaced
    levels: int
    groups: int | None
    default_group: int | None
    keeps_default: bool  # the default comes from the earlier one, and not from the mean
    # The shares by which it moved the premiums.
    largest_departure: float
    mean_departure: float
    parent_table: str | None = None  # with parent=, the table to whose lines this one is relative


@dataclass(frozen=True, kw_only=True)
class Reduction:
    """What one call of `simplify` or `drop` did."""

    step: int
    reason: str  # "simplified" or "dropped"
    removed: tuple[str, ...]  # the tables that went
    lines_before: int
    lines_after: int
    # The shares by which it moved the premiums.
    largest_departure: float
    mean_departure: float


@dataclass(frozen=True, kw_only=True)
class Plan:
    base_rate: float
    tables: dict[str, Lookup]
    origin: Origin | None = None  # None for tables that were brought in
    selections: tuple[Selection, ...] = ()
    groupings: tuple[Grouping, ...] = ()
    reductions: tuple[Reduction, ...] = ()
    coverage: dict[str, Coverage] = field(default_factory=dict)  # by column
    bounds: dict[str, Limits] = field(default_factory=dict)  # those that were selected, by table
    workbook_weights: str | None = None  # the column of weights that its workbook named
    workbook_has_offsets: bool = False  # its workbook said that its fits had no weights

    @property
    def weights(self) -> str | None:
        """The column of exposures that the premiums are per unit of, if it is known."""
        return self.workbook_weights if self.origin is None else self.origin.weights

    @property
    def names_weights(self) -> bool:
        """Whether the tariff says what its weights are, or that it has none."""
        return self.origin is not None or self.weights is not None

    @property
    def is_per_row(self) -> bool:
        """Whether it comes from fits without a column of weights, whose units are an offset's."""
        return self.workbook_has_offsets if self.origin is None else self.origin.weights is None

    def weights_for(self, data: Any) -> Any:
        """Give the weights of other data, for a user who has not named them."""
        if self.origin is not None and self.origin.weights_were_array:
            raise DataError(
                "The tariff's weights were an array, so the weights of these data are not known. "
                "Pass weights=."
            )
        return self.weights

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for t in self.tables.values() for name in t.columns))

    @property
    def units(self) -> list[str]:
        """The columns that the price is proportional to."""
        return [table.columns[0] for table in self.tables.values() if table.is_per_unit]

    @property
    def next_step(self) -> int:
        steps = [s.step for s in self.selections] + [r.step for r in self.reductions]
        return max(steps, default=0) + 1

    @property
    def lines(self) -> int:
        """The number of lines that its tables list."""
        return sum(int(table.listed().sum()) for table in self.tables.values())

    def without(self, names: Collection[str]) -> Plan:
        """The plan without these tables. Their selections stay in the history, and bind no more."""
        return replace(
            self,
            tables={name: table for name, table in self.tables.items() if name not in names},
            selections=tuple(
                replace(s, former=s.former or self.tables[s.table]) if s.table in names else s
                for s in self.selections
            ),
            bounds={name: limits for name, limits in self.bounds.items() if name not in names},
        )

    def with_tables(self, tables: dict[str, Lookup]) -> Plan:
        """The plan with these tables, and the coverage of the columns that they band."""
        keys = [key for table in tables.values() for key in table.keys]
        banded = {key.column for key in keys if isinstance(key, Bands)}
        coverage = {column: own for column, own in self.coverage.items() if column in banded}
        return replace(self, tables=tables, coverage=coverage)

    def parent_table(self, name: str) -> str | None:
        """The table to whose lines this one is relative, after `group` with a parent."""
        parents = [g.parent_table for g in self.groupings if g.table == name]
        return parents[-1] if parents and parents[-1] in self.tables else None

    def set_lines(self, name: str) -> Mask:
        """Which relativities of a table the user has set."""
        is_set = np.zeros(len(self.tables[name].relativity), bool)
        for selection in self.selections:
            is_current = selection.table == name and selection.former is None
            if is_current and selection.reason in ("set", "kept"):
                is_set[selection.lines] = True
        return is_set

    @property
    def departure(self) -> tuple[float, float] | None:
        """The largest and the mean share by which banding, rounding and later steps move premiums.

        The steps were measured apart. Their largest shares compound to a bound, and their means
        combine as independent errors do.
        """
        steps: list[Origin | Grouping | Reduction] = [*self.groupings, *self.reductions]
        if self.origin is not None:
            steps.insert(0, self.origin)
        if not steps:
            return None
        largest = 0.0
        for step in steps:
            largest += step.largest_departure * (1 + largest)
        return largest, math.hypot(*(step.mean_departure for step in steps))
