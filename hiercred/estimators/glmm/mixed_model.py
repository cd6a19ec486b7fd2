"""The Tweedie mixed model as both of its approximations take it, and what both give back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hiercred.arrays import Codes, Floats
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.power import Family
from hiercred.estimators.glmm.mean_field import Term
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.estimators.lmm.factorisation import Layout, dense_size
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_FEW_CROSSED = 500  # levels whose dense factorisation costs little beside the quadrature


@dataclass(frozen=True, kw_only=True)
class MixedModel:
    """Equation (G1) of docs/methods.md."""

    cells: Cells
    basis: Basis  # X; its first column is the intercept
    offset: Floats
    precision: Floats  # S: the smooth terms take ½βᵀSβ from the log-likelihood
    smoothness: Floats | None  # each smooth term's λ over the dispersion, from which S is made
    family: Family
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
        """The same by hierarchy and tier."""
        return [[self.constant(term) for term in tiers] for tiers in model.tiers]

    def groups(self, model: MixedModel) -> LevelLikelihood:
        """Each group's likelihood, from the fixed part."""
        return LevelLikelihood.of_groups(model.cells, self.log_mean, self.dispersion, self.power)
