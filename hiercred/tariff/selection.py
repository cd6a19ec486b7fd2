"""Set and bound the relativities of one table, and keep the total premium."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError, HiercredError, nearest, preview
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, read_book
from hiercred.tariff.keys import Bands, Columns, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan, Selection

REASONS = ("set", "bounded", "balanced")
_ROUNDING_ERROR = 1e-12


class Bounds(NamedTuple):
    low: float
    high: float


def select(plan: Plan, name: str, values: Any, bounds: Any, data: Any, weights: Any) -> Plan:
    if not isinstance(name, str) or name not in plan.tables:
        raise HiercredError(
            f"The tariff has no table {name!r}. Its tables are {preview(plan.tables, 40)}."
            + nearest(name, plan.tables)
        )
    if values is None and bounds is None:
        raise HiercredError("There is nothing to select: pass values=, bounds= or both.")
    if data is None and weights is not None:
        raise HiercredError("weights= are those of data=, which is missing.")
    table, limits = plan.tables[name], _read_bounds(bounds)
    before, after = table.relativity, table.relativity.clip(*limits)
    is_set = np.zeros(len(before), bool)
    if values is not None:
        lines, chosen = _read_values(name, table, values, limits)
        is_set[lines], after[lines] = True, chosen

    base_rate = plan.base_rate
    if data is not None:
        stakes = _stakes(plan, name, _read_data(plan, data, weights))
        total = float(stakes @ before)
        needed = total - float(stakes[is_set] @ after[is_set])
        if abs(stakes @ after - total) > _ROUNDING_ERROR * total:
            after[~is_set] = _balance(name, before[~is_set], stakes[~is_set], limits, needed, total)
            if plan.origin is not None and plan.origin.decimals is not None:
                after[~is_set] = after[~is_set].round(plan.origin.decimals).clip(*limits)
                base_rate *= float(total / (stakes @ after))

    changed = replace(table, relativity=after)
    is_bounded = ~is_set & ((after == limits.low) | (after == limits.high))
    reasons = dict(zip(REASONS, (is_set, is_bounded, ~is_set & ~is_bounded), strict=True))
    recorded = ((after != before) & (table.listed() | changed.listed())) | is_set
    step = plan.selections[-1].step + 1 if plan.selections else 1
    made = [
        Selection(step=step, table=name, reason=why, lines=at, before=before[at], after=after[at])
        for why, where in reasons.items()
        if len(at := np.flatnonzero(where & recorded))
    ]
    tables = {**plan.tables, name: changed}
    return replace(plan, base_rate=base_rate, tables=tables, selections=(*plan.selections, *made))


def history(plan: Plan) -> pd.DataFrame:
    steps = [
        pd.DataFrame(
            {
                "table": s.table,
                "level": pd.Series(plan.tables[s.table].levels(s.lines), dtype=object),
                "before": s.before,
                "after": s.after,
                "step": s.step,
                "reason": s.reason,
            }
        )
        for s in plan.selections
    ]
    if not steps:
        return pd.DataFrame(columns=["table", "level", "before", "after", "step", "reason"])
    return pd.concat(steps, ignore_index=True)


def _read_bounds(bounds: Any) -> Bounds:
    bounds = (None, None) if bounds is None else bounds
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 2:
        low = 0.0 if bounds[0] is None else bounds[0]
        high = np.inf if bounds[1] is None else bounds[1]
        are_numbers = isinstance(low, Real) and isinstance(high, Real)
        if are_numbers and 0 <= float(low) <= float(high) and np.isfinite(float(low)) and high:
            return Bounds(float(low), float(high))
    raise HiercredError(
        "bounds must be the least and the greatest relativity, such as (0.75, 1.5) or (None, 2), "
        f"not {bounds!r}."
    )


def _read_values(name: str, table: Lookup, values: Any, limits: Bounds) -> tuple[Codes, Floats]:
    if not isinstance(values, Mapping | pd.Series):
        raise HiercredError(
            f"values must map levels to relativities, but is a {type(values).__name__}."
        )
    levels, chosen = list(values.keys()), [value for _, value in values.items()]
    for level, value in zip(levels, chosen, strict=True):
        if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise HiercredError(
                f"The relativity of {level!r} in the table {name!r} must be a number that is not "
                f"negative, not {value!r}."
            )
        if not limits.low <= float(value) <= limits.high:
            raise HiercredError(f"The relativity {value} of {level!r} lies outside the bounds.")
    lines = _find_levels(name, table, levels)
    if (shared := pd.Index(lines).duplicated(keep=False)).any():
        repeated = (level for level, is_shared in zip(levels, shared, strict=True) if is_shared)
        raise HiercredError(f"{preview(repeated)} name the same line of the table {name!r}.")
    return lines, np.array(chosen, float)


def _find_levels(name: str, table: Lookup, levels: list[Any]) -> Codes:
    """A level has a label or a value in the band for each key. None is the default."""
    is_default = np.array([level is None and table.has_default for level in levels], bool)
    keyed = [level for level, default in zip(levels, is_default, strict=True) if not default]
    entries = [(level,) for level in keyed] if len(table.keys) == 1 else keyed
    if not all(isinstance(entry, tuple) and len(entry) == len(table.keys) for entry in entries):
        raise HiercredError(
            f"A level of the table {name!r} is a tuple with a value for each of "
            f"{preview(table.columns)}."
        )
    columns = {}
    for position, key in enumerate(table.keys):
        own = [entry[position] for entry in entries]
        if isinstance(key, Bands):
            own = [_in_band(name, key, value) for value in own]
        elif not isinstance(key, Labels):
            own = [1.0 if value == key.column else np.nan for value in own]
        columns[key.column] = pd.Series(own, dtype=object)
    found = table.lines(Columns(pd.DataFrame(columns)))
    if (absent := (found < 0) | (found == table.size)).any():
        unknown = [level for level, is_absent in zip(keyed, absent, strict=True) if is_absent]
        known = table.keys[0].labels if isinstance(table.keys[0], Labels) else []
        raise DataError(
            f"The table {name!r} has no level {preview(unknown)}.{nearest(unknown[0], known)} To "
            "add one, append a row to the table, and call Tariff(base_rate, tables)."
        )
    lines = np.full(len(levels), table.size)
    lines[~is_default] = found
    return lines


def _in_band(name: str, key: Bands, value: Any) -> Any:
    """A number in a band that is given by one, by its ``from``, or by both its ends."""
    if isinstance(value, pd.Interval | tuple):
        ends = value if isinstance(value, tuple) else (value.left, value.right)
        if len(ends) != 2 or np.diff(np.flatnonzero(np.isin(key.edges, ends))).tolist() != [1]:
            raise DataError(f"The table {name!r} has no band {value}. Name each by a value in it.")
        value = ends[0]
    return np.finfo(float).min if value == -np.inf else value


def _read_data(plan: Plan, data: Any, weights: Any) -> Book:
    origin = plan.origin
    if weights is None and origin is not None:
        weights = origin.weights_for(data)
    missing = "raise" if origin is None else origin.missing
    return read_book(data, plan.columns, weights=weights, missing=missing, purpose="select")


def _stakes(plan: Plan, name: str, book: Book) -> Floats:
    """The premium that each line of a table would bring in with a relativity of 1."""
    table = plan.tables[name]
    neutral = replace(table, relativity=np.ones(len(table.relativity)))
    premiums = pricing.premiums(replace(plan, tables={**plan.tables, name: neutral}), book.rows)
    return sum_by(table.lines(book.rows), book.weights * premiums, len(table.relativity))


def _balance(
    name: str, relativity: Floats, stakes: Floats, limits: Bounds, needed: float, total: float
) -> Floats:
    """Scale the relativities by one number, within the bounds, to bring in the needed premium."""
    from scipy.optimize import brentq

    def excess(log_scale: float) -> float:
        return float(stakes @ np.clip(relativity * np.exp(log_scale), *limits) - needed)

    reach = 50.0  # far enough to press every relativity against a bound
    least, most = excess(-reach), excess(reach)
    slack = _ROUNDING_ERROR * total
    if least > slack or most < -slack or (least >= -slack and not limits.low):
        side, gap = ("at least", least) if least >= -slack else ("at most", most)
        raise HiercredError(
            f"Balance is impossible: with these values and bounds for {name!r}, the total premium "
            f"is {side} {1 + gap / total:.2%} of what it was. Widen the bounds, leave more levels "
            "free, or select without data=."
        )
    if least >= 0 or most <= 0:
        return np.full(len(relativity), limits.low if least >= 0 else limits.high)
    log_scale = brentq(excess, -reach, reach, xtol=1e-15, maxiter=500)
    return np.clip(relativity * np.exp(log_scale), *limits)
