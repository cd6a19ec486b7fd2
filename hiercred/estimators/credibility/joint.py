"""The equations of the fixed part and the random terms together, on the log scale.

With working weights W, and each level's constant K on the diagonal of Κ, their matrix is

    | XᵀWX   Mᵀ       |
    | M      ZᵀWZ + Κ |,    M = ZᵀWX.

Eliminating the levels leaves the fixed part's information (E1), XᵀWX - Mᵀ(ZᵀWZ + Κ)⁻¹M. Jewell's
recursion eliminates the largest hierarchy exactly. The hierarchies that are crossed with it take a
dense factorisation if they are small, and otherwise conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.credibility.recursion import Hierarchy, Ratios, Recursion, tier_levels
from hiercred.formula.matrices.indexed import tabulate
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.portfolio.cells import Cells

_PRECISION, _MAX_STEPS = 1e-7, 500  # of conjugate gradients; the first is relative
_SAME_WEIGHTS = 1e-4  # a mean relative change that the choice of smoothness does not notice
_CHUNK = 2048  # levels at a time, so that they stay in the cache
_LEAST_K = 1e-9  # as a share of all the information; a K of zero would make the matrix singular


@dataclass(frozen=True)
class RandomPart:
    """The random terms as they stand in a fit, with each group's log relativity and each K."""

    systems: JointSystems
    of_group: Floats
    power: float
    constants: Sequence[Sequence[float]]

    def ratios(self) -> Floats:
        return 1 / np.maximum(np.concatenate(self.constants), 1e-300)

    def information(self, design: DesignMatrix, log_mean: Floats) -> Floats:
        """Return (E1) without the penalty."""
        weights = Means(self.systems.cells, log_mean, self.of_group).expected(self.power)
        total = float(weights.sum())
        ratios = _inverted([regular(own, total) for own in self.constants])
        return self.systems.at(weights, ratios, _SAME_WEIGHTS).information


def regular(constants: Sequence[float], information: float) -> list[float]:
    """Raise any K that is next to nothing beside the portfolio's whole ``information``."""
    return [max(k, _LEAST_K * information) for k in constants]


def joint_information(
    design: DesignMatrix,
    penalty: Floats | float,
    means: Means,
    power: float,
    hierarchies: Sequence[Hierarchy],
    constants: Sequence[Sequence[float]],
) -> Floats:
    """Return (E1) at a dispersion of 1. ``constants`` has each hierarchy's K, by tier."""
    systems, ratios = JointSystems(design, means.cells, hierarchies), _inverted(constants)
    return systems.at(means.expected(power), ratios).information + penalty


def _inverted(constants: Sequence[Sequence[float]]) -> list[Ratios]:
    return [[1 / k for k in own] for own in constants]


class _Unknowns:
    """The levels of a hierarchy's lowest tier with a variance, which is its ``depth``-th."""

    def __init__(self, number: int, hierarchy: Hierarchy, depth: int) -> None:
        self.number, self.parents = number, hierarchy.parents[:depth]
        leaves, self.size = np.arange(len(hierarchy.parents[-1])), len(self.parents[-1])
        self.of_leaf = tier_levels(leaves, hierarchy.parents)[depth - 1]
        self.of_group = self.of_leaf[hierarchy.leaf]


class _CrossProducts:
    """XᵀWX, M and ZᵀWZ, which cost the passes over the cells. The largest hierarchy comes first."""

    def __init__(
        self, design: DesignMatrix, cells: Cells, weights: Floats, unknowns: Sequence[_Unknowns]
    ) -> None:
        self.unknowns = sorted(unknowns, key=lambda own: -own.size)
        self.gram = design.gram(sum_by(cells.pattern, weights, cells.shape[0]))
        self.mixed = _mixed_products(design, cells, weights, self.unknowns)
        of_group = sum_by(cells.group, weights, cells.shape[1])
        self.information = [sum_by(own.of_group, of_group, own.size) for own in self.unknowns]
        if len(unknowns) > 1:
            largest, *others = self.unknowns
            self.to_largest = _joined([[_table(largest, own, of_group) for own in others]])
            grid: list[list[Any]] = [[None] * len(others) for _ in others]
            for (i, first), (j, second) in combinations(enumerate(others), 2):
                grid[i][j] = _table(first, second, of_group)
                grid[j][i] = grid[i][j].T
            self.among = _joined(grid) if len(others) > 1 else None


class JointSystems:
    """Makes a fit's systems. New constants with the same weights need no new products."""

    def __init__(
        self, design: DesignMatrix, cells: Cells, hierarchies: Sequence[Hierarchy]
    ) -> None:
        self.design, self.cells, self.hierarchies = design, cells, hierarchies
        self._kept: tuple[list[int], Floats, _CrossProducts] | None = None

    def at(self, weights: Floats, ratios: Sequence[Ratios], change: float = 0.0) -> JointSystem:
        """Take a weight per entry. Within a mean relative ``change`` they count as the last."""
        depths = [max((t + 1 for t, r in enumerate(own) if np.any(r)), default=0) for own in ratios]
        kept = self._kept
        if not (kept and kept[0] == depths and relative_change(weights, kept[1]) <= change):
            kept = self._kept = None  # so that the two are not in memory together
            pairs = enumerate(zip(self.hierarchies, depths, strict=True))
            unknowns = [_Unknowns(number, own, depth) for number, (own, depth) in pairs if depth]
            products = _CrossProducts(self.design, self.cells, weights, unknowns)
            kept = self._kept = depths, weights, products
        return JointSystem(kept[2], ratios)


def relative_change(new: Floats, old: Floats) -> float:
    """Return the mean relative change of values that are not negative."""
    change = new - old
    return float(np.abs(change, out=change).sum() / max(min(new.sum(), old.sum()), 1e-300))


class _Block:
    """One hierarchy's own equations."""

    def __init__(self, unknowns: _Unknowns, information: Floats, ratios: Ratios) -> None:
        self.number, self.size, self.of_leaf = unknowns.number, unknowns.size, unknowns.of_leaf
        self.recursion = Recursion(information, unknowns.parents, ratios[: len(unknowns.parents)])

    def solve(self, right: Floats) -> Floats:
        """Multiply by (B + G⁻¹)⁻¹, where G is the covariance of the summed effects over φ."""
        return self.recursion.descend(self.recursion.climb(right), 0.0)[-1]

    def quadratic_form(self, right: Floats) -> Floats:
        """Return rightᵀ·solve(right) as a sum of squares over the tiers, which halves the work."""
        own, form = self.recursion, np.zeros((right.shape[1],) * 2)
        for sums, ratio, complement in zip(
            own.climb(right), own.ratios, own.complements, strict=True
        ):
            scales = np.sqrt(ratio * complement)[:, None]
            for start in range(0, len(sums), _CHUNK):
                root = sums[start : start + _CHUNK] * scales[start : start + _CHUNK]
                form += root.T @ root
        return form


class JointSystem:
    """The matrix with the levels eliminated."""

    def __init__(self, products: _CrossProducts, ratios: Sequence[Ratios]) -> None:
        self.information = gram = products.gram
        pairs = zip(products.unknowns, products.information, strict=True)
        self._blocks = [_Block(own, information, ratios[own.number]) for own, information in pairs]
        if not self._blocks:
            return
        self._mixed, *others = products.mixed
        explained = self._blocks[0].quadratic_form(self._mixed)
        if others:
            self._crossed = _Crossed(self._blocks, products)
            right = np.concatenate(others) - self._crossed.through_largest(self._mixed)
            left = gram.diagonal() - explained.diagonal()
            # This is how far the crossed levels give way to each coefficient.
            self._giving_way, residual = self._crossed.solve(right, left)
            # With the residual, the error is of the second order in that of the solution.
            explained += (right + residual).T @ self._giving_way
        self.information = gram - (explained + explained.T) / 2

    def _by_block(self, scores: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Return the largest hierarchy's scores, and the others' once it is eliminated."""
        largest, *others = (sum_by(b.of_leaf, scores[b.number], b.size) for b in self._blocks)
        if not others:
            return largest, np.zeros(0)
        return largest, np.concatenate(others) - self._crossed.through_largest(largest)

    def absorbed(self, scores: Sequence[Floats]) -> Floats:
        """Return what the levels take of the coefficients' score. ``scores`` are the leaves'."""
        largest, others = self._by_block(scores)
        taken = self._blocks[0].solve(largest) @ self._mixed
        return taken + others @ self._giving_way if len(others) else taken

    def leaf_steps(self, scores: Sequence[Floats], step: Floats) -> list[Floats]:
        """Return the moves of each hierarchy's leaves that go with the coefficients' step."""
        largest, others = self._by_block(scores)
        moves = []
        if len(others):
            crossed = self._crossed.solve(others[:, None])[0][:, 0]
            crossed -= self._giving_way @ step
            largest -= self._crossed.to_largest @ crossed
            moves = np.split(crossed, self._crossed.starts)
        moves.insert(0, self._blocks[0].solve(largest - self._mixed @ step))
        steps: list[Floats] = [np.zeros(len(own)) for own in scores]
        for block, move in zip(self._blocks, moves, strict=True):
            steps[block.number] = move[block.of_leaf]
        return steps


def _mixed_products(
    design: DesignMatrix, cells: Cells, weights: Floats, blocks: Sequence[_Unknowns]
) -> list[Floats]:
    """Return each hierarchy's M. Those with few combinations of levels share a pass."""
    few = len(weights) // design.shape[1]
    passes: list[tuple[Codes, int, list[_Unknowns]]] = []
    for block in blocks:
        for place, (codes, size, members) in enumerate(passes):
            if size * block.size <= 4 * few:  # seldom do all combinations occur
                both, filled = combine([(codes, size), (block.of_group, block.size)], len(codes))
                passes[place] = both, len(filled), [*members, block]
                break
        else:
            passes.append((block.of_group.astype(np.int32), block.size, [block]))
    products = {}
    for codes, size, members in passes:
        shared = design.premultiplied(codes.take(cells.group), cells.pattern, weights, size)
        for block in members:
            level = map_levels(codes, block.of_group, size)
            summing = scipy.sparse.csc_array((np.ones(size), level, np.arange(size + 1)))
            products[block] = shared if len(members) == 1 else summing @ shared
    return [products[block] for block in blocks]


def _table(first: _Unknowns, second: _Unknowns, weights: Floats) -> Any:
    return tabulate(first.of_group, second.of_group, weights, (first.size, second.size))


def _joined(grid: list[list[Any]]) -> Any:
    """Join a grid of tables, in which None stands for zeros. It is dense if they all are."""
    if any(map(scipy.sparse.issparse, chain.from_iterable(grid))):
        tables = [[t if t is None else scipy.sparse.coo_array(t) for t in row] for row in grid]
        return scipy.sparse.bmat(tables, format="csr")
    heights = [next(len(table) for table in row if table is not None) for row in grid]
    rows = zip(grid, heights, strict=True)
    return np.block([[np.zeros((n, n)) if t is None else t for t in row] for row, n in rows])


class _Crossed:
    """The equations (P⁻¹ + E)·x = right of the smaller blocks, once the largest is eliminated.

    P multiplies by each block's own solution, and E is how the blocks act on one another.
    """

    def __init__(self, blocks: Sequence[_Block], products: _CrossProducts) -> None:
        self.largest, *self.blocks = blocks
        self.starts = np.cumsum([block.size for block in self.blocks[:-1]], dtype=int)
        self.to_largest, self.among = products.to_largest, products.among

    def _own(self, right: Floats) -> Floats:
        parts = zip(self.blocks, np.split(right, self.starts), strict=True)
        return np.concatenate([block.solve(part) for block, part in parts])

    def through_largest(self, right: Floats) -> Floats:
        """Return how the largest block's solution for this right side acts on the others."""
        return self.to_largest.T @ self.largest.solve(right)

    def _mutual(self, effects: Floats) -> Floats:
        taken = self.through_largest(self.to_largest @ effects)
        return -taken if self.among is None else self.among @ effects - taken

    def solve(self, right: Floats, left: Floats | None = None) -> tuple[Floats, Floats]:
        """Return x and its residual.

        A column's precision is relative to ``left`` - rightᵀx, or else to rightᵀx. scipy's
        conjugate gradients take one column at a time, and would need the product with P⁻¹.
        """
        direction = self._own(right)

        def dots(first: Floats, second: Floats) -> Floats:
            return np.einsum("ij,ij->j", first, second)

        solution, residual = np.zeros_like(right), right.copy()
        unsolved = right.copy()  # P⁻¹·direction
        size, explained = dots(residual, direction), np.zeros(right.shape[1])
        for _ in range(_MAX_STEPS):
            product = self._mutual(direction)
            product += unsolved
            length = size / np.maximum(dots(direction, product), 1e-300)
            solution += length * direction
            residual -= length * product
            explained += length * size
            solved = self._own(residual)
            size, before = dots(residual, solved), np.maximum(size, 1e-300)
            scale = explained if left is None else abs(left - explained) + 1e-9 * abs(left)
            if (size <= _PRECISION * scale).all():
                break
            for old, new in ((direction, solved), (unsolved, residual)):
                old *= size / before
                old += new
        return solution, residual
