"""Checks of the arguments that the fitting functions share."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from hiercred.errors import ArgumentError, HiercredError, nearest
from hiercred.estimators.base.families import TWEEDIE
from hiercred.results.fit import Fit

_P = ParamSpec("_P")
_R = TypeVar("_R")

_ELSEWHERE = ("formula", "data", "weights", "missing")  # a record has its own fields for these
_POWERS = (
    "Use 1 (Poisson) for frequencies, 2 (Gamma) for severities, and a number between them or "
    '"estimate" '
    "for loss costs."
)

# Keywords of statsmodels and R, and what does the same here. {0} is the function.
_WEIGHTS = 'Write {0}(formula, data, weights="exposure"), with the response as a ratio.'
_GROUPS = 'Groups stand in the formula: {0}("y ~ x + (1 | group)", data).'
_FAMILY = (
    "The variance is chosen by power=: glmm(formula, data, power=1) for Poisson, power=2 for Gamma "
    "and power=1.5 for Tweedie, all with a log link, and likewise in glm and glmc. lmm is "
    'Gaussian. glmm, glm and search also take family="binomial" and "negative-binomial".'
)
_FOREIGN_KEYWORDS = {
    "offset": 'An offset stands in the formula: {0}("y ~ x + offset(log(exposure)) + ...", data).',
    "exposure": (
        'Write {0}("I(claims / exposure) ~ ...", data, weights="exposure"), or for counts put '
        "offset(log(exposure)) in the formula."
    ),
    **dict.fromkeys(("family", "link", "var_power"), _FAMILY),
    **dict.fromkeys(("groups", "random", "re_formula", "vc_formula"), _GROUPS),
    **dict.fromkeys(("var_weights", "sample_weight"), _WEIGHTS),
    "subset": "Select the rows first: {0}(formula, data[rows]).",
    "na_action": 'Write {0}(formula, data, missing="drop").',
}


def lists_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Refuse an unknown keyword with the list of the known ones."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        for name in keywords:
            if name not in names:
                advice = nearest(name, names)
                if name in _FOREIGN_KEYWORDS and "formula" in names:
                    advice = " " + _FOREIGN_KEYWORDS[name].format(function.__name__)
                raise ArgumentError(
                    f"{function.__name__}() has no keyword {name!r}.{advice} "
                    f"The choices are {', '.join(names)}."
                )
        is_tweedie = (
            isinstance(family := keywords.get("family", TWEEDIE), str) and family == TWEEDIE
        )
        if "power" in names and "power" not in keywords and is_tweedie:
            raise ArgumentError(f"{function.__name__}() needs power=. {_POWERS}")
        return function(*args, **keywords)

    return checked


def fitting_function(function: Callable[_P, Fit]) -> Callable[_P, Fit]:
    """Check the keywords' names, and have the fit remember the function and its keywords."""
    checked = lists_keywords(function)

    @wraps(function)
    def remembering(*args: _P.args, **keywords: _P.kwargs) -> Fit:
        fit = checked(*args, **keywords)
        kept = {name: _plain(value) for name, value in keywords.items() if name not in _ELSEWHERE}
        return Fit(replace(fit._record, keywords=kept), fit._rows, remembering)

    return remembering


def _plain(value: Any) -> Any:
    """A keyword's value as a copy in Python's own types, which can be saved."""
    if hasattr(value, "items"):
        return {name: _plain(item) for name, item in value.items()}
    if pd.api.types.is_list_like(value):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_power(power: Any, beyond: bool) -> float | None:
    """The power as a float, or None to estimate it. ``beyond`` allows 0 and powers above 2."""
    if isinstance(power, str) and power == "estimate":
        return None
    if is_number(power) and (1 <= power <= 2 or (beyond and (power == 0 or power > 2))):
        return float(power)
    others = "0 and powers above 2 work too." if beyond else "glmc also takes 0 and powers above 2."
    raise HiercredError(f"power={power!r} is not possible. {_POWERS} {others}")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise HiercredError(f"{name} must be True or False, not {value!r}.")


def check_iteration(tol: Any, max_iter: Any) -> None:
    if not (is_number(tol) and tol > 0):
        raise HiercredError(f"tol must be a positive number, not {tol!r}.")
    if not (isinstance(max_iter, Integral) and int(max_iter) > 0):
        raise HiercredError(f"max_iter must be a positive whole number, not {max_iter!r}.")


def check_mean(mean: Any, positive: bool = False) -> float | None:
    if mean is not None and not (is_number(mean) and (mean > 0 or not positive)):
        raise HiercredError(
            f"mean must be a {'positive' if positive else 'finite'} number, not {mean!r}."
        )
    return None if mean is None else float(mean)
