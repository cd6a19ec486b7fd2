"""The functions that a formula may call."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import patsy

from hiercred.formula.expressions import factors
from hiercred.formula.expressions.transforms import TRANSFORMS
from hiercred.formula.expressions.values import (
    as_condition,
    as_number,
    as_series,
    concatenate,
    sequence,
    whole,
)


def _identity(x: Any) -> Any:
    return x


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(as_condition(test), as_series(yes), as_series(no))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(as_number(base))


def _round(x: Any, digits: Any = 0) -> Any:
    return np.round(as_number(x), whole("digits", digits, -300, 300))


def takes_truth(function: np.ufunc) -> bool:
    """Whether numpy has it for true and false. If not, it computes on them in half precision."""
    return any(types[0] == "?" for types in function.types)


def _of_numbers(function: np.ufunc) -> Callable[[Any], Any]:
    """numpy would take a second argument as the place to write the result."""
    return lambda x: function(x if takes_truth(function) else as_number(x))


def _extreme(function: np.ufunc) -> Callable[..., Any]:
    return lambda first, /, *others: reduce(function, others, first)


def _term(*args: Any, **keywords: Any) -> None:
    raise TypeError("s(...) or shrink(...) is a term of its own, and cannot stand in an expression")


CONSTANTS = {
    **dict.fromkeys(("True", "TRUE", "T"), True),
    **dict.fromkeys(("False", "FALSE", "F"), False),
    **dict.fromkeys(("None", "NULL")),
    "Inf": np.inf,
    "NA": np.nan,
    "pi": np.pi,
}
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")}
LIST_FUNCTIONS: dict[str, Callable[..., Any]] = {"c": concatenate, "seq": sequence}
ROW_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": _identity,
    "ifelse": _ifelse,
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    "log": _log,
    "round": _round,
    "ceiling": _of_numbers(np.ceil),
    **{
        name: _of_numbers(getattr(np, name))
        for name in "log2 log10 log1p exp expm1 sqrt abs floor trunc sign sin cos".split()  # noqa: SIM905
    },
}
PLAIN_FUNCTIONS = {**ROW_FUNCTIONS, **LIST_FUNCTIONS, "s": _term, "shrink": _term}

# These take a scope before the formula's arguments. In code, the dot of a name is an underscore.
LABEL_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "C": factors.contrasted,
    "factor": factors.factor,
    "ordered": factors.ordered_factor,
    "as.factor": factors.as_factor,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
}
COUNTING_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "as.numeric": factors.as_numeric,
    "as.integer": factors.as_integer,
}
SCOPED_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **LABEL_FUNCTIONS,
    **COUNTING_FUNCTIONS,
    **TRANSFORMS,
    "cut": factors.cut,
}

FUNCTION_NAMES = {*PLAIN_FUNCTIONS, *SCOPED_FUNCTIONS, *CONTRASTS, "offset"}

# What may follow "np." in a saved formula. Each works row by row and touches nothing else.
NUMPY_NAMES = frozenset(
    """abs absolute add arccos arcsin arcsinh arctan cbrt ceil clip cos cosh digitize divide e exp
    exp2 expm1 floor floor_divide inf isin log log10 log1p log2 logical_and logical_not logical_or
    maximum minimum mod multiply negative pi power reciprocal rint round sign sin sinh sqrt square
    subtract tan tanh trunc where""".split()  # noqa: SIM905
)
# The functions and methods whose value is constant between its jumps.
STEP_FUNCTIONS = {
    "floor",
    "ceiling",
    "ceil",
    "round",
    "rint",
    "trunc",
    "sign",
    "digitize",
    "floor_divide",
    "between",
}
