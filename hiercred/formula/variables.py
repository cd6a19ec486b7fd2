"""Evaluate the expressions of a design to numbers or to levels, when fitting and when pricing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask, sum_by
from hiercred.columns.labels import (
    Coded,
    check_kinds,
    encode,
    kinds,
    lookalikes,
    match,
    plain_index,
)
from hiercred.columns.numbers import NUMERIC_KINDS, decode_numbers, refuse_numbers_as_text
from hiercred.errors import DataError, FormulaError, Note, preview
from hiercred.formula.expression import Expression
from hiercred.formula.functions import AsFactor
from hiercred.formula.patterns import Column, take
from hiercred.formula.transforms import State

_BANDS = 20
_TIMES = {"dates", "dates with a time zone", "durations"}


@dataclass(frozen=True)
class Flaw:
    """Entries that cannot be priced, and the words to go before and after their description."""

    where: Mask
    problem: str
    remedy: str


@dataclass(frozen=True, kw_only=True)
class Variable:
    """What a fit learnt of one expression."""

    expression: Expression
    kinds: dict[str, list[str]]  # what each of its columns held
    states: list[State]
    levels: pd.Index | None  # None for a numeric variable
    width: int  # a numeric variable's number of columns
    # The weight in each level or, for a numeric variable of one column, between the `edges`.
    weights: Floats
    span: Floats  # that column's least and greatest value; empty for any other variable
    whole: bool = False  # that column held whole numbers only

    @property
    def edges(self) -> Floats:
        """Of at most 20 equal bands over the span. Whole numbers get bands of whole width."""
        low, high = self.span
        if not self.whole:
            return np.linspace(low, high if high > low else low + 1, _BANDS + 1)
        width = np.ceil((high - low + 1) / _BANDS)
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)

    def evaluate(self, columns: dict[str, Column]) -> tuple[np.ndarray, Flaw | None]:
        """Level codes or a matrix of numbers, with zeros at the entries that have a flaw."""
        name = self.expression.name
        if not _size(columns):
            return np.zeros((0, self.width)) if self.levels is None else np.zeros(0, int), None
        for column_name, column in columns.items():
            labels = column.trimmed().labels if isinstance(column, Coded) else pd.Index(column[:1])
            check_kinds(column_name, self.kinds[column_name], labels)
        value = _evaluate(self.expression, columns, self.states)
        if self.levels is None:
            return _finite(_as_matrix(value, name), name, self.states)
        coded = _as_labels(value, name)
        codes = match(coded, self.levels, name)
        unseen = codes < 0
        if not unseen.any():
            return codes, None
        shown = preview(coded.take(unseen).trimmed().labels)
        return np.where(unseen, 0, codes), Flaw(
            unseen,
            f"The fixed factor {name} has levels that the fit has not seen ({shown})",
            f"Map them to known levels ({preview(self.levels)}), or refit.",
        )


@dataclass(frozen=True, kw_only=True)
class LearntVariable:
    variable: Variable
    values: np.ndarray  # as Variable.evaluate gives them
    flaw: Flaw | None = None
    contrast: Any = None
    notes: tuple[Note, ...] = ()


def learn(
    expression: Expression, columns: dict[str, Column], counts: Floats, weights: Floats
) -> LearntVariable:
    """Learn an expression's type, levels and states. Entries stand for ``counts`` rows each."""
    name = expression.name
    states: list[State] = []
    held = {
        column_name: sorted(kinds(c.trimmed().labels)) if isinstance(c, Coded) else ["numbers"]
        for column_name, c in columns.items()
    }
    try:
        value = _evaluate(expression, columns, states, counts)
    except FormulaError:
        _refuse_written_numbers(columns)  # the likeliest cause, and the clearer message
        raise
    if expression.unsafe_part() is not None:
        _check_row_by_row(expression, columns, states, value)

    if not _is_categorical(value):
        matrix, flaw = _finite(_as_matrix(value, name), name, states)
        variable = Variable(
            expression=expression,
            kinds=held,
            states=states,
            levels=None,
            width=matrix.shape[1],
            weights=np.zeros(0),
            span=np.zeros(0),
        )
        if list(held.values()) == [["numbers"]]:
            (column,) = columns.values()
            variable = _with_bands(variable, _as_matrix(column, name)[:, 0], weights)
        return LearntVariable(variable=variable, values=matrix, flaw=flaw)

    coded = _as_labels(value, name)
    if not isinstance(value, AsFactor):
        if kinds(coded.labels) != {"true or false"}:
            _refuse_written_numbers(columns)
        if not coded.declared and kinds(coded.labels) & _TIMES:
            raise DataError(
                f"{name} holds dates or durations. Write C({name}) for a factor, or convert them "
                "to numbers."
            )
    elif value.levels is not None:
        levels = plain_index(value.levels)
        codes = match(coded, levels, name)
        if (codes < 0).any():
            shown = preview(coded.take(codes < 0).trimmed().labels)
            raise DataError(f"{name} has values outside its levels: {shown}. Add them to levels=.")
        coded = Coded(codes, levels, declared=True)
    notes = []
    if coded.declared and not coded.used().all():
        unused = coded.labels[~coded.used()]
        notes.append(
            Note(
                f"{name} has unused categories, whose aliased columns are dropped: "
                f"{preview(f'{name}[T.{label}]' for label in unused)}. They cannot be priced."
            )
        )
    coded = coded.trimmed()
    notes += lookalikes(coded.labels, name)
    by_level = sum_by(coded.codes, weights, len(coded.labels))
    variable = Variable(
        expression=expression,
        kinds=held,
        states=states,
        levels=coded.labels,
        width=0,
        weights=by_level,
        span=np.zeros(0),
    )
    return LearntVariable(
        variable=variable,
        values=coded.codes,
        flaw=None,
        contrast=getattr(value, "contrast", None),
        notes=tuple(notes),
    )


def _evaluate(
    expression: Expression,
    columns: dict[str, Column],
    states: list[State],
    counts: Floats | None = None,
) -> Any:
    def series(name: str) -> pd.Series:
        """A column to compute with. Numbers become floats, so that powers cannot overflow."""
        column = columns[name]
        if not isinstance(column, Coded):
            return pd.Series(column, copy=True)
        column = column.trimmed()
        labels = column.labels
        labels = labels.astype(float) if kinds(labels) == {"numbers"} else labels
        return pd.Series(labels.take(column.codes))

    value = expression.evaluate(series, columns.__getitem__, states, counts)
    data = value.data if isinstance(value, AsFactor) else value
    if not isinstance(data, Coded) and getattr(data, "shape", ())[:1] != (_size(columns),):
        raise FormulaError(f"{expression.name} does not give a value for each row.")
    return value


def _size(columns: dict[str, Column]) -> int:
    first = next(iter(columns.values()))
    return len(first.codes if isinstance(first, Coded) else first)


def _is_categorical(value: Any) -> bool:
    if isinstance(value, Coded):
        return value.declared or kinds(value.trimmed().labels) != {"numbers"}
    return isinstance(value, AsFactor) or getattr(value, "dtype", np.dtype(float)).kind not in "iuf"


def _as_labels(value: Any, name: str) -> Coded:
    value = value.data if isinstance(value, AsFactor) else value
    if isinstance(value, Coded):
        return value
    coded = encode(pd.Series(value), name)
    if (coded.codes < 0).any():
        raise DataError(f"{name} is undefined for some rows. Give every row a level.")
    return coded


def _as_matrix(value: Any, name: str) -> Floats:
    if isinstance(value, Coded):
        value = decode_numbers(value, f"Column {name!r}")
    try:
        matrix = np.asarray(value, float)
        return matrix.reshape(len(matrix), -1)
    except (TypeError, ValueError):
        raise FormulaError(f"{name} does not give a number for each row.") from None


def _finite(matrix: Floats, name: str, states: list[State]) -> tuple[Floats, Flaw | None]:
    if np.isfinite(matrix.sum()):
        return matrix, None
    bad = np.asarray(~np.isfinite(matrix).all(axis=1))
    remedy = "Correct those rows or leave them out."
    for state in states:
        if "degree" in state:
            remedy = (
                f"The spline covers {state['lower_bound']:g} to {state['upper_bound']:g}. Clip the "
                "column to that range, or fit with wider lower_bound= and upper_bound= in bs()."
            )
    flaw = Flaw(bad, f"{name} is undefined or infinite", remedy)
    return np.where(bad[:, None], 0.0, matrix), flaw


def _with_bands(variable: Variable, x: Floats, weights: Floats) -> Variable:
    """Keep the column's range and its weight by band, for plots and rating tables."""
    low, high = float(x.min()), float(x.max())
    if not np.isfinite(high - low):
        return variable
    whole = max(-low, high) < 1e15 and bool((x[:1000] % 1 == 0).all() and (x % 1 == 0).all())
    variable = replace(variable, span=np.array([low, high]), whole=whole)
    edges = variable.edges
    band = ((x - edges[0]) * ((len(edges) - 1) / (edges[-1] - edges[0] or 1.0))).astype(np.int32)
    return replace(
        variable, weights=sum_by(np.minimum(band, len(edges) - 2), weights, len(edges) - 1)
    )


def _refuse_written_numbers(columns: dict[str, Column]) -> None:
    for name, column in columns.items():
        if isinstance(column, Coded) and not kinds(column.trimmed().labels) <= NUMERIC_KINDS:
            refuse_numbers_as_text(column, name)


def _check_row_by_row(
    expression: Expression, columns: dict[str, Column], states: list[State], value: Any
) -> None:
    """Refuse the likes of ``I(x - x.mean())``: a price must not depend on the other rows."""

    def plain(result: Any) -> np.ndarray:
        if _is_categorical(result):
            coded = _as_labels(result, expression.name)
            return coded.labels.to_numpy(dtype=object)[coded.codes]
        return _as_matrix(result, expression.name)

    size, whole = _size(columns), plain(value)
    # A cap or a floor taken from the rows may touch only the extremes, so those are priced alone.
    orders = [column.codes if isinstance(column, Coded) else column for column in columns.values()]
    ends = {0, size - 1, *(end for order in orders for end in (order.argmin(), order.argmax()))}
    for rows in (*(np.array([end]) for end in ends), np.arange(size)[::-2]):
        part = {name: take(column, rows) for name, column in columns.items()}
        try:
            alone = plain(_evaluate(expression, part, states))
            same = alone.shape == whole[rows].shape
        except (FormulaError, DataError):
            same = False
        if same and alone.dtype == object:
            same = bool((alone == whole[rows]).all())
        elif same:
            same = np.allclose(alone, whole[rows], rtol=1e-12, atol=0, equal_nan=True)
        if not same:
            raise FormulaError(
                f"{expression.name} does not work row by row, so a price would depend on the "
                "other rows. Use center() or standardize(), or compute a column first."
            )
