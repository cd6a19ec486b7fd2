"""The levels of each random term, and the finest groups that all terms together define."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, is_nested, map_levels
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded
from hiercred.formula.syntax.parse import RandomTerm


@dataclass(frozen=True)
class Levels:
    keys: Codes  # levels × the term's factors: positions among each factor's labels
    of_group: Codes  # each finest group's level

    def __len__(self) -> int:
        return len(self.keys)

    def parents(self, above: Levels) -> Codes:
        """Each level's place in a term that this one is nested in."""
        return map_levels(self.of_group, above.of_group, len(self))

    def lie_within(self, above: Levels) -> bool:
        """Whether the data nest this term in the other, whatever the formula says."""
        return is_nested(self.of_group, above.of_group, len(self))


@dataclass(frozen=True)
class Groups:
    labels: dict[str, pd.Index]
    levels: tuple[Levels, ...]  # one per random term
    size: int


def find_groups(
    terms: Sequence[RandomTerm], columns: Mapping[str, Coded], rows: int
) -> tuple[Codes, Groups]:
    """Each row's finest group, and the groups' levels in each term, sorted by label."""
    group, parts = combine([(c.codes, len(c.labels)) for c in columns.values()], rows)
    coded = {
        name: Coded(parts[:, position], column.labels).trimmed()
        for position, (name, column) in enumerate(columns.items())
    }
    levels = []
    for term in terms:
        factors = [(coded[name].codes, len(coded[name].labels)) for name in term.grouping]
        of_group, keys = combine(factors, len(parts))
        levels.append(Levels(keys, of_group.astype(np.intp)))
    return group, Groups({name: c.labels for name, c in coded.items()}, tuple(levels), len(parts))
