"""The one-sided score tests of a variance of zero, for a random term and for a shrunk table."""

from __future__ import annotations

import numpy as np
import scipy

from hiercred.analysis.term_tests.fitted_rows import ALIASED, FittedRows, TermTest
from hiercred.arrays import is_nested, sum_by
from hiercred.estimators.base.uneven import complements_for_testing
from hiercred.estimators.lmm.variance_score import RandomColumns, score_test


def random_term_test(rows: FittedRows, position: int) -> TermTest:
    others = [k for k in range(len(rows.levels)) if k != position]
    residuals, weights = rows.working(rows.record.move(rows.premiums, -rows.effects[position]))
    model = rows.null_model(weights, dict.fromkeys(others, 0.0))
    level, slopes = rows.levels[position], rows.slopes(position)
    # Levels of a term that is nested in this one take the place of rows.
    nested = [
        rows.levels[k]
        for k in others
        if rows.levels[k].max() > level.max() and is_nested(rows.levels[k], level, len(level))
    ]
    unit = min(nested, key=np.max, default=np.arange(len(level)))
    orthonormal = np.linalg.qr(slopes * np.sqrt(weights)[:, None])[0] / np.sqrt(weights)[:, None]
    information = sum_by(level, weights, 0)
    orthonormal *= np.sqrt(complements_for_testing(information))[level, None]
    result = score_test(
        model,
        residuals + rows.shrunk_effects(others),
        RandomColumns(level, orthonormal),
        unit,
    )
    return _reported(slopes.shape[1], result.statistic, result.pvalue)


def table_test(rows: FittedRows, term: str) -> TermTest:
    """Test the table along the directions in which the other terms leave it information.

    Without the table's effect, each direction's score is standard normal. Their squares count
    with the credibility that they would have at the smallest variance that a test could detect.
    """
    own, every = rows.columns_of(term), list(range(len(rows.levels)))
    if not own.any():
        return ALIASED
    effects = rows.design.dot(rows.record.predictor.coefficients * own)[rows.pattern]
    residuals, weights = rows.working(rows.record.move(rows.premiums, -effects))
    # Without the table, a random term whose levels lie within its cells would take its variance.
    ridge, nested = rows.ridge[own][0], [k for k in every if rows.between(term, rows.levels[k])]
    heir = min(nested, key=lambda k: rows.levels[k].max(), default=None)
    model = rows.null_model(weights, {k: (k == heir) / ridge for k in every})
    variances, directions = np.linalg.eigh(model.covariance[np.ix_(own, own)])
    information = 1 / variances - ridge
    is_free = information > 1e-6 * (information.max() + ridge)
    edf = float(rows.column_edf[own].sum())
    if not is_free.any():
        return _reported(edf, np.nan, np.nan)

    (scores,) = model.scores((residuals + rows.shrunk_effects(every) - effects)[None])
    pull = rows.design.transposed_dot(sum_by(rows.pattern, scores, rows.design.shape[0]))[own]
    # The model has the table too. Its estimate is pull / ridge, which shrinks the wanted score.
    squares = (pull @ directions / (ridge * variances))[is_free] ** 2 / information[is_free]
    z = 1 - complements_for_testing(information[is_free])
    statistic = float(z @ (squares - 1) / np.sqrt(2 * z @ z))
    freedom = (z @ z) ** 3 / (z**2 @ z) ** 2  # of the chi-square that has the same skewness
    ratio = max(1 + statistic * np.sqrt(2 / freedom), 0)
    pvalue = scipy.special.fdtrc(freedom, rows.freedom, ratio)
    return _reported(edf, statistic, float(pvalue))


def _reported(df: float, statistic: float, pvalue: float) -> TermTest:
    name = "none: the other terms leave it nothing" if np.isnan(pvalue) else "one-sided score"
    return TermTest(df=df, statistic=statistic, pvalue=pvalue, test=name)
