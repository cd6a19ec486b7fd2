"""Wald's F test of a fixed or a smooth term."""

from __future__ import annotations

import numpy as np
import scipy

from hiercred.analysis.term_tests.fitted_rows import ALIASED, FittedRows, TermTest
from hiercred.arrays import Floats, Mask, sum_by
from hiercred.estimators.base.families import BINOMIAL


def wald_test(rows: FittedRows, term: str) -> TermTest:
    record, columns = rows.record, rows.columns_of(term)
    design = record.predictor.design
    is_smooth = any(design.variables[name].expression.is_smooth for name in design.terms()[term])
    name = "Wald F on the smooth's degrees of freedom" if is_smooth else "Wald F"
    taken = rows.taken_over(term) if columns.any() else np.zeros((0, 0))
    if taken.shape[1] == columns.sum():
        return ALIASED
    coefficients = record.predictor.coefficients[columns]
    covariance = record.statistics.covariance[np.ix_(columns, columns)]
    edf = max(float(rows.column_edf[columns].sum()) - taken.shape[1], 0.0)
    if is_smooth or taken.size:
        directions = (
            _main_directions(rows, columns, covariance, edf, taken)
            if is_smooth
            else scipy.linalg.null_space(taken.T).T
        )
        coefficients, covariance = directions @ coefficients, directions @ covariance @ directions.T
    errors = np.sqrt(covariance.diagonal())
    ratios, correlation = coefficients / errors, covariance / np.outer(errors, errors)
    statistic = float(ratios @ np.linalg.lstsq(correlation, ratios, rcond=1e-13)[0]) / len(ratios)

    freedom = rows.between_freedom(term)
    if freedom is None and _may_be_overdispersed(rows):
        # This likelihood holds the dispersion at 1. Between levels, a variance takes up the excess.
        statistic /= max(rows.dispersion, 1)
    pvalue = scipy.special.fdtrc(len(ratios), freedom or rows.freedom, statistic)
    return TermTest(df=edf, statistic=statistic, pvalue=float(pvalue), test=name)


def _may_be_overdispersed(rows: FittedRows) -> bool:
    statistics = rows.record.statistics
    if statistics.family == BINOMIAL:  # a single trial cannot vary more than its chance says
        return not rows.record.is_yes_or_no
    return statistics.power == 1 and statistics.variances_on_log_scale


def _main_directions(
    rows: FittedRows, columns: Mask, covariance: Floats, edf: float, taken: Floats
) -> Floats:
    """The combinations of a smooth's coefficients that the penalty leaves most free.

    They are the principal components of the curve's covariance on the rows (Wood, 2013).
    """
    weights = sum_by(rows.pattern, rows.working(rows.premiums)[1], rows.design.shape[0])
    gram = rows.design.gram(weights)
    centred = (gram - np.outer(gram[0], gram[0]) / gram[0, 0])[np.ix_(columns, columns)]
    centred -= centred @ taken @ np.linalg.pinv(taken.T @ centred @ taken) @ taken.T @ centred
    values, vectors = np.linalg.eigh(centred)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    components = np.linalg.eigh(root @ covariance @ root.T)[1]
    count = int(np.clip(np.ceil(edf - 0.05), 1, (values > 1e-10 * values[-1]).sum()))
    return components[:, -count:].T @ root
