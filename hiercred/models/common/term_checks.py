"""Warnings for a penalised term that cannot follow its data, or has too few claims to go by."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.bands import find_bands
from hiercred.errors import Note, counted
from hiercred.estimators.base.dispersion import of_sums_over_rows
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.evidence import table_evidence
from hiercred.formula.design.apart import ORDINARY
from hiercred.formula.design.shrunk import ShrunkVariable
from hiercred.formula.design.smooth import TAIL, SmoothVariable, claims_range
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.formula.matrices.table_columns import TableColumns
from hiercred.portfolio.read import Portfolio, claims_in
from hiercred.results.predictor import Located
from hiercred.results.record import Record

_CLEAR = 10.0  # evidence that chance next to never gives
_MATERIAL = 0.05  # the standard deviation of the log relativities that a term has missed
_SATURATED = 0.9  # degrees of freedom per row
_BANDS_PER_KNOT = 5
_TWOFOLD = np.log(2)


@dataclass(frozen=True, kw_only=True)
class StiffCurve(Note):
    """The warning of a curve that needs more splines, which a search heeds by itself."""

    column: str
    splines: int
    excess: float  # the squared residuals of its bands, over what chance would give


@dataclass(frozen=True)
class _Misfit:
    """Each pattern's A and B, as `recursion` defines them, and the dispersion."""

    actual: Floats
    expected: Floats
    dispersion: float

    def missed(self, actual: Floats, expected: Floats, root: Floats | None) -> float | None:
        """The spread of the relativities that these sums show, if it is clear and material."""
        evidence = table_evidence(actual, expected, root, self.dispersion)
        spread = float(np.sqrt(evidence.variance))
        return spread if evidence.value > _CLEAR and spread > _MATERIAL else None


def term_notes(
    portfolio: Portfolio, record: Record, located: Located, premiums: Floats
) -> list[Note]:
    """``premiums`` are the entries', before any load or balancing."""
    design, statistics = record.predictor.design, record.statistics
    if not design.penalised or statistics.family is None:
        return []
    sums, patterns = portfolio.entries.sums, portfolio.patterns
    expected = record.information(record.reduced(sums.weight, premiums, sums.count), premiums)
    actual = expected * (1 + record.residuals(sums.mean, premiums))
    dispersion = max(statistics.pearson_scale or statistics.scale or 0.0, 1e-10 * expected.mean())
    if sums.count is None:  # the larger of the two estimates gives the fewer false alarms
        dispersion = max(dispersion, of_sums_over_rows(actual, expected, 0.0))
    residuals = _Misfit(patterns.totals(actual), patterns.totals(expected), dispersion)

    notes, coefficients = (
        _unshrunk(record) or _on_few_claims(portfolio, record),
        design.padded(record.predictor.coefficients),
    )
    for name, term in design.penalised.items():
        columns = located.matrix.penalised[design.span(name).start]
        if isinstance(term, ShrunkVariable) and isinstance(columns, TableColumns):
            notes += _without_main_effect(portfolio, term, columns.index, residuals)
        elif isinstance(term, SmoothVariable) and isinstance(columns, SmoothColumns):
            if len(term.splines.axes) > 1 or term.splines.size == 1:
                continue
            notes += _too_stiff(term, columns, residuals)
            if term.call.tail is None and portfolio.claims is not None:
                # A row that is a sum counts for as many claims as its experience is worth.
                claims = patterns.totals(portfolio.claims)
                if record.predictor.link is Link.LOG:
                    claims = np.maximum(claims, residuals.actual / dispersion)
                notes += _thin_tail(term, columns, coefficients[design.span(name)], claims)
    return notes


def _unshrunk(record: Record) -> list[Note]:
    """Tables that together fit every row leave no residuals to show what chance is."""
    edf = record.statistics.column_edf
    if not record.predictor.design.shrunk or edf is None or edf.sum() < _SATURATED * record.nobs:
        return []
    message = (
        f"The fixed part uses {edf.sum():.0f} degrees of freedom on {record.nobs:,} rows, so its "
        "tables are hardly shrunk and may follow chance. If the rows are sums, fit the policies "
        "themselves, or sums by year as well."
    )
    return [Note(message)]


def _on_curve(columns: SmoothColumns, values: Floats) -> Floats:
    """Sum the patterns' values by point, with nothing at the points that stand apart."""
    sums = columns.to_points(values)
    return sums if columns.cells is None else np.where(columns.cells == ORDINARY, sums, 0.0)


def _on_few_claims(portfolio: Portfolio, record: Record) -> list[Note]:
    """Tables that pass through the few claims hide the dispersion, by which they would shrink."""
    design, edf = record.predictor.design, record.statistics.column_edf
    if not design.shrunk or edf is None or portfolio.entries.sums.count is not None:
        return []
    claims = round(claims_in(portfolio.entries.sums, portfolio.reading.support).sum())
    in_tables = sum(design.padded(edf, term).sum() for term in design.shrunk)
    if not 2 * claims < min(record.nobs, 4 * in_tables):
        return []
    message = (
        f"The shrunk tables use {in_tables:.0f} degrees of freedom on {counted(claims, 'row')} "
        "with claims, so their relativities follow chance. Use fewer terms, or more data."
    )
    return [Note(message)]


def _too_stiff(term: SmoothVariable, columns: SmoothColumns, residuals: _Misfit) -> list[Note]:
    """Look for what the residuals show on bands that are much finer than the knots."""
    knots = np.unique(term.splines.axes[0].knots)
    places = np.arange(_BANDS_PER_KNOT * (len(knots) - 1))[1:] / _BANDS_PER_KNOT
    band = find_bands(np.interp(places, np.arange(len(knots)), knots), columns.points[:, 0])
    actual, expected = (
        sum_by(band, _on_curve(columns, values), len(places) + 1)
        for values in (residuals.actual, residuals.expected)
    )
    if term.call.direction or np.count_nonzero(expected) <= term.splines.size:
        return []
    if (spread := residuals.missed(actual, expected, None)) is None:
        return []
    argument, k = term.call.arguments[0].name, min(3 * term.splines.size, 200)
    message = (
        f"{term.expression.name} cannot follow its data: along {argument}, the experience still "
        f"departs from the premiums by about {spread:.0%}, beyond chance. Give it more splines, as "
        f"in s({argument}, k={k}), or add shrink(factor({argument})) if single values stand out."
    )
    excess = float(((actual - expected) ** 2).sum() / (residuals.dispersion * expected.sum()))
    return [StiffCurve(message, column=term.expression.columns[0], splines=k, excess=excess)]


def _thin_tail(
    term: SmoothVariable, columns: SmoothColumns, coefficients: Floats, claims: Floats
) -> list[Note]:
    """A curve's straight line has no penalty, so it runs on where few claims hold it."""
    x, claims = columns.points[:, 0], _on_curve(columns, claims)
    if claims.sum() < 2 * TAIL:
        return []
    (first, last), notes = term.ranges[0], []
    for inner, end in zip(claims_range(x, claims, TAIL), (first, last), strict=True):
        along = np.linspace(inner, end, 50)[:, None]
        curve = term.splines.at(along) @ (term.transform @ coefficients)
        if abs(move := curve - curve[0]).max() > _TWOFOLD:
            argument, far = term.call.arguments[0].name, abs(move).argmax()
            message = (
                f"{term.expression.name} moves from a relativity of {np.exp(curve[0]):.2g} at "
                f"{inner:.4g} to {np.exp(curve[far]):.2g} at {along[far, 0]:.4g}, where fewer than "
                f"{TAIL} claims remain. Write s({argument}, tail={TAIL}) to hold it level there."
            )
            notes.append(Note(message))
    return notes


def _without_main_effect(
    portfolio: Portfolio, term: ShrunkVariable, cells: Codes, residuals: _Misfit
) -> list[Note]:
    """The table of a pair holds only the interaction, and leaves the main effects to others."""
    if len(term.axes) == 1 or any(axis.is_constant for axis in term.axes):
        return []
    formula = portfolio.formula
    others = [e for e in formula.expressions if not (e.is_shrunk and len(e.columns) > 1)]
    elsewhere = {*formula.grouping, *(name for other in others for name in other.columns)}
    shape = [axis.size for axis in term.axes]
    actual, expected = (
        sum_by(cells, values, len(term.weights)).reshape(shape)
        for values in (residuals.actual, residuals.expected)
    )
    notes = []
    for across, axis in zip((1, 0), term.axes, strict=True):
        argument = axis.variable.expression
        if set(argument.columns) <= elsewhere:
            continue
        if residuals.missed(actual.sum(across), expected.sum(across), axis.root):
            message = (
                f"{term.expression.name} holds only the interaction, and no term prices "
                f"{argument.name} itself, which the data show to matter. "
                f"Add shrink({argument.name})."
            )
            notes.append(Note(message))
    return notes
