"""Draw the curve of a numeric column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import name_of
from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, LIGHT
from hiercred.analysis.plots.panels import fixed_part
from hiercred.analysis.relativities import fit_terms
from hiercred.arrays import Codes, Floats
from hiercred.columns.missing import MISSING
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.results.record import Experience, Record

_APART = 0.13  # the room for each level that stands beside a curve, as a share of the curve's


def draw_curve(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw the sum of a column's terms, relative to where its exposure is heaviest."""
    design = record.predictor.design
    variables = fit_terms.plain_variables(design, terms)
    apart, is_log = fit_terms.labels_apart(variables), fit_terms.is_logarithmic(variables)
    cells = _CurveCells.of(record, terms, apart, is_log)
    (column,), x = variables[0].expression.columns, cells.points
    columns = fit_terms.columns_at_rows(design, terms, fit_terms.rows_at(column, [*x, *apart]))
    is_along = cells.apart < 0
    base = cells.centres[np.where(is_along, cells.weights, -1).argmax()]
    columns = columns - [np.interp(base, x, along) for along in columns[: len(x)].T]
    every = fixed_part.Relativities.of(record, columns, alpha)
    curve, beside = every.take(slice(len(x))), every.take(slice(len(x), None))
    if fit_terms.are_shrunk_to_nothing(record, terms):
        canvas.remark(ax, canvas.SHRUNK_TO_NOTHING)

    legend = _draw_line(ax, x, curve)
    number_axis(ax, x, variables[0].whole, is_log)
    places, widths = draw_apart(ax, beside, [name_of(label) for label in apart], x)

    def by_cell(along: Floats, of_apart: Floats) -> Floats:
        return np.where(is_along, along, np.append(of_apart, np.nan)[cells.apart])

    centres = by_cell(cells.centres, places)
    linear = by_cell(np.interp(cells.centres, x, curve.linear), beside.linear)
    legend += fixed_part.draw_observed(ax, every, centres, linear, cells.experience)
    ax.set_ylabel(f"{ax.get_ylabel()}, against {canvas.short_number(float(f'{base:.5g}'))}")
    filled, widths = cells.weights > 0, by_cell(0.9 * cells.widths, widths)
    canvas.draw_exposure(ax, centres[filled], cells.weights[filled], widths[filled])
    return legend


@dataclass(frozen=True, kw_only=True)
class _CurveCells:
    """The bands or values of a column by which a fit has kept its experience."""

    points: Floats  # at which the curve is drawn
    centres: Floats
    widths: Floats
    apart: Codes  # a cell's place among the special values and the blank, or -1
    weights: Floats
    experience: Experience | None

    @classmethod
    def of(cls, record: Record, terms: list[str], apart: list[Any], is_log: bool) -> _CurveCells:
        design = record.predictor.design
        names = [name for term in terms for name in design.terms()[term]]
        curves = [name for name in names if len(design.variables[name].span)]
        name = max(curves, key=lambda name: len(design.variables[name].apart))
        variable = design.variables[name]
        special = [label for label in apart if label is not MISSING]
        points = np.setdiff1d(fit_terms.curve_points(variable, is_log), special)
        edges = variable.edges.clip(min=variable.span[0]) if is_log else variable.edges
        centres, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
        labels = [None] * len(centres) + variable.apart.labels
        for term in design.shrunk.keys() & terms:
            if (listed := fit_terms.listed_values(design.shrunk[term])) is not None:
                # Single values stand out, which bands of the experience would hide.
                name, centres, points = term, listed, np.setdiff1d(listed, special)
                width = max(np.diff(points).min(initial=widths.max()), np.ptp(points) / 200)
                widths, labels = (
                    np.full(len(listed), width),
                    list(design.shrunk[term].axes[0].labels),
                )
        experience, rest = record.variable_experience.get(name), (0, len(labels) - len(centres))
        return cls(
            points=points,
            centres=np.pad(centres, rest),
            widths=np.pad(widths, rest),
            apart=pd.Index(apart, dtype=object).get_indexer(pd.Index(labels, dtype=object)),
            weights=design.variables[name].weights if experience is None else experience.weight,
            experience=experience,
        )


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
    x = np.linspace(*smooth.ranges[0], fit_terms.POINTS)
    cells = np.eye(smooth.width)[smooth.width - len(smooth.apart) :]
    values = np.vstack([smooth.splines.at(x[:, None]) @ smooth.transform, cells])
    columns = fit_terms.columns_at(design, terms, {term: values}, len(values))
    every = fixed_part.Relativities.of(record, columns, alpha)
    legend = _draw_line(ax, _as_dates(smooth, x), every.take(slice(len(x))))
    every.set_scale(ax)
    if _is_of_dates(smooth):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    draw_apart(ax, every.take(slice(len(x), None)), smooth.apart.labels, x)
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
