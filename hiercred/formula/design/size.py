"""Refuse a design whose splines alone are too large, before the first of them is built."""

from __future__ import annotations

import ast
from math import prod
from typing import Any

from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import check_entries
from hiercred.formula.expressions.patterns import Patterns
from hiercred.formula.expressions.syntax_tree import read_tree, uses_column
from hiercred.formula.expressions.transforms import TRANSFORMS
from hiercred.formula.syntax.parse import Formula, columns_of


def check_size(formula: Formula, patterns: Patterns) -> None:
    """Each spline may fit in memory while all together do not."""
    for terms in (formula.fixed, *(block for term in formula.random for block in term.blocks)):
        widths = {term: prod(_least_width(part) for part in term) for term in terms}
        if max(widths.values(), default=0) <= 1:
            continue
        entries = sum(
            width * (len(patterns) if patterns.by_row(columns_of(term)) else patterns.lines)
            for term, width in widths.items()
        )
        check_entries("The design", sum(widths.values()), entries)


def _least_width(expression: Expression) -> int:
    """Its columns as far as its arguments tell: 5 for ``bs(x, df=5)``."""
    if expression.function not in TRANSFORMS:
        return 1

    def constant(node: ast.expr) -> Any:
        if uses_column(node) or isinstance(node, ast.Starred):
            return None
        return Expression(expression.name, ast.unparse(node), ()).evaluate(lambda name: None)

    call = read_tree(expression.code)
    assert isinstance(call, ast.Call)
    keywords = {str(keyword.arg): constant(keyword.value) for keyword in call.keywords}
    return TRANSFORMS[expression.function].least_width(*map(constant, call.args[1:]), **keywords)
