"""The fixed part's information with the random terms integrated out: equation (E1).

On the log scale, with working weights W and each tier's constant K on the diagonal of Κ, it is

    XᵀWX + penalty - Mᵀ(ZᵀWZ + Κ)⁻¹M,    M = ZᵀWX.

Jewell's recursion solves one hierarchy's part of that system exactly. Crossed hierarchies take
conjugate gradients with those solutions as the preconditioner, so no levels × levels matrix is
formed. scipy's take one column at a time, and would need the system's own product besides.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.formula.matrices.matrix import DesignMatrix

_PRECISION = 1e-7  # of each column's information
_MAX_STEPS = 500


def joint_information(
    design: DesignMatrix,
    penalty: Floats,
    means: Means,
    power: float,
    hierarchies: Sequence[Hierarchy],
    constants: Sequence[Sequence[float]],
) -> Floats:
    """At a dispersion of 1. ``constants`` has each hierarchy's K = φ/variance, by tier."""
    cells = means.cells
    on_patterns, on_groups = (raised(v, 2 - power) for v in (means.of_pattern, means.of_group))
    information = design.gram(cells.weights.per_pattern(on_groups) * on_patterns) + penalty
    of_group = cells.weights.per_group(on_patterns) * on_groups
    of_cell = cells.sums.weight * on_patterns[cells.pattern] * on_groups[cells.group]
    live = [(h, k) for h, k in zip(hierarchies, constants, strict=True) if np.isfinite(k).any()]
    if not live:
        return information

    solvers, right = [], []
    for hierarchy, own in live:
        # Tiers without a variance at the bottom add nothing, and are the largest.
        depth = int(np.flatnonzero(np.isfinite(own))[-1]) + 1
        leaf = hierarchy.leaf
        for parent in reversed(hierarchy.parents[depth:]):
            leaf = parent[leaf]
        solvers.append(_TierSolver(leaf, hierarchy.parents[:depth], own, of_group))
        size = len(hierarchy.parents[depth - 1])
        right.append(design.premultiplied(leaf[cells.group], cells.pattern, of_cell, size))
    explained = _quadratic_form(solvers, of_group, np.concatenate(right), information.diagonal())
    return information - (explained + explained.T) / 2


class _TierSolver:
    """Multiplies by (B + G⁻¹)⁻¹, where G is the covariance of the leaves' summed effects over φ."""

    def __init__(
        self, leaf: Codes, parents: Sequence[Codes], constants: Sequence[float], weights: Floats
    ) -> None:
        self.leaf, self.parents, self.size = leaf, parents, len(parents[-1])
        self.ratios = [1 / k for k in constants[: len(parents)]]
        self.complements: list[Floats] = []
        self.to_parent: list[Any] = []
        information = sum_by(leaf, weights, self.size)
        for parent, ratio in zip(reversed(parents), reversed(self.ratios), strict=True):
            complement = 1 / (1 + ratio * information)
            information = sum_by(parent, information * complement, 0)
            self.complements.insert(0, complement[:, None])
            passing = scipy.sparse.csc_array((complement, parent, np.arange(len(parent) + 1)))
            self.to_parent.insert(0, passing)

    def solve(self, right: Floats) -> Floats:
        totals = [right]
        for passing in reversed(self.to_parent[1:]):
            totals.insert(0, passing @ totals[0])
        effects = totals[0] * (self.ratios[0] * self.complements[0])
        for tier in range(1, len(totals)):
            effects = effects[self.parents[tier]]
            effects += self.ratios[tier] * totals[tier]
            effects *= self.complements[tier]
        return effects


def _quadratic_form(
    solvers: Sequence[_TierSolver], weights: Floats, right: Floats, own: Floats
) -> Floats:
    """Mᵀ(P⁻¹ + C)⁻¹M, where P is the solvers and C couples the leaves of different hierarchies."""
    starts = np.cumsum([0, *(solver.size for solver in solvers)])

    def precondition(residual: Floats) -> Floats:
        parts = np.split(residual, starts[1:-1])
        return np.concatenate([s.solve(part) for s, part in zip(solvers, parts, strict=True)])

    if len(solvers) == 1:
        return right.T @ solvers[0].solve(right)
    positions = [solver.leaf + start for solver, start in zip(solvers, starts, strict=False)]
    rows, columns = map(np.concatenate, zip(*permutations(positions, 2), strict=True))
    values = np.tile(weights, len(rows) // len(weights))
    coupling = scipy.sparse.csr_array((values, (rows, columns)), (starts[-1],) * 2)

    def dots(first: Floats, second: Floats) -> Floats:
        return np.einsum("ij,ij->j", first, second)

    solution, residual = np.zeros_like(right), right.copy()
    direction, unsolved = precondition(residual), residual.copy()  # unsolved = P⁻¹·direction
    size, remaining = dots(residual, direction), own.copy()
    for _ in range(_MAX_STEPS):
        product = coupling @ direction
        product += unsolved
        length = size / np.maximum(dots(direction, product), 1e-300)
        solution += length * direction
        residual -= length * product
        remaining -= length * size
        solved = precondition(residual)
        size, before = dots(residual, solved), np.maximum(size, 1e-300)
        if (size <= _PRECISION * remaining + 1e-16 * own).all():
            break
        for old, new in ((direction, solved), (unsolved, residual)):
            old *= size / before
            old += new
    return (right + residual).T @ solution  # its error is of the second order in the solution's
