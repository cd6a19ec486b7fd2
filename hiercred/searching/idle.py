"""Named columns stay in a search. This finds those that move its prices by chance alone."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import Note, preview
from hiercred.formula.design.smooth import TAIL
from hiercred.portfolio.read import Portfolio
from hiercred.results.predictor import Predictor

FEW_CLAIMS = 2 * TAIL  # rows with claims, among which a fit can mistake its own dispersion
FEWEST_CLAIMS = 10  # among fewer, and many rows without, no evidence can be trusted
_BEYOND_DOUBT = 100  # a term's χ², from which its support needs no test
# Moves of the log prices, as root mean squares. The smaller counts only if several columns add up
# to it, since one or two weak columns may well be real.
_MUCH, _WILD = 0.1, 0.25
_SEVERAL = 3


@dataclass(frozen=True)
class Moves:
    """What some columns' terms add to each pattern's log price."""

    by_column: Mapping[str, Floats]
    weights: Floats

    @classmethod
    def of(cls, predictor: Predictor, portfolio: Portfolio, terms: Mapping[str, str]) -> Moves:
        """``terms`` are penalised ones, by their column."""
        design, matrix = predictor.design, portfolio.fixed.basis.matrix
        by_column = {
            column: matrix.dot(design.padded(predictor.coefficients, term)[design.kept])
            for column, term in terms.items()
        }
        return cls(by_column, portfolio.patterns.totals(portfolio.entries.sums.weight))

    def weak(self, claims: float) -> Moves:
        """Those that are not plainly real, in a book whose experience is worth so many claims."""
        chi_squares = {name: self._variance(move) * claims for name, move in self.by_column.items()}
        return self.without([name for name, chi in chi_squares.items() if chi >= _BEYOND_DOUBT])

    def without(self, columns: Collection[str]) -> Moves:
        return Moves({n: m for n, m in self.by_column.items() if n not in columns}, self.weights)

    def _variance(self, move: Floats) -> float:
        centred = move - np.average(move, weights=self.weights)
        return float(np.average(centred**2, weights=self.weights))

    @property
    def size(self) -> float:
        """The root mean square of all the moves together."""
        moves = list(self.by_column.values())
        return self._variance(np.sum(moves, axis=0)) ** 0.5 if moves else 0.0

    @property
    def is_wild(self) -> bool:
        return self.size > _WILD

    @property
    def is_much(self) -> bool:
        return self.size > (_MUCH if len(self.by_column) >= _SEVERAL else _WILD)

    def note(self) -> Note:
        return Note(
            f"The data do not support {preview(self.by_column, 10)}, yet they move the premiums by "
            f"about {self.size:.0%}, mostly by chance. Pass select=True to leave such columns out."
        )


def left_out_for_few_claims(columns: Collection[str], claims: int) -> Note:
    return Note(
        f"With claims in only {claims} of the rows, {preview(columns, 10)} would move the premiums "
        "far, and by chance alone. So the search left them out, as select=True does."
    )
