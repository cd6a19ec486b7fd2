"""Plots of one random term, level by level."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, MAX_LABELS, PALE
from hiercred.arrays import Codes
from hiercred.errors import choose
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.levels import place_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_ranef(
    fit: Fit,
    term: str | None = None,
    *,
    coefficient: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Plot a term's effects in order, with intervals, and children grouped under their parents.

    Up to 50 levels are named. Beyond that the parents are, or else the two extremes.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        By default the last.
    coefficient : str, optional
        For a term with slopes; by default the intercept.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", hc.datasets.hachemeister())
    >>> hc.plot_ranef(fit).savefig("effects.png")
    """
    record = record_of(fit)
    predictor = record.predictor
    position = len(predictor.terms) - 1 if term is None else predictor.position(term)
    effects = predictor.terms[position]
    coefficient = effects.columns[0] if coefficient is None else coefficient
    choose("coefficient", coefficient, effects.columns)
    column = effects.columns.index(coefficient)
    value = effects.values[:, column]
    margin = normal_quantile(alpha) * record.estimates[position].effect_se[:, column]
    count, index = len(value), predictor.index(effects)

    # Group under the lowest parent that has few enough levels to be named.
    above = [predictor.terms[k] for k in predictor.formula.lineage(position)[:-1]]
    parent = next((t for t in reversed(above) if len(t.keys) <= MAX_LABELS), None)
    family: Codes = np.zeros(count, int) if parent is None else place_in(effects, parent)
    standing = np.zeros(count) if parent is None else parent.values[family, 0]
    order = np.lexsort((value, family, standing))
    line = np.arange(count)

    (ax,) = canvas.panels(
        ax, size=(7.0, float(np.clip(1.6 + 0.2 * count, 3.0, 11 if count <= MAX_LABELS else 7.5)))
    )
    centre, low, high = (
        predictor.inverse_link(v[order]) for v in (value, value - margin, value + margin)
    )
    ax.hlines(line, low, high, color="#9CC3DF", linewidth=float(np.clip(150 / count, 0.3, 1.8)))
    ax.scatter(centre, line, canvas.marker_size(count), COLOURS[0], linewidths=0, zorder=3)
    ax.axvline(predictor.inverse_link(0.0), color=GREY, linewidth=0.8)
    starts = np.flatnonzero(np.diff(family[order], prepend=-1))
    ends = np.append(starts[1:], count)
    for start, end in list(zip(starts, ends, strict=True))[1::2]:
        ax.axhspan(start - 0.5, end - 0.5, color=PALE, alpha=0.5, linewidth=0, zorder=0)
    if count <= MAX_LABELS:
        canvas.name_ticks(ax.yaxis, line, index[order], fontsize="small")
    elif parent is not None:
        wide = ends - starts >= count / 70  # a thinner band's name would cover its neighbour's
        names = predictor.index(parent)[family[order][starts[wide]]]
        canvas.name_ticks(ax.yaxis, (starts + ends - 1)[wide] / 2, names, fontsize="small")
    else:
        canvas.name_ticks(ax.yaxis, [0, count - 1], index[order[[0, -1]]], fontsize="small")
    ax.set_ylim(-0.5 - count / 100, count - 0.5 + count / 100)
    if predictor.log_link:
        canvas.log_axis(ax, "x")
    what = (
        "Relativity"
        if predictor.log_link
        else "Deviation"
        if coefficient == "Intercept"
        else f"Deviation in {coefficient}"
    )
    grouped = "" if parent is None else f", by {parent.name}"
    return canvas.finish(
        ax,
        f"{effects.name}: {count:,} levels{grouped}",
        f"{what}, with {100 * (1 - alpha):g}% interval",
        "",
    )


def plot_shrinkage(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot each level's observed mean and its credibility estimate against its weight.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        By default the last.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister(), weights="weight")
    >>> hc.plot_shrinkage(fit).savefig("shrinkage.png")
    """
    term = record_of(fit).predictor.terms[-1].name if term is None else term
    table = fit.table(term)
    weight, observed, fitted = (table[name].to_numpy() for name in ("weight", "observed", "fitted"))
    size = canvas.marker_size(len(table))
    shown = observed
    if len(table) > MAX_LABELS:  # a few thin levels would otherwise flatten all the others
        low, high = np.quantile(observed, [0.02, 0.98])
        shown = np.clip(
            observed, min(2 * low - np.median(observed), fitted.min()), max(high, fitted.max())
        )
    cut = shown != observed

    (ax,) = canvas.panels(ax)
    ax.vlines(
        weight, shown, fitted, color=PALE, linewidth=float(np.clip(100 / len(table), 0.2, 1.5))
    )
    legend: list[Any] = [
        (
            ax.scatter(weight[~cut], observed[~cut], size, GREY, linewidths=0, alpha=0.7, zorder=2),
            "Observed",
        ),
        (
            ax.scatter(weight, fitted, size, COLOURS[0], linewidths=0, zorder=3),
            "Credibility estimate",
        ),
        (
            ax.axhline(np.average(observed, weights=weight), color=COLOURS[1], linewidth=1),
            "Portfolio mean",
        ),
    ]
    if cut.any():
        legend.append(
            (
                ax.scatter(weight[cut], shown[cut], size, GREY, marker="x", linewidths=0.7),
                "Observed, off the scale",
            )
        )
    if len(table) <= 15:
        for name, x, y in zip(table.index, weight, observed, strict=True):
            ax.annotate(
                canvas.label(name),
                (x, y),
                (5, 2),
                textcoords="offset points",
                fontsize="small",
                color=GREY,
            )
    canvas.log_axis(ax, "x")
    response = record_of(fit).predictor.formula.response.name
    return canvas.finish(ax, f"Shrinkage of {term}", "Weight of the level", response, legend)
