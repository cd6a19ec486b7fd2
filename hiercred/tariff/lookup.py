"""One table of a tariff, and the line that it gives each row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.keys import combine, locate
from hiercred.columns.missing import MISSING
from hiercred.errors import HiercredError
from hiercred.tariff.keys import UNLISTED, UNUSABLE, Bands, Columns, Key, Labels, PerUnit


@dataclass(frozen=True)
class Slots:
    """The combinations of codes that a table's lines cover. Most lines cover one."""

    codes: Codes  # slots × keys
    line: Codes


@dataclass(frozen=True, kw_only=True)
class Lookup:
    """Lines of keys, each with a relativity. A default comes after them, and has no keys."""

    keys: tuple[Key, ...]
    # Lines × keys: the least and the greatest code of each line. They differ only where the bands
    # of other lines cut through its own, and never for a special value or the blank.
    first: Codes
    last: Codes
    relativity: Floats  # one for each line, and then one for the default if there is one
    has_default: bool = False
    details: pd.DataFrame  # what a reader sees beside each relativity, such as the exposure
    is_terse: bool = False  # the lines that equal the default are known, but not listed
    # The lines that were selected by name. They are listed even where they equal the default.
    named: Codes = field(default_factory=lambda: np.zeros(0, np.int32))
    # The premium that each line would bring in with a relativity of 1, on the tariff's own data.
    stakes: Floats | None = None
    log_variance: float = 0.0  # σ² of the log relativities, if the default is their median
    coarseness: float = 0.0  # the most that a grid departs from the fits in cells without rows
    is_shrunk: bool = False  # it stands for a factor, as shrink() does, so a new label is suspect
    # The columns whose tables `group` merged into this one. A new level no longer follows them.
    lost_parents: tuple[str, ...] = ()

    @classmethod
    def per_unit(cls, key: PerUnit, *relativities: float) -> Lookup:
        """Its relativities are that of a unit, and that of the blank if the key has one."""
        code = np.arange(len(key), dtype=np.int32)[:, None]
        values, details = np.array(relativities), pd.DataFrame(index=pd.RangeIndex(len(key)))
        return cls(keys=(key,), first=code, last=code, relativity=values, details=details)

    @property
    def size(self) -> int:
        """The number of lines, which is also the position of the default."""
        return len(self.first)

    @property
    def columns(self) -> list[str]:
        return [key.column for key in self.keys]

    @property
    def is_per_unit(self) -> bool:
        return isinstance(self.keys[0], PerUnit)

    @property
    def is_missing(self) -> Mask:
        """Lines × keys: where the line is that of the blank."""
        return self.first == [key.missing_code for key in self.keys]

    def as_base(self, exposure: Floats) -> Floats:
        """The lines' exposure as a claim to be the base, which a number's bands have first.

        Its blank or a special value would often outweigh every one of its narrow bands.
        """
        ends = [key.band_count if isinstance(key, Bands) else len(key) for key in self.keys]
        in_bands = np.ones(len(self.relativity), bool)
        in_bands[: self.size] = (self.first < ends).all(axis=1)
        return exposure * in_bands if (exposure * in_bands).any() else exposure

    def listed(self) -> Mask:
        """Which relativities are shown and exported."""
        listed = np.ones(len(self.relativity), bool)
        if self.has_default and self.is_terse:
            listed[:-1] = self.relativity[:-1] != self.relativity[-1]
            for key, first, last in zip(self.keys, self.first.T, self.last.T, strict=True):
                if isinstance(key, Bands):  # a level with several bands lists them all
                    listed[:-1] |= last - first + 1 < len(key)
            listed[:-1] |= self.is_missing.any(axis=1)  # without its line, a blank has no price
            listed[self.named] = True
        return listed

    @property
    def lists_all_labels(self) -> bool:
        """Whether its listed lines tell each label that it knows from a new one."""
        shown = self.first[self.listed()[: self.size]]
        return all(
            len(np.unique(codes)) == len(key)
            for key, codes in zip(self.keys, shown.T, strict=True)
            if isinstance(key, Labels)
        )

    def rounded(self, name: str, decimals: int | None) -> Lookup:
        if decimals is None:
            return self
        relativity = self.relativity.round(decimals)
        if (lost := (relativity == 0) & (self.relativity > 0)).any():
            raise HiercredError(
                f"With decimals={decimals}, the relativity {self.relativity[lost].min():.3g} in "
                f"the table {name!r} would become zero. Keep more decimals, or choose another base."
            )
        return replace(self, relativity=relativity)

    @cached_property
    def slots(self) -> Slots:
        codes, line = self.first, np.arange(self.size)
        for position, widths in enumerate((self.last - self.first + 1).T):
            copies = widths[line]
            starts = np.repeat(np.cumsum(copies) - copies, copies)
            codes, line = np.repeat(codes, copies, axis=0), np.repeat(line, copies)
            codes[:, position] += np.arange(len(line)) - starts
        return Slots(codes, line)

    def lines(self, rows: Columns) -> Codes:
        """Each row's place among the relativities, or UNLISTED or UNUSABLE if it has none."""
        codes = [key.code(rows) - UNUSABLE for key in self.keys]  # shifted to start at zero
        sizes = [len(key) - UNUSABLE for key in self.keys]
        if len(self.keys) == 1:
            return self.lines_of(np.arange(sizes[0])[:, None] + UNUSABLE)[codes[0]]
        case, cases = combine(list(zip(codes, sizes, strict=True)), len(rows))
        return self.lines_of(cases + UNUSABLE)[case]

    def lines_of(self, codes: Codes) -> Codes:
        """The line of each combination of codes (combinations × keys), as `lines` gives it."""
        fallback = self.size if self.has_default else UNLISTED
        lines = np.full(len(codes), fallback, np.int32)
        if self.size:
            slot = locate(np.maximum(codes, UNLISTED), self.slots.codes)
            lines = np.append(self.slots.line, fallback).astype(np.int32)[slot]
        lines[(codes == UNUSABLE).any(axis=1)] = UNUSABLE
        return lines

    def multipliers(self, rows: Columns, lines: Codes) -> Floats:
        """What the table multiplies the premiums of these rows by."""
        values, key = self.relativity[lines], self.keys[0]
        return values * key.units(rows) if isinstance(key, PerUnit) else values

    def labels(self) -> pd.DataFrame:
        """Each line's labels, by column."""
        coded = zip(self.keys, self.first.T, strict=True)
        return pd.DataFrame({k.column: k.levels[c] for k, c in coded if isinstance(k, Labels)})

    def levels(self, lines: Codes) -> list[Any]:
        """Each line's label, interval, special value or MISSING, or a tuple of them.

        The default's level is None.
        """
        keyed = lines[lines < self.size]
        per_key = []
        for key, first, last in zip(
            self.keys, self.first[keyed].T, self.last[keyed].T, strict=True
        ):
            if isinstance(key, Labels):
                per_key.append(key.levels[first].tolist())
            elif isinstance(key, Bands):
                start, end = key.ends(first, last)
                bands = pd.IntervalIndex.from_arrays(start, end, "left").to_numpy(object)
                bands[start == end] = start[start == end]
                bands[np.isnan(start)] = MISSING
                per_key.append(bands.tolist())
            else:
                per_key.append([MISSING if code else key.column for code in first])
        levels = iter(per_key[0] if len(per_key) == 1 else zip(*per_key, strict=True))
        return [next(levels) if line < self.size else None for line in lines]
