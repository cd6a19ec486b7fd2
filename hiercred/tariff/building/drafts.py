"""Evaluate a bundle of terms on its table's lines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, match, union
from hiercred.errors import counted, warn
from hiercred.formula.design.subdesign import check_lines, crossing
from hiercred.formula.expressions.patterns import Column, take
from hiercred.tariff.building.banding import Axis
from hiercred.tariff.building.parts import Bundle
from hiercred.tariff.keys import Bands, Columns, Key, Labels
from hiercred.tariff.lookup import Lookup

_SAME = 1e-13  # neighbouring bands whose log relativities differ by less are one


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


def draft_random(bundle: Bundle) -> Lookup:
    """Every level that a part has seen, and a default that leaves the parent's premium as it is."""
    keys = tuple(
        Labels(column, union(column, [piece.labels[column] for piece in bundle.random]))
        for column in bundle.columns
    )
    coded = []
    for key in keys:
        own = [
            Coded(p.effects.keys[:, p.effects.grouping.index(key.column)], p.labels[key.column])
            for p in bundle.random
        ]
        codes = np.concatenate([match(column, key.labels, key.column) for column in own])
        coded.append((codes, len(key)))
    _, lines = combine(coded, len(coded[0][0]))
    logs = bundle.logs({k.column: Coded(c, k.labels) for k, c in zip(keys, lines.T, strict=True)})
    return _lookup(keys, lines, np.pad(logs, ((0, 1), (0, 0))), bundle)


def draft_fixed(
    name: str, bundle: Bundle, axes: list[Axis], rows: Columns, exposure: Floats
) -> Lookup:
    """Every combination of labels and bands that the fits can price."""
    shape = [len(axis.key) for axis in axes]
    check_lines(name, shape, "Pass coarser bands=, or simplify its terms.")
    points = zip(axes, crossing(shape).T, strict=True)
    logs = bundle.logs({axis.key.column: take(axis.points, codes) for axis, codes in points})
    is_banded = any(isinstance(axis.key, Bands) for axis in axes)
    if is_banded and sum(axis.is_smooth for axis in axes) < 2:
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
    return _lookup(keys, crossing(grid.shape[:-1])[is_priced], logs[is_priced], bundle)


def _average_rows(
    logs: Floats, bundle: Bundle, axes: list[Axis], rows: Columns, exposure: Floats
) -> None:
    """Give each line that has rows their exposure-weighted mean relativity.

    Each part is weighted by the parts before it too, as severity is by frequency. So the parts
    multiply to the mean of the product.
    """
    coded = [rows.coded(column) for column in bundle.columns]
    case, cases = combine([(column.codes, len(column.labels)) for column in coded], len(rows))
    distinct = Columns(
        rows.frame[list(bundle.columns)].iloc[map_levels(case, np.arange(len(rows)), len(cases))]
    )
    columns: dict[str, Column] = {name: distinct.coded(name) for name in bundle.columns}
    products = np.exp(np.cumsum(bundle.logs(columns), axis=1))
    line = np.ravel_multi_index([a.key.code(distinct) for a in axes], [len(a.key) for a in axes])
    weights = sum_by(case, exposure, len(cases))
    totals = np.column_stack(
        [sum_by(line, weights * product, len(logs)) for product in (1.0, *products.T)]
    )
    has_rows = totals[:, 0] > 0
    logs[has_rows] = np.log(totals[has_rows, 1:] / totals[has_rows, :-1])


def _fill_gaps(name: str, grid: Floats, keys: list[Labels | Bands]) -> Floats:
    """Bands leave no gap, so one that the fits cannot price takes its neighbour's relativity."""
    undetermined = np.zeros(grid.shape[:-1], bool)
    for position in (k for k, key in enumerate(keys) if isinstance(key, Bands)):
        moved = np.moveaxis(grid, position, 0)
        flat = pd.DataFrame(moved.reshape(len(moved), -1))
        filled = np.moveaxis(flat.ffill().bfill().to_numpy().reshape(moved.shape), 0, position)
        is_gap = np.isnan(grid[..., 0])
        others = tuple(k for k in range(len(keys)) if k != position)
        is_priced = ~is_gap.all(axis=others, keepdims=True)  # for some value of the other keys
        seen = np.cumsum(is_priced, position)
        is_inside = (seen > 0) & (is_priced | (seen < seen.max()))
        undetermined |= is_gap & ~np.isnan(filled[..., 0]) & is_inside
        grid = filled
    if undetermined.any():
        warn(
            f"The fits do not determine {counted(int(undetermined.sum()), 'line')} of the table "
            f"{name!r}, having seen no such rows. Each takes the relativity of the band beside it."
        )
    return grid


def _join_equal_bands(grid: Floats, position: int, key: Bands) -> tuple[Floats, Bands]:
    moved = np.moveaxis(grid, position, 0)
    differs = (abs(np.diff(moved.reshape(len(moved), -1), axis=0)) > _SAME).any(axis=1)
    return grid.compress(np.append(True, differs), position), Bands(key.column, key.cuts[differs])
