"""A fit's experience: its rows' weight, response and premium, summed by level and by band."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.labels import Coded
from hiercred.columns.numbers import decode_numbers
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Patterns
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import Experience, Totals


def by_group(portfolio: Portfolio, charged: Floats) -> Totals:
    """``charged`` is each entry's weight times its premium."""
    return _summed(portfolio.cells.sums, portfolio.cells.group, portfolio.entries.group, charged)


def _summed(cells: Sums, of_cells: Codes, of_entries: Codes, charged: Floats) -> Totals:
    codes = of_cells.astype(np.intp)  # once here, not in each bincount
    return Totals(
        n=sum_by(codes, cells.count, 0),
        weight=sum_by(codes, cells.weight, 0),
        actual=sum_by(codes, cells.weight * cells.mean, 0),
        fitted=sum_by(codes if of_entries is of_cells else of_entries, charged, 0),
    )


def by_variable(portfolio: Portfolio, charged: Floats) -> dict[str, Experience]:
    """The experience of each fixed factor by level, and of each numeric column by band."""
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
    entries, cells = portfolio.entries, portfolio.cells
    if portfolio.patterns.continuous:  # each row is a pattern of its own
        sums = entries.sums
        n = np.ones(len(charged)) if sums.count is None else sums.count
        return Totals(n=n, weight=sums.weight, actual=sums.weight * sums.mean, fitted=charged)
    return _summed(cells.sums, cells.pattern, entries.pattern, charged)


def _bands(variable: Variable, patterns: Patterns) -> Codes:
    ((name, column),) = patterns.select(variable.expression.columns).items()
    x = decode_numbers(column, f"Column {name!r}") if isinstance(column, Coded) else column
    edges, count = variable.edges, len(variable.weights)
    band = (x - edges[0]) * (count / (edges[-1] - edges[0] or 1.0))
    return np.minimum(band.astype(np.intp), count - 1)
