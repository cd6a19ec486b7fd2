"""How well premiums predict and rank losses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.analysis.scoring.deviances import Deviance
from hiercred.analysis.scoring.holdout import Priced
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.bands import ranks
from hiercred.columns.keys import combine

_ROUNDING = 1e-10  # deviances that differ by less than this share are equal


def standings(premiums: Floats, weights: Floats, folds: Codes | None = None) -> Floats:
    """The share of the weight that has a lower premium than each row. A tie counts half.

    Out-of-fold premiums are ranked within their fold. A fold with high losses leaves low ones to
    the fit that prices it, so ranks across the folds would run against the losses.
    """
    rank = ranks(premiums)
    fold = np.zeros(len(rank), np.intp) if folds is None else folds
    tie, keys = combine([(fold, fold.max() + 1), (rank, rank.max() + 1)], len(rank))
    weight = pd.Series(sum_by(tie, weights, 0))
    by_fold = weight.groupby(keys[:, 0])
    return ((by_fold.cumsum() - weight / 2) / by_fold.transform("sum")).to_numpy()[tie]


def gini(response: Floats, weights: Floats, premiums: Floats, folds: Codes | None = None) -> float:
    """Twice the area between the diagonal and the Lorenz curve."""
    if folds is not None and sum_by(folds, None, 0).max() == 1:
        return np.nan  # no fold has two rows to rank
    losses = weights * response
    return float(losses @ (2 * standings(premiums, weights, folds) - 1) / (losses.sum() or np.nan))


def lorenz_curve(
    response: Floats, weights: Floats, premiums: Floats, folds: Codes | None = None
) -> tuple[Floats, Floats]:
    """The shares of weight and of losses, from the lowest premium up. Ties go in together.

    With folds, each share of the weight is taken from every fold.
    """

    def running(rows: Codes | slice) -> tuple[Floats, Floats]:
        rank = ranks(premiums[rows])
        weight, loss = (
            np.append(0, np.cumsum(sum_by(rank, values[rows], 0))) for values in (weights, losses)
        )
        return weight / weight[-1], loss

    losses = weights * response
    if folds is None:
        shares, loss = running(slice(None))
    else:
        shares, by_fold = np.linspace(0, 1, 1001), pd.Series(folds).groupby(folds).indices
        loss = np.sum([np.interp(shares, *running(rows)) for rows in by_fold.values()], axis=0)
    return shares, loss / (loss[-1] or np.nan)


def score_table(priced: Priced, deviance: Deviance) -> pd.DataFrame:
    """A line per member. The gains are over the first."""
    y, w = priced.response, priced.weights
    deviance.check(y)
    deviances = {name: deviance.of_rows(name, y, w, own) for name, own in priced.premiums.items()}
    first = next(iter(deviances.values()))
    lines = []
    for name, premiums in priced.premiums.items():
        removed = _shares_removed(first, deviances[name])
        if priced.groups is not None:
            removed = sum_by(np.unique(priced.groups, return_inverse=True)[1], removed, 0)
        lines.append(
            {
                "deviance": deviances[name].sum() / w.sum(),
                "gini": gini(y, w, premiums, None if name in priced.across_folds else priced.folds),
                "actual_over_expected": (w @ y) / ((w @ premiums) or np.nan),
                "gain": removed.sum(),
                "gain_se": removed.std() * np.sqrt(len(removed)),
            }
        )
    return pd.DataFrame(lines, list(priced.premiums))


def _shares_removed(first: Floats, other: Floats) -> Floats:
    """What the other member saves on each row, as a percentage of the first's whole deviance."""
    saved = first - other
    if abs(saved).sum() <= _ROUNDING * first.sum():
        return np.zeros(len(saved))
    return 100 * saved / (first.sum() or np.nan)
