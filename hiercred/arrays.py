"""Names for the array types, and the operations on codes that every layer uses."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Codes = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def sum_by(codes: Codes, values: Floats | None, size: int) -> Floats:
    """Sum the values (or count the entries, for None) that share each of ``size`` codes."""
    return np.bincount(codes, values, size).astype(float, copy=False)


def map_levels(source: Codes, target: Codes, size: int) -> Codes:
    """For each of the ``size`` source codes, the target code of one entry that has it."""
    mapping = np.zeros(size, np.intp)
    mapping[source] = target
    return mapping


def is_nested(fine: Codes, coarse: Codes, size: int) -> bool:
    """Whether each of the ``size`` fine codes goes with one coarse code only."""
    return np.array_equal(map_levels(fine, coarse, size)[fine], coarse)
