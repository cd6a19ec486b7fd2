"""Check the arguments of `Premium`. A saved premium is read through the same checks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError, choose, nearest, preview, warn
from hiercred.premium.covers import Cover
from hiercred.premium.recipe import ROUNDINGS, Peril, Recipe
from hiercred.tariff.plan import Plan

_DECIMALS = range(-6, 11)


def read_recipe(
    plans: dict[str, Plan],
    *,
    covers: Any,
    trend: Any,
    fixed: Any,
    variable: Any,
    current: Any,
    limits: Any,
    minimum: Any,
    decimals: Any,
    rounding: Any,
) -> Recipe:
    if (current is None) != (limits is None):
        raise HiercredError(
            "current and limits go together: the column of current premiums, and the least and "
            'the greatest change from it, as in current="last_premium", limits=(-0.1, 0.15).'
        )
    is_whole = isinstance(decimals, Integral) and not isinstance(decimals, bool)
    if decimals is not None and not (is_whole and decimals in _DECIMALS):
        raise HiercredError(
            f"decimals must be a whole number from {_DECIMALS[0]} to {_DECIMALS[-1]}, such as 2 "
            f"for cents, not {decimals!r}."
        )
    choose("rounding", rounding, ROUNDINGS)
    amount, share = "an amount from zero up", "a share of the premium from 0 to below 1 (100%)"
    return Recipe(
        perils=_read_perils(plans, covers, trend),
        fixed=read_number("fixed", fixed, lambda x: x >= 0, amount),
        variable=read_number("variable", variable, lambda x: 0 <= x < 1, f"{share}, such as 0.25"),
        current=None if current is None else _read_column("current", current),
        limits=None if limits is None else _read_limits(limits),
        minimum=(
            None if minimum is None else read_number("minimum", minimum, lambda x: x >= 0, amount)
        ),
        decimals=None if decimals is None else int(decimals),
        rounding=rounding,
    )


def read_number(name: str, value: Any, is_allowed: Callable[[float], bool], wanted: str) -> float:
    is_number = isinstance(value, Real | Decimal) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and is_allowed(float(value))):
        raise HiercredError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def _read_column(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        shown = repr(value) if np.isscalar(value) else f"a {type(value).__name__}"
        raise HiercredError(f"{name} must be the name of a column, not {shown}.")
    return value


def _read_perils(plans: dict[str, Plan], covers: Any, trend: Any) -> dict[str, Peril]:
    covers = _by_peril("covers", {} if covers is None else covers, plans)
    is_listed = isinstance(trend, Mapping | pd.Series)
    trends = _by_peril("trend", trend, plans) if is_listed else dict.fromkeys(plans, trend)
    factor = "a factor above zero, such as 1.05, or a mapping from perils to such factors"
    perils = {
        name: Peril(
            plan=plan,
            cover=Cover(_read_column(f"The cover of {name!r}", covers[name]))
            if name in covers
            else None,
            trend=read_number("trend", trends.get(name, 1), lambda x: x > 0, factor),
        )
        for name, plan in plans.items()
    }
    _check_units(perils)
    return perils


def _by_peril(name: str, given: Any, plans: dict[str, Plan]) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise HiercredError(
            f"{name} must be a mapping whose keys are perils ({preview(plans, 20)}), not {given!r}."
        )
    for peril in dict(given):
        if peril not in plans:
            raise HiercredError(
                f"{name} names {peril!r}, but the perils are {preview(plans, 20)}."
                + nearest(peril, plans)
            )
    return dict(given)


def _check_units(perils: dict[str, Peril]) -> None:
    """Refuse to add a price for a whole row to a price per unit of the row's exposure."""
    wholes = {column: name for name, peril in perils.items() for column in peril.plan.units}
    for name, peril in perils.items():
        weights = peril.plan.weights
        if weights in wholes and weights not in peril.plan.units:
            raise HiercredError(
                f"The perils cannot be added: {name!r} is a price per unit of {weights!r}, but "
                f"{wholes[weights]!r} multiplies its price by {weights!r}, through an offset. Fit "
                f"that peril per unit too, as in I(loss / {weights}) with weights={weights!r}."
            )


def _read_limits(limits: Any) -> tuple[float | None, float | None]:
    wanted = "the least and the greatest change, such as (-0.1, 0.15) or (None, 0.15)"
    is_pair = isinstance(limits, list | tuple | np.ndarray) and np.shape(limits) == (2,)
    if not is_pair or all(limit is None for limit in limits):
        raise HiercredError(f"limits must be {wanted}, not {limits!r}.")
    share = "a change from -1 (-100%) up, such as -0.1 for a fall of 10%"
    low, high = (
        None
        if limit in (None, unlimited)
        else read_number("A limit", limit, lambda x: x >= -1, share)
        for limit, unlimited in zip(limits, (-math.inf, math.inf), strict=True)
    )
    if low is not None and high is not None and low > high:
        raise HiercredError(f"The limits {limits!r} are in the wrong order. Give {wanted}.")
    return low, high


def warn_of_slips(recipe: Recipe) -> None:
    """Warn of arguments that are allowed, but that were probably meant in another unit."""
    low, high = recipe.limits or (None, None)
    if (low is not None and low >= 0.5) or (high is not None and high >= 5):
        warn(
            f"limits={recipe.limits} are changes, so 0.15 allows a rise of 15%, 1.15 one of 115% "
            "and 15 one of 1,500%. Check that they are not factors or percentages."
        )
    if small := [peril.trend for peril in recipe.perils.values() if peril.trend <= 0.2]:
        warn(f"trend is a factor, so {small[0]:g} takes off most of the cost. For +5%, write 1.05.")
    from_offsets = any(plan.is_per_row for plan in recipe.plans)
    if from_offsets and recipe.units and (recipe.fixed or recipe.minimum or recipe.limits):
        warn(
            f"The perils are proportional to {recipe.units[0]!r}, but the fixed expense, the "
            "minimum and the current premium are not, so they apply in full to a row of any size. "
            "If that column is the exposure, set it to 1 in the rows that you price."
        )
