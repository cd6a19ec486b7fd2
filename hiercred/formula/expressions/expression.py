"""One expression of a formula, such as ``log(power)``, and its evaluation."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, HiercredError
from hiercred.formula.expressions import operations, syntax_tree
from hiercred.formula.expressions.functions import (
    CONSTANTS,
    CONTRASTS,
    PLAIN_FUNCTIONS,
    SCOPED_FUNCTIONS,
    STEP_FUNCTIONS,
)
from hiercred.formula.expressions.rewrite import compile_row_wise
from hiercred.formula.expressions.scope import Scope, State
from hiercred.formula.expressions.values import as_condition, as_number, call

_NAMESPACE = {
    "__builtins__": {"__import__": __import__},  # numpy imports lazily from the calling frame
    "np": np,
    "_as_number": as_number,
    "_as_condition": as_condition,
    **CONSTANTS,
    **CONTRASTS,
    **{name: partial(call, name, function) for name, function in PLAIN_FUNCTIONS.items()},
}
_STEP_NODES = (ast.Compare, ast.Mod, ast.FloorDiv, ast.MatMult)
_read_once = lru_cache(maxsize=1024)(syntax_tree.read_tree)


@dataclass(frozen=True)
class Expression:
    name: str  # as patsy would print it
    code: str  # Python, with Q("name") for each column and @ for %in%
    columns: tuple[str, ...]

    @property
    def is_column(self) -> bool:
        """Whether it is a column and nothing more."""
        return len(self.columns) == 1 and self.code == f"Q({self.columns[0]!r})"

    def is_of_column(self, *functions: str) -> bool:
        """Whether it is one of these functions of a bare column, as ``bs(x, df=4)`` is."""
        call = _read_once(self.code)
        if not isinstance(call, ast.Call) or self.function not in functions or not call.args:
            return False
        return syntax_tree.function_name(call.args[0]) == "Q"

    @property
    def is_smooth(self) -> bool:
        """Whether it is a curve or a surface, ``s(...)``."""
        return self.code.startswith("s(") and self.function == "s"

    @property
    def is_shrunk(self) -> bool:
        """Whether it is a shrunk table, ``shrink(...)``."""
        return self.code.startswith("shrink(") and self.function == "shrink"

    @property
    def is_penalised(self) -> bool:
        return self.is_smooth or self.is_shrunk

    @property
    def function(self) -> str:
        """The function that gives its value; empty if an operator does."""
        return syntax_tree.function_name(_read_once(self.code))

    @property
    def calls(self) -> list[str]:
        """All the functions that it calls, in the order in which they run."""
        return list(syntax_tree.calls(_read_once(self.code)))

    @property
    def keywords(self) -> set[str]:
        """The names of the arguments in all its calls."""
        nodes = ast.walk(_read_once(self.code))
        return {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}

    @property
    def has_steps(self) -> bool:
        """Whether it compares, bands or rounds, so that its value may jump."""
        called = {name.rpartition(".")[2] for name in self.calls}
        return bool(called & {*STEP_FUNCTIONS, "cut", "isin", "integer"}) or any(
            isinstance(node, _STEP_NODES) for node in ast.walk(_read_once(self.code))
        )

    def evaluate(
        self,
        column: Callable[[str], Any],
        labels: Callable[[str], Any] | None = None,
        states: list[State] | None = None,
        counts: Floats | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> Any:
        """Evaluate it on the columns that ``column`` hands out. An entry without a value is NaN.

        ``labels`` hands out a column that may be a factor. Transforms take their states from
        ``states`` in the order of their calls; given the values' row ``counts``, they first learn
        and append them. ``functions`` replaces numpy's.
        """
        scope = Scope(name=self.name, states=states, counts=counts)
        value = self.evaluate_in(scope, column, labels, functions)
        if (flaw := scope.flaw()) is not None and np.shape(value) == flaw.where.shape:
            return np.where(flaw.where, np.nan, value)
        return value

    def evaluate_in(
        self,
        scope: Scope,
        column: Callable[[str], Any],
        labels: Callable[[str], Any] | None = None,
        functions: Mapping[str, Any] | None = None,
    ) -> Any:
        """As `evaluate`. The scope keeps what is learnt, and which entries have no value."""
        labels = labels or column
        if self.is_column:
            return labels(self.columns[0])

        def typed(name: str) -> Any:
            coded = labels(name)
            return coded if getattr(coded, "declared", None) is True else column(name)

        namespace = {
            **_NAMESPACE,
            **{
                name.replace(".", "_"): partial(call, name, function, scope)
                for name, function in SCOPED_FUNCTIONS.items()
            },
            "_arithmetic": partial(operations.arithmetic, scope),
            "_compare": partial(operations.compare, scope),
            "_is_in": partial(operations.is_in, scope),
            "_step": scope.step,
            **(functions or {}),
            "Q": column,
            "_labels": labels,
            "_typed": typed,
        }
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported with its rows
                return eval(compile_row_wise(self.code), namespace)
        except (HiercredError, MemoryError):
            raise
        except Exception as error:
            cause = str(getattr(error, "message", error)).rstrip(".")
            cause = re.sub(r"'(Factor|Coded)'( object)?", "a factor", cause).replace(
                ".__init__", ""
            )
            raise FormulaError(f"Cannot evaluate {self.name}: {cause}.") from error

    def unsafe_part(self) -> str | None:
        """The first piece that is not arithmetic, a literal or a listed function; else None."""
        return None if self.is_column else syntax_tree.unsafe_part(_read_once(self.code))


@dataclass(frozen=True)
class Share(Expression):
    """The response ``cbind(successes, failures)``. Its weights are by default its trials."""

    trials: Expression

    @classmethod
    def of(cls, successes: Expression, failures: Expression) -> Share:
        """A negative count gives a share outside 0 to 1 with some trials, so that it is refused."""
        name, yes, no = f"cbind({successes.name}, {failures.name})", successes.code, failures.code
        columns = tuple(dict.fromkeys([*successes.columns, *failures.columns]))
        share = f"ifelse(({yes}) < 0, -1, ifelse(({no}) < 0, 2, ({yes}) / (({yes}) + ({no}))))"
        return cls(name, share, columns, Expression(name, f"abs({yes}) + abs({no})", columns))
