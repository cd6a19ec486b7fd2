"""Draw a shrunk table: its levels or bands, or for a pair a line per level or a heat map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hiercred.analysis.levels import name_of
from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.panels.factors import draw_levels
from hiercred.analysis.plots.panels.fixed_part import Relativities
from hiercred.analysis.relativities.fit_terms import are_shrunk_to_nothing, columns_at
from hiercred.arrays import Floats
from hiercred.formula.design.shrunk import TableAxis
from hiercred.results.record import Record

MOST_LINES = 6


@dataclass(frozen=True)
class PairSide:
    """One side of a table of two keys."""

    title: str
    names: list[Any]
    ordered: int  # so many levels, from the first, lie along a scale

    @property
    def size(self) -> int:
        return len(self.names)


def draw_table(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    design, (term,) = record.predictor.design, terms
    table, experience = design.shrunk[term], record.variable_experience.get(term)
    columns = columns_at(design, terms, {term: table.root}, len(table.root))
    cells = Relativities.of(record, columns, alpha)
    if are_shrunk_to_nothing(record, terms):
        canvas.remark(ax, canvas.SHRUNK_TO_NOTHING)
    first, *others = map(_side, table.axes)
    if others:
        return draw_pair(ax, cells, table.weights, first, *others)
    legend = draw_levels(ax, cells, experience)
    canvas.name_levels(ax, first.names)
    canvas.draw_exposure(ax, np.arange(len(table.weights)), table.weights, 0.7)
    return legend


def _side(axis: TableAxis) -> PairSide:
    is_whole = axis.variable.whole and axis.variable.expression.is_column
    names = [name_of(label, is_whole) for label in axis.labels]
    ordered = axis.size - len(axis.rows_apart) if axis.is_ordered else 0
    return PairSide(axis.variable.expression.name, names, ordered)


def draw_pair(
    ax: Any, cells: Relativities, weights: Floats | None, first: PairSide, second: PairSide
) -> list[Any]:
    """Draw the cells of two keys, of which the second varies fastest."""
    # The longer side runs along the x axis. If both are short, a side with an order does.
    place = np.arange(len(cells.linear)).reshape(first.size, second.size)
    are_short = max(first.size, second.size) <= MOST_LINES
    ranks = [(are_short and side.ordered > 0, side.size) for side in (first, second)]
    across, along = first, second
    if ranks[0] >= ranks[1]:
        across, along, place = second, first, place.T
    if across.size <= MOST_LINES:
        _draw_lines(ax, cells, place, across, along.ordered)
        if weights is not None:
            canvas.draw_exposure(ax, np.arange(along.size), weights[place].sum(axis=0), 0.7)
    else:
        own_weights = None if weights is None else weights[place]
        _draw_heat_map(ax, cells.take(place), own_weights, across)
    canvas.name_levels(ax, along.names)
    ax.set_xlabel(along.title)
    return []


def _draw_lines(
    ax: Any, cells: Relativities, place: np.ndarray, across: PairSide, ordered: int
) -> None:
    """A line joins only the levels that lie along a scale."""
    x, legend = np.arange(place.shape[1]), []
    for number, (name, own) in enumerate(zip(across.names, place, strict=True)):
        colour, aside = canvas.colour(number), 0.5 * ((number + 0.5) / len(place) - 0.5)
        parts = [(x[:ordered], ".-"), (x[ordered:], ".")]
        lines = [
            ax.plot(part + aside, cells.fitted[own[part]], style, color=colour)[0]
            for part, style in parts
            if len(part)
        ]
        ax.vlines(x + aside, *cells.interval[:, own], color=colour, alpha=0.25, linewidth=1)
        legend.append((lines[0], canvas.label(name)))
    cells.set_scale(ax)
    style = {"ncols": 3, "framealpha": 0.7, "columnspacing": 1, "handletextpad": 0.4}
    canvas.add_legend(ax, legend, loc="best", title=across.title, title_fontsize="small", **style)


def _draw_heat_map(ax: Any, cells: Relativities, weights: Floats | None, across: PairSide) -> None:
    """A dot in each cell has an area in proportion to the cell's exposure."""
    linear = cells.linear
    colours = canvas.diverging(float(np.nanmax(abs(linear))), is_relative=True)
    image = ax.imshow(cells.fitted, origin="lower", aspect="auto", **colours)
    canvas.draw_key(ax, image, cells.link)
    if weights is not None and max(linear.shape) <= canvas.MAX_LABELS:
        y, x = np.indices(linear.shape).reshape(2, -1)
        sizes = min(200 / linear.shape[1], 130 / linear.shape[0]) ** 2 * weights / weights.max()
        ax.scatter(x, y, sizes.ravel(), "black", alpha=0.4, linewidths=0)
        if not ax.get_title("right"):
            canvas.remark(ax, "dots: exposure")
    step = -(-across.size // 15)
    canvas.name_ticks(ax.yaxis, range(0, across.size, step), across.names[::step], fontsize="small")
    ax.set_ylabel(across.title)
