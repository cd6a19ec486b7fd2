"""Cap large claims, so that a few of them do not decide the relativities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.portfolio.rows import RowSource

_PERCENTILE = 0.98  # of the losses, for a cap that the data choose


@dataclass(frozen=True)
class Cap:
    """A limit on each row's total loss or, for a severity, on the response itself."""

    amount: float | None  # None asks the data to choose it
    per_unit: bool

    @classmethod
    def at_power(cls, amount: float | None, power: float | None) -> Cap:
        return cls(amount, per_unit=power is not None and power >= 2)

    def apply(self, response: Floats, weights: Floats) -> Floats:
        """The capped response. A row that is not above the cap keeps every digit."""
        if self.amount is None:
            return response
        if self.per_unit:
            return np.minimum(response, self.amount)
        with np.errstate(all="ignore"):  # a row may have a weight of zero
            return np.where(weights * response > self.amount, self.amount / weights, response)

    def settled(self, rows: RowSource) -> Cap | None:
        """The cap with its amount, or None if these rows call for no cap.

        Where most rows have a loss they are sums, and a large one only shows a large exposure.
        """
        if self.amount is not None:
            return self
        claims = rows.claims()
        count = claims.count.sum()
        if not count or (not self.per_unit and 2 * count > rows.count()):
            return None
        losses = claims.response if self.per_unit else claims.response * claims.weight
        order, place = np.argsort(losses), (count - 1) * _PERCENTILE
        last_places = np.cumsum(claims.count[order]) - 1
        below, above = losses[order[np.searchsorted(last_places, [place // 1, np.ceil(place)])]]
        return replace(self, amount=float(below + (above - below) * (place % 1)))


@dataclass(frozen=True, kw_only=True)
class Capping:
    """What a cap did to a portfolio."""

    amount: float
    rows_above: int
    load: float  # the uncapped total over the capped total
    uncapped: Floats  # each live entry's response before the cap
