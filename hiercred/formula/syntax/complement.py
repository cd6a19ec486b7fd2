"""A prior rate as part of a formula: it is an offset that the formula's text does not show."""

from __future__ import annotations

from dataclasses import replace

from hiercred.formula.expressions.expression import Expression
from hiercred.formula.syntax.parse import Formula


def with_complement(formula: Formula, column: str | None, log_link: bool) -> Formula:
    """The formula with ``offset(log(column))``, or ``offset(column)`` for an additive model."""
    if column is None:
        return formula
    name, code = column, f"Q({column!r})"
    if log_link:
        name, code = f"log({name})", f"log({code})"
    return replace(formula, offsets=(Expression(name, code, (column,)),))
