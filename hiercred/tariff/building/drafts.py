"""Evaluate the fits' terms on the lines of their tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, blank_place, match, union, without_blank
from hiercred.errors import counted, warn
from hiercred.formula.design.subdesign import check_lines, crossing
from hiercred.formula.expressions.patterns import Column, take
from hiercred.io.headings import distinct, unused
from hiercred.results.predictor import Predictor
from hiercred.tariff.building.banding import LARGE, Axis, TableLayout, choose_layouts, read_bands
from hiercred.tariff.building.coverage import find_coverage, warn_of_trend
from hiercred.tariff.building.domains import Domains, Range, find_domains, takes_new_labels
from hiercred.tariff.building.parts import Bundle, bundle_fixed_terms, centred, join_random_terms
from hiercred.tariff.keys import Bands, Columns, Key, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import TOLERANCE, Coverage, Plan

_SAME = 1e-13  # neighbouring bands whose log relativities differ by less are one


@dataclass(frozen=True)
class Draft:
    """The tables on the fits' own base, before rounding."""

    plan: Plan
    loose: list[str]  # the tables whose automatic bands, taken together, miss the tolerance
    random: list[str]  # the tables of random terms alone


def draft(
    predictors: Mapping[str, Predictor], rows: Columns, exposure: Floats, bands: Any
) -> Draft:
    bundles = bundle_fixed_terms(predictors)
    # The plain terms share their domains and the tolerance. Each shrunk table stands alone.
    families = [[b for b in bundles if not b.is_shrunk], *([b] for b in bundles if b.is_shrunk)]
    domains = [find_domains([v for b in family for v in b.variables], rows) for family in families]
    ranges = [{c: d for c, d in own.items() if isinstance(d, Range)} for own in domains]
    given = read_bands(bands, list(dict.fromkeys(column for own in ranges for column in own)))
    random = join_random_terms(families[0], predictors, set(ranges[0]))

    tables: dict[str, Lookup] = {}
    errors: dict[str, Floats] = {}
    coverage: dict[str, Coverage] = {}
    for family, own, banded in zip(families, domains, ranges, strict=True):
        laid_out, layouts = _laid_out(family, own, given, rows)
        for bundle, layout in zip(laid_out, layouts, strict=True):
            name = ":".join(bundle.columns)
            name = (
                distinct([name], tables, "shrunk")[name]
                if bundle.is_shrunk
                else unused(name, tables)
            )
            table = _draft_fixed(name, bundle, layout, rows, exposure)
            if bundle.is_shrunk and takes_new_labels(bundle.variables, own):
                table = _with_default(table)
            if not set(banded).isdisjoint(bundle.columns):
                _warn_of_size(name, table)
                if set(given).isdisjoint(set(banded) & set(bundle.columns)):
                    errors[name] = _errors(table, bundle, rows)
            tables[name] = table
        for column in (column for column in banded if column not in coverage):
            axes = [axis for layout in layouts for axis in layout.axes if axis.key.column == column]
            coverage[column] = find_coverage(banded[column], laid_out, axes, own, rows)
            warn_of_trend(column, coverage[column], given.get(column))
    for bundle in random:
        name = ":".join(bundle.columns)
        tables[distinct([name], tables, "groups")[name]] = _draft_random(bundle)

    shown = list(predictors) if len(predictors) > 1 else []
    tables = {name: replace(t, details=t.details.filter(shown)) for name, t in tables.items()}
    base_rate = float(np.exp(sum(predictor.intercept for predictor in predictors.values())))
    plan = Plan(base_rate=base_rate, tables=tables, coverage=coverage)
    return Draft(plan, _loose(errors), list(tables)[len(bundles) :])


def _laid_out(
    bundles: list[Bundle], domains: Domains, given: Mapping[str, Floats], rows: Columns
) -> tuple[list[Bundle], list[TableLayout]]:
    """Choose the axes. Where a table is heavy, flatten it if that can be done, and choose again."""
    layouts = choose_layouts(bundles, domains, given, rows)
    flatter = centred(bundles, [k for k, own in enumerate(layouts) if own.is_heavy], domains)
    if any(bundle.margins for bundle in flatter):
        return flatter, choose_layouts(flatter, domains, given, rows)
    return bundles, layouts


def _with_default(table: Lookup) -> Lookup:
    """Any other level gets the relativity 1. A table of pairs of labels lists only the rest."""
    return replace(
        table,
        relativity=np.append(table.relativity, 1.0),
        has_default=True,
        is_shrunk=True,
        details=table.details.reindex(range(table.size + 1), fill_value=1.0),
        is_terse=len(table.keys) > 1 and all(isinstance(key, Labels) for key in table.keys),
    )


def _warn_of_size(name: str, table: Lookup) -> None:
    if table.size > LARGE:
        warn(
            f"The table {name!r} has {table.size:,} lines. Above {LARGE:,}, a rating engine may "
            "take very long to plan the query. Pass coarser bands=, or simplify its terms."
        )


def _errors(table: Lookup, bundle: Bundle, rows: Columns) -> Floats:
    """By how much each row's log relativity in the table exceeds that of the terms."""
    case, points = rows.distinct(bundle.columns)
    logs = bundle.logs({column: points.coded(column) for column in bundle.columns}).sum(axis=1)
    return (np.log(table.relativity[table.lines(points)]) - logs)[case]


def _loose(errors: Mapping[str, Floats]) -> list[str]:
    """If the tables together miss the tolerance, those that miss an equal share of it."""
    if np.max(abs(np.expm1(sum(errors.values())))) <= TOLERANCE:
        return []
    share = np.log1p(TOLERANCE) / len(errors)
    return [name for name, own in errors.items() if abs(own).max() > share]


def _lookup(keys: Sequence[Key], codes: Codes, logs: Floats, bundle: Bundle) -> Lookup:
    """A table on the fits' own base. ``logs`` is lines × parts, and may end in a default."""
    return Lookup(
        keys=tuple(keys),
        first=codes,
        last=codes,
        relativity=np.exp(logs.sum(axis=1)),
        has_default=len(logs) > len(codes),
        details=pd.DataFrame(np.exp(logs), columns=bundle.parts),
        is_terse=True,
    )


def _draft_random(bundle: Bundle) -> Lookup:
    """Every level that a part has seen, and a default that leaves the parent's premium as it is."""
    keys, coded = [], []
    for column in bundle.columns:
        levels = union(column, [piece.labels[column] for piece in bundle.random])
        keys.append(Labels(column, without_blank(levels), has_missing=blank_place(levels) >= 0))
    for key in keys:
        own = [
            Coded(p.effects.keys[:, p.effects.grouping.index(key.column)], p.labels[key.column])
            for p in bundle.random
        ]
        codes = np.concatenate([match(each, key.levels, key.column) for each in own])
        coded.append((codes, len(key)))
    _, lines = combine(coded, len(coded[0][0]))
    logs = bundle.logs({k.column: Coded(c, k.levels) for k, c in zip(keys, lines.T, strict=True)})
    return _lookup(keys, lines, np.pad(logs, ((0, 1), (0, 0))), bundle)


def _draft_fixed(
    name: str, bundle: Bundle, layout: TableLayout, rows: Columns, exposure: Floats
) -> Lookup:
    """Every combination of labels and bands that the fits can price."""
    axes, shape = layout.axes, [len(axis.key) for axis in layout.axes]
    check_lines(name, shape, "Pass coarser bands=, or simplify its terms.")
    points = zip(axes, crossing(shape).T, strict=True)
    logs = bundle.logs({axis.key.column: take(axis.points, codes) for axis, codes in points})
    is_banded = any(isinstance(axis.key, Bands) for axis in axes)
    if is_banded and (layout.coarseness or sum(axis.is_smooth for axis in axes) < 2):
        _average_rows(logs, bundle, axes, rows, exposure)
    logs[np.isnan(logs).any(axis=1)] = np.nan
    grid, keys = logs.reshape(*shape, -1), [axis.key for axis in axes]
    if is_banded:
        grid = _fill_gaps(name, grid, keys)
    for position, axis in enumerate(axes):
        if isinstance(axis.key, Bands) and not axis.is_given:
            grid, keys[position] = _join_equal_bands(grid, position, axis.key)
    logs = grid.reshape(-1, grid.shape[-1])
    is_priced = ~np.isnan(logs[:, 0])
    table = _lookup(keys, crossing(grid.shape[:-1])[is_priced], logs[is_priced], bundle)
    return replace(table, coarseness=layout.coarseness)


def _average_rows(
    logs: Floats, bundle: Bundle, axes: list[Axis], rows: Columns, exposure: Floats
) -> None:
    """Give each line that has rows their exposure-weighted mean relativity.

    Each part is weighted by the parts before it too, as severity is by frequency. So the parts
    multiply to the mean of the product.
    """
    case, points = rows.distinct(bundle.columns)
    columns: dict[str, Column] = {name: points.coded(name) for name in bundle.columns}
    products = np.exp(np.cumsum(bundle.logs(columns), axis=1))
    line = np.ravel_multi_index([a.key.code(points) for a in axes], [len(a.key) for a in axes])
    weights = sum_by(case, exposure, len(points))
    totals = np.column_stack(
        [sum_by(line, weights * product, len(logs)) for product in (1.0, *products.T)]
    )
    has_rows = totals[:, 0] > 0
    logs[has_rows] = np.log(totals[has_rows, 1:] / totals[has_rows, :-1])


def _fill_gaps(name: str, grid: Floats, keys: list[Labels | Bands]) -> Floats:
    """Bands leave no gap, so one that the fits cannot price takes its neighbour's relativity."""
    undetermined = np.zeros(grid.shape[:-1], bool)
    for position, key in enumerate(keys):
        if not isinstance(key, Bands):
            continue
        filled = np.moveaxis(_filled(np.moveaxis(grid, position, 0), key), 0, position)
        is_gap = np.isnan(grid[..., 0])
        others = tuple(k for k in range(len(keys)) if k != position)
        is_priced = ~is_gap.all(axis=others, keepdims=True)  # for some value of the other keys
        is_band = (np.arange(len(key)) < key.band_count).reshape(is_priced.shape)
        seen = np.cumsum(is_priced & is_band, position)
        is_inside = (seen > 0) & (is_priced | (seen < seen.max()))
        undetermined |= is_gap & ~np.isnan(filled[..., 0]) & is_inside
        grid = filled
    if undetermined.any():
        warn(
            f"The fits do not determine {counted(int(undetermined.sum()), 'line')} of the table "
            f"{name!r}, having seen no such rows. Each takes the relativity of the band beside it."
        )
    return grid


def _filled(grid: Floats, key: Bands) -> Floats:
    """Fill along the first axis. A special value takes its band's figure, and a blank none."""
    bands, special, blank = np.split(grid, [key.band_count, key.band_count + len(key.special)])
    flat = pd.DataFrame(bands.reshape(len(bands), -1))
    bands = flat.ffill().bfill().to_numpy().reshape(bands.shape)
    around = bands[np.searchsorted(key.cuts, key.special, "right")]
    return np.concatenate([bands, np.where(np.isnan(special), around, special), blank])


def _join_equal_bands(grid: Floats, position: int, key: Bands) -> tuple[Floats, Bands]:
    moved = np.moveaxis(grid, position, 0)[: key.band_count]
    differs = (abs(np.diff(moved.reshape(len(moved), -1), axis=0)) > _SAME).any(axis=1)
    is_kept = np.ones(len(key), bool)
    is_kept[1 : key.band_count] = differs
    return grid.compress(is_kept, position), replace(key, cuts=key.cuts[differs])
