"""Warn of a flat cap that falls on one class, whose ordinary claims it takes for large ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from hiercred.arrays import Floats, sum_by
from hiercred.errors import Note, preview
from hiercred.formula.expressions.patterns import take
from hiercred.formula.syntax.parse import Formula
from hiercred.io.report import number
from hiercred.models.main_effects.columns import ColumnValues, columns_in
from hiercred.portfolio.read import Checked

_ODDS_RATIO = 4.0  # of passing the cap, against the other levels' claims
_FALSE_ALARMS = 1e-4  # the chance of one, over all levels of a column


@dataclass(frozen=True, order=True)
class _Crowd:
    log_chance: float
    where: str
    share: float  # of its rows with claims that are above the cap
    others: float  # the same of the other rows


def crowding_notes(checked: Checked, formula: Formula) -> list[Note]:
    """Look where the cap cannot follow the claim: it is an amount, or the source is lazy.

    This counts rows, since one huge claim would raise a false alarm among amounts.
    """
    capping = checked.capping
    assert capping is not None and checked.claims is not None
    entries = np.flatnonzero(checked.claims)
    claims, above = checked.claims[entries], capping.above[entries]
    coded = {n: take(c, entries) for n, c in {**checked.labels, **checked.covariates}.items()}
    crowds = [_crowd(column, claims, above) for column in columns_in(formula, coded, claims)]
    if (worst := min(filter(None, crowds), default=None)) is None:
        return []
    remedy = 'cap="auto"' if checked.is_in_memory else 'cap="auto" on rows in memory'
    message = (
        f"The cap of {number(capping.amount)} falls on one class. Where {worst.where}, it cuts "
        f"{worst.share:.0%} of the rows with claims, against {worst.others:.1%} elsewhere. So that "
        f"class is priced too low, and the others pay for it. With {remedy}, the cap follows each "
        "row's typical claim."
    )
    return [Note(message)]


def _crowd(column: ColumnValues, claims: Floats, above: Floats) -> _Crowd | None:
    """The level whose claims pass the cap far more often than the others', and beyond chance."""
    if column.count < 2:
        return None
    own_claims, own = (sum_by(column.levels, counts, 0) for counts in (claims, above))
    other_claims, others = claims.sum() - own_claims, above.sum() - own
    is_material = own * (other_claims - others) > _ODDS_RATIO * others * (own_claims - own)
    # The chance of so many or more, if all levels' claims passed the cap alike.
    overall = above.sum() / claims.sum()
    chance = scipy.special.bdtrc(own - 1, own_claims.astype(np.int64), overall)
    level = int(np.where(is_material, chance, 1.0).argmin())
    if not is_material[level] or chance[level] * len(own) > _FALSE_ALARMS:
        return None
    labels = column.table.axis.labels
    label = labels[level if column.numbers is not None else column.table.codes[level]]
    verb = "is in" if isinstance(label, pd.Interval) else "is"
    return _Crowd(
        float(np.log(max(chance[level], 1e-300))),
        f"{column.name} {verb} {preview([label])}",
        own[level] / own_claims[level],
        others[level] / other_claims[level],
    )
