"""A smooth term's columns of the design matrix, which are never written out.

They are B·T, with B the sparse splines and T a small matrix. Where the term has few distinct
points, B is kept on those, and XᵀWX comes from weighted cross-tabulations of the patterns' indexes
(Wood, Li, Shaddick and Augustin, 2017). Otherwise B is taken a chunk of patterns at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.formula.matrices.splines import Splines

CHUNK = 1 << 16  # points at a time. A term with an index has no more than this
_WIDE = 64  # a chunk of more columns stays sparse
_LARGEST_TABULATION = 1 << 22


@dataclass(frozen=True)
class IndexedMatrix:
    """The matrix table[index], where the table is dense or sparse."""

    table: Any
    index: Codes

    def chunks(self) -> Iterator[Any]:
        return (self.table[self.index[span]] for span in _spans(len(self.index)))


@dataclass(frozen=True, kw_only=True)
class SmoothColumns:
    splines: Splines
    points: Floats  # points × axes
    index: Codes | None  # each pattern's point; None where the points are the patterns
    transform: Floats  # T: splines × columns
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
        return (self.splines.at(self.points[span]) for span in _spans(len(self.points)))

    def _lookup(self) -> IndexedMatrix | None:
        return None if self.index is None else IndexedMatrix(next(self._of_points()), self.index)

    def chunks(self) -> Iterator[Any]:
        """B, a chunk of patterns at a time."""
        lookup = self._lookup()
        return self._of_points() if lookup is None else lookup.chunks()

    def _to_points(self, values: Floats) -> Floats:
        return values if self.index is None else sum_by(self.index, values, len(self.points))

    def dot(self, coefficients: Floats) -> Floats:
        """X @ coefficients."""
        heights = (self.transform * coefficients).sum(axis=1)  # each row is rounded alike
        curve = np.empty(len(self.points))
        for span, splines in zip(_spans(len(curve)), self._of_points(), strict=True):
            curve[span] = splines @ heights
            if self.is_monotone:
                _keep_level(curve[span], splines, heights)
        return curve if self.index is None else curve[self.index]

    def transposed_dot(self, values: Floats) -> Floats:
        """Xᵀ @ values."""
        values = self._to_points(values)
        pairs = zip(_spans(len(values)), self._of_points(), strict=True)
        return sum(splines.T @ values[span] for span, splines in pairs) @ self.transform

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X."""
        weights = self._to_points(weights)
        pairs = zip(_spans(len(weights)), self._of_points(), strict=True)
        gram = sum(_weighted_product(splines, splines, weights[span]) for span, splines in pairs)
        return self.transform.T @ gram @ self.transform

    def cross(self, other: SmoothColumns | IndexedMatrix, weights: Floats) -> Floats:
        """Xᵀ diag(weights) Y, for other columns Y."""
        left, right = self._lookup(), other if isinstance(other, IndexedMatrix) else other._lookup()
        product: Any
        if left is not None and right is not None:
            product = _tabulated_product(left, right, weights)
        elif right is not None and right.table.shape[0] <= CHUNK:
            product = (right.table.T @ self._summed(right, weights)).T
        elif left is not None and isinstance(other, SmoothColumns):
            product = left.table.T @ other._summed(left, weights)
        else:
            parts = zip(self.chunks(), other.chunks(), _spans(len(weights)), strict=True)
            product = sum(_weighted_product(a, b, weights[span]) for a, b, span in parts)
        product = self.transform.T @ product
        return product if isinstance(other, IndexedMatrix) else product @ other.transform

    def _summed(self, by: IndexedMatrix, weights: Floats) -> Floats:
        """The patterns' weighted splines, summed for each row of the other's table."""
        size = self.splines.size
        sums = np.zeros(by.table.shape[0] * size)
        for span, splines in zip(_spans(len(weights)), self.chunks(), strict=True):
            rows = splines.shape[0]
            keys = splines.indices.reshape(rows, -1) + (by.index[span] * size)[:, None]
            values = splines.data.reshape(rows, -1) * weights[span, None]
            np.add.at(sums, keys.ravel(), values.ravel())
        return sums.reshape(-1, size)

    def premultiplied(self, rows: Codes, patterns: Codes, values: Floats, size: int) -> Floats:
        """M @ X, for the sparse matrix M with ``values`` at (``rows``, ``patterns``)."""
        points = patterns if self.index is None else self.index[patterns]
        if len(self.points) <= CHUNK:
            table = next(self._of_points()) @ self.transform
            return _tabulate(rows, points, values, (size, len(table))) @ table
        matrix = scipy.sparse.csc_array((values, (rows, points)), (size, len(self.points)))
        total = np.zeros((size, self.splines.size))
        for span, splines in zip(_spans(len(self.points)), self._of_points(), strict=True):
            part = (matrix[:, span].tocsr() @ splines).tocoo()
            total[part.row, part.col] += part.data
        return total @ self.transform

    def take(self, patterns: Codes) -> Floats:
        """The given patterns as a plain matrix."""
        points = self.points[patterns if self.index is None else self.index[patterns]]
        return self.splines.at(points) @ self.transform


def _spans(length: int) -> list[slice]:
    return [slice(start, start + CHUNK) for start in range(0, max(length, 1), CHUNK)]


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _keep_level(curve: Floats, splines: Any, heights: Floats) -> None:
    """Keep each value between its first and last spline's heights, where it is but for rounding.

    So a monotone curve is level to the last digit wherever its constraint binds.
    """
    first = heights[splines.indices[splines.indptr[:-1]]]
    last = heights[splines.indices[splines.indptr[1:] - 1]]
    if (np.diff(heights) >= 0).all():
        np.clip(curve, first, last, out=curve)
    elif (np.diff(heights) <= 0).all():
        np.clip(curve, last, first, out=curve)


def _weighted_product(splines: Any, other: Any, weights: Floats) -> Floats:
    """splinesᵀ diag(weights) other."""
    values = splines.data * np.repeat(weights, np.diff(splines.indptr))
    weighted = scipy.sparse.csc_array(
        (values, splines.indices, splines.indptr), splines.shape[::-1]
    )
    return _dense(weighted @ (other if other.shape[1] > _WIDE else _dense(other)))


def _tabulate(rows: Codes, columns: Codes, values: Floats, shape: tuple[int, int]) -> Any:
    """The sums of the values by row and column: dense if that is small, and otherwise sparse."""
    size = shape[0] * shape[1]
    if size > min(2 * len(values), _LARGEST_TABULATION):
        return scipy.sparse.coo_array((values, (rows, columns)), shape)
    key = np.multiply(rows, shape[1], dtype=np.intp)
    key += columns
    return sum_by(key, values, size).reshape(shape)


def _tabulated_product(left: IndexedMatrix, right: IndexedMatrix, weights: Floats) -> Floats:
    if left.table.shape[1] < right.table.shape[1]:  # the narrower table is the one made dense
        return _tabulated_product(right, left, weights).T
    shape = left.table.shape[0], right.table.shape[0]
    return left.table.T @ (_tabulate(left.index, right.index, weights, shape) @ _dense(right.table))
