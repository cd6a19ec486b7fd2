"""The plot of a comparison of fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import GREY, MAX_LABELS

_MARKERS = "osD^vP<"


def plot_comparison(
    tables: Mapping[str, pd.DataFrame],
    effects: Mapping[str, pd.DataFrame],
    fits: Sequence[str],
    relative: bool,
    ax: Any,
) -> Any:
    """A panel for each table and for each term's effects. A fit keeps its colour throughout."""
    styles = {
        name: {
            "color": canvas.colour(k),
            "marker": _MARKERS[k % len(_MARKERS)],
            "linewidths": 0,
            "alpha": 0.8,
        }
        for k, name in enumerate(fits)
    }
    panels: list[tuple[Any, str, pd.DataFrame, str]] = []
    for title, table in tables.items():
        unit = "Relative variance" if relative else "Variance"
        if title != "Variances":
            table, unit = table.drop("Intercept", errors="ignore"), "Coefficient"
        elif not relative:
            table = table.drop("Residual")  # it is per unit of weight, so on another scale
        if len(table):
            panels.append((_dots, title, table, unit))
    for term, table in effects.items():
        draw = _dots if len(table) <= 20 or table.shape[1] == 1 else _scatter
        panels.append(
            (
                draw,
                term,
                table.sort_values(table.columns[0], ascending=False),
                "Relativity" if relative else "Deviation",
            )
        )
    for axes, (draw, title, table, unit) in zip(
        canvas.panels(ax, len(panels), (5.0, 3.8)), panels, strict=False
    ):
        figure = draw(axes, title, table, unit, styles)
    return figure


def _dots(ax: Any, title: str, table: pd.DataFrame, unit: str, styles: Mapping[str, Any]) -> Any:
    """A line per row, with a point per fit."""
    line = -np.arange(len(table))
    nudges = (np.arange(table.shape[1]) - (table.shape[1] - 1) / 2) * -min(
        0.12, 0.6 / table.shape[1]
    )
    legend = [
        (ax.scatter(values, line + nudge, canvas.marker_size(table.size), **styles[name]), name)
        for (name, values), nudge in zip(table.items(), nudges, strict=True)
    ]
    ax.axvline(float(unit == "Relativity"), color=GREY, linewidth=0.8)
    step = -(-len(table) // (MAX_LABELS // 2))
    canvas.name_ticks(ax.yaxis, line[::step], table.index[::step], fontsize="small")
    ax.set_ylim(0.4 - len(table), 0.6)
    return canvas.finish(ax, title, unit, "", legend)


def _scatter(ax: Any, title: str, table: pd.DataFrame, unit: str, styles: Mapping[str, Any]) -> Any:
    """Each other fit against the first."""
    (first, x), *others = table.items()
    legend = [
        (ax.scatter(x, y, canvas.marker_size(len(x)), **styles[name]), name) for name, y in others
    ]
    ax.axline((x.mean(), x.mean()), slope=1, color=GREY, linewidth=0.8, zorder=0)
    return canvas.finish(ax, title, f"{unit} in {first}", f"{unit} in the other fits", legend)
