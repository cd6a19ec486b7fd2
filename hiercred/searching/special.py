"""Find the values of a number that are codes, such as -1, or classes of their own, such as 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hiercred.arrays import Codes, Floats, Mask
from hiercred.estimators.glm.evidence import RowResiduals, score_evidence
from hiercred.estimators.glm.own_risk import estimate_own_risk
from hiercred.formula.syntax.penalised_call import MOST_SPECIAL
from hiercred.models.main_effects.banded import fit_banded
from hiercred.models.main_effects.columns import ColumnValues
from hiercred.portfolio.read import Checked
from hiercred.searching.candidates import MOST_VALUES
from hiercred.searching.repeats import Repeats
from hiercred.searching.wishes import Wishes

_CROWDED = 0.005  # the share of the rows that a candidate holds
_MOST_CODES = 3  # at one end of a number with few values
_NEAR = 10  # values beyond those, whose spacing is the measure of a gap
_GAP = 5  # a value lies apart if it is this many spacings from the rest
_WINDOW = 1 / 12  # of the ordinary rows on each side, with which a candidate is compared
_CLEAR = 10.0  # evidence that chance next to never gives
_CLEAR_APART = 2.0  # enough for a value whose place already suggests a code
_USUAL_BAR = 1.0  # for the other values of a column that has a clear one
_SLOPE_SQUARE = 2.0  # the z² from which the neighbours are taken to have a slope
_MATERIAL = 0.1  # a difference of log relativities that is worth a line


def with_special_values(
    columns: list[ColumnValues],
    all_columns: Callable[[], Sequence[ColumnValues]],
    equal_rows: Callable[[], Repeats | None],
    checked: Checked,
    wishes: Wishes,
) -> list[ColumnValues]:
    """The columns, each with its special values. The callables are asked only if they are needed.

    This comes before any fit, since a curve would bend toward such a value and hide it.
    """
    crowded = [_candidates(column) for column in columns]
    if not any(map(np.any, crowded)):
        return columns
    power = wishes.first_power
    rough = fit_banded(all_columns(), checked.sums.mean, checked.sums.weight, power)
    own_risk = estimate_own_risk(rough.actual, rough.expected, 1.0)
    kept = 1.0 if own_risk is None else own_risk.kept(rough.expected)

    def marked(residuals: RowResiduals) -> list[ColumnValues]:
        return [
            _marked(c, own, residuals, rough.relativities[c.name], power) if own.any() else c
            for c, own in zip(columns, crowded, strict=True)
        ]

    found = marked(residuals := RowResiduals.of_rows(kept * rough.actual, kept * rough.expected, 1))
    if any(column.special for column in found) and (repeats := equal_rows()) is not None:
        return marked(repeats.pooled(residuals))
    return found


def _candidates(column: ColumnValues) -> Mask:
    """Crowded values: any among many, and among few only those that lie apart from the rest.

    The others among few can get their relativity from ``shrink(factor(x))``.
    """
    found = np.zeros(column.count, bool)
    if column.numbers is None:
        return found
    present = np.flatnonzero(~np.isnan(column.numbers))
    numbers = column.numbers[present]
    is_crowded = column.rows[present] >= _CROWDED * len(column.codes)
    if len(numbers) > MOST_VALUES:
        found[present] = is_crowded
    elif len(numbers) > _MOST_CODES + _NEAR:
        low, high = _lying_apart(numbers), _lying_apart(-numbers[::-1])
        if (negative := int((numbers < 0).sum())) <= _MOST_CODES:
            low = max(low, negative)
        place = np.arange(len(numbers))
        found[present] = is_crowded & ((place < low) | (place >= len(numbers) - high))
    return found


def _lying_apart(ascending: Floats) -> int:
    """How many of the first values a wide gap parts from the rest."""
    gaps = np.diff(ascending)
    wide = [gaps[k] >= _GAP * gaps[k + 1 : k + 1 + _NEAR].max() for k in range(_MOST_CODES)]
    return max((k + 1 for k in range(_MOST_CODES) if wide[k]), default=0)


def _marked(
    column: ColumnValues, crowded: Mask, residuals: RowResiduals, relativities: Floats, power: float
) -> ColumnValues:
    """The column, with those of its candidates that clearly depart from their neighbours.

    The residuals are from a model in which the column's bands have these ``relativities``.
    """
    assert column.numbers is not None
    own = relativities[column.table.codes]
    actual = column.totals(residuals.actual) * own ** (power - 1)
    expected = column.totals(residuals.expected) * own ** (power - 2)
    ordinary = np.flatnonzero(column.is_ordinary & ~crowded)
    rows = column.rows[ordinary]
    rank = (np.cumsum(rows) - rows / 2) / rows.sum()

    def evidence_for(value: int) -> float:
        place = rows[ordinary < value].sum() / rows.sum()
        near: Codes = np.flatnonzero(abs(rank - place) <= max(_WINDOW, abs(rank - place).min()))
        neighbours = ordinary[near]
        level, information = _line_at(
            rank[near] - place, actual[neighbours], expected[neighbours], residuals.dispersion
        )
        # At that level, these are the sums A and B.
        observed, usual = actual[value] / level, expected[value]
        information *= level ** (2 - power)
        variance = residuals.dispersion * (1 / (usual * level ** (2 - power)) + 1 / information)
        difference = np.log(max(observed / usual, 1e-300))
        square = 2 * (observed * difference - observed + usual) / usual / variance
        return score_evidence(square) if abs(difference) > _MATERIAL else 0.0

    values = np.flatnonzero(crowded)  # at most 1 / _CROWDED of them
    evidence = np.array([evidence_for(value) for value in values.tolist()]) - np.log(len(values))
    # One clear case shows that the column has codes. The others then need only the usual bar.
    clear = _CLEAR if np.isfinite(column.numbers).sum() > MOST_VALUES else _CLEAR_APART
    special = values[evidence > _USUAL_BAR].tolist() if evidence.max() > clear else []
    fullest = sorted(sorted(special, key=lambda value: -column.rows[value])[:MOST_SPECIAL])
    return replace(column, special=tuple(column.numbers[fullest].tolist()))


def _line_at(
    distance: Floats, actual: Floats, expected: Floats, dispersion: float
) -> tuple[float, float]:
    """A/B at distance zero, and the B that this is worth. It allows for a slope that shows."""
    total = expected.sum()
    mean, centre = max(actual.sum() / total, 1e-3), distance @ expected / total
    spread = (distance - centre) ** 2 @ expected
    score = (distance - centre) @ actual
    if not (spread > 1e-12 * total and score**2 > _SLOPE_SQUARE * dispersion * mean * spread):
        return mean, total
    slope = score / (mean * spread)
    return mean * np.exp(-slope * centre), 1 / (1 / total + centre**2 / spread)
