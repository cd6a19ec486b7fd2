"""The ways in which a table may move."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from hiercred.analysis.renewing.cells import MOST_STEPS, Partition, walk_root
from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup

_MOST_COEFFICIENTS = 400  # of a table of several keys; beyond that its lines are independent
_MOST_ENTRIES = 5_000_000  # of its root


@dataclass(frozen=True, eq=False)
class Move:
    """A shrunk table on top of a tariff's table."""

    table: str
    of_line: Codes  # each line's cell
    cells: Partition  # of the entries. The last cell takes those that say nothing of this move
    variance: float | None = None  # of its log moves, if that is known without evidence


def moves_of(
    name: str,
    table: Lookup,
    lines: Codes,
    weights: Floats,
    *,
    is_free: Mask,
    is_new: Mask,
    margins: Collection[str],
    as_whole: bool,
) -> list[Move]:
    """The table as a whole, each of the ``margins`` among its columns, and its new lines.

    ``lines`` and ``weights`` are those of the entries.
    """
    by_line = sum_by(lines, weights, len(table.relativity))

    def move(
        of_line: Codes, root: Floats | None, counts: Mask, variance: float | None = None
    ) -> Move:
        spare = int(of_line.max()) + 1 if root is None else len(root)
        root = None if root is None else np.vstack([root, np.zeros(root.shape[1])])
        codes = np.where(counts, of_line, spare)[lines]
        return Move(name, of_line, Partition(codes, spare + 1, root), variance)

    def along(position: int) -> tuple[Codes, Floats]:
        """Each line's code in one key, with one more for the default, and the codes' weights."""
        key = table.keys[position]
        middle = (table.first[:, position] + table.last[:, position]) // 2
        codes = (np.append(middle, len(key)) if table.has_default else middle).astype(np.intp)
        return codes, sum_by(codes, by_line, len(key) + 1)[: len(key)]

    if "group" in table.details:  # the lines of a group move together
        groups = pd.factorize(table.details["group"], use_na_sentinel=False)[0]
        return [move(groups, None, is_free)] if as_whole else []
    moves, is_old, each = [], is_free & ~is_new, np.arange(len(table.relativity))
    if is_new.any() and (as_whole or margins):
        labelled = [k for k, key in enumerate(table.keys) if not isinstance(key, Bands)]
        cells = np.unique(
            table.first[is_new[: table.size]][:, labelled], axis=0, return_inverse=True
        )
        of_line = np.zeros(len(each), np.intp)  # the old lines are the first cell
        of_line[is_new] = cells[1].ravel() + 1
        moves.append(move(of_line, None, is_free, _spread(table, by_line * is_old)))
    for position, key in enumerate(table.keys):
        if key.column in margins:
            codes, own = along(position)
            root = _with_default(_root(key, own, MOST_STEPS)) if isinstance(key, Bands) else None
            moves.append(move(codes, root, is_free))
    if as_whole:
        root = _joint_root(table, [along(position) for position in range(len(table.keys))])
        moves.append(move(each, root, is_free))
    return moves


def _spread(table: Lookup, weights: Floats) -> float:
    """How much the rated levels differ, which is all that is known of a new one."""
    if not weights.any():
        return 0.0
    logs = np.log(np.where(weights > 0, table.relativity, 1.0))
    return float(np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights))


def _root(key: Key, weights: Floats, steps: int) -> Floats:
    return walk_root(weights, key.band_count if isinstance(key, Bands) else 0, steps)


def _with_default(root: Floats) -> Floats:
    return np.vstack([root, np.zeros(root.shape[1])])


def _joint_root(table: Lookup, axes: list[tuple[Codes, Floats]]) -> Floats | None:
    """Lines × coefficients, as for a shrunk table of these keys. None for independent lines."""
    banded = sum(isinstance(key, Bands) for key in table.keys)
    for steps in range(MOST_STEPS, 0, -1) if banded else ():
        widths = [
            min(key.band_count - 1, steps) + len(key) - key.band_count
            if isinstance(key, Bands)
            else len(key)
            for key in table.keys
        ]
        width = np.prod(widths, dtype=float)
        if width <= _MOST_COEFFICIENTS and width * len(table.relativity) <= _MOST_ENTRIES:
            roots = [
                _with_default(_root(key, weights, steps))[codes]
                for key, (codes, weights) in zip(table.keys, axes, strict=True)
            ]
            return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), roots)
    return None
