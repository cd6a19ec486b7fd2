"""The book of business on which a tariff is banded and balanced."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import warn
from hiercred.formula.expressions.patterns import read_covariate
from hiercred.portfolio.checks import screen
from hiercred.portfolio.table import (
    Table,
    from_rows,
    open_source,
    read_weights,
    require_rows,
    to_pandas,
)
from hiercred.results.sample import parse_response
from hiercred.tariff.keys import Columns, PerUnit
from hiercred.tariff.plan import Plan


@dataclass(frozen=True)
class Book:
    """The rows that count: those with a weight, less any that missing="drop" leaves out."""

    rows: Columns
    weights: Floats
    response: Floats  # zeros if none was asked for

    def is_weighted_by(self, column: str) -> bool:
        return np.allclose(self.weights, self.rows.numbers(column), rtol=1e-6, atol=0)

    def unweighted(self) -> Book:
        return replace(self, weights=np.ones(len(self.weights)))

    def exposure(self, plan: Plan) -> Floats:
        """The weights or, if there are none, the units that the tariff is proportional to."""
        keys = [table.keys[0] for table in plan.tables.values()]
        units = [key for key in keys if isinstance(key, PerUnit)]
        return units[0].units(self.rows) if units and (self.weights == 1).all() else self.weights


def departures(before: Floats, after: Floats) -> Floats:
    """The share by which each premium has moved. From zero, any move counts as all of it."""
    shares = (after != before).astype(float)
    return np.divide(abs(after - before), before, out=shares, where=before > 0)


def book_of(plan: Plan, data: Any, weights: Any, purpose: str, more: Sequence[str] = ()) -> Book:
    """Other data, read as the tariff's own were. The weights multiply its premiums to the total."""
    origin, is_given = plan.origin, weights is not None
    if not is_given:
        weights = plan.weights_for(data)
    missing = "raise" if origin is None else origin.missing
    columns = list(dict.fromkeys([*plan.columns, *more]))
    keys = [key for table in plan.tables.values() for key in table.keys]
    priced = {key.column for key in keys if key.has_missing}
    priced -= {key.column for key in keys if not key.has_missing}
    book = read_book(
        data, columns, weights=weights, missing=missing, purpose=purpose, may_be_blank=priced
    )
    is_own = isinstance(weights, str) and weights == plan.weights
    if is_given and not is_own and any(map(book.is_weighted_by, plan.units)):
        return book.unweighted()  # the premiums hold that exposure already
    return book


def read_book(
    data: Any,
    columns: Sequence[str],
    *,
    weights: Any,
    missing: str,
    purpose: str,
    response: str | None = None,
    may_be_blank: Collection[str] = (),
) -> Book:
    """With missing="level" any column may be blank, and otherwise only those that are named."""
    source = open_source(data)
    require_rows(source, purpose)
    wanted = [*columns, *([weights] if isinstance(weights, str) else [])]
    if response is None:
        frame = to_pandas(source, wanted)
        table = Table(
            frame=frame, response=np.zeros(len(frame)), weights=read_weights(frame, weights)
        )
    else:
        expression = parse_response(response, source).response
        frame = to_pandas(source, [*wanted, *expression.columns])
        table = from_rows(frame, expression, weights)
    filled = [] if missing == "level" else [name for name in columns if name not in may_be_blank]
    coded = [(name, read_covariate(frame[name], name)) for name in filled]
    screened = screen(
        table, response or "", weights, coded, "any", "drop" if missing == "drop" else "raise"
    )
    for note in screened.notes:
        warn(note.message, note.category)
    live = slice(None) if screened.live is None else screened.live
    return Book(Columns(frame[list(columns)][live]), table.weights[live], table.response[live])
