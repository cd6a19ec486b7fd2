"""The fixed part's information with the random terms integrated out: equation (E1).

On the log scale, with working weights W and each tier's constant K on the diagonal of Κ, it is

    XᵀWX + penalty - Mᵀ(ZᵀWZ + Κ)⁻¹M,    M = ZᵀWX.

Jewell's recursion solves one hierarchy's part of that system exactly. Crossed hierarchies take
conjugate gradients with those solutions as the preconditioner, so no levels × levels matrix is
formed. scipy's solver takes one column at a time, and needs a product with the whole system.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import scipy

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.recursion import Hierarchy, Recursion, tier_levels
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.portfolio.cells import Cells

_PRECISION = 1e-7  # of each column's information
_MAX_STEPS = 500


@dataclass(frozen=True)
class RandomPart:
    """The random terms as they stand in a fit, with each group's log relativity and each K."""

    cells: Cells
    of_group: Floats
    power: float
    hierarchies: Sequence[Hierarchy]
    constants: Sequence[Sequence[float]]

    def ratios(self) -> Floats:
        return 1 / np.maximum(np.concatenate(self.constants), 1e-300)

    def information(self, design: DesignMatrix, log_mean: Floats) -> Floats:
        """Return (E1) without the penalty. A K of zero is raised a little to keep it regular."""
        least = 1e-9 * float(self.cells.weights.per_group(raised(log_mean, 2 - self.power)).sum())
        positive = [[max(k, least) for k in own] for own in self.constants]
        means = Means(self.cells, log_mean, self.of_group)
        return joint_information(design, 0.0, means, self.power, self.hierarchies, positive)


def joint_information(
    design: DesignMatrix,
    penalty: Floats | float,
    means: Means,
    power: float,
    hierarchies: Sequence[Hierarchy],
    constants: Sequence[Sequence[float]],
) -> Floats:
    """Return (E1) at a dispersion of 1. ``constants`` has each hierarchy's K, by tier."""
    cells = means.cells
    on_patterns, on_groups = (raised(v, 2 - power) for v in (means.of_pattern, means.of_group))
    information = design.gram(cells.weights.per_pattern(on_groups) * on_patterns) + penalty
    of_group = cells.weights.per_group(on_patterns) * on_groups
    of_cell = cells.sums.weight * on_patterns[cells.pattern] * on_groups[cells.group]
    tiers = zip(hierarchies, constants, strict=True)
    solvers = [_TierSolver(h, own, of_group) for h, own in tiers if np.isfinite(own).any()]
    if not solvers:
        return information
    right = [
        design.premultiplied(solver.leaf[cells.group], cells.pattern, of_cell, solver.size)
        for solver in solvers
    ]
    explained = _quadratic_form(solvers, of_group, np.concatenate(right), information.diagonal())
    return information - (explained + explained.T) / 2


class _TierSolver:
    """Multiplies by (B + G⁻¹)⁻¹, where G is the covariance of the leaves' summed effects over φ."""

    def __init__(self, hierarchy: Hierarchy, constants: Sequence[float], weights: Floats) -> None:
        # The lowest tiers are the largest, and those without a variance add nothing.
        depth = int(np.flatnonzero(np.isfinite(constants))[-1]) + 1
        parents, ratios = hierarchy.parents[:depth], 1 / np.array(constants[:depth])
        self.leaf = tier_levels(hierarchy.leaf, hierarchy.parents)[depth - 1]
        self.size = len(parents[-1])
        self.recursion = Recursion(sum_by(self.leaf, weights, self.size), parents, ratios)

    def solve(self, right: Floats) -> Floats:
        return self.recursion.descend(self.recursion.climb(right), 0.0)[-1]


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
