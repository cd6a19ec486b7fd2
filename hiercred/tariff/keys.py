"""How a table reads one column: by its labels, by its bands, or as a number of units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, map_levels
from hiercred.columns.bands import find_bands, just_above
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, encode, folded, match
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError

UNLISTED = -1  # the code of a label that the key does not have
UNUSABLE = -2  # the code of a value that no table can price, such as a missing one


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
            self._coded[name] = encode(self.frame[name], name)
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
        return as_numbers(self.frame[name], f"Column {name!r}")

    def distinct(self, names: Sequence[str]) -> tuple[Codes, Columns]:
        """Each row's combination of these columns, which have no gaps, and one row for each."""
        coded = [self.coded(name) for name in names]
        case, cases = combine([(column.codes, len(column.labels)) for column in coded], len(self))
        chosen = map_levels(case, np.arange(len(self)), len(cases))
        return case, Columns(self.frame[list(names)].iloc[chosen])


@dataclass(frozen=True)
class Labels:
    """A key whose codes are positions among its labels."""

    column: str
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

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
        codes[-1] = UNUSABLE
        return codes[column.codes]


@dataclass(frozen=True)
class Bands:
    """A key whose code is the number of cuts at or below the value."""

    column: str
    cuts: Floats  # finite and increasing

    def __len__(self) -> int:
        return len(self.cuts) + 1

    @property
    def edges(self) -> Floats:
        return np.concatenate([[-np.inf], self.cuts, [np.inf]])

    @cached_property
    def strays(self) -> dict[float, float]:
        """The single-precision numbers that a cut parts from the decimals that they stand for.

        In single precision 0.7 is 0.69999999, which belongs in the band from 0.7 all the same.
        Every engine reads each key of this mapping as its value.
        """
        singles, decimals = single_precision(self.cuts)
        parted = np.searchsorted(self.cuts, singles, "right") != np.searchsorted(
            self.cuts, decimals, "right"
        )
        return dict(zip(singles[parted].tolist(), decimals[parted].tolist(), strict=True))

    def code(self, rows: Columns) -> Codes:
        if not holds_intervals(rows.frame[self.column]):
            return self.of(rows.numbers(self.column))
        # An interval from pandas.cut has a price if it lies within one band.
        column = rows.coded(self.column)
        start, end = half_open(column.labels)
        first, last = np.searchsorted(self.cuts, start, "right"), np.searchsorted(self.cuts, end)
        return np.append(np.where(first == last, first, UNLISTED), UNUSABLE)[column.codes]

    def of(self, x: Floats) -> Codes:
        # Each stray gets a piece of its own, one float wide, which has the band of its decimal.
        strays = np.array(list(self.strays))
        cuts = np.union1d(self.cuts, [strays, np.nextafter(strays, np.inf)])
        starts = np.append(-np.inf, cuts)
        starts[np.searchsorted(starts, strays)] = list(self.strays.values())
        codes = find_bands(self.cuts, starts)[find_bands(cuts, x)]
        codes[~np.isfinite(x)] = UNUSABLE
        return codes


@dataclass(frozen=True)
class PerUnit:
    """A key with one code: the premium is proportional to its column, such as the exposure."""

    column: str

    def __len__(self) -> int:
        return 1

    def code(self, rows: Columns) -> Codes:
        x = rows.numbers(self.column)
        return np.where(np.isfinite(x) & (x >= 0), 0, UNUSABLE)


Key = Labels | Bands | PerUnit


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
