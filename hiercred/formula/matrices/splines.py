"""B-splines along one axis or two: their knots, their values, and their roughness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats, sum_by

_DEGREE = 3
_RESOLUTION = 1 << 20  # steps of the range, within which values count as one for the knots
_SPACING_POWER, _TENSION = 0.5, 1.0  # see Splines.roughness
# This share of the rows are outliers, beyond a gap of so many times the other values' range.
_OUTLIERS = {0.01: 3.0, 0.25: 1000.0}


@dataclass(frozen=True)
class SplineAxis:
    """B-splines that add up to 1. The end knots are repeated, so they give the range."""

    knots: Floats
    degree: int

    @classmethod
    def over(cls, distinct: Floats, size: int) -> SplineAxis:
        """At most ``size`` splines, over these sorted values.

        Half the density of the knots follows the values, and half is even. So a skewed covariate
        has knots both where its rows are and along its tail, and few are lost in an empty gap.
        """
        distinct = _resolved(distinct)
        size = min(size, len(distinct))
        degree = min(_DEGREE, size - 1)
        if not degree:
            return cls(distinct[[0, 0]], degree)
        gaps = np.diff(distinct)
        gaps = np.minimum(gaps, (gaps.sum() - gaps.max()) / size or np.inf)
        position = np.linspace(0, 1, len(distinct)) + np.append(0, np.cumsum(gaps)) / gaps.sum()
        knots = np.interp(np.linspace(0, position[-1], size - degree + 1), position, distinct)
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

    def derivative(self, order: int, spacing_power: float = 0.0) -> Floats:
        """R, with independent rows, such that ‖R·heights‖² is the integral of a squared derivative.

        The range counts as 1. Between two knots, the integrand is weighted by a power of their gap.
        """
        if order > self.degree or not self.degree:
            return np.ones((int(order == 0), self.size))
        edges = np.unique(self._unit_knots)
        gaps = np.diff(edges)[:, None]
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        x = (edges[:-1, None] + gaps * (nodes + 1) / 2).ravel()
        weights = (gaps ** (1 + spacing_power) * weights / 2).ravel()
        splines = scipy.interpolate.BSpline(self._unit_knots, np.eye(self.size), self.degree)
        derived = splines.derivative(order) if order else splines
        lower = scipy.interpolate.BSpline.design_matrix(x, derived.t, derived.k).toarray()
        factor = np.linalg.cholesky((lower.T * weights) @ lower)
        return factor.T @ derived.c[: self.size - order]


@dataclass(frozen=True)
class Splines:
    """The products of one spline from each axis. The last axis varies fastest."""

    axes: tuple[SplineAxis, ...]

    @property
    def size(self) -> int:
        return prod(axis.size for axis in self.axes)

    def at(self, points: Floats) -> Any:
        """Sparse, points × splines, for points × axes."""
        margins = [axis.at(x) for axis, x in zip(self.axes, points.T, strict=True)]
        return reduce(_row_products, margins)

    def roughness(self) -> Floats:
        """R, such that ‖R·heights‖² is the roughness. Each axis has the length 1.

        A curve's is ∫f″², a little heavier where the knots are far apart and the rows few. A
        surface's is the thin plate's, ∫f_xx² + 2f_xy² + f_yy², with a weak tension ∫f_x² + f_y²
        that levels it where there are no rows.
        """
        if len(self.axes) == 1:
            return self.axes[0].derivative(2, _SPACING_POWER)
        x, y = self.axes
        weights = {(2, 0): 1, (1, 1): 2, (0, 2): 1, (1, 0): _TENSION, (0, 1): _TENSION}
        return np.vstack(
            [
                np.sqrt(w) * np.kron(x.derivative(i), y.derivative(j))
                for (i, j), w in weights.items()
            ]
        )


def _resolved(distinct: Floats) -> Floats:
    """The values on a fine grid, so that those which differ only by rounding count as one."""
    low, high = distinct[0], distinct[-1]
    cells = min(np.floor((high - low) / (64 * np.spacing(max(-low, high)))), _RESOLUTION)
    if not cells:
        return distinct[:1]
    grid = low + np.unique(np.round((distinct - low) / (high - low) * cells)) / cells * (high - low)
    return np.append(grid[:-1], high)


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
    """The sorted distinct values, but for some rows' that a wide gap parts from all the others."""
    distinct, position = np.unique(x, return_inverse=True)
    rows = np.cumsum(sum_by(position, counts, len(distinct)))  # up to each value
    gaps = np.diff(distinct)
    start, stop = 0, len(distinct)
    for share, far in _OUTLIERS.items():
        few = max(share * rows[-1], 1.0)
        first = int(np.searchsorted(rows, few, side="right"))  # the bulk's ends
        last = int(np.searchsorted(rows, rows[-1] - few))
        if last - first < 2:
            continue
        below = np.flatnonzero(gaps[:first] > far * (distinct[last] - distinct[1 : first + 1]))
        above = np.flatnonzero(gaps[last:] > far * (distinct[last:-1] - distinct[first]))
        start = max(start, below.max(initial=-1) + 1)
        stop = min(stop, last + above.min(initial=len(gaps)) + 1)
    return distinct[start:stop]
