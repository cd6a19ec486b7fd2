"""The values of a column that a table must cover: a list of labels, or a range of numbers."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.columns.labels import Coded, kinds, union, without_blank
from hiercred.errors import DataError
from hiercred.formula.design.shrunk import ShrunkVariable, TableAxis
from hiercred.formula.design.subdesign import FEW
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Column
from hiercred.formula.expressions.syntax_tree import read_tree
from hiercred.tariff.keys import Bands, Columns, Labels

_SAMPLE = 200  # rows on which to try whether a factor takes numbers between its levels


@dataclass(frozen=True, kw_only=True)
class Range:
    """The numbers that the fits and the data cover. Beyond them the outer bands hold."""

    column: str
    low: float
    high: float
    whole: bool
    values: Floats  # the data's distinct ordinary values, in increasing order
    marks: Floats  # where a term may jump or bend
    special: Floats  # the values that some term prices apart
    has_missing: bool  # every term prices a blank

    @property
    def apart(self) -> Floats:
        """A value for each code after the bands: the special ones, and NaN for the blank."""
        return np.append(self.special, [np.nan] if self.has_missing else [])

    def bands(self, cuts: Floats) -> Bands:
        return Bands(self.column, cuts, special=self.special, has_missing=self.has_missing)

    def ordinary(self, x: Floats) -> Floats:
        """The bands run through the special values, so the next float stands in for each."""
        return np.where(np.isin(x, self.special), np.nextafter(x, np.inf), x)

    @property
    def is_few(self) -> bool:
        """Whether each number can have a band of its own."""
        return self.whole and self.high - self.low < FEW

    @property
    def middle(self) -> float:
        return float(self.values[len(self.values) // 2])


Domains = Mapping[str, Labels | Range]


def find_domains(variables: list[Variable], rows: Columns) -> dict[str, Labels | Range]:
    """A column of numbers gets bands, unless a factor takes its values as they are."""
    axes = [axis for v in variables if isinstance(v, ShrunkVariable) for axis in v.axes]
    variables = [v for v in variables if not isinstance(v, ShrunkVariable)]
    variables += [axis.variable for axis in axes]
    domains: dict[str, Labels | Range] = {}
    for column in dict.fromkeys(name for v in variables for name in v.expression.columns):
        readers = [variable for variable in variables if column in variable.expression.columns]
        is_numeric = all(variable.kinds[column] == ["numbers"] for variable in readers)
        if is_numeric and not any(_takes_as_label(v, column, rows) for v in readers):
            domains[column] = _range(column, readers, _edges(column, axes), rows)
        else:
            known = [v.levels for v in readers if _lists_labels(v, column)]
            labels = without_blank(union(column, [*known, rows.levels(column)[0].labels]))
            domains[column] = Labels(column, labels, has_missing=_price_blanks(readers, column))
    return domains


def _price_blanks(readers: list[Variable], column: str) -> bool:
    return all(column in variable.apart.blanks for variable in readers)


def takes_new_labels(variables: list[Variable], domains: Domains) -> bool:
    """Whether these shrunk tables have labels, and give any other label the relativity 1."""
    labelled = [column for column, domain in domains.items() if isinstance(domain, Labels)]
    readers = [a for v in variables if isinstance(v, ShrunkVariable) for a in v.arguments]
    return bool(labelled) and all(
        _lists_labels(reader, column)
        for reader in readers
        for column in labelled
        if column in reader.expression.columns
    )


def _takes_as_label(variable: Variable, column: str, rows: Columns) -> bool:
    """Whether the variable refuses numbers between its levels, as ``C(x)`` does."""
    if variable.levels is None:
        return False
    x = rows.numbers(column)
    is_blank = np.any([rows.coded(name).blanks() for name in variable.expression.columns], axis=0)
    if not len(filled := np.flatnonzero(~is_blank)):
        return _lists_labels(variable, column)
    spaced = np.linspace(0, len(filled) - 1, _SAMPLE).astype(int)
    sample = filled[[*spaced, x[filled].argmin(), x[filled].argmax()]]
    columns: dict[str, Column] = {
        name: rows.coded(name).take(sample) for name in variable.expression.columns
    }
    for nudge in (-1e-6 * np.pi, 1e-6 * np.pi):
        nudged = x[sample] + nudge * np.maximum(abs(x[sample]), 1)
        flaw = variable.evaluate(columns | {column: nudged})[1]
        if flaw is None or not flaw.where.all():
            return False
    return True


def _lists_labels(variable: Variable, column: str) -> bool:
    """Whether a factor's levels are labels of the column, which the data need not all have."""
    levels = variable.levels
    if levels is None or variable.expression.columns != (column,):
        return False
    if not kinds(levels) <= set(variable.kinds[column]):
        return False
    every = np.arange(len(levels))
    codes, flaw = variable.evaluate({column: Coded(every, levels)})
    return flaw is None and np.array_equal(codes, every)


def _range(column: str, readers: list[Variable], edges: Floats, rows: Columns) -> Range:
    values = np.unique(rows.numbers(column))
    special = np.unique([value for variable in readers for value in variable.apart.special])
    values = np.setdiff1d(values[np.isfinite(values)], special)
    if not len(values):
        raise DataError(
            f"Column {column!r} is blank or special in every row, so there are no values to make "
            "its bands on. Pass the data that were fitted."
        )
    fitted = [variable for variable in readers if len(variable.span)]
    ends = np.concatenate([values[:1], values[-1:], *(variable.bounds for variable in fitted)])
    steps = np.append(_steps(column, readers, ends.min(), ends.max()), edges)
    ends = np.concatenate([ends, steps])
    whole = all(v.whole for v in fitted) and (values % 1 == 0).all() and abs(ends).max() < 1e15
    low, high = float(ends.min()), float(ends.max())
    return Range(
        column=column,
        low=float(np.floor(low)) if whole else low,
        high=float(np.ceil(high)) if whole else high,
        whole=bool(whole),
        values=values,
        marks=np.array(
            [0.0, *steps, *(mark for variable in readers for mark in _constants(variable))]
        ),
        special=special,
        has_missing=_price_blanks(readers, column),
    )


def _edges(column: str, axes: list[TableAxis]) -> Floats:
    """Both sides of each cut that a shrunk table makes in the column itself."""
    own = [a for a in axes if a.variable.expression.is_column and column in a.variable.kinds]
    cuts = np.concatenate([np.zeros(0), *(axis.cuts for axis in own if axis.cuts is not None)])
    return np.append(cuts, np.nextafter(cuts, -np.inf))


def _steps(column: str, readers: list[Variable], low: float, high: float) -> Floats:
    """Both sides of each change from one fitted level to another, which the data may not reach."""
    reach, sides = 10 * max(high - low, abs(low), abs(high)), [np.zeros(0)]
    for variable in readers:
        if variable.levels is not None and variable.expression.columns == (column,):
            after = variable.jumps(low - reach, high + reach)
            pairs = np.column_stack([np.nextafter(after, -np.inf), after])
            flaw = variable.evaluate({column: pairs.ravel()})[1]
            sides.append(pairs if flaw is None else pairs[~flaw.where.reshape(-1, 2).any(axis=1)])
    return np.concatenate(sides, axis=None)


def _constants(variable: Variable) -> list[float]:
    nodes = ast.walk(read_tree(variable.expression.code))
    values = [node.value for node in nodes if isinstance(node, ast.Constant)]
    return [sign * v for v in values if isinstance(v, int | float) for sign in (1.0, -1.0)]
