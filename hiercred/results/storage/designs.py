"""A design in a saved file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.labels import blank_place
from hiercred.formula.design.apart import Apart
from hiercred.formula.design.design import Design
from hiercred.formula.design.shrunk import ShrunkVariable, TableAxis, cell_count, shrunk_variable
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.formula.design.subterms import Subterm
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.syntax.parse import Formula, parse_expression
from hiercred.formula.syntax.penalised_call import MOST_SPECIAL, read_call
from hiercred.io.values import Fields, write_array, write_labels
from hiercred.results.storage.states import read_states

Orders = dict[int, pd.Index]  # as in Scope
_MOST_AXES = 2  # of a smooth term


def write_design(design: Design) -> dict[str, Any]:
    return {
        "names": list(design.all_names),
        "kept": design.kept.tolist(),
        "null": write_array(design.null),
        "offsets": list(design.offsets),
        "factors": {name: _write_variable(variable) for name, variable in design.variables.items()},
        "blocks": [
            {
                "term": subterm.term,
                "factors": list(subterm.variables),
                "contrasts": [None if c is None else write_array(c) for c in subterm.contrasts],
                "start": subterm.start,
                "stop": subterm.stop,
            }
            for subterm in design.subterms
        ],
    }


def _write_variable(variable: Variable) -> dict[str, Any]:
    if isinstance(variable, ShrunkVariable):
        axes = list(map(_write_axis, variable.axes))
        return {"axes": axes, "weights": write_array(variable.weights)}
    orders = variable.orders
    if isinstance(variable, SmoothVariable):
        orders = _orders_in_turn(variable.axis_orders)
    return {
        "kinds": variable.kinds,
        "states": variable.states,
        "levels": None if variable.levels is None else write_labels(variable.levels),
        "width": variable.width,
        "weights": write_array(variable.weights),
        "span": write_array(variable.span),
        "whole": variable.whole,
        "orders": {str(turn): write_labels(order) for turn, order in orders.items()},
        "epochs": {name: write_labels(pd.Index([t])) for name, t in variable.epochs.items()},
        "blanks": list(variable.apart.blanks),
        "special": write_array(np.array(variable.apart.special)),
        "in_ratios": variable.in_ratios,
    } | ({"means": write_array(variable.means)} if _has_means(variable) else {})


def _has_means(variable: Variable) -> bool:
    return bool(variable.apart) and variable.levels is None and not variable.expression.is_smooth


def _orders_in_turn(by_axis: Sequence[Orders]) -> Orders:
    """A file has one table for a smooth's orders. The first axis has its even keys."""
    return {
        _MOST_AXES * turn + axis: order
        for axis, orders in enumerate(by_axis)
        for turn, order in orders.items()
    }


def _orders_by_axis(in_turn: Orders) -> tuple[Orders, ...]:
    by_axis: tuple[Orders, ...] = tuple({} for _ in range(_MOST_AXES))
    for key, order in in_turn.items():
        turn, axis = divmod(key, _MOST_AXES)
        by_axis[axis][turn] = order
    return by_axis


def _write_axis(axis: TableAxis) -> dict[str, Any]:
    is_number = axis.cuts is not None
    return {
        "argument": _write_variable(axis.variable),
        "cuts": write_array(np.asarray(axis.cuts)) if is_number else None,
        "usual": write_array(np.array(axis.usual_range)) if is_number else None,
        "is_ordered": axis.is_ordered,
        "weights": write_array(axis.weights),
        "rows_apart": write_array(axis.rows_apart),
    }


def read_design(written: dict[str, Any], formula: Formula) -> Design:
    design = Fields(written, "design")
    factors = design.section("factors")
    expressions = {expression.name: expression for expression in formula.expressions}
    variables = {
        name: _read_variable(
            factors.section(name), expressions.get(name) or _former(factors, name, formula)
        )
        for name in factors
    }
    names, kept = tuple(design.items("names", str)), np.array(design.items("kept", bool), bool)
    if len(kept) != len(names) or len(names) > MAX_COLUMNS:
        raise design.damage("kept", "does not match the names")
    subterms = tuple(_read_subterm(block, variables) for block in design.sections("blocks"))
    if [*(s.start for s in subterms), len(names)] != [0, *(s.stop for s in subterms)]:
        raise design.damage("blocks", "does not cover each column once")
    if any(not subterm.variables for subterm in subterms[1:]):
        raise design.damage("blocks", "has an intercept after the first column")
    offsets = tuple(design.items("offsets", str))
    if any(name not in variables or variables[name].size != 1 for name in offsets):
        raise design.damage("offsets", "names something other than a column of numbers")
    if set(variables) != {*offsets, *(name for s in subterms for name in s.variables)}:
        raise design.damage("factors", "holds one that no term uses")
    return Design(
        variables=variables,
        subterms=subterms,
        offsets=offsets,
        all_names=names,
        kept=kept,
        null=design.array("null", (len(names), int((~kept).sum()))),
    )


def _former(factors: Fields, name: str, formula: Formula) -> Expression:
    """An expression that version 1 saw in the formula, as it saw ``b > 1`` in ``(a + b > 1)``."""
    try:
        expression = parse_expression(name, formula.covariates)
    except ValueError:
        expression = None
    is_part = any(name in whole.name for whole in formula.expressions)
    if expression is None or not is_part or expression.unsafe_part() is not None:
        raise factors.damage(name, "is not in the formula")
    return replace(expression, name=name)


def _read_shrunk(written: Fields, expression: Expression) -> ShrunkVariable:
    sections, arguments = written.sections("axes"), read_call(expression).arguments
    if len(sections) != len(arguments):
        raise written.damage("axes", "does not match the expression")
    axes = tuple(map(_read_axis, sections, arguments))
    if cell_count(axes) > MAX_COLUMNS:
        raise written.damage("axes", "has too many cells")
    return shrunk_variable(expression, axes, written.array("weights", (cell_count(axes),)))


def _read_axis(written: Fields, argument: Expression) -> TableAxis:
    variable = _read_variable(written.section("argument"), argument)
    cuts = usual_range = None
    if variable.levels is not None:
        size = len(variable.levels)
    else:
        cuts, (low, high) = written.array("cuts", (None,)), written.array("usual", (2,))
        size, usual_range = len(cuts) + 1 + len(variable.apart), (float(low), float(high))
        if variable.width != 1 or (np.diff(cuts) <= 0).any():
            raise written.damage("cuts", "do not rise along one number")
    if ((weights := written.array("weights", (size,))) < 0).any():
        raise written.damage("weights", "holds a negative number")
    is_ordered = written.flag("is_ordered")
    outside = len(variable.apart) if is_ordered else 0
    return TableAxis(
        variable=variable,
        cuts=cuts,
        usual_range=usual_range,
        is_ordered=is_ordered,
        weights=weights,
        rows_apart=written.array("rows_apart", (outside,))
        if outside or "rows_apart" in written
        else np.zeros(0),
    )


def _read_variable(written: Fields, expression: Expression) -> Variable:
    if expression.is_shrunk:
        return _read_shrunk(written, expression)
    levels = None if written.raw("levels") is None else written.labels("levels")
    width = written.integer("width")
    if (width != 0 or not len(levels)) if levels is not None else not 0 < width <= MAX_COLUMNS:
        raise written.damage("width", "does not agree with the levels")
    span = written.array("span", (None,))
    if len(span) and (len(span) != 2 or span[0] > span[1] or len(expression.columns) != 1):
        raise written.damage("span", "is not the range of one column")
    kinds = {name: written.section("kinds").items(name, str) for name in expression.columns}
    states = read_states(written, expression, width)
    variable = (SmoothVariable if expression.is_smooth else Variable)(
        expression=expression,
        kinds=kinds,
        states=states,
        levels=levels,
        width=width,
        weights=written.array("weights", (None,)),
        span=span,
        whole=written.flag("whole"),
        orders=_read_orders(written.section("orders")) if "orders" in written else {},
        epochs=_read_epochs(written, kinds) if "epochs" in written else _epochs_in(states, kinds),
        apart=_read_apart(written, expression, levels) if "blanks" in written else Apart(),
        in_ratios="in_ratios" in written and written.flag("in_ratios"),
    )
    if isinstance(variable, SmoothVariable):
        variable = replace(variable, orders={}, axis_orders=_orders_by_axis(variable.orders))
    elif _has_means(variable):
        variable = replace(variable, means=written.array("means", (width,)))
    if variable.in_ratios and not (len(span) and span[0] > 0):
        raise written.damage("in_ratios", "needs a span above zero")
    bands = len(variable.edges) - 1 if len(span) else 0
    lines = len(levels) if levels is not None else bands + len(variable.apart)
    if len(variable.weights) != lines:
        raise written.damage("weights", f"has {len(variable.weights):,} values, not {lines:,}")
    return variable


def _read_apart(written: Fields, expression: Expression, levels: pd.Index | None) -> Apart:
    special, blanks = written.array("special", (None,)), written.items("blanks", str)
    if not set(blanks) <= set(expression.columns):
        raise written.damage("blanks", "names a column that the expression does not read")
    if levels is not None and blank_place(levels) != (len(levels) - 1 if blanks else -1):
        raise written.damage("blanks", "does not agree with the levels")
    if len(special) > MOST_SPECIAL or (len(special) and levels is not None):
        raise written.damage("special", "does not agree with the expression")
    return Apart(tuple(special.tolist()), tuple(blanks))


def _read_orders(written: Fields) -> dict[int, pd.Index]:
    for turn in written:
        if not turn.isdecimal() or not len(written.labels(turn)):
            raise written.damage(turn, "is not a numbered list of labels")
    return {int(turn): written.labels(turn) for turn in written}


def _read_epochs(variable: Fields, kinds: dict[str, list[str]]) -> dict[str, Any]:
    written = variable.section("epochs")
    for name in written:
        if name not in kinds or [type(t) for t in written.labels(name)] not in (
            [pd.Timestamp],
            [pd.Timedelta],
        ):
            raise written.damage(name, "is not one time, for a column of the expression")
    return {name: written.labels(name)[0] for name in written}


def _epochs_in(states: list[dict[str, Any]], kinds: dict[str, list[str]]) -> dict[str, Any]:
    """Version 1 did not record the unit of a transform's dates, but their size shows it.

    The years from 1972 to 2969 are between 10^7.5 and 10^10.5 seconds after 1970, and each finer
    unit adds three digits.
    """
    if len(kinds) != 1 or not states:
        return {}
    ((name, held),) = kinds.items()
    time = abs(states[0].get("upper_bound", states[0].get("mean", 0)))
    if held not in (["dates"], ["dates with a time zone"]) or time < 10**7.5:
        return {}
    unit = ("s", "ms", "us", "ns")[min(int((np.log10(time) - 7.5) // 3), 3)]
    return {name: pd.Timestamp(0).as_unit(unit)}


def _read_subterm(written: Fields, variables: dict[str, Variable]) -> Subterm:
    names, listed = tuple(written.items("factors", str)), written.raw("contrasts")
    if not set(names) <= set(variables):
        raise written.damage("factors", "names one that the design does not have")
    if not isinstance(listed, list) or len(listed) != len(names):
        raise written.damage("contrasts", "does not match the factors")
    by_name = Fields(dict(zip(names, listed, strict=True)), f"{written.where}.contrasts")
    contrasts, widths = [], []
    for name in names:
        levels = variables[name].levels
        if levels is None and by_name.has(name):
            raise by_name.damage(name, "is given for numbers")
        contrast = None if levels is None else by_name.array(name, (len(levels), None))
        contrasts.append(contrast)
        widths.append(variables[name].size if contrast is None else contrast.shape[1])
    start, stop = written.integer("start"), written.integer("stop")
    if stop - start != prod(widths):
        raise written.damage("stop", "does not agree with the factors' columns")
    return Subterm(
        term=written.text("term"),
        variables=names,
        contrasts=tuple(contrasts),
        start=start,
        stop=stop,
    )
