"""Warn of quotes that get a premium, but perhaps not the right one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.keys import locate
from hiercred.columns.labels import kinds
from hiercred.errors import preview, warn
from hiercred.portfolio.table import describe_rows
from hiercred.results.doubts import median_shortfall
from hiercred.tariff.keys import UNLISTED, Bands, Columns, Labels, fold, holds_intervals
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Coverage, Limits, Plan

Told = set[tuple[str, str]]  # the kinds of warning that were given, each with its subject


class Cautions:
    """Gathers what is doubtful about some rows, table by table, to warn once of each kind.

    The perils of a premium share ``told``, so that none repeats what another has said.
    """

    def __init__(self, plan: Plan, rows: Columns, told: Told | None = None) -> None:
        self._plan, self._rows, self._told = plan, rows, set() if told is None else told
        self._resemblances: list[str] = []
        self._variances: dict[str, Floats] = {}
        self._between: list[str] = []
        self._new_labels: list[str] = []
        self._orphans: list[str] = []

    def read(self, name: str, lines: Codes) -> None:
        """Note the lines that the rows take in a table."""
        table = self._plan.tables[name]
        if table.has_default and (is_new := lines == table.size).any():
            pairs, is_near_miss = _resemblances(table, self._rows, is_new)
            self._resemblances += [pair for pair in pairs if self._is_news("resembles", pair)]
            if table.lost_parents:
                self._note_orphans(name, table, is_new & ~is_near_miss)
            elif table.is_shrunk:
                self._note_new_labels(table, is_new & ~is_near_miss)
            if table.log_variance and self._is_news("median", name):
                self._variances[name] = table.log_variance * is_new
        stakes = table.stakes if table.coarseness else None
        is_empty = np.zeros(0, bool) if stakes is None else (stakes == 0)[lines]
        if is_empty.any() and self._is_news("grid", name):
            self._between.append(
                f"The table {name!r} is a coarse grid. Where it had no data, as for "
                f"{self._describe(is_empty)}, it may depart from the fits by up to "
                f"{table.coarseness:.1%}."
            )

    def give(self) -> None:
        keys = [key for table in self._plan.tables.values() for key in table.keys]
        beyond = []
        for column, coverage in self._plan.coverage.items():
            own = [key for key in keys if isinstance(key, Bands) and key.column == column]
            if own and len(self._rows) and not holds_intervals(self._rows.frame[column]):
                x = self._rows.numbers(column)
                if any(len(key.special) for key in own):  # they may lie anywhere, as 9999 does
                    is_special = np.any([key.of(x) >= key.band_count for key in own], axis=0)
                    x = np.where(is_special, np.nan, x)
                if (found := self._beyond(column, coverage, x)) and self._is_news("beyond", column):
                    beyond += found
                found = self._fractions(column, coverage, x)
                if found and self._is_news("fractions", column):
                    self._between += found
        if beyond:
            warn(f"{' '.join(beyond)} Those rows get the relativity of the outer band.")
        if self._between:
            warn(f"{' '.join(self._between)} To price such rows closely, pass finer bands=.")
        if self._resemblances:
            warn(
                "Some labels get a table's default, although they differ from a listed label only "
                f"in case, spaces or leading zeros: {', '.join(self._resemblances[:5])}. If "
                "they mean the same, clean the column."
            )
        if self._new_labels:
            warn(
                f"The tariff has not seen {'; nor '.join(self._new_labels)}. Those rows get the "
                "table's default. Check the labels."
            )
        if self._orphans:
            remedy = "To price a new level by its parent, pass parent= to group."
            warn(" ".join([*self._orphans, remedy]))
        variance = np.sum(list(self._variances.values()), axis=0)
        if shortfall := median_shortfall(np.atleast_1d(variance)):
            warn(
                f"The tables {preview(self._variances)} have not seen the groups of "
                f"{self._describe(variance > 0)}, which get the default.{shortfall}"
            )

    def _note_new_labels(self, table: Lookup, is_new: Mask) -> None:
        """A shrunk table stands for an ordinary factor, so a new label may well be a slip.

        A new value of a number is none, if the bands of another table price it.
        """
        labelled = [key for key in table.keys if isinstance(key, Labels)]
        for key in (key for key in labelled if key.column not in self._plan.coverage):
            where = is_new & (key.code(self._rows) == UNLISTED)
            if where.any() and self._is_news("new label", key.column):
                labels = preview(self._rows.frame[key.column][where].unique())
                self._new_labels.append(f"{labels} as {key.column!r}, in {self._describe(where)}")

    def _note_orphans(self, name: str, table: Lookup, is_new: Mask) -> None:
        """Where the table still reads the parents, it shows which rows have none to lose."""
        if set(table.lost_parents) <= set(table.columns):
            keys = [key for key in table.keys if key.column in table.lost_parents]
            has_parent = np.any([key.code(self._rows) >= 0 for key in keys], axis=0)
            if table.is_shrunk:
                self._note_new_labels(table, is_new & ~has_parent)
            is_new = is_new & has_parent
        if is_new.any() and self._is_news("orphans", name):
            self._orphans.append(
                f"The grouped table {name!r} has not seen the levels of {self._describe(is_new)}: "
                f"{shown_levels(table, self._rows, is_new)}. They get its default, whatever their "
                f"{preview(table.lost_parents)}."
            )

    def _is_news(self, kind: str, subject: str) -> bool:
        is_news = (kind, subject) not in self._told
        self._told.add((kind, subject))
        return is_news

    def _describe(self, where: Mask) -> str:
        return describe_rows(self._rows.frame.index, where)

    def _beyond(self, column: str, coverage: Coverage, x: Floats) -> list[str]:
        ends, sentences = np.array([np.fmin.reduce(x), np.fmax.reduce(x)]), []
        data = f"the tariff's data ({coverage.data.low:g} to {coverage.data.high:g})"
        is_told = np.zeros(len(x), bool)
        for limits, place, remark in (
            (coverage.usual, "far outside", "Check the column and its unit."),
            (coverage.followed, "beyond", ""),
        ):
            if _outside(ends, limits).any() and (where := _outside(x, limits) & ~is_told).any():
                if _outside(x[where], coverage.followed).any():
                    remark += " The fits do not stay level there; bands= can carry the table on."
                sentences.append(
                    f"Values of {column!r} such as {x[where][0]:g} lie {place} {data} in "
                    f"{self._describe(where)}. {remark.strip()}"
                )
                is_told |= where
        return sentences

    def _fractions(self, column: str, coverage: Coverage, x: Floats) -> list[str]:
        if coverage.whole_only is None or self._rows.frame[column].dtype.kind in "iub":
            return []
        if not (where := (x > np.floor(x)) & ~_outside(x, coverage.whole_only)).any():
            return []
        return [
            f"The bands of {column!r} were made for whole numbers, but {self._describe(where)} "
            f"have values such as {x[where][0]:g}. The fits give those another price."
        ]


def _outside(x: Floats, limits: Limits) -> Mask:
    return (x < limits.low) | (x > limits.high)


def shown_levels(table: Lookup, rows: Columns, where: Mask) -> str:
    """The first few levels of these rows."""
    levels = rows.frame.loc[where, table.columns].drop_duplicates()
    return preview(levels.iloc[:, 0] if len(table.keys) == 1 else levels.itertuples(False, None))


def _resemblances(table: Lookup, rows: Columns, is_new: Mask) -> tuple[list[str], Mask]:
    """The first few new levels that would match a line if their text were cleaned.

    The mask has the rows of all such levels.
    """
    is_near_miss = np.zeros(len(rows), bool)
    keys = {place: key for place, key in enumerate(table.keys) if isinstance(key, Labels)}
    if not any("text" in kinds(key.labels) for key in keys.values()):
        return [], is_near_miss
    new = Columns(rows.frame[[key.column for key in keys.values()]][is_new])
    case, new = new.distinct(list(new.frame))
    wanted, known = [], []
    for place, key in keys.items():
        if "text" in kinds(key.labels):
            classes, spellings = pd.factorize(key.folded)
            own, codes = new.levels(key.column)
            blank = len(spellings)
            wanted.append(np.append(spellings.get_indexer(fold(own.labels)), blank)[codes])
            known.append(np.append(classes, blank)[table.first[:, place]])
        else:
            wanted.append(key.code(new))
            known.append(table.first[:, place])
    lines = locate(np.column_stack(wanted), np.column_stack(known))
    pairs = [
        (new.frame[key.column].iloc[level], key.labels[code])
        for level in np.flatnonzero(lines >= 0)[:5]
        for place, key in keys.items()
        if (code := table.first[lines[level], place]) != key.missing_code
        and key.code(new)[level] != code
    ]
    is_near_miss[is_new] = (lines >= 0)[case]
    texts = [f"{preview([label])} resembles {preview([near])}" for label, near in pairs]
    return texts, is_near_miss
