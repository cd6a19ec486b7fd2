"""The Tweedie deviance and Pearson's statistic, from cells whose mean is pattern × group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import raised
from hiercred.portfolio.cells import CellMatrix, Cells

PowerSums = Callable[[float], Floats]  # exponent e -> Σ w·yᵉ and Σ w·yᵉ·log y


@dataclass(frozen=True)
class Means:
    """The log mean of a cell is its pattern's part plus its group's part."""

    cells: Cells
    of_pattern: Floats
    of_group: Floats

    def _of_entries(self, factor: Floats, exponent: float) -> Floats:
        """Return each entry's factor times its μᵉ."""
        product = raised(self.of_pattern, exponent)[self.cells.pattern]
        product *= raised(self.of_group, exponent)[self.cells.group]
        product *= factor
        return product

    def actual(self, power: float) -> Floats:
        """Return a = w·y·μ^(1-p) for each entry of the cells."""
        return self._of_entries(self.cells.sums.weight * self.cells.sums.mean, 1 - power)

    def expected(self, power: float) -> Floats:
        """Return b = w·μ^(2-p) for each entry of the cells."""
        return self._of_entries(self.cells.sums.weight, 2 - power)

    def _sum(self, matrix: CellMatrix, exponent: float) -> float:
        """Σ M·μᵉ."""
        by_group = matrix.per_group(raised(self.of_pattern, exponent))
        return float((by_group * raised(self.of_group, exponent)).sum())

    def _moments(self, matrix: CellMatrix, exponent: float) -> tuple[float, float]:
        """Σ M·μᵉ and Σ M·μᵉ·log μ."""
        left, right = raised(self.of_pattern, exponent), raised(self.of_group, exponent)
        by_group = matrix.per_group(left) * right
        logged = matrix.per_group(left * self.of_pattern) @ right + by_group @ self.of_group
        return float(by_group.sum()), float(logged)

    def half_deviance(self, power: float, power_sums: PowerSums) -> tuple[float, float]:
        """Half the deviance, and its derivative in the power (zero at powers 1 and 2)."""
        low, high = 1 - power, 2 - power
        observed, observed_log = self._moments(self.cells.totals, low)
        expected, expected_log = self._moments(self.cells.weights, high)
        own, own_log = power_sums(high)
        if power == 1:
            return float(own_log - observed_log - observed + expected), 0.0
        if power == 2:
            return float(expected_log - own_log + observed - expected), 0.0
        value = (own - observed) / low - (own - expected) / high
        slope = (own - observed) / low**2 - (own_log - observed_log) / low
        slope -= (own - expected) / high**2 - (own_log - expected_log) / high
        return float(value), float(slope)

    def pearson(self, power: float) -> float:
        """Σ w(y - μ)² / μᵖ."""
        cells = self.cells
        raw = self._sum(cells.raw_squares, -power)
        cross = self._sum(cells.totals, 1 - power)
        statistic = raw - 2 * cross + self._sum(cells.weights, 2 - power)
        if statistic > 1e-5 * raw:
            return statistic
        # The subtraction lost its digits, so go cell by cell.
        mean = np.exp(self.of_pattern[cells.pattern] + self.of_group[cells.group])
        squares = cells.sums.weight * (cells.sums.mean - mean) ** 2
        if cells.sums.squares is not None:
            squares += cells.sums.squares
        return float(squares @ mean**-power)


def unit_deviance(response: Floats, mean: Floats, power: float) -> Floats:
    """The deviance of each row at unit weight, in a form that keeps its digits near y = μ."""
    if power == 0:
        return (response - mean) ** 2
    claim = response > 0
    log_ratio = np.log(mean / np.where(claim, response, mean))
    low, high = 1 - power, 2 - power
    shape = np.expm1(high * log_ratio) / high if high else log_ratio
    shape = shape - (np.expm1(low * log_ratio) / low if low else log_ratio)
    empty = mean**high / high if high > 0 else np.inf
    return 2 * np.where(claim, np.where(claim, response, 1.0) ** high * shape, empty)
