"""Read a call of ``s(...)``, and refuse one where it cannot stand."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

from hiercred.errors import FormulaError
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.syntax.terms import Terms

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_USAGE = 'Write s(x), s(x, k=20), s(x, shape="increasing") or s(x, y).'


@dataclass(frozen=True)
class SmoothCall:
    arguments: tuple[Expression, ...]  # one for a curve, two for a surface
    k: int | None  # the number of splines along each axis
    direction: int  # 1 for an increasing curve, -1 for a decreasing one, and otherwise 0


@lru_cache(maxsize=256)
def read_call(expression: Expression) -> SmoothCall:
    name, call = expression.name, ast.parse(expression.code, mode="eval").body
    if not (isinstance(call, ast.Call) and _calls_of(call, "s") == [call]):
        raise _misplaced(expression)
    arguments = tuple(map(_argument, call.args))
    if len(arguments) not in (1, 2) or not all(argument.columns for argument in arguments):
        raise FormulaError(f"{name} must have one covariate or two, and name the rest. {_USAGE}")
    if len(set(arguments)) < len(arguments):
        raise FormulaError(f"{name} has the same covariate twice. {_USAGE}")
    options = {keyword.arg: _literal(keyword.value) for keyword in call.keywords}
    k, shape = options.pop("k", None), options.pop("shape", None)
    if options:
        raise FormulaError(f"{name}: s() has no option {next(iter(options))}=. {_USAGE}")
    if k is not None and not (isinstance(k, int | float) and k >= 3 and k % 1 == 0):
        raise FormulaError(f"In {name}, k must be a whole number from 3 up.")
    if shape is not None and shape not in _DIRECTIONS:
        raise FormulaError(f'In {name}, shape must be "increasing" or "decreasing".')
    if shape is not None and len(arguments) > 1:
        raise FormulaError(f"{name} is a surface, which has no direction. Leave out shape=.")
    return SmoothCall(arguments, None if k is None else int(k), _DIRECTIONS.get(str(shape), 0))


def check_placement(terms: Terms, offsets: tuple[Expression, ...]) -> None:
    """A smooth is a term of its own."""
    for term in terms:
        if len(term) > 1 and any(expression.is_smooth for expression in term):
            raise FormulaError(
                f"A smooth cannot be part of an interaction ({':'.join(e.name for e in term)}). "
                "Write s(x, y) for two numbers, or s(x) + factor:x for a slope in each level, "
                "or factor:bs(x, df=...) for an unpenalised curve in each."
            )
    plain = [expression for term in terms for expression in term if not expression.is_smooth]
    for expression in (*plain, *offsets):
        if "s" in expression.calls:
            raise _misplaced(expression)


def _misplaced(expression: Expression) -> FormulaError:
    return FormulaError(
        f"A smooth is a term of its own, and cannot stand in an offset or another call "
        f"({expression.name}). To smooth a function of x, write it inside, as in s(log(x))."
    )


def _calls_of(tree: ast.AST, function: str) -> list[ast.Call]:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", None) == function]


def _argument(node: ast.expr) -> Expression:
    code = ast.unparse(node)
    columns = dict.fromkeys(ast.literal_eval(call.args[0]) for call in _calls_of(node, "Q"))
    return Expression(re.sub(r"\bQ\('([^']*)'\)", r"\1", code), code, tuple(columns))


def _literal(node: ast.expr) -> object:
    """A constant's value. Anything else comes back as code, which no option accepts."""
    return node.value if isinstance(node, ast.Constant) else ast.unparse(node)
