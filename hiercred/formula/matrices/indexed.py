"""Matrices whose rows repeat, kept as a small table and each row's place in it.

The product of two such matrices needs only the weights cross-tabulated by their two indexes (Wood,
Li, Shaddick and Augustin, 2017), which is one pass over the rows however wide the tables are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, run_starts

CHUNK = 1 << 16  # rows at a time. A smooth term with an index has no more points than this
_LARGEST_TABULATION = 1 << 22


@dataclass(frozen=True)
class IndexedMatrix:
    """The matrix table[index], where the table is dense or sparse."""

    table: Any
    index: Codes

    @cached_property
    def narrow_index(self) -> Codes:
        """scipy tabulates 32-bit codes fastest, while numpy looks up 64-bit ones fastest."""
        return self.index.astype(np.int32, copy=False)

    def chunks(self) -> Iterator[Any]:
        return (self.table[self.index[span]] for span in spans(len(self.index)))


def spans(length: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, max(length, 1), CHUNK)]


def looked_up(values: Floats, index: Codes, total: Floats | None) -> Floats:
    """Return values[index], or add it to ``total`` in chunks, as a large new array is slow."""
    if total is None:
        return values[index]
    for span in spans(len(index)):
        total[span] += values.take(index[span])
    return total


def dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def tabulate(rows: Codes, columns: Codes, values: Floats, shape: tuple[int, int]) -> Any:
    """The sums of the values by row and column: dense if that is small, and otherwise sparse."""
    is_small = shape[0] * shape[1] <= min(2 * len(values), _LARGEST_TABULATION)
    if (starts := run_starts(rows, columns)) is not None:
        rows, columns, values = rows[starts], columns[starts], np.add.reduceat(values, starts)
    sums = scipy.sparse.coo_array((values, (rows, columns)), shape)
    return sums.toarray() if is_small else sums


def tabulated_product(left: IndexedMatrix, right: IndexedMatrix, weights: Floats) -> Floats:
    """leftᵀ diag(weights) right."""
    if left.table.shape[1] < right.table.shape[1]:  # the narrower table is the one made dense
        return tabulated_product(right, left, weights).T
    shape = left.table.shape[0], right.table.shape[0]
    sums = tabulate(left.narrow_index, right.narrow_index, weights, shape)
    return left.table.T @ (sums @ dense(right.table))
