"""What `lmm`, `crossed` and `regression` share: the response as a residual, and its products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.irls import solve_scaled
from hiercred.estimators.lmm.reml import Products, cross_products
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.models.common.random_effects import RandomEffects
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.read import Portfolio


@dataclass(frozen=True)
class Residuals:
    """The response less the offset and a first fit, so that a large mean costs no digits."""

    design: DesignMatrix  # of the coefficients that are still to be estimated
    coefficients: Floats  # of the first fit
    of_pattern: Floats  # what was taken off

    @classmethod
    def of(cls, portfolio: Portfolio, mean: float | None = None) -> Residuals:
        """Take off the least squares fit, or a known mean."""
        cells, fixed = portfolio.cells, portfolio.fixed
        design, offset = fixed.basis.matrix, fixed.offset
        if mean is not None:
            return cls(design.select(np.zeros(1, bool)), np.array([mean]), offset + mean)
        weights = sum_by(cells.pattern, cells.sums.weight, cells.shape[0])
        totals = sum_by(cells.pattern, cells.sums.weight * cells.sums.mean, cells.shape[0])
        coefficients = solve_scaled(
            design.gram(weights), design.transposed_dot(totals - weights * offset)
        )
        return cls(design, coefficients, design.dot(coefficients) + offset)

    def cells(self, cells: Cells) -> Cells:
        return cells.with_means(cells.sums.mean - self.of_pattern[cells.pattern])

    def products(self, random: RandomEffects, log_precision: float = 0.0) -> Products:
        cells = self.cells(random.portfolio.cells)
        columns = [None if values is None else values[cells.pattern] for values in random.values]
        return cross_products(random.layout, cells, self.design, columns, log_precision)
