"""Draw the curve of a numeric column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, LIGHT
from hiercred.analysis.plots.panels import fixed_part
from hiercred.analysis.relativities.fit_terms import (
    POINTS,
    are_shrunk_to_nothing,
    columns_at,
    columns_at_rows,
    curve_points,
    is_logarithmic,
    listed_values,
    own_errors,
)
from hiercred.arrays import Floats
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.results.record import Record

_APART = 0.13  # the room for each level that stands beside a curve, as a share of the curve's


def draw_curve(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw the sum of a column's terms, relative to where its exposure is heaviest."""
    design = record.predictor.design
    variables = {name: design.variables[name] for term in terms for name in design.terms()[term]}
    name, variable = next(iter(variables.items()))
    is_log = is_logarithmic(variables.values())
    (column,), edges, x = (
        variable.expression.columns,
        variable.edges,
        curve_points(variable, is_log),
    )
    if is_log:
        edges = edges.clip(min=x[0])
    centres, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    for term in design.shrunk.keys() & terms:
        if (listed := listed_values(design.shrunk[term])) is not None:
            # Single values stand out, which bands of the experience would hide.
            name, centres, x = term, listed, listed
            widths = np.full(len(x), max(np.diff(x).min(initial=widths[0]), np.ptp(x) / 200))
    experience = record.variable_experience.get(name)
    weights = variables[name].weights if experience is None else experience.weight
    columns = columns_at_rows(design, terms, pd.DataFrame({column: x}))
    base = centres[weights.argmax()]
    columns = columns - [np.interp(base, x, along) for along in columns.T]
    curve = fixed_part.Relativities.of(record, columns, alpha)
    if are_shrunk_to_nothing(record, terms):
        errors = np.interp(x, centres[weights > 0], own_errors(record, weights[weights > 0]))
        curve = curve.with_own_errors(errors, alpha)
        canvas.remark(ax, canvas.SHRUNK_TO_NOTHING)

    legend = _draw_line(ax, x, curve)
    on_curve = np.interp(centres, x, curve.linear)
    legend += fixed_part.draw_observed(ax, curve, centres, on_curve, experience)
    ax.set_ylabel(f"{ax.get_ylabel()}, against {canvas.short_number(float(f'{base:.5g}'))}")
    number_axis(ax, x, variable.whole, is_log)
    filled = weights > 0
    canvas.draw_exposure(ax, centres[filled], weights[filled], 0.9 * widths[filled])
    return legend


def number_axis(ax: Any, x: Floats, is_whole: bool, is_log: bool) -> None:
    """Set the scale and the ticks of an x axis that runs over these numbers."""
    if is_log and x[0] > 0:
        ax.set_xscale("log")
        canvas.plain_log_ticks(ax.xaxis, x[0], x[-1], most=5)
    elif is_log:  # as for log(1 + x)
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter(lambda value, _: canvas.short_number(value))
    else:
        ax.xaxis.get_major_locator().set_params(integer=is_whole)
        if abs(x).max() >= 10_000:  # a year keeps its digits together
            ax.xaxis.get_major_locator().set_params(nbins=5)
            ax.xaxis.set_major_formatter(lambda value, _: canvas.short_number(value))


def draw_apart(
    ax: Any, levels: fixed_part.Relativities, names: list[Any], x: Floats
) -> tuple[Floats, Floats]:
    """Draw special values and the blank beyond the end of a curve. Give their places and widths."""
    places, widths = make_room(ax, names, x)
    if names:
        ax.vlines(places, *levels.interval, color=LIGHT, linewidth=2)
        ax.scatter(places, levels.fitted, 30, COLOURS[0], linewidths=0, zorder=3)
    return places, widths


def make_room(ax: Any, names: list[Any], x: Floats) -> tuple[Floats, Floats]:
    """Extend an axis of the numbers ``x`` by a named place for each level that is not on it."""
    if not names:
        return np.zeros(0), np.zeros(0)
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(x[[0, -1]])
    step = _APART * (high - low)
    positions = high + step * (1.2 + np.arange(len(names)))
    places, left, right = (scale.inverted().transform(positions + step * k) for k in (0, -0.2, 0.2))
    ax.axvline(scale.inverted().transform([high + 0.4 * step])[0], color=GREY, lw=0.6, ls=":")
    ax.set_xlim(scale.inverted().transform([low - 0.3 * step, positions[-1] + 0.7 * step]))
    ticks = [tick for tick in ax.get_xticks() if ax.get_xlim()[0] <= tick <= x[-1]]
    labels = [*ax.xaxis.get_major_formatter().format_ticks(ticks), *names]
    canvas.name_ticks(ax.xaxis, [*ticks, *places], labels, fontsize="small")
    return places, right - left


def draw_smooth(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw a smooth of a date or of several columns along its argument, relative to its average."""
    design, (term,) = record.predictor.design, terms
    smooth = design.smooths[term]
    x = np.linspace(*smooth.ranges[0], POINTS)
    values = {term: smooth.splines.at(x[:, None]) @ smooth.transform}
    columns = columns_at(design, terms, values, len(x))
    curve = fixed_part.Relativities.of(record, columns, alpha)
    legend = _draw_line(ax, _as_dates(smooth, x), curve)
    curve.set_scale(ax)
    if _is_of_dates(smooth):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return legend


def _is_of_dates(smooth: SmoothVariable) -> bool:
    (argument,), (column, *others) = smooth.call.arguments, smooth.expression.columns
    is_days = not others and argument.code == f"as_numeric(Q({column!r}))"
    return is_days and smooth.kinds[column][0].startswith("dates")


def _as_dates(smooth: SmoothVariable, x: Floats) -> Any:
    return pd.to_datetime(x, unit="D").round("s") if _is_of_dates(smooth) else x


def _draw_line(ax: Any, x: Any, curve: fixed_part.Relativities) -> list[Any]:
    legend = [(ax.plot(x, curve.fitted, color=COLOURS[0], zorder=3)[0], "Fitted")]
    if curve.has_interval:
        band = ax.fill_between(x, *curve.interval, color=LIGHT, alpha=0.5, linewidth=0)
        legend.append((band, curve.interval_name))
    return legend
