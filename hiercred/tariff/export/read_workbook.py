"""Read a tariff back from its workbook, after a person has edited it."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hiercred.errors import DataError, HiercredError, nearest, preview, require, warn
from hiercred.io.files import Destination, name_of, read_from
from hiercred.io.sheets import OVERVIEW, sheet_names
from hiercred.tariff.export import cells
from hiercred.tariff.export.listing import BOOLEANS, NUMBERS, TEXT
from hiercred.tariff.export.workbook import BASE_RATE, CONTENTS, KEYS, PERIL, SELECTIONS
from hiercred.tariff.frames import PER_UNIT, read_frame
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan
from hiercred.tariff.summary import AN_ARRAY, NO_WEIGHTS, WEIGHTS


@dataclass(frozen=True)
class _Line:
    """A row of a sheet that is not blank."""

    sheet: str
    number: int
    values: list[Any]
    faults: dict[int, str]  # what is wrong with a cell that has no value, by its position

    def __getitem__(self, position: int) -> Any:
        if position in self.faults:
            self.refuse(position, self.faults[position])
        return self.values[position] if position < len(self.values) else None

    def address(self, position: int) -> str:
        from openpyxl.utils import get_column_letter

        return f"{get_column_letter(position + 1)}{self.number}"

    def refuse(self, position: int, problem: str) -> NoReturn:
        raise DataError(f"In the sheet {self.sheet!r}, cell {self.address(position)} {problem}")

    def amount(self, position: int, what: str) -> float:
        value = self[position]
        if type(value) not in (int, float) or value < 0:
            held = "is blank" if value is None else f"holds {_shown(value)}"
            self.refuse(position, f"{held}, but {what} must be a number that is not negative.")
        return float(value)


def _shown(value: Any) -> str:
    return f"the text {value!r}" if isinstance(value, str) else str(value)


class _Workbook:
    def __init__(self, path: Destination) -> None:
        self._openpyxl = require("openpyxl", "excel", "read_excel")
        self.name, self._content = name_of(path), read_from(path)
        self._written = self._open(results=False)
        self.sheets = [sheet.title for sheet in self._written.worksheets]

    def _open(self, results: bool) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # about styles that it does not know
                return self._openpyxl.load_workbook(io.BytesIO(self._content), data_only=results)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
            raise HiercredError(
                f"{self.name} is not an .xlsx workbook that can be read ({error}). Save it as an "
                "Excel workbook, without a password."
            ) from None

    @cached_property
    def _results(self) -> Any:
        """openpyxl gives either the formulas or their stored results, so this opens it again."""
        return self._open(results=True)

    def lines(self, sheet: str) -> Iterator[_Line]:
        from openpyxl.utils.escape import unescape

        for number, row in enumerate(self._written[sheet].iter_rows(), 1):
            values, faults = [], {}
            for position, cell in enumerate(row):
                if cell.data_type == "f":
                    cell = self._results[sheet][cell.coordinate]
                    if cell.value is None and cell.data_type == "n":
                        faults[position] = (
                            "has a formula without a stored result. Open the workbook in a "
                            "spreadsheet program, and save it."
                        )
                if cell.data_type == "e":
                    faults[position] = f"shows the error {cell.value}."
                values.append(unescape(cell.value) if isinstance(cell.value, str) else cell.value)
            if faults or any(value is not None and str(value).strip() for value in values):
                while values and values[-1] is None:
                    values.pop()
                yield _Line(sheet, number, values, faults)


@dataclass
class _Entry:
    """What the overview says of one table."""

    name: str
    reads: str | None = None
    keys: dict[str, str] = field(default_factory=dict)  # what each heading's column holds


@dataclass
class _Contents:
    """What the overview says of one tariff."""

    base_rate: _Line | None = None
    weights: str | None = None
    entries: dict[str, _Entry] = field(default_factory=dict)  # by sheet
    sections: list[str] = field(default_factory=list)  # the headings that were found


def read_excel(path: Destination, peril: str | None) -> Plan:
    book = _Workbook(path)
    perils = _read_overview(book) if OVERVIEW in book.sheets else {}
    if not perils:
        raise HiercredError(
            f"{book.name} is not a workbook that Tariff.to_excel wrote: it has no sheet "
            f"{OVERVIEW!r} with a {BASE_RATE!r}. For other workbooks, read the tables with "
            "pandas.read_excel, and call Tariff(base_rate, tables)."
        )
    if peril is None and len(perils) == 1:
        (peril,) = perils
    if peril not in perils:
        raise HiercredError(
            f"{book.name} holds a single tariff, so leave peril= out."
            if None in perils
            else f"{book.name} holds a premium. Choose a tariff with peril=, from "
            f"{preview(perils, 20)}.{nearest(peril, perils)}"
        )
    contents, line = perils[peril], perils[peril].base_rate
    if line is None or not {CONTENTS[0], SELECTIONS} <= set(contents.sections):
        raise DataError(
            f"The sheet {OVERVIEW!r} has lost its {BASE_RATE!r} or the headings of its lists, so "
            "the tariff's tables are not known. Restore it from the workbook as it was written."
        )
    if not (base_rate := line.amount(1, "the base rate")):
        line.refuse(1, "is zero, but the base rate must be above zero.")
    tables = {e.name: _read_table(book, sheet, e) for sheet, e in contents.entries.items()}
    listed = {OVERVIEW, *(sheet for each in perils.values() for sheet in each.entries)}
    for sheet in book.sheets:
        if sheet not in listed and "relativity" in _headings(next(book.lines(sheet), None)):
            warn(
                f"The sheet {sheet!r} looks like a table, but the overview does not list it, so "
                "it is not in the tariff. To add a table, call Tariff(base_rate, tables)."
            )
    return Plan(base_rate=base_rate, tables=tables, workbook_weights=contents.weights)


def _read_overview(book: _Workbook) -> dict[str | None, _Contents]:
    """Find each tariff's base rate and tables. A tariff on its own has the name None."""
    perils: dict[str | None, _Contents] = {}
    contents = _Contents()
    for line in book.lines(OVERVIEW):
        first, second, third, fourth = values = (*line.values, None, None, None)[:4]
        section = contents.sections[-1] if contents.sections else None
        # A table may have the name of a section, but the lines about it have a third cell.
        if first in ("Tariff", PERIL) and third is None:
            contents = perils[second if first == PERIL else None] = _Contents()
        elif values in (CONTENTS, KEYS):
            contents.sections.append(str(first))
        elif (first, third) in ((SELECTIONS, None), (f"{SELECTIONS}: table", "Before")):
            contents.sections.append(SELECTIONS)
        elif section is None and first == BASE_RATE:
            contents.base_rate = line
        elif section is None and first == WEIGHTS and second not in (None, AN_ARRAY, NO_WEIGHTS):
            contents.weights = str(second)
        elif section == CONTENTS[0] and third is not None:
            # Only workbooks without a list of keys keep this name, which follows from the columns.
            sheet, name = str(first), str(second).replace(", ", ":")
            name = name if sheet_names([name]) == [sheet] else sheet
            contents.entries[sheet] = _Entry(name, reads=str(second))
        elif section == KEYS[0] and third is not None:
            entry = contents.entries.setdefault(str(first), _Entry(""))
            entry.name, entry.keys[str(second)] = str(fourth or ""), str(third)
    return perils


def _headings(line: _Line | None) -> list[str]:
    return ["" if value is None else str(value) for value in (line.values if line else [])]


def _read_table(book: _Workbook, sheet: str, entry: _Entry) -> Lookup:
    if sheet not in book.sheets:
        raise DataError(
            f"The overview lists the sheet {sheet!r}, but the workbook has none of that name."
            + nearest(sheet, book.sheets)
        )
    remaining = book.lines(sheet)
    top = next((line for line in remaining if "relativity" in _headings(line)), None)
    if top is None:
        raise DataError(f"The sheet {sheet!r} has no heading 'relativity'.")
    headings, lines = _headings(top), list(remaining)
    last = headings.index("relativity")
    keys = entry.keys or {h: _guess(h, p, lines) for p, h in enumerate(headings[:last]) if h}
    for heading in (*keys, "relativity"):
        if headings.count(heading) != 1:
            problem = "repeats the" if heading in headings else "has no"
            raise DataError(
                f"The sheet {sheet!r} {problem} heading {heading!r} in row {top.number}."
            )
    places = {headings.index(heading): held for heading, held in keys.items()}
    # A line with nothing but remarks beside the table is as good as blank.
    lines = [line for line in lines if any(line[p] is not None for p in (*places, last))]
    is_default = [_is_default(line, places) for line in lines]

    columns: dict[str, Any] = {}
    for position, held in places.items():
        pairs = zip(lines, is_default, strict=True)
        labels = [None if default else _read_key(line, position, held) for line, default in pairs]
        columns[headings[position]] = pd.Series(labels, dtype=object)
    columns["relativity"] = np.array([line.amount(last, "a relativity") for line in lines])
    for position, heading in enumerate(headings):
        values = [[*line.values[position:], None][0] for line in lines]
        # Any other column is a detail for the reader, unless all it has is the default's note.
        has_details = any(value is not None and not _is_mark(value) for value in values)
        if heading and heading not in columns and has_details:
            columns[heading] = pd.Series(values)
    frame = pd.DataFrame(columns).set_axis([line.address(min(places, default=0)) for line in lines])
    try:
        table = read_frame(entry.name, frame)
    except DataError as error:
        raise DataError(f"In the sheet {sheet!r}: {error}") from None
    if entry.reads not in (None, ", ".join(table.columns)):
        raise DataError(
            f"The overview says that the sheet {sheet!r} reads {entry.reads}, but the keys that "
            f"were found read {', '.join(table.columns)}. Restore its headings and its keys."
        )
    return table


def _is_mark(value: Any) -> bool:
    return str(value).lower().startswith(cells.DEFAULT.lower())


def _is_default(line: _Line, keys: dict[int, str]) -> bool:
    """A default must say so, or a key that was deleted by accident would make one."""
    return all(line[position] is None for position in keys) and any(map(_is_mark, line.values))


def _read_key(line: _Line, position: int, held: str) -> Any:
    value = line[position]
    if value is None:
        if held not in (cells.EDGES, cells.WITH_EMPTY):
            line.refuse(
                position,
                "is blank. Fill it in; or, if the line is the default, leave all its keys blank "
                f"and write {cells.DEFAULT} to the right of its relativity.",
            )
        return "" if held == cells.WITH_EMPTY else None
    wanted, advice = held.split("; "), ""
    if isinstance(value, str) and TEXT in wanted and not value.isdecimal():
        wanted = [TEXT]
    for kind in (kind for kind in cells.READERS if kind in wanted):
        try:
            return cells.READERS[kind](value)
        except (KeyError, ValueError) as error:
            advice = str(error) if str(error).endswith(".") else ""
    line.refuse(position, f"holds {_shown(value)}, but its column takes {held}. {advice}".strip())


def _guess(heading: str, position: int, lines: list[_Line]) -> str:
    """Judge a key by its cells, in a workbook from before the overview listed the keys."""
    if heading.split("_")[-1] in ("from", "to"):
        return cells.EDGES
    if heading == PER_UNIT:
        return cells.COLUMN_NAME
    names = {bool: BOOLEANS, int: NUMBERS, float: NUMBERS}
    found = {names.get(type(v), TEXT) for line in lines if (v := line[position]) is not None}
    return "; ".join(sorted(found)) or TEXT
