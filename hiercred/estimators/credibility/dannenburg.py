"""Dannenburg's two-way crossed classification model: his estimators and credibilities.

The estimators are those of Wang (2005), section 2.2. The equation numbers are those of
docs/methods.md, and the names stand for:

    row, column  i, j    a cell's levels in the two main terms
    weight       wᵢⱼ     the cell's summed weights
    mean         Xᵢⱼ     its weighted mean
    within       s²      a row of data's variance at unit weight
    variances    b⁽¹⁾, b⁽²⁾, b⁽¹²⁾, in that order: of the rows', columns' and cells' effects
    precision    πᵢⱼ     1 / (b⁽¹²⁾ + s²/wᵢⱼ)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError


@dataclass(frozen=True, kw_only=True)
class TwoWay:
    """The filled cells of a table."""

    row: Codes
    column: Codes
    weight: Floats
    mean: Floats
    within: float  # s²

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row.max()) + 1, int(self.column.max()) + 1

    def transposed(self) -> TwoWay:
        return TwoWay(
            row=self.column, column=self.row, weight=self.weight, mean=self.mean, within=self.within
        )

    def precision(self, cell_variance: float) -> Floats:
        """z⁽¹²⁾/b⁽¹²⁾, which stays finite when that variance is zero."""
        return 1 / (cell_variance + self.within / self.weight)

    def matrix(self, values: Floats) -> Any:
        """One value per cell as a matrix: a dense one where that is faster."""
        shape = self.shape
        if shape[0] * shape[1] > max(32 * len(values), 4096):
            return scipy.sparse.csr_array((values, (self.row, self.column)), shape)
        dense = np.zeros(shape)
        dense[self.row, self.column] = values
        return dense

    def column_gram(self, values: Floats, by_row: Floats) -> Floats:
        """Mᵀ diag(by_row) M for that matrix M, with no ``by_row`` below zero."""
        root = self.matrix(values * np.sqrt(by_row)[self.row])
        gram = root.T @ root
        return gram if isinstance(gram, np.ndarray) else gram.toarray()


def unbiased_variances(table: TwoWay, known: Sequence[float | None]) -> Floats:
    """Solve the three moment equations (C3). A known variance drops its own equation."""
    whole = np.zeros(len(table.row), np.intp)
    in_columns, c2 = _spread(table, table.column)
    in_rows, c1 = _spread(table, table.row)
    overall, c0 = _spread(table, whole)
    h1, h2 = (concentration(table.weight, codes) for codes in (table.row, table.column))
    system = np.array([[c2, 0, c2], [0, c1, c1], [1 - h1, 1 - h2, c0]])
    free = np.array([value is None for value in known])
    variances = np.array([value or 0.0 for value in known])
    matrix = system[np.ix_(free, free)]
    if free.any() and np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-12:
        raise DataError(
            "The filled cells do not tell the three variances apart: the factors are hardly "
            "crossed. If one is nested in the other, use hierarchical with (1 | a/b)."
        )
    moments = np.array([in_columns, in_rows, overall]) - system @ variances
    variances[free] = np.linalg.solve(matrix, moments[free])
    return variances


def concentration(weight: Floats, codes: Codes) -> float:
    """H of (C3): the sum of the levels' squared shares of the weight."""
    return float(((sum_by(codes, weight, 0) / weight.sum()) ** 2).sum())


def _spread(table: TwoWay, codes: Codes) -> tuple[float, float]:
    """S and c of (C3): the cells' variance within a level less its noise, and its coefficient."""
    total = sum_by(codes, table.weight, 0)
    share = table.weight / total[codes]
    gap = table.mean - sum_by(codes, share * table.mean, 0)[codes]
    noise = table.within * (sum_by(codes, None, 0) - 1) / total
    return float(share @ gap**2 - noise.sum()) / len(total), 1 - float(share @ share) / len(total)


def credibility(variance: float, precision: Floats, codes: Codes) -> Floats:
    """Each level's z of (C2), from the precisions of its cells."""
    information = variance * sum_by(codes, precision, 0)
    return information / (1 + information)


def cccm_effects(table: TwoWay, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The row, column and cell effects as the R package cccm computes them, about a mean of zero.

    It solves for the main effects from the w-weighted row and column means, where Dannenburg has
    the z-weighted ones, and then applies equations (14) to (16) of Altan and others (2023).
    """
    if table.shape[1] > table.shape[0]:
        columns, rows, cells = cccm_effects(table.transposed(), variances[[1, 0, 2]])
        return rows, columns, cells
    precision, gap = table.precision(variances[2]), table.mean
    sides = (table.row, table.column)
    z = [credibility(b, precision, codes) for b, codes in zip(variances, sides, strict=False)]
    z_per_precision = [z[k] / sum_by(codes, precision, 0) for k, codes in enumerate(sides)]
    own = [
        z[k] * sum_by(codes, table.weight * gap, 0) / sum_by(codes, table.weight, 0)
        for k, codes in enumerate(sides)
    ]
    matrix = table.matrix(precision)
    system = np.eye(len(z[1])) - z_per_precision[1][:, None] * table.column_gram(
        precision, z_per_precision[0]
    )
    columns = np.linalg.solve(system, own[1] - z_per_precision[1] * (matrix.T @ own[0]))
    rows = own[0] - z_per_precision[0] * (matrix @ columns)

    by_row = z_per_precision[0] * sum_by(table.row, precision * (gap - columns[table.column]), 0)
    by_column = z_per_precision[1] * sum_by(table.column, precision * (gap - rows[table.row]), 0)
    cell_z = variances[2] * precision
    premium = cell_z * gap + (1 - cell_z) * (by_row[table.row] + by_column[table.column])
    return rows, columns, premium - rows[table.row] - columns[table.column]
