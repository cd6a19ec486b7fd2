"""From fits to a plan: band, rebase, round, and balance last."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import DataError, HiercredError, preview, warn
from hiercred.io.headings import distinct, unused
from hiercred.portfolio.table import column_names, open_source
from hiercred.results.doubts import median_shortfall
from hiercred.results.fit import Fit, record_of
from hiercred.results.predictor import Predictor
from hiercred.results.sample import parse_response
from hiercred.results.totals import notes_on_total
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, read_book
from hiercred.tariff.building import bases, drafts, totals
from hiercred.tariff.building.banding import LARGE
from hiercred.tariff.building.parts import (
    multiplier_columns,
    read_parts,
)
from hiercred.tariff.keys import Columns, PerUnit
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Origin, Plan


@dataclass(frozen=True, kw_only=True)
class _Business:
    """The rows that a tariff is made on. Their weights and premiums multiply to the total."""

    book: Book
    exposure: Floats  # the weights, or the column of an offset
    prices: list[Floats]  # of each part
    response: str | None
    weights: Any
    missing: str


def from_fits(
    parts: Any, data: Any, weights: Any, response: Any, bands: Any, base: Any, decimals: Any
) -> Plan:
    fits, decimals = read_parts(parts), _read_decimals(decimals)
    predictors = {part: record_of(fit).predictor for part, fit in fits.items()}
    targets = [fit._target() for fit in fits.values()]
    multipliers = [column for p in predictors.values() for column in multiplier_columns(p)]
    totals.check_parts(fits, multipliers, response is not None)
    business = _read_business(fits, open_source(data), weights, response)
    book, exposure, weights, response = (
        business.book,
        business.exposure,
        business.weights,
        business.response,
    )

    draft = drafts.draft(predictors, book.rows, exposure, bands)
    plan = _with_multipliers(_rebased(draft.plan, book.rows, exposure, base), multipliers)
    plan = replace(plan, tables={n: table.rounded(n, decimals) for n, table in plan.tables.items()})
    premiums = pricing.premiums(plan, book.rows, quiet=True)
    departures = abs(premiums / np.prod(business.prices, axis=0) - 1)
    _warn_of_departure(draft.loose, float(departures.max()))
    # Perils that should have been added are fitted with the same weights.
    addends = business.prices if len({target.weights for target in targets}) == 1 else []
    load = 1.0 if response is None else totals.find_load(book, premiums, response, addends)
    origin = Origin(
        formulas={part: fit.formula for part, fit in fits.items()},
        response=response or (targets[0].response if len(fits) == 1 else None),
        is_balanced=response is not None,
        weights=weights if isinstance(weights, str) else None,
        weights_were_array=not (weights is None or isinstance(weights, str)),
        missing=business.missing,
        decimals=decimals,
        load=load,
        largest_departure=float(departures.max()),
        mean_departure=float(np.average(departures, weights=exposure)),
    )
    charged = book.weights * premiums
    tables = {name: pricing.with_stakes(t, book.rows, charged) for name, t in plan.tables.items()}
    tables |= {name: _with_variance(name, tables[name], fits) for name in draft.random}
    return replace(plan, base_rate=plan.base_rate * load, tables=tables, origin=origin)


def _read_business(fits: Mapping[str, Fit], source: Any, weights: Any, response: Any) -> _Business:
    if weights is None:
        weights = _part_with_exposure(fits)._target().weights_for(source)
    targets = [fit._target() for fit in fits.values()]
    rules = {target.missing for target in targets}
    missing = next(rule for rule in ("drop", "level", "raise") if rule in rules)
    columns = list(dict.fromkeys(column for target in targets for column in target.columns or ()))
    filled = {c for target in targets if target.missing != "level" for c in target.columns or ()}
    book = read_book(
        source,
        columns,
        weights=weights,
        response=response,
        missing=missing,
        purpose="Tariff.from_fits",
        may_be_blank=set(columns) - filled,
    )
    prices = [_prices(part, record_of(fit).predictor, book.rows) for part, fit in fits.items()]
    unit, is_weighted = _unit_of_premiums(fits, book, weights), weights is not None
    if unit is not None:  # the premiums hold the exposure, so it must not weigh them too
        book, weights = book.unweighted(), None
    if response is not None:
        expression = parse_response(response, source).response
        for note in notes_on_total(expression, book.weights, targets, column_names(source)):
            warn(note.message, note.category)
        if unit is not None:
            fitted = np.prod(prices, axis=0)
            book, response = totals.as_totals(book, expression, unit, fitted, is_weighted)
    exposure = book.weights if unit is None else book.rows.numbers(unit)
    return _Business(
        book=book,
        exposure=exposure,
        prices=prices,
        response=response,
        weights=weights,
        missing=missing,
    )


def _unit_of_premiums(fits: Mapping[str, Fit], book: Book, weights: Any) -> str | None:
    """The exposure that an offset puts into each premium, unless the rows have other weights."""
    for fit in fits.values():
        record = record_of(fit)
        for column in multiplier_columns(record.predictor):
            if weights is None or (book.is_weighted_by(column) and record.weights != column):
                return column
    return None


def _part_with_exposure(fits: Mapping[str, Fit]) -> Fit:
    """A severity is weighted by claims, so pass over powers from 2 up, and take the most rows."""
    return max(fits.values(), key=lambda fit: (fit.power is None or fit.power < 2, fit.nobs))


def _read_decimals(decimals: Any) -> int | None:
    if decimals is None:
        return None
    if isinstance(decimals, bool) or not isinstance(decimals, Integral) or int(decimals) < 1:
        raise HiercredError(f"decimals must be a whole number from 1 up, not {decimals!r}.")
    return int(decimals)


def _prices(part: str, predictor: Predictor, rows: Columns) -> Floats:
    try:
        return predictor.price(predictor.locate(rows.frame, list(predictor.terms)))
    except DataError as error:
        raise DataError(f"The part {part!r} cannot price the data. {error}") from None


def _rebased(plan: Plan, rows: Columns, exposure: Floats, base: Any) -> Plan:
    """Divide each table by its base line, which the base rate takes over, and add the exposures."""
    exposures = {
        name: sum_by(pricing.find_lines(name, table, rows), exposure, len(table.relativity))
        for name, table in plan.tables.items()
    }
    base_rate, tables = plan.base_rate, dict(plan.tables)
    for name, line in bases.base_lines(plan.tables, exposures, base).items():
        table = tables[name]
        parts = table.details / table.details.iloc[line]
        parts = parts.rename(columns=distinct(parts.columns, {"exposure"}, "part"))
        base_rate *= float(table.relativity[line])
        tables[name] = replace(
            table,
            relativity=table.relativity / table.relativity[line],
            details=parts.assign(exposure=exposures[name]),
        )
    return replace(plan, base_rate=base_rate, tables=tables)


def _with_multipliers(plan: Plan, columns: list[str]) -> Plan:
    tables = dict(plan.tables)
    for column in columns:
        tables[unused(f"per {column}", tables)] = Lookup.per_unit(PerUnit(column), 1.0)
    return replace(plan, tables=tables)


def _warn_of_departure(loose: list[str], largest: float) -> None:
    if loose:
        warn(
            f"Some premiums depart from the fits by {largest:.3%}, since no table of at most "
            f"{LARGE:,} lines follows the terms of {preview(loose)} closely enough. If a term is a "
            "function of several numbers, compute it as one column, and fit again. Or choose "
            "those columns' bands=."
        )


def _with_variance(name: str, table: Lookup, fits: Mapping[str, Fit]) -> Lookup:
    """Laplace's approximation gives a new group the median relativity, and so does the default."""
    variance = sum(
        float(fit.variances[term.name])
        for fit in fits.values()
        for term in record_of(fit).predictor.terms
        if fit.approximation == "laplace" and set(term.grouping) == set(table.columns)
    )
    if shortfall := median_shortfall(np.array([variance])):
        warn(f"New groups get the default of the table {name!r}.{shortfall}")
    return replace(table, log_variance=variance)
