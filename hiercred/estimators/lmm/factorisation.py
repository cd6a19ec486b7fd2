"""The factorisation of M = ΛᵀZᵀWZΛ + I that the mixed models share.

Each random intercept or slope is a column of Z with a set of levels, and each group lies in one of
them. The columns fall in two parts.

- The *nested* columns are the largest and then, one by one, the largest that the last is nested in.
  Each is diagonal when its turn comes, so eliminating it is a few grouped sums.
- The others are *crossed* with them. Only their Schur complement is factorised as a dense matrix.

The entries of M⁻¹ where M is not zero follow from Takahashi's recurrence, from the coarsest nested
column to the finest. M is defined in equation (M2) of docs/methods.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations, combinations_with_replacement
from operator import iadd
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, is_nested, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.errors import DataError

MAX_DENSE = 6_000
_CHUNK = 1 << 16  # entries at a time, so that temporaries stay in the cache

PerGroup = Callable[[int, int], Floats]  # two columns -> one value per finest group


def split_columns(codes: Sequence[Codes]) -> tuple[list[int], list[int]]:
    """The nested columns and the crossed ones, each from the most levels to the fewest."""
    sizes = [int(column.max()) + 1 for column in codes]
    nested: list[int] = []
    crossed: list[int] = []
    for column in sorted(range(len(codes)), key=lambda c: -sizes[c]):
        follows = not nested or is_nested(codes[nested[-1]], codes[column], sizes[nested[-1]])
        (nested if follows else crossed).append(column)
    return nested, crossed


def dense_size(codes: Sequence[Codes]) -> int:
    """The number of levels that are crossed with the nested columns."""
    return sum(int(codes[c].max()) + 1 for c in split_columns(codes)[1])


def check_dense_size(size: int, remedy: str = "glmc") -> None:
    if size > MAX_DENSE:
        raise DataError(
            f"The crossed table is too large: beside the largest hierarchy there are {size:,} "
            f"levels, and the limit is {MAX_DENSE:,}. Merge levels of the smaller factor, or use "
            f"{remedy}, which has no such limit."
        )


@dataclass(frozen=True, kw_only=True)
class _Crossing:
    """The sorted pairs of a nested column's level and a crossed position that share a group."""

    level: Codes
    position: Codes
    of_group: Codes  # crossed columns × groups: the pair that each belongs to
    shape: tuple[int, int]

    @property
    def is_dense(self) -> bool:
        """Whether the pairs fill so much of their matrix that a plain one is faster."""
        return self.shape[0] * self.shape[1] <= max(8 * len(self.level), 4096)

    def matrix(self, values: Floats) -> Any:
        """The levels × positions matrix that has these values at the pairs."""
        if self.is_dense:
            dense = np.zeros(self.shape)
            dense[self.level, self.position] = values
            return dense
        return scipy.sparse.csr_array((values, self.position, self.starts), self.shape)

    @cached_property
    def starts(self) -> Codes:
        return np.searchsorted(self.level, np.arange(self.shape[0] + 1)).astype(np.int32)

    @cached_property
    def batches(self) -> list[Codes]:
        """The pairs as arrays of levels × n, which each hold some levels with exactly n pairs."""
        counts, batches = np.diff(self.starts), []
        for n in np.unique(counts).tolist():
            pairs = self.starts[:-1][counts == n, None] + np.arange(n)
            batches += np.array_split(pairs, min(pairs.size * n // _CHUNK + 1, len(pairs)))
        return batches

    def product_on_pairs(self, values: Floats, square: Floats) -> Floats:
        """matrix(values) @ square at the pairs, for a symmetric square matrix."""
        if self.is_dense:
            return (self.matrix(values) @ square)[self.level, self.position]
        result = np.empty(len(values))
        for pairs in self.batches:  # a level needs the square only where its own positions meet
            position = self.position[pairs].astype(np.intp)
            blocks = square.take((position * len(square))[:, :, None] + position[:, None, :])
            result[pairs] = np.einsum("lij,lj->li", blocks, values[pairs])
        return result


class Layout:
    """The order of elimination and its index maps, which do not depend on the variances."""

    def __init__(self, codes: Sequence[Codes]) -> None:
        self.codes = list(codes)
        self.sizes = [int(column.max()) + 1 for column in codes]
        ends = np.cumsum(self.sizes).tolist()
        self.spans = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.total: int = ends[-1]

        groups = np.arange(len(codes[0]))
        # For each level of each column, one group that lies in it.
        self.members = [map_levels(c, groups, n) for c, n in zip(codes, self.sizes, strict=True)]

        self.nested, self.crossed = split_columns(codes)
        self.dense = sum(self.sizes[c] for c in self.crossed)
        check_dense_size(self.dense)
        self.parent = {
            (c, d): codes[d][self.members[c]].astype(np.intp)
            for c, d in combinations(self.nested, 2)
        }
        if not self.crossed:
            return
        self.crossed_entries = np.concatenate(
            [np.arange(self.total)[self.spans[c]] for c in self.crossed]
        )
        starts = np.cumsum([0, *(self.sizes[c] for c in self.crossed)])
        self.position = {
            c: codes[c] + start for c, start in zip(self.crossed, starts, strict=False)
        }
        self.crossing = {c: self._cross(c) for c in self.nested}
        self.pair_above = {
            (c, d): map_levels(
                self.crossing[c].of_group, self.crossing[d].of_group, len(self.crossing[c].level)
            )
            for c, d in self.parent
        }

    def _cross(self, column: int) -> _Crossing:
        levels = np.tile(self.codes[column], len(self.crossed))
        positions = np.concatenate(list(self.position.values()))
        shape = (self.sizes[column], self.dense)
        pair, parts = combine([(levels, shape[0]), (positions, shape[1])], len(levels))
        level, position = np.ascontiguousarray(parts.T)
        return _Crossing(
            level=level,
            position=position,
            of_group=pair.astype(np.intp).reshape(len(self.crossed), -1),
            shape=shape,
        )

    def to_levels(self, values: Floats, scales: Floats) -> Floats:
        """ΛᵀZᵀ·values, for random intercepts with these standard deviations."""
        columns = zip(self.codes, self.sizes, scales, strict=True)
        return np.concatenate([scale * sum_by(c, values, size) for c, size, scale in columns])

    def to_groups(self, effects: Floats, scales: Floats) -> Floats:
        """ZΛ·effects, for random intercepts with these standard deviations."""
        columns = zip(self.codes, self.spans, scales, strict=True)
        return reduce(iadd, ((scale * effects[span])[c] for c, span, scale in columns))


class Factorisation:
    """The factors of M. ``products(c, d)`` gives each group's share of the entries of M - I."""

    def __init__(self, layout: Layout, products: PerGroup) -> None:
        self.layout = layout
        nested, sizes = layout.nested, layout.sizes
        entry = {
            (c, d): sum_by(layout.codes[c], products(c, d), sizes[c])
            for c, d in combinations_with_replacement(nested, 2)
        }
        self.pivot: dict[int, Floats] = {}
        self.multiplier: dict[tuple[int, int], Floats] = {}
        for position, c in enumerate(nested):
            self.pivot[c] = np.maximum(entry[c, c], 0) + 1
            above = nested[position + 1 :]
            self.multiplier |= {(c, d): entry[c, d] / self.pivot[c] for d in above}
            for d, e in combinations_with_replacement(above, 2):
                update = self.multiplier[c, d] * entry[c, e]
                entry[d, e] -= sum_by(layout.parent[c, d], update, sizes[d])
        self.logdet = float(sum(np.log(pivot).sum() for pivot in self.pivot.values()))
        if layout.crossed:
            self._factorise_crossed(products)

    def _factorise_crossed(self, products: PerGroup) -> None:
        layout, size = self.layout, self.layout.dense
        links = {}
        for c, crossing in layout.crossing.items():
            values = np.concatenate([products(c, d) for d in layout.crossed])
            links[c] = sum_by(crossing.of_group.ravel(), values, len(crossing.level))
        # The Cholesky factor reads the upper triangle only.
        pairs = list(combinations_with_replacement(layout.crossed, 2))
        schur = sum_by(
            np.concatenate([layout.position[c] * size + layout.position[d] for c, d in pairs]),
            np.concatenate([products(c, d) for c, d in pairs]),
            size * size,
        ).reshape(size, size)
        self.link: dict[int, Floats] = {}  # the multipliers toward the crossed columns, by pair
        self.link_matrix = {}
        for position, c in enumerate(layout.nested):
            crossing = layout.crossing[c]
            for d in layout.nested[position + 1 :]:
                update = self.multiplier[c, d][crossing.level] * links[c]
                links[d] -= sum_by(layout.pair_above[c, d], update, len(links[d]))
            self.link[c] = links[c] / self.pivot[c][crossing.level]
            self.link_matrix[c] = crossing.matrix(self.link[c])
            if crossing.is_dense:
                root = self.link_matrix[c].T * np.sqrt(self.pivot[c])
                schur = scipy.linalg.blas.dsyrk(-1.0, root, 1.0, schur.T, lower=1, overwrite_c=1).T
            else:
                gram = crossing.matrix(links[c]).T @ self.link_matrix[c]
                schur -= gram.toarray(order="F").T  # it is symmetric, and this order needs no copy
        schur.flat[:: size + 1] += 1
        self.cholesky, failed = scipy.linalg.lapack.dpotrf(schur.T, lower=1, overwrite_a=1)
        if failed:
            raise DataError(
                "The residual variance is next to zero beside the others, so the equations have "
                "no accurate solution. The terms explain the response exactly."
            )
        self.logdet += 2 * float(np.log(self.cholesky.diagonal()).sum())

    def solve(self, right: Floats) -> Floats:
        """M⁻¹ @ right, for a vector or a matrix."""
        layout = self.layout
        result = right.reshape(layout.total, -1).copy()
        part = [result[span] for span in layout.spans]
        for (c, d), passing in self._to_parent.items():
            part[d] -= passing @ part[c]
        if layout.crossed:
            crossed = result[layout.crossed_entries]
            for c in layout.nested:
                crossed -= self.link_matrix[c].T @ part[c]
            crossed = self._solve_crossed(crossed)
            result[layout.crossed_entries] = crossed
        for position, c in reversed(list(enumerate(layout.nested))):
            part[c] /= self.pivot[c][:, None]
            if layout.crossed:
                part[c] -= self.link_matrix[c] @ crossed
            for d in layout.nested[position + 1 :]:
                part[c] -= self._to_parent[c, d].T @ part[d]
        return result.reshape(right.shape)

    @cached_property
    def _to_parent(self) -> dict[tuple[int, int], Any]:
        """The multipliers between nested columns, as sparse matrices of parents × children."""
        layout = self.layout
        return {
            (c, d): scipy.sparse.csc_array(
                (values, layout.parent[c, d], np.arange(len(values) + 1)),
                (layout.sizes[d], len(values)),
            )
            for (c, d), values in self.multiplier.items()
        }

    def _solve_crossed(self, right: Floats) -> Floats:
        if right.shape[1] > 1:
            return scipy.linalg.lapack.dpotrs(self.cholesky, right, lower=1)[0]
        half = scipy.linalg.blas.dtrsv(self.cholesky, right[:, 0], lower=1)  # faster for a vector
        return scipy.linalg.blas.dtrsv(self.cholesky, half, lower=1, trans=1)[:, None]

    @cached_property
    def inverse(self) -> dict[tuple[int, int], Floats]:
        """For any two columns, the entry of M⁻¹ between each group's levels in them."""
        layout = self.layout
        by_group: dict[tuple[int, int], Floats] = {}
        if layout.crossed:
            lower = scipy.linalg.lapack.dpotri(self.cholesky, lower=1)[0]  # zeros above
            square = np.add(lower, lower.T, order="C")
            np.fill_diagonal(square, lower.diagonal())
            for c, d in combinations_with_replacement(layout.crossed, 2):
                by_group[c, d] = square[layout.position[c], layout.position[d]]

        among: dict[tuple[int, int], Floats] = {}  # per level of the finer column
        toward: dict[int, Floats] = {}  # per pair of a level and a crossed position
        for position, c in reversed(list(enumerate(layout.nested))):
            above = layout.nested[position + 1 :]
            if layout.crossed:
                crossing = layout.crossing[c]
                seen = {d: toward[d][layout.pair_above[c, d]] for d in above}
                toward[c] = -crossing.product_on_pairs(self.link[c], square)
                for d in above:
                    toward[c] -= self.multiplier[c, d][crossing.level] * seen[d]
                seen[c] = toward[c]
                for d, pair in zip(layout.crossed, crossing.of_group, strict=True):
                    by_group[c, d] = toward[c][pair]
            for d in [*above, c]:
                value = 1 / self.pivot[c] if d == c else np.zeros(layout.sizes[c])
                for e in above:
                    pair = (d, e) if (d, e) in among else (e, d)
                    other = among[pair] if d == c else among[pair][layout.parent[c, pair[0]]]
                    value -= self.multiplier[c, e] * other
                if layout.crossed:
                    value -= sum_by(crossing.level, self.link[c] * seen[d], len(value))
                among[c, d] = value
                by_group[c, d] = value[layout.codes[c]]
        return by_group | {(d, c): value for (c, d), value in by_group.items()}

    def group_covariances(self, scales: Floats) -> Floats:
        """Terms × groups: the posterior covariance of a term's v with the group's summed effect."""
        terms = range(len(scales))
        return np.array([sum(scales[s] * self.inverse[t, s] for s in terms) for t in terms])

    def credibilities(self) -> list[Floats]:
        """1 - diag(M⁻¹) by column: how much of each effect's variance the data explain."""
        return [1 - self.inverse[c, c][members] for c, members in enumerate(self.layout.members)]


def factorise(layout: Layout, scales: Floats, curvature: Floats) -> Factorisation:
    """M for random intercepts, from their standard deviations and each group's W."""
    return Factorisation(layout, lambda c, d: scales[c] * scales[d] * curvature)
