"""Number the distinct combinations of several coded columns, without sorting the rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hiercred.arrays import Codes


def combine(columns: Sequence[tuple[Codes, int]], length: int) -> tuple[Codes, Codes]:
    """Code each row by its combination of the columns' codes.

    Each column is its codes and their number. Returns each row's combination, numbered in
    lexicographic order, and the columns' codes in each combination (combinations × columns).
    """
    limit = max(length, 1 << 16)
    key: Codes = np.zeros(length, np.int32)
    parts: Codes = np.zeros((1, 0), np.int32)
    pending: list[int] = []
    space = 1
    for codes, size in columns:
        if pending and space * size > limit:
            key, parts = _compress(key, parts, pending, space, limit)
            pending, space = [], len(parts)
        space *= size
        if space >= 1 << 31:
            key = key.astype(np.int64)
        key *= size
        key += codes
        pending.append(size)
    return _compress(key, parts, pending, space, limit) if pending else (key, parts)


def _compress(
    key: Codes, parts: Codes, pending: list[int], space: int, limit: int
) -> tuple[Codes, Codes]:
    """Renumber a mixed-radix key from zero, and decode the values that occur."""
    if space <= limit:
        occurs = np.zeros(space, bool)
        occurs[key] = True
        distinct = np.flatnonzero(occurs)
        if len(distinct) < space:
            number = np.zeros(space, np.int32)
            number[distinct] = np.arange(len(distinct))
            key = number[key]
    else:
        key, distinct = pd.factorize(key, sort=True)
        key = key.astype(np.int32)
    earlier, *digits = np.unravel_index(distinct, (len(parts), *pending))
    return key, np.column_stack([parts[earlier], *digits]).astype(np.int32)


def locate(wanted: Codes, known: Codes) -> Codes:
    """Find each row of ``wanted`` among the rows of ``known``; -1 where it is not there.

    Both hold one column of codes per factor. A code of -1 in ``wanted`` matches nothing.
    """
    both = np.concatenate([known, wanted]).astype(np.int32) + 1
    key, distinct = combine([(column, int(column.max()) + 1) for column in both.T], len(both))
    position = np.full(len(distinct), -1)
    position[key[: len(known)]] = np.arange(len(known))
    return position[key[len(known) :]]
