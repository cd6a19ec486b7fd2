"""Draw the relativities of a factor's levels."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, LIGHT
from hiercred.analysis.plots.panels import fixed_part
from hiercred.analysis.relativities.fit_terms import columns_at
from hiercred.results.record import Experience, Record
from hiercred.results.tables import rating


def draw_factor(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    """Draw a fixed factor, or the combinations of several."""
    design, (term,) = record.predictor.design, terms
    variables = {name: design.variables[name] for name in design.terms()[term]}
    table = rating.fixed_table(record.predictor, term).table
    lines = np.unravel_index(np.arange(len(table)), [len(v.weights) for v in variables.values()])
    values = dict(zip(variables, lines, strict=True))
    columns = columns_at(design, terms, values, len(table))
    columns[table.iloc[:, 0].isna().to_numpy()] = np.nan  # the data do not determine these
    levels = fixed_part.Relativities.of(record, columns, alpha)
    (name, variable), *others = variables.items()
    experience = None if others else record.variable_experience.get(name)
    legend = draw_levels(ax, levels, experience)
    canvas.name_levels(ax, table.index)
    if not others:
        canvas.draw_exposure(ax, np.arange(len(table)), variable.weights, 0.7)
    return legend


def draw_levels(
    ax: Any, levels: fixed_part.Relativities, experience: Experience | None, name: str = "Fitted"
) -> list[Any]:
    x = np.arange(len(levels.linear))
    bars = ax.vlines(x, *levels.interval, color=LIGHT, linewidth=canvas.line_width(len(x)))
    size = canvas.marker_size(len(x))
    points = ax.scatter(x, levels.fitted, size, COLOURS[0], linewidths=0, zorder=3)
    # A level's observed relativity often equals its fitted one, so it stands a little aside.
    observed = fixed_part.draw_observed(ax, levels, x + 0.2, levels.linear, experience)
    interval = [(bars, levels.interval_name)] if levels.has_interval else []
    return [(points, name), *interval, *observed]
