"""What an expression's code says without being run: what it calls, and whether that is safe."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from itertools import pairwise

from hiercred.errors import FormulaError
from hiercred.formula.expressions.functions import CONSTANTS, FUNCTION_NAMES, NUMPY_NAMES
from hiercred.formula.expressions.limits import MAX_OPERATIONS

_ESCAPE = re.compile(r"""\\(?:(?P<octal>[4-7][0-7]{2})|(?P<known>[\n\\'"abfnrtvxNuU0-7])|.)""")
_SAFE_NODES = (
    *(ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.BoolOp, ast.boolop),
)


def _kept(escape: re.Match[str]) -> str:
    """Spell an escape that Python would warn of so that it gives the same text in silence."""
    if escape["octal"]:
        return chr(int(escape["octal"], 8))
    return escape[0] if escape["known"] else "\\" + escape[0]


def read_tree(code: str) -> ast.expr:
    """Parse the code. A tree too deep to walk, or that would grow when compiled, is refused."""
    too_long = FormulaError(
        f"This expression chains more operations than the limit of {MAX_OPERATIONS}. Compute it "
        "as a column."
    )
    try:
        tree = ast.parse(_ESCAPE.sub(_kept, code), mode="eval").body
    except (MemoryError, RecursionError):
        raise too_long from None
    except ValueError as error:
        raise SyntaxError(str(error)) from None
    # The middle of a range is compiled twice, so each range nested in it doubles the work.
    pending: list[tuple[ast.AST, int, int]] = [(tree, 0, 0)]
    while pending:
        node, depth, ranges = pending.pop()
        if depth > MAX_OPERATIONS or ranges > 8:
            raise too_long
        depth += max(len(getattr(node, "values", getattr(node, "ops", ()))) - 1, 1)
        pending += [
            (child, depth, ranges + _is_range(node)) for child in ast.iter_child_nodes(node)
        ]
    return tree


def function_name(node: ast.AST) -> str:
    """What the node calls, as a formula spells it: ``as.factor``, ``np.log``, or ``.clip``."""
    if not isinstance(node, ast.Call):
        return ""
    if isinstance(node.func, ast.Attribute):
        is_numpy = isinstance(node.func.value, ast.Name) and node.func.value.id == "np"
        return f"np.{node.func.attr}" if is_numpy else f".{node.func.attr}"
    return node.func.id.replace("as_", "as.") if isinstance(node.func, ast.Name) else ""


def uses_column(node: ast.AST) -> bool:
    return any(function_name(part) == "Q" for part in ast.walk(node))


def calls(node: ast.AST) -> Iterator[str]:
    """The functions that it calls, in the order in which they run."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        children = [side for pair in pairwise(sides) for side in pair]
    for child in children:
        yield from calls(child)
    if name := function_name(node):
        yield name


def unsafe_part(tree: ast.expr) -> str | None:
    """The first piece that is not arithmetic, a literal or a listed function; else None."""
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        if _is_listed(node):
            continue
        if isinstance(node, ast.Call) and _is_listed(node.func):
            pending += [*node.args, *node.keywords]
        elif isinstance(node, _SAFE_NODES) and not _can_explode(node):
            pending += ast.iter_child_nodes(node)
        else:
            return ast.unparse(node)
    return None


def _is_listed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return ast.unparse(node.value) == "np" and node.attr in NUMPY_NAMES
    if not isinstance(node, ast.Name):
        return False
    return node.id.replace("as_", "as.") in {"Q", *FUNCTION_NAMES, *CONSTANTS}


def _is_range(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and len(node.ops) > 1


def _can_explode(node: ast.AST) -> bool:
    """Whether it could fill the memory, as 9 ** 9 ** 9 would in plain Python."""
    if _is_range(node):
        return sum(map(_is_range, ast.walk(node))) > 1
    if not isinstance(node, ast.BinOp) or isinstance(node.op, ast.MatMult):  # that is %in%
        return False
    sides = (node.left, node.right)
    if any(isinstance(getattr(side, "value", None), str) for side in sides):
        return True
    if any(isinstance(side, ast.List | ast.Tuple) for side in sides):
        return True
    if isinstance(node.op, ast.Pow) and not uses_column(node):
        try:
            return max(abs(ast.literal_eval(side)) for side in sides) > 100
        except (ValueError, TypeError):
            return True
    return isinstance(node.op, ast.LShift)
