"""How a workbook holds a table's keys: in its cells, in its look-up formulas, and read back."""

from __future__ import annotations

import datetime
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.dtypes import written_decimals
from hiercred.columns.labels import as_times, kinds
from hiercred.io.sheets import MAX_ROWS, column_letter, plain_cell
from hiercred.tariff.export.listing import BOOLEANS, DATES, NUMBERS, TEXT, ZONED
from hiercred.tariff.keys import Bands, Key, Labels
from hiercred.tariff.lookup import Lookup

DEFAULT = "Default"  # The note on the default's line starts with this.
# The overview says what each key column holds: one of these, or the kinds of its labels.
EDGES, COLUMN_NAME, WITH_EMPTY = "edges of bands", "a column's name", "text, or empty text"
SPARE_ROWS = 500  # Formulas look this far below a table, so that they find added lines.


def holds(key: Key) -> str:
    if not isinstance(key, Labels):
        return EDGES if isinstance(key, Bands) else COLUMN_NAME
    own = kinds(key.labels) or {TEXT}
    return WITH_EMPTY if own == {TEXT} and "" in key.labels else "; ".join(sorted(own))


def as_typed(values: pd.Series) -> pd.Series:
    """Write labels and quotes alike, so that a formula matches them where `predict` does."""
    present = pd.Index(values.dropna().unique())
    if kinds(present) == {ZONED}:
        return pd.Series(as_times(pd.Index(values, dtype=object)), values.index)
    if present.dtype.kind != "f":
        return values
    numbers = values.to_numpy(float, na_value=np.nan)
    with np.errstate(over="ignore"):
        singles = numbers.astype(np.float32)
    if np.array_equal(singles, numbers, equal_nan=True):  # Show 0.69999999 as 0.7.
        numbers = np.where(numbers == np.floor(numbers), numbers, written_decimals(singles))
    return pd.Series(numbers, values.index, object)  # As an object, infinity is written as text.


def look_up(table: Lookup, sheet: str, note: int, inputs: Mapping[str, str]) -> str:
    """Write the formula that finds a quote's relativity, or gives #N/A.

    ``inputs`` has each column's cell, and ``note`` is the position of the default's note. MATCH
    is never given a label, since it would ignore case and read * and ? as wildcards.
    """
    last = min(int(table.listed().sum()) + SPARE_ROWS, MAX_ROWS) + 1

    def column(position: int) -> str:
        letter = column_letter(position)
        return f"'{sheet}'!${letter}$1:${letter}${last}"

    def line(tests: list[str]) -> str:
        # SUMPRODUCT makes MATCH work on arrays. The ranges start at the headings, so that they
        # grow with a line that is inserted at the top.
        tests = [*tests, f'({relativity}<>"")', f"(ROW({relativity})>1)"]
        return f"SUMPRODUCT(MATCH(1,{'*'.join(tests)},0))"

    checks, tests, position = [], [], 0
    for key in table.keys:
        cell, own = inputs[key.column], column(position)
        position += 2 if isinstance(key, Bands) else 1
        if isinstance(key, Labels):
            check, test = _match(key, own, cell)
        elif isinstance(key, Bands):
            end, check = column(position - 1), f"OR(ISNUMBER({cell}),ISLOGICAL({cell}))"
            test = f'(({own}="")+({own}<=1*{cell})>0)*(({end}="")+(1*{cell}<{end})>0)'
        else:
            check, test = f"AND(ISNUMBER({cell}),{cell}>=0)", "1"
        checks.append(check)
        tests.append(test)
    relativity = column(position)
    found = line(tests)
    if table.has_default:
        is_default = f'(LEFT({column(note)},{len(DEFAULT)})="{DEFAULT}")'
        found = f"IFERROR({line([*tests, f'(1-{is_default})'])},{line([is_default])})"
    check = checks[0] if len(checks) == 1 else f"AND({','.join(checks)})"
    units = f"*{inputs[table.columns[0]]}" if table.is_per_unit else ""
    return f"IF({check},INDEX({relativity},{found}){units},NA())"


def _match(key: Labels, labels: str, cell: str) -> tuple[str, str]:
    """Write the test of a quote's type, and the test of which lines have its label."""
    types = {type(plain_cell(label)) for label in as_typed(key.labels.to_series())}
    if types == {str}:
        return f"ISTEXT({cell})", f"EXACT({labels},{cell})"
    if types == {bool} or (types and types <= {int, float}):
        check = "ISLOGICAL" if types == {bool} else "ISNUMBER"
        return f"{check}({cell})", f'({labels}={cell})*({labels}<>"")'
    return f'{cell}<>""', f"({labels}={cell})*(1-ISTEXT({labels})*(1-EXACT({labels},{cell})))"


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("A code that is stored as a number may have lost its leading zeros.")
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
    return {"true": True, "1": True, "false": False, "0": False}[str(value).lower()]


def _date(value: Any, is_zoned: bool = False) -> pd.Timestamp:
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value):
        value = pd.Timestamp(value)
    if not isinstance(value, datetime.datetime) or (value.tzinfo is not None) != is_zoned:
        raise ValueError(f"Write it as in 2025-01-31{' 00:00+00:00' * is_zoned}.")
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
