"""`rerate`: next year's tariff, with this year's as the complement of credibility."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.analysis.renewing.as_a_fit import capped_sizes, refuse_unfit
from hiercred.analysis.renewing.moves import Move, moves_of
from hiercred.analysis.renewing.new_lines import added_lines, blank_table, with_new_lines
from hiercred.analysis.renewing.observed import Observed, observe, read_names
from hiercred.analysis.renewing.rounds import Rerating
from hiercred.analysis.renewing.rules import DIRECTIONS, Rules, ordered_key
from hiercred.analysis.renewing.zones import parent_tables, with_parents_groups, with_parents_moved
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError, HiercredError, choose, nearest, preview, warn
from hiercred.io.headings import unused
from hiercred.models.common.arguments import check_power
from hiercred.models.log_link.shared import reading_for
from hiercred.portfolio.table import open_source, require_rows
from hiercred.tariff import pricing
from hiercred.tariff.book import Book
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan, Selection
from hiercred.tariff.tariff import Tariff

_FAR_FROM_LEVEL = 3  # a total so many times the premiums', or so much less, may have another unit


def rerate(
    tariff: Tariff,
    data: Any,
    *,
    power: float,
    hold: Iterable[str] = (),
    columns: Iterable[str] = (),
    shapes: Mapping[str, str] | None = None,
    cap: float | str | None = "auto",
    response: str | None = None,
    weights: Any = None,
) -> Tariff:
    """Move a tariff as far as new experience is credible, and balance it to that experience.

    The tables and their bands stay. A table moves only if the evidence supports that, and then by
    credibility. Selected relativities, bounds, groups and rounding hold, and new labels get lines.

    Parameters
    ----------
    tariff : Tariff
    data : DataFrame
        The new rows, in memory. They should not be those that the tariff was made from.
    power : float
        The Tweedie power: 1 for claim counts, about 1.5 for loss costs and 2 for severities.
    hold : list of str
        Tables that do not move, or columns whose tables do not. The others make up for them as
        far as the data support.
    columns : list of str
        Columns that the tariff does not read. Each gets a new table if it earns one.
    shapes : mapping, optional
        From a table to "increasing" or "decreasing". No other table then moves along its column.
    cap : "auto", float or None
        As for `glmc`. The base rate takes up the losses above it.
    response : str, optional
        A column or an expression per unit of weight. By default the tariff's own.
    weights : str or array, optional
        By default the tariff's own.

    Returns
    -------
    Tariff
        Its `history` has each relativity that moved or is new, with the reason "rerated".

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("loss_cost ~ area + s(driver_age)", cars, weights="exposure", power=1.5)
    >>> tariff = hc.Tariff.from_fits(fit, cars)
    >>> worse = cars.assign(loss_cost=cars["loss_cost"] * np.where(cars["driver_age"] < 25, 2, 1))
    >>> hc.rerate(tariff, worse, power=1.5).history["table"].unique().tolist()
    ['driver_age']
    """
    if not isinstance(tariff, Tariff):
        raise HiercredError(
            f"rerate takes a Tariff, not a {type(tariff).__name__}. Make one of a fit with "
            "Tariff.from_fits, and rerate a premium's perils one by one."
        )
    if (fixed_power := check_power(power, beyond=True)) is None:
        raise HiercredError("rerate needs power as a number, such as the power of the last fit.")
    old, source = tariff._plan, open_source(data)
    require_rows(source, "rerate")
    held, shapes = _held_tables(old, read_names("hold", hold)), _read_shapes(old, shapes)
    more = [name for name in read_names("columns", columns) if name not in old.columns]
    reading = reading_for(weights, "level", fixed_power, cap)
    observed = observe(tariff._target(), source, response, weights, more)
    if (observed.loss < 0).any() or not observed.loss.any():
        raise DataError(
            "rerate needs some losses, and none that is negative. If they are recoveries, "
            "attach_claims nets the payments of each claim, and keeps the rest apart."
        )

    refuse_unfit(observed, more, fixed_power)

    plan, rows = old, Columns(observed.frame)
    for name, table in old.tables.items():
        if not (name in held and table.has_default):
            plan = with_new_lines(plan, name, rows, observed.weight)
    plan = with_parents_groups(plan, old)
    premiums = pricing.premiums(plan, rows) / observed.unit
    offered = {unused(name, plan.tables): blank_table(name, rows, observed.weight) for name in more}
    plan = replace(plan, tables=plan.tables | offered)
    is_priced = observed.priced(premiums)
    observed, premiums = observed.take(is_priced), premiums[is_priced]
    rows = rows if is_priced.all() else Columns(observed.frame)
    level = float(observed.loss.sum() / (observed.weight @ premiums))
    _warn_of_level(level)

    lines = {name: pricing.find_lines(name, table, rows) for name, table in plan.tables.items()}
    expected = observed.weight * premiums
    rules = {
        name: Rules.of(
            plan, name, sum_by(lines[name], expected, len(t.relativity)), shapes.get(name)
        )
        for name, t in plan.tables.items()
        if name not in held
    }
    sizes = capped_sizes(plan, observed, premiums, fixed_power, reading.cap)
    rerating = Rerating(observed, premiums, sizes, rules, lines)
    rerating.run(_moves(plan, old, rules, shapes, lines, expected))

    decimals = None if plan.origin is None else plan.origin.decimals
    after = {
        name: rules[name].rounded(own, decimals) for name, own in rerating.relativities.items()
    }
    moved = with_parents_moved(plan, after, read_names("hold", hold))
    unearned = [name for name in offered if (moved.tables[name].relativity == 1).all()]
    moved = _recorded(moved.without(unearned), plan, old)
    if moved.origin is not None:
        moved = replace(moved, origin=replace(moved.origin, load=moved.origin.load * level))
    return Tariff._of(_balanced(moved, observed, rows, response, weights))


def _held_tables(plan: Plan, names: list[str]) -> set[str]:
    """The named tables, those on the same columns, and those that a grouping ties to another."""
    held = {name for name, table in plan.tables.items() if table.is_per_unit}
    for name in names:
        if name in plan.tables:
            columns = set(plan.tables[name].columns)
            held |= {other for other, table in plan.tables.items() if set(table.columns) == columns}
        elif name in plan.columns:
            held |= {other for other, table in plan.tables.items() if name in table.columns}
        else:
            raise HiercredError(
                f"The tariff has no table or column {name!r} to hold. Its tables are "
                f"{preview(plan.tables, 40)}.{nearest(name, [*plan.tables, *plan.columns])}"
            )
    return held | {
        parent for name, parent in parent_tables(plan) if "group" in plan.tables[name].details
    }


def _read_shapes(plan: Plan, shapes: Any) -> dict[str, str]:
    if not isinstance(shapes, Mapping | None):
        raise HiercredError('shapes must map tables to shapes, as in {"bonus": "increasing"}.')
    for name, shape in (shapes or {}).items():
        choose("The table in shapes", name, list(plan.tables))
        choose(f"shapes[{name!r}]", shape, DIRECTIONS)
        ordered_key(name, plan.tables[name])
    return dict(shapes or {})


def _warn_of_level(ratio: float) -> None:
    if not 1 / _FAR_FROM_LEVEL < ratio < _FAR_FROM_LEVEL:
        warn(
            f"The losses are {ratio:.3g} times the tariff's premiums, and the base rate will move "
            "by as much. Check that the response and the weights are in the tariff's units, and "
            "that the claims are complete."
        )


def _moves(
    plan: Plan,
    old: Plan,
    rules: Mapping[str, Rules],
    shapes: Mapping[str, str],
    lines: Mapping[str, Codes],
    expected: Floats,
) -> list[Move]:
    """A column without a table of its own moves in the first table that reads it."""
    tables = plan.tables
    shaped = {name: tables[name].columns[ordered_key(name, tables[name])] for name in shapes}
    is_ordinary = {
        name: len(table.keys) == 1 or name not in rules for name, table in tables.items()
    }
    taken = {c for name, table in tables.items() if len(table.keys) == 1 for c in table.columns}
    moves = []
    for name, own in rules.items():
        table = tables[name]
        barred = {column for other, column in shaped.items() if other != name}
        margins = [] if is_ordinary[name] else [c for c in table.columns if c not in taken | barred]
        taken |= set(margins)
        moves += moves_of(
            name,
            table,
            lines[name],
            expected,
            is_free=~own.is_fixed,
            is_new=added_lines(table, old.tables.get(name)),
            margins=margins,
            as_whole=barred.isdisjoint(table.columns),
        )
    return moves


def _recorded(moved: Plan, start: Plan, old: Plan) -> Plan:
    """Add to the history each listed line that has moved or is new."""
    steps = []
    for name, table in moved.tables.items():
        before, after = start.tables[name].relativity, table.relativity
        is_shown = table.listed() | start.tables[name].listed()
        is_new = added_lines(table, old.tables.get(name))
        if len(at := np.flatnonzero(((after != before) & is_shown) | is_new)):
            steps.append(
                Selection(
                    step=old.next_step,
                    table=name,
                    reason="rerated",
                    lines=at,
                    before=before[at],
                    after=after[at],
                )
            )
    return replace(moved, selections=(*moved.selections, *steps))


def _balanced(plan: Plan, observed: Observed, rows: Columns, response: Any, weights: Any) -> Plan:
    """The base rate makes the total. The exposures are the new book's, the stakes both books'."""
    charged = observed.weight * pricing.premiums(plan, rows, quiet=True) / observed.unit
    factor = float(observed.loss.sum() / charged.sum())
    exposure, tables = Book(rows, observed.weight, observed.loss).exposure(plan), {}
    for name, table in plan.tables.items():
        stakes = pricing.with_stakes(table, rows, charged).stakes
        assert stakes is not None
        stakes = factor * (stakes if table.stakes is None else stakes + table.stakes)
        details = table.details
        if "exposure" in details:
            details = details.assign(exposure=sum_by(table.lines(rows), exposure, len(stakes)))
        tables[name] = replace(table, details=details, stakes=stakes)
    origin = plan.origin
    if origin is not None:
        origin = replace(origin, is_balanced=True, drift=1.0)
        if response is not None and (observed.unit == 1).all():
            origin = replace(origin, response=response)
        if isinstance(weights, str) and (observed.unit == 1).all():
            origin = replace(origin, weights=weights, weights_were_array=False)
    return replace(plan, base_rate=plan.base_rate * factor, tables=tables, origin=origin)
