"""Draw the curve of a numeric column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas, fixed_part
from hiercred.analysis.plots.canvas import COLOURS, LIGHT
from hiercred.arrays import Floats
from hiercred.formula.design.shrunk import ShrunkVariable
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.formula.design.variables import Variable
from hiercred.results.record import Record

_POINTS = 400  # along a curve


def draw_curve(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw the sum of a column's terms, relative to where its exposure is heaviest."""
    design = record.predictor.design
    variables = {name: design.variables[name] for term in terms for name in design.terms()[term]}
    name, variable = next(iter(variables.items()))
    (column,), edges, x = variable.expression.columns, variable.edges, _points(variable)
    centres: Floats = (edges[:-1] + edges[1:]) / 2
    width = edges[1] - edges[0]
    for term in design.shrunk.keys() & terms:
        if (listed := listed_values(design.shrunk[term])) is not None:
            # Single values stand out, which bands of the experience would hide.
            name, centres, x = term, listed, listed
            width = max(np.diff(listed).min(initial=width), np.ptp(x) / 200)
    experience = record.variable_experience.get(name)
    weights = variables[name].weights if experience is None else experience.weight
    values = {n: v.evaluate({column: x})[0] for n, v in variables.items()}
    columns = fixed_part.columns_at(design, terms, values, len(x))
    columns = columns - [np.interp(centres[weights.argmax()], x, along) for along in columns.T]
    curve = fixed_part.Relativities.of(record, columns, alpha)

    legend = _draw_line(ax, x, curve, alpha)
    on_curve = np.interp(centres, x, curve.linear)
    legend += fixed_part.draw_observed(ax, curve, centres, on_curve, experience)
    ax.xaxis.get_major_locator().set_params(integer=variable.whole)
    if abs(x).max() >= 10_000:  # a year keeps its digits together
        ax.xaxis.get_major_locator().set_params(nbins=5)
        ax.xaxis.set_major_formatter(lambda value, _: canvas.short_number(value))
    filled = weights > 0
    canvas.draw_exposure(ax, centres[filled], weights[filled], 0.9 * width)
    return legend


def listed_values(table: ShrunkVariable) -> Floats | None:
    """The values of x, if the table is ``shrink(factor(x))`` of a numeric column."""
    axis, *others = table.axes
    if others or axis.cuts is not None or list(table.kinds.values()) != [["numbers"]]:
        return None
    if axis.labels.dtype.kind not in "iuf":
        return None
    values = axis.labels.to_numpy(float)
    codes = axis.codes({table.expression.columns[0]: values})[0]
    is_itself = np.array_equal(codes, np.arange(axis.size)) and (np.diff(values) > 0).all()
    return values if is_itself else None


def draw_smooth(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw a smooth of a date or of several columns along its argument, relative to its average."""
    design, (term,) = record.predictor.design, terms
    smooth = design.smooths[term]
    x = np.linspace(*smooth.ranges[0], _POINTS)
    values = {term: smooth.splines.at(x[:, None]) @ smooth.transform}
    columns = fixed_part.columns_at(design, terms, values, len(x))
    curve = fixed_part.Relativities.of(record, columns, alpha)
    legend = _draw_line(ax, _as_dates(smooth, x), curve, alpha)
    curve.set_scale(ax, np.zeros(0))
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


def _draw_line(ax: Any, x: Any, curve: fixed_part.Relativities, alpha: float) -> list[Any]:
    legend = [(ax.plot(x, curve.fitted, color=COLOURS[0], zorder=3)[0], "Fitted")]
    if (curve.margin > 0).any():
        band = ax.fill_between(x, *curve.interval, color=LIGHT, alpha=0.5, linewidth=0)
        legend.append((band, canvas.interval_name(alpha)))
    return legend


def _points(variable: Variable) -> Floats:
    low, high = variable.span
    if variable.whole and high - low < _POINTS:
        return np.arange(low, high + 1)
    return np.linspace(low, high, _POINTS)
