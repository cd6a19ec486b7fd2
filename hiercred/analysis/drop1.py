"""Tests of whether each term is needed."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.term_tests.fitted_rows import FittedRows
from hiercred.analysis.term_tests.score import random_term_test, table_test
from hiercred.analysis.term_tests.wald import wald_test
from hiercred.columns.labels import encode
from hiercred.errors import DataError, HiercredError, held_back
from hiercred.models.common.arguments import check_flag
from hiercred.portfolio.table import open_source, require_rows
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit, record_of
from hiercred.results.record import Record
from hiercred.results.sample import Sample, read_entries
from hiercred.results.tables.explain import part_names
from hiercred.results.update.renewal import was_updated


def drop1(
    fit: Fit, data: Any, *, weights: Any = None, progress: bool | None = None
) -> pd.DataFrame:
    """Test each term, given all the others.

    A fixed or smooth term gets Wald's F test, with a covariance that allows for the error of the
    random effects and for overdispersion. If it varies only between the levels of a random term,
    their number sets the denominator's degrees of freedom. A random term or a shrunk table
    gets a one-sided score test of a variance of zero, which holds under overdispersion too. A fit
    with a cap is tested on the capped losses.

    A fixed term that is part of an interaction cannot be dropped, and has no row. Nor has the term
    within which the errors of an `lmm` are correlated. A term is tested only for what the other
    terms cannot take over, so a region whose areas are in the formula has no degrees of freedom.

    Parameters
    ----------
    fit : Fit
        One that was not updated.
    data : DataFrame
        The fitted rows, in memory.
    weights : str or array, optional
        By default those of the fit.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook and after two seconds.

    Returns
    -------
    DataFrame
        A row per term, with ``df``, ``statistic``, ``pvalue`` and the name of the ``test``.

    Examples
    --------
    >>> cars, formula = hc.datasets.motor(), "I(claims / exposure) ~ area + C(year) + (1 | make)"
    >>> fit = hc.glmc(formula, cars, weights="exposure", power=1)
    >>> hc.drop1(fit, cars)["test"].to_dict()
    {'area': 'Wald F', 'C(year)': 'Wald F', 'make': 'one-sided score'}
    """
    record, source = record_of(fit), open_source(data)
    if progress is not None:
        check_flag("progress", progress)
    require_rows(source, "drop1")
    if was_updated(record):
        raise HiercredError(
            "drop1 cannot test an updated fit, whose coefficients and variances have not seen the "
            "new rows. Refit on all rows first: drop1(fit.refit(data), data)."
        )
    sample = _read_rows(fit, source, weights)
    _check_rows(record, sample)
    if np.isnan(record.statistics.covariance).any() and record.keywords is None:
        raise HiercredError(
            "This fit is from a file of format version 1, which lacks the covariances that drop1 "
            f"needs. Call {fit.model}() again with the formula {fit.formula!r}."
        )
    if record.statistics.covariance_is_conditional:
        record = _with_joint_covariance(fit, sample)
    rows = FittedRows(record, sample)
    fixed_names, random_names = part_names(record.predictor)
    terms, tables = record.predictor.design.terms(), record.predictor.design.shrunk
    tests = {
        fixed_names[term]: partial(table_test if term in tables else wald_test, rows, term)
        for term, variables in terms.items()
        if not any(set(variables) < set(others) for others in terms.values())
    }
    has_correlated_errors = record.statistics.correlation is not None
    kept = record.predictor.formula.finest() if has_correlated_errors else None
    tests |= {
        name: partial(random_term_test, rows, k) for k, name in enumerate(random_names) if k != kept
    }
    lines = []
    with progress_ticks("drop1", progress, len(tests)) as tick:
        for test in tests.values():
            lines.append(asdict(test()))
            tick()
    return pd.DataFrame(
        lines,
        pd.Index(list(tests), name="term"),
        ["df", "statistic", "pvalue", "test"],
    )


def _read_rows(fit: Fit, source: Any, weights: Any) -> Sample:
    """The rows that count. Those without a fold or a period were left out of the fit."""
    record, target = record_of(fit), fit._target()
    keywords = record.keywords or {}
    period = keywords.get("period") if record.statistics.correlation is not None else None
    extra = [name for name in (keywords.get("folds"), period) if name is not None]
    weights = target.weights_for(source) if weights is None else weights
    sample = read_entries(target, source, weights=weights, carried=extra)
    is_complete = [encode(sample.frame[name], name).codes >= 0 for name in extra]
    return replace(sample, counts=np.all([sample.counts, *is_complete], axis=0)).counted()


def _check_rows(record: Record, sample: Sample) -> None:
    weights, response = sample.weights, sample.response
    if (
        len(weights) != record.nobs
        or abs(weights.sum() - record.total.weight[0]) > 1e-9 * weights.sum()
        or abs(weights @ response - record.totals()[0]) > 1e-9 * (weights @ abs(response))
    ):
        raise DataError(
            f"drop1 needs the {record.nobs:,} rows that the fit was made on, but these data have "
            "other rows, weights or responses. For other data, call fit.refit(data) first."
        )


def _with_joint_covariance(fit: Fit, sample: Sample) -> Record:
    """Refit, since errors that take the relativities as known would reject far too often."""
    record = record_of(fit)
    joint = replace(record, keywords={**(record.keywords or {}), "covariance": "joint"})
    with held_back():  # the fit has given its warnings already
        refitted = Fit(joint, None, fit._function).refit(sample.frame, weights=sample.weights)
    return record_of(refitted)
