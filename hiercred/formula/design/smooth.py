"""Smooth terms: penalised curves ``s(x)`` and surfaces ``s(x, y)``.

A term's columns are combinations of B-splines that average zero over the portfolio's weight.

- A curve's first column is the straight line, which is free. The others are rotated so that the
  roughness is the sum of their squared coefficients.
- A surface's columns are all rotated so.
- A monotone curve's coefficients are the steps from each spline's height to the next one's, so
  that the curve is monotone when none is negative.
- Special values and the blank have a column each after those, with a penalty of its own. The knots,
  the tails and the average are those of the other rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.bands import ROUNDING
from hiercred.columns.ranges import usual_range, usual_range_of
from hiercred.errors import DataError, FormulaError, Note, counted
from hiercred.formula.design import variables
from hiercred.formula.design.apart import Apart, cell_penalties, either, is_one_number
from hiercred.formula.design.penalised import (
    PatternSizes,
    PenalisedVariable,
    on_rows,
    points_of,
)
from hiercred.formula.design.variables import Flaw, LearntVariable, Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Column, Patterns, Points
from hiercred.formula.expressions.scope import State
from hiercred.formula.matrices.matrix import Penalty
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.formula.matrices.splines import SplineAxis, Splines, without_outliers
from hiercred.formula.syntax.penalised_call import read_call

# Splines along each axis, by the number of axes.
_DEFAULT_K = {1: 12, 2: 10}
_LARGEST_K = {1: 200, 2: 30}
TAIL = 20  # with fewer claims than this, the end of a curve is a guess


@dataclass(frozen=True, kw_only=True)
class SmoothVariable(PenalisedVariable):
    """Its one state has the `transform` from columns to splines, and the `axes`.

    An axis has its `knots`, its `degree`, its `usual` range, whether it is `whole`, and the
    `states` of the expression along it. If cells stand apart, the state has their `rows` too.
    """

    axis_orders: tuple[dict[int, pd.Index], ...] = ()  # the `orders` of each of those expressions

    def __post_init__(self) -> None:
        axes = self.splines.axes
        sound = (
            len(axes) == len(self.call.arguments)
            and self.levels is None
            and all(map(_is_sound, axes))
            and self.transform.shape == (self.splines.size, self.width)
            and np.isfinite(self.transform).all()
            and len(self.states[0].get("rows", ())) == len(self.apart) <= self.width
        )
        if not sound:
            raise ValueError(f"the knots and columns of {self.expression.name} do not agree")

    @cached_property
    def splines(self) -> Splines:
        (state,) = self.states
        return Splines(
            tuple(SplineAxis(np.array(a["knots"], float), a["degree"]) for a in state["axes"])
        )

    @cached_property
    def transform(self) -> Floats:
        return np.array(self.states[0]["transform"], float)

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Of each argument, such as log(x) in s(log(x)). Beyond it the term holds its end value."""
        return [(float(axis.knots[0]), float(axis.knots[-1])) for axis in self.splines.axes]

    def evaluate(self, columns: dict[str, Column]) -> tuple[np.ndarray, Flaw | None]:
        """The term's columns written out, for tables and plots."""
        smooth, flaw = self.columns_at(columns)
        return smooth.take(np.arange(len(smooth.points))), flaw

    @property
    def arguments(self) -> list[Variable]:
        return [
            Variable(
                expression=argument,
                kinds=self.kinds,
                states=self.states[0]["axes"][number]["states"],
                orders=self.axis_orders[number],
                epochs=self.epochs,
                levels=None,
                width=1,
                weights=np.zeros(0),
                span=np.zeros(0),
                apart=self.apart.within(argument.columns),
            )
            for number, argument in enumerate(self.call.arguments)
        ]

    @property
    def usual_ranges(self) -> list[tuple[float, float] | None]:
        """A file of format version 2 has only the knots to go by."""
        return [
            axis.get("usual") or usual_range(low, high, float(np.median(axis["knots"])), self.whole)
            for axis, (low, high) in zip(self.states[0]["axes"], self.ranges, strict=True)
        ]

    def columns_on(self, patterns: Patterns) -> tuple[SmoothColumns, Flaw | None]:
        points = points_of(self.expression, patterns)
        smooth, flaw = self.columns_at(points.columns)
        return replace(smooth, index=points.index), on_rows(flaw, points, patterns)

    def columns_at(self, columns: dict[str, Column]) -> tuple[SmoothColumns, Flaw | None]:
        """The term's columns, not written out. Their `dot` gives the curve or the surface."""
        split = self.apart.split({name: columns[name] for name in self.expression.columns})
        values, flaws = [], []
        for along in self.arguments:
            value, flaw = along.evaluate({c: split.columns[c] for c in along.expression.columns})
            values.append(value[:, :1])
            flaws.append(flaw)
        smooth = SmoothColumns(
            splines=self.splines,
            points=split.spread(values[0] if len(values) == 1 else np.hstack(values)),
            index=None,
            transform=_with_cells(self.transform, len(self.apart)),
            cells=split.cells if self.apart else None,
            is_monotone=bool(self.call.direction),
        )
        return smooth, split.flaw(either(flaws))

    def extremes(self, coefficients: Floats) -> tuple[float, float]:
        steps = [np.linspace(low, high, 101) for low, high in self.ranges]
        grid = np.column_stack([along.ravel() for along in np.meshgrid(*steps)])
        values = self.splines.at(grid) @ (self.transform @ coefficients)
        values = np.append(values, coefficients[self.width - len(self.apart) :])
        return float(values.min()), float(values.max())

    def penalties(self, start: int) -> list[Penalty]:
        width = self.width - len(self.apart)
        cells = cell_penalties(start + width, np.array(self.states[0].get("rows", ())))
        root = np.eye(width)
        if self.splines.size == 1 or len(self.splines.axes) == 1:
            root = root[1:]
        is_monotone = bool(self.call.direction) and self.splines.size > 1
        if is_monotone:
            root = self.splines.roughness() @ _staircase(self.splines.size)
        own = Penalty(columns=np.arange(start, start + width), root=root, is_monotone=is_monotone)
        return [own, *cells] if width else cells


def _with_cells(transform: Floats, cells: int) -> Floats:
    """The transform, and below it a row for each cell, which picks the cell's column."""
    width = transform.shape[1]
    return np.vstack([transform, np.eye(cells, width, width - cells)]) if cells else transform


def _is_sound(axis: SplineAxis) -> bool:
    knots, degree = axis.knots, axis.degree
    if not (degree in range(4) and knots.ndim == 1 and axis.size > degree):
        return False
    inner = knots[degree : len(knots) - degree]
    is_ordered = (np.diff(inner) > 0).all() if degree else axis.size == 1
    is_clamped = np.array_equal(knots, np.pad(inner, degree, mode="edge"))
    return bool(is_ordered and is_clamped and np.isfinite(knots).all())


def learn_smooth(
    expression: Expression, patterns: Patterns, sizes: PatternSizes
) -> tuple[LearntVariable, SmoothColumns]:
    """Learn the knots and the centre."""
    call, points = read_call(expression), points_of(expression, patterns)
    apart = _learn_apart(expression, points)
    split = apart.split(points.columns)
    variables.refuse_all_apart(expression, apart, split)
    all_counts, all_weights = sizes.at(points)
    counts, weights = split.ordinary(all_counts), split.ordinary(all_weights)
    arguments = [
        _learn_argument(expression, a, split.columns, counts, weights) for a in call.arguments
    ]
    values = np.hstack([argument.values for argument in arguments])
    axes, notes = [], []
    for argument, x in zip(call.arguments, values.T, strict=True):
        distinct = without_outliers(x, counts)
        notes += _outliers(expression, argument, distinct, x, counts)
        if call.tail is not None:
            assert sizes.claims is not None
            claims = split.ordinary(points.totals(sizes.claims))
            distinct = _without_tails(expression, distinct, x, claims)
        axes.append(_axis(expression, distinct, counts, notes))
    splines = Splines(tuple(axes))
    raw = SmoothColumns(
        splines=splines,
        points=split.spread(values),
        index=None,
        transform=np.eye(splines.size + len(apart), splines.size),
        cells=split.cells if apart else None,
    ).holding()
    transform = _transform(raw, split.spread(weights / weights.sum()), call.direction)
    if apart:  # a curve has one column fewer than splines, so a constant has none
        transform = np.pad(transform[:, : splines.size - 1], [(0, 0), (0, len(apart))])
    state: State = {
        "axes": [
            {
                "knots": axis.knots.tolist(),
                "degree": axis.degree,
                "usual": list(usual_range_of(along.values[:, 0], weights)),
                "whole": bool((along.values % 1 == 0).all()),
                "states": along.variable.states,
            }
            for axis, along in zip(axes, arguments, strict=True)
        ],
        "transform": transform.tolist(),
    }
    if apart:
        state["rows"] = split.totals(all_counts).tolist()
    first, is_curve = arguments[0].variable, len(arguments) == 1
    variable = SmoothVariable(
        expression=expression,
        kinds={name: held for along in arguments for name, held in along.variable.kinds.items()},
        states=[state],
        axis_orders=tuple(along.variable.orders for along in arguments),
        epochs={name: t for along in arguments for name, t in along.variable.epochs.items()},
        levels=None,
        width=transform.shape[1],
        weights=np.append(first.weights if is_curve else [], split.totals(all_weights)),
        span=first.span if is_curve else np.zeros(0),
        whole=first.whole and is_curve,
        in_ratios=first.in_ratios and is_curve,
        apart=apart,
    )
    flaw = on_rows(split.flaw(either(argument.flaw for argument in arguments)), points, patterns)
    learnt = LearntVariable(variable=variable, values=raw.points, flaw=flaw, notes=tuple(notes))
    return learnt, replace(raw, transform=_with_cells(transform, len(apart)), index=points.index)


def _learn_apart(expression: Expression, points: Points) -> Apart:
    """A surface has one cell for each special value, whichever of its columns holds it."""
    call = read_call(expression)
    for argument in call.arguments if call.special[0] else ():
        if not is_one_number({name: points.columns[name] for name in argument.columns}):
            raise FormulaError(
                f"In {expression.name}, special= lists values of a column of numbers, and "
                f"{argument.name} does not read just one such column. Compute it as a column first."
            )
    return Apart.learn(points.columns, call.special[0])


def _learn_argument(
    smooth: Expression,
    argument: Expression,
    columns: dict[str, Column],
    counts: Floats,
    weights: Floats,
) -> LearntVariable:
    learnt = variables.learn(argument, {c: columns[c] for c in argument.columns}, counts, weights)
    name = argument.name
    if learnt.is_ordered:
        raise DataError(
            f"{smooth.name} needs one number for each row, but {name} is a factor. As it is "
            f"ordered, write shrink({name}), in which neighbouring levels share experience, or "
            f"s(as.numeric({name})) for a curve along their positions."
        )
    if learnt.variable.width != 1:
        what = "a factor" if learnt.variable.levels is not None else "several columns"
        raise DataError(
            f"{smooth.name} needs one number for each row, but {name} is {what}. Convert "
            "it to numbers, or make it a term without s()."
        )
    return learnt


def _without_tails(expression: Expression, distinct: Floats, x: Floats, claims: Floats) -> Floats:
    tail = read_call(expression).tail
    assert tail is not None
    if claims.sum() < 2 * tail:
        raise DataError(
            f"{expression.name} needs {tail} rows with claims at each end, but the data have "
            f"{claims.sum():,.0f} in all, which are too few for a curve. Lower tail=, or use "
            "shrink() for a table of bands."
        )
    return np.unique(distinct.clip(*claims_range(x, claims, tail)))


def claims_range(x: Floats, claims: Floats, tail: int) -> tuple[float, float]:
    """The ``tail``-th lowest and the ``tail``-th highest value among the rows with claims."""
    x, claims = x[claims > 0], claims[claims > 0]
    order = np.argsort(x)
    up_to = np.cumsum(claims[order])
    low, high = x[order[np.searchsorted(up_to, [tail, up_to[-1] - tail + 1])]]
    return float(low), float(high)


def _axis(
    expression: Expression, distinct: Floats, counts: Floats, notes: list[Note]
) -> SplineAxis:
    call = read_call(expression)
    dimensions = len(call.arguments)
    wanted = min(call.k or _DEFAULT_K[dimensions], _LARGEST_K[dimensions] + 1)
    affordable = max(int((2 * counts.sum() / 3) ** (1 / dimensions)), 2)  # leaves rows for φ
    axis = SplineAxis.over(distinct, min(wanted, affordable))
    if axis.size > _LARGEST_K[dimensions]:
        raise FormulaError(
            f"In {expression.name}, k can be at most {_LARGEST_K[dimensions]}. It is the number "
            "of splines along each axis, and need only be large enough: the penalty does the rest."
        )
    if affordable < min(wanted, len(distinct)):
        splines = "splines along each axis" if dimensions > 1 else "splines"
        message = (
            f"With only {counted(round(counts.sum()), 'row')}, {expression.name} is limited to "
            f"{affordable} {splines}, so it may miss bends "
            "that the data show. If the rows are sums, fit the policies themselves, or give each "
            "value its own relativity with factor()."
        )
        notes.append(Note(message))
    return axis


def _outliers(
    smooth: Expression, argument: Expression, distinct: Floats, x: Floats, counts: Floats
) -> list[Note]:
    low, high = distinct[0], distinct[-1]
    outside = (x < low) | (x > high)
    if not outside.any() or np.ptp(x) <= ROUNDING * abs(x).max():  # a constant, but for rounding
        return []
    farthest = x[abs(x - (low + high) / 2).argmax()]
    message = (
        f"{argument.name} has far outliers, such as {farthest:g}, in "
        f"{counted(round(counts[outside].sum()), 'row')}. {smooth.name} covers the other values, "
        f"{low:g} to {high:g}, and holds its end value beyond them. Check those rows."
    )
    return [Note(message)]


def _staircase(size: int) -> Floats:
    """The splines' heights, from the steps between them."""
    return np.tri(size, size - 1, -1)


def _transform(raw: SmoothColumns, shares: Floats, direction: int) -> Floats:
    """Splines × columns. The splines add up to 1, so a shift of their heights centres a column."""
    splines, means = raw.splines, raw.transposed_dot(shares)
    if splines.size == 1:  # a constant, which is dropped as aliased
        return np.zeros((1, 1))
    if direction:
        heights = direction * _staircase(splines.size)
    elif len(splines.axes) > 1:
        heights = _rotated(splines.roughness(), splines.size - 1)
    else:
        (axis,), gram = splines.axes, raw.gram(shares)
        line = axis.line - means @ axis.line
        line /= np.sqrt(line @ gram @ line)
        bent = _rotated(splines.roughness(), splines.size - 2)
        heights = np.column_stack([line, bent - np.outer(line, line @ gram @ bent)])
    return heights - means @ heights


def _rotated(roughness: Floats, rank: int) -> Floats:
    """Heights that are equally rough, and orthogonal in their roughness, the smoothest first."""
    if not rank:
        return np.zeros((roughness.shape[1], 0))
    _, sizes, directions = np.linalg.svd(roughness, full_matrices=False)
    heights = (directions[:rank].T * (sizes[rank - 1] / sizes[:rank]))[:, ::-1]
    return heights * np.where(np.sqrt(np.arange(len(heights))) @ heights < 0, -1, 1)
