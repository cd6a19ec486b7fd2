"""Cap large claims, so that a few of them do not decide the relativities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.rows import RowSource

PERCENTILE = 0.98  # of the losses, for a cap that the data choose


def rows_are_sums(with_claims: float, rows: float, of_severity: bool) -> bool:
    """Where most rows have a loss they are sums, and a large one only shows a large exposure."""
    return not of_severity and 2 * with_claims > rows


def is_severity(power: float | None) -> bool:
    return power is not None and power >= 2


class RowCaps(Protocol):
    def of_rows(self, frame: pd.DataFrame, weights: Floats) -> Floats:
        """Each row's cap: infinite for a row that is a sum, and NaN if the amount must serve."""


@dataclass(frozen=True)
class Cap:
    """A limit on each row's total loss or, for a severity, on the response itself."""

    amount: float | None  # None asks the data to choose it
    per_unit: bool
    following: RowCaps | None = None  # if the cap differs by row; the amount is then the median's
    load: float = 1.0  # of a cap that differs by row

    @classmethod
    def at_power(cls, amount: float | None, power: float | None) -> Cap:
        return cls(amount, per_unit=is_severity(power))

    def of_rows(self, frame: pd.DataFrame, weights: Floats) -> Floats:
        """Each row's cap, which is infinite where none applies."""
        amount = np.inf if self.amount is None else self.amount
        if self.following is None:
            return np.full(len(frame), amount)
        caps = self.following.of_rows(frame, weights)
        return np.where(np.isnan(caps), amount, caps)

    def apply(self, frame: pd.DataFrame, sums: Sums) -> tuple[Floats, Floats]:
        """The response that a fit sees, and each entry's rows above the cap.

        The rows of an entry with claims must be alike. A row that is not above the cap keeps every
        digit. Only a sum is changed all the same: it takes no part in the load, which the base rate
        adds to every row, so it is divided by that.
        """
        capped, above = sums.mean.copy(), np.zeros(len(sums.mean))
        if self.amount is None:
            return capped, above
        claims = np.flatnonzero(sums.mean > 0)
        response, rows = sums.mean[claims], 1.0 if sums.count is None else sums.count[claims]
        weights, limits = sums.weight[claims] / rows, np.full(len(claims), self.amount)
        if self.following is not None:
            limits = self.of_rows(frame.iloc[claims], weights)
        units = 1.0 if self.per_unit else weights
        is_above = units * response > limits
        with np.errstate(divide="ignore"):  # a row may have a weight of zero
            response = np.where(is_above, limits / units, response)
        capped[claims] = np.where(np.isinf(limits), response / self.load, response)
        above[claims] = is_above * rows
        return capped, above

    def settled(self, rows: RowSource) -> Cap | None:
        """The cap with its amount, or None if these rows call for no cap."""
        if self.amount is not None:
            return self
        claims = rows.claims()
        count = claims.count.sum()
        if not count or rows_are_sums(count, rows.count(), self.per_unit):
            return None
        losses = claims.response if self.per_unit else claims.response * claims.weight
        order, place = np.argsort(losses), (count - 1) * PERCENTILE
        last_places = np.cumsum(claims.count[order]) - 1
        below, above = losses[order[np.searchsorted(last_places, [place // 1, np.ceil(place)])]]
        return replace(self, amount=float(below + (above - below) * (place % 1)))


@dataclass(frozen=True, kw_only=True)
class Capping:
    """What a cap did to a portfolio."""

    amount: float
    following: RowCaps | None
    load: float  # the uncapped total over the capped total
    uncapped: Floats  # each live entry's response before the cap
    above: Floats  # each live entry's rows above the cap

    @property
    def rows_above(self) -> int:
        return int(self.above.sum())
