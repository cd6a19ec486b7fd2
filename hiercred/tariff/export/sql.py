"""A tariff or a premium as one SELECT.

A table of labels is a list of values that is joined by equality, so that an engine can hash it.
Bands are found by nested CASEs. A row that `predict` would refuse gets NULL.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError
from hiercred.tariff.export.arithmetic import (
    NO,
    YES,
    Bound,
    Calculation,
    ColumnTest,
    Symbols,
    Way,
    round_with,
)
from hiercred.tariff.export.dialects import Dialect
from hiercred.tariff.export.listing import (
    BLANKS,
    BOOLEANS,
    MIXED,
    NUMBERS,
    OBJECTS,
    TEXT,
    Held,
    Listing,
    PlainKey,
    list_entries,
    needs_flag,
    special_codes,
)
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

_BRANCHES = 12  # One CASE has at most this many branches.
_LARGEST = "1e308"
# This marks our own line breaks until the query is done, so that indenting cannot change a name or
# a label that has a line break in it. Neither can hold a null character.
_BREAK = "\0"


class _Sql(Symbols):
    plus = f"{_BREAK}+ "

    @staticmethod
    def number(value: float) -> str:
        """A number needs an exponent, or the engines would read it as a short decimal."""
        text = repr(float(value))
        return text if "e" in text else f"{text.removesuffix('.0')}e0"


_number = _Sql.number


def _block(lines: Iterable[object]) -> str:
    """Put each item on a line of its own, and indent them all."""
    return "".join(f"{_BREAK}{line}" for line in lines).replace(_BREAK, _BREAK + "  ") + _BREAK


def table_name(table: str | Sequence[str], dialect: Dialect) -> str:
    parts = table.split(".") if isinstance(table, str) else table
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise HiercredError(f'table must be a name such as "sales.quotes", not {table!r}.')
    return ".".join(map(dialect.name, parts))


def select(
    calculation: Calculation, source: str, name: str, dialect: Dialect, held: Held | None = None
) -> str:
    """Write the query on ``source``, a name that has been quoted.

    ``held`` is None if the source's columns are not known, and then the query checks them itself.
    """
    query, new = SqlQuery(dialect, held or {}), dialect.name(name)
    lines = [
        f"SELECT source.*,{_block([calculation.express(query), f'AS {new}'])}"
        f"FROM {source} AS source",
        *(join.write(dialect) for join in query.joins.values()),
    ]
    if held is None:
        lines += [
            "/* The next two lines fail if the table has the new column already. */",
            f"CROSS JOIN (SELECT 1 AS {new}) AS new_column",
            f"WHERE {new} = 1",
        ]
    return _BREAK.join(lines).replace(_BREAK, "\n")


@dataclass
class _Join:
    """The tables that look up the same values. They share a join, since SQLite allows only 64."""

    alias: str
    values: list[str]  # what a row must match, for each key
    columns: dict[str, dict[str, str]] = field(default_factory=dict)  # relativities by their keys

    def add(self, keys: Iterable[str], relativities: Iterable[str]) -> str:
        name = f"relativity{len(self.columns) + 1 if self.columns else ''}"
        self.columns[name] = dict(zip(keys, relativities, strict=True))
        return f"{self.alias}.{name}"

    def write(self, dialect: Dialect) -> str:
        columns = self.columns.values()
        rows = [
            f"({keys}, {', '.join(column.get(keys, 'NULL') for column in columns)})"
            for keys in dict.fromkeys(keys for column in columns for keys in column)
        ]
        names = [f"k{number}" for number in range(1, len(self.values) + 1)]
        relation = dialect.relation.format(
            rows=_block([f",{_BREAK}".join(rows)]),
            alias=self.alias,
            columns=", ".join([*names, *self.columns]),
        )
        # The list comes first, since SQLite compares in the collation of the left side.
        matches = (f"{self.alias}.{k} = {v}" for k, v in zip(names, self.values, strict=True))
        return f"LEFT JOIN {relation}{_BREAK}ON " + f"{_BREAK}AND ".join(matches)


class SqlQuery:
    """The `Arithmetic` of SQL. It collects the joins that its expressions need."""

    def __init__(self, dialect: Dialect, held: Held) -> None:
        self.dialect, self.held = dialect, held
        self.joins: dict[tuple[Any, ...], _Join] = {}

    def flag(self, column: str) -> _Sql:
        word = f"LOWER(TRIM({self.dialect.as_text.format(self._column(column))}))"
        yes, no = (self._is_among(word, pd.Index(words, dtype=object)) for words in (YES, NO))
        cases = [
            f"WHEN {yes} THEN 1e0",
            f"WHEN {no} THEN 0e0",
            f"WHEN {word} LIKE '1.%' AND REPLACE({word}, '0', '') = '1.' THEN 1e0",
            f"WHEN {word} LIKE '0.%' AND REPLACE({word}, '0', '') = '.' THEN 0e0",
            f"WHEN {word} LIKE '0e-%' THEN 0e0",
        ]
        return _Sql(f"CASE{_block(cases)}END")

    def compare(self, comparison: ColumnTest) -> _Sql:
        return _Sql(self._multiplier(comparison.table))

    def tariff(self, name: str, plan: Plan, bought: _Sql | None = None) -> _Sql:
        base_rate = f"CAST({_number(plan.base_rate)} AS {self.dialect.double})"
        product = f"{_BREAK}* ".join([base_rate, *map(self._multiplier, plan.tables.values())])
        if bought is None:
            return _Sql(product)
        return _Sql(f"CASE{_block([bought])}WHEN 1 THEN{_block([product])}WHEN 0 THEN 0e0 END")

    def constant(self, name: str, value: float) -> float:
        return value

    def step(self, name: str, value: _Sql) -> _Sql:
        return value

    def hold(self, value: _Sql, column: str, low: Bound, high: Bound) -> _Sql:
        # GREATEST and LEAST would skip a NULL, and so give a price to a row that has none.
        least, most = (bound and bound(_Sql("renewing")) for bound in (low, high))
        limits = []
        if most:
            limits.append(f"WHEN amount > {most} THEN {most}")
        if least and most:
            limits.append(f"WHEN amount < {least} AND {least} > {most} THEN {most}")
        if least:
            limits.append(f"WHEN amount < {least} THEN {least}")
        held = f"CASE{_block([*limits, 'ELSE amount'])}END"
        given = self._numeric(column)
        cases = [
            f"WHEN {self._is_blank(column)} THEN amount",
            f"WHEN {self._is_between(given, '0', _LARGEST)} AND {given} > 0",
            f"THEN {self._bind('renewing', self._amount(column), held)}",
        ]
        return self._bind("amount", value, f"CASE{_block(cases)}END")

    def at_least(self, value: _Sql, minimum: _Sql | float) -> _Sql:
        least = _Sql.of(minimum)
        raised = f"CASE WHEN amount < {least} THEN {least} ELSE amount END"
        return self._bind("amount", value, raised)

    def round(self, value: _Sql | float, decimals: int, way: Way = "nearest") -> _Sql:
        def whole(function: str) -> Callable[[_Sql], _Sql]:
            return lambda x: _Sql(f"{function}({_block([x])})")

        return round_with(whole("FLOOR"), whole("CEIL"), _Sql.of(value), decimals, way)

    def _bind(self, name: str, value: object, body: str) -> _Sql:
        return _Sql(self.dialect.bind.format(name=name, value=_block([value]), body=body))

    def _column(self, name: str) -> str:
        return f"source.{self.dialect.name(name)}"

    def _numeric(self, name: str) -> str:
        """Where numbers are wanted, `predict` reads true and false as 1 and 0."""
        column, held = self._column(name), self.held.get(name)
        if held == BLANKS:
            return f"CAST(NULL AS {self.dialect.double})"
        return f"CAST({column} AS INTEGER)" if held == BOOLEANS else column

    def _is_blank(self, name: str, kind: str = NUMBERS) -> str:
        """Test for NULL and for NaN, in a column that is read as this kind."""
        column = self._column(name)
        tests = [f"{column} IS NULL"]
        if self.dialect.is_nan is not None:
            tests.append(self.dialect.is_nan.format(column))
        elif kind == NUMBERS:  # Engines put NaN, and its negative, above every number.
            tests.append(f"+{column} > {_LARGEST} AND {column} * -1e0 > {_LARGEST}")
        return f"({' OR '.join(tests)})"

    def _amount(self, name: str) -> str:
        return self.dialect.as_double.format(self._numeric(name))

    def _holds(self, column: str, kind: str) -> list[str]:
        return [self.dialect.holds[kind].format(column)] if kind in self.dialect.holds else []

    def _is_between(self, column: str, low: str, high: str) -> str:
        """This test fails for NULL, for NaN, which is above every number, and for text.

        The plus sign makes strict engines refuse text, and keeps SQLite from converting it.
        """
        return " AND ".join([*self._holds(column, NUMBERS), f"+{column} BETWEEN {low} AND {high}"])

    def _is_among(self, value: str, values: pd.Index) -> str:
        return f"{value} IN ({', '.join(_literals(values, self.dialect))})"

    def _multiplier(self, table: Lookup) -> str:
        key = table.keys[0]
        if table.is_per_unit:
            is_usable = self._is_between(self._numeric(key.column), "0", _LARGEST)
            price = f"{_number(table.relativity[0])} * {self._amount(key.column)}"
            blank = self._when_blank(key, _number(table.relativity[-1]))
            return f"CASE WHEN {is_usable} THEN {price}{blank} END"
        if len(table.keys) == 1 and isinstance(key, Bands):
            relativities = table.relativity[table.lines_of(np.arange(len(key))[:, None])]
            return self._by_band(key, list(map(_number, relativities)))

        listing = list_entries(table, self.held)
        choices = [self._join(table, listing)] if len(listing.relativity) else []
        if table.has_default:
            tests = map(self._takes_default, table.keys, listing.keys)
            choices.append(
                f"CASE WHEN {' AND '.join(tests)} THEN {_number(table.relativity[-1])} END"
            )
        return f"COALESCE({', '.join(choices)})" if len(choices) > 1 else [*choices, "NULL"][0]

    def _join(self, table: Lookup, listing: Listing) -> str:
        """Join the table's entries, and name the column that has their relativities."""
        values = list(map(self._value, table.keys, listing.keys))
        cells = [_literals(entries, self.dialect) for entries in listing.entries]
        for key, plain, flags in zip(table.keys, listing.keys, listing.is_missing, strict=True):
            if needs_flag(key):
                values.append(
                    f"CASE WHEN {self._is_blank(key.column, plain.kind)} THEN 1 ELSE 0 END"
                )
                cells.append(list(map(str, flags.astype(int))))
        # Lists can be merged only if they write a value in the same way, unlike 1 and 1e0.
        styles = [(e.dtype.kind, e.dtype.kind == "M" and e.is_normalized) for e in listing.entries]
        fresh = _Join(f"t{len(self.joins) + 1}", values)
        join = self.joins.setdefault((*values, *styles), fresh)
        return join.add(map(", ".join, zip(*cells, strict=True)), map(_number, listing.relativity))

    def _when_blank(self, key: Key, result: str, kind: str = NUMBERS) -> str:
        """Write a branch of a CASE for the key's Missing line, if it has one."""
        return f" WHEN {self._is_blank(key.column, kind)} THEN {result}" if key.has_missing else ""

    def _value(self, key: Key, plain: PlainKey) -> str:
        """Write what a row must match. It is NULL if the column is of the wrong kind."""
        if isinstance(key, Bands):
            return self._by_band(key, list(map(str, range(len(key)))))
        label = self._label(key.column, plain)
        if not key.has_missing:
            return label
        (stand_in,) = _literals(plain.values[-1:], self.dialect)
        return f"CASE{self._when_blank(key, stand_in, plain.kind)} ELSE {label} END"

    def _label(self, name: str, plain: PlainKey) -> str:
        if self.held.get(name) == BLANKS:
            return "NULL"
        value = column = self._column(name)
        if plain.kind == NUMBERS:
            value = f"+{column}"
            if plain.values.dtype.kind == "f":
                value = self.dialect.exact.format(value)
        elif plain.kind in (TEXT, MIXED, OBJECTS):
            value = self.dialect.as_text.format(self._padded(column, plain))
        tests = self._holds(column, plain.kind)
        return f"CASE WHEN {tests[0]} THEN {value} END" if tests else value

    def _padded(self, column: str, plain: PlainKey) -> str:
        """Restore the spaces that pad a CHAR column, which PostgreSQL drops in a cast to text."""
        padded = plain.values[plain.values.str.endswith(" ") & (plain.kind == TEXT)]
        if padded.empty:
            return column
        text, widths = self.dialect.as_text.format(column), padded.str.len()
        cases = [
            f"WHEN {self._is_among(column, padded[widths == width])} "
            f"THEN SUBSTR({text} || '{' ' * width}', 1, {width})"
            for width in widths.unique()
        ]
        return f"CASE{_block([*cases, f'ELSE {text}'])}END"

    def _takes_default(self, key: Key, plain: PlainKey) -> str:
        """Test that a value which is not listed is one that `predict` would give the default."""
        if isinstance(key, Bands):
            test = self._is_between(self._numeric(key.column), f"-{_LARGEST}", _LARGEST)
        else:
            test = self._is_label(key.column, plain)
        return f"({test} OR {self._is_blank(key.column, plain.kind)})" if key.has_missing else test

    def _is_label(self, name: str, plain: PlainKey) -> str:
        if self.held.get(name) == BLANKS:
            return "1 = 0"
        column = self._column(name)
        if plain.kind == NUMBERS:
            bound = self.dialect.largest or self.dialect.infinity
            tests = [self._is_between(column, f"-{bound}", bound)]
        else:
            kind = TEXT if plain.kind == MIXED else plain.kind
            tests = [*self._holds(column, kind), f"NOT {self._is_blank(name, kind)}"]
        if len(plain.refused):
            tests.append(f"NOT {self._is_among(self._label(name, plain), plain.refused)}")
        return " AND ".join(tests)

    def _by_band(self, key: Bands, results: list[str]) -> str:
        """Choose among the results, of which there is one for each of the key's codes."""
        given = self._numeric(key.column)
        column = self.dialect.exact.format(given)
        # A single-precision number may lie on the other side of a cut from its decimal.
        amends: dict[int, str] = defaultdict(str)
        for single, decimal in key.strays.items():
            stored, meant = np.searchsorted(key.cuts, [single, decimal], "right")
            test = f"AND {column} <>" if stored < meant else f"OR {column} ="
            for cut in range(min(stored, meant), max(stored, meant)):
                amends[cut] += f" {test} {_number(single)}"

        def among(start: int, stop: int) -> str:
            if stop - start == 1:
                return results[start]
            step = 1
            while step * _BRANCHES < stop - start:
                step *= _BRANCHES
            *spans, final = pairwise([*range(start, stop, step), stop])
            branches = [
                f"WHEN {column} < {_number(key.cuts[b - 1])}{amends[b - 1]} THEN {among(a, b)}"
                for a, b in spans
            ]
            return f"CASE{_block([*branches, f'ELSE {among(*final)}'])}END"

        chosen = among(0, key.band_count)
        if apart := [
            f"WHEN {column} = {_number(value)} THEN {results[code]}"
            for value, code in special_codes(key).items()
        ]:
            chosen = f"CASE{_block([*apart, f'ELSE {chosen}'])}END"
        is_finite = self._is_between(given, f"-{_LARGEST}", _LARGEST)
        return f"CASE WHEN {is_finite} THEN {chosen}{self._when_blank(key, results[-1])} END"


def _literals(values: pd.Index, dialect: Dialect) -> list[str]:
    kind = values.dtype.kind
    if kind == "M":
        if values.tz is None and values.is_normalized:
            return [f"DATE '{time.date()}'" for time in values]
        return [f"{dialect.zoned if values.tz else 'TIMESTAMP'} '{time}'" for time in values]
    if kind == "f":
        infinite = {np.inf: dialect.infinity, -np.inf: f"-{dialect.infinity}"}
        return [infinite.get(value) or _number(value) for value in values.tolist()]
    if kind in "iub":
        return [str(value).upper() for value in values.tolist()]
    if (unwritable := values.str.contains("\0", regex=False)).any():
        raise HiercredError(
            f"The label {values[unwritable][0]!r} has a null character, which SQL cannot hold. "
            "Clean its column, and fit again."
        )
    return list(map(dialect.text, values))
