"""The plot of the fixed factors and curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.curves import draw_curve, draw_smooth
from hiercred.analysis.plots.factors import draw_factor
from hiercred.analysis.plots.shrunk import draw_table
from hiercred.errors import HiercredError, choose
from hiercred.formula.design.design import Design
from hiercred.formula.design.names import plain_names
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class _Panel:
    title: str
    terms: list[str]
    draw: Callable[[Any, Record, list[str], float], list[Any]]  # it returns its legend


def plot_relativities(
    fit: Fit, term: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    """Plot the fixed factors' relativities (or effects) with intervals, over their exposure.

    A numeric column gets one curve for all its terms, relative to where its exposure is heaviest.
    Beside a factor or a curve stand the observed relativities: the fitted ones times actual over
    expected. A very wide interval gets a log scale. A smooth of a date or of a ratio of columns is
    relative to its average. Interactions with a numeric column are left out, and `plot_map` shows
    surfaces.

    The shrunk table of a pair gets a line per level, or a heat map if both sides have over six.
    It shows the interaction alone, which multiplies the two columns' own panels.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        One factor, numeric column or shrunk table. By default each gets a panel.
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
    every = canvas.panels(ax, len(panels), (5.5, 3.8))
    legend: dict[str, Any] = {}
    for panel, axes in zip(panels, every, strict=True):
        legend |= {name: handle for handle, name in panel.draw(axes, record, panel.terms, alpha)}
        figure = canvas.finish(axes, panel.title, axes.get_xlabel(), axes.get_ylabel())
    entries = [(handle, name) for name, handle in legend.items()]
    canvas.legend_below(every, entries)
    return figure


def _choose_panels(design: Design, term: str | None) -> list[_Panel]:
    panels: list[_Panel] = []
    curves: dict[str, _Panel] = {}
    names = plain_names(design)
    for name, variable_names in design.terms().items():
        variables = [design.variables[v] for v in variable_names]
        if name in design.shrunk:
            continue
        if all(variable.levels is not None for variable in variables):
            panels.append(_Panel(names[name], [name], draw_factor))
        elif len(variables) == 1 and len(variables[0].span):
            (column,) = variables[0].expression.columns
            if column not in curves:
                curves[column] = _Panel(column, [], draw_curve)
                panels.append(curves[column])
            curves[column].terms.append(name)
        elif name in design.smooths and len(design.smooths[name].ranges) == 1:
            panels.append(_Panel(name, [name], draw_smooth))
    alone = {name: _table_panel(design, name) for name in design.shrunk}
    for name, panel in alone.items():
        (column, *others), axes = design.shrunk[name].expression.columns, design.shrunk[name].axes
        if column in curves and not others and len(axes) == 1:
            curves[column].terms.append(name)
        else:
            panels.append(panel)
    if term in design.smooths and len(design.smooths[term].ranges) > 1:
        raise HiercredError(f"{term} has two columns. plot_map shows it.")
    if not panels:
        raise HiercredError(
            "The fit has no fixed factor that stands alone or with other factors. plot_ranef "
            "shows the random terms, and plot_map a surface."
        )
    if term is None:
        return panels
    by_name = {names[name]: panel for panel in panels for name in panel.terms}
    by_name |= {name: panel for panel in panels for name in (panel.title, *panel.terms)} | alone
    spelt = {name.replace(" ", ""): name for name in by_name}.get(str(term).replace(" ", ""), term)
    choose("term", spelt, by_name)
    return [by_name[spelt]]


def _table_panel(design: Design, term: str) -> _Panel:
    sides = [":".join(argument.expression.columns) for argument in design.shrunk[term].arguments]
    return _Panel(" × ".join(sides), [term], draw_table)
