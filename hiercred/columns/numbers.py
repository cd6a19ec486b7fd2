"""Tell numbers from text, and refuse numbers that were read as text."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from itertools import pairwise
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
_PLAIN = r"(\d+(?:\.\d+)?)"
# A number or a band of numbers, with one group for each edge that it has.
_SINGLE = re.compile(rf"\s*{_PLAIN}\s*")
_BETWEEN = re.compile(rf"\s*{_PLAIN}\s*(?:[-–]|to)\s*{_PLAIN}\s*")
_FROM = re.compile(rf"\s*(?:{_PLAIN}\s*(?:\+|(?:or|and) (?:more|over))|(?:>=?|≥)\s*{_PLAIN})\s*")
_UP_TO = re.compile(rf"\s*(?:<=?|≤|under|up to)\s*{_PLAIN}\s*")
_STRICT = re.compile(r"\s*(?:[<>](?!=)|under)")  # the edge itself is left out
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""\s* (?: \d{{4}} ([-/.]) \d\d? \1 \d\d?
              | \d\d? ([-/.]) \d\d? \2 (?:\d{{4}}|\d\d)
              | (?:19|20)\d\d [-/] (?:0[1-9]|1[0-2])
              | \d\d? [-/\s]? {_MONTH} [-/\s]? (?:\d{{4}}|\d\d)
              | {_MONTH} \s \d\d? ,? \s \d{{4}} )
        (?: [T\s:] \d\d? : \d\d .* )? \s*""",
    re.VERBOSE | re.IGNORECASE,
)
# A category column says that a factor is meant, unless it has more levels than this.
_PLAUSIBLE_LEVELS = 50
_LONGEST_SCALE = 120  # labels, which is enough for ages from "0" to "100+"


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
    return decode_numbers(encode(values, what), what)


def decode_numbers(column: Coded, what: str) -> Floats:
    """A coded column as floats, with NaN for the blanks."""
    column = column.without_blank_level()
    if (gaps := column.blanks()).any():
        numbers = np.full(len(gaps), np.nan)
        numbers[~gaps] = decode_numbers(column.take(~gaps), what)
        return numbers
    is_single, column = column.labels.dtype == np.float32, column.trimmed()
    if not kinds(column.labels) <= NUMERIC_KINDS:
        _refuse_text(column, what)
    numbers = column.labels.to_numpy(dtype=float)
    return (written_decimals(numbers.astype(np.float32)) if is_single else numbers)[column.codes]


def _values_of(column: Coded) -> Coded:
    """The entries that are not blank, with only the labels that occur."""
    return column.without_blank_level().take(~column.blanks()).trimmed()


def holds_dates_as_text(column: Coded) -> bool:
    """Whether most of the labels are dates that were read as text, such as "2004-01-31"."""
    labels = _values_of(column).labels
    if "text" not in kinds(labels):
        return False
    return 2 * sum(map(bool, map(_DATE.fullmatch, map(str, labels)))) > len(labels)


def refuse_numbers_as_text(column: Coded, name: str) -> None:
    """Refuse a would-be factor whose labels are mostly numbers, unless they form a scale."""
    column = _values_of(column)
    if _is_mostly_numbers(column) and _scale_order(column.labels) is None:
        advice = (
            f" If a factor is meant, write C({name}), or shrink(C({name})) or (1 | {name}) if "
            "some of its levels are thin."
        )
        _refuse_text(column, f"Column {name!r}", advice, name)


def in_natural_order(column: Coded) -> Coded:
    """Numbers with some bands among them, as in "0", "5", "6-7" and "10+", from less to more.

    Any other column stays as it is. It must have no blanks.
    """
    own = column.trimmed()
    if (order := _scale_order(own.labels)) is None or not _is_mostly_numbers(own):
        return column
    return replace(own, codes=np.argsort(order)[own.codes], labels=own.labels[order], ordered=True)


def _scale_order(labels: pd.Index) -> list[int] | None:
    """The order of labels that are all numbers or bands, if there is a band and none overlap."""
    if len(labels) > _LONGEST_SCALE or kinds(labels) != {"text"}:
        return None
    edges = [found for found in map(_edges, labels) if found is not None]
    if len(edges) < len(labels) or all(low == high for low, high in edges):
        return None
    order = sorted(range(len(edges)), key=edges.__getitem__)
    pairs = pairwise(edges[place] for place in order)
    return order if all(_lies_below(one, following) for one, following in pairs) else None


def _lies_below(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """Two bands may share an edge, as "0-5" and "5-10" do."""
    are_bands = one[0] < one[1] and other[0] < other[1]
    return one[1] <= other[0] if are_bands else one[1] < other[0]


def _edges(label: str) -> tuple[float, float] | None:
    """The least and the greatest number that a label covers."""
    if found := _SINGLE.fullmatch(label):
        return float(found[1]), float(found[1])
    if (found := _BETWEEN.fullmatch(label)) and float(found[1]) < float(found[2]):
        return float(found[1]), float(found[2])
    is_strict = _STRICT.match(label)
    if found := _FROM.fullmatch(label):
        low = float(found[1] or found[2])
        return math.nextafter(low, math.inf) if is_strict else low, math.inf
    if found := _UP_TO.fullmatch(label):
        high = float(found[1])
        return -math.inf, math.nextafter(high, -math.inf) if is_strict else high
    return None


def _is_mostly_numbers(column: Coded) -> bool:
    if column.declared and len(column.labels) <= _PLAUSIBLE_LEVELS:
        return False
    if "text" not in kinds(column.labels):
        return False
    labels = list(map(str, column.labels))
    numbers, measures, gaps = (
        sum(map(bool, map(pattern.fullmatch, labels)))
        for pattern in (_WRITTEN_NUMBER, _MEASURE, _GAP)
    )
    if len(labels) > _PLAUSIBLE_LEVELS:
        numbers = max(numbers, measures)
    return numbers > 0 and 2 * numbers >= len(labels) - gaps


def _refuse_text(column: Coded, what: str, advice: str = "", name: str | None = None) -> NoReturn:
    labels = column.labels.astype(object)
    if holds_dates_as_text(column):
        then = f"write as.numeric({name}) for a number of days, or " if name else ""
        raise DataError(
            f"{what} holds dates as text, such as {preview(labels, 3)}. Convert it with "
            f"pandas.to_datetime, or read the file with parse_dates= set. Then {then}compute the "
            f"number that matters, such as an age or the year.{advice}"
        )
    unreadable = pd.isna(pd.to_numeric(labels.astype(str), errors="coerce"))
    culprits = labels[unreadable] if unreadable.any() else labels
    raise DataError(
        f"{what} should hold numbers but holds {' and '.join(sorted(kinds(labels)))}: "
        f"{counted(len(culprits), 'distinct value')} such as {preview(culprits, 3)}. Convert it "
        "with pandas.to_numeric, or read the file with decimal=, thousands= and na_values= "
        f"set.{advice}"
    )
