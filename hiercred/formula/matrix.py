"""A design matrix that stores each distinct line once, and its well-conditioned basis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, Mask, sum_by

_CHUNK = 1 << 16  # entries at a time, so that temporaries stay in the cache
# A column is aliased when the earlier ones leave less than this share of its sum of squares.
_ALIASED = 1e-11


@dataclass(frozen=True, kw_only=True)
class DesignMatrix:
    """Patterns × columns. The columns of discrete covariates are kept per line of their table.

    So a continuous covariate costs one number per row, not one per row and column.
    """

    coarse: Floats  # lines × the columns that are not `is_fine`
    fine: Floats  # patterns × the columns that are
    is_fine: Mask
    line: Codes | None  # each pattern's line; None where the patterns are the lines

    @classmethod
    def dense(cls, matrix: Floats) -> DesignMatrix:
        return cls(
            coarse=matrix, fine=matrix[:, :0], is_fine=np.zeros(matrix.shape[1], bool), line=None
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.fine), len(self.is_fine)

    def _to_lines(self, values: Floats) -> Floats:
        return values if self.line is None else sum_by(self.line, values, len(self.coarse))

    def dot(self, coefficients: Floats) -> Floats:
        """X @ coefficients."""
        product = self.coarse @ coefficients[~self.is_fine]
        if self.line is not None:
            product = product[self.line]
            product += np.dot(self.fine, coefficients[self.is_fine])
        return product

    def transposed_dot(self, values: Floats) -> Floats:
        """Xᵀ @ values."""
        product = np.empty(self.shape[1])
        product[~self.is_fine] = self._to_lines(values) @ self.coarse
        product[self.is_fine] = values @ self.fine
        return product

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X."""
        coarse, fine = np.flatnonzero(~self.is_fine), np.flatnonzero(self.is_fine)
        gram = np.zeros((self.shape[1],) * 2)
        gram[np.ix_(coarse, coarse)] = _gram(self.coarse, self._to_lines(weights))
        for position, column in zip(fine, self.fine.T, strict=True):
            gram[position] = gram[:, position] = self.transposed_dot(weights * column)
        return gram

    def premultiplied(self, rows: Codes, patterns: Codes, values: Floats, size: int) -> Floats:
        """M @ X, for the sparse matrix M with ``values`` at (``rows``, ``patterns``)."""

        def product(columns: Codes, part: Floats) -> Any:
            return scipy.sparse.coo_array((values, (rows, columns)), (size, len(part))) @ part

        result = np.empty((size, self.shape[1]))
        lines = patterns if self.line is None else self.line[patterns]
        if self.coarse.size:
            result[:, ~self.is_fine] = product(lines, self.coarse)
        if self.fine.size:
            result[:, self.is_fine] = product(patterns, self.fine)
        return result

    def take(self, patterns: Codes) -> Floats:
        """The given patterns as a plain matrix."""
        rows = np.empty((len(patterns), self.shape[1]))
        rows[:, ~self.is_fine] = self.coarse[patterns if self.line is None else self.line[patterns]]
        rows[:, self.is_fine] = self.fine[patterns]
        return rows

    def select(self, columns: Mask) -> DesignMatrix:
        if columns.all():
            return self
        return replace(
            self,
            coarse=self.coarse[:, columns[~self.is_fine]],
            fine=self.fine[:, columns[self.is_fine]],
            is_fine=self.is_fine[columns],
        )


def _gram(matrix: Floats, weights: Floats) -> Floats:
    gram = np.zeros((matrix.shape[1],) * 2)
    step = max(_CHUNK // max(matrix.shape[1], 1), 1024)
    for start in range(0, len(matrix), step):
        part = matrix[start : start + step]
        gram += (part.T * weights[start : start + step]) @ part
    return gram


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The design's independent columns, centred and scaled, and the way back to the user's."""

    matrix: DesignMatrix
    to_user: Floats  # the user's coefficients are `back @ coefficients`
    kept: Mask  # which of the user's columns these are
    null: Floats  # user's columns × dropped ones: X @ null is ±1 or less where a row can be priced


def standardise(matrix: DesignMatrix, has_intercept: bool) -> Basis:
    """Centre and scale the matrix in place, and drop each column that earlier ones explain."""
    size = matrix.shape[1]
    to_user = np.eye(size)
    for part, positions in (
        (matrix.coarse, np.flatnonzero(~matrix.is_fine)),
        (matrix.fine, np.flatnonzero(matrix.is_fine)),
    ):
        if not len(positions):
            continue
        centre = part.mean(axis=0) * (has_intercept & (positions > 0))
        part -= centre
        spread = np.sqrt(np.einsum("ij,ij->j", part, part) / len(part))
        constant = spread <= 1e-13 * abs(centre) * np.sqrt(len(part))
        spread[constant] = np.where(centre == 0, 1.0, abs(centre))[constant]
        part /= spread
        part[:, constant] = 0.0
        to_user[positions, positions] = 1 / spread
        to_user[0, positions] -= centre / spread

    kept, null = dependencies(matrix.gram(np.ones(matrix.shape[0])))
    null /= [max(1e-6, 10 * abs(matrix.dot(vector)).max()) for vector in null.T]
    return Basis(
        matrix=matrix.select(kept),
        to_user=to_user[np.ix_(kept, kept)],
        kept=kept,
        null=to_user @ null,
    )


def dependencies(gram: Floats) -> tuple[Mask, Floats]:
    """The columns that earlier ones do not explain, and a null vector for each of the others.

    This is Cholesky's method in the order of the columns, skipping those without a pivot.
    """
    kept = np.zeros(len(gram), bool)
    lower = np.zeros_like(gram)
    for j in range(len(gram)):
        column = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if column[0] > _ALIASED * gram[j, j]:
            kept[j] = True
            lower[j:, j] = column / np.sqrt(column[0])
    null = np.eye(len(gram))[:, ~kept]
    null[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, ~kept)])
    return kept, null
