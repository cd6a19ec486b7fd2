"""Tests of whether each term is needed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hiercred.analysis.held_warnings import held_back
from hiercred.arrays import Codes, Floats, Mask, is_nested, map_levels, sum_by
from hiercred.columns.labels import encode
from hiercred.errors import DataError, HiercredError
from hiercred.estimators.base.dispersion import pearson
from hiercred.estimators.base.uneven import complements_for_testing
from hiercred.estimators.lmm.variance_score import NullModel, RandomColumns, score_test
from hiercred.formula.design.design import Design
from hiercred.portfolio.table import open_source, require_rows
from hiercred.results.fit import Fit, record_of
from hiercred.results.record import Record
from hiercred.results.sample import Sample, read_entries
from hiercred.results.tables.explain import part_names
from hiercred.results.update.renewal import was_updated


@dataclass(frozen=True, kw_only=True)
class _Test:
    df: float
    statistic: float
    pvalue: float
    test: str


def drop1(fit: Fit, data: Any, *, weights: Any = None) -> pd.DataFrame:
    """Test each term, given all the others.

    A fixed or smooth term gets Wald's F test, with a covariance that allows for the error of the
    random effects and for overdispersion. If it varies only between the levels of a random term,
    their number sets the denominator's degrees of freedom. A random term gets a one-sided score
    test of a variance of zero, which holds under overdispersion too.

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
    rows = _FittedRows(record, sample)
    fixed_names, random_names = part_names(record.predictor)
    terms = record.predictor.design.terms()
    tests = {
        fixed_names[term]: _wald_test(rows, term)
        for term, variables in terms.items()
        if not any(set(variables) < set(others) for others in terms.values())
    }
    has_correlated_errors = record.statistics.correlation is not None
    kept = record.predictor.formula.finest() if has_correlated_errors else None
    tests |= {name: _score_test(rows, k) for k, name in enumerate(random_names) if k != kept}
    return pd.DataFrame(
        list(map(asdict, tests.values())),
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


class _FittedRows:
    """The rows with what the fit makes of them, on the scale of the link."""

    def __init__(self, record: Record, sample: Sample) -> None:
        self.record, self.sample, predictor = record, sample, record.predictor
        self.located = predictor.locate(sample.frame, list(predictor.terms))
        predictor.check_unseen(self.located, sample.frame.index, "raise")
        self.design = self.located.matrix.select(predictor.design.kept)
        self.pattern = self.located.patterns.of_rows()
        self.premiums = record.move(predictor.price(self.located), -record.balance_shift)
        self.levels = [level[self.located.group] for level in self.located.levels]
        self.effects = [self.located.contribution(k) for k in range(len(self.levels))]
        # A multiplicative hierarchical fit has no power; its tests do not depend on the right one.
        self.power = 1.0 if record.statistics.power is None else record.statistics.power
        edf = record.statistics.column_edf
        self.column_edf = np.ones(self.design.shape[1]) if edf is None else edf
        used = self.column_edf.sum() + sum(estimate.edf or 0.0 for estimate in record.estimates)
        self.freedom = max(float(record.nobs - used), 1.0)
        self.dispersion = pearson(self._squares(), record.nobs, float(used))

    def working(self, premiums: Floats) -> tuple[Floats, Floats]:
        """The working residuals and weights at these premiums, for a dispersion of 1."""
        response, weights = self.sample.response, self.sample.weights
        if not self.record.predictor.log_link:
            return response - premiums, weights
        return response / premiums - 1, weights * premiums ** (2 - self.power)

    def _squares(self) -> float:
        residuals, weights = self.working(self.premiums)
        squares = float(weights @ residuals**2)
        # Residuals below this are what rounding, or the end of an iteration, has left.
        trace = 1e-8 if self.record.predictor.log_link else 1e-14 * abs(self.premiums).max()
        if not squares > trace**2 * weights.sum():
            raise HiercredError("The fit explains the response exactly, so no term can be tested.")
        return squares

    def columns_of(self, term: str) -> Mask:
        design = self.record.predictor.design
        return (design.padded(np.ones(self.design.shape[1]), term) != 0)[design.kept]

    def taken_over(self, term: str) -> Floats:
        """The directions among a term's coefficients that the other terms' aliased columns span.

        Without the term, those columns would come back and fit the same.
        """
        design, own = self.record.predictor.design, self.columns_of(term)
        is_of_others = np.ones(len(design.kept), bool)
        is_of_others[design.span(term)] = False
        null = design.null[np.ix_(design.kept, is_of_others[~design.kept])]
        if not null.any():
            return np.zeros((own.sum(), 0))
        # Each column counts by its size, so that the units of a covariate do not decide the rank.
        sizes = np.sqrt(self.design.gram(np.ones(self.design.shape[0])).diagonal())[:, None]
        null = null * sizes / np.maximum(abs(null * sizes).max(axis=0), 1e-300)
        directions, lengths, _ = np.linalg.svd(null[own], full_matrices=False)
        return directions[:, lengths > 1e-7] / sizes[own]

    def between(self, term: str, level: Codes) -> bool:
        """Whether a fixed term is constant within each of these levels."""
        columns = self.columns_of(term)
        mixture = self.design.dot(np.sin(np.arange(len(columns)) + 1.0) * columns)[self.pattern]
        one_row = map_levels(level, np.arange(len(level)), int(level.max()) + 1)
        return bool(np.allclose(mixture, mixture[one_row][level], rtol=1e-12, atol=0))

    def slopes(self, position: int) -> Floats:
        slopes = self.located.slopes[position]
        return np.ones((len(self.pattern), 1)) if slopes is None else slopes[self.pattern]

    def random_columns(self, position: int) -> RandomColumns:
        """A term's columns times the root of its covariance."""
        estimate = self.record.estimates[position]
        variance = max(estimate.raw_variance, 0.0)
        if self.record.predictor.log_link:
            variance = np.log1p(estimate.relative_variance or 0.0)
        covariance = np.array([[variance]]) if estimate.covariance is None else estimate.covariance
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 0]
        return RandomColumns(self.levels[position], self.slopes(position) @ root)


def _wald_test(rows: _FittedRows, term: str) -> _Test:
    record, columns = rows.record, rows.columns_of(term)
    design = record.predictor.design
    is_smooth = any(design.variables[name].expression.is_smooth for name in design.terms()[term])
    name = "Wald F on the smooth's degrees of freedom" if is_smooth else "Wald F"
    taken = rows.taken_over(term) if columns.any() else np.zeros((0, 0))
    if taken.shape[1] == columns.sum():
        return _Test(df=0, statistic=np.nan, pvalue=np.nan, test="none: the term is aliased")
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

    freedom = _between_freedom(rows, term)
    if (
        freedom is None
        and record.statistics.power == 1
        and record.statistics.variances_on_log_scale
    ):
        # This likelihood holds the dispersion at 1. Between levels, a variance takes up the excess.
        statistic /= max(rows.dispersion, 1)
    pvalue = scipy.special.fdtrc(len(ratios), freedom or rows.freedom, statistic)
    return _Test(df=edf, statistic=statistic, pvalue=float(pvalue), test=name)


def _main_directions(
    rows: _FittedRows, columns: Mask, covariance: Floats, edf: float, taken: Floats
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


def _between_freedom(rows: _FittedRows, term: str) -> float | None:
    """The degrees of freedom left, if the term varies only between a random term's levels."""
    predictor = rows.record.predictor
    spare = [
        len(effects.keys)
        - 1
        - sum(
            rows.column_edf[rows.columns_of(other)].sum()
            for other in predictor.design.terms()
            if rows.between(other, level)
        )
        for effects, level in zip(predictor.terms, rows.levels, strict=True)
        if rows.between(term, level) or _has_slope(effects.designs, term)
    ]
    return max(min(spare), 1.0) if spare else None


def _has_slope(designs: Iterable[Design], term: str) -> bool:
    return any(term in design.terms() for design in designs)


def _score_test(rows: _FittedRows, position: int) -> _Test:
    others = [k for k in range(len(rows.levels)) if k != position]
    residuals, weights = rows.working(rows.record.move(rows.premiums, -rows.effects[position]))
    model = NullModel(
        rows.design, rows.pattern, weights / rows.dispersion, list(map(rows.random_columns, others))
    )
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
        residuals + sum(rows.effects[k] for k in others),
        RandomColumns(level, orthonormal),
        unit,
    )
    name = (
        "none: the other terms leave it nothing" if np.isnan(result.pvalue) else "one-sided score"
    )
    return _Test(df=slopes.shape[1], statistic=result.statistic, pvalue=result.pvalue, test=name)
