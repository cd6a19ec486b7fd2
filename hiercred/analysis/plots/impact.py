"""The plot of `impact`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import name_of
from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, MAX_LABELS, PALE

_NAMES_PER_INCH = 9.5


def plot_impact(table: pd.DataFrame, by_change: bool, ax: Any) -> Any:
    """Bars of exposure. Over them go the loss ratios by band of change, or the change by level."""
    from matplotlib.ticker import PercentFormatter

    (ax,) = canvas.panels(ax, size=(7.0, 4.8))
    name = "Change of premium" if by_change else canvas.label(tuple(table.index.names))
    title = "Impact by band of change" if by_change else f"Impact by {name}"
    if len(table) > MAX_LABELS:
        title += f" (the {MAX_LABELS} heaviest of {len(table):,})"
        table = table[table["exposure"].rank(method="first", ascending=False) <= MAX_LABELS]
    curves = {"Change of premium": table["change"]}
    if by_change:
        sides = ("current", "new") if "loss" in table else ()
        curves = {f"At {side} premiums": table[f"{side}_loss_ratio"] for side in sides}

    x = np.arange(len(table))
    behind = ax.twinx() if curves else ax
    bars = behind.bar(x, table["share"], 0.8, color=PALE if curves else COLOURS[0])
    legend = [
        (ax.plot(x, values, "o-" if by_change else "o", color=colour)[0], label)
        for (label, values), colour in zip(curves.items(), COLOURS, strict=False)
    ]
    for axes in (ax, behind):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
    most = int(min(MAX_LABELS, 1 + _NAMES_PER_INCH * canvas.inches_across(ax)))
    canvas.name_levels(ax, [tuple(map(name_of, line)) for line in zip(*levels, strict=True)], most)
    if not curves:
        return canvas.finish(ax, title, name, "Share of exposure")
    if by_change:
        overall = table["loss"].sum() / table["new"].sum()
        line = ax.axhline(overall, color=GREY, linewidth=0.8)
        legend.append((line, f"Whole book, at new premiums: {overall:.0%}"))
    else:
        ax.axhline(0.0, color=GREY, linewidth=0.8)
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, -0.01), max(high, 0.01))  # so that rounding does not look like change
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    behind.set(ylabel="Share of exposure", ylim=(0, 1.4 * table["share"].max()))
    behind.spines["top"].set_visible(False)
    measure = "Loss ratio" if by_change else "Change of premium"
    figure = canvas.finish(ax, title, name, measure)
    canvas.legend_below([ax], [*legend, (bars, "Exposure")])
    return figure
