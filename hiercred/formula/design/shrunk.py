"""Shrunk tables, ``shrink(x)`` and ``shrink(x, z)``: log relativities with a normal prior.

A table's log relativities are its root times its coefficients, and the penalty is the sum of the
squared coefficients. So the root says which cells share experience.

- Labels are independent. Their coefficients are one for each level.
- Bands and ordered levels follow a random walk. Their coefficients are the steps between them.
- Special values and the blank stand outside the walk, and have a coefficient each. In the table of
  one column each also has a penalty of its own.
- An axis is centred on its weighted mean, which keeps the main effects out of a pair.
- The cells of two sets of labels are simply independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from math import prod

import numpy as np
import pandas as pd
import scipy

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.columns.bands import find_bands
from hiercred.columns.ranges import usual_range_of
from hiercred.errors import DataError, FormulaError
from hiercred.formula.design import variables
from hiercred.formula.design.apart import cell_penalties, either, is_one_number
from hiercred.formula.design.cuts import equal_cuts
from hiercred.formula.design.penalised import (
    PatternSizes,
    PenalisedVariable,
    on_rows,
    points_of,
)
from hiercred.formula.design.variables import Flaw, LearntVariable, Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.expressions.patterns import Column, Patterns
from hiercred.formula.matrices.matrix import Penalty
from hiercred.formula.matrices.table_columns import TableColumns
from hiercred.formula.syntax.penalised_call import PenalisedCall, read_call

BANDS = 12  # of a number, unless k= says otherwise


@dataclass(frozen=True, kw_only=True)
class TableAxis:
    """One side of a shrunk table: the levels of a factor, or the bands of a number.

    The cells of ``variable.apart`` come last.
    """

    variable: Variable  # of the argument
    cuts: Floats | None  # None for levels. A band includes its lower edge
    usual_range: tuple[float, float] | None  # of a number
    is_ordered: bool  # neighbours share experience, as bands always do
    weights: Floats  # of each level or band
    rows_apart: Floats  # the rows in each cell that stands outside the walk

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def labels(self) -> pd.Index:
        """The levels, or the bands as intervals."""
        name = self.variable.expression.name
        if self.variable.levels is not None:
            return self.variable.levels.rename(name)
        assert self.cuts is not None
        bands = pd.IntervalIndex.from_breaks([-np.inf, *self.cuts, np.inf], "left", name)
        cells = self.variable.apart.labels
        return pd.Index([*bands, *cells], dtype=object, name=name) if cells else bands

    @cached_property
    def root(self) -> Floats:
        """Levels × coefficients. It is centred, and the ordinary ones' mean prior variance is 1."""
        outside = len(self.rows_apart)
        size = self.size - outside
        shares = self.weights[:size] / (self.weights[:size].sum() or 1.0)
        root = np.tri(size, size - 1, -1) if self.is_ordered else np.eye(size)
        root = root - shares @ root
        root = root / (np.sqrt(shares @ (root**2).sum(axis=1)) or 1.0)
        if not outside:
            return root
        root = scipy.linalg.block_diag(root, np.eye(outside))
        return root - self.weights @ root / self.weights.sum()

    @property
    def is_constant(self) -> bool:
        return int(np.count_nonzero(self.weights)) < 2

    def codes(self, columns: dict[str, Column]) -> tuple[Codes, Flaw | None]:
        """Each entry's level or band. A level that the fit has not seen gets -1."""
        own = {name: columns[name] for name in self.variable.expression.columns}
        values, flaw = self.variable.evaluate_leniently(own)
        return _coded(values, self.cuts), flaw


def _coded(values: np.ndarray, cuts: Floats | None) -> Codes:
    if cuts is None:
        return values.astype(np.intp)
    codes = find_bands(cuts, values[:, 0]).astype(np.intp, copy=False)
    entries, cells = np.nonzero(values[:, 1:])
    codes[entries] = len(cuts) + 1 + cells
    return codes


def are_independent(axes: Sequence[TableAxis]) -> bool:
    """Whether the table is of two sets of labels, whose root is the identity."""
    return len(axes) == 2 and not any(axis.is_ordered for axis in axes)


def cell_count(axes: Sequence[TableAxis]) -> int:
    return prod(axis.size for axis in axes)


def table_root(axes: Sequence[TableAxis]) -> Floats:
    """Cells × coefficients. The last axis varies fastest."""
    cells = cell_count(axes)
    if any(axis.is_constant for axis in axes):  # the term is dropped as aliased
        return np.zeros((cells, 1))
    return np.eye(cells) if are_independent(axes) else reduce(np.kron, (a.root for a in axes))


def cell_codes(axes: Sequence[TableAxis], codes: Sequence[Codes]) -> Codes:
    """Each entry's cell. One with an unseen level gets the number after the last cell."""
    cell = codes[0] if len(axes) == 1 else codes[0] * axes[1].size + codes[1]
    for own in codes:
        if own.min(initial=0) < 0:
            cell = np.where(own < 0, cell_count(axes), cell)
    return cell


@dataclass(frozen=True, kw_only=True)
class ShrunkVariable(PenalisedVariable):
    """Its `weights` are those of its cells."""

    axes: tuple[TableAxis, ...]

    @property
    def arguments(self) -> list[Variable]:
        return [axis.variable for axis in self.axes]

    @property
    def usual_ranges(self) -> list[tuple[float, float] | None]:
        return [axis.usual_range for axis in self.axes]

    @cached_property
    def root(self) -> Floats:
        """Cells × columns: it turns the coefficients into the cells' log relativities."""
        return (self.call.direction or 1) * table_root(self.axes)

    def cells(self, columns: dict[str, Column]) -> tuple[Codes, Flaw | None]:
        """Each entry's cell, as `cell_codes` gives it."""
        codes, flaws = zip(*(axis.codes(columns) for axis in self.axes), strict=True)
        return cell_codes(self.axes, codes), either(flaws)

    def evaluate(self, columns: dict[str, Column]) -> tuple[np.ndarray, Flaw | None]:
        """The term's columns written out, for tables and plots."""
        cells, flaw = self.cells(columns)
        return self.columns_of_cells(cells).take(np.arange(len(cells))), flaw

    def columns_on(self, patterns: Patterns) -> tuple[TableColumns, Flaw | None]:
        codes, flaws = [], []
        for axis in self.axes:
            points = points_of(axis.variable.expression, patterns)
            own, flaw = axis.codes(points.columns)
            codes.append(points.to_patterns(own))
            flaws.append(on_rows(flaw, points, patterns))
        return self.columns_of_cells(cell_codes(self.axes, codes)), either(flaws)

    def columns_of_cells(self, cells: Codes) -> TableColumns:
        """The table has one more row, of zeros, for the levels that the fit has not seen."""
        return TableColumns(np.vstack([self.root, np.zeros(self.width)]), cells)

    def extremes(self, coefficients: Floats) -> tuple[float, float]:
        filled = (self.root @ coefficients)[self.weights > 0]
        return float(filled.min()), float(filled.max())

    def penalties(self, start: int) -> list[Penalty]:
        is_constant = any(axis.is_constant for axis in self.axes)
        has_cells = len(self.axes) == 1 and not is_constant
        rows_apart = self.axes[0].rows_apart if has_cells else np.zeros(0)
        width = self.width - len(rows_apart)
        own = Penalty(
            columns=np.arange(start, start + width),
            root=np.eye(0 if is_constant else width, width),
            is_monotone=bool(self.call.direction),
            is_table=not is_constant,
        )
        cells = cell_penalties(start + width, rows_apart)
        return [own, *cells] if width else cells


@dataclass(frozen=True)
class LearntAxis:
    axis: TableAxis
    codes: Codes  # of each pattern
    learnt: LearntVariable  # its flaw is of the rows


def learn_axis(
    argument: Expression,
    patterns: Patterns,
    sizes: PatternSizes,
    bands: int = BANDS,
    given_cuts: Sequence[float] | None = None,
    special: Sequence[float] = (),
) -> LearntAxis:
    """The ``special`` values count only if the argument is a number that reads one column."""
    points = points_of(argument, patterns)
    counts, weights = sizes.at(points)
    learn = partial(variables.learn, argument, points.columns, counts, weights, is_axis=True)
    has_special = len(special) and is_one_number(points.columns)
    learnt = learn(special=tuple(map(float, special)) if has_special else ())
    if has_special and learnt.variable.levels is not None:
        learnt = learn()
    variable, cuts, usual_range = learnt.variable, None, None
    if variable.levels is not None:
        size = len(variable.levels)
    elif variable.width == 1:
        is_ordinary = variables.are_ordinary(learnt.values)
        x, own = learnt.values[is_ordinary, 0], weights[is_ordinary]
        cuts = equal_cuts(x, own, bands) if given_cuts is None else np.array(given_cuts)
        size, usual_range = len(cuts) + 1 + len(variable.apart), usual_range_of(x, own)
    else:
        raise DataError(
            f"shrink() needs one number or label for each row, but {argument.name} is several "
            "columns. Give it the column itself, which it cuts into bands."
        )
    codes = _coded(learnt.values, cuts)
    is_ordered = learnt.is_ordered or cuts is not None
    outside = len(variable.apart) if is_ordered else 0
    axis = TableAxis(
        variable=variable,
        cuts=cuts,
        usual_range=usual_range,
        is_ordered=is_ordered,
        weights=sum_by(codes, weights, size),
        rows_apart=sum_by(codes, counts, size)[size - outside :] if outside else np.zeros(0),
    )
    flaw = on_rows(learnt.flaw, points, patterns)
    return LearntAxis(axis, points.to_patterns(codes), replace(learnt, flaw=flaw))


def learn_shrunk(
    expression: Expression, patterns: Patterns, sizes: PatternSizes
) -> tuple[LearntVariable, TableColumns]:
    """Learn each axis's levels or bands. The variable's values are the cells."""
    call = read_call(expression)
    sides = [
        learn_axis(argument, patterns, sizes, call.k or BANDS, call.cuts, special)
        for argument, special in zip(call.arguments, call.special, strict=True)
    ]
    axes = tuple(side.axis for side in sides)
    _check(expression, call, axes)
    cells = cell_codes(axes, [side.codes for side in sides])
    variable = shrunk_variable(expression, axes, sum_by(cells, sizes.weights, cell_count(axes)))
    is_per_line = patterns.continuous and not patterns.by_row(expression.columns)
    learnt = LearntVariable(
        variable=variable,
        values=map_levels(patterns.line, cells, patterns.lines) if is_per_line else cells,
        flaw=either(side.learnt.flaw for side in sides),
        notes=tuple(note for side in sides for note in side.learnt.notes),
    )
    return learnt, variable.columns_of_cells(cells)


def shrunk_variable(
    expression: Expression, axes: tuple[TableAxis, ...], weights: Floats
) -> ShrunkVariable:
    is_constant = any(axis.is_constant for axis in axes)
    return ShrunkVariable(
        expression=expression,
        kinds={name: held for axis in axes for name, held in axis.variable.kinds.items()},
        states=[],
        levels=None,
        width=1 if is_constant else prod(axis.size - axis.is_ordered for axis in axes),
        weights=weights,
        span=np.zeros(0),
        axes=axes,
    )


def _check(expression: Expression, call: PenalisedCall, axes: Sequence[TableAxis]) -> None:
    name, first = expression.name, call.arguments[0].name
    if (cells := cell_count(axes)) > MAX_COLUMNS:
        raise DataError(
            f"{name} would have {cells:,} cells, and the limit is {MAX_COLUMNS:,} for all fixed "
            f"terms together. Make it a random term, (1 | {':'.join(expression.columns)}), which "
            "takes any number of levels."
        )
    if (call.k or call.cuts) and all(axis.cuts is None for axis in axes):
        raise FormulaError(f"{name} has no number to cut into bands. Leave out k= and cuts=.")
    unused = [
        not axis.variable.apart.special for axis, own in zip(axes, call.special, strict=True) if own
    ]
    if unused and (all(unused) if len(set(call.special)) == 1 else any(unused)):
        raise FormulaError(
            f"In {name}, special= is for a number that reads one column and is cut into bands. "
            "Each level of a factor has a relativity already."
        )
    if call.direction and not axes[0].is_ordered:
        raise FormulaError(
            f"In {name}, the levels of {first} have no order, so the table has no direction. "
            f"Write shrink(ordered({first}, levels=c(...)), shape=...), or make the column an "
            "ordered category."
        )
