"""A table's look-up as a spreadsheet formula, with the defined names that it uses.

Whatever works on a range stands inside SUMPRODUCT and has no IF, so that no version of Excel needs
an array formula. MATCH is never given a label, since it would ignore case and read * as a wildcard.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

from hiercred.io.sheets import MAX_ROWS, column_letter
from hiercred.tariff.export import cells
from hiercred.tariff.export.layout import RELATIVITY, SheetLayout
from hiercred.tariff.export.lines import marks_default, sort_rows
from hiercred.tariff.export.listing import BOOLEANS, NUMBERS
from hiercred.tariff.keys import Bands, Key, Labels
from hiercred.tariff.lookup import Lookup

SPARE_ROWS = 500  # The defined names reach this far below a table, so that they cover added lines.
_LAST_ROW = MAX_ROWS + 1
# Excel allows 255 characters between quotes, and reads _x0020_ there as an escape.
_PIECES = re.compile(r"[\x00-\x1f]|[^\x00-\x1f](?:(?<!_)x|[^x\x00-\x1f]){0,119}")


def quoted(text: str) -> str:
    """Write text in a formula."""
    pieces = [
        f"CHAR({ord(piece)})" if piece < " " else '"' + piece.replace('"', '""') + '"'
        for piece in _PIECES.findall(text)
    ]
    return "&".join(pieces) or '""'


@dataclass(frozen=True)
class _Truths:
    """A formula that gives 1 or 0, or TRUE or FALSE, for each row of a range."""

    text: str  # It can be a factor as it stands.

    def __str__(self) -> str:
        return self.text

    def __and__(self, other: _Truths) -> _Truths:
        return _Truths(f"{self}*{other}")

    def __or__(self, other: _Truths) -> _Truths:
        return _Truths(f"({self}+{other}>0)")

    def __invert__(self) -> _Truths:
        return _Truths(f"(1-{self})")

    @property
    def count(self) -> str:
        """This needs a product, since SUMPRODUCT does not count TRUE."""
        return f"SUMPRODUCT({self})"


@dataclass(frozen=True)
class _NamedColumn:
    """The `SheetColumn` of formulas."""

    name: str
    has_long_numbers: bool = False  # Those are written as text.

    def __str__(self) -> str:
        return self.name

    def is_blank(self) -> _Truths:
        return _Truths(f'({self}="")')

    def is_filled(self) -> _Truths:
        return _Truths(f'(TRIM({self})<>"")')

    def is_number(self) -> _Truths:
        return _Truths(f"ISNUMBER({self})")

    def is_word(self, word: str) -> _Truths:
        return _Truths(f"EXACT({self},{quoted(word)})")

    def starts_with(self, word: str) -> _Truths:
        """An error in a remark does no harm here."""
        return _Truths(f"ISNUMBER(SEARCH({quoted(word)},LEFT(TRIM({self}),{len(word)})))")

    def is_below(self, other: _NamedColumn | float) -> _Truths:
        return _Truths(f"({self}<{other})")

    def is_mixed(self, kinds: str) -> bool:
        return self.has_long_numbers or "; " in kinds

    def is_flag(self, flag: bool) -> _Truths:
        words = [word for word, meaning in cells.FLAGS.items() if meaning == flag]
        spelt = [_Truths(f'(LOWER({self})="{word}")') for word in words]
        return reduce(or_, spelt, _Truths(f"({self}={str(flag).upper()})") & ~self.is_blank())

    def holds(self, kinds: str) -> _Truths:
        if self.is_mixed(kinds):
            return ~self.is_blank()
        if kinds == BOOLEANS:
            return self.is_flag(True) | self.is_flag(False)
        return self.is_number() if kinds in (NUMBERS, cells.EDGES) else _Truths(f"ISTEXT({self})")


class _KeyTests(NamedTuple):
    """What one key asks of a quote and of the lines."""

    check: str  # that the quote's value is of a kind that has a price
    level: _Truths  # the lines of its label; of bands, all that are for a value, or for a blank
    band: _Truths | None = None  # of those, the lines of its band


class TableFormulas:
    """``names`` has the definition of each defined name that the table's formulas use."""

    def __init__(self, table: Lookup, layout: SheetLayout) -> None:
        self.table, self.layout, self.names = table, layout, dict[str, str]()
        self._last = min(int(table.listed().sum()) + 1 + SPARE_ROWS, _LAST_ROW)
        long_numbers = map(cells.has_long_numbers, cells.key_of_each_column(table))
        self._keys = list(map(_NamedColumn, layout.anchors, long_numbers))
        self._relativity, self._note = _NamedColumn(layout.anchors[-1]), _NamedColumn(layout.note)
        # The ranges start at the headings, so that they grow with a line inserted at the top.
        anchors = [*layout.anchors, layout.note] if layout.has_labels else layout.anchors
        for position, name in enumerate(anchors):
            self.names[name] = self._range(position, 1, self._last)

    def _range(self, position: int, first: int, last: int) -> str:
        letter = column_letter(position)
        return f"'{self.layout.sheet}'!${letter}${first}:${letter}${last}"

    def _keep(self, part: str, formula: object) -> _Truths:
        self.names[self.layout.defined(part)] = str(formula)
        return _Truths(self.layout.defined(part))

    def verdict(self, if_sound: str) -> str:
        """Write the formula that gives this text if the table is sound, and else names the fault.

        The headings must be in place, and every line faultless and within the names' reach.
        """
        layout, relativity = self.layout, self._relativity
        top = self._keep("top", f"MATCH({quoted(RELATIVITY)},{relativity},0)")
        is_under = _Truths(f"(ROW({relativity})>=MIN(ROW({relativity}))+{top})")
        rows = sort_rows(layout, [*self._keys, relativity], self._note, is_under, self._keep)
        faults = self._keep("faults", "+".join(fault.where.text for fault in rows.faults))
        tests = [f"SUMPRODUCT({faults})=0"]
        for column, key in zip(self._keys, layout.keys, strict=True):
            tests.append(f"ROWS({column})=ROWS({relativity})")
            tests.append(f"TRIM(INDEX({column},{top}))=TRIM({quoted(key.heading)})")
        if self._last < _LAST_ROW:
            beyond = self._keep("beyond", self._range(len(self._keys), self._last + 1, _LAST_ROW))
            tests.append(f"COUNTA({beyond})=0")
        row = f"SUMPRODUCT(MAX(({faults}>0)*ROW({relativity})))"
        place = f'IFERROR(IF({row}>0,", row "&{row},""),"")'
        fault = f"{quoted(f'Fault in {layout.sheet}')}&{place}"
        return f"IF(IFERROR(AND({','.join(tests)}),FALSE),{quoted(if_sound)},{fault})"

    def look_up(self, inputs: Mapping[str, str], is_sound: str) -> str:
        """Write the formula of a quote's relativity. ``inputs`` has the cell of each column.

        It gives #N/A unless ``is_sound`` holds and the quote has just one line. In a sound table,
        the lines are the rows that have a number for a relativity, which is quick to test.
        """
        relativity, searches, position = self._relativity, [], 0
        is_keyed, is_default = relativity.is_number(), None
        if self.layout.has_labels:
            is_marked = marks_default(self._keys, self._note)
            is_default = self._keep("fallback", is_keyed & is_marked)
            is_keyed = self._keep("listed", is_keyed & ~is_marked)
        for key in self.table.keys:
            searches.append(self._search(key, position, is_keyed, inputs[key.column]))
            position += 2 if isinstance(key, Bands) else 1
        level = reduce(and_, (search.level for search in searches), is_keyed)
        found = _only(reduce(and_, (s.band for s in searches if s.band), level), relativity)
        if is_default is not None:  # A gap in a level's bands does not lead to the default.
            found = f"IF({level.count}=0,{_only(is_default, relativity)},{found})"
        if self.table.is_per_unit:
            units = inputs[self.table.columns[0]]
            found += f"*IF(ISBLANK({units}),1,{units})"
        checks = ",".join([is_sound, *(search.check for search in searches)])
        return f"IFERROR(IF(AND({checks}),{found},NA()),NA())"

    def _search(self, key: Key, position: int, is_keyed: _Truths, cell: str) -> _KeyTests:
        column, described = self._keys[position], self.layout.keys[position]
        is_missing = column.is_word(str(described.missing))
        level, band = _Truths(f"({is_missing}=ISBLANK({cell}))"), None
        is_blank = _Truths(f"ISBLANK({cell})")
        if isinstance(key, Labels):
            check, is_label = _label_test(key, described.holds, column, is_keyed, cell)
            level &= is_blank | is_label
        elif isinstance(key, Bands):
            check = f"OR(ISNUMBER({cell}),ISLOGICAL({cell}))"
            band = is_blank | _band_test(column, self._keys[position + 1], is_keyed, f"1*{cell}")
        else:
            check = f"AND(ISNUMBER({cell}),{cell}>=0)"
        return _KeyTests(f"IF({is_blank},{(is_keyed & is_missing).count}>0,{check})", level, band)


def _only(line: _Truths, relativity: _NamedColumn) -> str:
    return f"IF({line.count}=1,SUMPRODUCT({line},{relativity}),NA())"


def _label_test(
    key: Labels, kinds: str, labels: _NamedColumn, is_keyed: _Truths, cell: str
) -> tuple[str, _Truths]:
    """Write the test of a quote's type, and the test of which lines have its label."""
    is_alike, is_equal = _Truths(f"EXACT({labels},{cell})"), _Truths(f"({labels}={cell})")
    if labels.is_mixed(kinds):  # As for `predict`, "1" has no price where 1 has a line.
        is_retyped = is_keyed & is_alike & _Truths(f"(ISTEXT({labels})<>ISTEXT({cell}))")
        return f"{is_retyped.count}=0", is_equal & (is_alike | labels.is_number())
    if kinds == BOOLEANS:
        return f"ISLOGICAL({cell})", _Truths(f"({labels.is_flag(True)}={cell})")
    if kinds == NUMBERS:
        return f"ISNUMBER({cell})", is_equal
    return "TRUE" if key.labels.empty else f"ISTEXT({cell})", is_alike


def _band_test(start: _NamedColumn, end: _NamedColumn, is_keyed: _Truths, x: str) -> _Truths:
    """A value that has a special line in any level of the table lies in no band."""
    is_own = _Truths(f"({start}={x})*({end}={x})") & start.is_number() & end.is_number()
    has_begun = start.is_blank() | _Truths(f"({start}<={x})")
    has_not_ended = end.is_blank() | _Truths(f"({x}<{end})")
    return is_own | (_Truths(f"({(is_keyed & is_own).count}=0)") & has_begun & has_not_ended)
