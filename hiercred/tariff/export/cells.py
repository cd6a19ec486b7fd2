"""How a workbook's cells hold a table's keys, and how they are read back."""

from __future__ import annotations

import datetime
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.dtypes import written_decimals
from hiercred.columns.labels import as_times, kinds
from hiercred.columns.missing import MISSING
from hiercred.io.headings import unused
from hiercred.io.sheets import plain_cell
from hiercred.tariff.export.listing import BOOLEANS, DATES, NUMBERS, TEXT, ZONED
from hiercred.tariff.keys import Bands, Key, Labels, is_missing_key
from hiercred.tariff.lookup import Lookup

DEFAULT = "Default"  # The note on the default's line starts with this.
# A key's column holds one of these, or the kinds of its labels.
EDGES, COLUMN_NAME, WITH_EMPTY = "edges of bands", "a column's name", "text, or empty text"
FLAGS = {"true": True, "1": True, "false": False, "0": False}


def key_of_each_column(table: Lookup) -> list[Key]:
    """A key of bands has two columns."""
    return [key for key in table.keys for _ in range(2 if isinstance(key, Bands) else 1)]


def holds(key: Key) -> str:
    if not isinstance(key, Labels):
        return EDGES if isinstance(key, Bands) else COLUMN_NAME
    own = kinds(key.labels) or {TEXT}
    return WITH_EMPTY if own == {TEXT} and "" in key.labels else "; ".join(sorted(own))


def missing_word(key: Key) -> str:
    """The word that marks the line of a blank value. It is none of the key's own."""
    own = set(key.labels) if isinstance(key, Labels) else {key.column}
    return unused(f"{MISSING} (blank)", own) if str(MISSING) in own else str(MISSING)


def has_long_numbers(key: Key) -> bool:
    """Whether some of its labels are numbers that a workbook must hold as text."""
    if holds(key) != NUMBERS or not isinstance(key, Labels):
        return False
    return any(isinstance(plain_cell(label), str) for label in key.labels)


def as_typed(values: pd.Series) -> pd.Series:
    """Write labels and quotes alike, so that a formula matches them where `predict` does.

    Every blank becomes None. As an object, infinity is written as text.
    """
    is_present = values.notna().to_numpy() & ~is_missing_key(values)
    present = pd.Index(values[is_present].to_numpy(object), tupleize_cols=False).infer_objects()
    if kinds(present) == {ZONED}:
        present = as_times(present.astype(object))
    elif present.dtype.kind == "f":
        numbers = present.to_numpy(float)
        with np.errstate(over="ignore"):
            singles = numbers.astype(np.float32)
        if np.array_equal(singles, numbers):  # Show 0.69999999 as 0.7.
            numbers = np.where(numbers == np.floor(numbers), numbers, written_decimals(singles))
        present = pd.Index(numbers)
    typed = np.full(len(values), None, object)
    typed[is_present] = present.to_numpy(object)
    return pd.Series(typed, values.index, object)


def read_key(value: Any, held: str) -> Any:
    """Give the label or the edge in a cell, or None if the cell has none of the kinds ``held``."""
    wanted = held.split("; ")
    if isinstance(value, str) and TEXT in wanted and not value.isdecimal():
        return value
    for kind in (kind for kind in READERS if kind in wanted):
        with suppress(KeyError, ValueError):
            return READERS[kind](value)
    return None


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError
    return value


def _number(value: Any) -> int | float:
    """Excel would round a long whole number, and has no infinity, so those are written as text."""
    if isinstance(value, str) and re.fullmatch(r"-?\d{16,}", value):
        return int(value)
    if isinstance(value, str) and re.fullmatch(r"-?(inf|\d{16,}\.0|[\d.]+e\+\d+)", value):
        return float(value)
    if type(value) not in (int, float):
        raise ValueError
    return value


def _flag(value: Any) -> bool:
    return FLAGS[str(value).lower()]


def _date(value: Any, is_zoned: bool = False) -> pd.Timestamp:
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        value = pd.Timestamp(value)
    if not isinstance(value, datetime.datetime) or (value.tzinfo is not None) != is_zoned:
        raise ValueError
    return pd.Timestamp(value)


def _interval(value: Any) -> pd.Interval:
    opening, *ends, closing = re.findall(r"^[(\[]|[)\]]$|[^\s,()\[\]]+", _text(value))
    left, right = (int(end) if re.fullmatch(r"-?\d+", end) else float(end) for end in ends)
    sides = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}
    return pd.Interval(left, right, sides[opening + closing])


# Each reader raises ValueError or KeyError for a cell that does not hold its kind. Of a key's
# several kinds, the first one here that can read a cell is taken.
READERS: dict[str, Callable[[Any], Any]] = {
    NUMBERS: _number,
    BOOLEANS: _flag,
    DATES: _date,
    ZONED: lambda value: _date(value, is_zoned=True),
    "durations": lambda value: pd.Timedelta(_text(value)),
    "Interval objects": _interval,
    "Period objects": lambda value: pd.Period(_text(value)),
    "UUID objects": lambda value: uuid.UUID(_text(value)),
    "time objects": lambda value: datetime.time.fromisoformat(str(value)),
    TEXT: _text,
    WITH_EMPTY: _text,
    COLUMN_NAME: _text,
    EDGES: _number,
}
