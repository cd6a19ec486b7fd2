"""Read the cells, the defined names and the properties of an Excel workbook."""

from __future__ import annotations

import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

from hiercred.errors import DataError, HiercredError, require
from hiercred.io.files import Destination, name_of, read_from

# A damaged file raises these, in the archive, in the XML parser or in openpyxl.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_MALFORMED = (SyntaxError, ValueError, LookupError, TypeError, AttributeError)
# A file writes a control character as _x000D_, and so the _ of text that looks like that as
# _x005F_. openpyxl undoes only the latter, after which the two cannot be told apart. A noncharacter
# in the escape hides it from openpyxl.
_SHIELD = "\ufdd0"
_ESCAPE = re.compile(r"_x(005F|00[01][0-9A-F]|FFF[EF])_", re.IGNORECASE)
_EXTENSIONS = re.compile(rb"<extLst>(?:(?!<extLst>).)*</extLst>\s*(?=</worksheet>)", re.DOTALL)
_RANGE = re.compile(r"(?:'(.+)'|([^'!]+))!\$([A-Z]+)\$(\d+)(?::\$\3\$(\d+))?")
_NO_RESULT = "has a formula without a stored result, which a spreadsheet program would save"


@dataclass(frozen=True)
class Unreadable:
    """A cell that holds something, but has no value."""

    problem: str


class Anchor(NamedTuple):
    """The cells in one column to which a defined name points. Columns count from 0, rows from 1."""

    sheet: str
    column: int
    first: int
    last: int


@dataclass(frozen=True)
class Page:
    """A sheet's values. A blank cell is None."""

    name: str
    rows: dict[int, list[Any]]  # by their numbers, without those that are all blank

    def value(self, row: int, column: int) -> Any:
        """Empty text counts as a blank here, as it does in a formula's comparison."""
        values = self.rows.get(row, [])
        return values[column] if column < len(values) and values[column] != "" else None

    def place(self, row: int, column: int) -> str:
        return f"In the sheet {self.name!r}, cell {address(row, column)}"

    def refuse(self, row: int, column: int, rule: str) -> NoReturn:
        """Say what the cell holds, and then the rule that it breaks."""
        value = self.value(row, column)
        state = f"holds the text {value!r}" if isinstance(value, str) else f"holds {value}"
        if value is None or isinstance(value, Unreadable):
            state = "is blank" if value is None else value.problem
        raise DataError(f"{self.place(row, column)} {state}, but {rule}")


def address(row: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{row}"


class OpenWorkbook:
    def __init__(self, path: Destination) -> None:
        self._openpyxl = require("openpyxl", "excel", "read_excel")
        self.name, content = name_of(path), read_from(path)
        self._pages: dict[str, Page] = {}
        with self._reading():
            self._content = _prepared(content)
            self._written = self._open(results=False)
        self.sheets: list[str] = [sheet.title for sheet in self._written.worksheets]
        self.properties = {entry.name: entry.value for entry in self._written.custom_doc_props}

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (*_DAMAGE, *_MALFORMED) as error:
            raise HiercredError(
                f"{self.name} is not an .xlsx workbook that can be read ({error}). It may be "
                "damaged. Save it as an Excel workbook, without a password."
            ) from None

    def _open(self, results: bool) -> Any:
        content = io.BytesIO(self._content)
        book = self._openpyxl.load_workbook(content, read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state too small a size.
        return book

    @cached_property
    def _results(self) -> Any:
        """openpyxl gives either the formulas or their stored results, so this opens it again."""
        return self._open(results=True)

    @cached_property
    def anchors(self) -> dict[str, Anchor]:
        """The defined names that point into one column of a sheet, in lower case."""
        from openpyxl.utils import column_index_from_string

        anchors = {}
        for name, defined in self._written.defined_names.items():
            if found := _RANGE.fullmatch(defined.value or ""):
                quoted, plain, letter, first, last = found.groups()
                sheet = plain or quoted.replace("''", "'")
                if sheet in self.sheets:
                    column = column_index_from_string(letter) - 1
                    anchors[name.lower()] = Anchor(sheet, column, int(first), int(last or first))
        return anchors

    def page(self, sheet: str) -> Page:
        if sheet not in self._pages:
            with self._reading():
                self._pages[sheet] = Page(sheet, dict(self._rows(sheet)))
        return self._pages[sheet]

    def _rows(self, sheet: str) -> Iterator[tuple[int, list[Any]]]:
        written = results = list(self._written[sheet].iter_rows())
        if any(cell.data_type == "f" for row in written for cell in row):
            results = list(self._results[sheet].iter_rows())
        for number, cells in enumerate(zip(written, results, strict=True), 1):
            values = list(map(_value, *cells))
            if any(value not in (None, "") for value in values):
                yield number, values


def _value(written: Any, result: Any) -> Any:
    if written.data_type == "f" and result.value is None and result.data_type == "n":
        return Unreadable(_NO_RESULT)
    if result.data_type == "e":
        return Unreadable(f"shows the error {result.value}")
    if not isinstance(result.value, str):
        return result.value
    text = result.value.replace(_SHIELD, "")
    return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)


def _prepared(content: bytes) -> bytes:
    """Unpack every part, which checks it, and spare openpyxl what it would garble or warn of."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            part = source.read(name)
            if name.lower().endswith("sharedstrings.xml"):
                part = part.replace(b"x005F_", f"x005F{_SHIELD}_".encode())
            target.writestr(name, _EXTENSIONS.sub(b"", part))  # These hold only formatting.
    return copy.getvalue()
