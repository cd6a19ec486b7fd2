"""What says whether a peril is bought: a column of flags, or a condition in ``I(...)``.

A condition is never run as code. It is read into comparisons, which every engine can make.
"""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any

from hiercred.errors import HiercredError
from hiercred.formula.expressions.functions import CONSTANTS
from hiercred.formula.expressions.syntax_tree import function_name, read_tree
from hiercred.formula.syntax.parse import parse_leniently
from hiercred.tariff.export.arithmetic import Arithmetic, ColumnTest

_SYMBOLS: dict[type, str] = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


@dataclass(frozen=True)
class _Not:
    part: _Condition


@dataclass(frozen=True)
class _All:
    parts: tuple[_Condition, ...]


_Condition = str | ColumnTest | _Not | _All  # Text is the name of a column of flags.


class Cover:
    def __init__(self, text: str) -> None:
        self.text = text
        self._condition: _Condition = text
        if text.startswith("I(") and text.endswith(")"):
            try:
                code = parse_leniently(f"{text} ~ 1", ()).response.code
                self._condition = _read(read_tree(code))
            except (SyntaxError, ValueError, HiercredError):
                raise HiercredError(
                    f"The cover {text!r} is no condition that every engine can test. It may "
                    "compare columns with fixed values, as in I(glass_premium > 0) or "
                    "I(cover %in% c('full', 'glass')), and join them with &, | and !. Compute "
                    "anything else as a column."
                ) from None

    @property
    def comparisons(self) -> list[ColumnTest]:
        return [leaf for leaf in _leaves(self._condition) if isinstance(leaf, ColumnTest)]

    @property
    def columns(self) -> list[str]:
        return [leaf if isinstance(leaf, str) else leaf.column for leaf in _leaves(self._condition)]

    def express(self, arithmetic: Arithmetic) -> Any:
        """Give 1 where the peril is bought, and 0 where it is not."""

        def truth(condition: _Condition) -> Any:
            if isinstance(condition, _Not):
                return 1 - truth(condition.part)
            if isinstance(condition, _All):
                return reduce(mul, map(truth, condition.parts))
            if isinstance(condition, ColumnTest):
                return arithmetic.compare(condition)
            return arithmetic.flag(condition)

        return truth(self._condition)


def _leaves(condition: _Condition) -> list[str | ColumnTest]:
    if isinstance(condition, _All):
        return [leaf for part in condition.parts for leaf in _leaves(part)]
    return _leaves(condition.part) if isinstance(condition, _Not) else [condition]


def _read(node: ast.expr) -> _Condition:
    """Raise ValueError for anything but a condition."""
    match node:
        case ast.Call(args=[inner], keywords=[]) if function_name(node) == "I":
            return _read(inner)
        case ast.UnaryOp(op=ast.Not()):
            return _Not(_read(node.operand))
        case ast.BoolOp(op=ast.And()):
            return _All(tuple(map(_read, node.values)))
        case ast.BoolOp(op=ast.Or()):
            return _Not(_All(tuple(_Not(_read(value)) for value in node.values)))
        case ast.BinOp(op=ast.MatMult()):  # It stands for %in%.
            return _compare(node.left, ast.In(), node.right)
        case ast.Compare():
            sides = [node.left, *node.comparators]
            return _All(tuple(map(_compare, sides, node.ops, sides[1:])))
    return _column(node)


def _compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> _Condition:
    is_mirrored = function_name(left) != "Q"
    column, values = (
        (_column(right), _values(left)) if is_mirrored else (_column(left), _values(right))
    )
    is_list = isinstance(operator, ast.In | ast.NotIn)
    if len(values) != 1 and not is_list:
        raise ValueError
    if is_list or isinstance(operator, ast.Eq | ast.NotEq):
        comparison = ColumnTest(column, "in", values)
        return comparison if isinstance(operator, ast.Eq | ast.In) else _Not(comparison)
    if type(operator) not in _SYMBOLS or isinstance(values[0], str | bool):
        raise ValueError
    symbol = _SYMBOLS[type(operator)]
    return ColumnTest(column, _MIRRORED[symbol] if is_mirrored else symbol, values)


def _column(node: ast.expr) -> str:
    if not (isinstance(node, ast.Call) and function_name(node) == "Q"):
        raise ValueError
    return ast.literal_eval(node.args[0])


def _values(node: ast.expr) -> tuple[Any, ...]:
    """Read one value or a list of them. They must all be text, numbers, or true and false."""
    nodes = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
    if isinstance(node, ast.Call) and function_name(node) == "c":
        nodes = node.args
    values: list[Any] = [
        CONSTANTS.get(n.id) if isinstance(n, ast.Name) else ast.literal_eval(n) for n in nodes
    ]
    types = set(map(type, values))
    are_numbers = bool(types) and types <= {int, float} and all(map(math.isfinite, values))
    if not (are_numbers or types in ({str}, {bool})):
        raise ValueError
    return tuple(dict.fromkeys(values))
