"""Rows that a fit can price, but of which its data said nothing."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.errors import Note, counted, preview
from hiercred.formula.design.design import Design
from hiercred.formula.design.penalised import points_of
from hiercred.formula.design.variables import Variable, are_ordinary
from hiercred.formula.expressions.patterns import Patterns
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.formula.matrices.table_columns import TableColumns
from hiercred.portfolio.table import describe_rows

_ROUNDING = 1e-6  # of a probability


def unseen_in_tables(design: Design, matrix: DesignMatrix) -> dict[str, Mask]:
    """For each shrunk table, the patterns with a level that the fit has not seen.

    A new value in ``shrink(factor(x))`` does not count where another term reads x as a number.
    """
    numbers = {v.expression.columns for v in _read_variables(design) if v.levels is None}
    unseen = {}
    for name, table in design.shrunk.items():
        columns = matrix.penalised[design.span(name).start]
        assert isinstance(columns, TableColumns)
        labelled = {v.expression.columns for v in table.arguments if v.levels is not None}
        if labelled - numbers:
            unseen[name] = columns.index == len(table.weights)
    return unseen


def new_labels(design: Design, patterns: Patterns, names: list[str]) -> list[object]:
    """The first few labels that these shrunk tables have not seen."""
    found: list[object] = []
    for axis in (axis for name in names for axis in design.shrunk[name].axes):
        expression = axis.variable.expression
        if axis.cuts is None and len(expression.columns) == 1:
            columns = points_of(expression, patterns).columns
            (column,), is_new = columns.values(), axis.codes(columns)[0] < 0
            values = column if isinstance(column, np.ndarray) else column.labels[column.codes]
            found += list(values[is_new][:6])
    return found


def _read_variables(design: Design) -> list[Variable]:
    """The variables of the terms, with each penalised term's arguments in its place."""
    plain = [v for name, v in design.variables.items() if name not in design.offsets]
    arguments = [argument for term in design.penalised.values() for argument in term.arguments]
    return [v for v in plain if not v.expression.is_penalised] + arguments


def far_values(design: Design, patterns: Patterns, index: pd.Index) -> str | None:
    """Word one warning for all the values that lie far outside the fitted range."""
    limits = {
        (argument.expression.code, argument.apart): (argument, usual)
        for term in design.penalised.values()
        for argument, usual in zip(term.arguments, term.usual_ranges, strict=True)
        if usual is not None
    }
    findings = []
    for argument, (low, high) in limits.values():
        points = points_of(argument.expression, patterns)
        values = argument.evaluate(points.columns)[0]
        x = values[:, 0]
        if (is_far := ((x < low) | (x > high)) & are_ordinary(values)).any():
            rows = describe_rows(index, patterns.to_rows(points.to_patterns(is_far)))
            shown = preview((float(f"{value:.6g}") for value in pd.unique(x[is_far])), 3)
            findings.append(f"{argument.expression.name} is {shown} in {rows}")
    if not findings:
        return None
    listed = "; ".join(dict.fromkeys(findings))
    return (
        f"Some values lie far outside the fitted data: {listed}. They are priced as "
        "the nearest end of the fitted range. Check the unit of each column, and that no two "
        "columns are swapped."
    )


def no_probabilities(response: str, premiums: Floats, rows: Floats | None = None) -> list[Note]:
    """Warn of premiums outside 0 to 1, for a yes-or-no response. ``rows`` counts each one's."""
    outside = (premiums > 1 + _ROUNDING) | (premiums < -_ROUNDING)
    if not outside.any():
        return []
    count = round(outside.sum() if rows is None else rows[outside].sum())
    extreme = premiums.max() if premiums.max() > 1 + _ROUNDING else premiums.min()
    message = (
        f"The response {response} is always 0 or 1, but the premiums of {counted(count, 'row')} "
        f"lie outside that range, as far as {extreme:.3g}. This is no model of probabilities: "
        "nothing holds its premiums between 0 and 1. For probabilities, use a logistic regression: "
        'family="binomial" in glm, glmm or search.'
    )
    return [Note(message)]


def median_shortfall(log_variances: Floats) -> str:
    """A lognormal's median is exp(-σ²/2) of its mean. Say so if that costs over 5%."""
    shortfall = -np.expm1(-log_variances[log_variances > 0] / 2)
    if shortfall.max(initial=0) <= 0.05:
        return ""
    return (
        " That is the median group's premium, not the mean one's, so they are under-priced by "
        f'{"up to " if np.ptp(shortfall) else ""}{shortfall.max():.0%}. approximation="quadrature" '
        "prices them at the mean."
    )
