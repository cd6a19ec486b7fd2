"""`add1`: the terms that a fit could add, and the evidence for each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import DataError, HiercredError, warn
from hiercred.estimators.base.dispersion import of_sums_over_rows
from hiercred.estimators.base.links import Link
from hiercred.formula.expressions.patterns import Patterns
from hiercred.formula.syntax.tokens import quoted
from hiercred.models.main_effects.columns import ColumnValues
from hiercred.models.main_effects.dear_rows import share_that_counts
from hiercred.portfolio.read import Reading, check
from hiercred.portfolio.table import open_source, require_rows
from hiercred.results.fit import Fit, record_of
from hiercred.searching.axes import Argument, arguments_of, small_groupings
from hiercred.searching.candidates import find_candidates, ranked, threshold
from hiercred.searching.objections import Screen
from hiercred.searching.offer import MOST_COLUMNS


def add1(
    fit: Fit, data: Any, columns: Iterable[str] | None = None, *, weights: Any = None
) -> pd.DataFrame:
    """Weigh the shrunk tables that a log-link or binomial fit could add, without fitting them.

    The candidates are the pairs of the fit's columns, and a relativity for each single value of a
    number that has from 4 to 300. A grouping column takes part if it has at most 100 levels, and a
    pair has at most 700 cells.

    Parameters
    ----------
    fit : Fit
    data : DataFrame
        Rows in memory with the response, usually the fitted ones.
    columns : list of str, optional
        Up to 50 columns that the fit does not use. They are weighed alone and in pairs.
    weights : str or array, optional
        By default those of the fit.

    Returns
    -------
    DataFrame
        A row per candidate, the best first. The ``term`` can be added to the formula as it stands.
        Its ``evidence`` approximates a log likelihood ratio. It is ``supported`` if that exceeds
        1 + log(number of candidates).

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("I(claims / exposure) ~ s(driver_age)", cars, weights="exposure", power=1)
    >>> hc.add1(fit, cars, ["area"]).query("supported")["term"].tolist()
    ['shrink(area)']
    """
    record, source = record_of(fit), open_source(data)
    predictor, formula = record.predictor, record.predictor.formula
    of_odds = predictor.link is Link.LOGIT
    if not (of_odds or predictor.link is Link.LOG):
        raise HiercredError(
            f"add1 is for log-link and binomial fits, and this {fit.model} fit is additive. "
            "Use glm, glmc or glmm."
        )
    require_rows(source, "add1")
    new = _new_columns(columns, [*formula.covariates, *formula.grouping])
    weights = fit._target().weights_for(source) if weights is None else weights
    reading = Reading(weights, record.missing, "share" if of_odds else "non-negative")
    checked = check(formula, source, reading, new)
    for note in checked.notes:
        warn(note.message, note.category)

    frame = checked.live_frame()
    premiums, weight = fit.predict(frame).to_numpy(), checked.sums.weight
    response = record.capped(frame, checked.sums.mean, weight)
    if not response.any():
        raise DataError("These rows have no claims, so they hold no evidence for any term.")
    expected = record.information(record.reduced(weight, premiums), premiums)
    if record.following_cap is not None:
        caps = record.cap_rule.of_rows(frame, weight)
        expected *= share_that_counts(caps, premiums, record.statistics.power or 1.0)
    actual = expected * (1 + record.residuals(response, premiums))
    level = actual.sum() / expected.sum()  # of the premiums, which is no candidate
    if of_odds:
        actual -= (level - 1) * expected
    else:
        expected *= level

    groupings = small_groupings({name: checked.labels[name] for name in formula.grouping})
    coded = {**groupings, **{name: checked.labels[name] for name in new}, **checked.covariates}
    arguments = arguments_of(predictor.design, coded, groupings)
    screen = Screen(checked, weights, record.statistics.power or 1.0, of_odds)
    for name in new:
        screen.refuse(ColumnValues.of(name, checked.labels[name], weight))
        arguments.append(Argument.of(quoted(name), [name]))
    patterns = Patterns.of(coded, len(weight))
    candidates = find_candidates(formula, predictor.design, arguments, patterns, weight)
    dispersion = of_sums_over_rows(actual, expected, _used_freedom(fit))
    sums = patterns.totals(actual), patterns.totals(expected)
    ranking = ranked(candidates, *sums, dispersion, of_odds)
    evidence = np.array([evidence.value for _, evidence in ranking])
    return pd.DataFrame(
        {
            "term": [candidate.expression.name for candidate, _ in ranking],
            "evidence": evidence,
            "supported": evidence > threshold(candidates),
        }
    )


def _used_freedom(fit: Fit) -> float:
    each = record_of(fit).statistics.column_edf
    return float(len(fit.params) if each is None else each.sum())


def _new_columns(columns: Any, used: list[str]) -> list[str]:
    names = [columns] if isinstance(columns, str) else [] if columns is None else columns
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in names):
        raise HiercredError(f"columns must be a list of column names, not {columns!r}.")
    new = [name for name in dict.fromkeys(names) if name not in used]
    if len(new) > MOST_COLUMNS:
        raise HiercredError(
            f"add1 takes at most {MOST_COLUMNS} new columns at a time, not {len(new)}."
        )
    return new
