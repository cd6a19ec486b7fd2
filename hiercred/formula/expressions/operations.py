"""Arithmetic and comparisons, row by row, with regard to each side's type."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Mask
from hiercred.columns.labels import Coded, kind_of, kinds
from hiercred.columns.numbers import NUMERIC_KINDS
from hiercred.errors import preview
from hiercred.formula.expressions.factors import all_labels, complete, ranks
from hiercred.formula.expressions.levels import as_label, position, positions
from hiercred.formula.expressions.scope import Scope
from hiercred.formula.expressions.values import (
    Factor,
    as_coded,
    as_number,
    as_series,
    is_per_row,
    listed,
)

ALL_WHOLE = 2.0**52  # doubles from here up have no fraction, so such a quotient tells no remainder
ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "%": operator.mod,
    "//": operator.floordiv,
}
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def arithmetic(scope: Scope, symbol: str, left: Any, right: Any) -> Any:
    left, right = as_number(left), as_number(right)
    if isinstance(left, list | tuple) or isinstance(right, list | tuple):
        sides = (np.array(side, float) for side in (left, right))
        return ARITHMETIC[symbol](*sides).tolist()
    if symbol != "+" and "text" in _kinds(left) | _kinds(right):
        raise TypeError(f"{symbol} needs numbers, not text")
    if np.ndim(left) + np.ndim(right) == 3:  # a column goes with each column of a matrix
        left, right = (np.asarray(side).reshape(len(side), -1) for side in (left, right))
    if symbol in ("/", "**", "%", "//") and isinstance(left, int | float):
        left = np.float64(left)  # Python would raise for 1/0, and compute all of 9**9**9
    if symbol == "**" and _would_overflow(left, right):
        left = left + 0.0
    if symbol in ("/", "%", "//") and _kinds(right) == {"numbers"} and not np.all(right):
        right = right + 0  # x/0 takes its sign from x alone, as in the engines: zero has none
    if symbol in ("%", "//") and scope.steps is not None:
        scope.step(left // right)
    if symbol == "%" and _kinds(left) | _kinds(right) == {"numbers"}:
        is_lost = abs(left / right) >= ALL_WHOLE
        if np.any(is_lost):
            left = left + np.where(is_lost, np.nan, 0)
    return ARITHMETIC[symbol](left, right)


def _would_overflow(base: Any, exponent: Any) -> bool:
    """Whether a power of integers, such as ifelse() gives, does not fit an integer."""
    if np.asarray(base).dtype.kind not in "iu":
        return False
    return bool(np.any((exponent < 0) | (abs(base + 0.0) ** exponent >= ALL_WHOLE)))


def compare(scope: Scope, symbol: str, left: Any, right: Any) -> Any:
    """Categories compare by their order, and a label can be typed as it is printed."""
    if symbol in ("==", "!="):
        column, value = (left, right) if is_per_row(left) else (right, left)
        if _holds_labels(column) and not is_per_row(value):
            return is_in(scope, column, [value]) == (symbol == "==")
    elif (levels := scope.order(lambda: _ranking(left, right))) is not None:
        return COMPARISONS[symbol](*(_rank(scope, side, levels) for side in (left, right)))
    left, right = as_series(left), as_series(right)
    _check_comparable(scope, left, right)
    if scope.steps is not None and _kinds(left) | _kinds(right) == {"numbers"}:
        scope.step(COMPARISONS[symbol](left, right))
        if symbol in ("==", "!="):  # so that a search cannot pass over the one point
            scope.step(left < right)
    return COMPARISONS[symbol](left, right)


def is_in(scope: Scope, x: Any, values: Any) -> Mask:
    values = listed("the values after 'in'", values)
    if not isinstance(x, Factor):  # as in R, a factor's labels are text
        for value in values:
            _check_comparable(scope, x, value)
    if _holds_labels(x):
        coded = complete(scope, x).trimmed()
        return np.isin(coded.codes, positions(values, coded.labels))
    x, numbers = as_series(x), [value for value in values if kind_of(value) in NUMERIC_KINDS]
    if scope.steps is not None:
        scope.step(sum(np.searchsorted(np.sort(numbers), x, side) for side in ("left", "right")))
    return np.isin(x, numbers)


def _holds_labels(value: Any) -> bool:
    return isinstance(value, Factor) or (is_per_row(value) and _kinds(value) != {"numbers"})


def _ranking(*sides: Any) -> pd.Index | None:
    """The categories by whose order to compare; None where the values' own order will do."""
    rankings = [
        all_labels(as_coded(s)) for s in sides if isinstance(s, Factor | Coded) and _ranks(s)
    ]
    if len(rankings) == 2 and not rankings[0].equals(rankings[1]):
        raise TypeError("the two factors have different levels, so they have no common order")
    return rankings[0] if rankings else None


def _ranks(value: Factor | Coded) -> bool:
    coded = as_coded(value)
    labels = all_labels(coded)
    if isinstance(labels, pd.IntervalIndex):
        return True
    if "text" in kinds(labels):
        return coded.ordered or not labels.is_monotonic_increasing
    # Categories of numbers are often reordered only to choose the base level.
    return coded.ordered and not labels.is_monotonic_increasing


def _rank(scope: Scope, side: Any, levels: pd.Index) -> Any:
    return (
        ranks(scope, complete(scope, side), levels) if is_per_row(side) else position(side, levels)
    )


def _kinds(value: Any) -> set[str]:
    """As `labels.kinds`, for a constant or a column. True and false count as numbers."""
    if isinstance(value, Factor | Coded):
        held = kinds(as_coded(value).trimmed().labels)
    elif not is_per_row(value):
        held = {kind_of(value)}
    else:
        held = {"numbers"} if value.dtype.kind in "iufb" else kinds(pd.Index(value))
    return {"numbers" if kind in NUMERIC_KINDS else kind for kind in held}


def _check_comparable(scope: Scope, left: Any, right: Any) -> None:
    """Refuse the likes of ``t == '2'`` on numbers, which would be false in every row."""
    if scope.is_pricing or _kinds(left) & _kinds(right):
        return
    if all(kind.startswith("dates") for kind in _kinds(left) | _kinds(right)):
        raise TypeError("it compares dates that have a time zone with dates that have none")
    for typed, column in ((left, right), (right, left)):
        if isinstance(typed, str) and _holds_labels(column):
            label = as_label(typed, as_coded(column).trimmed().labels)
            if not isinstance(label, str):  # a date, a period or a band, typed as text
                return
    sides = [
        " and ".join(sorted(_kinds(side))) + ("" if is_per_row(side) else f" ({preview([side])})")
        for side in (left, right)
    ]
    raise TypeError(
        f"it compares {sides[0]} with {sides[1]}, and values of different types never match. "
        "Put quotation marks round text, and none round numbers"
    )
