"""The plot of observed against predicted means, along one column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import read_members
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns import bands
from hiercred.errors import HiercredError
from hiercred.results.fit import normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VALUES = 30  # a numeric column with more is banded unasked
_BANDS = 15
_MOST_LABELS = 25


def plot_actual_expected(
    fits: Any,
    data: Any,
    by: str,
    *,
    bins: int | Sequence[float] | None = None,
    response: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    neutral: bool = False,
) -> Figure:
    """Plot the observed mean with its interval, and each fit's mean premium, over the exposure.

    Parameters
    ----------
    fits : Fit, or a mapping of them
        As for `compare`, so a Tariff, a Premium, a column, an expression or an array will do.
    data : DataFrame
        The rows to price.
    by : str
        The column along the axis. It need not be in any fit. Of more than 25 labels that have no
        order, the 24 with the most exposure are shown, and the others together.
    bins : int or list of float, optional
        As for `balance_property`. By default a numeric column of more than 30 values gets 15 bands.
    response, weights : optional
        As for `compare`; by default those of the fits.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional
    neutral : bool
        First scale each fit's premiums to the observed total.

    Returns
    -------
    Figure

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("I(claims / exposure) ~ area", cars, weights="exposure", power=1)
    >>> hc.plot_actual_expected(fit, cars, "driver_age").savefig("age.png")
    """
    if not isinstance(by, str):
        raise HiercredError(f"by must be the name of one column, not a {type(by).__name__}.")
    quantile, members = normal_quantile(alpha), read_members(fits, data)
    priced = holdout.price(members, data, response=response, weights=weights, carried=[by])
    priced = priced.neutral(neutral)
    column, y, w = priced.frame[by], priced.response, priced.weights
    if bins is None and bands.is_numeric(column) and column.nunique() > _MOST_VALUES:
        bins = _BANDS
    (key,) = bands.banded(column.to_frame(), w, bins)
    is_ordered = bands.is_numeric(column) or column.dtype.kind in "mM" or _is_ordinal(key)
    grouped = pd.Series(w).groupby(key, observed=True, dropna=False)
    level, labels = grouped.ngroup().to_numpy(), list(grouped.size().index)
    if not is_ordered and len(labels) > _MOST_LABELS:
        level, labels = _heaviest(level, labels, w)
    exposure = sum_by(level, w, 0)
    x = np.arange(len(labels))
    observed = sum_by(level, w * y, 0) / exposure
    margin = quantile * _errors_of_means(y - observed[level], w, level)
    low = np.maximum(observed - margin, 0 if y.min() >= 0 else -np.inf)

    (ax,) = canvas.panels(ax)
    size = np.sqrt(canvas.marker_size(len(x)))
    (points,) = ax.plot(x, observed, "o", color="black", markersize=0.8 * size, zorder=3)
    ax.vlines(x, low, observed + margin, color=canvas.GREY, linewidth=canvas.line_width(len(x)) / 2)
    legend = [(points, f"Observed, with {canvas.interval_name(alpha)}")]
    for position, (name, premiums) in enumerate(priced.premiums.items()):
        (line,) = ax.plot(
            x,
            sum_by(level, w * premiums, 0) / exposure,
            color=canvas.colour(position),
            **({"marker": "."} if is_ordered else _dashes(len(x))),
        )
        legend.append((line, name))
    is_whole = bands.is_whole(column)
    canvas.name_levels(ax, [bands.level_name(label, is_whole) for label in labels])
    canvas.draw_exposure(ax, x, exposure, 0.8)
    what = response or holdout.first_response(members)
    title = f"Actual and expected by {by}" + ", at the observed total" * bool(neutral)
    return canvas.finish(ax, title, by, str(what), legend)


def _heaviest(level: Codes, labels: list[Any], weights: Floats) -> tuple[Codes, list[Any]]:
    """Renumber the levels from the heaviest down, and pool the last."""
    order, named = np.argsort(-sum_by(level, weights, 0), kind="stable"), _MOST_LABELS - 1
    kept = [labels[position] for position in order[:named]]
    return np.minimum(np.argsort(order), named)[level], [*kept, f"{len(labels) - named:,} others"]


def _errors_of_means(residuals: Floats, weights: Floats, level: Codes) -> Floats:
    """The standard error of each level's weighted mean, from the spread of its own rows.

    A level without any spread, such as one without claims, takes that of all the levels.
    """
    rows, total = sum_by(level, None, 0), sum_by(level, weights, 0)
    own = sum_by(level, (weights * residuals) ** 2, 0) * rows / np.maximum(rows - 1, 1) / total**2
    pooled = weights @ residuals**2 / max(len(level) - len(rows), 1) / total
    return np.sqrt(np.where(own > 1e-12 * pooled, own, pooled))


def _is_ordinal(key: pd.Series) -> bool:
    return isinstance(key.dtype, pd.CategoricalDtype) and bool(key.dtype.ordered)


def _dashes(count: int) -> dict[str, Any]:
    """Labels have no order, so no line joins them."""
    width = float(np.clip(250 / count, 3, 18))
    return {"linestyle": "", "marker": "_", "markersize": width, "markeredgewidth": 2}
