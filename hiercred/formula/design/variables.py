"""Evaluate the expressions of a design to numbers or to levels, when fitting and when pricing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.bands import find_bands
from hiercred.columns.labels import (
    TIME_KINDS,
    Coded,
    check_kinds,
    kinds,
    lookalikes,
    match,
    with_blank,
)
from hiercred.columns.numbers import (
    NUMERIC_KINDS,
    in_natural_order,
    refuse_numbers_as_text,
)
from hiercred.errors import DataError, FormulaError, Note, preview
from hiercred.formula.design.apart import Apart, SplitEntries
from hiercred.formula.design.contrasts import checked_contrast
from hiercred.formula.design.jumps import find_jumps
from hiercred.formula.expressions.evaluation import Evaluation, epochs_of, is_categorical, size_of
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.factors import all_labels, complete
from hiercred.formula.expressions.patterns import Column, numbers_in
from hiercred.formula.expressions.scope import Flaw, Scope, State
from hiercred.formula.expressions.values import Factor

_BANDS = 20
_LOGARITHMS = ("log", "log2", "log10", "np.log", "np.log2", "np.log10")


@dataclass(frozen=True, kw_only=True)
class Variable:
    """What a fit learnt of one expression."""

    expression: Expression
    kinds: dict[str, list[str]]  # what each of its columns held
    states: list[State]
    levels: pd.Index | None  # None for a numeric variable. MISSING comes last
    width: int  # a numeric variable's number of columns
    # The weight in each level. A numeric variable has those between the `edges`, if it has a
    # span, and then those of the cells that stand apart.
    weights: Floats
    span: Floats  # the least and greatest ordinary value of its one numeric column, or empty
    whole: bool = False  # that column held whole numbers only
    orders: dict[int, pd.Index] = field(default_factory=dict)  # as in Scope
    epochs: dict[str, Any] = field(default_factory=dict)  # as in Evaluation
    apart: Apart = field(default_factory=Apart)
    # A numeric variable's mean over the ordinary rows, if it has cells. It stands in for the value
    # there, so that a cell's coefficient is its departure from the ordinary rows.
    means: Floats = field(default_factory=lambda: np.zeros(1))
    in_ratios: bool = False  # it is the logarithm of that column, so the edges have equal ratios

    @property
    def size(self) -> int:
        """A numeric variable's columns in a design: its own, and an indicator for each cell."""
        return self.width + len(self.apart)

    @property
    def edges(self) -> Floats:
        """Of at most 20 equal bands over the span. Whole numbers get bands of whole width."""
        low, high = self.span
        if self.in_ratios:
            return np.geomspace(low, high, _BANDS + 1)
        if not self.whole:
            return np.linspace(low, high if high > low else low + 1, _BANDS + 1)
        width = np.ceil((high - low + 1) / _BANDS)
        return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)

    @property
    def bounds(self) -> tuple[float, float]:
        """The span; or, for a B-spline of the column itself, all that can be priced."""
        low, high = self.span
        if self.expression.is_of_column("bs"):
            low, high = self.states[0]["lower_bound"], self.states[0]["upper_bound"]
        return float(low), float(high)

    def jumps(self, low: float, high: float) -> Floats:
        """Where in (low, high] its one numeric column crosses a threshold or enters a band.

        Each is the least float on the far side: 3 for ``x >= 3``, the next float for ``x > 3``.
        """
        if not self.expression.has_steps or list(self.kinds.values()) != [["numbers"]]:
            return np.zeros(0)

        def steps(points: Floats) -> Floats:
            collected: list[Floats] = [np.zeros(len(points))]
            evaluation = self._evaluation(collected)
            evaluation.run({self.expression.columns[0]: points})
            return np.column_stack(collected)

        return find_jumps(steps, low, high)

    def bands(self, column: Column) -> Codes:
        """Each entry's place among the weights, or the number after the last if it is beyond."""
        (name,), (low, high), inner = self.expression.columns, self.span, self.edges[1:-1]
        split = self.apart.split({name: column})
        x = numbers_in(split.columns[name], name)
        place = find_bands(inner, x)
        place[(x < low) | (x > high)] = len(self.weights)
        return split.codes(place, len(inner) + 1)

    def evaluate(self, columns: dict[str, Column]) -> tuple[np.ndarray, Flaw | None]:
        """Level codes, or a matrix of `size` columns. Entries that have a flaw get zeros."""
        return self._evaluate(columns, refuses_unseen=True)

    def evaluate_leniently(self, columns: dict[str, Column]) -> tuple[np.ndarray, Flaw | None]:
        """The same, but a level that the fit has not seen is no flaw, and gets the code -1."""
        return self._evaluate(columns, refuses_unseen=False)

    def _evaluate(
        self, columns: dict[str, Column], refuses_unseen: bool
    ) -> tuple[np.ndarray, Flaw | None]:
        split = self.apart.split(columns)
        values, flaw = self._evaluate_ordinary(split.columns, refuses_unseen)
        if self.levels is None:
            return split.matrix(values, self.means), split.flaw(flaw)
        return split.codes(values, len(self.levels) - len(self.apart)), split.flaw(flaw)

    def _evaluate_ordinary(
        self, columns: dict[str, Column], refuses_unseen: bool
    ) -> tuple[np.ndarray, Flaw | None]:
        if not size_of(columns):
            return np.zeros((0, self.width)) if self.levels is None else np.zeros(0, int), None
        for column_name, column in columns.items():
            labels = column.trimmed().labels if isinstance(column, Coded) else pd.Index(column[:1])
            check_kinds(column_name, self.kinds[column_name], labels)
        evaluation = self._evaluation()
        value, scope = evaluation.run(columns), evaluation.scope
        if self.levels is None:
            return evaluation.as_matrix(value), scope.flaw()
        coded = complete(scope, value)
        codes = match(coded, self.levels, scope.name)
        if refuses_unseen and (unseen := codes < 0).any():
            shown = preview(coded.take(unseen).trimmed().labels)
            problem = (
                f"The fixed factor {scope.name} has levels that the fit has not seen ({shown})"
            )
            remedy = f"Map them to known levels ({preview(self.levels)}), or refit."
            scope.flaws.append(Flaw(unseen, problem, remedy))
        flaw = scope.flaw()
        return (codes if flaw is None else np.where(flaw.where, 0, codes)), flaw

    def _evaluation(self, steps: list[Floats] | None = None) -> Evaluation:
        scope = Scope(
            name=self.expression.name, states=self.states, orders=self.orders, steps=steps
        )
        return Evaluation(self.expression, scope, self.epochs)


@dataclass(frozen=True, kw_only=True)
class LearntVariable:
    variable: Variable
    values: np.ndarray  # as Variable.evaluate gives them
    flaw: Flaw | None = None
    contrast: Any = None
    is_ordered: bool = False  # its levels go from less to more
    notes: tuple[Note, ...] = ()


def learn(
    expression: Expression,
    columns: dict[str, Column],
    counts: Floats,
    weights: Floats,
    is_axis: bool = False,
    special: tuple[float, ...] = (),
) -> LearntVariable:
    """Learn an expression's type, levels and states. Entries stand for ``counts`` rows each.

    The axis of a penalised term can price a category that has no rows, so it gets no warning.
    """
    apart = Apart.learn(columns, special)
    split = apart.split(columns)
    refuse_all_apart(expression, apart, split)
    learnt = _learn_ordinary(
        expression, split.columns, split.ordinary(counts), split.ordinary(weights), is_axis
    )
    if not apart:
        return learnt
    by_cell = np.append(learnt.variable.weights, split.totals(weights))
    variable = replace(learnt.variable, apart=apart, weights=by_cell)
    values: np.ndarray
    if (levels := variable.levels) is None:
        means = np.average(learnt.values, axis=0, weights=split.ordinary(weights))
        variable, values = replace(variable, means=means), split.matrix(learnt.values, means)
    else:
        variable = replace(variable, levels=with_blank(levels) if apart.blanks else levels)
        values = split.codes(learnt.values, len(levels))
    return replace(learnt, variable=variable, values=values, flaw=split.flaw(learnt.flaw))


def are_ordinary(values: Floats) -> Mask:
    """Which entries of a number are in no cell, given its column and its indicators."""
    return np.asarray(~values[:, 1:].any(axis=1))


def refuse_all_apart(expression: Expression, apart: Apart, split: SplitEntries) -> None:
    if not split.is_ordinary.any():
        what = "blank or special" if apart.special else "blank"
        raise DataError(
            f"{expression.name} is {what} in every row, so there is nothing to learn of its "
            "values. Leave it out of the formula."
        )


def _learn_ordinary(
    expression: Expression,
    columns: dict[str, Column],
    counts: Floats,
    weights: Floats,
    is_axis: bool,
) -> LearntVariable:
    states: list[State] = []
    scope = Scope(name=expression.name, states=states, counts=counts)
    evaluation = Evaluation(expression, scope, epochs_of(expression, columns))
    try:
        value = evaluation.run(columns)
    except FormulaError:
        _refuse_written_numbers(columns)  # the likeliest cause, and the clearer message
        raise
    if expression.unsafe_part() is not None:
        evaluation.check_row_by_row(columns, value)
    variable = Variable(
        expression=expression,
        kinds={
            name: sorted(kinds(c.trimmed().labels)) if isinstance(c, Coded) else ["numbers"]
            for name, c in columns.items()
        },
        states=states,
        levels=None,
        width=0,
        weights=np.zeros(0),
        span=np.zeros(0),
        orders=scope.orders,
        epochs=evaluation.epochs,
    )
    if is_categorical(value):
        return _learn_levels(variable, scope, value, columns, weights, is_axis)
    matrix = evaluation.as_matrix(value)
    variable = replace(variable, width=matrix.shape[1])
    if list(variable.kinds.values()) == [["numbers"]]:
        ((name, column),) = columns.items()
        variable = _with_bands(variable, numbers_in(column, name), weights)
    return LearntVariable(
        variable=variable, values=matrix, flaw=scope.flaw(), notes=tuple(scope.notes)
    )


def _learn_levels(
    variable: Variable,
    scope: Scope,
    value: Any,
    columns: dict[str, Column],
    weights: Floats,
    is_axis: bool,
) -> LearntVariable:
    name, coded = scope.name, complete(scope, value)
    if not isinstance(value, Factor):
        if kinds(coded.labels) != {"true or false"}:
            _refuse_written_numbers(columns)
            coded = in_natural_order(coded)
        if not coded.declared and kinds(coded.labels) & TIME_KINDS:
            raise DataError(
                f"{name} holds dates or durations. Write C({name}) for a factor, or "
                f"as.numeric({name}) for a number of days."
            )
    if coded.declared and not is_axis and not coded.used().all():
        unused = coded.labels[~coded.used()]
        scope.notes.append(
            Note(
                f"{name} has unused categories, whose aliased columns are dropped: "
                f"{preview(f'{name}[T.{label}]' for label in unused)}. They cannot be priced."
            )
        )
    if is_axis and coded.ordered and coded.declared:  # an empty level lies between its neighbours
        coded = replace(coded, labels=all_labels(coded))
    else:
        coded = coded.trimmed()
    contrast = None
    if isinstance(value, Factor) and not scope.flaws:
        contrast = checked_contrast(scope, value.contrast, coded.labels)
    by_level = sum_by(coded.codes, weights, len(coded.labels))
    return LearntVariable(
        variable=replace(variable, levels=coded.labels, weights=by_level),
        values=coded.codes,
        flaw=scope.flaw(),
        contrast=contrast,
        is_ordered=coded.ordered,
        notes=(*scope.notes, *lookalikes(coded.labels, name)),
    )


def _with_bands(variable: Variable, x: Floats, weights: Floats) -> Variable:
    """Keep the column's range and its weight by band, for plots and rating tables."""
    low, high = float(x.min()), float(x.max())
    if not np.isfinite(high - low):
        return variable
    whole = max(-low, high) < 1e15 and bool((x[:1000] % 1 == 0).all() and (x % 1 == 0).all())
    in_ratios = 0 < low < high and variable.expression.is_of_column(*_LOGARITHMS)
    variable = replace(variable, span=np.array([low, high]), whole=whole, in_ratios=in_ratios)
    inner = variable.edges[1:-1]
    return replace(variable, weights=sum_by(find_bands(inner, x), weights, len(inner) + 1))


def _refuse_written_numbers(columns: dict[str, Column]) -> None:
    for name, column in columns.items():
        if isinstance(column, Coded) and not kinds(column.trimmed().labels) <= NUMERIC_KINDS:
            refuse_numbers_as_text(column, name)
