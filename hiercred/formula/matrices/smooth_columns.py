"""A smooth term's columns of the design matrix, which are never written out.

They are B·T, with B the sparse splines and T a small matrix. Where the term has few distinct
points, B is kept on those, and XᵀWX comes from weighted cross-tabulations of the patterns' indexes
(Wood, Li, Shaddick and Augustin, 2017). Otherwise B is taken a chunk of patterns at a time.

After its splines, B has an indicator for each cell that stands apart, such as that of the blanks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.formula.matrices.indexed import (
    CHUNK,
    IndexedMatrix,
    dense,
    looked_up,
    spans,
    tabulate,
    tabulated_product,
)
from hiercred.formula.matrices.splines import Splines

_WIDE = 64  # a chunk of more columns stays sparse


@dataclass(frozen=True, kw_only=True)
class SmoothColumns:
    splines: Splines
    points: Floats  # points × axes
    index: Codes | None  # each pattern's point; None where the points are the patterns
    transform: Floats  # T: splines and cells × columns
    cells: Codes | None = None  # each point's cell, if there are any; -1 for an ordinary point
    is_monotone: bool = False
    held: tuple[Any, ...] | None = None  # B by chunk, where it is needed many times

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def holding(self) -> SmoothColumns:
        return replace(self, held=tuple(self._of_points()))

    def select(self, columns: Mask) -> SmoothColumns:
        return replace(self, transform=self.transform[:, columns])

    def _of_points(self) -> Iterator[Any]:
        if self.held is not None:
            return iter(self.held)
        return map(self.splines_at, spans(len(self.points)))

    def splines_at(self, points: Codes | slice) -> Any:
        """B at these points. All its rows have as many entries."""
        splines = self.splines.at(self.points[points])
        if self.cells is None:
            return splines
        cells, shape = self.cells[points], (splines.shape[0], len(self.transform))
        values, columns = splines.data, splines.indices
        in_cell = cells >= 0
        values[np.repeat(in_cell, np.diff(splines.indptr))] = 0.0
        last = splines.indptr[1:][in_cell] - 1
        values[last], columns[last] = 1.0, self.splines.size + cells[in_cell]
        return scipy.sparse.csr_array((values, columns, splines.indptr), shape)

    @cached_property
    def _indexed(self) -> IndexedMatrix | None:
        return None if self.index is None else IndexedMatrix(next(self._of_points()), self.index)

    def chunks(self) -> Iterator[Any]:
        """B, a chunk of patterns at a time."""
        return self._of_points() if self._indexed is None else self._indexed.chunks()

    def to_points(self, values: Floats) -> Floats:
        return values if self.index is None else sum_by(self.index, values, len(self.points))

    def dot(self, coefficients: Floats, total: Floats | None = None) -> Floats:
        """X @ coefficients, which is added to any ``total`` in place."""
        heights = (self.transform * coefficients).sum(axis=1)  # each row is rounded alike
        curve = np.zeros(len(self.points)) if total is None or self.index is not None else total
        for span, splines in zip(spans(len(curve)), self._of_points(), strict=True):
            part = splines @ heights
            if self.is_monotone:
                _keep_level(part, splines, heights, self.splines.size)
            curve[span] += part
        return curve if self.index is None else looked_up(curve, self.index, total)

    def transposed_dot(self, values: Floats) -> Floats:
        """Xᵀ @ values."""
        values = self.to_points(values)
        pairs = zip(spans(len(values)), self._of_points(), strict=True)
        return sum(splines.T @ values[span] for span, splines in pairs) @ self.transform

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X."""
        weights = self.to_points(weights)
        pairs = zip(spans(len(weights)), self._of_points(), strict=True)
        gram = sum(_weighted_product(splines, splines, weights[span]) for span, splines in pairs)
        return self.transform.T @ gram @ self.transform

    def cross(self, other: SmoothColumns | IndexedMatrix, weights: Floats) -> Floats:
        """Xᵀ diag(weights) Y, for other columns Y."""
        left, right = self._indexed, other if isinstance(other, IndexedMatrix) else other._indexed
        product: Any
        if left is not None and right is not None:
            product = tabulated_product(left, right, weights)
        elif right is not None and right.table.shape[0] <= CHUNK:
            product = (right.table.T @ self._summed(right.index, right.table.shape[0], weights)).T
        elif left is not None and isinstance(other, SmoothColumns):
            product = left.table.T @ other._summed(left.index, left.table.shape[0], weights)
        else:
            parts = zip(self.chunks(), other.chunks(), spans(len(weights)), strict=True)
            product = sum(_weighted_product(a, b, weights[span]) for a, b, span in parts)
        product = self.transform.T @ product
        return product if isinstance(other, IndexedMatrix) else product @ other.transform

    def _summed(self, codes: Codes, count: int, weights: Floats) -> Floats:
        """The patterns' weighted splines, summed for each of ``count`` codes."""
        size = len(self.transform)
        sums = np.zeros(count * size)
        for span, splines in zip(spans(len(weights)), self.chunks(), strict=True):
            rows = splines.shape[0]
            keys = splines.indices.reshape(rows, -1) + (codes[span] * np.intp(size))[:, None]
            values = splines.data.reshape(rows, -1) * weights[span, None]
            np.add.at(sums, keys.ravel(), values.ravel())
        return sums.reshape(-1, size)

    def premultiplied(self, rows: Codes, patterns: Codes, values: Floats, size: int) -> Floats:
        """M @ X, for the sparse matrix M with ``values`` at (``rows``, ``patterns``)."""
        points = patterns if self._indexed is None else self._indexed.narrow_index.take(patterns)
        if len(self.points) <= CHUNK:
            table = next(self._of_points()) @ self.transform
            return tabulate(rows, points, values, (size, len(table))) @ table
        if len(points) == len(self.points) and (points[:-1] < points[1:]).all():  # one entry each
            return self._summed(rows, size, values) @ self.transform
        matrix = scipy.sparse.csc_array((values, (rows, points)), (size, len(self.points)))
        total = np.zeros((size, len(self.transform)))
        for span, splines in zip(spans(len(self.points)), self._of_points(), strict=True):
            part = (matrix[:, span].tocsr() @ splines).tocoo()
            total[part.row, part.col] += part.data
        return total @ self.transform

    def take(self, patterns: Codes) -> Floats:
        """The given patterns as a plain matrix."""
        points = patterns if self.index is None else self.index[patterns]
        return self.splines_at(points) @ self.transform


def _keep_level(curve: Floats, splines: Any, heights: Floats, size: int) -> None:
    """Keep each value between its first and last spline's heights, where it is but for rounding.

    So a monotone curve is level to the last digit wherever its constraint binds. The first
    ``size`` heights are the splines'.
    """
    first = heights[splines.indices[splines.indptr[:-1]]]
    last = heights[splines.indices[splines.indptr[1:] - 1]]
    steps = np.diff(heights[:size])
    if (steps >= 0).all() or (steps <= 0).all():
        np.clip(curve, np.minimum(first, last), np.maximum(first, last), out=curve)


def _weighted_product(splines: Any, other: Any, weights: Floats) -> Floats:
    """splinesᵀ diag(weights) other."""
    values = splines.data * np.repeat(weights, np.diff(splines.indptr))
    weighted = scipy.sparse.csc_array(
        (values, splines.indices, splines.indptr), splines.shape[::-1]
    )
    return dense(weighted @ (other if other.shape[1] > _WIDE else dense(other)))
