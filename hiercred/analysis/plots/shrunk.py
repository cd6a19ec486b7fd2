"""Draw a shrunk table: its levels or bands, or for a pair a line per level or a heat map."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.analysis.plots import canvas, fixed_part
from hiercred.analysis.plots.factors import draw_levels
from hiercred.arrays import Floats
from hiercred.columns.bands import level_name
from hiercred.formula.design.shrunk import TableAxis
from hiercred.results.record import Record

_MOST_LINES = 6


def draw_table(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    design, (term,) = record.predictor.design, terms
    table = design.shrunk[term]
    columns = fixed_part.columns_at(design, terms, {term: table.root}, len(table.root))
    cells = fixed_part.Relativities.of(record, columns, alpha)
    if len(table.axes) == 1:
        legend = draw_levels(ax, cells, record.variable_experience.get(term), alpha)
        canvas.name_levels(ax, _names(table.axes[0]))
        canvas.draw_exposure(ax, np.arange(len(table.weights)), table.weights, 0.7)
        return legend

    # The longer side runs along the x axis. If both are short, a side with an order does.
    first, second = table.axes
    place = np.arange(len(table.weights)).reshape(first.size, second.size)
    are_short = max(first.size, second.size) <= _MOST_LINES
    ranks = [(are_short and axis.is_ordered, axis.size) for axis in table.axes]
    across, along = first, second
    if ranks[0] >= ranks[1]:
        across, along, place = second, first, place.T
    if across.size <= _MOST_LINES:
        _draw_lines(ax, cells, place, across, along.is_ordered)
        canvas.draw_exposure(ax, np.arange(along.size), table.weights[place].sum(axis=0), 0.7)
    else:
        _draw_heat_map(ax, cells.linear[place], table.weights[place], across)
    canvas.name_levels(ax, _names(along))
    ax.set_xlabel(along.variable.expression.name)
    return []


def _names(axis: TableAxis) -> list[Any]:
    if axis.cuts is None:
        return list(axis.labels)
    is_whole = axis.variable.whole and axis.variable.expression.is_column
    return [level_name(band, is_whole) for band in axis.labels] if len(axis.cuts) else ["all"]


def _draw_lines(
    ax: Any, cells: fixed_part.Relativities, place: np.ndarray, across: TableAxis, is_ordered: bool
) -> None:
    """Labels have no order, so no line joins them."""
    x, legend = np.arange(place.shape[1]), []
    for number, (name, own) in enumerate(zip(_names(across), place, strict=True)):
        colour, aside = canvas.colour(number), 0.5 * ((number + 0.5) / len(place) - 0.5)
        (line,) = ax.plot(x + aside, cells.fitted[own], ".-" if is_ordered else ".", color=colour)
        ax.vlines(x + aside, *cells.interval[:, own], color=colour, alpha=0.25, linewidth=1)
        legend.append((line, canvas.label(name)))
    cells.set_scale(ax, np.zeros(0))
    style = {"ncols": 3, "framealpha": 0.7, "columnspacing": 1, "handletextpad": 0.4}
    title = across.variable.expression.name
    canvas.add_legend(ax, legend, loc="best", title=title, title_fontsize="small", **style)


def _draw_heat_map(ax: Any, linear: Floats, weights: Floats, across: TableAxis) -> None:
    """A dot in each cell has an area in proportion to the cell's exposure."""
    colours = canvas.diverging(abs(linear).max(), is_relative=True)
    canvas.draw_key(ax, ax.imshow(np.exp(linear), origin="lower", aspect="auto", **colours), True)
    y, x = np.indices(linear.shape).reshape(2, -1)
    largest = min(200 / linear.shape[1], 130 / linear.shape[0]) ** 2
    ax.scatter(x, y, largest * weights.ravel() / weights.max(), "black", alpha=0.4, linewidths=0)
    step = -(-across.size // 15)
    canvas.name_ticks(
        ax.yaxis, range(0, across.size, step), _names(across)[::step], fontsize="small"
    )
    ax.set_ylabel(across.variable.expression.name)
    ax.set_title("dots: exposure", loc="right", fontsize="small", color=canvas.GREY)
