"""A table as an engine joins it: one plain value per key, and a relativity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.labels import as_times, kind_of, kinds
from hiercred.errors import HiercredError
from hiercred.tariff.keys import Bands, Key, Labels, single_precision
from hiercred.tariff.lookup import Lookup

# These are the kinds of `kind_of` that engines have types for.
NUMBERS, TEXT, BOOLEANS = "numbers", "text", "true or false"
DATES, ZONED = "dates", "dates with a time zone"
# Engines compare other labels as text.
MIXED, OBJECTS = "mixed", "objects"
BLANKS = "blanks"  # A column without any value has whatever type its reader guessed.

Held = Mapping[str, str]  # the kind of value in each column whose type is known


@dataclass(frozen=True)
class PlainKey:
    """The values of one type that a column can match.

    An equality join never matches NULL. So where labels have a Missing line, a blank is joined as
    the last of the values, which stands in for it, and a flag tells it from a label of that value.
    """

    kind: str
    values: pd.Index  # the labels, or the bands' numbers
    codes: Codes  # each value's code in the key
    # `predict` refuses a value that looks like a label of another type, such as "1" for 1.
    refused: pd.Index = field(default_factory=lambda: pd.Index([]))


@dataclass(frozen=True)
class Listing:
    """No two entries have the same keys, so a join repeats no row."""

    keys: list[PlainKey]
    entries: list[pd.Index]  # per key, each entry's value
    is_missing: list[Mask]  # per key, which entries are those of the blank
    relativity: Floats


def needs_flag(key: Key) -> bool:
    """The blank of a key of bands needs none, since it is joined by its code."""
    return isinstance(key, Labels) and key.has_missing


def special_codes(key: Bands) -> dict[float, int]:
    """Give the code of each special value, in double and in single precision."""
    codes = {value: code for code, value in enumerate(key.special.tolist(), key.band_count)}
    return codes | {single: codes[meant] for single, meant in key.strays.items() if meant in codes}


def list_entries(table: Lookup, held: Held) -> Listing:
    keys = [plain_key(key, held.get(key.column)) for key in table.keys]
    listed = table.listed()[table.slots.line]
    entries = pd.DataFrame(table.slots.codes[listed]).assign(line=table.slots.line[listed])
    for position, key in enumerate(keys):
        # A label may have no value of the column's type, or two values.
        places = pd.DataFrame({position: key.codes, f"value {position}": range(len(key.codes))})
        entries = entries.merge(places, on=position)
    values = [key.values[entries[f"value {n}"].to_numpy(int)] for n, key in enumerate(keys)]
    lines = entries["line"].to_numpy(int)
    return Listing(keys, values, list(table.is_missing[lines].T), table.relativity[lines])


def plain_key(key: Key, held: str | None) -> PlainKey:
    if not isinstance(key, Labels):
        return PlainKey(NUMBERS, pd.Index(np.arange(len(key))), np.arange(len(key)))
    if not key.has_missing:
        return _plain_labels(key, held)
    if key.labels.empty:
        return PlainKey(OBJECTS, pd.Index([""], dtype=object), np.array([key.missing_code]))
    plain = _plain_labels(key, held)
    # Zero stays the same in every numeric type to which an engine may convert it.
    stand_in = pd.Index([0], plain.values.dtype) if plain.kind == NUMBERS else plain.values[:1]
    values = plain.values.append(stand_in)
    return replace(plain, values=values, codes=np.append(plain.codes, key.missing_code))


def _plain_labels(key: Labels, held: str | None) -> PlainKey:
    """Give the labels one type. Of mixed labels, a column can match those of its own kind."""
    labels, codes, own = key.labels, np.arange(len(key.labels)), kinds(key.labels)
    if "durations" in own:
        raise HiercredError(
            f"The labels of {key.column!r} are durations, which engines read in different ways. "
            "Make them text or numbers, and fit again."
        )
    others = labels[:0]
    if len(own) > 1 and held in own:
        is_own = np.array([kind_of(label) == held for label in labels])
        labels, others, codes, own = labels[is_own], labels[~is_own], codes[is_own], {held}
    kind = MIXED if len(own) > 1 else next(iter(own), held)
    kind = kind if kind in (NUMBERS, TEXT, BOOLEANS, DATES, ZONED, MIXED) else OBJECTS
    values = _of_one_type(labels, kind)
    if not values.is_unique:
        raise HiercredError(
            f"An engine cannot tell the labels of {key.column!r} apart: "
            f"{values[values.duplicated()][0]!r} stands for several. Give them one type."
        )
    if values.dtype.kind == "f":  # A single-precision column holds 0.1 as 0.100000001.
        aliases = _aliases(values.to_numpy())
        again = ~np.isnan(aliases)
        values, codes = values.append(pd.Index(aliases[again])), np.append(codes, codes[again])
    return PlainKey(kind, values, codes, _retyped(others, kind).difference(values))


def _of_one_type(labels: pd.Index, kind: str) -> pd.Index:
    if kind == NUMBERS:
        labels = labels.infer_objects()
        if labels.dtype.kind in "iu":
            return labels
        numbers = labels.to_numpy(float) + 0.0  # This turns -0.0 into 0.0.
        are_whole = np.array_equal(numbers, np.floor(numbers)) and (abs(numbers) < 2**53).all()
        return pd.Index(numbers.astype(np.int64) if are_whole else numbers)
    if kind == BOOLEANS:
        return labels.astype(bool)
    if kind in (DATES, ZONED):
        return pd.to_datetime(as_times(labels), utc=kind == ZONED)
    return pd.Index(list(map(str, labels)), dtype=object)


def _retyped(labels: pd.Index, kind: str) -> pd.Index:
    """Find the values of this kind that are written as these labels are."""
    written = _of_one_type(labels, TEXT)
    if kind == NUMBERS:
        numbers = pd.to_numeric(written[~written.str.match(r"0\d")], errors="coerce")
        return _of_one_type(numbers.dropna(), NUMBERS)
    if kind == BOOLEANS:
        return pd.Index([flag for flag in (False, True) if str(flag) in written], dtype=bool)
    return written if kind == TEXT else written[:0]


def _aliases(labels: Floats) -> Floats:
    """Write each label in the other precision. An alias that is needless or ambiguous is NaN."""
    singles, decimals = single_precision(labels)
    aliases = np.where(singles == labels, decimals, singles)
    is_ambiguous = pd.Index(aliases).duplicated(keep=False) | np.isin(aliases, labels)
    return np.where(is_ambiguous, np.nan, aliases)
