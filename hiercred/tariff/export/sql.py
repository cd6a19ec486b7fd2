"""A tariff as one SELECT.

A table of labels is a list of values that is joined by equality, so that an engine can hash it.
Bands are found by nested CASEs. A row that a table cannot price gets NULL.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from textwrap import indent

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError
from hiercred.tariff.export.dialects import Dialect
from hiercred.tariff.export.listing import list_entries, plain_labels
from hiercred.tariff.keys import Bands, Key, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

_BRANCHES = 12  # One CASE has at most this many branches.
# NaN is above every number in these engines, so this leaves out NaN, infinity and NULL.
_IS_FINITE = "{} BETWEEN -1e308 AND 1e308"


def table_name(table: str | Sequence[str], dialect: Dialect) -> str:
    parts = table.split(".") if isinstance(table, str) else table
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise HiercredError(f'table must be a name such as "sales.quotes", not {table!r}.')
    return ".".join(map(dialect.name, parts))


def select(plan: Plan, source: str, name: str, dialect: Dialect) -> str:
    """Write the query. ``source`` is the table's name, which has been quoted."""
    tables = plan.tables.values()
    steps = [_step(table, f"t{number}", dialect) for number, table in enumerate(tables, 1)]
    base_rate = f"CAST({_number(plan.base_rate)} AS {dialect.double})"
    premium = "\n* ".join([base_rate, *(multiplier for multiplier, _ in steps)])
    return "\n".join(
        [
            "SELECT source.*,",
            indent(f"{premium}\nAS {dialect.name(name)}", "  ").replace("\0", "\n"),
            f"FROM {source} AS source",
            *(join.replace("\0", "\n") for _, join in steps if join),
        ]
    )


def _step(table: Lookup, alias: str, dialect: Dialect) -> tuple[str, str | None]:
    """Write a table's multiplier, and the join that it needs."""
    # A line break in a name is kept out of the way of the indentation.
    columns = [f"source.{dialect.name(key.column)}".replace("\n", "\0") for key in table.keys]
    key, column = table.keys[0], columns[0]
    if table.is_per_unit:
        units = f"CAST({column} AS {dialect.double})"
        usable = f"{units} BETWEEN 0 AND 1e308"
        return f"CASE WHEN {usable} THEN {_number(table.relativity[0])} * {units} END", None
    if len(columns) == 1 and isinstance(key, Bands):
        relativities = table.relativity[table.lines_of(np.arange(len(key))[:, None])]
        return _by_band(key, column, list(map(_number, relativities))), None

    listing, pairs = list_entries(table), list(zip(table.keys, columns, strict=True))
    choices, join = [], None
    if len(listing.relativity):
        cells = [_literals(values, dialect) for values in listing.keys]
        cells.append(list(map(_number, listing.relativity)))
        names = [f"k{number}" for number in range(1, len(pairs) + 1)]
        relation = dialect.relation.format(
            rows=",\n".join(f"  ({', '.join(row)})" for row in zip(*cells, strict=True)),
            alias=alias,
            columns=", ".join([*names, "relativity"]),
        )
        # The list comes first, since SQLite compares in the collation of the left side.
        matches = (
            f"{alias}.{k} = {_value(*pair, dialect)}" for k, pair in zip(names, pairs, strict=True)
        )
        join = f"LEFT JOIN {relation}\nON " + "\nAND ".join(matches)
        choices.append(f"{alias}.relativity")
    if table.has_default:
        present = " AND ".join(_is_present(*pair) for pair in pairs)
        choices.append(f"CASE WHEN {present} THEN {_number(table.relativity[-1])} END")
    return choices[0] if len(choices) == 1 else f"COALESCE({', '.join(choices)})", join


def _value(key: Key, column: str, dialect: Dialect) -> str:
    """What a row has to match in a listing."""
    if isinstance(key, Bands):
        return _by_band(key, column, list(map(str, range(len(key)))))
    return dialect.as_text.format(column) if plain_labels(key).dtype == object else column


def _is_present(key: Key, column: str) -> str:
    is_text = isinstance(key, Labels) and plain_labels(key).dtype.kind not in "iuf"
    return f"{column} IS NOT NULL" if is_text else _IS_FINITE.format(column)


def _by_band(key: Bands, column: str, results: list[str]) -> str:
    singles, decimals = np.array([*key.strays]), np.array([*key.strays.values()])

    def is_below(cut: float) -> str:
        test = f"{column} < {_number(cut)}"
        for single in singles[(singles < cut) & (decimals >= cut)]:
            test = f"{test} AND {column} <> {_number(single)}"
        for single in singles[(singles >= cut) & (decimals < cut)]:
            test = f"{test} OR {column} = {_number(single)}"
        return test

    def among(start: int, stop: int) -> str:
        if stop - start == 1:
            return results[start]
        step = 1
        while step * _BRANCHES < stop - start:
            step *= _BRANCHES
        *spans, final = pairwise([*range(start, stop, step), stop])
        branches = [f"WHEN {is_below(key.cuts[b - 1])} THEN {among(a, b)}" for a, b in spans]
        return "CASE\n" + indent("\n".join([*branches, f"ELSE {among(*final)}"]), "  ") + "\nEND"

    return f"CASE WHEN {_IS_FINITE.format(column)} THEN {among(0, len(key))} END"


def _number(value: float) -> str:
    """A number needs an exponent, or the engines would read it as a short decimal."""
    text = repr(float(value))
    return text if "e" in text else f"{text.removesuffix('.0')}e0"


def _literals(values: pd.Index, dialect: Dialect) -> list[str]:
    kind = values.dtype.kind
    if kind == "M":
        if values.is_normalized:
            return [f"DATE '{time.date()}'" for time in values]
        return [f"TIMESTAMP '{time}'" for time in values]
    if kind == "f":
        if not np.isfinite(values).all():
            raise HiercredError("An infinite label cannot be written in SQL. Make the labels text.")
        return list(map(_number, values))
    if kind in "iub":
        return [str(value).upper() for value in values.tolist()]
    if (unwritable := values.str.contains("\0", regex=False)).any():
        raise HiercredError(
            f"The label {values[unwritable][0]!r} has a null character, which SQL cannot hold. "
            "Clean its column, and fit again."
        )
    return list(map(dialect.text, values))
