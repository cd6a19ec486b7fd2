"""Merge the tables that one key determines, and sort its levels into groups."""

from __future__ import annotations

import math
import sys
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
from hiercred.models.common.arguments import is_number
from hiercred.portfolio.table import column_names, describe_rows, open_source, to_pandas
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, book_of, departures
from hiercred.tariff.keys import Bands, Columns, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.partition import best_groups
from hiercred.tariff.plan import Grouping, Plan, Selection
from hiercred.tariff.reducing.parents import priced_by_groups, relative_to

_FEW_LEVELS = 100  # Data with no more single rows than this are taken for a list of the levels.
_NEARLY_NESTED = 0.02  # of the levels that an unrelated table would split: so few suggest bad rows


@dataclass(frozen=True)
class _Merger:
    """One table with the product of the relativities of several."""

    table: Lookup
    names: list[str]
    keeps_default: bool = True  # if not, the default is yet to become the mean


def group(
    plan: Plan,
    key: Any,
    n: Any,
    data: Any,
    weights: Any,
    tables: Iterable[str] | None,
    parent: Any,
    min_share: Any,
) -> Plan:
    n = _number_of_groups(n, min_share)
    source = open_source(data)
    columns = _key_columns(plan, key, column_names(source))
    above = [] if parent is None else _key_columns(plan, parent, column_names(source), "parent")
    book = book_of(plan, source, weights, "Tariff.group", [*columns, *above])
    premiums = pricing.premiums(plan, book.rows)
    own = plan.tables.get(key)
    is_banded = own is not None and any(isinstance(k, Bands) for k in own.keys)
    if above:
        _check_parent(key, columns, above, book.rows, is_banded)
    if is_banded:
        merger = _Merger(plan.tables[key], _chosen(key, [key], tables))  # its bands are the levels
    else:
        merger = _merge(plan, key, columns, above, book, source, tables)

    line, rest = merger.table.lines(book.rows), plan.without(merger.names)
    others = pricing.premiums(rest, book.rows, quiet=True)
    size = len(merger.table.relativity)
    stakes = sum_by(line, book.weights * others, size)
    if not stakes @ merger.table.relativity > 0:
        raise DataError("The data bring in no premium, so there is nothing to weigh the levels by.")
    exposure, decimals = book.exposure(plan), None if plan.origin is None else plan.origin.decimals
    table = _grouped(merger, stakes, sum_by(line, exposure, size), n, min_share)
    table = table.rounded(key, decimals)
    scale = float(stakes @ merger.table.relativity / (stakes @ table.relativity))
    moved = departures(premiums, scale * others * table.relativity[line])

    name = unused(key, rest.tables)
    made, parent_name = {name: table}, None
    if above:
        parent_name = unused(parent, [*rest.tables, name])
        means = _parents_means(plan, merger, stakes, above, book, source)
        parents = priced_by_groups(means, table).rounded(parent_name, decimals)
        made = {parent_name: parents, name: relative_to(parents, table)}
    groups = None if n is None else table.details["group"]
    grouping = Grouping(
        table=name,
        merged=tuple(merger.names),
        levels=table.size,
        groups=None if groups is None else int(groups.max()),
        default_group=int(groups.iloc[-1]) if groups is not None and table.has_default else None,
        keeps_default=merger.keeps_default,
        largest_departure=float(moved.max()),
        mean_departure=float(np.average(moved, weights=exposure)),
        parent_table=parent_name,
    )
    step = Selection(
        step=plan.next_step,
        table=name,
        reason="grouped",
        lines=np.arange(table.size),
        before=merger.table.relativity[: table.size],
        after=table.relativity[: table.size],
    )
    return _with_tables(replace(plan, base_rate=plan.base_rate * scale), made, grouping, step)


def _number_of_groups(n: Any, min_share: Any) -> int | None:
    if not (n is None or is_count(n)):
        raise HiercredError(f"n must be a whole number of groups from 1 up, or None, not {n!r}.")
    if not (is_number(min_share) and 0 <= min_share <= 1):
        raise HiercredError(
            f"min_share must be a share from 0 to 1, such as 0.05 for 5%, not {min_share!r}."
        )
    if not min_share:
        return None if n is None else int(n)
    return math.ceil(min(n or sys.maxsize, 1 / float(min_share)))


def _check_parent(
    key: str, columns: list[str], above: list[str], rows: Columns, is_banded: bool
) -> None:
    if is_banded:
        raise HiercredError(f"The table {key!r} keeps its bands, so it takes no parent=.")
    if set(columns) <= set(above):
        raise HiercredError(f"parent= must be coarser than {key!r}, as a district is than a town.")
    (level, levels), (parent, _) = rows.distinct(columns), rows.distinct(above)
    if (is_stray := map_levels(level, parent, len(levels))[level] != parent).any():
        where = describe_rows(rows.frame.index, np.isin(level, level[is_stray]))
        raise DataError(
            f"Each level of {key!r} must have one parent, but {preview(above)} varies within a "
            f"level in {where}. Correct those rows, or group {':'.join([*above, key])!r}."
        )


def _key_columns(plan: Plan, key: Any, available: list[str], role: str = "key") -> list[str]:
    if isinstance(key, str):
        if key in plan.tables and not plan.tables[key].is_per_unit:
            return plan.tables[key].columns
        for columns in ([key], list(dict.fromkeys(key.split(":")))):
            if set(columns) <= set(available):
                return columns
    raise HiercredError(
        f"The {role} {key!r} is neither a column of the data nor one of the tables "
        f"({preview(plan.tables, 40)}).{nearest(key, [*plan.tables, *available])}"
    )


def _merge(
    plan: Plan,
    key: str,
    columns: list[str],
    above: list[str],
    book: Book,
    source: Any,
    wanted: Iterable[str] | None,
) -> _Merger:
    """A line for each level of the key. The columns of its parent, if any, are keys too."""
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
    table = _product(list(dict.fromkeys([*above, *columns])), tables, book, source)
    # A flat table of bands gives every level one relativity, so it has no say in the default.
    telling = [own for own in tables if own.has_default or not _is_flat_in_bands(own)] or tables
    lost = [
        column
        for own in telling
        if np.ptp(own.relativity) > 0
        for column in own.columns
        if column not in columns or not set(columns) <= set(own.columns)
    ]
    lost += [column for own in tables for column in own.lost_parents]
    table = replace(
        table,
        is_shrunk=any(own.is_shrunk or not own.has_default for own in telling),
        lost_parents=tuple(dict.fromkeys(lost)),
    )
    is_chosen = plan.origin is None or any(_has_chosen_default(plan, name) for name in names)
    # The mean makes up for the parents that a new level loses. The key's own table loses none.
    is_alone = len(telling) == 1 and set(telling[0].columns) == set(columns)
    is_kept = is_chosen or (is_alone and not telling[0].log_variance)  # a median is not kept
    return _Merger(table, names, is_kept and all(own.has_default for own in telling))


def _is_flat_in_bands(table: Lookup) -> bool:
    return all(isinstance(key, Bands) for key in table.keys) and np.ptp(table.relativity) == 0


def _product(columns: list[str], tables: list[Lookup], book: Book, source: Any) -> Lookup:
    """The tables' product at each level of the columns, and that of their last relativities."""
    known = _known_levels(columns, tables, book, source)
    relativity = np.ones(len(known) + 1)
    for table in tables:
        relativity *= table.relativity[np.append(table.lines(known), -1)]
    keys, coded = zip(*map(known.levels, columns), strict=True)
    codes = np.column_stack(coded)
    return Lookup(
        keys=keys,
        first=codes,
        last=codes,
        relativity=relativity,
        has_default=True,
        details=pd.DataFrame(),
    )


def _parents_means(
    plan: Plan, merger: _Merger, stakes: Floats, above: list[str], book: Book, source: Any
) -> Lookup:
    """Each parent's mean relativity. One without rows goes by its own lines in the tables."""
    own = [plan.tables[n] for n in merger.names if set(plan.tables[n].columns) <= set(above)]
    parents, levels = _product(above, own, book, source), merger.table
    line = parents.lines(Columns(levels.labels()))
    size, relativity = len(parents.relativity), levels.relativity[:-1]
    weights = sum_by(line, stakes[:-1], size)
    # The levels of a parent that has no weight count equally.
    each = np.where(weights[line] > 0, stakes[:-1], 1.0)
    counts = sum_by(line, each, size)
    means = parents.relativity * (stakes[:-1] @ relativity) / (weights @ parents.relativity)
    np.divide(sum_by(line, each * relativity, size), counts, out=means, where=counts > 0)
    return replace(parents, relativity=means, is_shrunk=any(table.is_shrunk for table in own))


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
    """Whether each level has one line of the table.

    Where the data use only one line, as of a flat surface, the table's columns must show it.
    """
    lines, levels = table.lines(rows), int(level.max()) + 1
    off_commonest = len(lines) - np.bincount(lines).max()
    if not off_commonest:
        point, points = rows.distinct(table.columns)
        return len(points) > 1 and is_nested(level, point, levels)
    if is_nested(level, lines, levels):
        return True
    is_stray = map_levels(level, lines, levels)[level] != lines
    mixed = np.unique(level[is_stray])
    mixed_by_chance = np.count_nonzero(np.bincount(level) > 1) * off_commonest / len(lines)
    if len(mixed) < _NEARLY_NESTED * mixed_by_chance:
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
        if set(listed := table.labels()) >= set(needed) and table.size:
            frames.append(listed)
    if len(everything := to_pandas(source, needed)[needed]) > len(book.rows):
        frames.append(everything.drop_duplicates())
    case, _ = book.rows.distinct(columns)
    frames.append(book.rows.frame[needed].iloc[np.unique(case, return_index=True)[1]])
    candidates = Columns(_stacked(frames))
    is_priced = np.ones(len(candidates), bool)
    for table in tables:
        is_priced &= table.lines(candidates) >= 0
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
    merger: _Merger, stakes: Floats, exposure: Floats, n: int | None, min_share: float
) -> Lookup:
    """Give each group the relativity that keeps its premium."""
    table = merger.table
    relativity, details = table.relativity.copy(), pd.DataFrame({"exposure": exposure})
    if not merger.keeps_default:
        relativity[-1] = stakes @ relativity / stakes.sum()
    if n is not None:
        groups = best_groups(relativity, stakes, n, exposure, min_share)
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


def _with_tables(plan: Plan, made: dict[str, Lookup], grouping: Grouping, step: Selection) -> Plan:
    """Put the new tables in the place of the first that they replace, and record the step."""
    tables: dict[str, Lookup] = {}
    for name, table in plan.tables.items():
        tables |= made if name in grouping.merged else {name: table}
    rest = plan.without(grouping.merged)
    # A table's bounds say nothing of its product with other tables.
    bounds, (first, *more) = dict(rest.bounds), grouping.merged
    if first in plan.bounds and not more and grouping.parent_table is None:
        bounds[grouping.table] = plan.bounds[first]
    return replace(
        rest.with_tables(tables),
        selections=(*rest.selections, step),
        groupings=(*plan.groupings, grouping),
        bounds=bounds,
    )
