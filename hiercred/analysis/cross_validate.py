"""Score fits on rows that they have not seen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.compare import Comparison, Scoring
from hiercred.analysis.held_warnings import tell_once
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.deviances import Deviance
from hiercred.analysis.scoring.folds import assign, read_groups, remember
from hiercred.analysis.scoring.members import Member, read_members
from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import DataError, HiercredError, Note, counted, held_back, preview, warn
from hiercred.models.common.arguments import check_flag
from hiercred.portfolio.table import describe_rows, whole_frame
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit, record_of
from hiercred.results.predictor import under_pricing
from hiercred.results.pricer import Refittable
from hiercred.results.sample import Sample


class CrossValidation(Comparison):
    """The result of `cross_validate`: a comparison whose scores and premiums are out of fold.

    It prints and plots the scores. Its estimates are those of the fits as they were given.

    Attributes
    ----------
    folds : Series
        Each row's fold, numbered from 0 (in the order of its values, for a column).
    unpriced : int
        How many rows are in no score, because the fit to the other folds could not price them.
        With ``forward``, the first fold is in no score either, and is not counted here.
    """

    def __init__(
        self, members: Mapping[str, Member], scoring: Scoring, folds: pd.Series, unpriced: int
    ) -> None:
        super().__init__(members, scoring)
        self.folds, self.unpriced = folds, unpriced

    def _shows_estimates(self) -> bool:
        return False


def cross_validate(
    fits: Any,
    data: Any,
    *,
    folds: int | str = 5,
    seed: int | None = 0,
    power: float | None = None,
    response: str | None = None,
    weights: Any = None,
    progress: bool | None = None,
    groups: str | None = None,
    forward: bool = False,
    neutral: bool = False,
) -> CrossValidation:
    """Price each fold of the rows by fits to the other folds, and compare the premiums.

    A group that only one fold has gets its parent's premium there, as new business would. A row
    that some fit cannot price, such as the only one with a level of a fixed factor, is left out of
    every score. Gini ranks the rows within each fold. A warning that the folds repeat is given
    once.

    Parameters
    ----------
    fits : mapping or list
        As for `compare`. A Fit is refitted with its own formula and keywords, and a statsmodels
        GLM with its formula and family. Tariffs, columns and arrays are scored as they are.
    data : DataFrame
        The rows, in memory.
    folds : int or str
        The number of random folds of equal size, or a column whose every value is a fold.
    seed : int
        Of the random folds.
    power, response, neutral
        As for `compare`.
    weights : str or array, optional
        The weights of the scores; by default those of the fits. Fits whose own weights were an
        array are refitted with these.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook and after two seconds.
    groups : str, optional
        A column, such as the client, whose rows stay in one fold. Random folds then get equal
        numbers of groups, and ``gain_se`` takes the groups as independent in place of the rows.
    forward : bool
        With a column such as ``folds="year"``, price each fold from the earlier ones alone. The
        first fold gets no premiums.

    Returns
    -------
    Comparison
        With ``scores``, the out-of-fold ``premiums`` (NaN where a fit has none), each row's fold
        in ``folds``, and the number of rows left out in ``unpriced``.

    Examples
    --------
    >>> cars, formula = hc.datasets.motor(), "I(claims / exposure) ~ area"
    >>> plain = hc.glm(formula, cars, weights="exposure", power=1)
    >>> credibility = hc.glmc(formula + " + (1 | make)", cars, weights="exposure", power=1)
    >>> result = hc.cross_validate({"GLM": plain, "credibility": credibility}, cars)
    >>> bool(result.scores.loc["credibility", "gain"] > 0), result.premiums.shape
    (True, (30000, 2))
    """
    if progress is not None:
        check_flag("progress", progress)
    check_flag("forward", forward)
    check_flag("neutral", neutral)
    frame = whole_frame(data, "cross_validate")
    members = read_members(fits, frame)
    refittable = {name: m.refittable for name, m in members.items() if m.refittable is not None}
    if not refittable:
        raise HiercredError("No member is a fit that could be refitted. compare() scores them.")
    deviance = Deviance.of(members, power)
    sample = holdout.read_rows(members, frame, response, weights)
    deviance.check(sample.counted().response)
    group = read_groups(groups, frame, sample.counts)
    fold = assign(folds, seed, frame, sample.counts, group, forward)
    count, wanted = int(fold.max()) + 1 - forward, sample.counts & (fold >= forward)

    premiums, warnings = {}, []
    for name in members.keys() - refittable.keys():
        premiums[name] = np.full(len(frame), np.nan)
        premiums[name][wanted] = members[name].price(name, frame, wanted)
    with progress_ticks("cross_validate", progress, count * len(refittable)) as tick:
        for name, model in refittable.items():
            own_weights = _fitting_weights(members[name], frame, sample, weights)
            premiums[name], notes = _out_of_fold(
                name, model, frame, own_weights, fold, forward, tick
            )
            warnings += tell_once(name, notes, members[name].warnings())
    table = pd.DataFrame({name: premiums[name] for name in members}, frame.index.copy())

    unpriced = wanted & table.isna().to_numpy().any(axis=1)
    scored = wanted & ~unpriced
    # The folds that a model could not yet be fitted for have had their own warning.
    start = max(fold[table[name].notna()].min(initial=count) for name in refittable)
    is_early = forward & scored.any() & (fold < start)
    warnings += _warn_of_unpriced(table, unpriced & ~is_early, scored)
    warnings += _warn_of_fixed_members(members)
    rows = replace(sample, counts=scored, notes=()).counted()
    kept = {name: premiums[name][scored] for name in members}
    priced = holdout.per_unit(members, rows, kept, response, ranks=True)
    priced = replace(priced, folds=fold[scored], groups=None if group is None else group[scored])
    if group is None and not isinstance(folds, str):  # such folds say nothing of a fixed premium
        priced = replace(priced, across_folds=members.keys() - refittable.keys())
    scoring = Scoring.of(priced, deviance, neutral)

    table = _as_scored(table, scoring.premiums, scored)
    fold_of_row = pd.Series(fold, frame.index.copy(), name="fold")
    remember(table, fold_of_row.copy())
    remark = f"The scores are those of {counted(int(scored.sum()), 'row')} in "
    remark += counted(len(np.unique(fold[scored])), "fold")
    remark += ", each priced from the earlier ones." if forward else "."
    scoring = replace(
        scoring,
        premiums=table,
        heading="Out-of-fold scores",
        remarks=[remark, *scoring.remarks],
        warnings=[*warnings, *scoring.warnings],
    )
    return CrossValidation(members, scoring, fold_of_row, int(unpriced.sum()))


def _as_scored(premiums: pd.DataFrame, scored: pd.DataFrame, rows: Mask) -> pd.DataFrame:
    """All rows' premiums. A member that was rescaled for its score has them in those rows only."""
    table = premiums.copy()
    table.iloc[:, (premiums[rows].to_numpy() != scored.to_numpy()).any(axis=0)] = np.nan
    table.iloc[rows] = scored.to_numpy()
    return table


def _fitting_weights(
    member: Member, frame: pd.DataFrame, sample: Sample, weights: Any
) -> Floats | None:
    """The weights to refit with, or None where the member finds its own by their name."""
    if member.target.recall_weights is None:
        return None
    if weights is None and member.names_weights:
        return member.target.recall_weights(frame)
    return sample.weights


def _out_of_fold(
    name: str,
    model: Refittable,
    frame: pd.DataFrame,
    weights: Floats | None,
    fold: Codes,
    forward: bool,
    tick: Callable[[], object],
) -> tuple[Floats, list[list[Note]]]:
    """Each row's premium from the other folds, and each fold's warnings.

    Going forward, the first periods may be too few to fit. The scores then start later.
    """
    premiums, by_fold = np.full(len(frame), np.nan), []
    for number in range(forward, fold.max() + 1):
        left_out = fold == number
        known = (fold >= 0) & (fold < number) if forward else ~left_out
        with held_back() as notes:
            try:
                refitted = model.refit(
                    frame[known], weights=None if weights is None else weights[known]
                )
            except HiercredError as error:
                if not (forward and number < fold.max() and np.isnan(premiums).all()):
                    without = "on the folds before" if forward else "without"
                    message = f"{name!r} cannot be refitted {without} fold {number}. {error}"
                    raise type(error)(message) from None
                warn(f"The earlier folds are too few to fit, so the scores start later. {error}")
            else:
                premiums[left_out] = refitted._price_what_can_be(frame[left_out])
                _warn_of_median(refitted, frame, left_out & np.isfinite(premiums))
        by_fold.append(notes)
        tick()
    return np.where(np.isfinite(premiums), premiums, np.nan), by_fold


def _warn_of_median(fit: Refittable, frame: pd.DataFrame, rows: Mask) -> None:
    """New groups are to be expected in a fold, but not that they are under-priced."""
    if isinstance(fit, Fit) and rows.any() and (covariances := record_of(fit).median_covariances):
        predictor = record_of(fit).predictor
        located = predictor.locate(frame[rows], list(predictor.terms))
        if shortfall := under_pricing(located, covariances):
            warn(f"Groups that the other folds lack get the premium of their parent.{shortfall}")


def _warn_of_unpriced(premiums: pd.DataFrame, unpriced: Mask, scored: Mask) -> list[str]:
    if not unpriced.any():
        return []
    culprits = preview(premiums.columns[premiums[unpriced].isna().any()])
    cause = (
        "the other folds lack their level of a fixed factor, or do not reach as far along a spline"
    )
    if not scored.any():
        raise DataError(f"{culprits} can price no row out of fold: {cause}. Choose other folds.")
    message = (
        f"Every score leaves out {describe_rows(premiums.index, unpriced)} that {culprits} cannot "
        f"price out of fold: {cause}."
    )
    warn(message)
    return [message]


def _warn_of_fixed_members(members: Mapping[str, Member]) -> list[str]:
    """A member that names its response or its weights has been made from data."""
    messages = [
        f"{name!r} is scored as it is, without a refit. If it was made from these rows, its score "
        "is too good."
        for name, member in members.items()
        if member.refittable is None and member.names_weights
    ]
    for message in messages:
        warn(message)
    return messages
