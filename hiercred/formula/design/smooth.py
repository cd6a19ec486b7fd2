"""Smooth terms: penalised curves ``s(x)`` and surfaces ``s(x, y)``.

A term's columns are combinations of B-splines that average zero over the portfolio's weight.

- A curve's first column is the straight line, which is free. The others are rotated so that the
  roughness is the sum of their squared coefficients.
- A surface's columns are all rotated so.
- A monotone curve's coefficients are the steps from each spline's height to the next one's, so
  that the curve is monotone when none is negative.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, FormulaError, Note, counted
from hiercred.formula.design import variables
from hiercred.formula.design.variables import Flaw, LearntVariable, Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Column, Points
from hiercred.formula.matrices.matrix import Penalty
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.formula.matrices.splines import SplineAxis, Splines, without_outliers
from hiercred.formula.syntax.smooth_call import SmoothCall, read_call

# Splines along each axis, by the number of axes.
_DEFAULT_K = {1: 12, 2: 10}
_LARGEST_K = {1: 200, 2: 30}


@dataclass(frozen=True, kw_only=True)
class SmoothVariable(Variable):
    """Its one state has the `transform` from columns to splines, and the `axes`.

    An axis has its `knots`, its `degree`, and the `states` of the expression along it. In
    `orders`, the first expression's keys are the even ones, and the second's the odd.
    """

    def __post_init__(self) -> None:
        axes = self.splines.axes
        sound = (
            len(axes) == len(self.call.arguments)
            and self.levels is None
            and all(map(_is_sound, axes))
            and self.transform.shape == (self.splines.size, self.width)
            and np.isfinite(self.transform).all()
        )
        if not sound:
            raise ValueError(f"the knots and columns of {self.expression.name} do not agree")

    @property
    def call(self) -> SmoothCall:
        return read_call(self.expression)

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

    def columns_at(self, columns: dict[str, Column]) -> tuple[SmoothColumns, Flaw | None]:
        """The term's columns, not written out. Their `dot` gives the curve or the surface."""
        values, flaws = [], []
        for number, argument in enumerate(self.call.arguments):
            along = Variable(
                expression=argument,
                kinds=self.kinds,
                states=self.states[0]["axes"][number]["states"],
                orders={key // 2: o for key, o in self.orders.items() if key % 2 == number},
                epochs=self.epochs,
                levels=None,
                width=1,
                weights=np.zeros(0),
                span=np.zeros(0),
            )
            value, flaw = along.evaluate({name: columns[name] for name in argument.columns})
            values.append(value)
            flaws.append(flaw)
        smooth = SmoothColumns(
            splines=self.splines,
            points=np.hstack(values),
            index=None,
            transform=self.transform,
            is_monotone=bool(self.call.direction),
        )
        return smooth, _either(flaws)

    def penalty(self, start: int) -> Penalty:
        """The term's penalty, if its first column stands at ``start``."""
        root = np.eye(self.width)
        if self.splines.size == 1 or len(self.splines.axes) == 1:
            root = root[1:]
        is_monotone = bool(self.call.direction) and self.splines.size > 1
        if is_monotone:
            root = self.splines.roughness() @ _staircase(self.splines.size)
        columns = np.arange(start, start + self.width)
        return Penalty(columns=columns, root=root, is_monotone=is_monotone)


def _is_sound(axis: SplineAxis) -> bool:
    knots, degree = axis.knots, axis.degree
    if not (degree in range(4) and knots.ndim == 1 and axis.size > degree):
        return False
    inner = knots[degree : len(knots) - degree]
    is_ordered = (np.diff(inner) > 0).all() if degree else axis.size == 1
    is_clamped = np.array_equal(knots, np.pad(inner, degree, mode="edge"))
    return bool(is_ordered and is_clamped and np.isfinite(knots).all())


def _either(flaws: list[Flaw | None]) -> Flaw | None:
    present = [flaw for flaw in flaws if flaw is not None]
    if not present:
        return None
    return replace(present[0], where=np.logical_or.reduce([flaw.where for flaw in present]))


def learn_smooth(
    expression: Expression, points: Points, counts: Floats, weights: Floats
) -> tuple[LearntVariable, SmoothColumns]:
    """Learn the knots and the centre from points that stand for ``counts`` rows each."""
    call = read_call(expression)
    arguments = [_learn_argument(expression, a, points, counts, weights) for a in call.arguments]
    values = np.hstack([argument.values for argument in arguments])
    axes = [_axis(expression, x, counts) for x in values.T]
    splines = Splines(tuple(axes))
    raw = SmoothColumns(
        splines=splines, points=values, index=None, transform=np.eye(splines.size)
    ).holding()
    transform = _transform(raw, weights / weights.sum(), call.direction)
    state = {
        "axes": [
            {"knots": axis.knots.tolist(), "degree": axis.degree, "states": along.variable.states}
            for axis, along in zip(axes, arguments, strict=True)
        ],
        "transform": transform.tolist(),
    }
    first, is_curve = arguments[0].variable, len(arguments) == 1
    variable = SmoothVariable(
        expression=expression,
        kinds={name: held for along in arguments for name, held in along.variable.kinds.items()},
        states=[state],
        orders={
            2 * turn + number: order
            for number, along in enumerate(arguments)
            for turn, order in along.variable.orders.items()
        },
        epochs={name: t for along in arguments for name, t in along.variable.epochs.items()},
        levels=None,
        width=transform.shape[1],
        weights=first.weights if is_curve else np.zeros(0),
        span=first.span if is_curve else np.zeros(0),
        whole=first.whole and is_curve,
    )
    notes = [
        note
        for argument, axis, x in zip(call.arguments, axes, values.T, strict=True)
        for note in _outliers(expression, argument, axis, x, counts)
    ]
    flaw = _either([argument.flaw for argument in arguments])
    learnt = LearntVariable(variable=variable, values=values, flaw=flaw, notes=tuple(notes))
    return learnt, replace(raw, transform=transform, index=points.index)


def _learn_argument(
    smooth: Expression, argument: Expression, points: Points, counts: Floats, weights: Floats
) -> LearntVariable:
    columns = {name: points.columns[name] for name in argument.columns}
    learnt = variables.learn(argument, columns, counts, weights)
    if learnt.variable.width != 1:
        what = "a factor" if learnt.variable.levels is not None else "several columns"
        raise DataError(
            f"{smooth.name} needs one number for each row, but {argument.name} is {what}. Convert "
            "it to numbers, or make it a term without s()."
        )
    return learnt


def _axis(expression: Expression, x: Floats, counts: Floats) -> SplineAxis:
    call = read_call(expression)
    dimensions, distinct = len(call.arguments), without_outliers(x, counts)
    affordable = max(int((2 * counts.sum() / 3) ** (1 / dimensions)), 2)  # leaves rows for φ
    axis = SplineAxis.over(
        distinct, min(call.k or _DEFAULT_K[dimensions], affordable, _LARGEST_K[dimensions] + 1)
    )
    if axis.size > _LARGEST_K[dimensions]:
        raise FormulaError(
            f"In {expression.name}, k can be at most {_LARGEST_K[dimensions]}. It is the number "
            "of splines along each axis, and need only be large enough: the penalty does the rest."
        )
    return axis


def _outliers(
    smooth: Expression, argument: Expression, axis: SplineAxis, x: Floats, counts: Floats
) -> list[Note]:
    low, high = axis.knots[0], axis.knots[-1]
    outside = (x < low) | (x > high)
    if not outside.any() or np.ptp(x) <= 1e-13 * abs(x).max():  # a constant, but for rounding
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
