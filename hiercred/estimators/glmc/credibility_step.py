"""What one hierarchy's credibility step has found, in the forms that its users need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.credibility.jewell import HierarchyFit
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.portfolio.cells import Sums


@dataclass(frozen=True, kw_only=True)
class CredibilityStep:
    """One hierarchy fitted to y/μ, where μ is the GLM's mean times the other hierarchies."""

    fit: HierarchyFit
    leaves: Sums
    within: float
    power: float

    def log_relativities(self) -> Floats:
        """Return each leaf's log relativity, with those of its parents added."""
        total = np.zeros(1)
        for tier in self.fit.tiers:
            total = total[tier.parent] + np.log(tier.relativity)
        return total

    def sums(self) -> LeafSums:
        """A and B with the collective taken into μ, so that the recursion starts from 1."""
        information = self.leaves.weight * self.fit.mean ** (2 - self.power)
        actual = information * self.leaves.mean / self.fit.mean
        return LeafSums(actual, information, float(np.log(self.fit.mean)))

    def constants(self) -> list[float]:
        """Each tier's K, in the unit of those sums."""
        return [tier.k * self.fit.mean ** (2 - self.power) for tier in self.fit.tiers]
