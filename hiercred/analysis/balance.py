"""The balance property: do the premiums add up to the losses?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import split
from hiercred.analysis.relativities.readings import special_values
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import Member, read_member
from hiercred.analysis.scoring.statsmodels_results import StatsmodelsResult
from hiercred.columns import bands
from hiercred.errors import HiercredError
from hiercred.io.printable import Printable
from hiercred.io.report import Report, number
from hiercred.portfolio.table import check_columns, is_lazy, open_source, whole_frame
from hiercred.results.fit import ranef
from hiercred.results.sample import read_entries
from hiercred.results.tables.rating import keys_apart

_NO_TEST = (
    "This checks that the totals are equal, and is no test of drift. On new data, and in levels "
    "that the model shrinks or does not use, chance alone makes them differ. monitor(model, data) "
    "tells drift from chance, and one_way gives each level's interval."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Balance(Printable):
    """The result of `balance_property`.

    Attributes
    ----------
    observed, predicted : float
        Σwy and Σwŷ over all rows.
    ratio : float
        Observed over predicted.
    holds : bool
        Whether the two agree to the tolerance.
    table : DataFrame or None
        With ``by``: the ``weight`` and those four for each level.
    """

    observed: float
    predicted: float
    ratio: float
    holds: bool
    table: pd.DataFrame | None = None

    def _report(self) -> Report:
        figures = {
            "Observed": self.observed,
            "Predicted": self.predicted,
            "Observed / predicted": self.ratio,
        }
        is_uneven = self.table is not None and not self.table["holds"].all()
        return Report(
            title=f"The balance property {'holds' if self.holds else 'does not hold'}",
            facts={name: number(value) for name, value in figures.items()},
            tables={} if self.table is None else {"By level": self.table},
            remarks=[_NO_TEST] if is_uneven or not self.holds else [],
        )


def balance_property(
    fit: Any,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    bins: int | Sequence[float] | None = None,
    response: str | None = None,
    weights: Any = None,
    tol: float = 1e-6,
) -> Balance:
    """Compare the total premium with the total loss, overall or by level.

    On new data chance alone makes them differ, so ``holds`` is False with or without drift. Use
    `monitor` to tell drift from chance.

    Parameters
    ----------
    fit : Fit or statsmodels result
        With ``data``, also anything else that `compare` takes.
    data : DataFrame, optional
        The rows to check, which may be a hold-out set or a lazy source. By default the fitted
        rows. For a statsmodels result they must be the fitted rows, and only supply ``by``,
        unless ``weights`` or ``response`` is given.
    by : str or list of str, optional
        Columns of ``data`` by whose levels to split the totals. Without ``data``, a random term.
    bins : int or list of float, optional
        Cut the numeric columns of ``by`` into so many bands of equal weight, or at these edges. A
        band includes its lower edge, and rows beyond the edges get open bands of their own. So
        does each special value of the model, and its blank level, ``hc.MISSING``.
    response : str, optional
        The response in ``data``; by default that of the fit.
    weights : str or array, optional
        The weights of ``data``; by default those of the fit.
    tol : float
        The relative difference up to which the property holds.

    Returns
    -------
    Balance
        With ``observed``, ``predicted``, ``ratio``, ``holds``, and with ``by`` a ``table``.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
    >>> balance = hc.balance_property(fit, cars, by="year")
    >>> balance.holds, list(balance.table.columns)
    (True, ['weight', 'observed', 'predicted', 'ratio', 'holds'])
    >>> len(hc.balance_property(fit, cars, by="driver_age", bins=5).table)
    5
    """
    member = read_member(fit, data)
    names = holdout.read_by(by)
    as_fitted = weights is None and response is None
    if data is None and not (as_fitted and bins is None):
        raise HiercredError("weights=, response= and bins= belong with data=.")
    if member.foreign is not None and as_fitted:
        parts = _summed(_fitted_rows(member.foreign, data, names), names, bins, member)
    elif data is None:
        parts = _of_levels(member, names)
    else:
        parts = _summed(_priced(member, data, names, response, weights), names, bins, member)

    def judge(observed: Any, predicted: Any, size: Any) -> tuple[Any, Any]:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(observed == predicted, 1.0, np.divide(observed, predicted))
        return ratio, abs(observed - predicted) <= tol * size

    sizes = parts["observed"].abs()
    observed, predicted = float(parts["observed"].sum()), float(parts["predicted"].sum())
    ratio, holds = judge(observed, predicted, sizes.sum())
    parts["ratio"], parts["holds"] = judge(parts["observed"], parts["predicted"], sizes)
    return Balance(
        observed=observed,
        predicted=predicted,
        ratio=float(ratio),
        holds=bool(holds),
        table=keys_apart(parts) if names else None,
    )


def _of_levels(member: Member, names: list[str]) -> pd.DataFrame:
    """The totals that a fit has kept of its own rows."""
    fit, totals = member.fit, member.target.totals
    if fit is None or totals is None:
        raise HiercredError("Only a fit knows the totals of its rows. Pass the data.")
    terms = list(ranef(fit))
    if names and ":".join(names) not in terms:
        raise HiercredError(f"A fit does not keep its rows. To split by {names}, pass the data.")
    if not terms:
        return pd.DataFrame({"observed": [totals.observed], "predicted": [totals.predicted]})
    table = fit.table(":".join(names) or terms[0])
    weight = table["weight"]
    return pd.DataFrame(
        {
            "weight": weight,
            "observed": weight * table["observed"],
            "predicted": weight * table["fitted"],
        }
    )


def _fitted_rows(result: StatsmodelsResult, data: Any, names: list[str]) -> holdout.Priced:
    frame = pd.DataFrame()
    if data is not None:
        frame = whole_frame(data, "balance_property of a statsmodels result")
        check_columns(frame, names)
        frame = result.fitted_rows(frame, names)
    elif names:
        raise HiercredError(f"To split by {names}, pass the data.")
    return holdout.Priced(frame, result.response, result.weights, {"GLM": result.premiums})


def _priced(
    member: Member, data: Any, names: list[str], response: str | None, weights: Any
) -> holdout.Priced:
    """A lazy source comes as cells, if the member says which columns it prices from."""
    source, target, members = open_source(data), member.target, {member.label: member}
    if not is_lazy(source) or target.columns is None or member.goes_by_position:
        source = holdout.read_frame(members, data, response, weights, names)
    weights = target.weights_for(source) if weights is None else weights
    sample = read_entries(target, source, weights=weights, response=response, carried=names)
    entries = sample.counted()
    premiums = {member.label: member.price(member.label, sample.frame, sample.counts)}
    if is_lazy(source):  # a cell's weight is a sum, so it says nothing of a premium's unit
        _refuse_other_unit(member, response)
        return holdout.Priced(entries.frame, entries.response, entries.weights, premiums)
    return holdout.per_unit(members, entries, premiums, response)


def _refuse_other_unit(member: Member, response: str | None) -> None:
    if member.target.offsets and response not in (None, member.target.response):
        raise HiercredError(
            "The premiums have an offset, which may hold an exposure that another response does "
            "not. Leave out response=, or pass the rows in memory."
        )


def _summed(entries: holdout.Priced, names: list[str], bins: Any, member: Member) -> pd.DataFrame:
    """The totals by level, or by entry if no column is named."""
    weights, (premiums,) = entries.weights, entries.premiums.values()
    amounts = {
        "weight": weights,
        "observed": weights * entries.response,
        "predicted": weights * premiums,
    }
    keys = bands.banded(entries.frame[names], weights, bins)
    for place, name in enumerate(names):
        column, special = entries.frame[name], special_values([member.given], name)
        if (special and bins is not None) or (member.target.missing == "level" and column.hasnans):
            own_bins = bins if bands.is_numeric(column) else None
            levels = split(column, weights, own_bins, len(column), special)
            keys[place] = pd.Series(
                pd.Categorical.from_codes(levels.codes, levels.labels), name=name
            )
    return bands.totals_by(keys, amounts) if keys else pd.DataFrame(amounts)
