"""The plot of a comparison of fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import GREY, MAX_LABELS
from hiercred.analysis.plots.panels.curves import make_room, number_axis
from hiercred.analysis.relativities.side_by_side import ColumnEffects
from hiercred.errors import HiercredError
from hiercred.estimators.base.links import Link
from hiercred.results.fit import normal_quantile

_MARKERS = "osD^vP<"
_POINTS = {"linewidths": 0, "alpha": 0.8}


def plot_comparison(
    names: Sequence[str],
    ax: Any,
    *,
    variances: pd.DataFrame | None = None,
    coefficients: pd.DataFrame | None = None,
    columns: Mapping[str, ColumnEffects] | None = None,
    sizes: pd.DataFrame | None = None,
    effects: Mapping[str, pd.DataFrame] | None = None,
    link: Link = Link.IDENTITY,
    scores: pd.DataFrame | None = None,
) -> Any:
    """A panel for each table and for each term's effects. A member keeps its colour throughout."""
    styles = {
        name: {"color": canvas.colour(k), "marker": _MARKERS[k % len(_MARKERS)], **_POINTS}
        for k, name in enumerate(names)
    }
    drawings: list[Callable[[Any], Any]] = []

    def add(draw: Callable[..., Any], title: str, table: pd.DataFrame, unit: str) -> None:
        if len(table):
            drawings.append(partial(draw, title=title, table=table, unit=unit, styles=styles))

    if variances is not None:  # the residual one is per unit of weight, so on another scale
        unit = "Relative variance" if link.has_ratios else "Variance"
        add(_dots, "Variances", variances.drop("Residual", errors="ignore"), unit)
    if coefficients is not None:
        add(_dots, "Fixed effects", coefficients.drop("Intercept", errors="ignore"), "Coefficient")
    for column, own in (columns or {}).items():
        draw = partial(_curves, effects=own) if own.along else _dots
        add(draw, f"{column}, against {own.base}", own.table, link.effect_name)
    if sizes is not None:
        add(_dots, "Curves and shrunk tables", sizes, "Effective degrees of freedom")
    for term, table in (effects or {}).items():
        draw = _dots if len(table) <= 20 or table.shape[1] == 1 else _scatter
        ordered = table.sort_values(table.columns[0], ascending=False)
        add(draw, term, ordered, link.effect_name)
    if scores is not None:
        add(_gains, f"Gain over {scores.index[0]}", scores.iloc[1:], "Deviance removed, %")
    if not drawings:
        raise HiercredError("The fits have only an intercept, so there is nothing to plot.")
    for axes, drawing in zip(canvas.panels(ax, len(drawings), (5.0, 3.8)), drawings, strict=False):
        figure = drawing(axes)
    return figure


def _gains(ax: Any, title: str, table: pd.DataFrame, unit: str, styles: Mapping[str, Any]) -> Any:
    """A line per member, with its gain and that gain's interval."""
    line, gain = -np.arange(len(table)), table["gain"].to_numpy()
    margin = normal_quantile(0.05) * table["gain_se"].to_numpy()
    colours = [styles[name]["color"] for name in table.index]
    ax.hlines(line, gain - margin, gain + margin, colours, alpha=0.5)
    ax.scatter(gain, line, 36, colours, zorder=3)
    ax.axvline(0, color=GREY, linewidth=0.8)
    canvas.name_ticks(ax.yaxis, line, table.index, fontsize="small")
    ax.set_ylim(0.4 - len(table), 0.6)
    return canvas.finish(ax, title, f"{unit}, with 95% interval", "")


def _dots(ax: Any, title: str, table: pd.DataFrame, unit: str, styles: Mapping[str, Any]) -> Any:
    """A line per row, with a point per fit."""
    line, fits = -np.arange(len(table)), table.shape[1]
    nudges = ((fits - 1) / 2 - np.arange(fits)) * min(0.12, 0.6 / fits)
    legend = [
        (ax.scatter(values, line + nudge, canvas.marker_size(table.size), **styles[name]), name)
        for (name, values), nudge in zip(table.items(), nudges, strict=True)
    ]
    ax.axvline(
        float(unit in (Link.LOG.effect_name, Link.LOGIT.effect_name)), color=GREY, linewidth=0.8
    )
    step = -(-len(table) // (MAX_LABELS // 2))
    canvas.name_ticks(ax.yaxis, line[::step], table.index[::step], fontsize="small")
    ax.set_ylim(0.4 - len(table), 0.6)
    corner = "best" if len(table) <= MAX_LABELS else "lower right"
    return canvas.finish(ax, title, unit, "", legend, loc=corner)


def _curves(
    ax: Any,
    title: str,
    table: pd.DataFrame,
    unit: str,
    styles: Mapping[str, Any],
    effects: ColumnEffects,
) -> Any:
    """A line per fit along a number. Special values and the blank stand beside it."""
    along, apart = table.iloc[: effects.along], table.iloc[effects.along :]
    x = along.index.to_numpy(float)
    legend = [(ax.plot(x, y, color=styles[name]["color"])[0], name) for name, y in along.items()]
    number_axis(ax, x, bool((x % 1 == 0).all()), effects.is_log)
    places, _ = make_room(ax, list(apart.index), x)
    for name, y in apart.items():
        ax.scatter(places, y, 30, **styles[name])
    ax.axhline(1.0, color=GREY, linewidth=0.8)
    return canvas.finish(ax, title, "", unit, legend)


def _scatter(ax: Any, title: str, table: pd.DataFrame, unit: str, styles: Mapping[str, Any]) -> Any:
    """Each other fit against the first."""
    (first, x), *others = table.items()
    legend = [
        (ax.scatter(x, y, canvas.marker_size(len(x)), **styles[name]), name) for name, y in others
    ]
    ax.axline((x.mean(), x.mean()), slope=1, color=GREY, linewidth=0.8, zorder=0)
    return canvas.finish(
        ax, title, f"{unit} in {first}", f"{unit} in the other fits", legend, loc="upper left"
    )
