"""What a design's transforms learnt, checked as it is read from a file."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_COLUMNS, MAX_DEGREE
from hiercred.formula.expressions.scope import State
from hiercred.formula.expressions.syntax_tree import function_name, read_tree
from hiercred.formula.expressions.transforms import TRANSFORMS, Transform
from hiercred.formula.syntax.penalised_call import read_call
from hiercred.io.values import Fields


def read_states(variable: Fields, expression: Expression, width: int) -> list[State]:
    """One state for each transform that the expression calls, in the order of the calls."""
    states = variable.sections("states")
    if expression.is_smooth:
        _check_smooth(variable, expression, width)
        return [state.written for state in states]
    calls = expression.calls
    bands = [state for state in states if state.has("breaks")]  # cut() learns only from a count
    others = [state for state in states if not state.has("breaks")]
    transforms = [TRANSFORMS[name] for name in calls if name in TRANSFORMS]
    if len(others) != len(transforms) or not _counted_cuts(expression) <= len(bands) <= calls.count(
        "cut"
    ):
        raise variable.damage("states", "does not match the expression")
    for state in bands:
        if len(breaks := _numbers(state, "breaks")) < 3 or (np.diff(breaks) <= 0).any():
            raise state.damage("breaks", "does not rise")
    for state, transform in zip(others, transforms, strict=True):
        _check_transform(state, transform)
    if expression.function in TRANSFORMS and transforms[-1].width(others[-1].written) != width:
        raise variable.damage("width", "does not agree with the states")
    return [state.written for state in states]


def _counted_cuts(expression: Expression) -> int:
    """How many calls of cut() plainly give a number of bands."""
    cuts: list[Any] = [n for n in ast.walk(read_tree(expression.code)) if function_name(n) == "cut"]
    breaks = [
        [*cut.args[1:], *(k.value for k in cut.keywords if k.arg == "breaks")] for cut in cuts
    ]
    return sum(isinstance(given[0], ast.Constant) for given in breaks if given)


def _check_transform(state: Fields, transform: Transform) -> None:
    for key in transform.keys:
        state.raw(key)
    for key in state:
        if key not in (*transform.keys, *transform.optional_keys):
            raise state.damage(key, f"is no part of {transform.name}()")
    for key in {"degree", "powers"}.intersection(state):
        if not 0 <= state.integer(key) <= MAX_DEGREE:
            raise state.damage(key, "is out of range")
    if "include_intercept" in state:
        state.flag("include_intercept")
    if "mean" in state and not np.isfinite(state.number("mean") / (state.number("sd") or np.nan)):
        raise state.damage("sd", "is zero")
    if "knots" in state:
        _check_spline(state, transform)
    if "norms" in state or "centres" in state:
        _numbers(state, "centres", (state.integer("powers"),))
        if (_numbers(state, "norms", (state.integer("powers") + 1,)) <= 0).any():
            raise state.damage("norms", "holds a number that is not positive")


def _check_spline(state: Fields, transform: Transform) -> None:
    knots = _numbers(state, "knots")
    if "constraints" not in transform.optional_keys and (np.diff(knots) < 0).any():
        raise state.damage("knots", "is not in order")
    low, high = state.number("lower_bound"), state.number("upper_bound")
    if len(knots) > MAX_COLUMNS or low > high or ((knots < low) | (knots > high)).any():
        raise state.damage("knots", "does not lie within the bounds")
    if "constraints" in state:
        _numbers(state, "constraints", (1, transform.width(state.written) + 1))


def _check_smooth(variable: Fields, expression: Expression, width: int) -> None:
    """The types. `SmoothVariable` checks that the knots and the columns agree."""
    states, arguments = variable.sections("states"), read_call(expression).arguments
    if len(states) != 1 or len(axes := states[0].sections("axes")) != len(arguments):
        raise variable.damage("states", "does not match the expression")
    _numbers(states[0], "transform", (None, width))
    if states[0].has("rows"):
        _numbers(states[0], "rows")
    for axis, argument in zip(axes, arguments, strict=True):
        _numbers(axis, "knots")
        axis.integer("degree")
        if axis.has("usual"):
            _numbers(axis, "usual", (2,))
        read_states(axis, argument, 1)


def _numbers(state: Fields, key: str, shape: tuple[int | None, ...] = (None,)) -> Any:
    """A list of finite numbers, or a list of such lists."""
    values = np.array(state.raw(key), object)
    return Fields(
        {key: {"shape": list(values.shape), "values": values.ravel().tolist()}}, state.where
    ).array(key, shape)
