"""Which columns the data support: weigh each against a fit's residuals, take the best, refit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.glm.evidence import RowResiduals, score_evidence, table_evidence
from hiercred.models.main_effects.columns import ColumnValues

_LOOKS = 3
_BAR = 0.5  # the evidence that the last column needs, when all the others have entered
_MOST_IN_A_TABLE = 300  # more levels count as independent, as in the random term that they become


@dataclass(frozen=True)
class Verdicts:
    supported: list[ColumnValues]  # in the order in which they were given
    evidence: dict[str, float]  # for every column, at the last look that weighed it


def weigh_columns(
    columns: Sequence[ColumnValues], residuals_with: Callable[[list[ColumnValues]], RowResiduals]
) -> Verdicts:
    """``residuals_with`` fits a model that has the given columns.

    Of m columns, the k-th to enter needs ½ + log(m/k), and all up to the last that passes enter.
    So a lone effect must stand out from chance, while many weak ones vouch for each other.
    """
    evidence: dict[str, float] = {}
    entered: list[ColumnValues] = []
    for _ in range(_LOOKS):
        if not (waiting := [column for column in columns if column not in entered]):
            break
        residuals = residuals_with(entered)
        evidence |= {column.name: column_evidence(column, residuals) for column in waiting}
        # Rounding lets the name, and not the last digits, decide between two that are equal.
        waiting.sort(key=lambda column: (-round(evidence[column.name], 6), column.name))
        needed = _BAR + np.log(len(columns) / (len(entered) + 1 + np.arange(len(waiting))))
        passing = np.flatnonzero([evidence[column.name] for column in waiting] > needed)
        if not len(passing):
            break
        taken = [*entered, *waiting[: passing[-1] + 1]]
        entered = [column for column in columns if column in taken]
    return Verdicts(entered, evidence)


def column_evidence(column: ColumnValues, residuals: RowResiduals) -> float:
    """The evidence for a column's table, or for a line in a number's rank if that is more."""
    actual, expected = column.totals(residuals.actual), column.totals(residuals.expected)
    expected *= actual.sum() / expected.sum()  # the overall level is no column's merit
    dispersion = residuals.dispersion
    if column.numbers is None and column.count > _MOST_IN_A_TABLE:
        return table_evidence(actual, expected, None, dispersion).value
    axis, level = column.table.axis, column.table.codes
    if axis.is_constant:
        return 0.0
    by_level = [sum_by(level, sums, axis.size) for sums in (actual, expected)]
    # The root is centred. Independent cells would charge a factor for the intercept's level too.
    of_table = table_evidence(by_level[0], by_level[1], axis.root, dispersion).value
    if column.numbers is None:
        return of_table
    return max(of_table, _line_evidence(column, actual, expected, dispersion))


def _line_evidence(
    column: ColumnValues, actual: Floats, expected: Floats, dispersion: float
) -> float:
    ordinary = column.is_ordinary
    if ordinary.sum() < 2:
        return 0.0
    rows, actual, expected = column.rows[ordinary], actual[ordinary], expected[ordinary]
    rank = np.cumsum(rows) - rows / 2
    rank -= np.average(rank, weights=expected)
    score, information = float(rank @ (actual - expected)), float(rank**2 @ expected)
    return score_evidence(score**2 / (dispersion * information))
