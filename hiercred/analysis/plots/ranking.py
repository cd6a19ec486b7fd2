"""Plots of how premiums rank the losses of a hold-out set."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import GREY
from hiercred.analysis.scoring import holdout, scores
from hiercred.analysis.scoring.members import read_members
from hiercred.arrays import sum_by
from hiercred.columns import bands
from hiercred.errors import HiercredError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_lift(
    fits: Any,
    data: Any,
    *,
    bins: int = 10,
    response: str | None = None,
    weights: Any = None,
    ax: Axes | None = None,
    neutral: bool = False,
) -> Figure:
    """Plot the observed and predicted means in bands of equal weight.

    For one fit the bands go by its premium. For two they go by the ratio of the premiums (a double
    lift chart), so the outer bands show which fit is right where they disagree. The premiums of
    `cross_validate` are ranked within their folds.

    Parameters
    ----------
    fits : Fit, or a mapping of one or two
        As for `compare`, so a Tariff, a Premium, a column, an expression or an array will do.
    data : DataFrame
        The rows to price.
    bins : int
        The number of bands. Rows that tie stay together, so there may be fewer.
    response, weights : optional
        As for `compare`; by default those of the fits.
    ax : Axes, optional
    neutral : bool
        First scale each fit's premiums to the observed total.

    Returns
    -------
    Figure

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
    >>> hc.plot_lift(fit, cars).savefig("lift.png")
    """
    members = read_members(fits, data)
    if len(members) > 2 or not bands.is_count(bins):
        raise HiercredError("A lift chart takes one fit or two, and at least one bin.")
    priced = holdout.price(members, data, response=response, weights=weights, ranks=True)
    priced = priced.neutral(neutral)
    key, *second = priced.premiums.values()
    if second and min(key.min(), second[0].min()) <= 0:
        raise HiercredError(
            "A double lift chart needs positive premiums, as it sorts by their ratio."
        )
    standing = scores.standings(key / second[0] if second else key, priced.weights, priced.folds)
    rank = bands.ranks(standing)
    band = bands.equal_weight_bands(rank, priced.weights, bins)
    total = sum_by(band, priced.weights, 0)
    x = np.arange(1, len(total) + 1)

    (ax,) = canvas.panels(ax)
    observed = sum_by(band, priced.weights * priced.response, 0) / total
    legend = [(ax.plot(x, observed, "o", color="black", zorder=3)[0], "Observed")]
    for position, (name, premiums) in enumerate(priced.premiums.items()):
        means = sum_by(band, priced.weights * premiums, 0) / total
        legend.append((ax.plot(x, means, ".-", color=canvas.colour(position))[0], name))
    ax.set_xticks(x[:: -(-len(x) // 20)])
    order = " / ".join(map(str, members)) if second else "premium"
    title = "Double lift" if second else "Lift"
    if neutral:
        title += ", at the observed total"
    if priced.folds is not None:
        order += " of each fold"
    return canvas.finish(
        ax, title, f"Bands of equal weight, from the lowest {order}", "Weighted mean", legend
    )


def plot_lorenz(
    fits: Any,
    data: Any,
    *,
    response: str | None = None,
    weights: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the share of losses against the share of weight, from the lowest premium up.

    Parameters
    ----------
    fits : Fit, or a mapping of them
        As for `compare`, so a Tariff, a Premium, a column, an expression or an array will do.
    data : DataFrame
        The rows to price.
    response, weights : optional
        As for `compare`; by default those of the fits.
    ax : Axes, optional

    Returns
    -------
    Figure
        Its legend gives each fit's Gini index.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
    >>> hc.plot_lorenz(fit, cars).savefig("lorenz.png")
    """
    members = read_members(fits, data)
    priced = holdout.price(members, data, response=response, weights=weights, ranks=True)
    (ax,) = canvas.panels(ax, size=(5.5, 5.2))
    legend = [
        (ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)[0], "One price for all")
    ]
    for position, (name, premiums) in enumerate(priced.premiums.items()):
        arguments = priced.response, priced.weights, premiums, priced.folds
        (line,) = ax.plot(
            *scores.lorenz_curve(*arguments), color=canvas.colour(position), linewidth=1.3
        )
        legend.append((line, f"{name} (Gini {scores.gini(*arguments):.3f})"))
    return canvas.finish(
        ax, "Lorenz curve", "Share of weight, from the lowest premium", "Share of losses", legend
    )
