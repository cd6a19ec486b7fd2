"""The one rule for what a line of a table's sheet is. The formulas and `read_excel` both run it.

A row is a line if it has a number for a relativity. Below the headings it is also one if it has
anything in a key's column or in the relativity's, or the note that a default is written with. Other
columns are free for remarks. One faulty line spoils its table, since nobody can know which quotes
it was meant for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple, Protocol, Self

from hiercred.tariff.export.cells import COLUMN_NAME, DEFAULT, EDGES, WITH_EMPTY
from hiercred.tariff.export.layout import KeyColumn, SheetLayout
from hiercred.tariff.export.listing import NUMBERS

Truths = Any  # one for each row of a sheet, to which &, | and ~ apply


class SheetColumn(Protocol):
    """The tests of a column's cells, which are either made at once or written as formulas."""

    def is_blank(self) -> Truths: ...

    def is_filled(self) -> Truths:
        """The cell has more than spaces."""

    def is_number(self) -> Truths: ...

    def is_word(self, word: str) -> Truths: ...

    def starts_with(self, word: str) -> Truths:
        """Case and leading spaces do not count here."""

    def is_below(self, other: Self | float) -> Truths:
        """This counts only where both are numbers."""

    def holds(self, kinds: str) -> Truths:
        """The cell is a key of these kinds, as `cells.holds` words them."""


class Fault(NamedTuple):
    where: Truths
    position: int  # among the key columns, after which comes the relativity's
    rule: str  # the end of a sentence such as "Cell B3 is blank, but ..."


@dataclass(frozen=True)
class SortedRows:
    is_keyed: Truths  # the lines other than the default
    is_default: Truths | None  # None if the table cannot have one
    faults: list[Fault]


def sort_rows(
    table: SheetLayout,
    columns: Sequence[SheetColumn],
    note: SheetColumn,
    is_under_headings: Truths,
    keep: Callable[[str, Truths], Truths] = lambda name, truths: truths,
) -> SortedRows:
    """``columns`` are those of the keys and the relativity. ``keep`` lets formulas name a step."""
    *keys, relativity = columns
    has_content = reduce(or_, (column.is_filled() for column in columns))
    if table.has_labels:  # The default as it was written has no key by which to miss it.
        has_content = has_content | note.starts_with(f"{DEFAULT}:")
    is_line = keep("lines", relativity.is_number() | (is_under_headings & has_content))
    is_keyed, is_default = is_line, None
    if table.has_labels:
        is_default = keep("default", is_line & marks_default(keys, note))
        is_keyed = keep("keyed", is_line & ~is_default)
    is_amount = relativity.is_number() & ~relativity.is_below(0)
    rule = "a relativity must be a number that is not negative."
    faults = [
        *(f._replace(where=is_keyed & f.where) for f in _faults_of_keys(table, keys)),
        Fault(is_line & ~is_amount, len(keys), rule),
    ]
    return SortedRows(is_keyed, is_default, faults)


def marks_default(keys: Sequence[SheetColumn], note: SheetColumn) -> Truths:
    """A default must say so, or a key that was deleted by accident would make one."""
    return reduce(and_, (column.is_blank() for column in keys)) & note.starts_with(DEFAULT)


def _faults_of_keys(table: SheetLayout, columns: Sequence[SheetColumn]) -> Iterator[Fault]:
    for position, (key, column) in enumerate(zip(table.keys, columns, strict=True)):
        is_key, rule = column.holds(key.holds), _what_it_takes(key)
        if key.holds == COLUMN_NAME and table.reads is not None:
            is_key, rule = column.is_word(table.reads), f"the table reads {table.reads!r}."
        if key.missing is not None:
            is_key = is_key | column.is_word(key.missing)
        if key.holds in (EDGES, WITH_EMPTY):
            is_key = is_key | column.is_blank()
        else:
            remedy = (
                "a key must be filled in. If the line is the default, leave all its keys blank and "
                f"write {DEFAULT} in the column 'note', to the right of its relativity."
            )
            yield Fault(column.is_blank(), position, remedy)
        yield Fault(~is_key, position, rule)

    edges = [position for position, key in enumerate(table.keys) if key.holds == EDGES]
    for first, second in zip(edges[::2], edges[1::2], strict=False):
        start, end = columns[first], columns[second]
        runs_backward = start.is_number() & end.is_number() & end.is_below(start)
        yield Fault(runs_backward, second, "a band cannot end below its start.")
        if (word := table.keys[first].missing) is not None:
            rule = f"the line for a blank has {word} at its start, and no edge."
            yield Fault(start.is_word(word) & end.is_number(), second, rule)
            yield Fault(end.is_word(word) & ~start.is_word(word), first, rule)


def _what_it_takes(key: KeyColumn) -> str:
    advice = ""
    if key.holds.startswith("text"):
        advice = " A code that is stored as a number may have lost its leading zeros."
    elif key.holds in (NUMBERS, EDGES):
        advice = " Store it as a number, without a unit."
    elif key.holds.startswith("dates"):
        advice = f" Write it as in 2025-01-31{' 00:00+00:00' if 'zone' in key.holds else ''}."
    return f"its column takes {key.holds}.{advice}"
