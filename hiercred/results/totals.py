"""Tell a total, such as ``loss``, from a rate, such as ``loss / exposure``."""

from __future__ import annotations

import ast
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, Note
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.syntax_tree import read_tree
from hiercred.formula.syntax.parse import parse
from hiercred.portfolio.table import evaluate_response
from hiercred.results.pricer import Target

_MOVES = 0.5  # a premium that grows faster than this power of the weight looks like a total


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
    own = _own_response(target, columns)
    return own is not None and any(
        column in above.columns and below.is_column and below.columns == (target.weights,)
        for above, below in divisions(own)
    )


def exposure_in_premiums(
    target: Target, scored: Expression, frame: pd.DataFrame, weights: Floats
) -> Floats | None:
    """What to divide a model's premiums by, if its offset makes them totals and ``scored`` is not.

    The scored response is per unit of its denominator, or else of the weights.
    """
    own = _own_response(target, list(frame.columns))
    if not target.offsets or target.weights in target.offsets or (own and divisions(own)):
        return None
    if ratios := divisions(scored):
        denominator = ratios[0][1]
        exposure = evaluate_response(frame, denominator)
        is_offset = not set(denominator.columns).isdisjoint(target.offsets)
    else:
        exposure = weights
        is_offset = any(_agree(frame[name].to_numpy(), weights) for name in target.offsets)
    if own is None or not set(own.columns) <= set(frame.columns):
        return exposure if is_offset else None
    totals, values = evaluate_response(frame, own), evaluate_response(frame, scored)
    if _agree(totals, values):
        return None
    return exposure if is_offset or _agree(totals, values * exposure) else None


def rises_with(weights: Floats, premiums: Floats, reference: Floats) -> bool:
    """Whether the slope of the log premium on the log weight is large beyond doubt."""
    usable = (premiums > 0) & (reference > 0)
    x, y = np.log(weights[usable]), np.log(premiums[usable] / reference[usable])
    if len(x) < 3 or np.ptp(x) < 1e-6:
        return False
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (len(x) - 2) / (x @ x))
    return bool(slope - scipy.special.stdtrit(len(x) - 2, 0.99) * error > _MOVES)


def _agree(first: np.ndarray, second: Floats) -> bool:
    """A column that was rounded, or has gaps, still agrees with the one that it came from."""
    if first.dtype.kind not in "iuf":
        return False
    known = np.isfinite(first) & np.isfinite(second)
    return bool(np.allclose(first[known], second[known], rtol=1e-3, atol=0))


def _own_response(target: Target, columns: list[str]) -> Expression | None:
    try:
        return (target.formula or parse(f"{target.response} ~ 1", columns)).response
    except FormulaError:  # it names no response, or the data lack its columns
        return None


def divisions(expression: Expression) -> list[tuple[Expression, Expression]]:
    """The numerator and the denominator of each division by a column, from the outermost in."""

    def part(node: ast.expr) -> Expression:
        code = ast.unparse(node)
        columns = tuple(name for name in expression.columns if f"Q({name!r})" in code)
        return Expression(expression.name, code, columns)

    nodes = [node for node in ast.walk(read_tree(expression.code)) if isinstance(node, ast.BinOp)]
    pairs = [(part(node.left), part(node.right)) for node in nodes if isinstance(node.op, ast.Div)]
    return [(above, below) for above, below in pairs if above.columns and below.columns]
