"""Code a column of labels as integers, and match new labels to those of a fit."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Mask
from hiercred.columns.dtypes import plain_column
from hiercred.columns.missing import MISSING
from hiercred.errors import DataError, Note, preview

# Terminal colour codes, control characters, and characters of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f\xad\u200b-\u200d\ufeff]")
TIME_KINDS = {"dates", "dates with a time zone", "durations"}


@dataclass(frozen=True)
class Coded:
    """A column as positions in its sorted labels.

    A blank has the code -1, until `with_blank_level` gives it the last label, MISSING.
    """

    codes: Codes
    labels: pd.Index
    declared: bool = False  # the user made it a category, so it is a factor whatever it holds
    ordered: bool = False  # the user said that its categories go from less to more

    def take(self, rows: Codes | Mask) -> Coded:
        return replace(self, codes=self.codes[rows])

    @cached_property
    def _blank_code(self) -> int:
        return blank_place(self.labels)

    @property
    def lists_blank(self) -> bool:
        """Whether MISSING is among the labels."""
        return self._blank_code >= 0

    def blanks(self) -> Mask:
        """Which entries are blank, in either form."""
        is_blank = self.codes < 0
        return is_blank | (self.codes == self._blank_code) if self.lists_blank else is_blank

    def with_blank_level(self) -> Coded:
        """The same column, in which any blanks have the label MISSING."""
        if not (gaps := self.codes < 0).any():
            return self
        if self.lists_blank:
            return replace(self, codes=np.where(gaps, self._blank_code, self.codes))
        codes = np.where(gaps, np.int32(len(self.labels)), self.codes.astype(np.int32))
        return replace(self, codes=codes, labels=with_blank(self.labels))

    def without_blank_level(self) -> Coded:
        """The same column with labels of their own type, in which blanks have the code -1."""
        if not self.lists_blank:
            return self
        blank = self._blank_code
        codes = np.where(self.codes == blank, -1, self.codes - (self.codes > blank))
        return replace(self, codes=codes, labels=without_blank(self.labels))

    def used(self) -> Mask:
        """Which labels occur. There must be no code of -1."""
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


def blank_place(labels: pd.Index) -> int:
    """Where MISSING is among the labels; -1 if it is not."""
    if labels.dtype != object:
        return -1
    places = np.flatnonzero(labels.to_numpy() == np.array(MISSING, object))
    return int(places[0]) if len(places) else -1


def with_blank(labels: pd.Index) -> pd.Index:
    """The labels, and then MISSING. Single precision stays so, since it is read as decimals."""
    own = labels.to_numpy() if labels.dtype == np.float32 else labels.tolist()
    return pd.Index([*own, MISSING], dtype=object, name=labels.name, tupleize_cols=False)


def without_blank(labels: pd.Index) -> pd.Index:
    """The labels other than MISSING, in their plainest type."""
    if (place := blank_place(labels)) < 0:
        return labels
    return plain_index(labels.delete(place).tolist()).rename(labels.name)


def encode(values: pd.Series, name: str) -> Coded:
    """Code a column. Categories keep their order; other labels are sorted."""
    values = plain_column(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories, ordered = values.dtype.categories, bool(values.dtype.ordered)
        return Coded(values.array.codes, categories, declared=True, ordered=ordered)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        array = values.to_numpy()
        low, high = int(array.min()), int(array.max())
        if high - low < len(array) // 4:  # a subtraction is much faster than hashing
            codes: Any = np.empty(len(array), np.int16 if high - low < 1 << 15 else np.int32)
            np.subtract(array, low, out=codes, dtype=np.int64, casting="unsafe")
            return Coded(codes, pd.RangeIndex(low, high + 1))
    if getattr(values.dtype, "storage", None) == "python":  # twice as fast as plain objects
        values = pd.Series(np.asarray(values.array), dtype=object, copy=False)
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


def kind_of(label: object) -> str:
    if isinstance(label, bool | np.bool_):
        return "true or false"
    if isinstance(label, datetime.timedelta | np.timedelta64):  # numpy's passes for an integer
        return "durations"
    if isinstance(label, numbers.Real | decimal.Decimal):
        return "numbers"
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.date | np.datetime64):
        return "dates with a time zone" if getattr(label, "tzinfo", None) else "dates"
    return f"{type(label).__name__} objects"


def kinds(labels: pd.Index) -> set[str]:
    """The kinds of value among the labels: numbers, text, dates and so on. A blank has none."""
    if labels.dtype != object:
        return set(map(kind_of, labels[:1]))
    examples = dict(zip(map(type, labels), labels, strict=True)).values()
    return {kind_of(label) for label in examples if label is not MISSING}


def is_of_kinds(column: Coded, wanted: Collection[str]) -> Mask:
    """Which rows hold a value, and one of these kinds."""
    return np.array([*(kind_of(label) in wanted for label in column.labels), False])[column.codes]


def check_kinds(name: str, fitted: Iterable[str], labels: pd.Index) -> None:
    """Refuse labels of a kind that the fit never saw: 1 and "1" would quietly not match."""
    foreign = kinds(labels) - set(fitted)
    if foreign:
        shown = preview(label for label in labels if kind_of(label) in foreign)
        raise DataError(
            f"Column {name!r} has another type than in the fit: it held "
            f"{' and '.join(sorted(fitted))}, and now holds {' and '.join(sorted(foreign))} "
            f"({shown}). Convert the column, for example with astype."
        )


def match(column: Coded, known: pd.Index, name: str) -> Codes:
    """Each row's position among the known labels, or -1 for a label that is not there."""
    if not column.lists_blank and blank_place(known) < 0:
        return _match_values(column, known, name)
    blank, is_value = blank_place(known), ~column.blanks()
    position = np.full(len(is_value), blank)
    if len(values := without_blank(known)) and is_value.any():
        own = _match_values(column.without_blank_level().take(is_value), values, name)
        position[is_value] = own + (own >= blank) if blank >= 0 else own
    else:
        position[is_value] = -1
    return position


def _match_values(column: Coded, known: pd.Index, name: str) -> Codes:
    column = column.trimmed()
    new, kind = column.labels, kinds(known)
    check_kinds(name, kind, new)
    if kind == {"dates"}:  # a date and the timestamp of its midnight are one label
        new, known = as_times(new), as_times(known)
    elif kind == {"numbers"}:
        new, known = _comparable(new, known)
    if new.dtype != known.dtype or isinstance(known, pd.IntervalIndex):
        new, known = new.astype(object), known.astype(object)
    position = known.get_indexer(new)
    if (
        len(kind) > 1
        and (retyped := (position < 0) & new.astype(str).isin(known.astype(str))).any()
    ):
        raise DataError(
            f"Column {name!r} has another type than in the fit for the labels "
            f"{preview(new[retyped])}. Give all its labels one type, and fit again."
        )
    return position[column.codes]


def union(name: str, indexes: Iterable[pd.Index]) -> pd.Index:
    """Each label of the column once, in the order of first mention, and then any MISSING."""
    indexes = list(indexes)
    if any(blank_place(index) >= 0 for index in indexes):
        values = [own for own in map(without_blank, indexes) if len(own)]
        return with_blank(union(name, values) if values else plain_index([]))
    labels, *others = indexes
    for other in others:
        new = other[match(Coded(np.arange(len(other)), other), labels, name) < 0]
        if not len(new):
            continue
        if kinds(labels) == {"dates"} and labels.dtype != new.dtype:  # dates beside timestamps
            labels, new = pd.to_datetime(labels), pd.to_datetime(new)
        elif labels.dtype.kind == "i" and new.dtype.kind == "f" and _are_whole(new.to_numpy()):
            new = new.astype(labels.dtype)  # gaps turn a column of whole numbers into floats
        labels = plain_index([*labels.tolist(), *new.tolist()])
    return labels


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(abs(numbers).max() < 2**53 and (numbers % 1 == 0).all())


def as_times(labels: pd.Index) -> pd.Index:
    """Dates or durations in pandas' own type, whichever objects held them."""
    if labels.dtype != object:
        return labels
    try:
        if kinds(labels) == {"durations"}:
            return pd.to_timedelta(labels)
        return pd.to_datetime(labels, utc=kinds(labels) != {"dates"})
    except (OverflowError, ValueError) as error:
        raise DataError(f"Some dates are out of range for pandas: {error}.") from None


def _comparable(new: pd.Index, known: pd.Index) -> tuple[pd.Index, pd.Index]:
    """0.1 is one label, whether it is stored as a decimal, a double or a single."""
    if new.dtype.kind in "iu" or known.dtype.kind in "iu":
        return new, known
    doubles = [labels.to_numpy(dtype=float) for labels in (new, known)]
    with np.errstate(over="ignore", invalid="ignore"):
        singles = [np.where(x % 1 == 0, x, x.astype(np.float32)) for x in doubles]
    is_single = any(np.array_equal(x, y) for x, y in zip(doubles, singles, strict=True))
    for first, second in [singles, doubles] if is_single else [doubles]:
        if abs(second).max() < 2**53 and len(set(second)) == len(second):
            return pd.Index(first), pd.Index(second)
    return new, known


def folded(labels: pd.Index) -> np.ndarray:
    """The labels as text in lower case, without outer spaces or invisible characters."""
    visible = map(partial(_INVISIBLE.sub, ""), map(str, labels.tolist()))
    normal = map(partial(unicodedata.normalize, "NFKC"), visible)
    return np.array(list(map(str.casefold, map(str.strip, normal))), object)


def lookalikes(labels: pd.Index, name: str) -> list[Note]:
    """Warn of labels that differ only in case, outer spaces, invisible characters or type."""
    if "text" not in kinds(labels):
        return []
    labels = without_blank(labels)
    plain = folded(labels)
    if len(set(plain)) == len(plain):
        return []
    alike = pd.Index(plain).duplicated(keep=False)
    shown = labels[alike][np.argsort(plain[alike], kind="stable")]
    return [
        Note(
            f"Column {name!r} has {len(shown)} labels that differ only in case, outer spaces, "
            f"invisible characters or type: {preview(shown, 6)}. They are kept apart. If they mean "
            "the same, clean the column, for example with .str.strip().str.upper()."
        )
    ]
