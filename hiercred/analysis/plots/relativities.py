"""The plot of the fixed factors and curves, or of a tariff's tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.panels.curves import draw_curve, draw_smooth
from hiercred.analysis.plots.panels.factors import draw_factor
from hiercred.analysis.plots.panels.shrunk import draw_table
from hiercred.analysis.plots.panels.tariff import TariffTable
from hiercred.analysis.relativities.tariff_lines import read_fits
from hiercred.errors import HiercredError, choose
from hiercred.formula.design.design import Design
from hiercred.formula.design.names import plain_names
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.record import Record
from hiercred.tariff.plan import Plan
from hiercred.tariff.tariff import Tariff

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Drawing = tuple[str, Callable[[Any], list[Any]]]  # a title, and what draws on an ax


@dataclass(frozen=True)
class FixedPanel:
    title: str
    terms: list[str]
    draw: Callable[..., list[Any]]  # it takes ax, record, terms and alpha, and returns its legend


def plot_relativities(
    fit: Fit | Tariff,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fits: Fit | Mapping[str, Fit] | None = None,
) -> Figure:
    """Plot a fit's fixed factors or a tariff's tables, with intervals, over their exposure.

    A numeric column of a fit gets one curve for all its terms, relative to where its exposure is
    heaviest, and on a log axis if a term takes its logarithm. Special values and the blank stand
    beside it. The grey points are the fitted relativities times actual over expected. They allow
    for the other terms, so they are not the observed means, which `one_way` gives. A very wide
    interval gets a log scale. A smooth of a date or of a ratio of columns is relative to its
    average. Interactions with a numeric column are left out, and `plot_map` shows surfaces.

    The table of a pair gets a line per level, or a heat map if both sides have over six. It shows
    the interaction alone, which multiplies the two columns' own panels. A table that is
    shrunk to nothing says so, and its intervals allow for what the data could have missed.

    Parameters
    ----------
    fit : Fit or Tariff
    term : str, optional
        One factor, numeric column or table. By default each gets a panel.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional
        Where to draw, if there is one panel.
    fits : Fit or mapping, optional
        The parts that a tariff was made from, which give its lines their intervals. A line that was
        selected, grouped or rerated has none.

    Returns
    -------
    Figure

    Examples
    --------
    >>> formula = "loss_cost ~ area + s(driver_age) + (1 | make)"
    >>> fit = hc.glmc(formula, hc.datasets.motor(), weights="exposure", power=1.5)
    >>> hc.plot_relativities(fit, "driver_age").savefig("age.png")
    """
    normal_quantile(alpha)  # refuses a bad one before a figure is opened
    if isinstance(fit, Tariff):
        drawings = _of_tariff(fit._plan, term, fits, alpha)
    elif fits is not None:
        raise HiercredError("fits= gives a tariff its intervals. A fit has its own.")
    else:
        drawings = _of_fit(record_of(fit), term, alpha)
    titles = [title for title, _ in drawings]
    if ax is not None and len(drawings) > 1:
        raise HiercredError(f"One ax holds one factor. Name one of {titles}.")
    every = canvas.panels(ax, len(drawings), (5.5, 3.8))
    legend: dict[str, Any] = {}
    for (title, draw), axes in zip(drawings, every, strict=True):
        legend |= {name: handle for handle, name in draw(axes)}
        figure = canvas.finish(axes, title, axes.get_xlabel(), axes.get_ylabel())
    entries = [(handle, name) for name, handle in legend.items()]
    canvas.legend_below(every, entries)
    return figure


def _of_tariff(plan: Plan, name: str | None, fits: Any, alpha: float) -> list[_Drawing]:
    names = [name for name, table in plan.tables.items() if not table.is_per_unit]
    if not names:
        raise HiercredError("The tariff has only a base rate, so there is nothing to plot.")
    if name is not None:
        choose("term", name, names)
    parts = read_fits(plan, fits)
    return [(n, TariffTable(plan, n, parts, alpha).draw) for n in names if name in (None, n)]


def _of_fit(record: Record, term: str | None, alpha: float) -> list[_Drawing]:
    predictor = record.predictor
    is_random = term in [effects.name for effects in predictor.terms]
    if is_random and term not in predictor.design.columns:
        raise HiercredError(f"{term!r} is a random term. plot_ranef and plot_shrinkage show it.")
    return [
        (panel.title, partial(panel.draw, record=record, terms=panel.terms, alpha=alpha))
        for panel in _choose_panels(predictor.design, term)
    ]


def fixed_panels(design: Design) -> list[FixedPanel]:
    """A panel for each factor, numeric column and shrunk table that can be drawn."""
    panels: list[FixedPanel] = []
    curves: dict[str, FixedPanel] = {}
    names = plain_names(design)
    for name, variable_names in design.terms().items():
        variables = [design.variables[v] for v in variable_names]
        if name in design.shrunk:
            continue
        if all(variable.levels is not None for variable in variables):
            panels.append(FixedPanel(names[name], [name], draw_factor))
        elif len(variables) == 1 and len(variables[0].span):
            (column,) = variables[0].expression.columns
            if column not in curves:
                curves[column] = FixedPanel(column, [], draw_curve)
                panels.append(curves[column])
            curves[column].terms.append(name)
        elif name in design.smooths and len(design.smooths[name].ranges) == 1:
            panels.append(FixedPanel(name, [name], draw_smooth))
    for name in design.shrunk:
        (column, *others), axes = design.shrunk[name].expression.columns, design.shrunk[name].axes
        if column in curves and not others and len(axes) == 1:
            curves[column].terms.append(name)
        else:
            panels.append(_table_panel(design, name))
    return panels


def _choose_panels(design: Design, term: str | None) -> list[FixedPanel]:
    panels, names = fixed_panels(design), plain_names(design)
    alone = {name: _table_panel(design, name) for name in design.shrunk}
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


def _table_panel(design: Design, term: str) -> FixedPanel:
    sides = [":".join(argument.expression.columns) for argument in design.shrunk[term].arguments]
    return FixedPanel(" × ".join(sides), [term], draw_table)
