"""Plots of one random term, level by level."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, GREY, LIGHT, MAX_LABELS, PALE
from hiercred.analysis.relativities.fit_terms import are_shrunk_to_nothing, effect_errors
from hiercred.arrays import Codes, Floats
from hiercred.errors import HiercredError, choose
from hiercred.estimators.base.links import Link
from hiercred.results.fit import Fit, normal_quantile, record_of
from hiercred.results.predictor import Predictor
from hiercred.results.tables.levels import place_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STANDING_OUT = 6  # the most levels to name on each side, beside the extreme one
_NAMED = 15  # the most levels that the plot of shrinkage names
_CROWDED = 500  # among more levels than this, their lines would merge into one area
_SAMPLE = 80  # so many of them then get a line
_NAME_HEIGHT = 0.032  # as a share of the axes


def _position(predictor: Predictor, term: str | None) -> int:
    """The term's index; by default the last random term's."""
    if not predictor.terms:
        raise HiercredError("The fit has no random term. plot_relativities shows its fixed ones.")
    return len(predictor.terms) - 1 if term is None else predictor.position(term)


def plot_ranef(
    fit: Fit,
    term: str | None = None,
    *,
    coefficient: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Plot a term's effects in order, with intervals, and children grouped under their parents.

    Up to 50 levels are all named. Of more, the parents are named, and the levels that stand out:
    the two extremes, and on each side the six whose intervals lie farthest from no effect. Of
    more than 500, only these and 80 evenly spaced ones show their intervals. A term that is
    shrunk to nothing says so, and its intervals allow for what the data could have missed.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        By default the last.
    coefficient : str, optional
        For a term with slopes; by default the intercept.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", hc.datasets.hachemeister())
    >>> hc.plot_ranef(fit).savefig("effects.png")
    """
    record = record_of(fit)
    predictor = record.predictor
    position = _position(predictor, term)
    effects = predictor.terms[position]
    coefficient = effects.columns[0] if coefficient is None else coefficient
    choose("coefficient", coefficient, effects.columns)
    column = effects.columns.index(coefficient)
    value = effects.values[:, column]
    margin = normal_quantile(alpha) * effect_errors(record, position)[:, column]
    count, line = len(value), np.arange(len(value))

    # Group under the lowest parent that has few enough levels to be named.
    above = [predictor.terms[k] for k in predictor.formula.lineage(position)[:-1]]
    parent = next((t for t in reversed(above) if len(t.keys) <= MAX_LABELS), None)
    family: Codes = np.zeros(count, int) if parent is None else place_in(effects, parent)
    standing = np.zeros(count) if parent is None else parent.values[family, 0]
    order = np.lexsort((value, family, standing))
    value, margin, family = value[order], margin[order], family[order]
    levels = predictor.index(effects)[order]

    height = float(np.clip(1.6 + 0.2 * count, 3.0, 11 if count <= MAX_LABELS else 7.5))
    (ax,) = canvas.panels(ax, size=(7.0, height))
    centre, low, high = (predictor.link.effect(value + shift) for shift in (0, -margin, margin))
    standing_out = _standing_out(value, margin)
    drawn = line if count <= _CROWDED else np.union1d(_evenly_spaced(count), standing_out)
    ax.hlines(drawn, low[drawn], high[drawn], color=LIGHT, linewidth=canvas.line_width(len(drawn)))
    ax.scatter(centre, line, canvas.marker_size(count), COLOURS[0], linewidths=0, zorder=3)
    ax.axvline(predictor.link.effect(0.0), color=GREY, linewidth=0.8)
    ax.set_yticks([])
    if parent is not None:
        _draw_families(ax, family, predictor.index(parent))
    if count <= MAX_LABELS:
        canvas.name_ticks(ax.yaxis, line, levels, fontsize="small")
    else:
        _name_in_margin(ax, standing_out, centre, levels)
    ax.set_ylim(-0.5 - count / 100, count - 0.5 + count / 100)
    unit = "Deviation" if coefficient == "Intercept" else f"Deviation in {coefficient}"
    if predictor.link.has_ratios:
        unit = predictor.link.effect_name + (
            "" if coefficient == "Intercept" else f" per unit of {coefficient}"
        )
        canvas.log_axis(ax, "x")
    title = f"{effects.name}: {count:,} levels" + ("" if parent is None else f", by {parent.name}")
    among = "" if count <= _CROWDED else f" for {len(drawn)} of the levels"
    if are_shrunk_to_nothing(record, [effects.name]):
        canvas.remark(ax, canvas.SHRUNK_TO_NOTHING)
    return canvas.finish(ax, title, f"{unit}, with {canvas.interval_name(alpha)}{among}", "")


def _evenly_spaced(count: int) -> Codes:
    return ((np.arange(_SAMPLE) + 0.5) * count / _SAMPLE).astype(int)


def _draw_families(ax: Any, family: Codes, parents: pd.Index) -> None:
    """Shade every other parent's lines, and name the parents."""
    starts = np.flatnonzero(np.diff(family, prepend=-1))
    ends = np.append(starts[1:], len(family))
    for start, end in zip(starts[1::2], ends[1::2], strict=True):
        ax.axhspan(start - 0.5, end - 0.5, color=PALE, alpha=0.5, linewidth=0, zorder=0)
    wide = ends - starts >= len(family) / 70  # a thinner band's name would cover its neighbour's
    middles = (starts + ends - 1)[wide] / 2
    canvas.name_ticks(ax.yaxis, middles, parents[family[starts[wide]]], fontsize="small")


def _standing_out(value: Floats, margin: Floats) -> Codes:
    """The lines to name. Where no level has an effect, none stands out."""
    chosen = []
    for effect in (value, -value):
        clearance = effect - margin
        farthest = np.argsort(-clearance)[:_STANDING_OUT]
        chosen += list(farthest[clearance[farthest] > 0])
        if np.ptp(value):
            chosen.append(effect.argmax())
    return np.unique(np.array(chosen, int))


def _name_in_margin(ax: Any, lines: Codes, centre: Floats, levels: pd.Index) -> None:
    """Each name stands as near to its line as the other names allow."""
    room = _NAME_HEIGHT * np.arange(len(lines))
    wanted = (lines + 0.5) / len(levels) - room
    heights = np.minimum(np.maximum.accumulate(wanted), 0.99 - room.max(initial=0)) + room
    size = max(canvas.marker_size(len(levels)), 16)
    ax.scatter(centre[lines], lines, size, COLOURS[1], linewidths=0, zorder=4)
    pointer = {"arrowstyle": "-", "color": COLOURS[1], "linewidth": 0.4, "relpos": (0, 0.5)}
    style = {"textcoords": "axes fraction", "va": "center", "fontsize": "small"}
    for line, height in zip(lines, heights, strict=True):
        name = canvas.label(levels[line])
        ax.annotate(name, (centre[line], line), (1.03, height), arrowprops=pointer, **style)


def plot_shrinkage(fit: Fit, term: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot each level's indicated and credible effect against its weight, round the complement.

    The indicated effect is what the level's own experience would give it, after the covariates
    and the other terms. A fit that has this term alone shows means in place of effects. Of more
    than 500 levels, 80 are drawn, over the ranges that hold 90% of the levels of each weight.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        By default the last.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister(), weights="weight")
    >>> hc.plot_shrinkage(fit).savefig("shrinkage.png")
    """
    predictor = record_of(fit).predictor
    term = predictor.terms[_position(predictor, term)].name
    table = fit.table(term)
    weight = table["weight"].to_numpy()
    if len(predictor.terms) == 1 and not predictor.formula.covariates:
        indicated, credible = table["observed"].to_numpy(), table["fitted"].to_numpy()
        complement, unit = fit.mean, predictor.formula.response.name
        names = "Observed", "Credibility estimate", "Complement: the collective"
    else:
        indicated, credible = (
            _indicated(fit, term, table, predictor.link),
            table["effect"].to_numpy(),
        )
        complement = predictor.link.effect(0.0)
        unit = predictor.link.effect_name
        names = "Indicated", "Credible", "Complement"
    bounds = _bounds(indicated, np.append(credible, complement))
    (ax,) = canvas.panels(ax)
    title, ranges = f"Shrinkage of {term}", []
    if np.count_nonzero(weight) > _CROWDED:
        title += f": {_SAMPLE} of {len(table):,} levels"
        ranges = [
            (_draw_range(ax, weight, np.clip(values, *bounds), colour), f"{name}, 90% of all")
            for values, colour, name in ((indicated, PALE, names[0]), (credible, LIGHT, names[1]))
        ]
        drawn = _across_weights(weight)
        weight, indicated, credible = weight[drawn], indicated[drawn], credible[drawn]
    shown, size = np.clip(indicated, *bounds), canvas.marker_size(len(weight))
    width = float(np.clip(100 / len(weight), 0.2, 1.5))
    ax.vlines(weight, shown, credible, color="#CBD0D8" if ranges else PALE, linewidth=width)
    own, *off_the_scale = canvas.scatter_within(ax, weight, indicated, size, bounds, names[0])
    legend = [
        own,
        (ax.scatter(weight, credible, size, COLOURS[0], linewidths=0, zorder=3), names[1]),
        (ax.axhline(complement, color=COLOURS[1], linewidth=1), names[2]),
        *off_the_scale,
        *ranges,
    ]
    if len(table) <= _NAMED:
        style = {"textcoords": "offset points", "fontsize": "small", "color": GREY}
        for level, x, y in zip(table.index, weight, shown, strict=True):
            ax.annotate(canvas.label(level), (x, y), (5, 2), **style)
    canvas.log_axis(ax, "x")
    corner = "best" if len(table) <= MAX_LABELS else "upper right"  # many levels form a funnel
    return canvas.finish(ax, title, "Weight of the level", unit, legend, loc=corner)


def _across_weights(weight: Floats) -> Codes:
    """Choose levels evenly along the plot's log scale, so that some of them are heavy ones."""
    order = np.argsort(weight, kind="stable")[np.count_nonzero(weight == 0) :]
    wanted = np.searchsorted(weight[order], np.geomspace(weight[order[0]], weight.max(), _SAMPLE))
    steps = np.arange(_SAMPLE)  # they keep a level from being chosen twice
    return order[np.minimum(np.maximum.accumulate(wanted - steps), len(order) - _SAMPLE) + steps]


def _draw_range(ax: Any, weight: Floats, values: Floats, colour: str) -> Any:
    """Shade from the 5th to the 95th percentile, among levels of about the same weight."""
    levels = pd.DataFrame({"weight": weight, "value": values})[weight > 0]
    logs = np.log(levels["weight"])
    bands = levels.groupby(np.floor(20 * (logs - logs.min()) / (np.ptp(logs) or 1)))
    low, high = (bands["value"].quantile(share) for share in (0.05, 0.95))
    is_filled = bands.size() >= 20
    x = bands["weight"].median()[is_filled]
    return ax.fill_between(x, low[is_filled], high[is_filled], color=colour, alpha=0.7, linewidth=0)


def _indicated(fit: Fit, term: str, table: pd.DataFrame, link: Link) -> Floats:
    exhibit = fit.exhibit(term)
    if "indicated" in exhibit:
        return exhibit["indicated"].to_numpy()
    if "expected" not in exhibit:  # a logit, or a term whose slopes are taken as they are
        return link.indicated(
            *(table[name].to_numpy() for name in ("effect", "observed", "fitted"))
        )
    actual, expected = exhibit["actual"], exhibit["expected"]
    return (
        actual / expected if link.has_ratios else (actual - expected) / table["weight"]
    ).to_numpy()


def _bounds(indicated: Floats, always_shown: Floats) -> tuple[float, float]:
    """The range to show. Among many levels, a few thin ones must not flatten all the others."""
    if len(indicated) <= MAX_LABELS:
        return -np.inf, np.inf
    low, middle, high = np.quantile(indicated, [0.02, 0.5, 0.98])
    if indicated.max() <= 3 * high - 2 * middle:
        high = indicated.max()
    return min(2 * low - middle, always_shown.min()), max(high, always_shown.max())
