"""Refuse a faulty table, and name its row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.keys import combine
from hiercred.columns.labels import encode, is_of_kinds
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, preview
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup

MAX_SLOTS = 20_000_000


@dataclass(frozen=True)
class Given:
    """A user's table, which knows how to point at its rows."""

    name: str
    frame: pd.DataFrame

    def refuse(self, problem: str) -> NoReturn:
        raise DataError(f"The table {self.name!r} {problem}")

    def rows(self, positions: Any) -> str:
        index = self.frame.index[positions]
        return f"{'row' if len(index) == 1 else 'rows'} {preview(index)}"

    def refuse_any(self, where: Mask, problem: str, remedy: str = "") -> None:
        if where.any():
            self.refuse(f"has {problem} in {self.rows(where)}. {remedy}".strip())

    def numbers(self, heading: str) -> Floats:
        values = self.frame[heading]
        if values.dtype.kind not in "iuf":
            column = encode(values, heading)
            where = (column.codes >= 0) & ~is_of_kinds(column, {"numbers"})
            unreadable = (
                where & pd.to_numeric(values.astype(str), errors="coerce").isna().to_numpy()
            )
            where = unreadable if unreadable.any() else where
            self.refuse_any(
                where,
                f"text in place of a number for {heading!r} ({preview(values[where], 3)})",
                "Convert the column with pandas.to_numeric, or read the file with decimal= set.",
            )
        return as_numbers(values, heading).copy()


def check_cover(name: str, index: pd.Index, table: Lookup) -> None:
    """Refuse lines that share a slot, and bands that leave one out. ``index`` names the lines."""
    given = Given(name, pd.DataFrame(index=index))
    if (table.last - table.first + 1).prod(axis=1, dtype=float).sum() > MAX_SLOTS:
        given.refuse(f"has bands that cut each other into more than {MAX_SLOTS:,} pieces.")
    if not table.size:
        return
    slots, is_band = table.slots, np.array([isinstance(key, Bands) for key in table.keys])
    coded = [(codes, len(key)) for codes, key in zip(slots.codes.T, table.keys, strict=True)]
    slot, _ = combine(coded, len(slots.line))
    if len(shared := np.flatnonzero(np.bincount(slot) > 1)):
        lines = slots.line[slot == shared[0]]
        problem = "overlapping bands" if is_band.any() else "a repeated key"
        given.refuse(f"has {problem} in {given.rows(lines)}: {preview(table.levels(lines))}.")
    for position, key in enumerate(table.keys):
        if isinstance(key, Bands):
            _refuse_gaps(given, table, position, key)


def _refuse_gaps(given: Given, table: Lookup, position: int, key: Bands) -> None:
    """Beside each band lie the next, the one before, and a line for each special value."""
    slots = table.slots
    own = slots.codes[:, position]
    is_band = own < key.band_count

    def first_without(neighbour: Codes | int, where: Mask) -> Codes:
        beside = slots.codes.copy()
        beside[:, position] = neighbour
        found = table.lines_of(beside[where])
        return slots.line[where][(found < 0) | (found == table.size)][:1]

    for step, side in ((1, "after"), (-1, "before")):
        is_inside = is_band & (own + step >= 0) & (own + step < key.band_count)
        if len(lines := first_without(own + step, is_inside)):
            given.refuse(
                f"has a gap in its bands {side} {given.rows(lines)}: "
                f"{preview(table.levels(lines))}. Each band's 'to' is not included, and must "
                "be the 'from' of the next."
            )
    for code, value in enumerate(key.special, key.band_count):
        if len(lines := first_without(code, own == 0)):
            given.refuse(
                f"has no line for the special value {value:.12g} of {key.column!r} beside "
                f"{given.rows(lines)}: {preview(table.levels(lines))}. A line whose 'from' equals "
                "its 'to' prices that value apart, and each level of the other keys needs one."
            )
