"""Cells: the sums by covariate pattern and finest group on which every model iterates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, Mask, is_nested, map_levels, sum_by

_HEAD = 50_000  # entries that are looked at first, to spare a pass over them all


@dataclass(frozen=True, kw_only=True)
class Sums:
    """Count, weight, weighted mean, and weighted sum of squares about that mean.

    For single rows the count and the squares are None, and the mean is the response.
    """

    count: Floats | None
    weight: Floats
    mean: Floats
    squares: Floats | None

    def take(self, entries: Codes | Mask) -> Sums:
        return Sums(
            count=None if self.count is None else self.count[entries],
            weight=self.weight[entries],
            mean=self.mean[entries],
            squares=None if self.squares is None else self.squares[entries],
        )

    def pooled(self, codes: Codes, size: int) -> Sums:
        """Merge the entries that share a code. Every code must occur."""
        codes = codes.astype(np.intp, copy=False)  # once here, not in each bincount
        weight = sum_by(codes, self.weight, size)
        mean = sum_by(codes, self.weight * self.mean, size) / weight
        gap = self.mean - mean[codes]
        weighted = self.weight * gap
        mean += sum_by(codes, weighted, size) / weight  # recovers what rounding took
        weighted *= gap
        if self.squares is not None:
            weighted += self.squares
        return Sums(
            count=sum_by(codes, self.count, size),
            weight=weight,
            mean=mean,
            squares=sum_by(codes, weighted, size),
        )

    def rows(self) -> int:
        return len(self.weight) if self.count is None else round(self.count.sum())

    def total_squares(self) -> float:
        return 0.0 if self.squares is None else float(self.squares.sum())

    def are_zeros_and_ones(self) -> bool:
        """Only zeros and ones have the variance m(1 - m) about their mean m, in every entry."""
        if self.mean.max() > 1 + 1e-6 or self.mean.min() < -1e-6:
            return False
        squares = 0.0 if self.squares is None else self.squares / self.weight
        return np.allclose(squares, self.mean * (1 - self.mean), rtol=0, atol=1e-9)

    def within_variance(self) -> float:
        """The pooled variance of a row of unit weight about its entry's mean."""
        return self.total_squares() / (self.rows() - len(self.weight))


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Sums with their pattern and group. Several entries may lie in the same cell."""

    sums: Sums
    pattern: Codes
    group: Codes
    shape: tuple[int, int]  # patterns, groups

    def merged(self) -> Cells:
        """One entry per cell, where that is cheap. It pays only if there are few cells."""
        size = self.shape[0] * self.shape[1]
        if size > len(self.group):
            return self._merged_by_pattern()
        key = self.pattern * self.shape[1] + self.group if self.shape[0] > 1 else self.group
        cell, sums = self._pooled(key, size)
        pattern, group = np.divmod(cell.astype(np.int32), self.shape[1])
        return Cells(sums=sums, pattern=pattern, group=group, shape=self.shape)

    def _merged_by_pattern(self) -> Cells:
        """The patterns are the cells if each lies in one group, as when they hold its place."""
        patterns, head = self.shape[0], slice(_HEAD)
        if 2 * patterns > len(self.group) or not (
            is_nested(self.pattern[head], self.group[head], patterns)
            and is_nested(self.pattern, self.group, patterns)
        ):
            return self
        cell, sums = self._pooled(self.pattern, patterns)
        group = map_levels(self.pattern, self.group, patterns)[cell].astype(np.int32)
        return Cells(sums=sums, pattern=cell.astype(np.int32), group=group, shape=self.shape)

    def _pooled(self, key: Codes, size: int) -> tuple[Codes, Sums]:
        """Those of the ``size`` keys that occur, and the sums of their entries."""
        filled = np.zeros(size, bool)
        filled[key] = True
        occurring = np.flatnonzero(filled)
        return occurring, self.sums.pooled((np.cumsum(filled) - 1)[key], len(occurring))

    def with_means(self, mean: Floats) -> Cells:
        return replace(self, sums=replace(self.sums, mean=mean))

    @cached_property
    def by_group(self) -> Sums:
        merged = self.shape[0] == 1 and self.sums.count is not None
        if merged and np.array_equal(self.group, np.arange(self.shape[1])):
            return self.sums
        return self.sums.pooled(self.group, self.shape[1])

    @cached_property
    def group_rows(self) -> Floats:
        return sum_by(self.group, self.sums.count, self.shape[1])

    def matrix(self, values: Floats) -> CellMatrix:
        """One value per entry, as a sparse patterns × groups matrix. Nothing is sorted."""
        return CellMatrix.of(values, self.pattern, self.group, self.shape)

    @cached_property
    def weights(self) -> CellMatrix:
        """W = Σw."""
        return self.matrix(self.sums.weight)

    def _claims_matrix(self, values: Floats) -> CellMatrix:
        claims = self._claims
        return CellMatrix.of(values, self.pattern[claims], self.group[claims], self.shape)

    @cached_property
    def _claims(self) -> Codes | slice:
        """The entries with claims. Most have none, and the next two matrices skip those."""
        positive = self.sums.mean > 0
        return np.flatnonzero(positive) if positive.mean() < 0.5 else slice(None)

    @cached_property
    def totals(self) -> CellMatrix:
        """S = Σwy, for a response that is not negative."""
        return self._claims_matrix(self.sums.weight[self._claims] * self.sums.mean[self._claims])

    @cached_property
    def raw_squares(self) -> CellMatrix:
        """Σwy², for a response that is not negative."""
        values = self.sums.weight[self._claims] * self.sums.mean[self._claims] ** 2
        if self.sums.squares is not None:
            values += self.sums.squares[self._claims]
        return self._claims_matrix(values)


@dataclass(frozen=True)
class CellMatrix:
    """A sparse patterns × groups matrix with its transpose; the two share their memory."""

    forward: Any
    backward: Any

    @classmethod
    def of(cls, values: Floats, pattern: Codes, group: Codes, shape: tuple[int, int]) -> CellMatrix:
        coo = scipy.sparse.coo_matrix
        return cls(
            coo((values, (pattern, group)), shape), coo((values, (group, pattern)), shape[::-1])
        )

    def per_pattern(self, factor: Floats) -> Floats:
        """Sum over the groups, each times its factor."""
        return self.forward @ factor

    def per_group(self, factor: Floats) -> Floats:
        """Sum over the patterns, each times its factor."""
        return self.backward @ factor
