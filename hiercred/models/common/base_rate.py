"""Warnings for a log-link fit whose base rate says little of its data."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import Note
from hiercred.estimators.base.links import Link
from hiercred.formula.design.names import plain_names
from hiercred.portfolio.read import Portfolio
from hiercred.results.predictor import Located, Predictor

_FAR = np.log(1e4)  # a base rate this far from the data is worth a warning
_WIDE = 5.0  # an offset with this range moves the premiums 150-fold
_NO_LOGARITHM = 50.0  # exp(50) is 5e21, which is no exposure


def base_rate_notes(portfolio: Portfolio, predictor: Predictor, located: Located) -> list[Note]:
    if predictor.link is not Link.LOG or not predictor.design.variables:
        return []
    return _forgotten_logs(portfolio) or _uncentred(portfolio, predictor, located)


def _forgotten_logs(portfolio: Portfolio) -> list[Note]:
    notes = []
    for expression in portfolio.formula.offsets:
        values = portfolio.fixed.values[expression.name][:, 0]
        if any("log" in function for function in expression.calls) or values.min() <= 0:
            continue
        values = portfolio.patterns.to_patterns(values, expression.columns)
        is_wide = np.ptp(values) > _WIDE
        if values.max() > _NO_LOGARITHM or (is_wide and _log_fits_better(portfolio, values)):
            name = expression.name
            message = (
                f"offset({name}) multiplies the premium by exp({name}), and {name} runs from "
                f"{values.min():g} to {values.max():g}. Was offset(log({name})) meant?"
            )
            notes.append(Note(message))
    return notes


def _log_fits_better(portfolio: Portfolio, offset: Floats) -> bool:
    """Whether the response follows the offset better than its exponential, by Poisson's law."""
    cells = portfolio.cells
    weight = sum_by(cells.pattern, cells.sums.weight, len(offset))
    actual = sum_by(cells.pattern, cells.sums.weight * cells.sums.mean, len(offset))

    def likelihood(linear: Floats) -> float:
        return float(actual @ (linear - np.log(weight @ np.exp(linear))))

    return likelihood(np.log(offset)) > likelihood(offset)


def _uncentred(portfolio: Portfolio, predictor: Predictor, located: Located) -> list[Note]:
    """The numeric terms' mean on the link scale is the gap between base rate and data."""
    design, cells = predictor.design, portfolio.cells
    numeric = [
        term
        for term, names in design.terms().items()
        if any(design.variables[name].levels is None for name in names)
    ]
    if not numeric:
        return []
    weight = sum_by(cells.pattern, cells.sums.weight, cells.shape[0])
    means = located.matrix.transposed_dot(weight / weight.sum())
    gaps = {term: float(means @ design.padded(predictor.coefficients, term)) for term in numeric}
    gap = sum(gaps.values())
    if abs(gap) < _FAR:
        return []
    cause = plain_names(design)[max(gaps, key=lambda term: gaps[term] / gap)]
    overflow = ", and they may overflow" if abs(gap) > 300 else ""
    distance = f"{abs(gap) / np.log(10):.0f} orders of magnitude {'below' if gap > 0 else 'above'}"
    message = (
        f"The base level is so far from the data that the base rate lies {distance} them, mostly "
        f"through {cause}. The variances and tables on its scale say little{overflow}; the "
        "premiums are not affected. Centre the covariates, as in I(year - 2020)."
    )
    return [Note(message)]
