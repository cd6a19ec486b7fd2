"""A column of the data by its distinct values, and the term that it starts with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, is_nested, sum_by
from hiercred.columns.labels import Coded, kinds
from hiercred.columns.numbers import decode_numbers
from hiercred.formula.design.penalised import PatternSizes
from hiercred.formula.design.shrunk import LearntAxis, learn_axis
from hiercred.formula.design.smooth import TAIL, claims_range
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.functions import LABEL_FUNCTIONS
from hiercred.formula.expressions.patterns import Column, Patterns, take
from hiercred.formula.syntax.parse import Formula, parse_expression
from hiercred.formula.syntax.penalised_call import read_call
from hiercred.formula.syntax.tokens import quoted

FEWEST_VALUES = 4  # of a number that gets a curve
_FEW_SUMS = 20 * TAIL  # among fewer rows of sums, a tail of TAIL rows would hold many claims


@dataclass(frozen=True, kw_only=True, eq=False)
class ColumnValues:
    """A column's distinct values, and each row's position among them. A blank is one value."""

    name: str
    text: str  # what stands for it in a term, such as age or factor(zone)
    each: Column  # one entry for each value
    codes: Codes
    numbers: Floats | None  # NaN for the blank; None for labels
    row_weights: Floats
    special: tuple[float, ...] = ()  # values that a curve leaves out

    @classmethod
    def of(cls, name: str, column: Column, weights: Floats) -> ColumnValues:
        each: Column
        if isinstance(column, Coded):
            column = column.trimmed()
            codes, each = column.codes, replace(column, codes=np.arange(len(column.labels)))
            is_number = not column.declared and kinds(column.labels) == {"numbers"}
            numbers = decode_numbers(each, f"Column {name!r}") if is_number else None
        else:
            each, codes = np.unique(column, return_inverse=True)
            numbers = each
        return cls(
            name=name,
            text=quoted(name),
            each=each,
            codes=codes,
            numbers=numbers,
            row_weights=weights,
        )

    @property
    def count(self) -> int:
        return len(self.each.codes if isinstance(self.each, Coded) else self.each)

    def totals(self, of_rows: Floats) -> Floats:
        return sum_by(self.codes, of_rows, self.count)

    def rows_where(self, condition: Mask) -> Floats:
        """Count the rows of each value that meet the condition."""
        return sum_by(self.codes[condition], None, self.count)

    @cached_property
    def rows(self) -> Floats:
        return sum_by(self.codes, None, self.count)

    @property
    def is_ordinary(self) -> Mask:
        """Which of a number's values lie on its curve."""
        assert self.numbers is not None
        return ~np.isnan(self.numbers) & ~np.isin(self.numbers, self.special)

    @cached_property
    def table(self) -> LearntAxis:
        """The axis of ``shrink(column)``, with each value's level or band."""
        patterns = Patterns.of({self.name: self.each}, self.count)
        sizes = PatternSizes(self.rows, self.totals(self.row_weights), None)
        return learn_axis(
            parse_expression(self.text, [self.name]), patterns, sizes, special=self.special
        )

    @cached_property
    def levels(self) -> Codes:
        """Each row's label or, for a number, its band."""
        return self.codes if self.numbers is None else self.table.codes[self.codes]

    def as_labels(self) -> ColumnValues:
        """The same column, with even its numbers taken for labels."""
        return replace(self, text=f"factor({self.text})", numbers=None)

    def on_rows(self, rows: Codes, weights: Floats) -> ColumnValues:
        """The same column on some of its rows, with these weights."""
        own = ColumnValues.of(self.name, take(self.each, self.codes[rows]), weights)
        return replace(own, text=self.text, numbers=None if self.numbers is None else own.numbers)

    def is_like(self, other: ColumnValues) -> bool:
        """Whether the two are one column under two names, as a state and its abbreviation are."""
        if self.count != other.count or (self.numbers is None) != (other.numbers is None):
            return False
        if self.numbers is not None:
            return np.array_equal(self.codes, other.codes)
        return is_nested(self.codes, other.codes, self.count)


def columns_in(
    formula: Formula, coded: dict[str, Column], weights: Floats
) -> Sequence[ColumnValues]:
    """The formula's columns by name, each as a number or as labels, as its terms read it."""
    arguments = [e for e in formula.expressions if not e.is_penalised]
    arguments += [a for e in formula.expressions if e.is_penalised for a in read_call(e).arguments]
    as_numbers = {name for a in arguments if not _only_labels(a) for name in a.columns}
    columns = []
    for name in sorted({*formula.covariates, *formula.grouping}):
        column = ColumnValues.of(name, coded[name], weights)
        is_number = column.numbers is not None and not np.isinf(column.numbers).any()
        if not (is_number and name in as_numbers):
            column = column.as_labels()
        columns.append(column)
    return columns


def _only_labels(expression: Expression) -> bool:
    return expression.function in LABEL_FUNCTIONS and not expression.has_steps


def can_have_curve(column: ColumnValues) -> bool:
    return column.numbers is not None and column.is_ordinary.sum() >= FEWEST_VALUES


def starting_term(
    column: ColumnValues, claims: Floats, are_sums: bool = False, splines: int | None = None
) -> str:
    """A curve with level tails if it has the values and the claims for one, or else a table."""
    special = f", special=c({written(column.special)})" if column.special else ""
    if can_have_curve(column):
        assert column.numbers is not None
        ordinary, size = column.is_ordinary, "" if splines is None else f", k={splines}"
        numbers, claims = column.numbers[ordinary], column.totals(claims)[ordinary]
        if are_sums and claims.sum() < _FEW_SUMS:
            return f"s({column.text}{size}{special})"
        if claims.sum() > 2 * TAIL and np.ptp(claims_range(numbers, claims, TAIL)):
            return f"s({column.text}{size}, tail={TAIL}{special})"
    return f"shrink({column.text}{special})"


def written(values: Sequence[float]) -> str:
    """Numbers for a formula, with all their digits."""
    return ", ".join(repr(float(value)).removesuffix(".0") for value in values)
