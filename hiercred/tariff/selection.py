"""Set and bound the relativities of one table, and keep the total premium."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.missing import MISSING
from hiercred.errors import DataError, HiercredError, choose, nearest, preview, warn
from hiercred.tariff import pricing
from hiercred.tariff.book import book_of
from hiercred.tariff.keys import Bands, Columns, Labels, half_open
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Limits, Plan, Selection

_FAR = 2.0  # a balancing that multiplies or divides by this has reshaped the table
_ROUNDING_ERROR = 1e-12
_UNBOUNDED = Limits(0.0, np.inf)


def select(
    plan: Plan, name: str, values: Any, bounds: Any, data: Any, weights: Any, balance: str
) -> Plan:
    choose("balance", balance, ("table", "base"))
    if not isinstance(name, str) or name not in plan.tables:
        raise HiercredError(
            f"The tariff has no table {name!r}. Its tables are {preview(plan.tables, 40)}."
            + nearest(name, plan.tables)
        )
    if values is None and bounds is None:
        raise HiercredError("There is nothing to select: pass values=, bounds= or both.")
    if data is None and weights is not None:
        raise HiercredError("weights= are those of data=, which is missing.")
    if data is None and balance == "base":
        raise HiercredError('balance="base" keeps the total premium of data=, which is missing.')
    if (parent := plan.parent_table(name)) is not None:
        warn(
            f"The table {name!r} holds each group's ratio to its line in the table {parent!r}, so "
            "the selection applies to those ratios, and splits the groups. To limit the groups' "
            "own relativities, select before you group with parent=."
        )
    table, limits = plan.tables[name], _read_bounds(bounds, _UNBOUNDED)
    held = _read_bounds(bounds, plan.bounds.get(name, _UNBOUNDED))
    before, after = table.relativity, table.relativity.clip(*limits)
    is_set, is_fixed = np.zeros(len(before), bool), plan.set_lines(name)
    if values is not None:
        lines, chosen = _read_values(name, table, values, limits)
        _warn_of_joined_bands(plan, name, list(values.keys()), lines)
        is_set[lines], after[lines] = True, chosen
        table = replace(table, named=np.union1d(table.named, lines[lines < table.size]))
    # A level that is not listed takes the default, whether the tariff has seen it or not.
    follows_default = ~plan.tables[name].listed() & ~is_set
    is_fixed |= is_set
    after[follows_default], is_fixed[follows_default] = after[-1], is_fixed[-1]

    if balance == "base":
        plan = _with_base_balanced(plan, name, after, data, weights)
    elif data is not None:
        plan, after = _rebalanced(plan, name, after, ~is_fixed, held, data, weights)
    elif plan.origin is not None:
        stakes = table.details["exposure"].to_numpy() if table.stakes is None else table.stakes
        drift = plan.origin.drift * float(stakes @ after / (stakes @ before or 1.0))
        plan = replace(plan, origin=replace(plan.origin, drift=drift))

    changed = replace(table, relativity=after)
    if table.has_default and is_set[-1]:  # the user has chosen the price of a new level
        changed = replace(changed, log_variance=0.0, lost_parents=())
    is_bounded = ~is_set & ((after == held.low) | (after == held.high))
    reasons = {"set": is_set, "bounded": is_bounded, "balanced": ~is_set & ~is_bounded}
    recorded = ((after != before) & ~follows_default) | is_set
    step = plan.next_step
    made = [
        Selection(step=step, table=name, reason=why, lines=at, before=before[at], after=after[at])
        for why, where in reasons.items()
        if len(at := np.flatnonzero(where & recorded))
    ]
    return replace(
        plan,
        tables={**plan.tables, name: changed},
        selections=(*plan.selections, *made),
        bounds=plan.bounds if bounds is None else {**plan.bounds, name: held},
    )


def _with_base_balanced(plan: Plan, name: str, after: Floats, data: Any, weights: Any) -> Plan:
    book = book_of(plan, data, weights, "select")
    stakes = pricing.stakes(plan, name, book.rows, book.weights)
    total, selected = float(stakes @ plan.tables[name].relativity), float(stakes @ after)
    if not (total > 0 and selected > 0):
        raise HiercredError(
            "Balance is impossible: the data bring in no premium before or after this selection "
            f"in {name!r}, so no base rate keeps their total."
        )
    return replace(plan, base_rate=plan.base_rate * total / selected)


def _rebalanced(
    plan: Plan, name: str, after: Floats, is_free: Mask, limits: Limits, data: Any, weights: Any
) -> tuple[Plan, Floats]:
    """Move the free relativities, and perhaps the base rate, so that the total premium stays."""
    book = book_of(plan, data, weights, "select")
    before, stakes = (
        plan.tables[name].relativity,
        pricing.stakes(plan, name, book.rows, book.weights),
    )
    total, after = float(stakes @ before), after.copy()
    if abs(stakes @ after - total) <= _ROUNDING_ERROR * total:
        return plan, after
    needed = total - float(stakes[~is_free] @ after[~is_free])
    after[is_free] = _balance(name, before[is_free], stakes[is_free], limits, needed, total)
    _warn_of_far_balancing(name, needed, float(stakes[is_free] @ before[is_free]))
    if plan.origin is None or plan.origin.decimals is None:
        return plan, after
    after[is_free] = after[is_free].round(plan.origin.decimals).clip(*limits)
    return replace(plan, base_rate=plan.base_rate * float(total / (stakes @ after))), after


def _warn_of_far_balancing(name: str, needed: float, present: float) -> None:
    """``needed`` and ``present`` are the premiums of the levels that were not selected."""
    if present > 0 and not 1 / _FAR < needed / present < _FAR:
        warn(
            f"To keep the total, the other levels of {name!r} were multiplied by "
            f"{needed / present:.2g}, which changes how the selected ones compare with them. "
            'With balance="base" the base rate moves instead, and the table is as you set it.'
        )


def history(plan: Plan) -> pd.DataFrame:
    steps = [
        pd.DataFrame(
            {
                "table": s.table,
                "level": pd.Series(
                    (s.former or plan.tables[s.table]).levels(s.lines), dtype=object
                ),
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


def _read_bounds(bounds: Any, earlier: Limits) -> Limits:
    """A side that is None keeps its earlier bound, unless the other side now passes it."""
    if bounds is None:
        return earlier
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 2:
        low = 0.0 if bounds[0] is None else bounds[0]
        high = np.inf if bounds[1] is None else bounds[1]
        are_numbers = isinstance(low, Real) and isinstance(high, Real)
        if are_numbers and 0 <= float(low) <= float(high) and np.isfinite(float(low)) and high:
            return Limits(
                min(earlier.low, float(high)) if bounds[0] is None else float(low),
                max(earlier.high, float(low)) if bounds[1] is None else float(high),
            )
    raise HiercredError(
        "bounds must be the least and the greatest relativity, such as (0.75, 1.5) or (None, 2), "
        f"not {bounds!r}."
    )


def _read_values(name: str, table: Lookup, values: Any, limits: Limits) -> tuple[Codes, Floats]:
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
    columns, spans = {}, {}
    for position, key in enumerate(table.keys):
        own = [entry[position] for entry in entries]
        if isinstance(key, Bands):
            spans[position] = list(map(_ends, own))
            own = [
                _value_in(key, value if span is None else span)
                for value, span in zip(own, spans[position], strict=True)
            ]
        elif not isinstance(key, Labels):
            own = [{key.column: 1.0, MISSING: MISSING}.get(value, -1.0) for value in own]
        columns[key.column] = pd.Series(own, dtype=object)
    frame = pd.DataFrame(columns)
    found = table.lines(Columns(frame))
    is_blank = frame.isna().to_numpy(bool).any(axis=1)  # only MISSING names the blank's line
    if (absent := (found < 0) | (found == table.size) | is_blank).any():
        unknown = [level for level, is_absent in zip(keyed, absent, strict=True) if is_absent]
        known = table.keys[0].labels if isinstance(table.keys[0], Labels) else []
        raise DataError(
            f"The table {name!r} has no level {preview(unknown)}.{nearest(unknown[0], known)} To "
            "add one, append a row to the table, and call Tariff(base_rate, tables)."
        )
    for position, named in spans.items():
        for span, band in zip(named, _bands_of(table, position, found).tolist(), strict=True):
            if span is not None and list(span) != band:
                raise DataError(
                    f"The table {name!r} has no band {span}. The band that holds {span[0]} runs "
                    f"from {band[0]:.12g} to {band[1]:.12g}. Name each by its ends, or by a value "
                    "in it."
                )
    lines = np.full(len(levels), table.size)
    lines[~is_default] = found
    return lines


def _ends(level: Any) -> tuple[Any, ...] | None:
    """The ends of a band that is named by them, and None for one that is named by a value."""
    if isinstance(level, pd.Interval):
        return tuple(float(edge[0]) for edge in half_open(pd.IntervalIndex([level])))
    return level if isinstance(level, tuple) and level and MISSING not in level else None


def _value_in(key: Bands, level: Any) -> Any:
    """A value that takes the line. A band may start at a special value, which does not."""
    value = level[0] if isinstance(level, tuple) and level else level
    if isinstance(level, tuple) and len(set(level)) > 1 and value in key.special.tolist():
        return np.nextafter(value, np.inf)
    return np.finfo(float).min if value == -np.inf else value


def _bands_of(table: Lookup, position: int, lines: Codes) -> Floats:
    """Lines × 2: the ``from`` and the ``to`` of these lines along a key of bands."""
    key = table.keys[position]
    assert isinstance(key, Bands)
    return np.column_stack(key.ends(table.first[lines, position], table.last[lines, position]))


def _warn_of_joined_bands(plan: Plan, name: str, levels: list[Any], lines: Codes) -> None:
    """One age names one line where each age has its own. Say so where it names many."""
    table, is_keyed = plan.tables[name], lines < plan.tables[name].size
    entries = [level if len(table.keys) > 1 else (level,) for level in compress(levels, is_keyed)]
    for position, key in enumerate(table.keys):
        coverage = plan.coverage.get(key.column)
        if not (isinstance(key, Bands) and coverage is not None and coverage.by_number):
            continue
        bands = _bands_of(table, position, lines[is_keyed])
        numbers = np.diff(np.ceil(bands.clip(coverage.data.low, coverage.data.high + 1)))[:, 0]
        is_value = np.array([_ends(entry[position]) is None for entry in entries], bool)
        if len(wide := np.flatnonzero(is_value & (numbers > 1))):
            start, end = bands[wide[0]].tolist()
            warn(
                f"In the table {name!r}, {entries[wide[0]][position]} lies in the band of "
                f"{key.column!r} from {start:.12g} to {end:.12g}, and the whole band takes the new "
                "relativity. If you mean that, name the band by both its ends. To move a part of "
                "it, make the tariff with bands=."
            )


def _balance(
    name: str, relativity: Floats, stakes: Floats, limits: Limits, needed: float, total: float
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
            "free, or select without data=. The values and bounds of earlier selections count too."
        )
    if least >= 0 or most <= 0:
        return np.full(len(relativity), limits.low if least >= 0 else limits.high)
    log_scale = brentq(excess, -reach, reach, xtol=1e-15, maxiter=500)
    return np.clip(relativity * np.exp(log_scale), *limits)
