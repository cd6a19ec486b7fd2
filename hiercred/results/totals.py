"""Notice a total, such as ``loss``, that is passed where a response per unit of weight belongs."""

from __future__ import annotations

import ast
from collections.abc import Iterable

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, Note
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.syntax.parse import parse
from hiercred.results.pricer import Target


def notes_on_total(
    response: Expression, weights: Floats, targets: Iterable[Target], columns: list[str]
) -> list[Note]:
    """A model that divides a column by its own weights shows that the column is a total."""
    if not response.is_column or not (weights[weights > 0] != 1).any():
        return []
    (column,) = response.columns
    for target in targets:
        if _divides_by_weights(target, column, columns):
            message = (
                f"response={column!r} is taken per unit of weight, and multiplied by the weights. "
                f"But {target.response} treats that column as a total. If it is one, divide it by "
                f'the weights, as in response="I({column} / exposure)".'
            )
            return [Note(message)]
    return []


def _divides_by_weights(target: Target, column: str, columns: list[str]) -> bool:
    if target.response is None or target.weights is None:
        return False
    try:
        own = (target.formula or parse(f"{target.response} ~ 1", columns)).response
    except FormulaError:  # the data lack its columns
        return False
    return any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Div)
        and f"Q({column!r})" in ast.unparse(node.left)
        and ast.unparse(node.right) == f"Q({target.weights!r})"
        for node in ast.walk(ast.parse(own.code))
    )
