"""Let new rows' labels and levels join those of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, kinds, lookalikes, match, union
from hiercred.errors import Note
from hiercred.results.predictor import Effects, Predictor


@dataclass(frozen=True, kw_only=True)
class Joined:
    """A predictor that has the new levels too, as yet with no effect of their own."""

    predictor: Predictor
    of_old: Sequence[Codes]  # per term, the place of each level that the fit had
    of_entries: Sequence[Codes]  # per term, the level of each new entry
    notes: list[Note]

    def widened(self, position: int, values: Floats, fill: float = 0.0) -> Floats:
        """The old levels' values in their new places, and ``fill`` for the new levels."""
        wide = np.full(len(self.predictor.terms[position].keys), fill)
        wide[self.of_old[position]] = values
        return wide


@dataclass(frozen=True)
class _JoinedLabels:
    labels: pd.Index
    of_old: Codes
    of_entries: Codes


def join(predictor: Predictor, columns: Mapping[str, Coded]) -> Joined:
    """Levels stay sorted by label, so the result does not depend on when each of them joined."""
    merged = {name: _merge(old, columns[name], name) for name, old in predictor.labels.items()}
    terms, of_old, of_entries = [], [], []
    for term in predictor.terms:
        level, keys = _levels(term, [merged[name] for name in term.grouping])
        old, entries = np.split(level.astype(np.intp), [len(term.keys)])
        values = np.zeros((len(keys), 1))
        values[old] = term.values
        terms.append(replace(term, keys=keys, values=values))
        of_old.append(old)
        of_entries.append(entries)
    labels = {name: column.labels for name, column in merged.items()}
    grown = [name for name, old in predictor.labels.items() if len(labels[name]) > len(old)]
    return Joined(
        predictor=replace(predictor, labels=labels, terms=tuple(terms)),
        of_old=of_old,
        of_entries=of_entries,
        notes=[note for name in grown for note in lookalikes(labels[name], name)],
    )


def _levels(term: Effects, columns: list[_JoinedLabels]) -> tuple[Codes, Codes]:
    """The level of each old level and then of each entry, and all levels' keys."""
    codes = [
        np.concatenate([column.of_old[keys], column.of_entries])
        for column, keys in zip(columns, term.keys.T, strict=True)
    ]
    sizes = [len(column.labels) for column in columns]
    return combine(list(zip(codes, sizes, strict=True)), len(codes[0]))


def _merge(old: pd.Index, column: Coded, name: str) -> _JoinedLabels:
    labels = union(name, [old, column.trimmed().labels])
    if len(labels) == len(old):
        return _JoinedLabels(old, np.arange(len(old)), match(column, old, name))
    of_old = match(Coded(np.arange(len(old)), old), labels, name)
    place = match(column, labels, name)
    order = np.arange(len(labels))
    if len(kinds(labels)) == 1 and old.is_monotonic_increasing:  # a category keeps its own order
        order = labels.argsort()
    rank = np.argsort(order).astype(np.int32)
    return _JoinedLabels(labels[order], rank[of_old], rank[place])
