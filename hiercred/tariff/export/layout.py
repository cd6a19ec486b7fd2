"""Which tariffs, tables and key columns a workbook has, and the defined names that anchor them.

The layout is kept among the file's properties, where no edit of a cell can reach it. The formulas
and `read_excel` then find the cells through the same names, which follow the cells as they move.
"""

from __future__ import annotations

import base64
import json
import re
import textwrap
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import count, takewhile
from typing import Any

from hiercred.tariff.export.cells import COLUMN_NAME, EDGES

QUOTES, BASE_RATE, PERIL, BOUGHT = "Test quotes", "Base rate", "Peril", "Bought"
RELATIVITY = "relativity"
# These head the overview's lists.
CONTENTS = ("Sheet", "Reads", "Lines", "How to apply it")
KEYS = ("Keys of the sheet", "Heading", "Holds", "Table's name")
SELECTIONS = "Selections"

_PROPERTY = "hiercred layout {}"
_PROPERTY_LENGTH = 250  # Excel allows 255 characters in a property.
_STEM_LENGTH = 32  # A look-up repeats its table's names, and a formula holds 8,192 characters.
_FOR_A_BLANK = " for a blank"


@dataclass(frozen=True)
class KeyColumn:
    """A key has one of these, or two if it has bands."""

    heading: str
    holds: str  # as `cells.holds` words it
    missing: str | None = None  # the word that marks the line of a blank value

    def __str__(self) -> str:
        return f"{self.holds}; {self.missing}{_FOR_A_BLANK}"

    @classmethod
    def described_as(cls, heading: str, description: str) -> KeyColumn:
        """Read what the overview says of the column."""
        holds, _, last = description.rpartition("; ")
        if not last.endswith(_FOR_A_BLANK):
            return cls(heading, description)
        return cls(heading, holds, last.removesuffix(_FOR_A_BLANK))


@dataclass(frozen=True, kw_only=True)
class SheetLayout:
    name: str
    sheet: str  # as it was written
    reads: str | None  # the columns of a quote, joined by commas
    keys: Sequence[KeyColumn]
    stem: str = ""  # Its defined names start with this.
    # The table's warnings depend on these.
    is_shrunk: bool = False
    log_variance: float = 0.0
    lost_parents: Sequence[str] = ()

    @property
    def has_labels(self) -> bool:
        """Only such a table can have a default."""
        return any(key.holds not in (EDGES, COLUMN_NAME) for key in self.keys)

    def defined(self, part: str) -> str:
        return f"{self.stem}_{part}"

    @property
    def anchors(self) -> list[str]:
        """The defined names of the key columns, and then that of the relativities."""
        keys = [self.defined(f"key{number}") for number in range(1, len(self.keys) + 1)]
        return [*keys, self.defined(RELATIVITY)]

    @property
    def note(self) -> str:
        """The defined name of the column that marks the default."""
        return self.defined("note")


@dataclass(frozen=True, kw_only=True)
class TariffLayout:
    peril: str | None  # None for a tariff on its own
    base_rate: str | None  # the defined name of its cell
    weights: str | None
    is_per_row: bool
    tables: Sequence[SheetLayout]


class Names:
    """Makes names that formulas can use, from labels that may hold any text."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, label: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "_", label.lower())[:_STEM_LENGTH].rstrip("_")
        name, copies = stem, count(2)
        while name in self._taken:
            name = f"{stem}_{next(copies)}"
        self._taken.add(name)
        return name


def to_properties(tariffs: Sequence[TariffLayout]) -> dict[str, str]:
    """Packing keeps the text short and plain, and gives it a checksum."""
    packed = base64.b64encode(zlib.compress(json.dumps(list(map(asdict, tariffs))).encode()))
    pieces = textwrap.wrap(packed.decode(), _PROPERTY_LENGTH)
    return {_PROPERTY.format(number): piece for number, piece in enumerate(pieces, 1)}


def from_properties(properties: Mapping[str, Any]) -> list[TariffLayout] | None:
    """Give None if the workbook has no layout, or has lost a part of it."""

    def table(written: dict[str, Any]) -> SheetLayout:
        return replace(SheetLayout(**written), keys=[KeyColumn(**key) for key in written["keys"]])

    names = takewhile(lambda name: name in properties, map(_PROPERTY.format, count(1)))
    try:
        packed = base64.b64decode("".join(properties[name] for name in names))
        return [
            TariffLayout(**written | {"tables": list(map(table, written["tables"]))})
            for written in json.loads(zlib.decompress(packed))
        ]
    except (zlib.error, ValueError, TypeError, KeyError):
        return None
