"""A computed response as a query for a lazy source, with the meaning that it has in memory.

Engines differ over 0/0, log(0), overflow, and where NaN sorts. So here every value is a double,
with null for NaN and 0 or 1 for a condition, and no operation sees an operand that it could refuse.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from hiercred.errors import FormulaError
from hiercred.formula.expressions import operations
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.functions import ROW_FUNCTIONS
from hiercred.formula.expressions.scope import Scope
from hiercred.formula.expressions.values import listed
from hiercred.portfolio.table import evaluate_response

_LARGEST_LOG = math.log(np.finfo(float).max)


def with_response(rows: Any, response: Expression, inputs: Mapping[str, Any]) -> tuple[Any, Any]:
    """The rows with the columns that the response needs, and the response on them."""
    if response.is_column:
        return rows, inputs[response.columns[0]]
    # A mistake in the expression itself gets the same words as in memory.
    evaluate_response(pd.DataFrame(dict.fromkeys(inputs, np.ones(7))), response)
    steps = _Steps(rows)
    columns = {name: steps.keep(_without_nan(value)) for name, value in inputs.items()}
    try:
        y = response.evaluate(columns.__getitem__, functions=steps.functions(response.name))
    except FormulaError:
        y = None
    if not isinstance(y, nw.Expr):
        raise FormulaError(
            f"The engine cannot evaluate the response {response.name}. Compute it as a column."
        )
    is_complete = reduce(lambda a, b: a & b, (~value.is_null() for value in columns.values()))
    y = steps.keep(nw.when(is_complete).then(y))  # a comparison would hide a gap
    if not rows.implementation.is_spark_like():
        return steps.rows, y
    # Spark would write out every step wherever a filter names y, but it cannot see into explode.
    native = steps.rows.with_columns(computed=y).to_native()
    rows = nw.from_native(native.selectExpr("*", "explode(array(computed)) AS response"))
    return rows, nw.col("response")


def _without_nan(x: Any) -> Any:
    return nw.when(~x.is_nan()).then(x)


def _literal(value: float) -> Any:
    """A number goes in as text, since SQL reads 0.1 as a decimal and has no word for infinity."""
    text = None if math.isnan(value) else repr(float(value)).replace("inf", "Infinity")
    return nw.lit(text, nw.String).cast(nw.Float64)


def _choose(test: Any, yes: Any, no: Any) -> Any:
    """``no`` where the test is false or null."""
    yes, no = (value if isinstance(value, nw.Expr) else _literal(value) for value in (yes, no))
    return nw.when(test.fill_null(False)).then(yes).otherwise(no)


def _is_true(x: Any) -> Any:
    return x.is_null() | (x != 0).fill_null(True)


def _is_infinite(x: Any) -> Any:
    return x.abs() == _literal(math.inf)


def _floor(x: Any) -> Any:
    is_small = x.abs() < operations.ALL_WHOLE  # Spark's floor gives a 64-bit integer
    return _choose(is_small, _choose(is_small, x, 0).floor().cast(nw.Float64), x)


class _Steps:
    """Each result becomes a column, so that the query grows with the expression and no faster."""

    def __init__(self, rows: Any) -> None:
        self.rows, self._count = rows, 0

    def keep(self, value: Any) -> Any:
        self._count += 1
        self.rows = self.rows.with_columns(value.alias(f"step{self._count}"))
        return nw.col(f"step{self._count}")

    def functions(self, name: str) -> dict[str, Any]:
        """What replaces numpy. With constants alone, each does what it does in memory."""
        shared: dict[str, Callable[..., Any]] = {
            "log": self.log,
            "log2": partial(self.exact_log, 2),
            "log10": partial(self.exact_log, 10),
            "log1p": lambda x: self.log(self.keep(x + 1)),
            "exp": lambda x: _choose(
                x > _LARGEST_LOG, math.inf, self.keep(nw.when(x <= _LARGEST_LOG).then(x)).exp()
            ),
            "sqrt": lambda x: self.keep(nw.when(x >= 0).then(x)).sqrt(),
            "abs": lambda x: x.abs(),
            "sign": lambda x: _choose(x > 0, 1, _choose(x < 0, -1, x)),
            "floor": _floor,
            "trunc": lambda x: _choose(x < 0, 0 - _floor(0 - x), _floor(x)),
        }
        ours: dict[str, Callable[..., Any]] = {
            **shared,
            "ceiling": lambda x: 0 - _floor(0 - x),
            "pmin": partial(self.extreme, "<"),
            "pmax": partial(self.extreme, ">"),
            "ifelse": lambda test, yes, no: _choose(_is_true(test), yes, no),
        }
        numpys: dict[str, Callable[..., Any]] = {
            **shared,
            "ceil": ours["ceiling"],
            "minimum": ours["pmin"],
            "maximum": ours["pmax"],
            "where": ours["ifelse"],
            "logical_and": lambda a, b: _choose(_is_true(a) & _is_true(b), 1, 0),
            "logical_or": lambda a, b: _choose(_is_true(a) | _is_true(b), 1, 0),
            "logical_not": lambda x: _choose(_is_true(x), 0, 1),
        }
        scope = Scope(name=name)
        return {
            **{n: partial(self.apply, f, ROW_FUNCTIONS[n]) for n, f in ours.items()},
            "round": self.round,
            "as_numeric": lambda x: x,
            "np": SimpleNamespace(
                **{n: partial(self.apply, f, getattr(np, n)) for n, f in numpys.items()},
                inf=np.inf,
                pi=np.pi,
                e=np.e,
                round=self.round,
            ),
            "_as_condition": lambda x: x,
            "_arithmetic": partial(self.operate, self.arithmetic, operations.arithmetic, scope),
            "_compare": partial(self.operate, self.compare, operations.compare, scope),
            "_is_in": self.is_in,
        }

    def apply(
        self, lazy: Callable[..., Any], eager: Callable[..., Any], /, *args: Any, **keywords: Any
    ) -> Any:
        if not any(isinstance(value, nw.Expr) for value in (*args, *keywords.values())):
            return eager(*args, **keywords)
        named = {name: self.column(value) for name, value in keywords.items()}
        return self.keep(lazy(*map(self.column, args), **named))

    def operate(
        self,
        lazy: Callable[..., Any],
        eager: Callable[..., Any],
        scope: Scope,
        symbol: str,
        *sides: Any,
    ) -> Any:
        return self.apply(partial(lazy, symbol), partial(eager, scope, symbol), *sides)

    def column(self, value: Any) -> Any:
        return value if isinstance(value, nw.Expr) else self.keep(_literal(float(value)))

    def compare(self, symbol: str, a: Any, b: Any) -> Any:
        """As for NaN, a null differs from everything, and is neither less nor more."""
        if symbol == "!=":
            return _choose(a == b, 0, 1)
        return _choose(operations.COMPARISONS[symbol](a, b), 1, 0)

    def is_in(self, x: Any, values: Any) -> Any:
        x = self.column(x)
        matches = [x == _literal(value) for value in listed("the values after 'in'", values)]
        return self.keep(_choose(reduce(lambda a, b: a | b, matches, x != x), 1, 0))

    def extreme(self, symbol: str, *values: Any) -> Any:
        def better(a: Any, b: Any) -> Any:
            return self.keep(_choose(a.is_null() | operations.COMPARISONS[symbol](a, b), a, b))

        return reduce(better, values)

    def arithmetic(self, symbol: str, a: Any, b: Any) -> Any:
        if symbol == "/":
            return self.divide(a, b)
        if symbol in ("//", "%"):
            quotient, remainder = self.divmod(a, b)
            return quotient if symbol == "//" else remainder
        operation = self.power if symbol == "**" else operations.ARITHMETIC[symbol]
        return _without_nan(self.keep(operation(a, b)))

    def divide(self, a: Any, b: Any) -> Any:
        ratio = _choose(b == 0, a * _literal(math.inf), a / nw.when(b != 0).then(b))
        return _without_nan(self.keep(ratio))

    def power(self, a: Any, b: Any) -> Any:
        is_one = (b == 0) | (a == 1) | ((a == -1) & _is_infinite(b))
        is_pole = (a == 0) & (b < 0)
        base = self.keep(_choose(is_pole, 1, a))
        return _choose(is_one, 1, _choose(is_pole, math.inf, base**b))

    def divmod(self, a: Any, b: Any) -> tuple[Any, Any]:
        """As in numpy and R, the remainder is exact: 1 %/% 0.1 is 9, as 0.1 is over a tenth."""
        ratio = self.keep(self.divide(a, b))
        quotient = self.keep(_floor(ratio))
        # Dekker's product: the halves of two doubles multiply without rounding.
        (q_high, q_low), (b_high, b_low) = self.halves(quotient), self.halves(b)
        product = self.keep(quotient * b)
        error = q_high * b_high - product + q_high * b_low + q_low * b_high + q_low * b_low
        rest = self.keep(_without_nan(self.keep(_choose(ratio == 0, a, a - product - error))))
        is_over = ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))
        quotient = _choose(_is_infinite(a) & (b != 0), math.nan, quotient)
        rest = _choose(ratio.abs() < operations.ALL_WHOLE, rest, math.nan)
        return _choose(is_over, quotient - 1, quotient), _choose(is_over, rest + b, rest)

    def halves(self, x: Any) -> tuple[Any, Any]:
        spread = self.keep(x * float(2**27 + 1))
        high = self.keep(spread - (spread - x))
        return high, self.keep(x - high)

    def log(self, x: Any, base: Any = None) -> Any:
        natural = _choose(x == 0, -math.inf, self.keep(nw.when(x > 0).then(x)).log())
        return (
            natural if base is None else self.divide(self.keep(natural), self.keep(self.log(base)))
        )

    def exact_log(self, base: int, x: Any) -> Any:
        """log10(1000) is 3, where a ratio of logarithms falls just short."""
        ratio = self.keep(self.log(x) / _literal(math.log(base)))
        nearest = self.keep(_floor(ratio + 0.5))
        return _choose(self.column(base) ** nearest == x, nearest, ratio)

    def round(self, x: Any, digits: Any = 0) -> Any:
        """A half goes to the even neighbour."""
        if not isinstance(x, nw.Expr):
            return ROW_FUNCTIONS["round"](x, digits)
        scale = self.column(10.0 ** abs(digits))
        scaled = self.keep(x * scale if digits >= 0 else x / scale)
        below = self.keep(_floor(scaled))
        excess = self.keep(_choose(_is_infinite(scaled), 0, scaled - below))
        is_up = (excess > 0.5) | ((excess == 0.5) & (_floor(below * 0.5) * 2 != below))
        rounded = _choose(is_up, below + 1, below)
        return self.keep(rounded / scale if digits >= 0 else rounded * scale)
