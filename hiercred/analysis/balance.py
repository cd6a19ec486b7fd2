"""The balance property: do the premiums add up to the losses?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.holdout import is_glm
from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError
from hiercred.portfolio.table import open_source, require_rows, to_pandas
from hiercred.results.fit import Fit, record_of
from hiercred.results.report import Report, number
from hiercred.results.sample import read_sample


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Balance:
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
        return Report(
            title=f"The balance property {'holds' if self.holds else 'does not hold'}",
            facts={name: number(value) for name, value in figures.items()},
            tables={} if self.table is None else {"By level": self.table},
        )

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def balance_property(
    fit: Any,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    weights: Any = None,
    tol: float = 1e-6,
) -> Balance:
    """Compare the total premium with the total loss, overall or by level.

    Parameters
    ----------
    fit : Fit or statsmodels GLM result
    data : DataFrame, optional
        The rows to check, which may be a hold-out set or a lazy source. By default the fitted
        rows. For a statsmodels result they must be the fitted rows, and only supply ``by``.
    by : str or list of str, optional
        Columns of ``data`` by whose levels to split the totals. Without ``data``, a random term.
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
    """
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    if data is None and weights is not None:
        raise HiercredError("weights= belongs with data=.")
    if is_glm(fit):
        parts = _of_glm(fit, data, names)
    elif data is None:
        parts = _of_levels(fit, names)
    else:
        sample = read_sample(record_of(fit), fit._rows, open_source(data), weights, names)
        premiums = fit.predict(sample.frame).to_numpy()
        parts = _summed(sample.weights, sample.response, premiums, sample.frame[names])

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
        table=parts if names else None,
    )


def _of_levels(fit: Fit, names: list[str]) -> pd.DataFrame:
    terms = [term.name for term in record_of(fit).predictor.terms]
    if names and ":".join(names) not in terms:
        raise HiercredError(f"A fit does not keep its rows. To split by {names}, pass the data.")
    table = fit.table(":".join(names) or terms[0])
    weight = table["weight"]
    return pd.DataFrame(
        {
            "weight": weight,
            "observed": weight * table["observed"],
            "predicted": weight * table["fitted"],
        }
    )


def _of_glm(fit: Any, data: Any, names: list[str]) -> pd.DataFrame:
    model, labels = fit.model, pd.DataFrame()
    if data is not None:
        require_rows(source := open_source(data), "balance_property of a statsmodels result")
        frame, rows = to_pandas(source, names), model.data.row_labels
        if rows is not None and frame.index.is_unique and rows.isin(frame.index).all():
            frame = frame.loc[rows]
        if len(frame) != len(model.endog) or not (rows is None or frame.index.equals(rows)):
            raise DataError(
                "For a statsmodels result, data must hold the rows that it was fitted on."
            )
        labels = frame[names]
    elif names:
        raise HiercredError(f"To split by {names}, pass the data.")
    return _summed(
        model.var_weights * model.freq_weights, model.endog, np.asarray(fit.fittedvalues), labels
    )


def _summed(weights: Floats, response: Floats, premiums: Floats, by: pd.DataFrame) -> pd.DataFrame:
    """The totals by level, a missing label being a level too; without any column, by row."""
    amounts = {"weight": weights, "observed": weights * response, "predicted": weights * premiums}
    keys = [column.reset_index(drop=True) for _, column in by.items()]
    table = pd.DataFrame(amounts)
    return table.groupby(keys, observed=True, dropna=False).sum() if keys else table
