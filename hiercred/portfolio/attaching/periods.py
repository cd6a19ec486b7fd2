"""Choose among a policy's rows by the date of the claim."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Codes
from hiercred.columns.labels import kinds
from hiercred.errors import DataError, preview
from hiercred.portfolio.attaching.keys import SharedKeys
from hiercred.portfolio.table import describe_rows

_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


@dataclass(frozen=True, kw_only=True)
class Periods:
    """Starts, ends and dates as ranks in time. A blank date is before all, a blank end after."""

    keys: SharedKeys
    start: Codes  # of each of `keys.rows`, as is the end
    end: Codes
    date: Codes  # of each payment
    ranks: int

    @classmethod
    def of(cls, keys: SharedKeys, start: pd.Series, end: pd.Series, date: pd.Series) -> Periods:
        columns = [start.take(keys.rows), end.take(keys.rows), date]
        if (gaps := columns[0].isna().to_numpy()).any():
            raise DataError(
                f"The start {start.name!r} is blank in {describe_rows(columns[0].index, gaps)} of "
                "policies that have claims. Only the end of a period may be blank."
            )
        codes, labels = zip(*map(pd.factorize, columns), strict=True)
        times = [_as_times(own, c.name) for own, c in zip(labels, columns, strict=True)]
        held = {c.name: kind for c, (kind, _) in zip(columns, times, strict=True) if kind}
        if len(set(held.values())) > 1:
            listed = ", ".join(f"{name!r} holds {kind}" for name, kind in held.items())
            raise DataError(f"The date and the period have different types: {listed}.")
        order = np.unique(
            np.concatenate([values for kind, values in times if kind] or [np.empty(0)])
        )
        ranks = len(order) + 2
        first, last, when = (
            np.append(np.searchsorted(order, values) + 1 if kind else [], blank).astype(int)[own]
            for own, (kind, values), blank in zip(codes, times, (0, ranks - 1, 0), strict=True)
        )
        return cls(keys=keys, start=first, end=last, date=when, ranks=ranks)

    def covering(self, *, includes_end: bool = False) -> tuple[Codes, Codes]:
        """For each payment, the number of its policy's rows that cover it, and their sum.

        All policies are laid end to end on one line of time. The rows that cover a point on it
        are those that have started, less those that have ended. Where there is one, the sum of
        their positions is that row.
        """
        keys, end = self.keys, self.end + includes_end
        stride, lasts = self.ranks + 1, self.start < end
        rows, origin = keys.rows[lasts], keys.of_row[lasts].astype(np.int64) * stride
        points = keys.of_payment.astype(np.int64) * stride + self.date
        in_order = np.argsort(points)  # a search for sorted points stays in the cache
        count, total = np.zeros((2, len(points)), np.int64)
        for sign, edge in ((1, self.start), (-1, end)):
            edges = origin + edge[lasts]
            order = np.argsort(edges)
            passed = np.searchsorted(edges[order], points[in_order], side="right")
            count[in_order] += sign * passed
            total[in_order] += sign * np.append(0, np.cumsum(rows[order]))[passed]
        return count, total


def _as_times(labels: pd.Index, name: object) -> tuple[str | None, np.ndarray]:
    """The kind of a column's distinct values, or None if it has none, and values that sort."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    held = kinds(labels)
    if not held:
        return None, np.empty(0)
    if held == {"numbers"}:
        return "numbers", labels.to_numpy(float)
    if held == {"dates with a time zone"}:
        labels = pd.to_datetime(labels, utc=True).tz_localize(None)
        return "dates with a time zone", labels.to_numpy().astype("datetime64[us]")
    shown = labels
    if held == {"text"}:  # any other order of day and month would be a guess
        shown = labels[~np.asarray(labels.str.fullmatch(_ISO_DATE), bool)]
    if held == {"dates"} or not len(shown):
        try:  # in microseconds, which reach the year 9999 of an open end
            return "dates", labels.to_numpy().astype("datetime64[us]")
        except ValueError as error:
            raise DataError(f"Column {name!r} holds a date that does not exist: {error}.") from None
    raise DataError(
        f"Column {name!r} must hold dates, numbers, or text such as '2025-12-31', but it has "
        f"{preview(shown, 3)}. Convert it, for example with pd.to_datetime and its format=."
    )
