"""A tariff or a premium as a Polars query. It makes the joins of `sql`, in the rows' order."""

from __future__ import annotations

import uuid
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from hiercred.tariff.export.arithmetic import (
    NO_PATTERN,
    YES_PATTERN,
    Bound,
    Calculation,
    ColumnTest,
    Way,
    round_with,
)
from hiercred.tariff.export.listing import (
    BLANKS,
    ZONED,
    Held,
    PlainKey,
    list_entries,
    needs_flag,
    special_codes,
)
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan


def add_premium(
    calculation: Calculation, source: pl.LazyFrame, name: str, held: Held
) -> pl.LazyFrame:
    query = PolarsQuery(source, held)
    premium = calculation.express(query)
    return query.frame.select(pl.nth(range(len(query.schema))), premium.alias(name))


class PolarsQuery:
    """The `Arithmetic` of Polars. Its working columns come after the source's own."""

    def __init__(self, source: pl.LazyFrame, held: Held) -> None:
        self.frame, self.schema, self.held = source, source.collect_schema(), held
        prefix = uuid.uuid4().hex
        self._names = (f"{prefix} {number}" for number in count())

    def flag(self, column: str) -> pl.Expr:
        if self.schema[column] == pl.Boolean:
            return self._keep(self._as(column, pl.Float64))
        word = self._column(column).cast(pl.String).str.strip_chars(" ").str.to_lowercase()
        word = self._keep(word)
        yes, no = (word.str.contains(f"^({words})$") for words in (YES_PATTERN, NO_PATTERN))
        return self._keep(pl.when(yes).then(1.0).when(no).then(0.0))

    def compare(self, comparison: ColumnTest) -> pl.Expr:
        return self._keep(self._multiplier(comparison.table))

    def tariff(self, name: str, plan: Plan, bought: pl.Expr | None = None) -> pl.Expr:
        product = self._keep(pl.lit(plan.base_rate, pl.Float64))
        for table in plan.tables.values():
            product = self._keep(product * self._multiplier(table))
        if bought is None:
            return product
        return pl.when(bought == 1).then(product).when(bought == 0).then(0.0)

    def constant(self, name: str, value: float) -> float:
        return value

    def step(self, name: str, value: pl.Expr) -> pl.Expr:
        return self._keep(value)

    def hold(self, value: pl.Expr, column: str, low: Bound, high: Bound) -> pl.Expr:
        amount, held = self._keep(self._amount(column)), self._keep(value)
        if low is not None:
            held = self._keep(pl.when(held < low(amount)).then(low(amount)).otherwise(held))
        if high is not None:
            held = pl.when(held > high(amount)).then(high(amount)).otherwise(held)
        return pl.when(amount.is_null() | (amount.is_finite() & (amount > 0))).then(held)

    def at_least(self, value: pl.Expr, minimum: pl.Expr | float) -> pl.Expr:
        return value.clip(minimum)

    def round(self, value: pl.Expr | float, decimals: int, way: Way = "nearest") -> pl.Expr:
        value = value if isinstance(value, pl.Expr) else pl.lit(value, pl.Float64)
        # Polars divides by multiplying with a reciprocal, which leaves 0.57 as 0.5700000000000001.
        return round_with(pl.Expr.floor, pl.Expr.ceil, value, decimals, way).round(max(decimals, 0))

    def _keep(self, value: pl.Expr, name: str | None = None) -> pl.Expr:
        """Put the value in a working column."""
        name = name or next(self._names)
        self.frame = self.frame.with_columns(value.alias(name))
        return pl.col(name)

    def _column(self, name: str) -> pl.Expr:
        """Take a column by position, since Polars reads a name such as ^a$ as a pattern."""
        return pl.nth(self.schema.names().index(name))

    def _as(self, name: str, dtype: Any) -> pl.Expr:
        """Convert a column, with null for every blank."""
        if self.held.get(name) == BLANKS:
            return pl.lit(None, dtype)
        column, held = self._column(name), self.schema[name]
        if held.is_float():
            column = column.fill_nan(None)
        elif held.is_decimal() and dtype == pl.Float64:  # Version 1.30 rounds a long one twice.
            column = column.cast(pl.String)
        return column.cast(dtype)

    def _is_blank(self, name: str) -> pl.Expr:
        column = self._column(name)
        return (column.fill_nan(None) if self.schema[name].is_float() else column).is_null()

    def _amount(self, name: str) -> pl.Expr:
        """A single-precision 0.69999999 is the 0.7 that it prints as, as it is to `predict`."""
        is_single = self.schema[name] == pl.Float32
        return self._as(name, pl.String if is_single else pl.Float64).cast(pl.Float64)

    def _or_missing(self, key: Key, value: pl.Expr, for_blank: Any) -> pl.Expr:
        """Give a blank its own result, if the key has a Missing line."""
        if not key.has_missing:
            return value
        return pl.when(self._is_blank(key.column)).then(for_blank).otherwise(value)

    def _multiplier(self, table: Lookup) -> pl.Expr:
        if table.is_per_unit:
            units = self._keep(self._amount(table.columns[0]))
            price = pl.when(units.is_finite() & (units >= 0)).then(units * table.relativity[0])
            return self._or_missing(table.keys[0], price, table.relativity[-1])

        listing, relativity = list_entries(table, self.held), next(self._names)
        entries, takes_default = {}, pl.lit(True)
        for key, plain, values, is_missing in zip(
            table.keys, listing.keys, listing.entries, listing.is_missing, strict=True
        ):
            name, dtype = next(self._names), self._common_type(key, plain)
            if isinstance(key, Bands):
                value = self._band(key, name)
            else:
                stand_in = pl.lit(_series(plain.values[-1:], dtype)).first()
                value = self._keep(
                    self._or_missing(key, self._as(key.column, dtype), stand_in), name
                )
            entries[name] = _series(values, dtype)
            if needs_flag(key):
                self._keep(self._is_blank(key.column), flag := next(self._names))
                entries[flag] = pl.Series(is_missing)
            takes_default &= value.is_not_null()
            if len(plain.refused):
                takes_default &= ~value.is_in(_series(plain.refused, dtype).implode())
        listed = pl.LazyFrame(entries | {relativity: pl.Series(listing.relativity)})
        self.frame = self.frame.join(
            listed, list(entries), "left", coalesce=True, maintain_order="left"
        )
        if not table.has_default:
            return pl.col(relativity)
        return pl.col(relativity).fill_null(pl.when(takes_default).then(table.relativity[-1]))

    def _common_type(self, key: Key, plain: PlainKey) -> Any:
        """Choose the type in which a column and its labels are compared."""
        if isinstance(key, Bands):
            return pl.Int64
        held, kind = self.schema[key.column], plain.values.dtype.kind
        if held.is_integer() and kind in "iu" and plain.refused.dtype.kind != "f":
            return pl.Int128 if kind == "u" or held in (pl.UInt64, pl.Int128) else pl.Int64
        if kind == "M":
            return pl.Datetime("us", "UTC" if plain.kind == ZONED else None)
        return pl.Float64 if kind in "iuf" else pl.Boolean if kind == "b" else pl.String

    def _band(self, key: Bands, name: str) -> pl.Expr:
        """Find the band's number by a binary search. Polars cannot stream its `search_sorted`."""
        number = self._as(key.column, pl.Float64)
        x = self._keep(number.replace(key.strays) if key.strays else number)
        band = self._keep(pl.when(x.is_finite()).then(pl.lit(0, pl.Int64)), name)
        for power in reversed(range(len(key.cuts).bit_length())):
            step = 1 << power
            reached = np.arange(
                0, key.band_count - step, 2 * step
            )  # These bands can move up a step.
            cut = band.replace_strict(
                reached, key.cuts[reached + step - 1], default=np.inf, return_dtype=pl.Float64
            )
            self._keep(band + step * (x >= cut).cast(pl.Int64), name)
        for value, code in special_codes(key).items():
            self._keep(pl.when(x == value).then(code).otherwise(band), name)
        return self._keep(self._or_missing(key, band, key.missing_code), name)


def _series(values: pd.Index, dtype: Any) -> pl.Series:
    if values.dtype.kind == "M":
        return pl.Series(values.tz_localize(None).to_numpy("M8[us]")).cast(dtype)
    if values.dtype.kind in "iufb":
        return pl.Series(values.to_numpy()).cast(dtype)
    return pl.Series(values.tolist(), dtype=dtype)
