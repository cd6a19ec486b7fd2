"""A fit's experience: its rows' weight, response and premium, summed by level and by band."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.labels import Coded
from hiercred.columns.numbers import decode_numbers
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Patterns
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import Experience, Totals


def by_group(portfolio: Portfolio, charged: Floats) -> Totals:
    """``charged`` is each entry's weight times its premium."""
    cells, entries = portfolio.cells, portfolio.entries
    group = cells.group.astype(np.intp)  # once here, not in each bincount
    return Totals(
        n=cells.group_rows,
        weight=sum_by(group, cells.sums.weight, 0),
        actual=sum_by(group, cells.sums.weight * cells.sums.mean, 0),
        fitted=sum_by(group if cells is entries else entries.group, charged, 0),
    )


def by_variable(portfolio: Portfolio, charged: Floats) -> dict[str, Experience]:
    """For each fixed factor by level, and for each variable of one numeric column by band."""
    design, patterns = portfolio.fixed.design, portfolio.patterns
    variables = {
        name: variable
        for name, variable in design.variables.items()
        if len(variable.weights) and name not in design.offsets
    }
    if not variables:
        return {}
    per_pattern = _by_pattern(portfolio, charged)
    per_line = per_pattern
    if patterns.continuous:
        per_line = per_pattern.pooled(patterns.line.astype(np.intp), patterns.lines)
    experience = {}
    for name, variable in variables.items():
        totals = per_pattern if patterns.by_row(variable.expression.columns) else per_line
        is_factor = variable.levels is not None
        codes = portfolio.fixed.values[name] if is_factor else _bands(variable, patterns)
        experience[name] = totals.pooled(codes, len(variable.weights)).experience()
    return experience


def _by_pattern(portfolio: Portfolio, charged: Floats) -> Totals:
    is_by_row = bool(portfolio.patterns.continuous)
    cells = portfolio.entries if is_by_row else portfolio.cells
    sums = cells.sums
    if is_by_row:
        n = np.ones(len(charged)) if sums.count is None else sums.count
        return Totals(n=n, weight=sums.weight, actual=sums.weight * sums.mean, fitted=charged)
    pattern = cells.pattern.astype(np.intp)  # once here, not in each bincount
    return Totals(
        n=sum_by(pattern, sums.count, 0),
        weight=sum_by(pattern, sums.weight, 0),
        actual=sum_by(pattern, sums.weight * sums.mean, 0),
        fitted=sum_by(
            pattern if cells is portfolio.entries else portfolio.entries.pattern, charged, 0
        ),
    )


def _bands(variable: Variable, patterns: Patterns) -> Codes:
    ((name, column),) = patterns.select(variable.expression.columns).items()
    x = decode_numbers(column, f"Column {name!r}") if isinstance(column, Coded) else column
    edges, count = variable.edges, len(variable.weights)
    band = (x - edges[0]) * (count / (edges[-1] - edges[0] or 1.0))
    return np.minimum(band.astype(np.intp), count - 1)
