"""Rows that repeat one policy. They share its risk, so together they are one piece of evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Mask, sum_by
from hiercred.errors import Note
from hiercred.estimators.glm.evidence import RowResiduals
from hiercred.models.main_effects.columns import ColumnValues

FEWEST_PATTERNS = 300  # fewer are rating classes rather than policies
MOST_PER_ROW = 0.7  # patterns; with more, too few rows repeat to matter
_MOST_ROWS = 0.005  # the share of all rows from which a pattern is a class, and no policy
_EXCESS = 1.3  # of the patterns' squared residuals over the rows'
_OF_A_CURVE = 2  # bands with this multiple of the patterns' excess show more than the policies


@dataclass(frozen=True)
class Repeats:
    pattern: Codes  # each row's
    count: int

    @classmethod
    def among(cls, columns: Sequence[ColumnValues], rows: int) -> Repeats | None:
        """The rows that agree in all these columns, if they can be a policy's years."""
        pattern, count = np.zeros(rows, np.int64), 1
        for column in sorted(columns, key=lambda column: -column.count):
            pattern, distinct = pd.factorize(pattern * column.count + column.codes)
            if (count := len(distinct)) >= MOST_PER_ROW * rows:
                return None
        return cls(pattern, count) if count > FEWEST_PATTERNS else None

    @cached_property
    def _is_in_a_class(self) -> Mask:
        rows = sum_by(self.pattern, None, self.count)
        return (rows >= _MOST_ROWS * len(self.pattern))[self.pattern]

    def excess(self, residuals: RowResiduals) -> float:
        """Σ(A - B)² over the patterns, as a multiple of Σ(a - b)² over the rows."""
        of_rows = np.where(self._is_in_a_class, 0.0, residuals.actual - residuals.expected)
        of_patterns = sum_by(self.pattern, of_rows, self.count)
        return float(of_patterns @ of_patterns) / max(float(of_rows @ of_rows), 1e-300)

    def share_a_risk(self, residuals: RowResiduals) -> bool:
        return self.excess(residuals) > _EXCESS

    def explain(self, excess: float, residuals: RowResiduals) -> bool:
        """Whether the policies' own risks account for this excess in the bands of a number."""
        return excess < _OF_A_CURVE * self.excess(residuals)

    def pooled(self, residuals: RowResiduals) -> RowResiduals:
        """The residuals with the dispersion of the patterns' sums."""
        return residuals.at_least(residuals.dispersion * self.excess(residuals))

    def note(self) -> Note:
        return Note(
            f"The {len(self.pattern):,} rows fall into {self.count:,} sets that agree in every "
            "column, and the rows of a set have similar experience, as the years of one policy do. "
            "So the search weighed its evidence on the sets. If a column names the policy, add "
            "(1 | policy), which would use this experience to price it."
        )
