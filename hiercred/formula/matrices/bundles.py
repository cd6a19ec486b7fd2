"""Penalised terms that share one index, so that a pass over the patterns serves them all.

The table of a pair has the cells of both its main effects, and two small terms have few
combinations. XᵀWX needs a pass for every two bundles, so this halves its cost in a large model.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.formula.matrices.table_columns import TableColumns

PenalisedColumns = SmoothColumns | TableColumns

MANY_PATTERNS = 50_000  # with fewer, the passes cost less than the bundling
_MOST_LINES = 256  # of a bundle's table; the products of larger tables cost more than a pass
_SAMPLE = 4096  # patterns on which a union is tried first


@dataclass(frozen=True)
class ColumnSet:
    positions: Codes  # among the design's columns
    columns: PenalisedColumns


def bundled(terms: Iterable[ColumnSet]) -> list[ColumnSet]:
    """Join each term to a larger one, if together they have no more lines than a bundle may."""
    bundles, small = [], []
    for term in terms:
        if (table := _as_table(term.columns)) is None:
            bundles.append(term)
        else:
            small.append((term.positions, table))
    joined: list[tuple[Codes, TableColumns]] = []
    for positions, table in sorted(small, key=lambda term: -len(term[1].table)):
        for place, (earlier, other) in enumerate(joined):
            if (union := _union(other, table)) is not None:
                joined[place] = np.append(earlier, positions), union
                break
        else:
            joined.append((positions, table))
    return bundles + [ColumnSet(*each) for each in joined]


def _as_table(columns: PenalisedColumns) -> TableColumns | None:
    if columns.index is None or len(columns.index) < MANY_PATTERNS:
        return None
    if isinstance(columns, TableColumns):
        return columns
    if len(columns.points) > _MOST_LINES:
        return None
    return TableColumns(columns.splines_at(slice(None)) @ columns.transform, columns.index)


def _union(larger: TableColumns, smaller: TableColumns) -> TableColumns | None:
    most, size = max(len(larger.table), _MOST_LINES), len(smaller.table)
    for step in (max(len(larger.index) // _SAMPLE, 1), 1):
        key = larger.index[::step] * size
        key += smaller.index[::step]
        occurs = np.zeros(len(larger.table) * size, bool)
        occurs[key] = True
        if np.count_nonzero(occurs) > most:
            return None
    first, second = np.divmod(np.flatnonzero(occurs), size)
    table = np.hstack([larger.table[first], smaller.table[second]])
    return TableColumns(table, (np.cumsum(occurs) - 1)[key])
