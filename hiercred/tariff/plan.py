"""Everything that a tariff knows, as plain frozen data. `Tariff` presents it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hiercred.arrays import Codes, Floats
from hiercred.errors import DataError
from hiercred.tariff.lookup import Lookup


@dataclass(frozen=True, kw_only=True)
class Origin:
    """How a tariff was made from fits."""

    formulas: dict[str, str]  # by part
    response: str | None  # what the premiums estimate, if that is known
    is_balanced: bool  # to that response
    weights: str | None  # the column's name
    weights_were_array: bool
    missing: str
    decimals: int | None
    load: float
    # Of the premiums from the product of the fits, as shares of it, before the load.
    largest_departure: float
    mean_departure: float

    def weights_for(self, data: Any) -> Any:
        """The weights of other data, unless the user names them."""
        if self.weights_were_array:
            raise DataError(
                "The tariff's weights were an array, so the weights of these data are not known. "
                "Pass weights=."
            )
        return self.weights


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The relativities that one call of `select` changed for one reason."""

    step: int
    table: str
    reason: str  # "set", "bounded" or "balanced"
    lines: Codes
    before: Floats
    after: Floats


@dataclass(frozen=True, kw_only=True)
class Plan:
    base_rate: float
    tables: dict[str, Lookup]
    origin: Origin | None = None  # None for tables that were brought in
    selections: tuple[Selection, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for t in self.tables.values() for name in t.columns))
