"""Tell a column that gives the response away, such as a claim's status or the amount paid so far.

Such a column splits the rows too well: some values have no claims, or claims in every row. A cover
that is not bought has no claims either, and a fleet has claims every year. So a split counts as a
leak only where those cannot explain it, and is otherwise a doubt.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.models.main_effects.columns import ColumnValues

_FEWEST_ROWS = 5  # with and without claims, to tell anything
_NEARLY_ALL, _HARDLY_ANY = 0.99, 0.05  # shares of the rows without claims, and of those with
_WELL_FILLED = 10  # rows with claims, or without, that some values should have had
_QUIET = 0.02  # of the expected claims: so few count as none
_QUIET_SHARE = 0.75  # of the claimless rows. Fewer than this may be a cover that is not bought
_HIGH_FREQUENCY = 3  # a level has too many rows with claims if this multiple cannot explain them
_MANY_CLAIMS = 2  # rows whose median loss is this multiple of the others' may hold several claims
_SAMPLE = 20_000  # rows with claims on which a column is compared with the response
_FEWEST_RANKS, _SAME_ORDER = 50, 0.9999  # distinct values, and their rank correlation


class Outcomes:
    """Which rows have claims, and what their weights alone would lead one to expect."""

    def __init__(self, response: Floats, weights: Floats, are_counts: bool) -> None:
        self.response, self.weights, self.are_counts = response, weights, are_counts
        self.has_claim = response > 0
        self.with_claims = int(self.has_claim.sum())
        self.can_tell = min(self.with_claims, len(response) - self.with_claims) >= _FEWEST_ROWS

    @cached_property
    def _frequencies(self) -> Floats:
        """Each row's expected claims. A row of great weight has a claim whatever its class."""
        weights = self.weights[:: len(self.weights) // _SAMPLE + 1]
        share, rate = self.with_claims / len(self.weights), 0.0
        for _ in range(20):  # Newton's method, which rises to the root
            none = np.exp(-rate * weights)
            rate += (share - 1 + none.mean()) / max((weights * none).mean(), 1e-300)
        return rate * self.weights

    @cached_property
    def _chances(self) -> Floats:
        return -np.expm1(-self._frequencies)

    @cached_property
    def _chances_of_none(self) -> Floats:
        """Each row's chance of no claim, even at a high frequency."""
        return np.exp(-_HIGH_FREQUENCY * self._frequencies)

    def leak(self, column: ColumnValues) -> str | None:
        """What gives the column away, if anything does."""
        if self.can_tell:
            claims = column.rows_where(self.has_claim)
            others = column.rows - claims
            usual = others.argmax()
            if others[usual] >= _NEARLY_ALL * others.sum() and (
                claims[usual] <= _HARDLY_ANY * claims.sum()
            ):
                return "tells which rows have claims"
            if others[self._quiet(column, claims)].sum() >= _QUIET_SHARE * others.sum():
                return "tells which rows have no claims"
            if not all(self._may_be_sums(column, loud) for loud in self._loud(column, claims)):
                return "has values that come with a claim in nearly every row"
        return "puts the losses in their exact order" if self._orders_the_losses(column) else None

    def doubt(self, column: ColumnValues) -> str | None:
        if not self.can_tell:
            return None
        claims = column.rows_where(self.has_claim)
        quiet = self._quiet(column, claims)
        if column.rows[quiet].sum() > _HARDLY_ANY * len(self.response):
            return f"has next to no claims in {column.rows[quiet].sum():,.0f} of the rows"
        if not self.are_counts and any(True for _ in self._loud(column, claims)):
            return "has values that come with a large loss in nearly every row"
        return None

    def _quiet(self, column: ColumnValues, claims: Floats) -> Mask:
        """The values without claims that are well filled, alone or as an end of a number."""
        expected = column.totals(self._chances)
        quiet = (expected >= _WELL_FILLED) & (claims <= _QUIET * expected)
        if column.numbers is not None:
            ordinary = ~np.isnan(column.numbers)
            up_to = np.cumsum(claims * ordinary)
            for end in (up_to == 0, up_to - claims == up_to[-1]):
                if expected[end & ordinary].sum() >= _WELL_FILLED:
                    quiet |= end & ordinary
        return quiet

    def _loud(self, column: ColumnValues, claims: Floats) -> Iterator[Mask]:
        """Sets of values whose rows have claims far too regularly.

        They are single values, or all but the one that marks the rows without claims.
        """
        others, expected = column.rows - claims, column.totals(self._chances_of_none)
        single = (expected >= _WELL_FILLED) & (others <= _HARDLY_ANY * expected)
        if single.any():
            yield single
        rest = np.arange(column.count) != others.argmax()
        if (
            expected[rest].sum() >= _WELL_FILLED
            and others[rest].sum() <= _HARDLY_ANY * expected[rest].sum()
        ):
            yield rest

    def _may_be_sums(self, column: ColumnValues, values: Mask) -> bool:
        """Whether the rows of these values have losses as large as several claims would give."""
        rows = np.flatnonzero(self.has_claim)
        totals, is_inside = self.response[rows] * self.weights[rows], values[column.codes[rows]]
        if 2 * is_inside.sum() > len(rows):
            return False
        return bool(np.median(totals[is_inside]) >= _MANY_CLAIMS * np.median(totals[~is_inside]))

    def _orders_the_losses(self, column: ColumnValues) -> bool:
        rows = np.flatnonzero(self.has_claim)
        rows = rows[:: len(rows) // _SAMPLE + 1]
        if column.numbers is None or len(np.unique(column.codes[rows])) < _FEWEST_RANKS:
            return False
        ranks = pd.Series(column.codes[rows]).rank()
        return bool((abs(self._loss_ranks @ _standardised(ranks)) > _SAME_ORDER).any())

    @cached_property
    def _loss_ranks(self) -> Floats:
        """The standardised ranks of the response and of the total, on a sample of the claims."""
        rows = np.flatnonzero(self.has_claim)
        rows = rows[:: len(rows) // _SAMPLE + 1]
        losses = self.response[rows], self.response[rows] * self.weights[rows]
        return np.array([_standardised(pd.Series(each).rank()) for each in losses])


def _standardised(ranks: pd.Series) -> Floats:
    centred = ranks.to_numpy() - ranks.mean()
    return centred / max(np.linalg.norm(centred), 1e-300)
