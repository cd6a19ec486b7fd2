"""A shrunk table's columns of the design matrix: the rows of its root, by each pattern's cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.formula.matrices.indexed import IndexedMatrix, looked_up, tabulate, tabulated_product
from hiercred.formula.matrices.smooth_columns import SmoothColumns


@dataclass(frozen=True)
class TableColumns(IndexedMatrix):
    """It has the methods of `SmoothColumns`."""

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def select(self, columns: Mask) -> TableColumns:
        return self if columns.all() else TableColumns(self.table[:, columns], self.index)

    def dot(self, coefficients: Floats, total: Floats | None = None) -> Floats:
        # Every row is rounded alike, so two cells with no step between them are equal.
        return looked_up((self.table * coefficients).sum(axis=1), self.index, total)

    def by_line(self, weights: Floats) -> tuple[TableColumns, Floats]:
        """The same columns with one pattern for each line of the table, and the lines' weights."""
        lines = len(self.table)
        return TableColumns(self.table, np.arange(lines)), sum_by(self.index, weights, lines)

    def transposed_dot(self, values: Floats) -> Floats:
        return sum_by(self.index, values, len(self.table)) @ self.table

    def gram(self, weights: Floats) -> Floats:
        return (self.table.T * sum_by(self.index, weights, len(self.table))) @ self.table

    def cross(self, other: SmoothColumns | IndexedMatrix, weights: Floats) -> Floats:
        if isinstance(other, SmoothColumns):
            return other.cross(self, weights).T
        return tabulated_product(self, other, weights)

    def premultiplied(self, rows: Codes, patterns: Codes, values: Floats, size: int) -> Floats:
        cells = self.narrow_index.take(patterns)
        return tabulate(rows, cells, values, (size, len(self.table))) @ self.table

    def take(self, patterns: Codes) -> Floats:
        return self.table[self.index[patterns]]
