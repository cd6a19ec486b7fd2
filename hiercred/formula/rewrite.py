"""Compile an expression so that its logic and arithmetic work row by row, as they do in R."""

from __future__ import annotations

import ast
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any

import numpy as np

from hiercred.errors import counted
from hiercred.formula.functions import FACTOR_FUNCTIONS

_LOOK_UPS = {"np.isin", "np.digitize"}  # they search all of their second argument


@lru_cache(maxsize=1024)
def compile_row_wise(code: str) -> CodeType:
    """The code needs ``np``, ``Q``, ``_labels`` and ``_as_number``. A misuse raises TypeError."""
    tree = ast.parse(code, mode="eval")
    _mark_labels(tree.body)
    return compile(ast.fix_missing_locations(_Rewrite().visit(tree)), "<formula>", "eval")


def as_number(value: Any) -> Any:
    """In arithmetic, true is 1 as in R. numpy would take + for "or"."""
    return value.astype(float) if getattr(getattr(value, "dtype", 0), "kind", "") == "b" else value


def _mark_labels(node: ast.expr) -> None:
    """Have a column that may be a factor read by ``_labels``, not as numbers by ``Q``."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q":
        node.func.id = "_labels"


def _check_look_up(*tables: ast.AST) -> None:
    names = {node.id for table in tables for node in ast.walk(table) if isinstance(node, ast.Name)}
    if names & {"Q", "_labels"}:
        raise TypeError("a search in a column does not work row by row; list the values instead")


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.parse(name, mode="eval").body, list(arguments), [])


def _compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if not isinstance(operator, ast.In | ast.NotIn):
        return ast.Compare(left, [operator], [right])
    _check_look_up(right)
    if not isinstance(right, ast.List | ast.Tuple):
        raise TypeError("'in' takes a list, as in x in [1, 2]")
    found = _call("np.isin", left, right)
    return found if isinstance(operator, ast.In) else _call("np.logical_not", found)


class _Rewrite(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name in FACTOR_FUNCTIONS and node.args:
            _mark_labels(node.args[0])
        if name in _LOOK_UPS:
            _check_look_up(*node.args[1:], *node.keywords)
        function = getattr(np, name[3:], None) if name.startswith("np.") else None
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise TypeError(f"{name} takes {counted(function.nin, 'argument')}")
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = list(map(self.visit, [node.left, *node.comparators]))
        return reduce(partial(_call, "np.logical_and"), map(_compare, sides, node.ops, sides[1:]))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        name = "np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or"
        return reduce(partial(_call, name), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return _call("np.logical_not", operand)
        return ast.UnaryOp(node.op, _call("_as_number", operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.MatMult):
            raise TypeError("@ does not work row by row")
        left, right = (_call("_as_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)
