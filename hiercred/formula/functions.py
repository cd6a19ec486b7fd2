"""The functions that a formula may call."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import patsy

from hiercred.formula.transforms import TRANSFORMS


@dataclass(frozen=True)
class AsFactor:
    """What ``C(x, contrast, levels)`` returns: values that are to be read as labels."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _factor(data: Any, levels: Any = None) -> AsFactor:
    return AsFactor(data, None, levels)


def _identity(value: Any) -> Any:
    return value


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _unary(function: Any) -> Any:
    """numpy would take a second argument as the place to write the result."""
    return lambda x: function(x)


CONSTANTS = {"True": True, "False": False, "None": None, "TRUE": True, "FALSE": False}
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")}
FACTOR_FUNCTIONS = {"C": AsFactor, "factor": _factor}
ROW_FUNCTIONS = {
    "I": _identity,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "log": _log,
    "round": lambda x, digits=0: np.round(x, digits),
    "ceiling": _unary(np.ceil),
    **{
        name: _unary(getattr(np, name))
        for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "floor")
    },
}
FUNCTION_NAMES = {*ROW_FUNCTIONS, *FACTOR_FUNCTIONS, *CONTRASTS, *TRANSFORMS, "offset", "s"}

# What may follow "np." in a saved formula. Each works row by row and touches nothing else.
NUMPY_NAMES = frozenset(
    """abs absolute add arccos arcsin arcsinh arctan cbrt ceil clip cos cosh digitize divide e exp
    exp2 expm1 floor floor_divide inf isin log log10 log1p log2 logical_and logical_not logical_or
    maximum minimum mod multiply negative pi power reciprocal rint round sign sin sinh sqrt square
    subtract tan tanh trunc where""".split()  # noqa: SIM905
)
