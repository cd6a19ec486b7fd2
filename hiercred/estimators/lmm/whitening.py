"""Errors that are correlated within a group, and the transforms that make them independent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by

STRUCTURES = ("independent", "exchangeable", "ar1", "ma1")
_MARGIN = 1e-4  # keeps the correlation matrix invertible


@dataclass(frozen=True)
class Whitener:
    """For rows sorted by group and then by period."""

    structure: str
    group: Codes
    gap: Floats  # periods since the group's previous row; infinite at its first

    @property
    def bounds(self) -> tuple[float, float]:
        """The correlations that the structure allows."""
        if self.structure == "exchangeable":
            return -1 / (int(np.bincount(self.group).max()) - 1) + _MARGIN, 1 - _MARGIN
        limit = (0.5 if self.structure == "ma1" else 1.0) - _MARGIN
        return -limit, limit

    def apply(self, rows: Floats, correlation: float) -> tuple[Floats, float]:
        """R^(-1/2) @ rows, and log det R."""
        if self.structure == "exchangeable":
            size = sum_by(self.group, None, 0)
            along, across = 1 + (size - 1) * correlation, 1 - correlation
            sums = np.column_stack([sum_by(self.group, column, 0) for column in rows.T])
            shift = sums * ((along**-0.5 - across**-0.5) / size)[:, None]
            logdet = np.log(along).sum() + (size - 1).sum() * np.log(across)
            return rows / np.sqrt(across) + shift[self.group], float(logdet)
        if self.structure == "ar1":
            follows = np.isfinite(self.gap)
            carried = np.where(follows, correlation ** np.where(follows, self.gap, 1.0), 0.0)
            new = np.sqrt(1 - carried**2)
            innovations = rows - carried[:, None] * np.roll(rows, 1, axis=0)
            return innovations / new[:, None], 2 * float(np.log(new).sum())
        band = np.array([np.ones(len(rows)), correlation * np.roll(self.gap == 1, -1)])
        lower = scipy.linalg.cholesky_banded(band, lower=True, check_finite=False)
        whitened = scipy.linalg.lapack.dtbtrs(lower, rows, uplo="L")[0]
        return whitened, 2 * float(np.log(lower[0]).sum())


def correlation_matrix(structure: str, correlation: float, periods: int) -> Floats:
    """R for consecutive periods."""
    lag = abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    if structure == "ar1":
        return correlation**lag
    reach = {"independent": 0, "ma1": 1, "exchangeable": periods}[structure]
    return np.where(lag == 0, 1.0, correlation * (lag <= reach))
