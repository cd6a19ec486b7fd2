"""The plot of how far credibility moves each level from its own experience."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, MAX_LABELS, PALE
from hiercred.analysis.plots.effects import term_position
from hiercred.arrays import Floats
from hiercred.results.fit import Fit, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED = 15  # the most levels that are named


def plot_shrinkage(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot each level's indicated and credible effect against its weight, round the complement.

    The indicated effect is what the level's own experience would give it, after the covariates
    and the other terms. A fit that has this term alone shows means in place of effects.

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
    predictor = record_of(fit).predictor
    term = predictor.terms[term_position(predictor, term)].name
    table = fit.table(term)
    weight = table["weight"].to_numpy()
    if len(predictor.terms) == 1 and not predictor.formula.covariates:
        indicated, credible = table["observed"].to_numpy(), table["fitted"].to_numpy()
        complement, unit = fit.mean, predictor.formula.response.name
        names = "Observed", "Credibility estimate", "Complement: the collective"
    else:
        indicated, credible = _indicated(fit, term, table, predictor.log_link), table["effect"]
        complement = predictor.inverse_link(0.0)
        unit = "Relativity" if predictor.log_link else "Deviation"
        names = "Indicated", "Credible", "Complement"
    bounds = _bounds(indicated, np.append(credible, complement))
    shown, size = np.clip(indicated, *bounds), canvas.marker_size(len(table))

    (ax,) = canvas.panels(ax)
    width = float(np.clip(100 / len(table), 0.2, 1.5))
    ax.vlines(weight, shown, credible, color=PALE, linewidth=width)
    own, *off_the_scale = canvas.scatter_within(ax, weight, indicated, size, bounds, names[0])
    legend = [
        own,
        (ax.scatter(weight, credible, size, COLOURS[0], linewidths=0, zorder=3), names[1]),
        (ax.axhline(complement, color=COLOURS[1], linewidth=1), names[2]),
        *off_the_scale,
    ]
    if len(table) <= _NAMED:
        style = {"textcoords": "offset points", "fontsize": "small", "color": GREY}
        for level, x, y in zip(table.index, weight, shown, strict=True):
            ax.annotate(canvas.label(level), (x, y), (5, 2), **style)
    canvas.log_axis(ax, "x")
    return canvas.finish(ax, f"Shrinkage of {term}", "Weight of the level", unit, legend)


def _indicated(fit: Fit, term: str, table: pd.DataFrame, is_relative: bool) -> Floats:
    exhibit = fit.exhibit(term)
    if "indicated" in exhibit:
        return exhibit["indicated"].to_numpy()
    if "expected" not in exhibit:  # a term with slopes, whose own are taken as they are
        return (table["effect"] + table["observed"] - table["fitted"]).to_numpy()
    actual, expected = exhibit["actual"], exhibit["expected"]
    return (actual / expected if is_relative else (actual - expected) / table["weight"]).to_numpy()


def _bounds(indicated: Floats, always_shown: Floats) -> tuple[float, float]:
    """Among many levels, a few thin ones would otherwise flatten all the others."""
    if len(indicated) <= MAX_LABELS:
        return -np.inf, np.inf
    low, middle, high = np.quantile(indicated, [0.02, 0.5, 0.98])
    return min(2 * low - middle, always_shown.min()), max(high, always_shown.max())
