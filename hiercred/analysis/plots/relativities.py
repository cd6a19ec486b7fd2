"""The plot of the fixed factors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, PALE
from hiercred.errors import HiercredError, choose
from hiercred.results import rating
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_relativities(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot the fixed factors' relativities (or effects) over bars of their exposure.

    A numeric column gets one curve for all its terms, relative to where its exposure is heaviest.
    Interactions with a numeric column are left out.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        One factor or numeric column. By default each gets a panel.
    ax : Axes, optional
        Where to draw, if there is one panel.

    Returns
    -------
    Figure

    Examples
    --------
    >>> formula = "loss_cost ~ area + bs(driver_age, df=4) + (1 | make)"
    >>> fit = hc.glmc(formula, hc.datasets.motor(), weights="exposure", power=1.5)
    >>> hc.plot_relativities(fit, "driver_age").savefig("age.png")
    """
    record = record_of(fit)
    design = record.predictor.design
    panel_of: dict[str, str] = {}  # from a term or a column's name to the panel's
    by_level = set()  # the other panels are curves
    for name, names in design.terms().items():
        variables = [design.variables[n] for n in names]
        if all(variable.levels is not None for variable in variables):
            panel_of[name] = name
            by_level.add(name)
        elif len(variables) == 1 and len(variables[0].span):
            (column,) = variables[0].expression.columns
            panel_of[name] = panel_of[column] = column
    if not panel_of:
        raise HiercredError(
            "The fit has no fixed factor that stands alone or with other factors. plot_ranef "
            "shows the random terms."
        )
    if term is not None:
        choose("term", term, panel_of)
    chosen = list(dict.fromkeys(panel_of.values())) if term is None else [panel_of[term]]
    if ax is not None and len(chosen) > 1:
        raise HiercredError(f"One ax holds one factor. Name one of {chosen}.")

    for name, axes in zip(chosen, canvas.panels(ax, len(chosen), (5.5, 3.8)), strict=True):
        bars = (_draw_levels if name in by_level else _draw_curve)(axes, record, name)
        axes.axhline(record.predictor.inverse_link(0.0), color=GREY, linewidth=0.8)
        if bars is not None:
            _draw_exposure(axes, *bars)
        figure = canvas.finish(
            axes, name, "", "Relativity" if record.predictor.log_link else "Effect"
        )
    return figure


def _draw_levels(ax: Any, record: Record, term: str) -> tuple[Any, Any, float] | None:
    predictor, table = record.predictor, rating.fixed_table(record.predictor, term).table
    x, value = np.arange(len(table)), table.iloc[:, 0].to_numpy()
    subterm = next(subterm for subterm in predictor.design.subterms if subterm.term == term)
    contrast = subterm.contrasts[0]
    if "weight" in table and contrast is not None and (contrast != 0).sum(axis=1).max() == 1:
        errors = (
            abs(contrast)
            @ predictor.design.padded(record.statistics.bse)[subterm.start : subterm.stop]
        )
        margin = normal_quantile(0.05) * errors
        if predictor.log_link:  # a level without claims has an interval that says nothing
            margin = np.where(margin < 3, margin, np.nan)
        ends = [record.move(value, side * margin) for side in (-1, 1)]
        ax.vlines(x, *ends, color="#9CC3DF", linewidth=float(np.clip(100 / len(x), 0.3, 2)))
    ax.scatter(x, value, canvas.marker_size(len(x)), COLOURS[0], linewidths=0, zorder=3)
    named = x[:: -(-len(x) // 25)]
    crowded = sum(len(canvas.label(name)) + 2 for name in table.index[named]) > 55
    style = (
        {"rotation": 60, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
        if crowded
        else {}
    )
    canvas.name_ticks(ax.xaxis, named, table.index[named], **style)
    return (x, table["weight"], 0.7) if "weight" in table else None


def _draw_curve(ax: Any, record: Record, column: str) -> tuple[Any, Any, float]:
    predictor = record.predictor
    x, linear = rating.curve(
        predictor.design, column, predictor.design.padded(predictor.coefficients)
    )
    variable = rating.curve_columns(predictor.design)[column]
    centres, weights, width = (
        (variable.edges[:-1] + variable.edges[1:]) / 2,
        variable.weights,
        variable.edges[1] - variable.edges[0],
    )
    filled = weights > 0
    ax.plot(
        x,
        predictor.inverse_link(linear - np.interp(centres[weights.argmax()], x, linear)),
        color=COLOURS[0],
    )
    if variable.whole:
        ax.xaxis.get_major_locator().set_params(integer=True)
    return centres[filled], weights[filled], 0.9 * width


def _draw_exposure(ax: Any, x: Any, weights: Any, width: float) -> None:
    behind = ax.twinx()
    behind.bar(x, weights, width, color=PALE, linewidth=0)
    behind.set_ylim(0, 2.2 * np.max(weights))
    behind.set_ylabel("Exposure", color=GREY)
    behind.tick_params(axis="y", colors=GREY)
    behind.spines[["top", "left", "right"]].set_visible(False)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
