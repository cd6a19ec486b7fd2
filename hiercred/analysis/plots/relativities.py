"""The plot of the fixed factors and curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, LIGHT
from hiercred.analysis.plots.fixed_part import columns_at, standard_errors
from hiercred.arrays import Floats
from hiercred.errors import HiercredError, choose
from hiercred.formula.design.design import Design
from hiercred.formula.design.names import plain_names
from hiercred.formula.design.variables import Variable
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.record import Record
from hiercred.results.tables import rating

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 400  # along a curve
_WIDEST = 3  # on the log scale: a wider margin, as of a level without claims, says nothing
_BELOW = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.06),
    "ncols": 4,
    "frameon": False,
    "columnspacing": 1,
    "handletextpad": 0.4,
}
_THIN = 0.002  # a band with a smaller share of the exposure does not stretch the scale


@dataclass(frozen=True)
class _Panel:
    title: str
    terms: list[str]
    draw: Callable[[Any, Record, list[str], float], list[Any]]  # it gives its legend


def plot_relativities(
    fit: Fit, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot the fixed factors' relativities (or effects) with intervals, over their exposure.

    A numeric column gets one curve for all its terms, relative to where its exposure is heaviest.
    Beside it stand the observed relativities: the curve times each band's actual over expected.
    Interactions with a numeric column are left out, and `plot_map` shows surfaces.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        One factor or numeric column. By default each gets a panel.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional
        Where to draw, if there is one panel.

    Returns
    -------
    Figure

    Examples
    --------
    >>> formula = "loss_cost ~ area + s(driver_age) + (1 | make)"
    >>> fit = hc.glmc(formula, hc.datasets.motor(), weights="exposure", power=1.5)
    >>> hc.plot_relativities(fit, "driver_age").savefig("age.png")
    """
    record = record_of(fit)
    predictor = record.predictor
    normal_quantile(alpha)  # refuses a bad one before a figure is opened
    is_random = term in [effects.name for effects in predictor.terms]
    if is_random and term not in predictor.design.columns:
        raise HiercredError(f"{term!r} is a random term. plot_ranef and plot_shrinkage show it.")
    panels = _choose_panels(predictor.design, term)
    if ax is not None and len(panels) > 1:
        raise HiercredError(f"One ax holds one factor. Name one of {[p.title for p in panels]}.")
    has_legend = False
    for panel, axes in zip(panels, canvas.panels(ax, len(panels), (5.5, 3.8)), strict=True):
        legend = panel.draw(axes, record, panel.terms, alpha)
        axes.axhline(predictor.inverse_link(0.0), color=GREY, linewidth=0.8)
        unit = "Relativity" if predictor.log_link else "Effect"
        figure = canvas.finish(axes, panel.title, "", unit, () if has_legend else legend, **_BELOW)
        has_legend |= bool(legend)
    return figure


def _choose_panels(design: Design, term: str | None) -> list[_Panel]:
    panels: list[_Panel] = []
    curves: dict[str, _Panel] = {}
    names = plain_names(design)
    for name, variable_names in design.terms().items():
        variables = [design.variables[v] for v in variable_names]
        if all(variable.levels is not None for variable in variables):
            panels.append(_Panel(names[name], [name], _draw_levels))
        elif len(variables) == 1 and len(variables[0].span):
            (column,) = variables[0].expression.columns
            if column not in curves:
                curves[column] = _Panel(column, [], _draw_curve)
                panels.append(curves[column])
            curves[column].terms.append(name)
    if term in design.smooths and not len(design.smooths[term].span):
        raise HiercredError(f"{term} has two columns. plot_map shows it.")
    if not panels:
        raise HiercredError(
            "The fit has no fixed factor that stands alone or with other factors. plot_ranef "
            "shows the random terms, and plot_map a surface."
        )
    if term is None:
        return panels
    by_name = {name: panel for panel in panels for name in (panel.title, *panel.terms)}
    choose("term", term, by_name)
    return [by_name[term]]


def _margins(record: Record, combinations: Floats, alpha: float) -> Floats:
    margin = normal_quantile(alpha) * standard_errors(record, combinations)
    return np.where(margin < _WIDEST, margin, np.nan) if record.predictor.log_link else margin


def _draw_levels(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    design, (term,) = record.predictor.design, terms
    variables = {name: design.variables[name] for name in design.terms()[term]}
    table = rating.fixed_table(record.predictor, term).table
    x, value = np.arange(len(table)), table.iloc[:, 0].to_numpy()
    lines = np.unravel_index(x, [len(v.weights) for v in variables.values()])
    columns = columns_at(design, terms, dict(zip(variables, lines, strict=True)), len(x))
    margin = _margins(record, columns, alpha)
    ends = [record.move(value, side * margin) for side in (-1, 1)]
    ax.vlines(x, *ends, color=LIGHT, linewidth=canvas.line_width(len(x)))
    ax.scatter(x, value, canvas.marker_size(len(x)), COLOURS[0], linewidths=0, zorder=3)
    canvas.name_levels(ax, table.index)
    if len(variables) == 1:
        canvas.draw_exposure(ax, x, next(iter(variables.values())).weights, 0.7)
    return []


def _draw_curve(ax: Any, record: Record, terms: list[str], alpha: float) -> list[Any]:
    predictor, design = record.predictor, record.predictor.design
    variables = {name: design.variables[name] for term in terms for name in design.terms()[term]}
    name, variable = next(iter(variables.items()))
    (column,), edges, filled = variable.expression.columns, variable.edges, variable.weights > 0
    centres, weights = ((edges[:-1] + edges[1:]) / 2)[filled], variable.weights[filled]
    x = _points(variable)
    values = {n: v.evaluate({column: x})[0] for n, v in variables.items()}
    columns = columns_at(design, terms, values, len(x))
    columns = columns - [np.interp(centres[weights.argmax()], x, along) for along in columns.T]
    linear, margin = columns @ predictor.coefficients, _margins(record, columns, alpha)
    curve, low, high = (predictor.inverse_link(linear + shift) for shift in (0, -margin, margin))

    legend = [(ax.plot(x, curve, color=COLOURS[0], zorder=3)[0], "Fitted")]
    if (margin > 0).any():
        band = ax.fill_between(x, low, high, color=LIGHT, alpha=0.5, linewidth=0)
        legend.append((band, canvas.interval_name(alpha)))
    is_thick = weights >= _THIN * weights.sum()
    in_view = [curve, *(np.interp(centres[is_thick], x, end) for end in (low, high))]
    experience = record.variable_experience.get(name)
    if experience is not None:
        on_curve = predictor.inverse_link(np.interp(centres, x, linear))
        actual, expected = experience.observed[filled], experience.fitted[filled]
        observed = (
            on_curve * actual / expected if predictor.log_link else on_curve + actual - expected
        )
        in_view.append(observed[is_thick])
    limits = canvas.limits(np.concatenate(in_view), floor=0 if predictor.log_link else -np.inf)
    if experience is not None:
        sizes = 6 + 40 * np.sqrt(weights / weights.max())
        legend += canvas.scatter_within(ax, centres, observed, sizes, limits, "Observed")
    ax.set_ylim(canvas.padded(limits))
    if variable.whole:
        ax.xaxis.get_major_locator().set_params(integer=True)
    canvas.draw_exposure(ax, centres, weights, 0.9 * (edges[1] - edges[0]))
    return legend


def _points(variable: Variable) -> Floats:
    low, high = variable.span
    if variable.whole and high - low < _POINTS:
        return np.arange(low, high + 1)
    return np.linspace(low, high, _POINTS)
