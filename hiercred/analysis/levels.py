"""Sort rows into the levels that a reader wants: bands, periods or labels, with the blank last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns import bands
from hiercred.columns.labels import Coded
from hiercred.columns.missing import MISSING
from hiercred.columns.numbers import in_natural_order

_PERIODS = ("M", "Q", "Y")  # from the finest
_ISO_DATE = r"\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class Split:
    """The rows' levels in one column."""

    codes: Codes
    labels: pd.Index
    is_whole: bool  # the column holds whole numbers
    ordered: int  # so many levels, from the first, lie along a scale. The others stand apart

    @property
    def names(self) -> list[Any]:
        return [name_of(label, self.is_whole) for label in self.labels]

    def pooled(self, weights: Floats, most: int) -> Split:
        """Of too many labels, the heaviest, then all the others as one, and then the blank."""
        if self.ordered or len(self.labels) <= most:
            return self
        has_blank = self.labels[-1] is MISSING
        plain, named = len(self.labels) - has_blank, most - 1 - has_blank
        order = np.argsort(-sum_by(self.codes, weights, 0)[:plain], kind="stable")
        place = np.append(np.minimum(np.argsort(order), named), named + 1)
        labels = [*self.labels[order[:named]], f"{plain - named:,} others", *self.labels[plain:]]
        return replace(self, codes=place[self.codes], labels=_mixed(labels, self.labels.name))


def split(
    column: pd.Series, weights: Floats, bins: Any, most: int, special: Sequence[float] = ()
) -> Split:
    """``bins`` cuts a column of numbers, apart from its ``special`` values.

    More than ``most`` dates are sorted into months, quarters or years.
    """
    is_blank = column.isna().to_numpy()
    is_special = column.isin(special).to_numpy(bool) if len(special) else np.zeros_like(is_blank)
    is_plain = ~(is_blank | is_special)
    key = column[is_plain]
    if len(key):
        (key,) = bands.banded(key.to_frame(), weights[is_plain], bins)
    codes = np.empty(len(column), np.intp)
    codes[is_plain], labels, is_ordered = _levels_of(key, most)
    ordered = len(labels) if is_ordered else 0
    position, values = pd.factorize(column[is_special], sort=True)
    codes[is_special] = len(labels) + position
    codes[is_blank] = len(labels) + len(values)
    if apart := [*values, MISSING] if is_blank.any() else list(values):
        labels = _mixed([*labels, *apart], column.name)
    return Split(codes, labels.rename(column.name), bands.is_whole(column), ordered)


def _mixed(labels: list[Any], name: Any) -> pd.Index:
    return pd.Index(labels, dtype=object, name=name, tupleize_cols=False)


def _levels_of(key: pd.Series, most: int) -> tuple[Codes, pd.Index, bool]:
    """The codes, the labels in order, and whether they lie along a scale."""
    codes, labels = pd.factorize(key, sort=True)
    if isinstance(labels, pd.CategoricalIndex):
        return codes, labels.categories[labels.codes], bool(labels.ordered)
    if (dates := _as_dates(labels)) is not None:
        if len(dates) <= most:
            return codes, labels, True
        options = [dates.tz_localize(None).to_period(period) for period in _PERIODS]
        periods = next((each for each in options if each.nunique() <= most), options[-1])
        position, labels = pd.factorize(periods, sort=True)
        return position[codes], labels, True
    if labels.inferred_type == "string":  # "2" comes before "10+"
        natural = in_natural_order(Coded(codes, labels))
        return natural.codes, natural.labels, natural.ordered
    return codes, labels, labels.dtype.kind in "iufm" or isinstance(labels, pd.PeriodIndex)


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Dates may also be text such as "2024-03-01", as `pandas.read_csv` leaves them."""
    is_text = labels.inferred_type == "string" and labels.str.fullmatch(_ISO_DATE).all()
    if not (is_text or labels.inferred_type in ("datetime64", "datetime", "date")):
        return None
    dates = pd.DatetimeIndex(pd.to_datetime(labels, errors="coerce"))
    return None if dates.hasnans else dates


def name_of(label: Any, is_whole: bool = False) -> Any:
    """A level as a reader writes it."""
    if isinstance(label, pd.Interval):
        is_everything = np.isinf(label.left) and np.isinf(label.right)
        return "all" if is_everything else bands.level_name(label, is_whole)
    if pd.api.types.is_scalar(label) and pd.isna(label):
        return MISSING
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.date()
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e15:
        return int(label)
    return label
