"""Merge the tables that one key determines, and sort its levels into groups."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, is_nested, map_levels, sum_by
from hiercred.columns.bands import is_count
from hiercred.columns.labels import union
from hiercred.errors import DataError, HiercredError, nearest, preview, warn
from hiercred.io.headings import unused
from hiercred.portfolio.table import column_names, describe_rows, open_source, to_pandas
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, book_of
from hiercred.tariff.keys import Bands, Columns, Labels, PerUnit
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.partition import best_groups
from hiercred.tariff.plan import Grouping, Plan, Selection

_FEW_LEVELS = 100  # Data with no more single rows than this are taken for a list of the levels.


@dataclass(frozen=True)
class _Merger:
    """One table with the product of the relativities of several."""

    table: Lookup
    names: list[str]
    keeps_default: bool = True  # if not, the default is yet to become the mean


def group(
    plan: Plan, key: Any, n: Any, data: Any, weights: Any, tables: Iterable[str] | None
) -> Plan:
    if not (n is None or is_count(n)):
        raise HiercredError(f"n must be a whole number of groups from 1 up, or None, not {n!r}.")
    source = open_source(data)
    columns = _key_columns(plan, key, column_names(source))
    book = book_of(plan, source, weights, "Tariff.group", columns)
    premiums = pricing.premiums(plan, book.rows)
    own = plan.tables.get(key)
    if own is not None and any(isinstance(k, Bands) for k in own.keys):
        merger = _Merger(own, _chosen(key, [key], tables))  # its bands are the levels
    else:
        merger = _merge(plan, key, columns, book, source, tables)

    line = merger.table.lines(book.rows)
    kept = {name: table for name, table in plan.tables.items() if name not in merger.names}
    others = pricing.premiums(replace(plan, tables=kept), book.rows, quiet=True)
    size = len(merger.table.relativity)
    stakes = sum_by(line, book.weights * others, size)
    if not stakes @ merger.table.relativity > 0:
        raise DataError("The data bring in no premium, so there is nothing to weigh the levels by.")
    exposure = _exposure(plan, book)
    table = _grouped(merger.table, stakes, sum_by(line, exposure, size), n, merger.keeps_default)
    table = table.rounded(key, None if plan.origin is None else plan.origin.decimals)
    scale = float(stakes @ merger.table.relativity / (stakes @ table.relativity))
    moved = scale * others * table.relativity[line] - premiums
    departures = abs(moved) / np.where(premiums > 0, premiums, 1.0)

    groups = None if n is None else table.details["group"]
    grouping = Grouping(
        table=unused(key, kept),
        merged=tuple(merger.names),
        levels=table.size,
        groups=None if groups is None else int(groups.max()),
        default_group=int(groups.iloc[-1]) if groups is not None and table.has_default else None,
        keeps_default=merger.keeps_default,
        largest_departure=float(departures.max()),
        mean_departure=float(np.average(departures, weights=exposure)),
    )
    return _with_table(replace(plan, base_rate=plan.base_rate * scale), grouping, merger, table)


def _key_columns(plan: Plan, key: Any, available: list[str]) -> list[str]:
    if isinstance(key, str):
        if key in plan.tables and not plan.tables[key].is_per_unit:
            return plan.tables[key].columns
        for columns in ([key], list(dict.fromkeys(key.split(":")))):
            if set(columns) <= set(available):
                return columns
    raise HiercredError(
        f"The key {key!r} is neither a column of the data nor one of the tables "
        f"({preview(plan.tables, 40)}).{nearest(key, [*plan.tables, *available])}"
    )


def _exposure(plan: Plan, book: Book) -> Floats:
    keys = [key for table in plan.tables.values() for key in table.keys if isinstance(key, PerUnit)]
    return keys[0].units(book.rows) if keys and (book.weights == 1).all() else book.weights


def _merge(
    plan: Plan, key: str, columns: list[str], book: Book, source: Any, wanted: Iterable[str] | None
) -> _Merger:
    """A line for each level of the key."""
    level, _ = book.rows.distinct(columns)
    names = [
        name
        for name, table in plan.tables.items()
        if not table.is_per_unit
        and (set(table.columns) <= set(columns) or _follows(key, level, name, table, book.rows))
    ]
    if not names:
        raise DataError(
            f"{key!r} determines none of the tariff's tables in these data, so there is nothing to "
            f"group. The tables are {preview(plan.tables, 40)}."
        )
    names = _chosen(key, names, wanted)
    if wanted is None:
        _warn_of_single_rows(plan, key, columns, level, names)
    tables = [plan.tables[name] for name in names]
    known = _known_levels(columns, tables, book, source)
    relativity = np.prod([table.relativity[table.lines(known)] for table in tables], axis=0)
    keys, coded = zip(*map(known.levels, columns), strict=True)
    codes = np.column_stack(coded)
    table = Lookup(
        keys=keys,
        first=codes,
        last=codes,
        relativity=np.append(relativity, np.prod([table.relativity[-1] for table in tables])),
        has_default=True,
        details=pd.DataFrame(),
    )
    is_chosen = plan.origin is None or any(_has_chosen_default(plan, name) for name in names)
    # The mean makes up for the parents that a new level loses. The key's own table loses none.
    is_alone = len(tables) == 1 and set(tables[0].columns) == set(columns)
    is_kept = is_chosen or (is_alone and not tables[0].log_variance)  # a median is not kept
    return _Merger(table, names, is_kept and all(own.has_default for own in tables))


def _chosen(key: str, determined: list[str], wanted: Iterable[str] | None) -> list[str]:
    """Of the tables that the key determines, those that the user wants to merge."""
    if wanted is None:
        return determined
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or not set(names) <= set(determined):
        raise HiercredError(
            f"tables= must name some of the tables that {key!r} determines in these data "
            f"({preview(determined, 40)}), not {names!r}."
        )
    return [name for name in determined if name in names]


def _warn_of_single_rows(
    plan: Plan, key: str, columns: list[str], level: Codes, names: list[str]
) -> None:
    """A key with one row per level, such as a policy number, seems to determine every table."""
    own = [name for name in names if set(plan.tables[name].columns) & set(columns)]
    nested = {column for name in own for column in plan.tables[name].columns}
    others = [name for name in names if not set(plan.tables[name].columns) <= nested]
    single = np.count_nonzero(np.bincount(level) == 1)
    if others and single > max(len(level) / 2, _FEW_LEVELS):
        warn(
            f"Most levels of {key!r} have one row, so it seems to determine the tables "
            f"{preview(others)}, which are merged into it. Their columns no longer affect any "
            f"price, not even that of a new {key!r}. Name the tables to merge with tables=."
        )


def _has_chosen_default(plan: Plan, name: str) -> bool:
    kept = [grouping.keeps_default for grouping in plan.groupings if grouping.table == name]
    return bool(plan.set_lines(name)[-1]) or any(kept[-1:])


def _follows(key: str, level: Codes, name: str, table: Lookup, rows: Columns) -> bool:
    """Whether each level has one line of the table. Data that use only one line do not show it."""
    lines, levels = table.lines(rows), int(level.max()) + 1
    off_commonest = len(lines) - np.bincount(lines).max()
    if is_nested(level, lines, levels):
        return bool(off_commonest)
    is_stray = map_levels(level, lines, levels)[level] != lines
    mixed = np.unique(level[is_stray])
    if len(mixed) < 0.02 * np.count_nonzero(np.bincount(level) > 1) * off_commonest / len(lines):
        warn(
            f"The table {name!r} stays apart, since {key!r} nearly determines it, but not in "
            f"{describe_rows(rows.frame.index, np.isin(level, mixed))}. Check "
            f"{preview(table.columns)} in those rows."
        )
    return False


def _known_levels(columns: list[str], tables: list[Lookup], book: Book, source: Any) -> Columns:
    """One row for each level that the tables can price, in the order of the labels.

    Beside the book's levels, these are the levels of rows without weight, and those that a table
    lists if it has every column that is needed.
    """
    needed = list(dict.fromkeys([*columns, *(name for table in tables for name in table.columns)]))
    frames = []
    for table in tables:
        keys = [key for key in table.keys if isinstance(key, Labels)]
        if {key.column for key in keys} >= set(needed) and table.size:
            listed = {
                k.column: k.levels[codes] for k, codes in zip(keys, table.first.T, strict=True)
            }
            frames.append(pd.DataFrame(listed))
    if len(everything := to_pandas(source, needed)[needed]) > len(book.rows):
        frames.append(everything.drop_duplicates())
    case, _ = book.rows.distinct(columns)
    frames.append(book.rows.frame[needed].iloc[np.unique(case, return_index=True)[1]])
    candidates = Columns(_stacked(frames))
    is_priced = np.all([table.lines(candidates) >= 0 for table in tables], axis=0)
    priced = Columns(candidates.frame[is_priced])
    level, levels = priced.distinct(columns)
    # Where a level has several rows the last one counts, which is the book's.
    return Columns(priced.frame.iloc[map_levels(level, np.arange(len(priced)), len(levels))])


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The frames' rows, with one spelling for each label, however each frame stores it."""
    columns = {}
    for name in frames[0]:
        rows = list(map(Columns, frames))
        found = [own.levels(name)[0] for own in reversed(rows)]
        labels = [key.labels for key in found if len(key.labels)] or [found[0].labels]
        key = Labels(name, union(name, labels), has_missing=any(k.has_missing for k in found))
        columns[name] = key.levels[np.concatenate([key.code(own) for own in rows])]
    return pd.DataFrame(columns)


def _grouped(
    table: Lookup, stakes: Floats, exposure: Floats, n: int | None, keeps_default: bool
) -> Lookup:
    """Give each group the relativity that keeps its premium."""
    relativity, details = table.relativity.copy(), pd.DataFrame({"exposure": exposure})
    if not keeps_default:
        relativity[-1] = stakes @ relativity / stakes.sum()
    if n is not None:
        groups = best_groups(relativity, stakes, n)
        relativity = (sum_by(groups, stakes * relativity, 0) / sum_by(groups, stakes, 0))[groups]
        details.insert(0, "group", groups + 1)
    return replace(
        table,
        relativity=relativity,
        details=details,
        is_terse=False,
        stakes=stakes,
        log_variance=0.0,
    )


def _with_table(plan: Plan, grouping: Grouping, merger: _Merger, table: Lookup) -> Plan:
    """Put the table in the place of the first that it replaces, and record the step."""
    tables = {
        grouping.table if name in merger.names else name: table if name in merger.names else own
        for name, own in plan.tables.items()
    }
    earlier = [
        replace(s, former=s.former or plan.tables[s.table]) if s.table in merger.names else s
        for s in plan.selections
    ]
    step = Selection(
        step=plan.next_step,
        table=grouping.table,
        reason="grouped",
        lines=np.arange(table.size),
        before=merger.table.relativity[: table.size],
        after=table.relativity[: table.size],
    )
    # A table's bounds say nothing of its product with other tables.
    bounds = {name: limits for name, limits in plan.bounds.items() if name not in merger.names}
    if len(merger.names) == 1 and merger.names[0] in plan.bounds:
        bounds[grouping.table] = plan.bounds[merger.names[0]]
    banded = {k.column for own in tables.values() for k in own.keys if isinstance(k, Bands)}
    return replace(
        plan,
        tables=tables,
        selections=(*earlier, step),
        groupings=(*plan.groupings, grouping),
        coverage={column: own for column, own in plan.coverage.items() if column in banded},
        bounds=bounds,
    )
