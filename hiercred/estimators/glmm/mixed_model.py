"""The Tweedie mixed model and its estimates, which are the same under both approximations.

W is minus the second derivative of the log-likelihood in the log mean, and M = ΛᵀZᵀWZΛ + I.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.power import TweedieParameters
from hiercred.estimators.glmm.mean_field import Term
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.estimators.lmm.factorisation import Factorisation, Layout, dense_size
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_FEW_CROSSED = 500  # levels whose dense factorisation costs little beside the quadrature


@dataclass(frozen=True, kw_only=True)
class MixedModel:
    """Equation (G1) of docs/methods.md."""

    cells: Cells
    basis: Basis  # X; its first column is the intercept
    offset: Floats
    precision: Floats  # S: the penalised terms take ½βᵀSβ from the log-likelihood
    smoothness: Floats | None  # each penalised term's λ over the dispersion, from which S is made
    parameters: TweedieParameters
    levels: list[Codes]  # per random term, each group's level
    known: list[float | None]  # per random term, a variance that is not estimated
    hierarchies: list[Hierarchy]
    tiers: list[list[int]]  # per hierarchy, its terms from the top down

    @property
    def order(self) -> list[int]:
        """The terms in an order that does not depend on how the formula has them."""
        return [term for tiers in self.tiers for term in tiers]

    @cached_property
    def blocks(self) -> list[tuple[list[int], Layout]]:
        """The terms that a normal posterior takes together: all, or else each hierarchy's."""
        blocks = [self.order] if dense_size(self.levels) <= _FEW_CROSSED else self.tiers
        return [(terms, Layout([self.levels[term] for term in terms])) for terms in blocks]

    def terms(self, variances: Floats) -> list[Term]:
        """The random terms with these variances, and no effects yet."""
        return [
            Term(level, float(variance), holds_variance=known is not None)
            for level, variance, known in zip(self.levels, variances, self.known, strict=True)
        ]

    def cell_curvature(
        self, log_mean: Floats, in_actual: Floats, in_expected: Floats, power: float
    ) -> Floats:
        """φ·W = (p-1)·a + (2-p)·b for each cell, with the groups' log relativities in a and b."""
        cells = self.cells
        of_cell = log_mean[cells.pattern]
        curvature = (2 - power) * raised(of_cell + in_expected[cells.group], 2 - power)
        if power != 1:
            on_claims = raised(of_cell + in_actual[cells.group], 1 - power)
            curvature += (power - 1) * cells.sums.mean * on_claims
        return cells.sums.weight * curvature

    def information_given_effects(self, curvature: Floats) -> Floats:
        """XᵀWX + S, from each cell's W. It is β's information if the random effects are known."""
        by_pattern = sum_by(self.cells.pattern, curvature, self.cells.shape[0])
        return self.basis.matrix.gram(by_pattern) + self.precision

    def level_totals(self, level: Codes, values: Floats) -> Floats:
        """Levels × columns: the sum of X times the cells' values, over each level of a term."""
        cells, size = self.cells, int(level.max()) + 1
        return self.basis.matrix.premultiplied(level[cells.group], cells.pattern, values, size)

    def lost_to_effects(
        self, factorisation: Factorisation, scales: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        """What integrating the effects out takes from β's information (E1), and M⁻¹ΛᵀZᵀWX."""
        layout = factorisation.layout
        mixed = np.zeros((layout.total, self.basis.matrix.shape[1]))
        for level, span, scale in zip(layout.codes, layout.spans, scales, strict=True):
            if scale:
                mixed[span] = self.level_totals(level, scale * curvature)
        dependence = factorisation.solve(mixed)
        return mixed.T @ dependence, dependence


@dataclass(frozen=True, kw_only=True)
class MixedFit:
    coefficients: Floats  # β, in the standardised basis
    log_mean: Floats  # Xβ + offset, per pattern
    variances: Floats  # σ²
    dispersion: float
    power: float
    power_se: float | None
    llf: float
    iterations: int
    converged: bool

    def constant(self, term: int) -> float:
        """K = φ/σ²."""
        variance = float(self.variances[term])
        return self.dispersion / variance if variance else float("inf")

    def constants(self, model: MixedModel) -> list[list[float]]:
        """The constants K by hierarchy and tier."""
        return [[self.constant(term) for term in tiers] for tiers in model.tiers]

    def groups(self, model: MixedModel) -> LevelLikelihood:
        """Each group's A and B at the fixed part alone."""
        return LevelLikelihood.of_groups(model.cells, self.log_mean, self.dispersion, self.power)
