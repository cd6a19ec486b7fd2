"""Turn a model's estimates into a `Fit`. Every model ends here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import BoundaryWarning, ConvergenceWarning, DataError, Note, warn
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.table import describe_rows
from hiercred.results.fit import Fit
from hiercred.results.record import Experience, Record, Rows, Statistics, TermEstimate
from hiercred.results.tariff import Effects, Tariff, slope_values


def assemble(
    portfolio: Portfolio,
    coefficients: Floats,
    terms: Sequence[tuple[Floats, TermEstimate]],
    statistics: Statistics,
    notes: Iterable[Note] = (),
    *,
    log_link: bool = False,
    balance: bool = False,
) -> Fit:
    """``coefficients`` are in the standardised basis. Each term has its effects and estimate."""
    groups, fixed = portfolio.groups, portfolio.fixed
    effects = tuple(
        Effects(
            term.factors,
            levels.keys,
            values.reshape(len(levels), -1),
            tuple(s.design for s in slopes),
        )
        for term, levels, (values, _), slopes in zip(
            portfolio.formula.random, groups.levels, terms, portfolio.slopes, strict=True
        )
    )
    if not all(np.isfinite(v).all() for v in (coefficients, *(term.values for term in effects))):
        raise DataError(
            "The estimates are not finite. Look for values of extreme size in the response, the "
            "weights and the covariates."
        )
    tariff = Tariff(
        portfolio.formula,
        log_link,
        fixed.design,
        fixed.basis.back @ coefficients,
        groups.labels,
        effects,
    )
    predictor = _Predictor(portfolio, tariff, coefficients)
    weights = portfolio.reading.weights
    record = Record(
        tariff,
        statistics,
        tuple(estimate for _, estimate in terms),
        predictor.experience(),
        weights if isinstance(weights, str) else None,
        not (weights is None or isinstance(weights, str)),
        portfolio.reading.missing,
        (),
    )
    record = record.balanced() if balance else record

    notes = [*portfolio.notes, *notes]
    if log_link and abs(tariff.intercept) > 300:
        message = (
            "The base level is so far from the data that the base rate, and the variances and "
            "tables on its scale, may overflow. The premiums are sound. Centre the covariates, as "
            "in I(year - 2020)."
        )
        notes.append(Note(message))
    if not statistics.converged:
        message = (
            f"The fit did not converge in {statistics.iterations} iterations, so its estimates "
            "may be off. Raise max_iter, or simplify the model."
        )
        notes.append(Note(message, ConvergenceWarning))
    rows = None
    if portfolio.table.counts is None:
        rows = _rows(portfolio, record, predictor.of_entries(record.balance_shift), notes)
    for note in notes:
        warn(note.message, note.category)
    return Fit(replace(record, notes=tuple(notes)), rows)


def zero_variances(
    portfolio: Portfolio, raw: Iterable[float], known: Iterable[float | None]
) -> list[Note]:
    """Report the moment estimates that are not positive."""
    return [
        Note(
            f"The variance of {name} is estimated at {value:.6g} and set to zero: its levels "
            "differ no more than chance explains, so they get no effect of their own.",
            BoundaryWarning,
        )
        for name, value, given in zip(portfolio.names, raw, known, strict=True)
        if given is None and value <= 0
    ]


class _Predictor:
    """The linear predictor of the fitted cells, as a part per pattern and a part per group."""

    def __init__(self, portfolio: Portfolio, tariff: Tariff, coefficients: Floats) -> None:
        self.portfolio, self.tariff = portfolio, tariff
        self.of_pattern = portfolio.fixed.basis.matrix.dot(coefficients) + portfolio.fixed.offset
        self.of_group = np.zeros(portfolio.groups.size)
        self.slopes: list[tuple[Floats, Floats]] = []
        for term, levels, blocks in zip(
            tariff.terms, portfolio.groups.levels, portfolio.slopes, strict=True
        ):
            matrices = (
                b.design.evaluate(portfolio.patterns, lambda _: None)[0].select(b.design.kept)
                for b in blocks
            )
            if (values := slope_values(matrices)) is None:
                self.of_group += term.values[levels.of_group, 0]
            else:
                self.slopes.append((values, term.values[levels.of_group]))

    def experience(self) -> tuple[Experience, ...]:
        cells = self.portfolio.cells
        if self.tariff.log_link:  # the fast route, since every amount is positive
            weight = cells.weights.per_group(np.ones(cells.shape[0]))
            observed = cells.totals.per_group(np.ones(cells.shape[0]))
            fitted = cells.weights.per_group(np.exp(self.of_pattern)) * np.exp(self.of_group)
        else:
            sums = cells.by_group
            weight, observed = sums.weight, sums.weight * sums.mean
            premium = self._linear(cells.pattern, cells.group, 0.0)
            fitted = sum_by(cells.group, cells.sums.weight * premium, cells.shape[1])
        result = []
        for levels in self.portfolio.groups.levels:
            n, total, *amounts = (
                sum_by(levels.of_group, v, 0) for v in (cells.group_rows, weight, observed, fitted)
            )
            result.append(Experience(n, total, amounts[0] / total, amounts[1] / total))
        return tuple(result)

    def _linear(self, pattern: np.ndarray, group: np.ndarray, shift: float) -> Floats:
        linear = (self.of_group + shift)[group]
        linear += self.of_pattern[pattern] if len(self.of_pattern) > 1 else self.of_pattern[0]
        for values, effects in self.slopes:
            linear += np.einsum("ij,ij->i", values[pattern], effects[group])
        return linear

    def of_entries(self, shift: float) -> Floats:
        entries = self.portfolio.entries
        linear = self._linear(entries.pattern, entries.group, shift)
        return np.exp(linear, out=linear) if self.tariff.log_link else linear


def _rows(portfolio: Portfolio, record: Record, premiums: Floats, notes: list[Note]) -> Rows:
    """Rows of weight zero are priced like new data. Dropped rows get NaN."""
    table, fitted = portfolio.table, premiums
    if portfolio.live is not None:
        fitted = np.full(len(portfolio.live), np.nan)
        fitted[portfolio.live] = premiums
        weightless = table.weights == 0
        if weightless.any():
            fitted[weightless] = record.tariff.price_what_can_be(table.frame[weightless])
        if (unpriced := weightless & np.isnan(fitted)).any():
            notes.append(
                Note(
                    f"The fitted value is NaN for {describe_rows(table.frame.index, unpriced)} of "
                    "weight zero: a value is missing, or the other rows do not determine the price."
                )
            )
    weights = table.weights.copy() if record.weights_were_array else None
    return Rows(table.frame.index.copy(), table.response.copy(), fitted, weights)
