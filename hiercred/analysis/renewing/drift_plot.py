"""Draw what `monitor` found: actual over expected, by level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import Split
from hiercred.analysis.plots import canvas

_MOST_PANELS, _MOST_LEVELS = 6, 40


def draw_drift(
    columns: Sequence[tuple[str, Split, pd.DataFrame, bool]], overall: float, alpha: float, ax: Any
) -> Any:
    """Each column has its name, its levels, their figures, and whether it has drifted."""
    every = canvas.panels(ax, min(len(columns), _MOST_PANELS), (6.0, 4.2))
    for panel, (name, levels, table, has_drifted) in zip(every, columns, strict=False):
        title = f"{name}: {'has drifted' if has_drifted else 'no drift was found'}"
        shown = np.arange(len(table))
        if len(table) > _MOST_LEVELS and not levels.ordered:
            shown = np.sort(np.argsort(-table["expected"].to_numpy())[:_MOST_LEVELS])
            title += f" (the largest {_MOST_LEVELS} of {len(table):,})"
        legend = _draw_levels(panel, table.iloc[shown], overall, alpha)
        names = levels.names
        canvas.name_levels(panel, [names[level] for level in shown], _MOST_LEVELS)
        figure = canvas.finish(panel, title, name, "Actual / expected")
    canvas.legend_below(every, legend)
    return figure


def _draw_levels(ax: Any, table: pd.DataFrame, overall: float, alpha: float) -> list[Any]:
    x, ratio = np.arange(len(table)), table["ratio"].to_numpy()
    width, size = canvas.line_width(len(x)), canvas.marker_size(len(x))
    bars = ax.vlines(x, table["lower"], table["upper"], color=canvas.LIGHT, linewidth=width)
    points = ax.scatter(x, ratio, size, canvas.COLOURS[0], linewidths=0, zorder=3)
    level = ax.axhline(overall, color=canvas.COLOURS[1], linestyle="--", linewidth=1)
    ax.axhline(1, color=canvas.GREY, linewidth=0.8)
    in_view = np.concatenate([ratio, table[["lower", "upper"]].median(), [1, overall]])
    reach = min(table["upper"].max(), 1.5 * in_view.max())  # a thin level's interval runs off
    ax.set_ylim(canvas.padded(canvas.limits(np.append(in_view, [table["lower"].min(), reach]))))
    return [(points, "Actual / expected"), (bars, canvas.interval_name(alpha)), (level, "Overall")]
