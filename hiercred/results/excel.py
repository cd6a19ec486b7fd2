"""The rating tables as an Excel workbook."""

from __future__ import annotations

import datetime
import decimal
import io
import math
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from hiercred.errors import HiercredError, require
from hiercred.results import levels
from hiercred.results.files import FilePath, write_atomically
from hiercred.results.rating import rating_tables
from hiercred.results.record import Record
from hiercred.results.summary import facts

_MAX_ROWS = 1_048_575
_NUMBER_FORMATS = {"weight": "#,##0.00", "relativity": "0.0000"}


def to_excel(record: Record, path: FilePath) -> None:
    xlsxwriter = require("xlsxwriter", "excel", "to_excel")
    tables = rating_tables(record)
    for name, rating in tables.items():
        if len(rating.table) > _MAX_ROWS:
            raise HiercredError(
                f"{name} has more levels than a sheet has rows. Use rating_tables()."
            )

    content = io.BytesIO()
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(content, options) as book:
        header = book.add_format({"bold": True, "bg_color": "#DDE6F0", "bottom": 1})
        sheets = _sheet_names(tables)
        rules = [(sheets[name], name, rating.rule) for name, rating in tables.items()]
        _write_overview(book.add_worksheet("Overview"), header, record, rules)
        for name, rating in tables.items():
            _write_table(book, book.add_worksheet(sheets[name]), header, rating.table)
    write_atomically(path, content.getvalue())


def _write_overview(sheet: Any, header: Any, record: Record, rules: list[Any]) -> None:
    sheet.set_column(0, 1, 34)
    sheet.set_column(2, 2, 100)
    sections: dict[tuple[str, ...], Iterable[tuple[Any, ...]]] = {
        (record.statistics.title, "", ""): facts(record).items(),
        ("Sheet", "Term", "How to apply it"): rules,
        ("Term", "Variance", ""): levels.raw_variances(record).clip(lower=0).items(),
        ("Warnings", "", ""): [(note.message,) for note in record.notes] or [("None",)],
    }
    row = 0
    for heading, lines in sections.items():
        for line in (heading, *lines):
            for column, value in enumerate(line):
                _write(sheet, row, column, value, header if line is heading else None)
            row += 1
        row += 1


def _write_table(book: Any, sheet: Any, header: Any, table: pd.DataFrame) -> None:
    text = book.add_format({"num_format": "@", "align": "left"})
    depth = table.index.nlevels
    for column, name in enumerate([*table.index.names, *table.columns]):
        width, number = len(name), None
        if column < depth:
            cells = list(map(_label, table.index.get_level_values(column).tolist()))
            width = max(width, *map(len, map(str, cells)))
        else:
            cells = table.iloc[:, column - depth].tolist()
            number = book.add_format({"num_format": _NUMBER_FORMATS.get(name, "General")})
        sheet.set_column(column, column, min(max(width + 4, 14), 60))
        _write(sheet, 0, column, name, header)
        for row, value in enumerate(cells, 1):
            _write(sheet, row, column, value, text if isinstance(value, str) else number)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), depth + table.shape[1] - 1)


def _write(sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
    """Text goes in as text, whatever it looks like. What is not finite stays blank."""
    if isinstance(value, str):
        sheet.write_string(row, column, value, style)
    elif isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif math.isfinite(value):
        sheet.write_number(row, column, value, style)


def _label(label: Any) -> str | float:
    """A number stays one, so that look-ups match it, unless Excel would round it."""
    if isinstance(label, int | float | decimal.Decimal) and abs(float(label)) < 1e15:
        return float(label) if isinstance(label, decimal.Decimal) else label
    if isinstance(label, datetime.datetime) and label.timetz() == datetime.time():
        return label.date().isoformat()
    return str(label)


def _sheet_names(names: Iterable[str]) -> dict[str, str]:
    """Names that Excel accepts: at most 31 characters, few symbols, and distinct in any case."""
    taken, result = {"overview", "history"}, {}
    for name in names:
        stem = re.sub(r"[\[\]*?/\\'\x00-\x1f]", "_", name.replace(":", " x "))
        sheet, copy = stem[:31], 1
        while sheet.lower() in taken:
            copy += 1
            sheet = f"{stem[:26]} ({copy})"
        taken.add(sheet.lower())
        result[name] = sheet
    return result
