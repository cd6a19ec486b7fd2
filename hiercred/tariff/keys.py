"""How a table reads one column: by its labels, by its bands, or as a number of units.

A key turns each value into a code. The codes of its labels, bands or units come first, then those
of its special values, and last that of the blank, if the table has a line for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, map_levels
from hiercred.columns.bands import find_bands, just_above
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, encode, folded, match
from hiercred.columns.missing import MISSING
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError

UNLISTED = -1  # the code of a label that the key does not have
UNUSABLE = -2  # the code of a value that is infinite, or blank without a Missing line


class Columns:
    """Rows in memory. Each column is coded once, however many tables read it."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._coded: dict[str, Coded] = {}
        self._used: dict[str, Codes] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def coded(self, name: str) -> Coded:
        if name not in self._coded:
            self._coded[name] = encode_key(self.frame[name], name)
        return self._coded[name]

    def used(self, name: str) -> Codes:
        """The codes of the labels that occur."""
        if name not in self._used:
            column = self.coded(name)
            occurs = np.zeros(len(column.labels) + 1, bool)  # a missing value takes the last place
            occurs[column.codes] = True
            self._used[name] = np.flatnonzero(occurs[:-1])
        return self._used[name]

    def numbers(self, name: str) -> Floats:
        values = self.frame[name]
        if values.dtype == object:
            values = values.mask(is_missing_key(values))
        return as_numbers(values, f"Column {name!r}")

    def levels(self, name: str) -> tuple[Labels, Codes]:
        """A key with the labels that occur, and with the blank if it does, and each row's code."""
        column = self.coded(name)
        is_blank = column.codes < 0
        present = column.take(~is_blank).trimmed()
        codes = np.full(len(self), len(present.labels), np.int32)
        codes[~is_blank] = present.codes
        return Labels(name, present.labels, has_missing=bool(is_blank.any())), codes

    def distinct(self, names: Sequence[str]) -> tuple[Codes, Columns]:
        """Each row's combination of these columns, and one row for each. Blanks come last."""
        coded = []
        for column in map(self.coded, names):
            blank = np.int32(len(column.labels))
            coded.append((np.where(column.codes < 0, blank, column.codes), int(blank) + 1))
        case, cases = combine(coded, len(self))
        chosen = map_levels(case, np.arange(len(self)), len(cases))
        return case, Columns(self.frame[list(names)].iloc[chosen])


@dataclass(frozen=True)
class _AnyKey:
    column: str
    has_missing: bool = field(default=False, kw_only=True)  # the blank has a code

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def missing_code(self) -> int:
        """The code of a blank value."""
        return len(self) - 1 if self.has_missing else UNUSABLE


@dataclass(frozen=True)
class Labels(_AnyKey):
    """A key whose codes are positions among its labels."""

    labels: pd.Index  # without MISSING

    def __len__(self) -> int:
        return len(self.labels) + self.has_missing

    @property
    def levels(self) -> pd.Index:
        """The label of each code, with MISSING for the blank."""
        if not self.has_missing:
            return self.labels
        return pd.Index([*self.labels, MISSING], dtype=object, tupleize_cols=False)

    @cached_property
    def folded(self) -> pd.Index:
        return fold(self.labels)

    def code(self, rows: Columns) -> Codes:
        column, used = rows.coded(self.column), rows.used(self.column)
        codes = np.full(len(column.labels) + 1, UNLISTED, np.int32)
        if self.labels.dtype.kind in "iu" and column.labels.dtype.kind == "f":
            _refuse_rounded(self.column, column.labels[used].to_numpy())
        if len(used) and len(self.labels):
            codes[used] = match(Coded(used, column.labels), self.labels, self.column)
        codes[-1] = self.missing_code
        return codes[column.codes]


@dataclass(frozen=True)
class Bands(_AnyKey):
    """A key whose code is the number of cuts at or below the value, unless that is special."""

    cuts: Floats  # finite and increasing
    # Values that are priced apart from the band in which they lie. They are finite and increasing.
    special: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True)

    def __len__(self) -> int:
        return self.band_count + len(self.special) + self.has_missing

    @property
    def band_count(self) -> int:
        """The number of bands, which is also the code of the first special value."""
        return len(self.cuts) + 1

    @property
    def edges(self) -> Floats:
        return np.concatenate([[-np.inf], self.cuts, [np.inf]])

    def ends(self, first: Codes, last: Codes) -> tuple[Floats, Floats]:
        """The ``from`` and ``to`` of lines. Both are the special value, or NaN for the blank."""
        apart = np.append(self.special, np.nan)
        return np.append(self.edges[:-1], apart)[first], np.append(self.edges[1:], apart)[last]

    @cached_property
    def strays(self) -> dict[float, float]:
        """The single-precision numbers that would get another line than their decimals do.

        In single precision 0.7 is 0.69999999, which belongs in the band from 0.7 all the same.
        Every engine reads each key of this mapping as its value.
        """
        singles, decimals = single_precision(self.cuts)
        parted = np.searchsorted(self.cuts, singles, "right") != np.searchsorted(
            self.cuts, decimals, "right"
        )
        strays = dict(zip(singles[parted].tolist(), decimals[parted].tolist(), strict=True))
        singles, decimals = single_precision(self.special)
        is_short = decimals == self.special
        strays |= zip(singles[is_short].tolist(), decimals[is_short].tolist(), strict=True)
        return {single: meant for single, meant in strays.items() if single not in self.special}

    def code(self, rows: Columns) -> Codes:
        if not holds_intervals(rows.frame[self.column]):
            return self.of(rows.numbers(self.column))
        # An interval from pandas.cut has a price if it lies within one band.
        column = rows.coded(self.column)
        start, end = half_open(column.labels)
        first, last = np.searchsorted(self.cuts, start, "right"), np.searchsorted(self.cuts, end)
        codes = np.where(first == last, first, UNLISTED)
        return np.append(codes, self.missing_code)[column.codes]

    def of(self, x: Floats) -> Codes:
        # Each stray gets a piece of its own, one float wide, which has the band of its decimal.
        strays = np.array(list(self.strays))
        cuts = np.union1d(self.cuts, [strays, np.nextafter(strays, np.inf)])
        starts = np.append(-np.inf, cuts)
        starts[np.searchsorted(starts, strays)] = list(self.strays.values())
        codes = find_bands(self.cuts, starts)[find_bands(cuts, x)]
        for code, value in enumerate(self.special, self.band_count):
            spellings = [single for single, meant in self.strays.items() if meant == value]
            codes[np.isin(x, [value, *spellings])] = code
        codes[~np.isfinite(x)] = UNUSABLE
        if self.has_missing:
            codes[np.isnan(x)] = self.missing_code
        return codes


@dataclass(frozen=True)
class PerUnit(_AnyKey):
    """A key that makes the premium proportional to its column. A blank counts as one unit."""

    def __len__(self) -> int:
        return 1 + self.has_missing

    def units(self, rows: Columns) -> Floats:
        x = rows.numbers(self.column)
        return np.where(np.isnan(x), 1.0, x) if self.has_missing else x

    def code(self, rows: Columns) -> Codes:
        x = rows.numbers(self.column)
        codes = np.where(np.isfinite(x) & (x >= 0), 0, UNUSABLE)
        codes[np.isnan(x)] = self.missing_code
        return codes


Key = Labels | Bands | PerUnit


def is_missing_key(values: pd.Series) -> Mask:
    """Which values are MISSING itself."""
    if values.dtype == object or isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(object).isin([MISSING]).to_numpy(bool)
    return np.zeros(len(values), bool)


def encode_key(values: pd.Series, name: str) -> Coded:
    """Code a column in which MISSING, as a table shows it, is a blank too."""
    column = encode(values, name)
    if column.labels.dtype != object or MISSING not in column.labels:
        return column
    place = column.labels.get_loc(MISSING)
    codes = np.where(column.codes == place, -1, column.codes - (column.codes > place))
    return replace(column, codes=codes, labels=column.labels.delete(place))


def is_too_long(x: Floats) -> Mask:
    """Which floats are so large that they may have been other whole numbers."""
    return (abs(x) >= 2**53) & np.isfinite(x)


def _refuse_rounded(column: str, labels: Floats) -> None:
    if (is_rounded := is_too_long(labels)).any():
        raise DataError(
            f"Column {column!r} holds floats that are too long to be exact, such as "
            f'{labels[is_rounded][0]:.0f}. Read it with the dtype "Int64".'
        )


def fold(labels: pd.Index) -> pd.Index:
    """Text without its case, its outer spaces and the zeros that lead a number."""
    return pd.Index(folded(labels), dtype=object).str.replace(r"^0+(?=\d+$)", "", regex=True)


def holds_intervals(values: pd.Series) -> bool:
    """Whether they are intervals of numbers, as `pandas.cut` gives."""
    dtype = getattr(values.dtype, "categories", values).dtype
    return isinstance(dtype, pd.IntervalDtype) and dtype.subtype.kind in "iuf"


def half_open(intervals: pd.IntervalIndex) -> tuple[Floats, Floats]:
    """The edges of bands that hold the same numbers, and include only their lower edge."""
    start, end = intervals.left.to_numpy(float), intervals.right.to_numpy(float)
    return (
        start if intervals.closed_left else just_above(start),
        just_above(end) if intervals.closed_right else end,
    )


def single_precision(x: Floats) -> tuple[Floats, Floats]:
    """The nearest single-precision numbers, and the shortest decimals that these stand for.

    Whole numbers stay as they are, since they may be exact.
    """
    with np.errstate(over="ignore"):
        singles = x.astype(np.float32)
    is_whole = singles == np.floor(singles)
    return np.where(is_whole, x, singles), np.where(is_whole, x, singles.astype(str).astype(float))
