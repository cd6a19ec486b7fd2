"""Names for the array types, and the operations on codes that every layer uses."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Codes = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

_LONG, _SAMPLE = 100_000, 512  # entries from which runs are looked for, and how many are tried
_REPEATING = 0.85  # the share of the entries that continue a run, from which it pays to sum runs


def run_starts(*columns: Codes) -> Codes | None:
    """Where each run of equal codes starts, if the runs are many entries long, as sorted ones are.

    Adding again and again to one sum makes the processor wait, so it is quicker to sum runs first.
    """
    if (length := len(columns[0])) < _LONG:
        return None
    tried = np.arange(1, length, length // _SAMPLE)
    if np.all([codes[tried] == codes[tried - 1] for codes in columns], axis=0).mean() < _REPEATING:
        return None
    is_start = np.zeros(length, bool)
    is_start[0] = True
    for codes in columns:
        is_start[1:] |= codes[1:] != codes[:-1]
    return np.flatnonzero(is_start)


def sum_by(codes: Codes, values: Floats | None, size: int) -> Floats:
    """Sum the values (or count the entries, for None) that share each of ``size`` codes."""
    if values is not None and (starts := run_starts(codes)) is not None:
        codes, values = codes[starts], np.add.reduceat(values, starts, dtype=float)
    return np.bincount(codes, values, size).astype(float, copy=False)


def map_levels(source: Codes, target: Codes, size: int) -> Codes:
    """For each of the ``size`` source codes, the target code of one entry that has it."""
    mapping = np.zeros(size, np.intp)
    mapping[source] = target
    return mapping


def is_nested(fine: Codes, coarse: Codes, size: int) -> bool:
    """Whether each of the ``size`` fine codes goes with one coarse code only."""
    return np.array_equal(map_levels(fine, coarse, size)[fine], coarse)
