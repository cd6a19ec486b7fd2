"""The values that formula functions take: columns, factors, lists and options."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.labels import TIME_KINDS, Coded, as_times, encode, kinds
from hiercred.columns.numbers import NUMERIC_KINDS, decode_numbers
from hiercred.errors import nearest
from hiercred.formula.expressions.limits import MAX_LISTED

# R's names of arguments, as they are spelt in code.
_DOTTED = "Boundary_knots dig_lab from_ include_lowest length_out lex_order na_rm".split()  # noqa: SIM905


@dataclass(frozen=True)
class Factor:
    """What ``C(x)`` and its like return: values that are to be read as labels."""

    coded: Coded
    contrast: Any = None


def call(name: str, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call it, and word a wrong argument as the formula's author knows it."""
    try:
        return function(*args, **keywords)
    except TypeError:
        _check_arguments(name, _signature(function), args, keywords)
        raise


_signature = cache(inspect.signature)


def _check_arguments(
    name: str, signature: inspect.Signature, args: tuple[Any, ...], keywords: dict[str, Any]
) -> None:
    parameters = signature.parameters.values()
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        named += keywords
    for keyword in keywords:
        if keyword not in named:
            keyword, *named = (
                word.replace("_", ".").rstrip(".") if word in _DOTTED else word
                for word in (keyword, *named)
            )
            takes = f" It takes {', '.join(named)}" if named else " It takes no named ones"
            raise TypeError(
                f"{name}() has no argument {keyword!r}.{nearest(keyword, named)}{takes}"
            ) from None
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise TypeError(f"{name}() has the wrong arguments: {error}") from None


def is_per_row(value: Any) -> bool:
    return isinstance(value, Factor | Coded) or (
        not isinstance(value, list | tuple) and np.ndim(value) > 0
    )


def as_coded(value: Any) -> Coded:
    """One value for each row, as labels."""
    if isinstance(value, Factor):
        return value.coded
    if isinstance(value, Coded):
        return value
    if not is_per_row(value) or np.ndim(value) > 1:
        raise TypeError("a factor needs one value for each row")
    return encode(pd.Series(value), "a factor")


def as_series(value: Any) -> Any:
    """Labels as values to compute with. Numbers become floats, so that powers cannot overflow."""
    if not isinstance(value, Factor | Coded):
        return value
    coded = as_coded(value)
    used = coded.trimmed()
    held = kinds(used.labels)
    if held == {"numbers"}:
        return pd.Series(decode_numbers(coded, "A column"))
    labels = as_times(used.labels) if len(held) == 1 and held <= TIME_KINDS else used.labels
    return pd.Series(labels.take(used.codes))


def as_number(value: Any) -> Any:
    """In arithmetic, true is 1 as in R. numpy would take + for "or"."""
    if isinstance(value, Factor):
        raise TypeError("a factor is no number; as.numeric() gives the positions of its levels")
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "b":
        return value.astype(float)
    return value.astype(np.int64) if kind in ("i", "u") and value.dtype.itemsize < 8 else value


def as_condition(value: Any) -> Any:
    """As in R, a number is true unless it is zero. numpy would take any text for true."""
    if (
        np.asarray(value).dtype.kind not in "iufb"
        and kinds(pd.Index(np.ravel(value))) - NUMERIC_KINDS
    ):
        raise TypeError("a condition must be true or false; compare text, as in x == 'yes'")
    return value


def as_column(value: Any) -> Floats:
    """One number for each row. A date counts in the unit of its column."""
    if not is_per_row(value):
        raise TypeError("its first argument must have a value for each row")
    try:
        numbers = np.asarray(as_number(value), float)
    except ValueError:
        raise TypeError("it needs numbers, not text") from None
    if numbers.size != len(numbers):
        raise TypeError("its first argument must be one column")
    return numbers.reshape(-1)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def flag(name: str, value: Any) -> bool:
    if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name} must be TRUE or FALSE")
    return bool(value)


def finite(name: str, value: Any) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise TypeError(f"{name} must be a finite number")
    return float(value)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (is_number(value) and math.isfinite(value) and value % 1 == 0):
        raise TypeError(f"{name} must be a whole number")
    if value < least:
        raise ValueError(f"{name} must be at least {least}")
    if value > most:
        raise ValueError(f"{name} is above the limit of {most:,}")
    return int(value)


def listed(name: str, values: Any) -> list[Any]:
    """A list, or one value as in R. ``np.arange(...)`` and the like count as lists."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    values = list(values) if isinstance(values, list | tuple) else [values]
    if any(is_per_row(value) or isinstance(value, list | tuple) for value in values):
        raise TypeError(f"{name} must be typed out, as in c(1, 2)")
    return values


def listed_numbers(name: str, values: Any) -> Floats:
    values = listed(name, values)
    if not all(is_number(value) and not math.isnan(value) for value in values):
        raise TypeError(f"{name} must be numbers")
    return np.array(values, float)


def concatenate(*values: Any) -> list[Any]:
    """R's ``c``."""
    if any(map(is_per_row, values)):
        raise TypeError("c() lists constants, and gives no value for each row")
    return [item for value in values for item in listed("the values of c()", value)]


def sequence(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> list[Any]:
    """R's ``seq``. Its values are the decimals that one would type: 0.3, not 3 × 0.1."""
    first, last = finite("from", from_), finite("to", to)
    if length_out is not None:
        if by is not None:
            raise TypeError("seq() takes by or length.out, not both")
        values = np.linspace(first, last, whole("length.out", length_out, 1, MAX_LISTED))
    else:
        step = math.copysign(1, last - first) if by is None else finite("by", by)
        if not step or (last - first) / step < 0:
            raise ValueError("by must lead from the first value to the last")
        length = whole("the length of seq()", (last - first) / step // 1 + 1, 1, MAX_LISTED)
        values = first + step * np.arange(length + 1)
        values = values[(values - last) / step <= 1e-10]
    places = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1))
    decimals = [round(value, places) for value in values.tolist()]
    return list(map(int, decimals)) if all(map(float.is_integer, decimals)) else decimals
