"""Run an expression on coded columns, so that its value does not depend on how they were stored."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.labels import TIME_KINDS, Coded, as_times, kinds
from hiercred.columns.numbers import decode_numbers
from hiercred.errors import DataError, FormulaError
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Column, take
from hiercred.formula.expressions.scope import Scope
from hiercred.formula.expressions.values import Factor, as_coded, as_series


@dataclass(frozen=True)
class Evaluation:
    expression: Expression
    scope: Scope
    # For each column of dates or durations, the time 0 in the unit and time zone of the fit.
    epochs: dict[str, Any]

    def run(self, columns: dict[str, Column]) -> Any:
        """A factor, labels or numbers, with one entry for each of the columns'."""

        def series(name: str) -> pd.Series:
            column = columns[name]
            if not isinstance(column, Coded):
                return pd.Series(column, copy=True)
            values = as_series(column)
            return _like(self.epochs[name], values) if name in self.epochs else values

        value = self.expression.evaluate_in(self.scope, series, columns.__getitem__)
        shape = as_coded(value).codes.shape if isinstance(value, Factor | Coded) else None
        shape = shape or getattr(value, "shape", ())
        if shape[:1] != (size_of(columns),) or (len(shape) > 1 and is_categorical(value)):
            raise FormulaError(f"{self.expression.name} does not give a value for each row.")
        return value

    def as_matrix(self, value: Any) -> Floats:
        """The value as numbers. Entries that are not finite are marked, and become zero."""
        matrix = _as_matrix(value, self.expression.name)
        with np.errstate(all="ignore"):
            if np.isfinite(matrix.sum()):
                return matrix
        remedy = "Correct those rows or leave them out."
        for state in self.scope.states or ():
            if "degree" in state:
                remedy = (
                    f"The spline covers {state['lower_bound']:g} to {state['upper_bound']:g}. Clip "
                    "the column to that range, or fit with wider lower_bound= and upper_bound= in "
                    "bs()."
                )
        bad = np.asarray(~np.isfinite(matrix).all(axis=1))
        self.scope.refuse(bad, "is undefined or infinite", remedy)
        return np.where(bad[:, None], 0.0, matrix)

    def check_row_by_row(self, columns: dict[str, Column], value: Any) -> None:
        """Refuse the likes of ``I(x - x.mean())``: a price must not depend on the other rows."""
        size, whole = size_of(columns), self._plain(value)
        # A cap or a floor taken from the rows may touch only the extremes: price those alone.
        orders = [c.codes if isinstance(c, Coded) else c for c in columns.values()]
        ends = {0, size - 1, *(end for order in orders for end in (order.argmin(), order.argmax()))}
        for rows in (*(np.array([end]) for end in ends), np.arange(size)[::-2]):
            if not self._gives(whole[rows], {name: take(c, rows) for name, c in columns.items()}):
                raise FormulaError(
                    f"{self.expression.name} does not work row by row, so a price would depend on "
                    "the other rows. Use center() or standardize(), or compute a column first."
                )

    def _gives(self, expected: np.ndarray, columns: dict[str, Column]) -> bool:
        scope = Scope(name=self.scope.name, states=self.scope.states, orders=self.scope.orders)
        try:
            alone = self._plain(replace(self, scope=scope).run(columns))
        except (FormulaError, DataError):
            return False
        if alone.shape != expected.shape:
            return False
        if object in (alone.dtype, expected.dtype):
            return bool((alone == expected).all())
        return np.allclose(alone, expected, rtol=1e-12, atol=0, equal_nan=True)

    def _plain(self, value: Any) -> np.ndarray:
        if not is_categorical(value):
            return _as_matrix(value, self.expression.name)
        coded = as_coded(value)
        return np.append(coded.labels.to_numpy(dtype=object), np.array([None]))[coded.codes]


def size_of(columns: dict[str, Column]) -> int:
    first = next(iter(columns.values()))
    return len(first.codes if isinstance(first, Coded) else first)


def is_categorical(value: Any) -> bool:
    if isinstance(value, Coded):
        return value.declared or kinds(value.trimmed().labels) != {"numbers"}
    return isinstance(value, Factor) or getattr(value, "dtype", np.dtype(float)).kind not in "iuf"


def epochs_of(expression: Expression, columns: dict[str, Column]) -> dict[str, Any]:
    """See `Evaluation.epochs`."""
    epochs = {}
    for name, column in () if expression.is_column else columns.items():
        if not isinstance(column, Coded):
            continue
        held = kinds(labels := column.trimmed().labels)
        if len(held) == 1 and held <= TIME_KINDS:
            times = as_times(labels)
            zero = pd.Timedelta(0) if held == {"durations"} else pd.Timestamp(0, tz=times.tz)
            epochs[name] = zero.as_unit(times.unit)
    return epochs


def _like(epoch: Any, times: pd.Series) -> pd.Series:
    if getattr(epoch, "tzinfo", None) is not None:
        times = times.dt.tz_convert(epoch.tzinfo)
    return times.dt.as_unit(epoch.unit)


def _as_matrix(value: Any, name: str) -> Floats:
    if isinstance(value, Coded):
        value = decode_numbers(value, f"Column {name!r}")
    try:
        matrix = np.asarray(value, float).reshape(len(value), -1)
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if not matrix.size:
        raise FormulaError(f"{name} does not give a number for each row.")
    return matrix
