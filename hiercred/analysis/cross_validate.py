"""Score fits on rows that they have not seen."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.compare import Comparison, Scoring
from hiercred.analysis.held_warnings import held_back, tell_once
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import Member, read_members
from hiercred.analysis.scoring.scores import check_deviance, score_table, scoring_power
from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.labels import encode
from hiercred.errors import DataError, HiercredError, Note, counted, preview, warn
from hiercred.models.common.arguments import check_flag
from hiercred.portfolio.table import check_columns, describe_rows, whole_frame
from hiercred.progress import progress_ticks
from hiercred.results.pricer import Refittable
from hiercred.results.sample import Sample

MAX_FOLDS = 1_000


class CrossValidation(Comparison):
    """The result of `cross_validate`: a comparison whose scores and premiums are out of fold.

    It prints and plots the scores. Its estimates are those of the fits as they were given.

    Attributes
    ----------
    folds : Series
        Each row's fold, numbered from 0 (in the order of its values, for a column).
    unpriced : int
        How many rows are in no score, because the fit to the other folds could not price them.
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
) -> CrossValidation:
    """Price each fold of the rows by fits to the other folds, and compare the premiums.

    A group that only one fold has gets its parent's premium there, as new business would. A row
    that some fit cannot price, such as the only one with a level of a fixed factor, is left out of
    every score. A warning that the folds repeat is given once.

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
    power, response
        As for `compare`.
    weights : str or array, optional
        The weights of the scores; by default those of the fits. Fits whose own weights were an
        array are refitted with these.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook and after two seconds.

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
    members = read_members(fits)
    refittable = {name: m.refittable for name, m in members.items() if m.refittable is not None}
    if not refittable:
        raise HiercredError("No member is a fit that could be refitted. compare() scores them.")
    power = scoring_power(members, power)
    frame = whole_frame(data, "cross_validate")
    sample = holdout.read_rows(members, frame, response, weights)
    rows = sample.counted()
    check_deviance(rows.response, power)
    holdout.warn_of_offsets(members, rows.weights)
    fold = _assign_folds(folds, seed, frame, sample.counts)
    count = int(fold.max()) + 1

    premiums, warnings = {}, []
    for name in members.keys() - refittable.keys():
        premiums[name] = np.full(len(frame), np.nan)
        premiums[name][sample.counts] = members[name].price(name, frame, sample.counts)
    with progress_ticks("cross_validate", progress, count * len(refittable)) as tick:
        for name, model in refittable.items():
            own_weights = _fitting_weights(members[name], frame, sample, weights)
            premiums[name], notes = _out_of_fold(name, model, frame, own_weights, fold, tick)
            warnings += tell_once(name, notes, members[name].warnings())
    table = pd.DataFrame({name: premiums[name] for name in members}, frame.index.copy())

    unpriced = sample.counts & table.isna().to_numpy().any(axis=1)
    scored = sample.counts & ~unpriced
    warnings += _warn_of_unpriced(table, unpriced, scored) + _warn_of_fixed_members(members)
    kept = {name: premiums[name][scored] for name in members}
    priced = holdout.Priced(table[scored], sample.response[scored], sample.weights[scored], kept)
    scoring = Scoring(
        table=score_table(priced, power),
        power=power,
        premiums=table,
        heading="Out-of-fold scores",
        remarks=[f"The scores are those of {counted(int(scored.sum()), 'row')} in {count} folds."],
        warnings=warnings,
    )
    fold_of_row = pd.Series(fold, frame.index.copy(), name="fold")
    return CrossValidation(members, scoring, fold_of_row, int(unpriced.sum()))


def _assign_folds(folds: Any, seed: Any, frame: pd.DataFrame, counts: Mask) -> Codes:
    """Each row's fold; -1 for a row that does not count and belongs to none."""
    if isinstance(folds, str):
        return _folds_of_column(folds, frame, counts)
    size = int(counts.sum())
    if not (isinstance(folds, Integral) and 2 <= int(folds) <= min(size, MAX_FOLDS)):
        raise HiercredError(
            f"folds must be a column's name, or a whole number from 2 to {min(size, MAX_FOLDS):,}, "
            f"not {folds!r}."
        )
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise HiercredError(f"seed must be a whole number from 0 up, not {seed!r}.") from None
    fold = np.empty(len(frame), np.intp)
    fold[counts] = generator.permutation(size) % int(folds)
    fold[~counts] = np.arange(len(frame) - size) % int(folds)
    return fold


def _folds_of_column(name: str, frame: pd.DataFrame, counts: Mask) -> Codes:
    check_columns(frame, [name])
    codes = encode(frame[name], name).codes
    if (gaps := counts & (codes < 0)).any():
        raise DataError(
            f"The fold {name!r} is missing in {describe_rows(frame.index, gaps)}. Give every row "
            "one."
        )
    used = np.unique(codes[counts])
    if not 2 <= len(used) <= MAX_FOLDS:
        raise DataError(
            f"Each value of {name!r} is a fold, and there must be from 2 to {MAX_FOLDS:,}, not "
            f"{len(used):,}. To keep groups together in a few folds, make a column such as "
            f"pd.factorize(data[{name!r}])[0] % 5."
        )
    return np.where(np.isin(codes, used), np.searchsorted(used, codes), -1)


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
    tick: Callable[[], object],
) -> tuple[Floats, list[list[Note]]]:
    premiums, by_fold = np.full(len(frame), np.nan), []
    for number in range(fold.max() + 1):
        left_out = fold == number
        with held_back() as notes:
            try:
                refitted = model.refit(
                    frame[~left_out], weights=None if weights is None else weights[~left_out]
                )
            except HiercredError as error:
                message = f"{name!r} cannot be refitted without fold {number}. {error}"
                raise type(error)(message) from None
            premiums[left_out] = refitted._price_what_can_be(frame[left_out])
        by_fold.append(notes)
        tick()
    return np.where(np.isfinite(premiums), premiums, np.nan), by_fold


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
