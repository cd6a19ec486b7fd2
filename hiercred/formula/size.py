"""Refuse a design whose splines alone are too large, before the first of them is built."""

from __future__ import annotations

from math import prod

from hiercred.formula.limits import check_entries
from hiercred.formula.parse import Formula, columns_of
from hiercred.formula.patterns import Patterns


def check_size(formula: Formula, patterns: Patterns) -> None:
    """Each spline may fit in memory while all together do not."""
    for terms in (formula.fixed, *(block for term in formula.random for block in term.blocks)):
        widths = {term: prod(part.least_width() for part in term) for term in terms}
        if max(widths.values(), default=0) <= 1:
            continue
        entries = sum(
            width * (len(patterns) if patterns.by_row(columns_of(term)) else patterns.lines)
            for term, width in widths.items()
        )
        check_entries("The design", sum(widths.values()), entries)
