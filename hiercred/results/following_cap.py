"""A cap on large claims that follows each row's typical claim."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.results.predictor import Predictor


@dataclass(frozen=True, kw_only=True)
class Drivers:
    """For each column that moves the cap: its least and its greatest factor, and where they are."""

    columns: tuple[str, ...]
    lowest_at: tuple[str, ...]
    lowest: Floats
    highest_at: tuple[str, ...]
    highest: Floats


@dataclass(frozen=True, kw_only=True)
class FollowingCap:
    typical: Predictor  # it prices the typical claim
    multiple: float  # the cap over the typical claim
    weight_column: str  # the name by which `typical` reads the weights
    sums_from: float  # rows with this weight or more are sums, and have no cap; it may be infinite
    drivers: Drivers

    @property
    def reads_weights(self) -> bool:
        return self.sums_from < np.inf or self.weight_column in self.typical.design.columns

    def of_rows(self, frame: pd.DataFrame, weights: Floats) -> Floats:
        """Each row's cap. It is NaN for a row that is unlike all claims, as a first blank is."""
        read = [name for name in self.typical.design.columns if name != self.weight_column]
        rows = frame[read].assign(**{self.weight_column: weights})
        caps = self.multiple * self.typical.price_what_can_be(rows)
        return np.where(weights >= self.sums_from, np.inf, caps)
