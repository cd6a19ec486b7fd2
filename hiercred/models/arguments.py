"""Checks of the arguments that the fitting functions share."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from hiercred.errors import ArgumentError, BoundaryWarning, DataError, HiercredError, Note, nearest
from hiercred.portfolio.read import Portfolio

_P = ParamSpec("_P")
_R = TypeVar("_R")

_POWERS = (
    "Use 1 (Poisson) for frequencies, 2 (Gamma) for severities, and a number between them or "
    '"estimate" '
    "for loss costs."
)


def lists_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Refuse an unknown keyword with the list of the known ones."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: _P.args, **keywords: _P.kwargs) -> _R:
        for name in keywords:
            if name not in names:
                raise ArgumentError(
                    f"{function.__name__}() has no keyword {name!r}.{nearest(name, names)} "
                    f"The choices are {', '.join(names)}."
                )
        if "power" in names and "power" not in keywords:
            raise ArgumentError(f"{function.__name__}() needs power=. {_POWERS}")
        return function(*args, **keywords)

    return checked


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


@dataclass(frozen=True)
class Known:
    """The variances that are not estimated: given, or zero because the data cannot show them."""

    terms: list[float | None]
    within: float | None
    notes: list[Note]


def known_variances(
    portfolio: Portfolio, variances: Any = None, remedy: str | None = None
) -> Known:
    """Read ``variances``, and see that the data can give the others.

    ``remedy`` says what to do when the within variance cannot be estimated. With None the model
    needs no such estimate.
    """
    names = [*portfolio.names, "Residual"]
    if not (variances is None or isinstance(variances, Mapping) or hasattr(variances, "to_dict")):
        raise HiercredError(f"variances must map terms to values, as in {{{names[0]!r}: 1.0}}.")
    given = {} if variances is None else dict(variances.items())
    for name, value in given.items():
        if name not in names:
            raise HiercredError(
                f"variances has no term {name!r}. The choices are {names}.{nearest(name, names)}"
            )
        if not (is_number(value) and value >= 0):
            raise HiercredError(
                f"The variance of {name} must be a number from 0 up, not {value!r}."
            )
    *terms, within = (float(given[name]) if name in given else None for name in names)

    formula, levels, notes = portfolio.formula, portfolio.groups.levels, []
    for position, term in enumerate(formula.random):
        size = len(levels[position])
        if remedy is not None and within is None and size == portfolio.nobs:
            raise DataError(
                f"Every level of {term.name} has one row only ({size:,} in all), so the within "
                f"variance cannot be estimated. {remedy}"
            )
        twins = [names[k] for k in formula.lineage(position)[:-1] if len(levels[k]) == size]
        if terms[position] is None and (size == 1 or twins) and not term.has_slopes:
            cause = (
                "it has one level only" if size == 1 else f"each level of {twins[0]} has one child"
            )
            message = (
                f"The variance of {term.name} cannot be estimated, as {cause}. It is set to zero."
            )
            terms[position] = 0.0
            notes.append(Note(message, BoundaryWarning))
    return Known(terms, within, notes)


GIVE_RESIDUAL = 'Add periods, or give it: variances={"Residual": ...}.'
