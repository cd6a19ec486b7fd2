"""The predicted random effects of a mixed model: equation (M5) of docs/methods.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.estimators.lmm.factorisation import Factorisation


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """The predicted random effects with their errors, the fixed effects' error included."""

    factorisation: Factorisation
    lambda_: Floats  # Λ
    spherical: Floats  # the effects are Λ times these
    dependence: Floats  # M⁻¹ΛᵀZᵀWX: how they fall as the fixed effects rise
    fixed_covariance: Floats
    scale: float

    def combination(
        self, loadings: Floats, groups: Codes, fixed: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Σ loadings[c]·effect[c] at some groups, and its standard error.

        With ``fixed``, the error is that of this sum plus ``fixed @ coefficients``.
        """
        layout, weights = self.factorisation.layout, loadings @ self.lambda_
        used = np.flatnonzero(weights).tolist()
        value, variance = np.zeros((2, len(groups)))
        by_fixed = np.zeros((len(groups), self.dependence.shape[1]))  # minus the slope in β
        if fixed is not None:
            by_fixed -= fixed
        for c in used:
            levels = layout.codes[c][groups] + layout.spans[c].start
            value += weights[c] * self.spherical[levels]
            by_fixed += weights[c] * self.dependence[levels]
            for d in used:
                variance += weights[c] * weights[d] * self.factorisation.inverse[c, d][groups]
        from_fixed = ((by_fixed @ self.fixed_covariance) * by_fixed).sum(axis=1)
        return value, np.sqrt(np.maximum(self.scale * variance + from_fixed, 0))

    def edf(self, columns: slice) -> float:
        """These columns' share of the trace of the hat matrix: equation (M5)."""
        spans = self.factorisation.layout.spans[columns]
        explained = sum(z.sum() for z in self.factorisation.credibilities()[columns])
        dependence = self.dependence[spans[0].start : spans[-1].stop]
        taken_by_fixed = np.vdot(dependence @ self.fixed_covariance, dependence) / self.scale
        return max(float(explained - taken_by_fixed), 0.0)
