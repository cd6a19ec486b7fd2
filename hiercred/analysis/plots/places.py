"""Which terms or tables are about place, and what they add to each row's linear predictor."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.keys import locate
from hiercred.columns.labels import encode, match
from hiercred.errors import DataError, HiercredError, choose, preview
from hiercred.formula.design.names import plain_names
from hiercred.formula.design.subdesign import Subdesign
from hiercred.formula.design.variables import Flaw
from hiercred.formula.expressions.patterns import (
    Column,
    is_missing,
    read_covariate,
    with_blank_level,
)
from hiercred.portfolio.table import check_columns, describe_rows
from hiercred.results.predictor import Effects, Predictor
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan
from hiercred.tariff.pricing import find_lines

# Few rows may lack their place's commonest level: this share of those that lack the commonest level
# of all. So a factor with one dominant level is not taken for a place.
_STRAYS = 0.1
_MOSTLY = 0.9  # With this many levels per row, a term has about one row to a level.


class PlaceTerms:
    """A predictor's terms on the rows of a frame, which may lack the other terms' columns."""

    def __init__(self, predictor: Predictor, frame: pd.DataFrame) -> None:
        self._predictor, self._frame, design = predictor, frame, predictor.design
        self._random = {term.name: term for term in predictor.terms if not term.designs}
        self._fixed = {  # from the name to show to the design's own
            term if term in design.penalised or name in self._random else name: term
            for term, name in plain_names(design).items()
        }

    def named(self, terms: Iterable[str]) -> list[str]:
        known = {name: name for name in (*self._fixed, *self._random)}
        spellings = {term: name for name, term in self._fixed.items()} | known
        without_spaces = {text.replace(" ", ""): name for text, name in spellings.items()}
        chosen = []
        for term in [terms] if isinstance(terms, str) else terms:
            if (name := without_spaces.get(str(term).replace(" ", ""))) is None:
                choose("terms", term, known)
            chosen.append(str(name))
        if not chosen:
            raise HiercredError(f"terms= must name at least one of {preview(known, 10)}.")
        return list(dict.fromkeys(chosen))

    def of_place(self, coordinates: tuple[str, str], points: Floats, place: Codes) -> list[str]:
        """The terms of the coordinates, and the shrunk tables and random terms of place."""

        def is_of_place(columns: Sequence[str]) -> bool:
            return _is_place(self._frame, columns, points, place)

        tables = self._predictor.design.shrunk
        fixed = [
            name
            for name, term in self._fixed.items()
            if set(self._columns(term)) <= set(coordinates)
            or (term in tables and is_of_place(self._columns(term)))
        ]
        finest = [set(t.grouping) for t in self._random.values() if is_of_place(t.grouping)]
        random = [n for n, t in self._random.items() if any(set(t.grouping) <= f for f in finest)]
        if not fixed and not random:
            raise HiercredError(
                f"No term of the fit is a function of {preview(coordinates)} in these data. Name "
                f"those to show with terms=, from {preview([*self._fixed, *self._random], 10)}."
            )
        return fixed + random

    def linear(self, names: list[str]) -> Floats:
        parts = [
            self._of_random(self._random[n])
            if n in self._random
            else self._of_fixed(self._fixed[n])
            for n in names
        ]
        return np.sum(parts, axis=0)

    def _columns(self, term: str) -> list[str]:
        design = self._predictor.design
        return [
            c for name in design.terms()[term] for c in design.variables[name].expression.columns
        ]

    def _of_random(self, term: Effects) -> Floats:
        """A level that the fit has not seen has no effect, as in a price."""
        check_columns(self._frame, term.grouping)
        labels = {name: encode(self._frame[name], name) for name in term.grouping}
        self._refuse_gaps(labels)
        keys = [
            match(column.with_blank_level(), self._predictor.labels[n], n)
            for n, column in labels.items()
        ]
        level = locate(np.column_stack(keys), term.keys)
        return np.where(level < 0, 0.0, term.values[level, 0])

    def _of_fixed(self, term: str) -> Floats:
        """The term is centred, since its base may lie anywhere. A penalised one already is."""
        design, size = self._predictor.design, len(self._frame)
        check_columns(self._frame, self._columns(term))
        columns = {name: read_covariate(self._frame[name], name) for name in self._columns(term)}
        self._refuse_gaps(columns)
        columns = {name: with_blank_level(column) for name, column in columns.items()}
        linear = Subdesign.of(design, self._predictor.coefficients, [term])(columns, size)
        if (is_open := np.isnan(linear)).any():
            self._refuse(Flaw(is_open, f"The fit cannot price {term}", "Leave those rows out."))
        return linear if term in design.penalised else linear - linear.mean()

    def _refuse_gaps(self, columns: Mapping[str, Column]) -> None:
        for name, column in columns.items():
            if (gaps := is_missing(column)).any() and name not in self._predictor.blanks:
                self._refuse(Flaw(gaps, f"Values of {name!r} are missing", "Leave those rows out."))

    def _refuse(self, flaw: Flaw) -> None:
        where = describe_rows(self._frame.index, flaw.where)
        raise DataError(f"{flaw.problem} in {where}. {flaw.remedy}")


class PlaceTables:
    """A tariff's tables on the rows of a frame, which may lack the other tables' columns."""

    def __init__(self, plan: Plan, frame: pd.DataFrame) -> None:
        self._tables, self._frame = plan.tables, frame

    def named(self, terms: Iterable[str]) -> list[str]:
        chosen = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
        for name in chosen or [""]:
            choose("terms", name, self._tables)
        return chosen

    def of_place(self, coordinates: tuple[str, str], points: Floats, place: Codes) -> list[str]:
        chosen = [
            name
            for name, table in self._tables.items()
            if not table.is_per_unit and _is_place(self._frame, table.columns, points, place)
        ]
        if not chosen:
            raise HiercredError(
                f"No table of the tariff is a function of {preview(coordinates)} in these data. "
                f"Name those to show with terms=, from {preview(self._tables, 10)}."
            )
        return chosen

    def linear(self, names: list[str]) -> Floats:
        logs, rows = np.zeros(len(self._frame)), Columns(self._frame)
        for name in names:
            table = self._tables[name]
            check_columns(self._frame, table.columns)
            logs += np.log(table.relativity[find_lines(name, table, rows)])
        return logs


def _is_place(frame: pd.DataFrame, columns: Sequence[str], points: Floats, place: Codes) -> bool:
    """Whether a term is about place: a place has one district, but many makes of car.

    If most places have one row, every term passes that test. Its levels must then also lie apart.
    """
    if not set(columns) <= set(frame.columns):
        return False
    keys = [frame[column] for column in columns]
    group = frame.groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    rows, levels = len(group), group.max() + 1
    commonest = pd.Series(group).groupby([place, group]).size().groupby(level=0).max()
    if rows - commonest.sum() > _STRAYS * (rows - np.bincount(group).max()):
        return False
    if rows >= 2 * len(commonest) or levels >= _MOSTLY * rows:
        return True
    count = sum_by(group, None, 0)
    within = [((x - (sum_by(group, x, 0) / count)[group]) ** 2).sum() for x in points.T]
    return bool((np.array(within) / (rows - levels) < 0.5 * points.var(axis=0)).any())
