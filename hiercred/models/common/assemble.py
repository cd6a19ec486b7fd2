"""Turn a model's estimates into a `Fit`. Every model ends here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import ConvergenceWarning, DataError, Note, warn
from hiercred.estimators.base.links import Link, logit_shift
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.models.common import experience
from hiercred.models.common.base_rate import base_rate_notes
from hiercred.models.common.term_checks import term_notes
from hiercred.models.common.zero_variances import merged
from hiercred.portfolio.checks import refuse
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.table import describe_rows
from hiercred.results.doubts import no_probabilities
from hiercred.results.fit import Fit
from hiercred.results.following_cap import FollowingCap
from hiercred.results.predictor import Effects, Located, Predictor
from hiercred.results.record import Record, Rows, Statistics, TermEstimate


def assemble(
    portfolio: Portfolio,
    coefficients: Floats,
    terms: Sequence[tuple[Floats, TermEstimate]],
    statistics: Statistics,
    notes: Iterable[Note] = (),
    *,
    link: Link = Link.IDENTITY,
    balance: bool = False,
    sums: Sequence[LeafSums] | None = None,
    base_shift: float = 0.0,
    complement: str | None = None,
) -> Fit:
    """``coefficients`` are in the standardised basis. Each term has its effects and estimate.

    ``sums`` has an entry for each of the formula's hierarchies. ``base_shift`` is a constant on
    the link scale that the prices include and the coefficients do not.
    """
    groups, fixed = portfolio.groups, portfolio.fixed
    effects = tuple(
        Effects(
            grouping=term.grouping,
            keys=levels.keys,
            values=values.reshape(len(levels), -1),
            designs=tuple(s.design for s in slopes),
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
    predictor = Predictor(
        formula=portfolio.formula,
        link=link,
        design=fixed.design,
        coefficients=fixed.basis.to_user @ coefficients,
        labels=groups.labels,
        terms=effects,
        base_shift=float(base_shift),
    )
    levels = [term.of_group for term in groups.levels]
    on_flaw = partial(refuse, portfolio.table, portfolio.live)
    located = Located.of(
        fixed.design, portfolio.patterns, portfolio.entries.group, list(effects), levels, on_flaw
    )
    premiums = predictor.price(located)
    weights = portfolio.reading.weights
    record = Record(
        predictor=predictor,
        statistics=statistics,
        estimates=tuple(estimate for _, estimate in terms),
        sums=None if sums is None else tuple(sums),
        weights=weights if isinstance(weights, str) else None,
        weights_were_array=not (weights is None or isinstance(weights, str)),
        missing=portfolio.reading.missing,
        notes=(),
        complement=complement,
        is_yes_or_no=not portfolio.capping and portfolio.cells.sums.are_zeros_and_ones(),
        **_experience(portfolio, premiums),
    )
    notes = [*portfolio.notes, *notes, *base_rate_notes(portfolio, predictor, located)]
    notes += term_notes(portfolio, record, located, premiums)
    if (capping := portfolio.capping) is not None:
        record = replace(
            record,
            cap=capping.amount,
            cap_load=capping.load,
            capped_rows=capping.rows_above,
            following_cap=cast(FollowingCap | None, capping.following),
        ).loaded()
    exact = _balanced_logit(portfolio, record, premiums) if link is Link.LOGIT else None
    if balance:
        record = record.balanced(exact)
    if record.balance_shift:
        premiums = record.predictor.price(located)

    notes = merged(notes)
    if record.is_yes_or_no:
        response, counts = portfolio.formula.response.name, portfolio.entries.sums.count
        notes += no_probabilities(response, premiums, counts)
    if not statistics.converged:
        message = (
            f"The fit did not converge in {statistics.iterations} iterations, so its estimates "
            "may be off. Raise max_iter, or simplify the model."
        )
        notes.append(Note(message, ConvergenceWarning))
    rows = None
    if portfolio.table.counts is None:
        rows = replace(_rows(portfolio, record, premiums, notes), balanced=exact)
    for note in notes:
        warn(note.message, note.category)
    return Fit(replace(record, notes=tuple(notes)), rows)


def _experience(portfolio: Portfolio, premiums: Floats) -> dict[str, Any]:
    """The fields of `Record` that sum the entries' premiums."""
    charged, groups = portfolio.entries.sums.weight * premiums, portfolio.groups
    totals = experience.by_group(portfolio, charged)
    return {
        "experience": tuple(totals.pooled(term.of_group).experience() for term in groups.levels),
        "total": totals.pooled(np.zeros(groups.size, np.intp)).experience(),
        "variable_experience": experience.by_variable(portfolio, charged),
    }


def _balanced_logit(portfolio: Portfolio, record: Record, premiums: Floats) -> Record:
    weights = portfolio.entries.sums.weight
    shift = logit_shift(Link.LOGIT.linear(premiums), weights, record.totals()[0])
    moved = _experience(portfolio, record.move(premiums, shift))
    return replace(record, predictor=record.predictor.shifted(shift), balance_shift=shift, **moved)


def _rows(portfolio: Portfolio, record: Record, premiums: Floats, notes: list[Note]) -> Rows:
    """Rows of weight zero are priced like new data. Dropped rows get NaN."""
    table, fitted = portfolio.table, premiums
    if portfolio.live is not None:
        fitted = np.full(len(portfolio.live), np.nan)
        fitted[portfolio.live] = premiums
        weightless = table.weights == 0
        if weightless.any():
            fitted[weightless] = record.predictor.price_what_can_be(table.frame[weightless])
        if (unpriced := weightless & np.isnan(fitted)).any():
            notes.append(
                Note(
                    f"The fitted value is NaN for {describe_rows(table.frame.index, unpriced)} of "
                    "weight zero: a value is missing, or the other rows do not determine the price."
                )
            )
    weights = table.weights.copy() if record.weights_were_array else None
    return Rows(
        index=table.frame.index.copy(),
        response=table.response.copy(),
        fitted=fitted,
        weights=weights,
    )
