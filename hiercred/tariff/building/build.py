"""From fits to a plan: band, rebase, round, and balance last."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import DataError, HiercredError, warn
from hiercred.io.headings import distinct, unused
from hiercred.portfolio.table import column_names, open_source
from hiercred.results.fit import Fit, record_of
from hiercred.results.predictor import Predictor
from hiercred.results.sample import parse_response
from hiercred.results.totals import notes_on_total
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, read_book
from hiercred.tariff.building import banding, bases, drafts
from hiercred.tariff.building.domains import Range, find_domains
from hiercred.tariff.building.parts import (
    bundle_fixed_terms,
    multiplier_columns,
    read_parts,
    with_random_terms,
)
from hiercred.tariff.keys import Columns, PerUnit
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Origin, Plan


def from_fits(
    parts: Any, data: Any, weights: Any, response: Any, bands: Any, base: Any, decimals: Any
) -> Plan:
    fits = read_parts(parts)
    decimals = _read_decimals(decimals)
    predictors = {part: record_of(fit).predictor for part, fit in fits.items()}
    targets = [fit._target() for fit in fits.values()]
    source = open_source(data)
    if weights is None:
        weights = _part_with_exposure(fits)._target().weights_for(source)
    missing = "drop" if any(record_of(fit).missing == "drop" for fit in fits.values()) else "raise"
    columns = [c for p in predictors.values() for c in (*p.formula.covariates, *p.formula.grouping)]
    book = read_book(
        source,
        list(dict.fromkeys(columns)),
        weights=weights,
        response=response,
        missing=missing,
        purpose="Tariff.from_fits",
    )
    if response is not None:
        expression = parse_response(response, source).response
        for note in notes_on_total(expression, book.weights, targets, column_names(source)):
            warn(note.message, note.category)
    fitted = _product_of_fits(predictors, book.rows)
    multipliers = [column for p in predictors.values() for column in multiplier_columns(p)]
    exposure = book.weights
    if weights is None and multipliers:
        exposure = book.rows.numbers(multipliers[0])

    tables = _draft_tables(predictors, book.rows, exposure, bands)
    base_rate = float(np.exp(sum(predictor.intercept for predictor in predictors.values())))
    plan = _rebased(Plan(base_rate=base_rate, tables=tables), book.rows, exposure, base)
    plan = _with_multipliers(plan, multipliers)
    if not bands:
        _check_departure(abs(pricing.premiums(plan, book.rows) / fitted - 1).max())
    if decimals is not None:
        plan = replace(plan, tables={n: _rounded(n, t, decimals) for n, t in plan.tables.items()})

    premiums = pricing.premiums(plan, book.rows)
    departures = abs(premiums / fitted - 1)
    load = 1.0 if response is None else _load(book, premiums, response)
    origin = Origin(
        formulas={part: fit.formula for part, fit in fits.items()},
        response=response or (targets[0].response if len(fits) == 1 else None),
        is_balanced=response is not None,
        weights=weights if isinstance(weights, str) else None,
        weights_were_array=not (weights is None or isinstance(weights, str)),
        missing=missing,
        decimals=decimals,
        load=load,
        largest_departure=float(departures.max()),
        mean_departure=float(np.average(departures, weights=exposure)),
    )
    return replace(plan, base_rate=plan.base_rate * load, origin=origin)


def _part_with_exposure(fits: Mapping[str, Fit]) -> Fit:
    """A severity is weighted by claims, so pass over powers from 2 up, and take the most rows."""
    return max(fits.values(), key=lambda fit: (fit.power is None or fit.power < 2, fit.nobs))


def _read_decimals(decimals: Any) -> int | None:
    if decimals is None:
        return None
    if isinstance(decimals, bool) or not isinstance(decimals, Integral) or int(decimals) < 1:
        raise HiercredError(f"decimals must be a whole number from 1 up, not {decimals!r}.")
    return int(decimals)


def _product_of_fits(predictors: Mapping[str, Predictor], rows: Columns) -> Floats:
    product = np.ones(len(rows))
    for part, predictor in predictors.items():
        try:
            product *= predictor.price(predictor.locate(rows.frame, list(predictor.terms)))
        except DataError as error:
            raise DataError(f"The part {part!r} cannot price the data. {error}") from None
    return product


def _draft_tables(
    predictors: Mapping[str, Predictor], rows: Columns, exposure: Floats, bands: Any
) -> dict[str, Lookup]:
    fixed = bundle_fixed_terms(predictors)
    domains = find_domains([variable for bundle in fixed for variable in bundle.variables], rows)
    banded = {column for column, domain in domains.items() if isinstance(domain, Range)}
    bundles = with_random_terms(fixed, predictors, banded)
    axes = banding.choose_axes(fixed, domains, banding.read_bands(bands, domains))
    tables: dict[str, Lookup] = {}
    for position, bundle in enumerate(bundles):
        name = ":".join(bundle.columns)
        if bundle.fixed:
            name = unused(name, tables)
            table = drafts.draft_fixed(name, bundle, axes[position], rows, exposure)
        else:
            name = distinct([name], tables, "groups")[name]
            table = drafts.draft_random(bundle)
        shown = [part for part in predictors if part in bundle.parts and len(predictors) > 1]
        tables[name] = replace(table, details=table.details[shown])
    return tables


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


def _check_departure(largest: float) -> None:
    if largest > banding.TOLERANCE:
        warn(
            f"Some premiums depart from the fits by {largest:.2%}, since no table of at most "
            f"{banding.MAX_LINES:,} lines follows their terms within {banding.TOLERANCE:.1%}. If a "
            "term is a function of several numbers, compute it as one column, and fit again."
        )


def _rounded(name: str, table: Lookup, decimals: int) -> Lookup:
    relativity = table.relativity.round(decimals)
    if not relativity.all():
        raise HiercredError(
            f"With decimals={decimals}, the relativity {table.relativity.min():.3g} in the table "
            f"{name!r} would become zero. Keep more decimals, or choose another base."
        )
    return replace(table, relativity=relativity)


def _load(book: Book, premiums: Floats, response: str) -> float:
    load = float(book.weights @ book.response / (book.weights @ premiums))
    if not load > 0:
        raise DataError(f"The total of {response} is not above zero, so no premium can match it.")
    return load
