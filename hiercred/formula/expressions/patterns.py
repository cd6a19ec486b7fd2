"""The distinct combinations of covariate values, on which every design is built."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, encode
from hiercred.columns.numbers import as_numbers, decode_numbers

Column = Coded | Floats
_SAMPLE = 4096


def read_covariate(values: pd.Series, name: str) -> Column:
    """Code a column, unless it is a long one of numbers that hardly repeat."""
    if values.dtype.kind in "iuf" and len(values) > 4 * _SAMPLE:
        sample = values.iloc[:: len(values) // _SAMPLE]
        if sample.nunique() > 0.9 * max(sample.count(), _SAMPLE // 4):
            return as_numbers(values, name)
    return encode(values, name)


def is_missing(column: Column) -> Mask:
    return column.blanks() if isinstance(column, Coded) else np.isnan(column)


def with_blank_level(column: Column) -> Column:
    """The column as patterns hold it: a blank is the label MISSING, or among floats NaN."""
    return column.with_blank_level() if isinstance(column, Coded) else column


def numbers_in(column: Column, name: str) -> Floats:
    """The column as floats, with NaN for the blanks."""
    return decode_numbers(column, f"Column {name!r}") if isinstance(column, Coded) else column


def take(column: Column, rows: Codes | Mask) -> Column:
    return column.take(rows) if isinstance(column, Coded) else column[rows]


@dataclass(frozen=True, eq=False)
class Points:
    """The combinations of a few covariates' values, among the patterns."""

    columns: dict[str, Column]
    index: Codes | None  # each pattern's point; None where the points are the patterns

    def to_patterns(self, values: np.ndarray) -> np.ndarray:
        return values if self.index is None else values[self.index]

    def totals(self, of_patterns: Floats) -> Floats:
        return of_patterns if self.index is None else sum_by(self.index, of_patterns, 0)


@dataclass(frozen=True, kw_only=True)
class Patterns:
    """Covariates in two parts: a table of the discrete ones' combinations, and continuous ones.

    Without continuous covariates a pattern is a line of the table. With them it is a row.
    """

    table: dict[str, Coded]
    lines: int
    line: Codes  # each row's line of the table
    continuous: dict[str, Floats]

    @classmethod
    def of(cls, columns: Mapping[str, Column], rows: int) -> Patterns:
        coded = {name: c for name, c in columns.items() if isinstance(c, Coded)}
        line, parts = combine([(c.codes, len(c.labels)) for c in coded.values()], rows)
        return cls(
            table={
                name: replace(c, codes=parts[:, j]) for j, (name, c) in enumerate(coded.items())
            },
            lines=len(parts),
            line=line,
            continuous={name: c for name, c in columns.items() if not isinstance(c, Coded)},
        )

    def __len__(self) -> int:
        return len(self.line) if self.continuous else self.lines

    def of_rows(self) -> Codes:
        """Each row's pattern."""
        return np.arange(len(self.line), dtype=np.int32) if self.continuous else self.line

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Spread one value per pattern over the rows."""
        return values if self.continuous else values[self.line]

    def totals(self, of_rows: Floats) -> Floats:
        """Sum one value per row over each pattern."""
        return of_rows if self.continuous else sum_by(self.line, of_rows, self.lines)

    def to_patterns(self, values: np.ndarray, names: Iterable[str]) -> np.ndarray:
        """Spread over the patterns what was computed from these columns."""
        return values[self.line] if self.continuous and not self.by_row(names) else values

    def by_row(self, names: Iterable[str]) -> bool:
        """Whether what depends on these columns has a value per row, not per line."""
        return any(name in self.continuous for name in names)

    def select(self, names: Iterable[str]) -> dict[str, Column]:
        """The columns, all per row or all per line."""
        if not self.by_row(names):
            return {name: self.table[name] for name in names}
        return {
            name: self.table[name].take(self.line) if name in self.table else self.continuous[name]
            for name in names
        }

    def distinct(self, names: Iterable[str]) -> tuple[Codes, Codes]:
        """Each pattern's combination of these discrete columns, and a line that has each."""
        columns = [self.table[name] for name in names]
        code, parts = combine([(c.codes, len(c.labels)) for c in columns], self.lines)
        lines = map_levels(code, np.arange(self.lines), len(parts) if self.lines else 0)
        # bincount would widen the codes again at every call.
        return self.to_patterns(code.astype(np.intp), ()), lines

    def points(self, names: Collection[str], most: int) -> Points:
        """These columns' distinct combinations or, if there are over ``most``, their patterns."""
        key = (tuple(names), most)
        if key not in self._points:
            self._points[key] = self._find_points(names, most)
        return self._points[key]

    @cached_property
    def _points(self) -> dict[tuple[tuple[str, ...], int], Points]:
        """Several terms often read one column, and then share its index."""
        return {}

    def _find_points(self, names: Collection[str], most: int) -> Points:
        if not self.by_row(names):
            index, lines = self.distinct(names)
            if len(lines) <= most:
                return Points({name: self.table[name].take(lines) for name in names}, index)
            if self.continuous:
                return Points({name: self.table[name].take(self.line) for name in names}, None)
        return Points(self.select(names), None)
