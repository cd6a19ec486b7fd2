"""A fit's experience: its rows' weight, response and premium, summed by level and by band.

The response is the one before any cap.
"""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Patterns
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import Experience, Totals
from hiercred.results.sample import totals_of_entries


def by_group(portfolio: Portfolio, charged: Floats) -> Totals:
    """``charged`` is each entry's weight times its premium."""
    return _summed(portfolio, portfolio.cells.group, portfolio.entries.group, charged)


def _summed(portfolio: Portfolio, of_cells: Codes, of_entries: Codes, charged: Floats) -> Totals:
    cells, codes = portfolio.cells.sums, of_cells.astype(np.intp)  # once, not in each bincount
    of_entries = codes if of_entries is of_cells else of_entries
    if portfolio.capping is None:
        actual = sum_by(codes, cells.weight * cells.mean, 0)
    else:
        actual = sum_by(of_entries, portfolio.entries.sums.weight * portfolio.capping.uncapped, 0)
    return Totals(
        n=sum_by(codes, cells.count, 0),
        weight=sum_by(codes, cells.weight, 0),
        actual=actual,
        fitted=sum_by(of_entries, charged, 0),
    )


def by_variable(portfolio: Portfolio, charged: Floats) -> dict[str, Experience]:
    """The experience of each fixed factor by level, and of each numeric column by band."""
    design, patterns = portfolio.fixed.design, portfolio.patterns
    variables = {
        name: variable
        for name, variable in design.variables.items()
        if _has_levels_or_bands(variable) and name not in design.offsets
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
        codes = _bands(variable, patterns) if len(variable.span) else portfolio.fixed.values[name]
        experience[name] = totals.pooled(codes, len(variable.weights)).experience()
    return experience


def _by_pattern(portfolio: Portfolio, charged: Floats) -> Totals:
    if portfolio.patterns.continuous:  # each row is a pattern of its own
        return totals_of_entries(portfolio.entries.sums, portfolio.capping, charged)
    return _summed(portfolio, portfolio.cells.pattern, portfolio.entries.pattern, charged)


def _has_levels_or_bands(variable: Variable) -> bool:
    return variable.levels is not None or len(variable.span) > 0 or variable.expression.is_shrunk


def _bands(variable: Variable, patterns: Patterns) -> Codes:
    (column,) = patterns.select(variable.expression.columns).values()
    return variable.bands(column)
