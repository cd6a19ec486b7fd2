"""Draw a one-way table."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas

_LETTERS_PER_INCH = 13  # in a title
_LINE_STYLES: Any = ("-", "--", ":", "-.")  # of the members, if a column has the colours


@dataclass(frozen=True, kw_only=True)
class OneWayChart:
    table: pd.DataFrame  # as `one_way` gives it, but indexed by positions among the names
    columns: list[str]
    names: list[list[Any]]  # of each column's levels
    ordered: int  # so many levels of the first column lie along a scale
    title: str
    response: str
    alpha: float

    @property
    def members(self) -> pd.Index:
        return self.table.columns[4:]


def draw_one_way(chart: OneWayChart, ax: Any) -> Any:
    (ax,) = canvas.panels(ax)
    legend = _draw_one(ax, chart) if len(chart.columns) == 1 else _draw_two(ax, chart)
    legend += _set_scale(ax, chart)
    exposure = chart.table["weight"].groupby(level=0).sum()
    canvas.name_levels(ax, chart.names[0])
    canvas.draw_exposure(ax, exposure.index, exposure.to_numpy(), 0.8)
    title = textwrap.fill(chart.title, max(int(_LETTERS_PER_INCH * canvas.inches_across(ax)), 20))
    figure = canvas.finish(ax, title, chart.columns[0], chart.response)
    canvas.legend_below([ax], legend)
    return figure


def _set_scale(ax: Any, chart: OneWayChart) -> list[Any]:
    """A level with next to no exposure must not flatten the others. Beyond them it is a cross."""
    table = chart.table
    is_thin = table["weight"] < canvas.THIN * table["weight"].sum()
    if is_thin.all() or not is_thin.any():
        return []
    in_view = np.append(table.loc[~is_thin, ["lower", "upper"]], table[chart.members])
    low, high = canvas.limits(in_view)
    ax.set_ylim(canvas.padded((low, high)))
    bottom, top = ax.get_ylim()
    beyond = table.loc[~table["observed"].between(bottom, top), "observed"].clip(low, high)
    if beyond.empty:
        return []
    x = beyond.index.get_level_values(0)
    return [(ax.scatter(x, beyond, 20, canvas.GREY, marker="x", linewidths=0.7), "Off the scale")]


def _draw_one(ax: Any, chart: OneWayChart) -> list[Any]:
    x = np.arange(len(chart.table))
    points = _draw_observed(ax, chart, chart.table, x, "black")
    legend = [(points, f"Observed, with {canvas.interval_name(chart.alpha)}")]
    for position, name in enumerate(chart.members):
        style = {"color": canvas.colour(position), "marker": "."}
        legend.append((_draw_means(ax, chart, chart.table[name], x, style), name))
    return legend


def _draw_two(ax: Any, chart: OneWayChart) -> list[Any]:
    """A colour for each level of the second column, whose points stand side by side."""
    from matplotlib.lines import Line2D

    legend, count = [], len(chart.names[1])
    styles = {m: _LINE_STYLES[k % len(_LINE_STYLES)] for k, m in enumerate(chart.members)}
    for number, table in chart.table.groupby(level=1):
        colour, aside = canvas.colour(number), 0.7 * ((number + 0.5) / count - 0.5)
        x = table.index.get_level_values(0).to_numpy() + aside
        legend.append(
            (_draw_observed(ax, chart, table, x, colour), canvas.label(chart.names[1][number]))
        )
        for name, dashes in styles.items():
            style = {"color": colour, "linestyle": dashes, "linewidth": 1}
            _draw_means(ax, chart, table[name], x, style)
    return legend + [(Line2D([], [], color=canvas.GREY, linestyle=s), m) for m, s in styles.items()]


def _draw_observed(
    ax: Any, chart: OneWayChart, table: pd.DataFrame, x: np.ndarray, colour: str
) -> Any:
    count = len(chart.table)
    size, width = 0.8 * np.sqrt(canvas.marker_size(count)), canvas.line_width(count) / 2
    (points,) = ax.plot(x, table["observed"].to_numpy(), "o", color=colour, ms=size, zorder=3)
    ax.vlines(x, table["lower"], table["upper"], color=colour, alpha=0.55, linewidth=width)
    return points


def _draw_means(
    ax: Any, chart: OneWayChart, means: pd.Series, x: np.ndarray, style: dict[str, Any]
) -> Any:
    """A line joins the levels that lie along a scale. Each of the others gets a dash."""
    is_joined, y = means.index.get_level_values(0) < chart.ordered, means.to_numpy()
    width = float(np.clip(200 / len(chart.table), 3, 18))
    dashes = {"linestyle": "", "marker": "_", "markersize": width, "markeredgewidth": 2}
    parts = [(is_joined, style), (~is_joined, style | dashes)]
    lines = [ax.plot(x[where], y[where], **own)[0] for where, own in parts if where.any()]
    return lines[0]
