"""Write an Excel workbook that has an overview, and then a plain sheet for each table."""

from __future__ import annotations

import datetime
import decimal
import io
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import HiercredError, require
from hiercred.io.files import Destination, write_to

OVERVIEW = "Overview"
MAX_ROWS = 1_048_575  # Excel allows this many below a row of headings.
AMOUNT, RATIO = "#,##0.00", "0.0000"
ROW = "\0"  # In a formula this stands for the number of its own row. No sheet's name has it.

_HEADING = {"bold": True, "bg_color": "#DDE6F0", "bottom": 1}
_SUPPORT = {"bold": True, "bg_color": "#F0F0F0", "bottom": 1}
_LEFT = {"align": "left", "indent": 1}
_RIGHT = {"align": "right", "indent": 2}  # The indent keeps a heading clear of its filter button.
_TEXT = {"num_format": "@", **_LEFT}
_INPUT = {"font_color": "#0033CC"}
_MAX_CHARACTERS = 32_767  # Excel allows this many in a cell.
_MAX_FORMULA = 8_192
_PAGE_WIDTH = 130  # The overview is this many characters wide.


@dataclass(frozen=True, kw_only=True)
class Sheet:
    """A table that starts in the sheet's first cell, so that a program can read it."""

    name: str
    table: pd.DataFrame  # its index is not written
    formats: Mapping[str, str] = field(default_factory=dict)  # Excel's number formats, by heading
    support: Collection[str] = ()  # the headings of columns that no price depends on
    inputs: Collection[str] = ()  # the headings of columns that formulas read, which are blue
    # The formula of each column that has one. The table has its results, for readers that do not
    # calculate.
    formulas: Mapping[str, str] = field(default_factory=dict)
    heading_formulas: Mapping[str, str] = field(default_factory=dict)  # Each gives its heading.
    # Some programs save empty text as a blank cell. Under these headings it is written as ="".
    keeps_empty_text: Collection[str] = ()


@dataclass(frozen=True)
class Parameter:
    """A number in the overview that formulas refer to by name."""

    name: str
    value: float
    format: str = "General"


@dataclass(frozen=True)
class Section:
    """Lines of the overview. The last cell of each runs on to the right margin."""

    headings: Sequence[str]
    lines: Sequence[Sequence[Any]]


def write_workbook(
    path: Destination,
    overview: Sequence[Section],
    sheets: Sequence[Sheet],
    names: Mapping[str, str] | None = None,
    properties: Mapping[str, str] | None = None,
) -> None:
    """``names`` has the formula of each defined name, and ``properties`` those of the file."""
    xlsxwriter = require("xlsxwriter", "excel", "to_excel")
    for sheet in sheets:
        if len(sheet.table) > MAX_ROWS:
            raise HiercredError(
                f"{sheet.name} has {len(sheet.table):,} lines, and a sheet holds {MAX_ROWS:,}. "
                "Export that table from its DataFrame."
            )
    content = io.BytesIO()
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(content, options) as book:
        _write_overview(book, overview)
        for sheet in sheets:
            _write_sheet(book, sheet)
        for name, formula in (names or {}).items():
            book.define_name(name, f"={_fitting(formula)}")
        for name, text in (properties or {}).items():
            book.set_custom_property(name, text, "text")
    write_to(path, content.getvalue())


def _fitting(formula: str) -> str:
    if len(formula) >= _MAX_FORMULA:
        raise HiercredError(
            f"A formula would have {len(formula):,} characters, and Excel allows {_MAX_FORMULA:,}. "
            "Leave out quotes=, or split the table that has the most keys."
        )
    return formula


def column_letter(position: int) -> str:
    return require("xlsxwriter.utility", "excel", "to_excel").xl_col_to_name(position)


def _add_page(book: Any, name: str) -> Any:
    page = book.add_worksheet(name)
    page.fit_to_pages(1, 0)
    page.set_footer("&L&A&RPage &P of &N")
    return page


def _write_overview(book: Any, sections: Sequence[Section]) -> None:
    page = _add_page(book, OVERVIEW)
    page.set_landscape()
    page.hide_gridlines(2)
    widths = [32, 28, *[15] * (max(len(section.headings) for section in sections) - 3)]
    widths.append(_PAGE_WIDTH - sum(widths))
    for column, width in enumerate(widths):
        page.set_column(column, column, width)
    heading = book.add_format(_HEADING)
    body = book.add_format({"align": "left", "valign": "top", "text_wrap": True})
    row = 0
    for section in sections:
        page.write_row(row, 0, [None] * len(widths), heading)
        for column, text in enumerate(section.headings):
            _write_cell(page, row, column, text, heading)
        for row, line in enumerate(section.lines, row + 1):  # noqa: B020
            last = len(line) - 1
            if last < len(widths) - 1 and isinstance(line[last], str):
                page.merge_range(row, last, row, len(widths) - 1, "", body)
            for column, value in enumerate(line):
                if isinstance(value, Parameter):
                    book.define_name(value.name, f"={OVERVIEW}!${column_letter(column)}${row + 1}")
                    style = book.add_format({"align": "left", "num_format": value.format} | _INPUT)
                    _write_cell(page, row, column, value.value, style)
                else:
                    _write_cell(page, row, column, value, body)
            # Excel does not fit a row to the text of merged cells.
            rooms = zip(line, [*widths[:last], sum(widths[last:])], strict=True)
            depth = max((len(v) // room + 1 for v, room in rooms if isinstance(v, str)), default=1)
            page.set_row(row, min(15 * depth, 400))
        row += 2


def _write_sheet(book: Any, sheet: Sheet) -> None:
    page = _add_page(book, sheet.name)
    if sheet.table.shape[1] > 6:
        page.set_landscape()
    for column, (name, values) in enumerate(sheet.table.items()):
        cells = values.tolist()
        colour = _INPUT if name in sheet.inputs else {}
        text = book.add_format(_TEXT | colour)
        number = book.add_format({"num_format": sheet.formats.get(name, "General")} | colour)
        width = len(name)
        if values.dtype != float:
            cells = list(map(plain_cell, cells))
            width = max([width, *(len(cell) for cell in cells if isinstance(cell, str))])
        style = _SUPPORT if name in sheet.support else _HEADING
        # The column's format keeps a code such as 007 as text when someone types it in a new row.
        # So a column that has numbers too must not have that format.
        is_text = {type(cell) for cell in cells if pd.notna(cell)} == {str}
        words = book.add_format(_LEFT | colour)
        # LibreOffice shows TRUE as 1 if it shares its format with a number beside it.
        flags = book.add_format({"align": "center"} | colour)
        styles = {str: text if is_text else words, bool: flags}
        page.set_column(column, column, min(max(width + 6, 14), 60), text if is_text else number)
        heading = book.add_format(style | (_LEFT if is_text else _RIGHT))
        if name in sheet.heading_formulas:
            page.write_formula(
                0, column, f"={_fitting(sheet.heading_formulas[name])}", heading, name
            )
        else:
            _write_cell(page, 0, column, name, heading)
        for row, value in enumerate(cells, 1):
            if name in sheet.formulas:
                formula = "=" + _fitting(sheet.formulas[name].replace(ROW, str(row + 1)))
                page.write_formula(row, column, formula, number, "" if pd.isna(value) else value)
            elif value == "" and name in sheet.keeps_empty_text:
                page.write_formula(row, column, '=""', words, "")
            else:
                _write_cell(page, row, column, value, styles.get(type(value), number))
    page.freeze_panes(1, 0)
    page.repeat_rows(0)
    page.autofilter(0, 0, len(sheet.table), sheet.table.shape[1] - 1)


def _write_cell(page: Any, row: int, column: int, value: Any, style: Any) -> None:
    """Write text as text, even if it looks like a formula. NaN and infinity stay blank."""
    if isinstance(value, str):
        if len(value) > _MAX_CHARACTERS:
            raise HiercredError(f"The text {value[:40]!r}... is too long for a cell of a workbook.")
        if value.startswith("<r>"):  # Older versions of xlsxwriter would take this for markup.
            page.write_rich_string(row, column, *value[:2], value[2:], style)
        else:
            page.write_string(row, column, value, style)
    elif isinstance(value, bool):
        page.write_boolean(row, column, value, style)
    elif math.isfinite(value):
        page.write_number(row, column, _Exact(value), style)


class _Exact(float):
    """xlsxwriter keeps sixteen digits, and a band's edge may need seventeen."""

    def __format__(self, _: str) -> str:
        return repr(float(self)).removesuffix(".0").upper()


def plain_cell(label: Any) -> str | float:
    """Turn a label into text, unless it is a number that Excel can hold without rounding."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if pd.isna(label) is True:
        return math.nan
    if isinstance(label, int | float | decimal.Decimal) and abs(float(label)) < 1e15:
        return float(label) if isinstance(label, decimal.Decimal) else label
    if isinstance(label, datetime.datetime) and label.timetz() == datetime.time():
        return label.date().isoformat()
    return str(label)


def sheet_names(names: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """Names that Excel accepts: at most 31 characters, few symbols, and distinct in any case."""
    taken, sheets = {name.lower() for name in (OVERVIEW, "History", *reserved)}, []
    for name in names:
        stem = re.sub(r"[\[\]*?/\\'\x00-\x1f]", "_", name.replace(":", " x ")) or "_"
        stem = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", " ", stem)  # A program may take it for an escape.
        sheet, copy = stem[:31], 1
        while sheet.lower() in taken:
            copy += 1
            sheet = f"{stem[:25]} ({copy})"
        taken.add(sheet.lower())
        sheets.append(sheet)
    return sheets
