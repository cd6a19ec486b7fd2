"""The normal approximation to a Tweedie mixed model's posterior, from which its errors come.

W is minus the second derivative of the log-likelihood in the log mean, and M = ΛᵀZᵀWZΛ + I.
"""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.irls import raised
from hiercred.estimators.glmm.mixed_model import MixedModel
from hiercred.estimators.lmm.factorisation import Factorisation
from hiercred.portfolio.cells import Cells


def cell_curvature(
    cells: Cells, log_mean: Floats, in_actual: Floats, in_expected: Floats, power: float
) -> Floats:
    """φ·W = (p-1)·a + (2-p)·b for each cell, with the groups' log relativities in a and in b."""
    of_cell = log_mean[cells.pattern]
    curvature = (2 - power) * raised(of_cell + in_expected[cells.group], 2 - power)
    if power != 1:
        on_claims = raised(of_cell + in_actual[cells.group], 1 - power)
        curvature += (power - 1) * cells.sums.mean * on_claims
    return cells.sums.weight * curvature


def conditional_information(model: MixedModel, curvature: Floats) -> Floats:
    """XᵀWX + S, from each cell's W: the information were the random effects known."""
    by_pattern = sum_by(model.cells.pattern, curvature, model.cells.shape[0])
    return model.basis.matrix.gram(by_pattern) + model.precision


def fixed_information(
    model: MixedModel, factorisation: Factorisation, scales: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """The fixed effects' information (E1) with the random ones integrated out, and M⁻¹ΛᵀZᵀWX."""
    cells, design, layout = model.cells, model.basis.matrix, factorisation.layout
    mixed = np.concatenate(
        [
            scale * design.premultiplied(codes[cells.group], cells.pattern, curvature, size)
            for codes, size, scale in zip(layout.codes, layout.sizes, scales, strict=True)
        ]
    )
    dependence = factorisation.solve(mixed)
    return conditional_information(model, curvature) - mixed.T @ dependence, dependence
