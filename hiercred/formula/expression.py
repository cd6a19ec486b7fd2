"""One expression of a formula, such as ``log(power)``: its evaluation, and whether it is safe."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, HiercredError
from hiercred.formula.functions import (
    CONSTANTS,
    CONTRASTS,
    FACTOR_FUNCTIONS,
    FUNCTION_NAMES,
    NUMPY_NAMES,
    ROW_FUNCTIONS,
)
from hiercred.formula.rewrite import as_number, compile_row_wise
from hiercred.formula.transforms import TRANSFORMS, State

_NAMESPACE = {
    "__builtins__": {"__import__": __import__},  # numpy imports lazily from the calling frame
    "np": np,
    **CONSTANTS,
    **CONTRASTS,
    **FACTOR_FUNCTIONS,
    **ROW_FUNCTIONS,
}
_SAFE_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.BoolOp, ast.boolop),
)


@dataclass(frozen=True)
class Expression:
    name: str  # as patsy would print it
    code: str  # Python, with Q("name") for each column
    columns: tuple[str, ...]

    @property
    def is_column(self) -> bool:
        """Whether it is a column and nothing more."""
        return len(self.columns) == 1 and self.code == f"Q({self.columns[0]!r})"

    @property
    def is_smooth(self) -> bool:
        """Whether it is a penalised term, ``s(...)``."""
        return self.code.startswith("s(")

    def evaluate(
        self,
        column: Callable[[str], Any],
        labels: Callable[[str], Any] | None = None,
        states: list[State] | None = None,
        counts: Floats | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> Any:
        """Evaluate it on the columns that ``column`` hands out.

        ``labels`` hands out a column that stands alone or directly in ``C()``. Transforms take
        their states from ``states`` in the order of their calls; given the values' row
        ``counts``, they first learn and append them. ``functions`` replaces numpy's.
        """
        calls = count()

        def transform(name: str, x: Any, *args: Any, **keywords: Any) -> Floats:
            if states is None:
                raise ValueError(f"{name}() is for covariates only")
            learn, apply = TRANSFORMS[name]
            x = np.asarray(x, float)
            finite = np.isfinite(x)
            if counts is not None:
                states.append(learn(x[finite], counts[finite], *args, **keywords))
            result = apply(np.where(finite, x, 0.0), states[next(calls)])
            result[~finite] = np.nan
            return result

        namespace = {
            **_NAMESPACE,
            **{name: partial(transform, name) for name in TRANSFORMS},
            "_as_number": as_number,
            **(functions or {}),
            "Q": column,
            "_labels": labels or column,
        }
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported with its rows
                return eval(compile_row_wise(self.code), namespace)
        except (HiercredError, MemoryError):
            raise
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {self.name}: {error}.") from error

    def unsafe_part(self) -> str | None:
        """The first piece that is not arithmetic, a literal or a listed function; else None."""
        pending: list[ast.AST] = [ast.parse(self.code, mode="eval")]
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
    return isinstance(node, ast.Name) and node.id in {"Q", *FUNCTION_NAMES, *CONSTANTS}


def _is_range(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and len(node.ops) > 1


def _can_explode(node: ast.AST) -> bool:
    """Whether it could fill the memory, as 9 ** 9 ** 9 would."""
    if _is_range(node):  # its middle is compiled twice, so each one nested in it doubles the work
        return sum(map(_is_range, ast.walk(node))) > 1
    if not isinstance(node, ast.BinOp):
        return False
    sides = (node.left, node.right)
    if any(isinstance(getattr(side, "value", None), str) for side in sides):
        return True
    if any(isinstance(side, ast.List | ast.Tuple) for side in sides):
        return True
    if isinstance(node.op, ast.Pow) and "Q(" not in ast.unparse(node):
        try:
            return max(abs(ast.literal_eval(side)) for side in sides) > 100
        except (ValueError, TypeError):
            return True
    return isinstance(node.op, ast.LShift)
