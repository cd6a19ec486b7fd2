"""B-splines along one axis or two: their knots, their values, and their roughness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats

_DEGREE = 3
_OUTER_SHARE = 0.01  # of the rows: at most so many can be outliers at each end
_FAR = 3.0  # a gap of so many times the other values' range sets outliers apart


@dataclass(frozen=True)
class Axis:
    """B-splines that add up to 1. The end knots are repeated, so they give the range."""

    knots: Floats
    degree: int

    @classmethod
    def over(cls, distinct: Floats, size: int) -> Axis:
        """At most ``size`` splines, with knots at evenly spaced quantiles of the sorted values."""
        size = min(size, len(distinct))
        degree = min(_DEGREE, size - 1)
        ranks = np.linspace(0, len(distinct) - 1, size - degree + 1)
        below = np.floor(ranks).astype(int)
        above = np.minimum(below + 1, len(distinct) - 1)
        knots = distinct[below] + (ranks - below) * (distinct[above] - distinct[below])
        return cls(np.pad(knots, degree, mode="edge"), degree)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def _unit_knots(self) -> Floats:
        return (self.knots - self.knots[0]) / (self.knots[-1] - self.knots[0])

    @property
    def line(self) -> Floats:
        """The coefficients of the straight line from 0 to 1 (Greville's abscissae)."""
        return np.convolve(self._unit_knots[1:-1], np.ones(self.degree), "valid") / self.degree

    def at(self, x: Floats) -> Any:
        """Sparse, values × splines. Beyond the range the splines hold their end values."""
        if not self.degree or not len(x):
            return scipy.sparse.csr_array(np.ones((len(x), self.size)))
        low, high = self.knots[0], self.knots[-1]
        unit = (np.clip(x, low, high) - low) / (high - low)
        design_matrix = scipy.interpolate.BSpline.design_matrix
        return design_matrix(unit, self._unit_knots, self.degree, extrapolate=True)

    def bends(self) -> Floats:
        """Second differences of the coefficients, such that a straight line has none.

        Each is a change of slope, weighted by the spacing of the knots where it happens.
        """
        gaps = np.diff(self.line)
        slopes = np.diff(np.eye(self.size), axis=0) / gaps[:, None]
        spacing = (gaps[1:] + gaps[:-1]) / 2
        return np.diff(slopes, axis=0) * spacing[:, None]


@dataclass(frozen=True)
class Splines:
    """The products of one spline from each axis. The last axis varies fastest."""

    axes: tuple[Axis, ...]

    @property
    def size(self) -> int:
        return prod(axis.size for axis in self.axes)

    def at(self, points: Floats) -> Any:
        """Sparse, points × splines, for points × axes."""
        margins = [axis.at(x) for axis, x in zip(self.axes, points.T, strict=True)]
        return reduce(_row_products, margins)

    def steps(self) -> Floats:
        """The differences between neighbouring coefficients, along each axis."""
        grid = np.eye(self.size).reshape(*(axis.size for axis in self.axes), self.size)
        along = [np.diff(grid, axis=j).reshape(-1, self.size) for j in range(len(self.axes))]
        return np.vstack(along)


def _row_products(left: Any, right: Any) -> Any:
    """The Kronecker product of each pair of rows. All rows of a matrix have as many entries."""
    rows, size = left.shape[0], left.shape[1] * right.shape[1]
    if not rows:
        return scipy.sparse.csr_array((0, size))
    values = left.data.reshape(rows, -1, 1) * right.data.reshape(rows, 1, -1)
    columns = left.indices.reshape(rows, -1, 1) * right.shape[1] + right.indices.reshape(
        rows, 1, -1
    )
    starts = np.arange(rows + 1, dtype=np.int32) * values[0].size
    return scipy.sparse.csr_array(
        (values.ravel(), columns.ravel().astype(np.int32, copy=False), starts), (rows, size)
    )


def without_outliers(x: Floats, counts: Floats) -> Floats:
    """The sorted distinct values, but for a few rows' that a wide gap parts from all the others."""
    distinct = np.unique(x)
    few = max(_OUTER_SHARE * counts.sum(), 1.0)
    outer = min(int(few), (len(distinct) - 3) // 2)  # each value has a row or more
    if outer < 1:
        return distinct

    def rare(tail: Floats, signed: Floats) -> int:
        """How many of the greatest values, which ``tail`` has in order, hold few rows together."""
        inside = signed >= tail[0]
        rows = np.bincount(np.searchsorted(tail, signed[inside]), counts[inside])
        return int((np.cumsum(rows[::-1]) <= few).sum())

    first, last = rare(-distinct[:outer][::-1], -x), len(distinct) - 1 - rare(distinct[-outer:], x)
    gaps = np.diff(distinct)
    upper = np.flatnonzero(gaps[last:] > _FAR * (distinct[last:-1] - distinct[first]))
    lower = np.flatnonzero(gaps[:first] > _FAR * (distinct[last] - distinct[1 : first + 1]))
    start = lower[-1] + 1 if len(lower) else 0
    return distinct[start : last + upper[0] + 1 if len(upper) else None]
