"""Code a column of labels as integers, and match new labels to those of a fit."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Mask
from hiercred.errors import DataError, Note, preview


@dataclass(frozen=True)
class Coded:
    """A column as positions in its sorted labels. A missing value has the code -1."""

    codes: Codes
    labels: pd.Index
    declared: bool = False  # the user made it a category, so it is a factor whatever it holds

    def take(self, rows: Codes | Mask) -> Coded:
        return replace(self, codes=self.codes[rows])

    def used(self) -> Mask:
        """Which labels occur. There must be no missing values."""
        used = np.zeros(len(self.labels), bool)
        used[self.codes] = True
        return used

    def trimmed(self) -> Coded:
        """The same column with only the labels that occur, in their plainest type."""
        return self._trimmed

    @cached_property
    def _trimmed(self) -> Coded:
        used = self.used()
        codes = self.codes if used.all() else (np.cumsum(used) - 1)[self.codes]
        labels = self.labels[used].rename(None)
        is_plain = labels.dtype in (np.int64, np.float64) and type(labels) is pd.Index
        return replace(
            self, codes=codes, labels=labels if is_plain else plain_index(labels.tolist())
        )


def plain_index(labels: Iterable[object]) -> pd.Index:
    """An index whose type follows from the labels alone, not from how they were stored."""
    return pd.Index(list(labels), tupleize_cols=False)


def encode(values: pd.Series, name: str) -> Coded:
    """Code a column. Categories keep their order; other labels are sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return Coded(values.array.codes, values.dtype.categories, declared=True)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        array = values.to_numpy()
        low, high = int(array.min()), int(array.max())
        if high - low < len(array) // 4:  # a subtraction is much faster than hashing
            codes: Any = np.empty(len(array), np.int16 if high - low < 1 << 15 else np.int32)
            np.subtract(array, low, out=codes, dtype=np.int64, casting="unsafe")
            return Coded(codes, pd.RangeIndex(low, high + 1))
    try:
        codes, labels = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} holds values that cannot be labels: {error}.") from None
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    rank = np.full(len(labels) + 1, -1, np.int16 if len(labels) < 1 << 15 else np.int32)
    rank[order] = np.arange(len(labels))
    return Coded(rank[codes], labels[order])


def _kind(label: object) -> str:
    if isinstance(label, bool | np.bool_):
        return "true or false"
    if isinstance(label, numbers.Real | decimal.Decimal):
        return "numbers"
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.date):
        return "dates with a time zone" if getattr(label, "tzinfo", None) else "dates"
    return f"{type(label).__name__} objects"


def kinds(labels: pd.Index) -> set[str]:
    """The kinds of value among the labels: numbers, text, dates and so on."""
    if labels.dtype != object:
        return set(map(_kind, labels[:1]))
    return set(map(_kind, dict(zip(map(type, labels), labels, strict=True)).values()))


def check_kinds(name: str, fitted: Iterable[str], labels: pd.Index) -> None:
    """Refuse labels of a kind that the fit never saw: 1 and "1" would quietly not match."""
    foreign = kinds(labels) - set(fitted)
    if foreign:
        shown = preview(label for label in labels if _kind(label) in foreign)
        raise DataError(
            f"Column {name!r} has another type than in the fit: it held "
            f"{' and '.join(sorted(fitted))}, and now holds {' and '.join(sorted(foreign))} "
            f"({shown}). Convert the column, for example with astype or pandas.to_numeric."
        )


def match(column: Coded, known: pd.Index, name: str) -> Codes:
    """Each row's position among the known labels, or -1 for a label that is not there."""
    column = column.trimmed()
    new, kind = column.labels, kinds(known)
    check_kinds(name, kind, new)
    if kind == {"dates"}:  # a date and the timestamp of its midnight are one label
        new, known = pd.to_datetime(new), pd.to_datetime(known)
    if new.dtype != known.dtype or isinstance(known, pd.IntervalIndex):
        new, known = new.astype(object), known.astype(object)
    return known.get_indexer(new)[column.codes]


def lookalikes(labels: pd.Index, name: str) -> list[Note]:
    """Warn of labels that differ only in case, in outer spaces or in type."""
    if "text" not in kinds(labels):
        return []
    folded = np.array(list(map(str.casefold, map(str.strip, map(str, labels.tolist())))), object)
    if len(set(folded)) == len(folded):
        return []
    alike = pd.Index(folded).duplicated(keep=False)
    shown = labels[alike][np.argsort(folded[alike], kind="stable")]
    return [
        Note(
            f"Column {name!r} has {len(shown)} labels that differ only in case, outer spaces or "
            f"type: {preview(shown, 6)}. They are kept apart. If they mean the same, clean the "
            "column, for example with .str.strip().str.upper()."
        )
    ]
