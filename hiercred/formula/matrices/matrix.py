"""A design matrix that stores each distinct line once, and its well-conditioned basis."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.formula.matrices.bundles import ColumnSet, PenalisedColumns, bundled
from hiercred.formula.matrices.indexed import IndexedMatrix
from hiercred.formula.matrices.table_columns import TableColumns

_CHUNK = 1 << 16  # entries at a time, so that temporaries stay in the cache
# A column is aliased when the earlier ones leave less than this share of its sum of squares.
_ALIASED = 1e-11


@dataclass(frozen=True, kw_only=True)
class DesignMatrix:
    """Patterns × columns. The columns of discrete covariates are kept per line of their table.

    So a continuous covariate costs one number per row, not one per row and column. A penalised
    term's columns are not written out at all.
    """

    coarse: Floats  # lines × the columns that are neither fine nor penalised
    fine: Floats  # patterns × the columns that are `is_fine`
    is_fine: Mask
    line: Codes | None  # each pattern's line; None where the patterns are the lines
    penalised: dict[int, PenalisedColumns] = field(default_factory=dict)  # by their first column

    @classmethod
    def dense(cls, matrix: Floats) -> DesignMatrix:
        return cls(
            coarse=matrix, fine=matrix[:, :0], is_fine=np.zeros(matrix.shape[1], bool), line=None
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.fine), len(self.is_fine)

    @cached_property
    def _spans(self) -> list[tuple[slice, PenalisedColumns]]:
        return [(slice(j, j + term.width), term) for j, term in self.penalised.items()]

    @cached_property
    def _terms(self) -> list[ColumnSet]:
        return [ColumnSet(np.arange(span.start, span.stop), term) for span, term in self._spans]

    @cached_property
    def _bundles(self) -> list[ColumnSet]:
        return bundled(self._terms)

    @cached_property
    def is_penalised(self) -> Mask:
        is_penalised = np.zeros(len(self.is_fine), bool)
        for span, _ in self._spans:
            is_penalised[span] = True
        return is_penalised

    @cached_property
    def is_coarse(self) -> Mask:
        return ~self.is_fine & ~self.is_penalised

    def _to_lines(self, values: Floats) -> Floats:
        if len(self.coarse) == 1:  # as for an intercept alone
            return values.sum(keepdims=True)
        return values if self.line is None else sum_by(self.line, values, len(self.coarse))

    def dot(self, coefficients: Floats) -> Floats:
        """X @ coefficients."""
        product = self.coarse @ coefficients[self.is_coarse]
        if self.line is not None:
            product = product.repeat(len(self.line)) if len(product) == 1 else product[self.line]
        if self.fine.size:
            product += np.dot(self.fine, coefficients[self.is_fine])
        for span, term in self._spans:
            if coefficients[span].any():
                term.dot(coefficients[span], product)
        return product

    def transposed_dot(self, values: Floats) -> Floats:
        """Xᵀ @ values."""
        product = np.empty(self.shape[1])
        product[self.is_coarse] = self._to_lines(values) @ self.coarse
        product[self.is_fine] = values @ self.fine
        for bundle in self._bundles:
            product[bundle.positions] = bundle.columns.transposed_dot(values)
        return product

    @cached_property
    def _coarse_by_line(self) -> IndexedMatrix:
        assert self.line is not None
        return IndexedMatrix(self.coarse, self.line)

    def gram(self, weights: Floats, known: Floats | None = None) -> Floats:
        """Xᵀ diag(weights) X. Its corner may be ``known`` for all but the last penalised terms."""
        coarse, fine = np.flatnonzero(self.is_coarse), np.flatnonzero(self.is_fine)
        gram, done = np.zeros((self.shape[1],) * 2), 0 if known is None else len(known)
        if known is None:
            gram[np.ix_(coarse, coarse)] = _gram(self.coarse, self._to_lines(weights))
        else:
            gram[:done, :done] = known
        for position, column in zip(fine, self.fine.T, strict=True):
            gram[position] = gram[:, position] = self.transposed_dot(weights * column)

        def fill(rows: Codes, columns: Codes, block: Floats) -> None:
            gram[np.ix_(rows, columns)], gram[np.ix_(columns, rows)] = block, block.T

        new = self._bundles if known is None else [t for t in self._terms if t.positions[0] >= done]
        for number, bundle in enumerate(new):
            own, term = bundle.positions, bundle.columns
            alone, summed = term, weights
            if isinstance(term, TableColumns):  # one pass serves both of its own products
                alone, summed = term.by_line(weights)
            if len(self.coarse) == 1:  # as for an intercept alone
                fill(own, coarse, np.outer(alone.transposed_dot(summed), self.coarse))
            else:
                fill(own, coarse, term.cross(self._coarse_by_line, weights))
            if known is None:
                fill(own, own, alone.gram(summed))
            for other in self._bundles[: number if known is None else None]:
                fill(own, other.positions, term.cross(other.columns, weights))
        return gram

    def premultiplied(self, rows: Codes, patterns: Codes, values: Floats, size: int) -> Floats:
        """M @ X, for the sparse matrix M with ``values`` at (``rows``, ``patterns``)."""

        def product(columns: Codes, part: Floats) -> Any:
            return scipy.sparse.coo_array((values, (rows, columns)), (size, len(part))) @ part

        result = np.empty((size, self.shape[1]))
        lines = patterns if self.line is None else self.line[patterns]
        if self.coarse.size:
            result[:, self.is_coarse] = product(lines, self.coarse)
        if self.fine.size:
            result[:, self.is_fine] = product(patterns, self.fine)
        for span, term in self._spans:
            result[:, span] = term.premultiplied(rows, patterns, values, size)
        return result

    def take(self, patterns: Codes) -> Floats:
        """The given patterns as a plain matrix."""
        rows = np.empty((len(patterns), self.shape[1]))
        lines = patterns if self.line is None else self.line[patterns]
        rows[:, self.is_coarse] = self.coarse[lines]
        rows[:, self.is_fine] = self.fine[patterns]
        for span, term in self._spans:
            rows[:, span] = term.take(patterns)
        return rows

    def select(self, columns: Mask) -> DesignMatrix:
        if columns.all():
            return self
        return replace(
            self,
            coarse=self.coarse[:, columns[self.is_coarse]],
            fine=self.fine[:, columns[self.is_fine]],
            is_fine=self.is_fine[columns],
            penalised={
                int(columns[: span.start].sum()): term.select(columns[span])
                for span, term in self._spans
                if columns[span].any()
            },
        )


def _gram(matrix: Floats, weights: Floats) -> Floats:
    gram = np.zeros((matrix.shape[1],) * 2)
    step = max(_CHUNK // max(matrix.shape[1], 1), 1024)
    for start in range(0, len(matrix), step):
        part = matrix[start : start + step]
        gram += (part.T * weights[start : start + step]) @ part
    return gram


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """A penalised term's roughness, ‖root @ coefficients[columns]‖²."""

    columns: Codes
    root: Floats  # its rows are independent
    is_monotone: bool  # none of the coefficients may be negative
    is_table: bool = False  # it is a shrunk table's, whose root is the identity
    largest_variance: float = np.inf  # a limit on the prior variance, φ/λ

    def padded(self, size: int) -> Floats:
        """The root, for all the design's columns."""
        root = np.zeros((len(self.root), size))
        root[:, self.columns] = self.root
        return root

    def select(self, kept: Mask) -> Penalty:
        own = kept[self.columns]
        columns = (np.cumsum(kept) - 1)[self.columns[own]]
        return replace(self, columns=columns, root=self.root if own.all() else self.root[:, own])


def stiffened(gram: Floats, penalties: tuple[Penalty, ...]) -> Floats:
    """The gram matrix plus penalties of its own size, in which no penalised column is aliased."""
    gram = gram.copy()
    for penalty in penalties:
        if len(penalty.root):
            root = penalty.root / np.linalg.norm(penalty.root, axis=1, keepdims=True)
            gram[np.ix_(penalty.columns, penalty.columns)] += gram[0, 0] * root.T @ root
    return gram


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The design's independent columns, centred and scaled, and the way back to the user's."""

    matrix: DesignMatrix
    to_user: Floats  # the user's coefficients are `to_user @ coefficients`
    kept: Mask  # which of the user's columns these are
    null: Floats  # user's columns × dropped ones: X @ null is ±1 or less where a row can be priced
    penalties: tuple[Penalty, ...] = ()  # those of each penalised term in turn

    def extended(self, columns: PenalisedColumns, *penalties: Penalty) -> Basis:
        """The same with one more penalised term, none of whose columns is aliased."""
        matrix, width = self.matrix, columns.width
        wider = replace(
            matrix,
            is_fine=np.append(matrix.is_fine, np.zeros(width, bool)),
            line=np.arange(matrix.shape[0]) if matrix.line is None else matrix.line,
            penalised={**matrix.penalised, matrix.shape[1]: columns},
        )
        return Basis(
            matrix=wider,
            to_user=scipy.linalg.block_diag(self.to_user, np.eye(width)),
            kept=np.append(self.kept, np.ones(width, bool)),
            null=np.pad(self.null, [(0, width), (0, 0)]),
            penalties=(*self.penalties, *penalties),
        )

    @property
    def lower(self) -> Floats:
        """The least value of each coefficient: 0 in a monotone term, and otherwise -inf."""
        lower = np.full(len(self.to_user), -np.inf)
        for penalty in self.penalties:
            lower[penalty.columns] = 0.0 if penalty.is_monotone else -np.inf
        return lower

    @property
    def unpenalised(self) -> Mask:
        unpenalised = np.ones(len(self.to_user), bool)
        for penalty in self.penalties:
            unpenalised[penalty.columns] = ~penalty.root.any(axis=0)
        return unpenalised


def standardise(
    matrix: DesignMatrix, has_intercept: bool, penalties: tuple[Penalty, ...] = ()
) -> Basis:
    """Centre and scale the matrix in place, and drop each column that earlier ones explain.

    Penalised terms come centred and scaled, and count as the last columns.
    """
    size = matrix.shape[1]
    to_user = np.eye(size)
    for part, positions in (
        (matrix.coarse, np.flatnonzero(matrix.is_coarse)),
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

    kept, null = aliased_columns(matrix, np.ones(matrix.shape[0]), penalties)
    null /= [max(1e-6, 10 * abs(matrix.dot(vector)).max()) for vector in null.T]
    return Basis(
        matrix=matrix.select(kept),
        to_user=to_user[np.ix_(kept, kept)],
        kept=kept,
        null=to_user @ null,
        penalties=tuple(penalty.select(kept) for penalty in penalties),
    )


def aliased_columns(
    matrix: DesignMatrix, weights: Floats, penalties: tuple[Penalty, ...]
) -> tuple[Mask, Floats]:
    """As `dependencies`, for the patterns that have a weight. Penalised columns count as the last.

    The penalty alone determines a shrunk table, so its columns need not be looked at.
    """
    looked_at = np.ones(matrix.shape[1], bool)
    for penalty in penalties:
        looked_at[penalty.columns] = not penalty.is_table
    others = tuple(penalty.select(looked_at) for penalty in penalties if not penalty.is_table)
    matrix = matrix.select(looked_at)
    order = np.argsort(matrix.is_penalised, kind="stable")
    own_kept, own_null = dependencies(stiffened(matrix.gram(weights), others)[np.ix_(order, order)])

    columns = np.flatnonzero(looked_at)[order]
    kept, null = np.ones(len(looked_at), bool), np.zeros((len(looked_at), own_null.shape[1]))
    kept[columns], null[columns] = own_kept, own_null[:, np.argsort(columns[~own_kept])]
    return kept, null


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
