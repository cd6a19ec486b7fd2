"""The plot of a regression credibility fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY
from hiercred.errors import HiercredError, choose, preview
from hiercred.results.fit import Fit, record_of
from hiercred.results.tables import rating

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_regression(
    fit: Fit, groups: Iterable[Any] | None = None, *, x: str | None = None, ax: Axes | None = None
) -> Figure:
    """Plot the individual, collective and credibility lines of a `regression` fit.

    Parameters
    ----------
    fit : Fit
    groups : list, optional
        The labels of the groups to draw, one panel each. By default the six heaviest.
    x : str, optional
        The regressor along the axis; by default the first. The others are at their base values.
    ax : Axes, optional
        Where to draw, all groups together.

    Returns
    -------
    Figure

    Examples
    --------
    >>> formula, data = "ratio ~ time + (1 + time | state)", hc.datasets.hachemeister()
    >>> fit = hc.regression(formula, data, weights="weight", intercept="barycenter")
    >>> hc.plot_regression(fit, [4]).savefig("state.png")
    """
    record = record_of(fit)
    predictor = record.predictor
    individual = record.estimates[0].individual if record.estimates else None
    columns = rating.curve_columns(predictor.design)
    if individual is None or not columns:
        raise HiercredError(
            "plot_regression needs a fit from regression, with a numeric regressor."
        )
    x = next(iter(columns)) if x is None else x
    choose("x", x, columns)
    term = predictor.terms[0]
    index = predictor.index(term)
    chosen = np.sort(np.argsort(-record.experience[0].weight, kind="stable")[:6])
    if groups is not None:
        wanted = list(groups) if pd.api.types.is_list_like(groups) else [groups]
        chosen = index.get_indexer(wanted) if wanted else np.array([-1])
        if (chosen < 0).any():
            raise HiercredError(f"groups must be labels of {term.name}, such as {preview(index)}.")

    axes = canvas.panels(ax, len(chosen), (4.0, 3.2) if len(chosen) > 1 else (6.0, 4.0))
    for number, group in enumerate(chosen):
        panel = axes[number % len(axes)]
        lines = {
            "Individual": (individual[group], {"color": GREY, "linestyle": ":"}),
            "Collective": (predictor.coefficients, {"color": COLOURS[1], "linestyle": "--"}),
            "Credibility": (predictor.coefficients + term.values[group], {"color": COLOURS[0]}),
        }
        legend = []
        for name, (values, style) in lines.items():
            points = rating.curve(predictor.design, x, predictor.design.padded(values))
            legend.append((panel.plot(*points, **style)[0], name))
        if number and ax is None:
            panel.sharey(axes[0])
        title = term.name + (f" {canvas.label(index[group])}" if len(axes) == len(chosen) else "")
        figure = canvas.finish(
            panel, title, x, predictor.formula.response.name, () if number else legend
        )
    axes[0].autoscale(axis="y")
    return figure
