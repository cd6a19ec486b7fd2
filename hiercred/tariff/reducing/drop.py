"""Take tables out of a tariff, and keep its total premium."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, nearest, preview, warn
from hiercred.tariff import pricing
from hiercred.tariff.book import book_of, departures
from hiercred.tariff.plan import Plan, Reduction, Selection


def drop(plan: Plan, wanted: Any, data: Any, weights: Any) -> Plan:
    names = _tables_named(plan, wanted)
    book = book_of(plan, data, weights, "Tariff.drop")
    before = pricing.premiums(plan, book.rows)
    rest = plan.without(names)
    after = pricing.premiums(rest, book.rows, quiet=True)
    scale = total_premium(before, book.weights) / float(book.weights @ after)
    if wanted in plan.columns and (lost := set(plan.columns) - {wanted, *rest.columns}):
        warn(
            f"The tables of {wanted!r} were the only ones to read {preview(sorted(lost))}, which "
            "no longer affect any price. To keep such a column, fit it as a term of its own too."
        )
    steps = [removal(plan, name, "dropped") for name in names]
    rest = replace(
        rest.with_tables(rest.tables),
        base_rate=plan.base_rate * scale,
        selections=(*rest.selections, *steps),
    )
    return recorded(plan, rest, "dropped", departures(before, scale * after), book.exposure(plan))


def _tables_named(plan: Plan, wanted: Any) -> list[str]:
    if not isinstance(wanted, str) or wanted not in (*plan.tables, *plan.columns):
        raise HiercredError(
            f"The tariff has no table {wanted!r}, and reads no such column. Its tables are "
            f"{preview(plan.tables, 40)}.{nearest(wanted, [*plan.tables, *plan.columns])}"
        )
    return [name for name, table in plan.tables.items() if wanted in (name, *table.columns)]


def total_premium(premiums: Floats, weights: Floats) -> float:
    if not (total := float(weights @ premiums)) > 0:
        raise DataError("The data bring in no premium, so there is no total to keep.")
    return total


def removal(plan: Plan, name: str, reason: str) -> Selection:
    """For the history: without its table, each line has the relativity 1."""
    table = plan.tables[name]
    lines = np.flatnonzero(table.listed())
    return Selection(
        step=plan.next_step,
        table=name,
        reason=reason,
        lines=lines,
        before=table.relativity[lines],
        after=np.ones(len(lines)),
        former=table,
    )


def recorded(plan: Plan, reduced: Plan, reason: str, moved: Floats, exposure: Floats) -> Plan:
    """Note in the reduced plan what it has lost. ``moved`` has each row's departure."""
    reduction = Reduction(
        step=plan.next_step,
        reason=reason,
        removed=tuple(name for name in plan.tables if name not in reduced.tables),
        lines_before=plan.lines,
        lines_after=reduced.lines,
        largest_departure=float(moved.max()),
        mean_departure=float(np.average(moved, weights=exposure)),
    )
    return replace(reduced, reductions=(*plan.reductions, reduction))
