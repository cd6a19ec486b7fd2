"""Find a workbook's layout from the words of its overview.

This serves a workbook of an earlier release, and one whose properties a program has dropped. A row
counts only if it has the whole form of a list's heading or entry, so remarks are passed over.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from hiercred.errors import DataError
from hiercred.io.read_sheets import OpenWorkbook, Page
from hiercred.io.sheets import OVERVIEW, sheet_names
from hiercred.tariff.export import cells
from hiercred.tariff.export.layout import (
    BASE_RATE,
    BOUGHT,
    CONTENTS,
    KEYS,
    PERIL,
    SELECTIONS,
    KeyColumn,
    SheetLayout,
    TariffLayout,
)
from hiercred.tariff.summary import AN_ARRAY, NO_WEIGHTS, WEIGHTS


def plain(value: Any) -> str:
    """A heading or a name, without the case and the spaces that a spreadsheet also ignores."""
    return " ".join(unicodedata.normalize("NFC", str(value or "")).casefold().split())


@dataclass
class _TariffRows:
    """The numbers of the overview's rows about one tariff."""

    facts: list[int] = field(default_factory=list)
    lists: list[int] | None = None  # those of its sheets and of their keys
    is_whole: bool = False  # Its lists have ended as they should.


class Overview:
    def __init__(self, book: OpenWorkbook) -> None:
        self.page = book.page(OVERVIEW) if OVERVIEW in book.sheets else Page(OVERVIEW, {})
        self._sheets = {plain(sheet): sheet for sheet in book.sheets}
        self._anchors = book.anchors
        *blocks, rest = self._split()
        # What follows the last list is another tariff only if it has the marks of one.
        if rest.lists is not None or self._rows(BOUGHT if blocks else BASE_RATE, rest):
            blocks.append(rest)
        is_premium = len(blocks) > 1 or any(self._rows(BOUGHT, block) for block in blocks)
        self._blocks = blocks
        self._perils = [self._find_peril(block) if is_premium else None for block in blocks]

    def _text(self, row: int, column: int) -> str:
        value = self.page.value(row, column)
        return "" if value is None else str(value)

    def _starts(self, row: int, *headings: str) -> bool:
        return all(plain(self._text(row, n)) == plain(text) for n, text in enumerate(headings))

    def _rows(self, label: str, block: _TariffRows) -> list[int]:
        return [row for row in block.facts if self._starts(row, label)]

    def _is_entry(self, row: int) -> bool:
        """Whether a row of the contents is about a table: it has what that reads, and its lines."""
        is_sheet = plain(self._text(row, 0)) in self._sheets
        is_counted = bool(self._text(row, 1)) and type(self.page.value(row, 2)) is int
        return is_counted and (is_sheet or bool(self._text(row, 3)))

    def _split(self) -> Iterator[_TariffRows]:
        block = _TariffRows()
        rows = block.facts
        for row in self.page.rows:
            if self._starts(row, *CONTENTS) and block.lists is None:
                rows = block.lists = []
            elif block.lists is not None and self._heads_selections(row):
                yield replace(block, is_whole=True)
                block = _TariffRows()
                rows = block.facts
            else:
                rows.append(row)
        yield block

    def _heads_selections(self, row: int) -> bool:
        """A table may have the name of this list, but then its rows are entries or keys."""
        if self._starts(row, SELECTIONS):
            return not (self._is_entry(row) or self._key(row))
        return self._starts(row, f"{SELECTIONS}: table")

    def _find_peril(self, block: _TariffRows) -> str | None:
        """The heading is the last one before the line that says when the peril is bought."""
        end = max(self._rows(BOUGHT, block) or block.facts, default=0)
        rows = [row for row in self._rows(PERIL, block) if row < end and self._text(row, 1)]
        if not rows:
            return None
        block.facts = [row for row in block.facts if row > rows[-1]]
        return self._text(rows[-1], 1)

    def base_rates(self, peril: str | None) -> list[int]:
        """The rows that claim to have a tariff's base rate."""
        blocks = zip(self._perils, self._blocks, strict=True)
        return [row for name, b in blocks if name == peril for row in self._rows(BASE_RATE, b)]

    def layouts(self) -> list[TariffLayout]:
        is_sound = len(set(self._perils)) == len(self._perils)
        if not (is_sound and all(block.is_whole for block in self._blocks)):
            raise DataError(
                f"The sheet {OVERVIEW!r} has lost the headings of its lists, so the tariff's "
                "tables are not known. Restore it from the workbook as it was written."
            )
        return list(map(self._layout, self._perils, self._blocks))

    def _layout(self, peril: str | None, block: _TariffRows) -> TariffLayout:
        cells_of_rates = [(OVERVIEW, 1, row, row) for row in self.base_rates(peril)]
        names = [
            name
            for name, anchor in self._anchors.items()
            if name.startswith("base_rate") and anchor in cells_of_rates
        ]
        weights = next((self._text(row, 1) for row in self._rows(WEIGHTS, block)), "")
        return TariffLayout(
            peril=peril,
            base_rate=next(iter(names), None),
            weights=None if weights in ("", AN_ARRAY, NO_WEIGHTS) else weights,
            is_per_row=weights == NO_WEIGHTS,
            tables=self._tables(block),
        )

    def _key(self, row: int) -> KeyColumn | None:
        key = KeyColumn.described_as(self._text(row, 1), self._text(row, 2))
        is_known = all(
            kind in cells.READERS or kind.endswith(" objects") for kind in key.holds.split("; ")
        )
        return key if is_known else None

    def _sheet(self, row: int) -> str:
        return self._sheets.get(plain(self._text(row, 0)), self._text(row, 0))

    def _tables(self, block: _TariffRows) -> list[SheetLayout]:
        tables: dict[str, SheetLayout] = {}
        rows = block.lists or []
        for row in filter(self._is_entry, rows):
            # Only workbooks without a list of keys keep this name, which follows from the columns.
            sheet, reads = self._sheet(row), self._text(row, 1)
            name = reads.replace(", ", ":")
            name = name if sheet_names([name]) == [sheet] else sheet
            tables.setdefault(sheet, SheetLayout(name=name, sheet=sheet, reads=reads, keys=[]))
        for row in rows:
            if (key := self._key(row)) is not None:
                sheet = self._sheet(row)
                table = tables.get(sheet, SheetLayout(name=sheet, sheet=sheet, reads=None, keys=[]))
                keys = list(dict.fromkeys([*table.keys, key]))
                tables[sheet] = replace(table, name=self._text(row, 3) or table.name, keys=keys)
        bare = [table.sheet for table in tables.values() if not table.keys]
        if bare and (len(bare) < len(tables) or any(self._starts(row, KEYS[0]) for row in rows)):
            raise DataError(
                f"The sheet {OVERVIEW!r} lists the sheet {bare[0]!r}, but none of its keys. "
                "Restore its lists from the workbook as it was written."
            )
        return list(tables.values())
