"""A fit's rating tables, with an interval for each line."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hiercred.arrays import Floats
from hiercred.io.headings import distinct
from hiercred.results.intervals.fixed_errors import FixedErrors, load_variance
from hiercred.results.intervals.limits import limits, normal_quantile
from hiercred.results.intervals.random_errors import (
    InterceptErrors,
    has_estimated_mean,
    intercept_errors,
)
from hiercred.results.record import Record
from hiercred.results.tables import rating
from hiercred.results.tables.explain import part_names
from hiercred.results.tables.rating import RatingTable

_WIDENED = (
    " The data show little or no difference between these lines, which does not prove that there is"
    " none. So the intervals allow for differences as large as the data could have missed."
)
_CONDITIONAL = ' They take the random terms as known; covariance="joint" in the fit does not.'


def rating_tables(record: Record, alpha: float | None) -> dict[str, RatingTable]:
    """With ``alpha``, ``lower`` and ``upper`` follow the column that they are the limits of."""
    tables = rating.rating_tables(record)
    if alpha is None:
        return tables
    predictor, quantile, fixed = record.predictor, normal_quantile(alpha), FixedErrors.of(record)
    design, intercepts = predictor.design, intercept_errors(record)
    fixed_names, random_names = part_names(predictor)

    def add(name: str, column: str, ends: Floats, remark: str = "") -> None:
        sentence = f" lower and upper are a {100 * (1 - alpha):g}% interval for the {column}."
        tables[name] = _extended(tables[name], {column: ends}, sentence + remark)

    variance = np.array([_base_variance(record, fixed, intercepts)])
    add("base", "rate", predictor.link.effect(limits(predictor.intercept, variance, quantile)))
    for term, name in fixed_names.items():
        columns, table = tables[name].columns, tables[name].table
        assert columns is not None
        span = design.span(term)
        own = (np.cumsum(design.kept) - 1)[span][design.kept[span]]
        lines = columns()[:, design.kept[span]]
        ends = limits(lines @ predictor.coefficients[own], fixed.variances(lines, own), quantile)
        column = next(each for each in ("relativity", "effect", "coefficient") if each in table)
        ends = ends if column == "coefficient" else predictor.link.effect(ends)
        remark = _WIDENED if term in fixed.widened else ""
        if record.statistics.covariance_is_conditional:
            remark += _CONDITIONAL
        add(name, column, np.where(table[column].isna(), np.nan, ends), remark)
    if design.offsets:
        add("offset", "coefficient", np.ones((2, len(design.offsets))), " It is not estimated.")
    for position, name in enumerate(random_names):
        values = predictor.terms[position].values
        variances = record.estimates[position].effect_se ** 2
        columns_of_effects = tables[name].table.columns[: values.shape[1]]
        if predictor.terms[position].designs:
            by_column = zip(columns_of_effects, values.T, variances.T, strict=True)
            slopes = {
                column: predictor.link.effect(limits(x, v, quantile)) for column, x, v in by_column
            }
            sentence = f" lower and upper are a {100 * (1 - alpha):g}% interval for each."
            tables[name] = _extended(tables[name], slopes, sentence)
            continue
        errors, variance = intercepts[position], variances[:, 0]
        if errors.is_widened:
            variance = np.maximum(variance, errors.complement * errors.variance)
        ends = predictor.link.effect(limits(values[:, 0], variance, quantile))
        add(name, columns_of_effects[0], ends, _WIDENED if errors.is_widened else "")
    return tables


def _base_variance(
    record: Record, fixed: FixedErrors, intercepts: Mapping[int, InterceptErrors]
) -> float:
    if not has_estimated_mean(record):
        return load_variance(record)
    variance = float(fixed.covariance[0, 0])
    if intercepts:  # a conditional covariance, or a variance of zero, leaves out the levels' spread
        spread = max(errors.mean_error for errors in intercepts.values())
        variance += max(spread - fixed.given_the_others([0]).item(), 0.0)
    return variance + load_variance(record)


def _extended(plain: RatingTable, ends: Mapping[str, Floats], sentence: str) -> RatingTable:
    """The first column gets ``lower`` and ``upper``, and any other, x, ``lower[x]`` and so on."""
    table = plain.table.copy()
    for number, (column, both) in enumerate(ends.items()):
        suffix, after = f"[{column}]" if number else "", table.columns.get_loc(column) + 1
        names = distinct([f"lower{suffix}", f"upper{suffix}"], table.columns, "limit").values()
        for place, (name, values) in enumerate(zip(names, both, strict=True), after):
            table.insert(place, name, values)
    return RatingTable(rating.keys_apart(table), plain.rule + sentence)
