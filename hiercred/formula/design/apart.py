"""Blanks and special values, which stand apart from the ordinary values of an expression.

An expression is learnt and evaluated on its ordinary entries alone. Each special value has a cell
of its own, and so has the blank. An entry is blank if any column that the expression reads is.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.labels import Coded, kinds
from hiercred.columns.missing import MISSING
from hiercred.formula.expressions.evaluation import size_of
from hiercred.formula.expressions.patterns import Column, is_missing, numbers_in, take
from hiercred.formula.expressions.scope import Flaw
from hiercred.formula.matrices.matrix import Penalty

ORDINARY = -1  # in place of a cell
# The prior variance of a cell's log relativity is estimated, but is at most rows / (rows + this).
# One effect says little of its own variance, so a lone claim would otherwise set the cell's price.
_FEW_ROWS = 50


@dataclass(frozen=True)
class Apart:
    """What stands apart in one variable."""

    special: tuple[float, ...] = ()
    blanks: tuple[str, ...] = ()  # the columns in which the fit saw a blank

    @classmethod
    def learn(cls, columns: Mapping[str, Column], special: tuple[float, ...] = ()) -> Apart:
        return cls(special, tuple(name for name, c in columns.items() if is_missing(c).any()))

    def __len__(self) -> int:
        return len(self.special) + bool(self.blanks)

    @property
    def labels(self) -> list[object]:
        """Of the cells: the special values, and then MISSING."""
        values = [int(value) if value.is_integer() else value for value in self.special]
        return [*values, MISSING] if self.blanks else [*values]

    def within(self, columns: Collection[str]) -> Apart:
        """The same for a variable that reads only these of the columns."""
        return replace(self, blanks=tuple(name for name in self.blanks if name in columns))

    def split(self, columns: Mapping[str, Column]) -> SplitEntries:
        cells, flaws = np.full(size_of(dict(columns)), ORDINARY, np.int16), []
        for name, column in columns.items() if self.special else ():
            x = numbers_in(column, name)
            for cell, value in enumerate(self.special):
                cells[(x == value) & (cells == ORDINARY)] = cell
        is_ordinary = cells == ORDINARY
        for name, column in columns.items():
            if not (is_blank := is_missing(column)).any():
                continue
            is_ordinary &= ~is_blank
            if name in self.blanks:
                cells[is_blank] = len(self.special)
            else:
                flaws.append(unseen_blanks(name, is_blank))
        own = {
            name: c.without_blank_level() if isinstance(c, Coded) else c
            for name, c in columns.items()
        }
        if not is_ordinary.all():
            own = {name: take(column, is_ordinary) for name, column in own.items()}
        return SplitEntries(own, is_ordinary, cells, len(self), flaws)


@dataclass(frozen=True)
class SplitEntries:
    """Some entries, parted into the ordinary ones and the others."""

    columns: dict[str, Column]  # of the ordinary entries
    is_ordinary: Mask
    cells: Codes  # of all entries. One with a flaw has none
    size: int  # the number of cells
    flaws: list[Flaw]  # blanks where the fit saw none

    def ordinary(self, values: np.ndarray) -> np.ndarray:
        return values if self.is_ordinary.all() else values[self.is_ordinary]

    def spread(self, of_ordinary: np.ndarray) -> np.ndarray:
        """Values for all entries, with zeros at those that are not ordinary."""
        if self.is_ordinary.all():
            return of_ordinary
        values = np.zeros((len(self.cells), *of_ordinary.shape[1:]), of_ordinary.dtype)
        values[self.is_ordinary] = of_ordinary
        return values

    def codes(self, of_ordinary: Codes, first: int) -> Codes:
        """Codes for all entries, in which the cells are numbered from ``first``."""
        if self.is_ordinary.all():
            return of_ordinary
        cells = self.cells.astype(np.intp)
        return np.where(cells == ORDINARY, self.spread(of_ordinary), first + cells)

    def matrix(self, of_ordinary: Floats, means: Floats) -> Floats:
        """Numbers for all entries, with these means in the cells, and each cell's indicator."""
        values = self.spread(of_ordinary)
        if not self.size:
            return values
        values = np.where(self.cells[:, None] == ORDINARY, values, means)
        return np.hstack([values, self.cells[:, None] == np.arange(self.size)])

    def totals(self, values: Floats) -> Floats:
        """Sum one value for each entry by cell."""
        in_cell = self.cells != ORDINARY
        return sum_by(self.cells[in_cell], values[in_cell], self.size)

    def flaw(self, of_ordinary: Flaw | None) -> Flaw | None:
        """All entries with a flaw, given that of the ordinary ones."""
        if of_ordinary is None:
            return either(self.flaws)
        return either([*self.flaws, replace(of_ordinary, where=self.spread(of_ordinary.where))])


def is_one_number(columns: Mapping[str, Column]) -> bool:
    """Whether these are one column of numbers, which can have special values."""
    first, *others = columns.values()
    if others or not isinstance(first, Coded):
        return not others
    return kinds(first.trimmed().labels) <= {"numbers"}


def unseen_blanks(column: str, where: Mask) -> Flaw:
    remedy = (
        'A fit prices blanks only if it was made with missing="level", and saw some in that '
        'column. Fill them in or leave those rows out; missing="drop" is for fitting only.'
    )
    return Flaw(where, f"Values of {column!r} are missing", remedy)


def cell_penalties(start: int, rows: Floats) -> list[Penalty]:
    """A penalty for each cell's column, from ``start`` on. ``rows`` counts each cell's rows."""
    return [
        Penalty(
            columns=np.array([start + cell]),
            root=np.eye(1),
            is_monotone=False,
            is_table=True,
            largest_variance=float(count / (count + _FEW_ROWS)),
        )
        for cell, count in enumerate(np.maximum(rows, 1))
    ]


def either(flaws: Iterable[Flaw | None]) -> Flaw | None:
    """The entries that have any of the flaws, in the words for the first."""
    present = [flaw for flaw in flaws if flaw is not None]
    if not present:
        return None
    return replace(present[0], where=np.logical_or.reduce([flaw.where for flaw in present]))
