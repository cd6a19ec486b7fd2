"""Read a call of ``s(...)`` or ``shrink(...)``, and refuse one where it cannot stand."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import FormulaError
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.syntax_tree import read_tree, unsafe_part, uses_column
from hiercred.formula.expressions.values import listed_numbers
from hiercred.formula.syntax.terms import Terms

MOST_SPECIAL = 200  # values of one argument
_DIRECTIONS = {"increasing": 1, "decreasing": -1}


@dataclass(frozen=True, kw_only=True)
class _Function:
    """What one of the two functions accepts, and the words for its errors."""

    noun: str
    options: tuple[str, ...]
    least_k: int
    usage: str
    interaction: str  # what to write in place of an interaction with the term


_FUNCTIONS = {
    "s": _Function(
        noun="smooth",
        options=("k", "shape", "tail", "special"),
        least_k=3,
        usage=(
            'Write s(x), s(x, k=20), s(x, tail=20), s(x, shape="increasing"), '
            "s(x, special=c(0, -1)) or s(x, y)."
        ),
        interaction=(
            "Write s(x, y) for two numbers, s(x) + factor + shrink(x, factor) for a shrunk table "
            "of the pair, s(x) + factor:x for a slope in each level, or factor:bs(x, df=...) for "
            "an unpenalised curve in each."
        ),
    ),
    "shrink": _Function(
        noun="shrunk table",
        options=("k", "shape", "cuts", "special"),
        least_k=2,
        usage=(
            "Write shrink(x), shrink(x, z), shrink(x, k=8), shrink(x, cuts=c(25, 40)), "
            'shrink(x, special=c(0, -1)) or shrink(x, shape="increasing").'
        ),
        interaction="Write shrink(x, z) for the table of a pair.",
    ),
}


@dataclass(frozen=True, kw_only=True)
class PenalisedCall:
    arguments: tuple[Expression, ...]  # one or two
    k: int | None  # the number of splines, or of bands, along each axis
    direction: int  # 1 for an increasing term, -1 for a decreasing one, and otherwise 0
    tail: int | None  # a curve is level where only so many rows with claims remain
    cuts: tuple[float, ...] | None  # the edges between a table's bands
    special: tuple[
        tuple[float, ...], ...
    ]  # for each argument, its column's values that stand apart


@lru_cache(maxsize=256)
def read_call(expression: Expression) -> PenalisedCall:
    name, call = expression.name, read_tree(expression.code)
    function = _FUNCTIONS[expression.function]
    assert isinstance(call, ast.Call)
    _refuse_nested(expression, expression.calls[:-1])
    arguments = tuple(map(_argument, call.args))
    if len(arguments) not in (1, 2) or not all(argument.columns for argument in arguments):
        raise FormulaError(
            f"{name} must have one covariate or two, and name the rest. {function.usage}"
        )
    if len(set(arguments)) < len(arguments):
        raise FormulaError(f"{name} has the same covariate twice. {function.usage}")

    options = {keyword.arg: keyword.value for keyword in call.keywords}
    for option in options:
        if option not in function.options:
            raise FormulaError(
                f"{name}: {expression.function}() has no option {option}=. {function.usage}"
            )
    shape, cuts = _literal(options.get("shape")), _cuts(name, options.get("cuts"))
    if shape is not None and shape not in _DIRECTIONS:
        raise FormulaError(f'In {name}, shape must be "increasing" or "decreasing".')
    if shape is not None and len(arguments) > 1:
        what = "a surface" if expression.is_smooth else "a table of a pair"
        raise FormulaError(f"{name} is {what}, which has no direction. Leave out shape=.")
    if cuts is not None and (len(arguments) > 1 or "k" in options):
        raise FormulaError(
            f"In {name}, cuts= is for one column, and takes the place of k=. In a pair, write "
            "shrink(cut(x, c(-Inf, 25, 40, Inf)), z)."
        )
    return PenalisedCall(
        arguments=arguments,
        k=_whole(name, "k", options.get("k"), function.least_k),
        direction=_DIRECTIONS.get(str(shape), 0),
        tail=_whole(name, "tail", options.get("tail"), 1),
        cuts=cuts,
        special=_special(expression, options.get("special"), len(arguments)),
    )


def _special(
    expression: Expression, node: ast.expr | None, arguments: int
) -> tuple[tuple[float, ...], ...]:
    """One list serves every argument. The table of a pair may have a list for each."""
    if node is None or _literal(node) is None:
        return ((),) * arguments
    lists = [node] * arguments
    is_pair = expression.is_shrunk and arguments == 2
    is_nested = isinstance(node, ast.List) and all(isinstance(e, ast.List) for e in node.elts)
    if isinstance(node, ast.List) and node.elts and is_nested and is_pair:
        lists = node.elts
    for_each = ", or a list for each axis, as in special=[[0, -1], []]" if is_pair else ""
    refusal = FormulaError(
        f"In {expression.name}, special must be finite numbers, as in special=c(0, -1){for_each}."
    )
    values = [_typed_numbers(expression.name, own, refusal) for own in lists]
    if len(values) != arguments or not all(np.isfinite(own).all() for own in values):
        raise refusal
    if max(map(len, values)) > MOST_SPECIAL:
        raise FormulaError(
            f"{expression.name} has more special values than the limit of {MOST_SPECIAL}. Write "
            "shrink(factor(x)) to give every value a relativity."
        )
    return tuple(tuple((np.unique(own) + 0.0).tolist()) for own in values)


def _typed_numbers(name: str, node: ast.expr, refusal: FormulaError) -> Floats:
    if uses_column(node) or unsafe_part(node) is not None:
        raise refusal
    try:
        typed = Expression(name, ast.unparse(node), ()).evaluate(lambda column: None)
        return listed_numbers("they", typed)
    except TypeError:
        raise refusal from None


def _whole(name: str, option: str, node: ast.expr | None, least: int) -> int | None:
    if (value := _literal(node)) is None:
        return None
    if value is True or not (isinstance(value, int | float) and value >= least and value % 1 == 0):
        raise FormulaError(f"In {name}, {option} must be a whole number from {least} up.")
    return int(value)


def _cuts(name: str, node: ast.expr | None) -> tuple[float, ...] | None:
    if _literal(node) is None:
        return None
    assert node is not None
    refusal = FormulaError(f"In {name}, cuts must be numbers that rise, as in cuts=c(25, 40, 60).")
    cuts = _typed_numbers(name, node, refusal)
    if not np.isfinite(cuts).any() or (cuts[1:] <= cuts[:-1]).any():
        raise refusal
    return tuple(cuts[np.isfinite(cuts)].tolist())  # the outer bands are open in any case


def check_placement(terms: Terms, offsets: tuple[Expression, ...]) -> None:
    """A penalised term stands alone: in no interaction, no offset and no other call."""
    for term in terms:
        for expression in term:
            if not expression.is_penalised:
                _refuse_nested(expression, expression.calls)
            elif len(term) > 1:
                function = _FUNCTIONS[expression.function]
                raise FormulaError(
                    f"A {function.noun} cannot be part of an interaction "
                    f"({':'.join(e.name for e in term)}). {function.interaction}"
                )
    for expression in offsets:
        _refuse_nested(expression, expression.calls)


def _refuse_nested(expression: Expression, calls: list[str]) -> None:
    for name in calls:
        if name in _FUNCTIONS:
            raise FormulaError(
                f"A {_FUNCTIONS[name].noun} is a term of its own, and cannot stand in an offset or "
                f"another call ({expression.name}). For a function of x, write that inside, as in "
                f"{name}(log(x))."
            )


def _calls_of(tree: ast.AST, function: str) -> list[ast.Call]:
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "id", None) == function]


def _argument(node: ast.expr) -> Expression:
    code = ast.unparse(node)
    columns = dict.fromkeys(ast.literal_eval(call.args[0]) for call in _calls_of(node, "Q"))
    return Expression(re.sub(r"\bQ\('([^']*)'\)", r"\1", code), code, tuple(columns))


def _literal(node: ast.expr | None) -> object:
    """A constant's value. Anything else comes back as code, which no option accepts."""
    if node is None:
        return None
    return node.value if isinstance(node, ast.Constant) else ast.unparse(node)
