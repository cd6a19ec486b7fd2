"""Everything that a tariff knows, as plain frozen data. `Tariff` presents it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import DataError
from hiercred.tariff.lookup import Lookup

TOLERANCE = 0.005  # the share by which automatic bands may move a premium from the fits
REASONS = ("set", "bounded", "balanced", "grouped")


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
    """The relativities that one call of `select` or `group` changed for one reason."""

    step: int
    table: str
    reason: str  # one of REASONS
    lines: Codes
    before: Floats
    after: Floats
    former: Lookup | None = None  # the table that had these lines, if `group` has replaced it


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


@dataclass(frozen=True, kw_only=True)
class Plan:
    base_rate: float
    tables: dict[str, Lookup]
    origin: Origin | None = None  # None for tables that were brought in
    selections: tuple[Selection, ...] = ()
    groupings: tuple[Grouping, ...] = ()
    coverage: dict[str, Coverage] = field(default_factory=dict)  # by column
    bounds: dict[str, Limits] = field(default_factory=dict)  # those that were selected, by table
    workbook_weights: str | None = None  # the column of weights that its workbook named

    @property
    def weights(self) -> str | None:
        """The column of exposures that the premiums are per unit of, if it is known."""
        return self.workbook_weights if self.origin is None else self.origin.weights

    @property
    def names_weights(self) -> bool:
        """Whether the tariff says what its weights are, or that it has none."""
        return self.origin is not None or self.weights is not None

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
        return self.selections[-1].step + 1 if self.selections else 1

    def set_lines(self, name: str) -> Mask:
        """Which relativities of a table the user has set."""
        is_set = np.zeros(len(self.tables[name].relativity), bool)
        for selection in self.selections:
            if selection.table == name and selection.reason == "set" and selection.former is None:
                is_set[selection.lines] = True
        return is_set

    @property
    def departure(self) -> tuple[float, float] | None:
        """The largest and the mean share by which banding, rounding and grouping move premiums.

        The steps were measured apart. Their largest shares compound to a bound, and their means
        combine as independent errors do.
        """
        steps: list[Origin | Grouping] = [*filter(None, [self.origin]), *self.groupings]
        if not steps:
            return None
        largest = 0.0
        for step in steps:
            largest += step.largest_departure * (1 + largest)
        return largest, math.hypot(*(step.mean_departure for step in steps))
