"""Tell numbers from text, and refuse numbers that were read as text."""

from __future__ import annotations

import re
from typing import NoReturn

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.dtypes import plain_column, written_decimals
from hiercred.columns.labels import Coded, encode, kinds
from hiercred.errors import DataError, counted, preview

NUMERIC_KINDS = {"numbers", "true or false"}

# Digits as spreadsheets write them: with separators, a sign or brackets, a currency or a percent.
_WRITTEN_NUMBER = re.compile(
    r"""\s* [('+\-−]* \s* (?:[$€£¥]|EUR|USD|GBP|CHF)? \s* [+\-−]?
        [.,]? \d [\d.,'’\s]* (?:[eE][+\-]?\d+)?
        \s* (?:[%‰$€£¥]|EUR|USD|GBP|CHF)? [)\-]? \s*""",
    re.VERBOSE,
)
# Digits with a unit or a currency of any kind, or a date. A few such labels may well be a factor.
_MEASURE = re.compile(r"\s*(?:\D{1,3}[\s$€£])?[-+]?\d[\d.,:/'\s-]*\D{0,5}")
_GAP = re.compile(r"\W*(?:n/?a|nan|null|none|missing|unknown)?\W*", re.IGNORECASE)
# A category column says that a factor is meant, unless it has more levels than this.
_PLAUSIBLE_LEVELS = 50


def as_numbers(values: pd.Series, what: str, *, as_written: bool = True) -> Floats:
    """A column as floats, with NaN for what is missing. The result may share its memory.

    Single precision gives the decimals that were written, unless ``as_written`` is false.
    """
    values = plain_column(values)
    if as_written and values.dtype == np.float32:
        return written_decimals(values.to_numpy())
    if values.dtype.kind in "iufb":
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy(dtype=float)
        return values.to_numpy(dtype=float, na_value=np.nan)
    column = encode(values, what)
    present = column.codes >= 0
    numbers = np.full(len(values), np.nan)
    numbers[present] = decode_numbers(column.take(present), what)
    return numbers


def decode_numbers(column: Coded, what: str) -> Floats:
    """A coded column without missing values as floats."""
    is_single, column = column.labels.dtype == np.float32, column.trimmed()
    if not kinds(column.labels) <= NUMERIC_KINDS:
        _refuse_text(column, what)
    numbers = column.labels.to_numpy(dtype=float)
    return (written_decimals(numbers.astype(np.float32)) if is_single else numbers)[column.codes]


def refuse_numbers_as_text(column: Coded, name: str) -> None:
    """Refuse a would-be factor whose labels are mostly numbers."""
    column = column.trimmed()
    if column.declared and len(column.labels) <= _PLAUSIBLE_LEVELS:
        return
    if "text" not in kinds(column.labels):
        return
    labels = list(map(str, column.labels))
    numbers, measures, gaps = (
        sum(map(bool, map(pattern.fullmatch, labels)))
        for pattern in (_WRITTEN_NUMBER, _MEASURE, _GAP)
    )
    if len(labels) > _PLAUSIBLE_LEVELS:
        numbers = max(numbers, measures)
    if numbers and 2 * numbers >= len(labels) - gaps:
        advice = (
            f" If a factor is meant, write C({name}), or shrink(C({name})) or (1 | {name}) if "
            "some of its levels are thin."
        )
        _refuse_text(column, f"Column {name!r}", advice)


def _refuse_text(column: Coded, what: str, advice: str = "") -> NoReturn:
    labels = column.labels.astype(object)
    unreadable = pd.isna(pd.to_numeric(labels.astype(str), errors="coerce"))
    culprits = labels[unreadable] if unreadable.any() else labels
    raise DataError(
        f"{what} should hold numbers but holds {' and '.join(sorted(kinds(labels)))}: "
        f"{counted(len(culprits), 'distinct value')} such as {preview(culprits, 3)}. Convert it "
        "with pandas.to_numeric, or read the file with decimal=, thousands= and na_values= "
        f"set.{advice}"
    )
