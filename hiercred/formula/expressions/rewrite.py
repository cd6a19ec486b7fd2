"""Compile an expression so that its logic and arithmetic work row by row, as they do in R.

The compiled code reads a column through ``Q`` as values, through ``_labels`` as labels, and through
``_typed`` as labels if it is a category and otherwise as values. Its operators become calls of
``_arithmetic``, ``_compare``, ``_is_in`` and ``np.logical_*``, which an engine can replace.
"""

from __future__ import annotations

import ast
from functools import lru_cache, partial, reduce
from types import CodeType

import numpy as np

from hiercred.errors import counted
from hiercred.formula.expressions.functions import (
    CONSTANTS,
    COUNTING_FUNCTIONS,
    LABEL_FUNCTIONS,
    LIST_FUNCTIONS,
    ROW_FUNCTIONS,
    STEP_FUNCTIONS,
    takes_truth,
)
from hiercred.formula.expressions.syntax_tree import function_name, read_tree, uses_column

_LOOK_UPS = {"np.isin", "np.digitize"}  # they search all of their second argument
_BROADCASTING = {*ROW_FUNCTIONS, "np.where", "np.clip"} - {"I"}
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}


@lru_cache(maxsize=1024)
def compile_row_wise(code: str) -> CodeType:
    """A misuse raises TypeError."""
    tree = read_tree(code)
    for node in ast.walk(tree):
        _check(node)
    _read_as("_labels", tree)
    rewritten = ast.fix_missing_locations(ast.Expression(_Rewrite().visit(tree)))
    return compile(rewritten, "<formula>", "eval")


def _ufunc(name: str) -> np.ufunc | None:
    function = vars(np).get(name[3:]) if name.startswith("np.") else None
    return function if isinstance(function, np.ufunc) else None


def _is_list(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult) and any(map(_is_list, (node.left, node.right)))
    if isinstance(node, ast.UnaryOp):
        return _is_list(node.operand)
    if isinstance(node, ast.Call) and function_name(node) in ROW_FUNCTIONS:
        return any(map(_is_list, node.args))
    return isinstance(node, ast.List | ast.Tuple) or function_name(node) in LIST_FUNCTIONS


def _check(node: ast.AST) -> None:
    """Refuse what would make a row's value depend on the other rows, or on its position."""
    paired: list[ast.expr] = []  # values that are matched entry by entry
    searched: list[ast.AST] = []
    if isinstance(node, ast.Call):
        name, keywords = function_name(node), [keyword.arg for keyword in node.keywords]
        if None in keywords or any(isinstance(argument, ast.Starred) for argument in node.args):
            raise TypeError("an argument begins with an operator")
        if not name or name in CONSTANTS:
            raise TypeError("an operator is missing before a bracket")
        if (ufunc := _ufunc(name)) and len(node.args) > ufunc.nin:
            raise TypeError(f"{name} takes {counted(ufunc.nin, 'argument')}")
        if name.startswith("np.") and ("out" in keywords or (ufunc and "where" in keywords)):
            raise TypeError(f"{name} takes neither out nor where as an argument here")
        if ufunc or name in _BROADCASTING:
            paired = [*node.args, *(keyword.value for keyword in node.keywords)]
        if name in _LOOK_UPS:
            searched = [*node.args[1:], *node.keywords]
    elif isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.MatMult):
            searched = [node.right]
        elif type(node.op) not in _SYMBOLS:
            raise TypeError("<< and >> are not operators of a formula")
        else:
            paired = [node.left, node.right]
    elif isinstance(node, ast.BoolOp):
        paired = node.values
    elif isinstance(node, ast.Compare):
        paired = [node.left]
        for operator, side in zip(node.ops, node.comparators, strict=True):
            (searched if isinstance(operator, ast.In | ast.NotIn) else paired).append(side)
    if any(map(uses_column, searched)):
        raise TypeError("a search in a column does not work row by row; list the values instead")
    if any(map(_is_list, paired)) and any(map(uses_column, paired)):
        raise TypeError(
            "a list beside a column does not work row by row; to test for several values write "
            "x %in% c(1, 2)"
        )


def _read_as(reader: str, *nodes: ast.expr) -> None:
    """Have the nodes that are bare columns read by ``reader``."""
    for node in nodes:
        if isinstance(node, ast.Call) and function_name(node) == "Q":
            node.func = ast.Name(reader, ast.Load())


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.parse(name, mode="eval").body, list(arguments), [])


def _hidden(node: ast.expr) -> ast.expr:
    """The same value. Python warns of the likes of ``1[0]`` and ``x is 1`` where it sees them."""
    return _call("(lambda value: value)", node)


def _compare(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.Is | ast.IsNot):
        return ast.Compare(_hidden(left), [operator], [_hidden(right)])
    _read_as("_typed", left, right)
    if type(operator) in _SYMBOLS:
        return _call("_compare", ast.Constant(_SYMBOLS[type(operator)]), left, right)
    is_in = _call("_is_in", left, right)
    return is_in if isinstance(operator, ast.In) else _call("np.logical_not", is_in)


class _Rewrite(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = function_name(node)
        named = [keyword.value for keyword in node.keywords if keyword.arg in ("x", "data")]
        if name in LABEL_FUNCTIONS:
            _read_as("_labels", *(node.args if name == "interaction" else node.args[:1]), *named)
        if name in COUNTING_FUNCTIONS:
            _read_as("_typed", *node.args, *named)
        self.generic_visit(node)
        if (ufunc := _ufunc(name)) and not takes_truth(ufunc):
            node.args = [_call("_as_number", argument) for argument in node.args]
        if name == "np.isin" and len(node.args) == 2 and not node.keywords:
            return _call("_is_in", *node.args)
        return _call("_step", node) if name.rpartition(".")[2] in STEP_FUNCTIONS else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        node.value = _hidden(node.value)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = list(map(self.visit, [node.left, *node.comparators]))
        return reduce(partial(_call, "np.logical_and"), map(_compare, sides, node.ops, sides[1:]))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        name = "np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or"
        conditions = [_call("_as_condition", self.visit(value)) for value in node.values]
        return reduce(partial(_call, name), conditions)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return _call("np.logical_not", _call("_as_condition", operand))
        sign = ast.Constant(-1 if isinstance(node.op, ast.USub) else 1)
        return _call("_arithmetic", ast.Constant("*"), operand, sign)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult):  # it stands for %in%
            return _compare(left, ast.In(), right)
        return _call("_arithmetic", ast.Constant(_SYMBOLS[type(node.op)]), left, right)
