"""The ways in which a table may move, and the credible move for given sums."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from hiercred.analysis.renewing.cells import MOST_STEPS, Partition, walk_root
from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.estimators.base.irls import solve_scaled
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup

_MOST_COEFFICIENTS = 400  # of a table of several keys; beyond that its lines are independent
_MOST_ENTRIES = 5_000_000  # of its root
_NEWTON_STEPS, _LONGEST_STEP = 20, 1.0
_CLOSE = 1e-9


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
        codes = np.append(middle, [len(key)] * table.has_default).astype(np.intp)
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


def credible_moves(
    actual: Floats, expected: Floats, root: Floats | None, constant: float, power: float
) -> Floats:
    """Each cell's log move, for the sums A and B without it and the constant K = φ / variance.

    The level that all cells share is free, and is not part of the result.
    """
    if not (actual.sum() > 0 and expected.sum() > 0):
        return np.zeros(len(actual))
    if root is None:
        z = expected / (expected + constant)
        indicated = np.divide(actual.clip(0), expected, out=np.ones(len(z)), where=expected > 0)
        return np.log(1 - z + z * indicated / np.average(indicated, weights=z))
    design = np.column_stack([np.ones(len(root)), root])
    penalty = np.append(0.0, np.full(root.shape[1], constant))
    coefficients, has_rows = np.zeros(design.shape[1]), expected > 0
    design, actual, expected = design[has_rows], actual[has_rows], expected[has_rows]
    for _ in range(_NEWTON_STEPS):
        linear = design @ coefficients
        a, b = actual * np.exp((1 - power) * linear), expected * np.exp((2 - power) * linear)
        information = (design.T * b) @ design + np.diag(penalty)
        step = solve_scaled(information, (a - b) @ design - penalty * coefficients)
        longest = abs(design @ step).max()
        coefficients += step / max(longest / _LONGEST_STEP, 1.0)
        if longest < _CLOSE:
            break
    return root @ coefficients[1:]
