"""What likelihoods need beyond the cells. Most of it comes from the rows with claims alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hiercred.arrays import Floats


@dataclass(frozen=True)
class Claims:
    response: Floats
    weight: Floats
    count: Floats  # how many rows have this response and weight

    def power_sums(self, exponent: float) -> Floats:
        """Σ w·yᵉ and Σ w·yᵉ·log y: the parts of a deviance that are free of the mean."""
        log = np.log(self.response)
        term = self.count * self.weight * np.exp(exponent * log)
        return np.array([term.sum(), term @ log])


class RowSource(Protocol):
    """Goes back to the rows when a model asks."""

    def count(self) -> int: ...

    def claims(self) -> Claims: ...

    def power_sums(self, exponent: float) -> Floats: ...

    def log_weights(self) -> float: ...


@dataclass(frozen=True)
class RowsInMemory:
    response: Floats
    weight: Floats

    def count(self) -> int:
        return len(self.weight)

    def claims(self) -> Claims:
        rows = np.flatnonzero(self.response > 0)
        return Claims(self.response[rows], self.weight[rows], np.ones(len(rows)))

    def power_sums(self, exponent: float) -> Floats:
        return self.claims().power_sums(exponent)

    def log_weights(self) -> float:
        return float(np.log(self.weight).sum())
