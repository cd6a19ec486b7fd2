"""A tariff as a Polars query. It makes the joins that `sql` makes, and keeps the rows' order."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from hiercred.tariff.export.listing import list_entries, plain_labels
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan


def add_premium(plan: Plan, source: pl.LazyFrame, name: str) -> pl.LazyFrame:
    schema = source.collect_schema()
    scratch = uuid.uuid4().hex  # The names of all temporary columns start with this.
    query = source.with_columns(pl.lit(plan.base_rate, pl.Float64).alias(scratch))
    for table in plan.tables.values():
        query = _multiply(query, table, schema, scratch)
    return query.rename({scratch: name})


def _multiply(query: pl.LazyFrame, table: Lookup, schema: Any, premium: str) -> pl.LazyFrame:
    # Columns are taken by position, since Polars reads a name such as ^a$ as a pattern.
    columns = [pl.nth(schema.names().index(name)) for name in table.columns]
    if table.is_per_unit:
        units = columns[0].cast(pl.Float64)
        usable = pl.when(units.is_finite() & (units >= 0)).then(units)
        return query.with_columns(pl.col(premium) * (usable * float(table.relativity[0])))

    listing = list_entries(table)
    names = [f"{premium} key {position}" for position in range(len(table.keys))]
    relativity = f"{premium} relativity"
    entries = {relativity: pl.Series(listing.relativity, dtype=pl.Float64)}
    for key, column, values, name in zip(table.keys, columns, listing.keys, names, strict=True):
        dtype = _common_type(key, schema[key.column])
        if isinstance(key, Bands):
            query = _with_band(query, key, column, name)
        else:
            label = column.cast(dtype)
            query = query.with_columns(
                (label.fill_nan(None) if dtype == pl.Float64 else label).alias(name)
            )
        entries[name] = _series(values, dtype)
    query = query.join(pl.LazyFrame(entries), names, "left", coalesce=True, maintain_order="left")
    multiplier = pl.col(relativity)
    if table.has_default:
        present = pl.all_horizontal(pl.col(names).is_not_null())
        multiplier = multiplier.fill_null(pl.when(present).then(float(table.relativity[-1])))
    return query.with_columns(pl.col(premium) * multiplier).drop(*names, relativity)


def _common_type(key: Key, held: Any) -> Any:
    """The type in which a column and its labels are compared."""
    if isinstance(key, Bands):
        return pl.Int64
    kind = plain_labels(key).dtype.kind
    if held.is_integer() and kind in "iu":
        return pl.Int128 if kind == "u" or held in (pl.UInt64, pl.Int128) else pl.Int64
    if held.is_float() or kind in "iuf":
        return pl.Float64
    return {"b": pl.Boolean, "M": pl.Datetime("us")}.get(kind, pl.String)


def _series(values: pd.Index, dtype: Any) -> pl.Series:
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=dtype)
    return pl.Series(values.to_numpy("M8[us]" if values.dtype.kind == "M" else None)).cast(dtype)


def _with_band(query: pl.LazyFrame, key: Bands, column: pl.Expr, name: str) -> pl.LazyFrame:
    """Add the band's number, by a binary search. Polars cannot stream its own `search_sorted`."""
    value = f"{name} value"
    number = column.cast(pl.Float64)
    x, band = pl.col(value), pl.col(name)
    query = query.with_columns(
        (number.replace(key.strays) if key.strays else number).alias(value),
        pl.when(number.is_finite()).then(pl.lit(0, pl.Int64)).alias(name),
    )
    for power in reversed(range(len(key.cuts).bit_length())):
        step = 1 << power
        reached = np.arange(0, len(key) - step, 2 * step)  # These bands can still move up a step.
        cut = band.replace_strict(
            reached, key.cuts[reached + step - 1], default=np.inf, return_dtype=pl.Float64
        )
        query = query.with_columns(band + step * (x >= cut).cast(pl.Int64))
    return query.drop(value)
