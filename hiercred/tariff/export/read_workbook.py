"""Read a tariff back from its workbook, after a person has edited it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Mask
from hiercred.columns.missing import MISSING
from hiercred.errors import DataError, HiercredError, nearest, preview, warn
from hiercred.formula.expressions.values import is_number
from hiercred.io.files import Destination
from hiercred.io.headings import distinct
from hiercred.io.read_sheets import OpenWorkbook, Page, Unreadable, address
from hiercred.io.sheets import OVERVIEW, plain_cell
from hiercred.tariff.export import cells
from hiercred.tariff.export.layout import (
    BASE_RATE,
    QUOTES,
    RELATIVITY,
    KeyColumn,
    SheetLayout,
    TariffLayout,
    from_properties,
)
from hiercred.tariff.export.lines import sort_rows
from hiercred.tariff.export.listing import BOOLEANS, NUMBERS, TEXT
from hiercred.tariff.export.overview import Overview, plain
from hiercred.tariff.frames import PER_UNIT, read_frame, write_frame
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan


def read_excel(path: Destination, peril: str | None) -> Plan:
    book = OpenWorkbook(path)
    overview = Overview(book)
    tariffs = {each.peril: each for each in from_properties(book.properties) or overview.layouts()}
    if not tariffs:
        raise HiercredError(
            f"{book.name} is not a workbook that Tariff.to_excel wrote: it has no sheet "
            f"{OVERVIEW!r} with a {BASE_RATE!r} in its first column. For other workbooks, read the "
            "tables with pandas.read_excel, and call Tariff(base_rate, tables)."
        )
    if peril is None and len(tariffs) == 1:
        (peril,) = tariffs
    if peril not in tariffs:
        raise HiercredError(
            f"{book.name} holds a single tariff, so leave peril= out."
            if list(tariffs) == [None]
            else f"{book.name} holds a premium. Choose a tariff with peril=, from "
            f"{preview(tariffs, 20)}.{nearest(peril, tariffs)}"
        )
    layout = tariffs[peril]
    base_rate = _read_base_rate(book, layout, overview)
    tables = {table.name: _read_table(book, table) for table in layout.tables}
    _warn_of_strays(book, list(tariffs.values()))
    return Plan(
        base_rate=base_rate,
        tables=tables,
        workbook_weights=layout.weights,
        workbook_has_offsets=layout.is_per_row,
    )


def _warn_of_formulas(book: OpenWorkbook, problem: str) -> None:
    """Warn of something that is read rightly here, but that the formulas do not follow."""
    if QUOTES in book.sheets:
        warn(f"{problem} So the workbook's test quotes do not show the prices of this tariff.")


def _read_base_rate(book: OpenWorkbook, layout: TariffLayout, overview: Overview) -> float:
    """Take the cell that the formulas use, unless a program has moved the cells under its name."""
    page, labelled = overview.page, [(row, 1) for row in overview.base_rates(layout.peril)]
    if (anchor := book.anchors.get(layout.base_rate or "")) is not None:
        own, cell = book.page(anchor.sheet), (anchor.first, anchor.column)
        has_label = plain(BASE_RATE) in map(plain, own.rows.get(anchor.first, []))
        if has_label or not labelled:
            page, labelled = own, [cell]
        elif is_number(own.value(*cell)):
            labelled.append(cell)
        else:
            _warn_of_formulas(book, f"{own.place(*cell)} no longer has the base rate.")
    if not labelled:
        raise DataError(
            f"The sheet {OVERVIEW!r} has lost its {BASE_RATE!r}. Restore it from the workbook as "
            "it was written."
        )
    if len(labelled) > 1:
        raise DataError(
            f"{page.place(*labelled[0])} and cell {address(*labelled[-1])} could each be the base "
            f"rate. Keep it in the cell that the formulas use, and call no other {BASE_RATE!r}."
        )
    if (value := page.value(*labelled[0])) == 0:
        raise DataError(
            f"{page.place(*labelled[0])} is zero, but the base rate must be above zero."
        )
    if not (is_number(value) and value > 0):
        page.refuse(*labelled[0], "the base rate must be a number above zero.")
    return float(value)


def _warn_of_strays(book: OpenWorkbook, tariffs: Sequence[TariffLayout]) -> None:
    listed = {_sheet_of(book, table) for tariff in tariffs for table in tariff.tables}
    for sheet in (sheet for sheet in book.sheets if sheet not in {OVERVIEW, QUOTES, *listed}):
        if RELATIVITY in next(iter(book.page(sheet).rows.values()), []):
            warn(
                f"The sheet {sheet!r} looks like a table, but it is none of the tariff's, so it is "
                "left out. To add a table, call Tariff(base_rate, tables)."
            )


@dataclass(frozen=True)
class _Place:
    """Where a table stands in its sheet."""

    page: Page
    top: int  # the row of its headings
    first: int  # the first row that can be a line
    columns: list[int]  # those of its keys, and then that of its relativities
    notes: Sequence[int]  # the columns in which the default may be marked
    reach: int | None = None  # the last row that the formulas see, if they share these anchors


def _sheet_of(book: OpenWorkbook, table: SheetLayout) -> str:
    """A sheet may be renamed, since its defined names follow it."""
    anchor = book.anchors.get(table.defined(RELATIVITY))
    return table.sheet if anchor is None else anchor.sheet


def _by_anchors(book: OpenWorkbook, table: SheetLayout) -> _Place | None:
    """Find the table as the formulas do. Where they fail, this gives None."""
    anchors = [book.anchors[name] for name in table.anchors if name in book.anchors]
    if len(anchors) < len(table.anchors) or len({a._replace(column=0) for a in anchors}) > 1:
        return None
    sheet, last_column, first, last = anchors[-1]
    page, columns = book.page(sheet), [anchor.column for anchor in anchors]
    rows = (row for row in page.rows if first <= row <= last)
    top = next((r for r in rows if str(page.value(r, last_column)).lower() == RELATIVITY), None)
    if top is None or any(
        plain(page.value(top, column)) != plain(key.heading)
        for column, key in zip(columns, table.keys, strict=False)
    ):
        return None
    notes = [book.anchors[table.note].column] if table.note in book.anchors else []
    return _Place(page, top, first, columns, notes, reach=last)


def _by_headings(book: OpenWorkbook, table: SheetLayout) -> tuple[_Place, SheetLayout]:
    """Find a table without anchors. A workbook that did not list its keys gets them here."""
    if (sheet := _sheet_of(book, table)) not in book.sheets:
        raise DataError(
            f"The overview lists the sheet {sheet!r}, but the workbook has none of that name."
            + nearest(sheet, book.sheets)
        )
    page = book.page(sheet)
    has_heading = (row for row, values in page.rows.items() if RELATIVITY in map(plain, values))
    top = next(has_heading, next(iter(page.rows), 1))
    headings = page.rows.get(top, [])

    def find(heading: str, position: int) -> int:
        found = [n for n, value in enumerate(headings) if str(value) == heading]
        found = found or [n for n, value in enumerate(headings) if plain(value) == plain(heading)]
        if len(found) == 1:
            return found[0]
        problem = "repeats the" if found else "has no"
        place = address(top, found[-1] if found else position)
        raise DataError(f"The sheet {sheet!r} {problem} heading {heading!r} at cell {place}.")

    last = find(RELATIVITY, len(table.keys))
    if not table.keys:
        below = [values for row, values in page.rows.items() if row > top]
        keys = [
            _guess(str(heading), [values[column] for values in below if column < len(values)])
            for column, heading in enumerate(headings[:last])
            if heading not in (None, "")
        ]
        table = replace(table, keys=keys)
    columns = [find(key.heading, position) for position, key in enumerate(table.keys)]
    notes = range(max(map(len, page.rows.values())))
    return _Place(page, top, top, [*columns, last], notes), table


def _guess(heading: str, values: list[Any]) -> KeyColumn:
    """Judge a key by its cells."""
    if heading.split("_")[-1] in ("from", "to"):
        return KeyColumn(heading, cells.EDGES)
    if heading == PER_UNIT:
        return KeyColumn(heading, cells.COLUMN_NAME)
    if "" in values:
        return KeyColumn(heading, cells.WITH_EMPTY)
    names = {bool: BOOLEANS, int: NUMBERS, float: NUMBERS}
    found = {names.get(type(value), TEXT) for value in values if value is not None}
    return KeyColumn(heading, "; ".join(sorted(found)) or TEXT)


@dataclass(frozen=True)
class _ReadColumn:
    """The `SheetColumn` of values."""

    values: list[Any]

    def _where(self, test: Callable[[Any], bool]) -> Mask:
        return np.fromiter(map(test, self.values), bool, len(self.values))

    def _numbers(self) -> np.ndarray:
        return np.array([value if is_number(value) else np.nan for value in self.values], float)

    def is_blank(self) -> Mask:
        return self._where(lambda value: value is None)

    def is_filled(self) -> Mask:
        return self._where(lambda value: value is not None and bool(str(value).strip(" ")))

    def is_number(self) -> Mask:
        return self._where(is_number)

    def is_word(self, word: str) -> Mask:
        return self._where(lambda value: value == word)

    def starts_with(self, word: str) -> Mask:
        return self._where(lambda value: _starts_with(value, word))

    def is_below(self, other: _ReadColumn | float) -> Mask:
        return self._numbers() < (other._numbers() if isinstance(other, _ReadColumn) else other)

    def holds(self, kinds: str) -> Mask:
        return self._where(lambda value: cells.read_key(value, kinds) is not None)


def _starts_with(value: Any, word: str) -> bool:
    return isinstance(value, str) and value.lstrip(" ").lower().startswith(word.lower())


def _find_lines(place: _Place, table: SheetLayout) -> tuple[list[int], list[int]]:
    """Give the rows of the lines that have keys, and those of the default."""
    page = place.page
    rows = np.array([row for row in page.rows if row >= place.first], int)

    def mark(row: int) -> str | None:
        notes = (page.value(row, column) for column in place.notes)
        return next((note for note in notes if _starts_with(note, cells.DEFAULT)), None)

    columns = [_ReadColumn([page.value(row, column) for row in rows]) for column in place.columns]
    found = sort_rows(table, columns, _ReadColumn(list(map(mark, rows))), rows > place.top)
    if faults := [fault for fault in found.faults if fault.where.any()]:
        where, position, rule = min(faults, key=lambda fault: fault.where.argmax())
        page.refuse(rows[where.argmax()], place.columns[position], rule)
    defaults = [] if found.is_default is None else rows[found.is_default].tolist()
    return rows[found.is_keyed].tolist(), defaults


def _read_table(book: OpenWorkbook, layout: SheetLayout) -> Lookup:
    if (place := _by_anchors(book, layout)) is None:
        place, layout = _by_headings(book, layout)
        if layout.defined(RELATIVITY) in book.anchors:
            heading = place.page.place(place.top, place.columns[-1])
            _warn_of_formulas(book, f"{heading} heads a table that has moved from under its names.")
    page, (keyed, defaults) = place.page, _find_lines(place, layout)
    rows = [*keyed, *defaults]

    columns: dict[str, Any] = {}
    for key, column in zip(layout.keys, place.columns, strict=False):
        labels = [_read_key(page.value(row, column), key) for row in keyed]
        columns[key.heading] = pd.Series([*labels, *[None] * len(defaults)], dtype=object)
    columns[RELATIVITY] = np.array([page.value(row, place.columns[-1]) for row in rows], float)
    frame = pd.DataFrame(columns).set_axis([address(row, place.columns[0]) for row in rows])
    try:
        table = read_frame(layout.name, frame)
    except DataError as error:
        raise DataError(
            f"{page.place(place.top, place.columns[0])} heads a fault. {error}"
        ) from None
    if layout.reads not in (None, ", ".join(table.columns)):
        raise DataError(
            f"The overview says that the sheet {page.name!r} reads {layout.reads}, but the keys "
            f"that were found read {', '.join(table.columns)}. Restore its headings and its keys."
        )
    _warn_of_closed_bands(place, layout, keyed, write_frame(layout.name, table))
    if place.reach is not None and (problem := _unseen_by_formulas(place, layout, frame, rows)):
        _warn_of_formulas(book, problem)
    if table.is_per_unit:
        return table
    return replace(
        table,
        details=_read_details(place, rows, list(frame.columns)),
        is_shrunk=layout.is_shrunk,
        log_variance=layout.log_variance,
        lost_parents=tuple(layout.lost_parents),
    )


def _read_key(value: Any, key: KeyColumn) -> Any:
    if value is None:
        return "" if key.holds == cells.WITH_EMPTY else None
    return MISSING if value == key.missing else cells.read_key(value, key.holds)


def _read_details(place: _Place, rows: list[int], taken: list[str]) -> pd.DataFrame:
    """Any other column with a heading is for the reader, unless it only marks the default."""
    details: dict[str, pd.Series] = {}
    for column in range(len(place.page.rows[place.top])):
        heading = place.page.value(place.top, column)
        values = [place.page.value(row, column) for row in rows]
        values = [None if isinstance(value, Unreadable) else value for value in values]
        has_details = any(v is not None and not _starts_with(v, cells.DEFAULT) for v in values)
        if heading is not None and column not in place.columns and has_details:
            details.setdefault(str(heading), pd.Series(values))
    # Under one of these headings, `Tariff` would take a column of remarks for a key.
    headings = distinct(details, {*taken, "from", "to", PER_UNIT}, "detail")
    return pd.DataFrame(details, pd.RangeIndex(len(rows))).rename(columns=headings)


def _warn_of_closed_bands(
    place: _Place, layout: SheetLayout, keyed: list[int], opened: pd.DataFrame
) -> None:
    """``opened`` has the table as it was understood, whose outer bands are open."""
    closed = [
        address(row, column)
        for key, column in zip(layout.keys, place.columns, strict=False)
        if key.holds == cells.EDGES and key.heading in opened
        for row, edge in zip(keyed, opened[key.heading], strict=False)
        if is_number(place.page.value(row, column)) and edge in (-np.inf, np.inf)
    ]
    if closed:
        warn(
            f"In the sheet {place.page.name!r}, cell {' and '.join(closed[:5])} closes an outer "
            "band. A tariff's outer bands are open, so the values beyond that edge get the band's "
            "relativity, where the formulas give no price. If that is meant, clear the cell; if "
            "not, add a line for those values."
        )


def _unseen_by_formulas(
    place: _Place, layout: SheetLayout, frame: pd.DataFrame, rows: list[int]
) -> str | None:
    """Find a line that is out of the formulas' reach, or a key that is not spelt as they need."""
    page = place.page
    if max(rows) > (place.reach or 0):
        return (
            f"{page.place(max(rows), place.columns[-1])} lies below row {place.reach}, where the "
            "formulas end. Insert rows to make room for more lines."
        )
    for key, column in zip(layout.keys, place.columns, strict=False):
        for row, label in zip(rows, cells.as_typed(frame[key.heading]), strict=True):
            value, wanted = page.value(row, column), plain_cell(label)
            if key.holds == cells.EDGES and isinstance(value, str) and value != key.missing:
                return f"{page.place(row, column)} must be typed as a number, or left blank."
            if key.holds != cells.EDGES and isinstance(wanted, str) and wanted != (value or ""):
                return f"{page.place(row, column)} must be typed as the text {wanted!r}."
    return None
