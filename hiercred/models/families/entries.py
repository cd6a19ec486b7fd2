"""A portfolio's entries as a family needs them, with the checks of its response."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.columns.keys import combine
from hiercred.errors import DataError, Note, counted
from hiercred.estimators.base.families import BINOMIAL, NEGATIVE_BINOMIAL, TWEEDIE
from hiercred.estimators.glm.glm_step import FixedPart
from hiercred.estimators.glm.likelihoods import (
    BinomialLikelihood,
    EntryLikelihood,
    NegativeBinomialLikelihood,
    TweedieLikelihood,
)
from hiercred.estimators.glm.on_entries import EntryGlm, fit_on_entries
from hiercred.estimators.glm.power import TweedieParameters
from hiercred.formula.matrices.matrix import aliased_columns
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.claimless import TOKEN_SHARE, token_claims, with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.rows import Claims

_ROUNDED = 5e-3  # a count within this share of a whole number comes from a rounded rate
_SMALLER_TOKEN = 0.01  # as a share of the usual one, for a Tweedie model with slopes
_CERTAIN = 35.0  # log odds at which a probability rounds to 1
_NO_ESTIMATE = "which is no estimate of their risk"


@dataclass(frozen=True, kw_only=True)
class FamilyEntries:
    family: str
    cells: Cells  # with a token response wherever an estimate would be infinite
    likelihood: EntryLikelihood  # of those cells
    observed: EntryLikelihood  # of the same without the tokens
    has_likelihood: bool = True  # it has none if a count is not whole
    notes: tuple[Note, ...] = ()


def entries_for(portfolio: Portfolio, family: str, power: float | None = None) -> FamilyEntries:
    """``power`` is Tweedie's, or None to estimate it."""
    claims = portfolio.rows.claims()
    if family == BINOMIAL:
        return _binomial(portfolio, claims)
    likelihood: EntryLikelihood
    if family == NEGATIVE_BINOMIAL:
        if where := _not_whole(portfolio, claims):
            raise DataError(
                f"The negative binomial is for counts, but {_count_name(portfolio)} is not a whole "
                f"number in {where}. If the response is a rate, pass its exposure as weights=. For "
                "amounts, use a Tweedie power."
            )
        portfolio = replace(portfolio, cells=_of_equal_weight(portfolio))
        likelihood = NegativeBinomialLikelihood(portfolio.cells.sums, claims)
    else:
        parameters = TweedieParameters.of(claims, portfolio.cells.sums.weight.sum(), power)
        likelihood = TweedieLikelihood(portfolio.cells.sums, parameters)
    cells, notes = with_token_claims(portfolio)
    if family == TWEEDIE and power != 1 and notes:
        # A token's b falls only as its power 2 - p, and would still pull the slopes together.
        is_token = cells.sums.mean > portfolio.cells.sums.mean
        cells = cells.with_means(cells.sums.mean * np.where(is_token, _SMALLER_TOKEN, 1.0))
    return FamilyEntries(
        family=family,
        cells=cells,
        likelihood=likelihood.with_tokens(cells.sums),
        observed=likelihood,
        notes=tuple(notes),
    )


def _of_equal_weight(portfolio: Portfolio) -> Cells:
    """Merge the rows that share a cell and a weight. θ's weights are not linear in the exposure."""
    entries = portfolio.entries
    if entries.sums.count is not None or portfolio.patterns.continuous:
        return entries
    if not np.ptp(entries.sums.weight):
        return portfolio.cells
    weight, distinct = pd.factorize(entries.sums.weight)
    parts = zip(
        (entries.pattern, entries.group, weight), (*entries.shape, len(distinct)), strict=True
    )
    entry, keys = combine(list(parts), len(weight))
    pattern, group, _ = np.ascontiguousarray(keys.T)
    return replace(
        entries, sums=entries.sums.pooled(entry, len(keys)), pattern=pattern, group=group
    )


def _count_name(portfolio: Portfolio) -> str:
    name = portfolio.formula.response.name
    return name if portfolio.reading.weights is None else f"{name} times its weight"


def _is_fraction(counts: Floats) -> Mask:
    return abs(counts - counts.round()) > _ROUNDED * counts.round()


def _not_whole(portfolio: Portfolio, claims: Claims, in_trials: bool = False) -> str | None:
    """The rows whose count is not whole, in words. So may their weight have to be."""

    def is_faulty(response: Floats, weight: Floats) -> Mask:
        return _is_fraction(response * weight) | (in_trials & _is_fraction(weight))

    table = portfolio.table
    if table.counts is not None:
        rows = round(claims.count[is_faulty(claims.response, claims.weight)].sum())
        return counted(rows, "row") if rows else None
    with np.errstate(invalid="ignore"):  # of the rows that do not count
        where = is_faulty(table.response, table.weights)
    where &= True if portfolio.live is None else portfolio.live
    return table.describe(where) if where.any() else None


def _binomial(portfolio: Portfolio, claims: Claims) -> FamilyEntries:
    cells, notes = portfolio.cells, []
    if cells.sums.mean.min() >= 1:
        raise DataError(
            f"The response {portfolio.formula.response.name} is a success in every trial. With no "
            "failures at all there are no odds to estimate."
        )
    if where := _not_whole(portfolio, claims, in_trials=True):
        message = (
            f"The successes or the trials are not whole numbers in {where}. The fit takes each "
            "row's weight as its number of trials: the standard errors rest on that, and there is "
            "no log-likelihood. If the response is a share, pass its trials as weights=."
        )
        notes.append(Note(message))
    # A level of all ones diverges as a claimless one does, so its failures get the token.
    failures = replace(portfolio, cells=cells.with_means(1 - cells.sums.mean))
    (raised, never), (lowered, always) = token_claims(portfolio), token_claims(failures)
    share = np.where(cells.sums.mean > 0, 1 - lowered.sums.mean, raised.sums.mean)
    for listed, outcome, limit in ((never, "successes", 0), (always, "failures", 1)):
        if listed:
            message = (
                f"These fixed levels separate the outcomes, as they have no {outcome}: {listed}. "
                f"Their probability is next to {limit}, {_NO_ESTIMATE}. Merge them with other "
                "levels, or make the factor a random term."
            )
            notes.append(Note(message))
    likelihood, with_tokens = BinomialLikelihood(cells.sums, claims), cells.with_means(share)
    return FamilyEntries(
        family=BINOMIAL,
        cells=with_tokens,
        likelihood=likelihood.with_tokens(with_tokens.sums),
        observed=likelihood,
        has_likelihood=where is None,
        notes=tuple(notes),
    )


def fit_fixed_part(
    portfolio: Portfolio,
    entries: FamilyEntries,
    tol: float,
    max_iter: int,
    first: FixedPart | None = None,
) -> tuple[EntryGlm, FamilyEntries]:
    """If the covariates separate the outcomes, every entry gets a token of the other outcome."""
    fixed = portfolio.fixed

    def fit(entries: FamilyEntries, first: FixedPart | None) -> EntryGlm:
        return fit_on_entries(
            entries.cells, fixed.basis, fixed.offset, entries.likelihood, tol, max_iter, first
        )

    glm = fit(entries, first)
    is_certain = abs(glm.fixed.log_mean - fixed.offset) > _CERTAIN
    if entries.family != BINOMIAL or not is_certain.any() or not _runs_on(portfolio, entries, glm):
        return glm, entries
    sums = entries.cells.sums
    share = sums.mean + TOKEN_SHARE * (np.average(sums.mean, weights=sums.weight) - sums.mean)
    rows = counted(sums.take(is_certain[entries.cells.pattern]).rows(), "row")
    message = (
        f"The covariates separate the outcomes: they foretell {rows} without fail, so some "
        f"coefficients have no finite estimate. Those rows' probabilities are next to 0 or 1, "
        f"{_NO_ESTIMATE}. Look for a column that gives the outcome away, or use fewer terms."
    )
    cells = entries.cells.with_means(share)
    entries = replace(
        entries,
        cells=cells,
        likelihood=entries.likelihood.with_tokens(cells.sums),
        notes=(*entries.notes, Note(message)),
    )
    return fit(entries, None), entries


def _runs_on(portfolio: Portfolio, entries: FamilyEntries, glm: EntryGlm) -> bool:
    """Whether the estimates diverge, as opposed to a few rows lying far out on a finite slope."""
    if not glm.converged:
        return True
    # Rounding can end such a run. The rows that are still in doubt then do not fix the estimates.
    basis, in_doubt = portfolio.fixed.basis, abs(glm.fixed.log_mean) < _CERTAIN - 5
    return not aliased_columns(basis.matrix, in_doubt.astype(float), basis.penalties)[0].all()
