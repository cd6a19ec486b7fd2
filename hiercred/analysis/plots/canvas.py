"""What the plots share: the figure, the colours, and the axes' ticks and labels."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hiercred.estimators.base.links import Link

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, PALE, LIGHT = "#6B7280", "#E5E7EB", "#9CC3DF"
MAX_LABELS = 50
THIN = 0.002  # an observed point with a smaller share of the exposure does not stretch the scale
_LETTERS_PER_INCH, _HANDLE = 18, 6  # in a legend, where a symbol is as wide as so many letters
SHRUNK_TO_NOTHING = "shrunk to nothing, but\nnot known to be flat"
LEAST_REACH = 0.02  # a scale of relativities spans at least this, so that a tiny effect looks tiny


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def panels(ax: Any, count: int = 1, size: tuple[float, float] = (7.0, 4.5)) -> list[Any]:
    """The user's axes, or ``count`` new ones of this size each, at most three to a row."""
    if ax is not None:
        return [ax]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def finish(ax: Any, title: str, x: str, y: str, legend: Sequence[Any] = (), **placing: Any) -> Any:
    """Label the axes, show every text as typed (a "$" starts no mathematics), give the figure."""
    from matplotlib.text import Text

    ax.set_title(title, loc="left")
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        add_legend(ax, legend, framealpha=0.9, edgecolor=GREY, **placing)
    for text in ax.findobj(Text):
        text.set_parse_math(False)
    return ax.figure.figure  # the top figure, also from within a subfigure


def legend_below(every: Sequence[Any], legend: Sequence[Any]) -> None:
    """Put the legend where it covers nothing: under one panel's labels, or under all panels."""
    from matplotlib.transforms import offset_copy

    if not legend:
        return
    ax, *others = every
    style: dict[str, Any] = {"ncols": 4, "frameon": False, "columnspacing": 1, "handletextpad": 0.4}
    if others:
        add_legend(ax.figure, legend, loc="outside lower center", **style)
        return
    lengths = sorted(len(str(name)) + _HANDLE for _, name in legend)[::-1]
    room = (inches_across(ax) + 1) * _LETTERS_PER_INCH
    style["ncols"] = max(int(np.count_nonzero(np.cumsum(lengths) <= room)), 1)
    labels = (ax.bbox.y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi
    style["bbox_transform"] = offset_copy(ax.transAxes, ax.figure.figure, y=-labels)
    add_legend(ax, legend, loc="upper center", bbox_to_anchor=(0.5, 0), **style)


def inches_across(ax: Any) -> float:
    return float(ax.bbox.width / ax.figure.dpi)


def add_legend(owner: Any, legend: Sequence[Any], **style: Any) -> None:
    handles, names = zip(*legend, strict=True)
    box = owner.legend(handles, [" "] * len(names), fontsize="small", **style)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(str(name))  # set late, since matplotlib hides names that start with "_"
        text.set_parse_math(False)


def label(value: Any) -> str:
    text = " / ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return text if len(text) <= 48 else text[:47] + "…"


def wrapped(title: str) -> str:
    return textwrap.fill(title, 64, break_long_words=False)


def name_ticks(axis: Any, positions: Iterable[float], names: Iterable[Any], **style: Any) -> None:
    axis.set_ticks(list(positions), list(map(label, names)), parse_math=False, **style)


def log_axis(ax: Any, which: str) -> None:
    """A log scale with plain numbers, fine enough for relativities near 1."""
    ax.set(**{f"{which}scale": "log"})
    plain_log_ticks(getattr(ax, f"{which}axis"), *getattr(ax, f"get_{which}lim")())


def plain_log_ticks(axis: Any, low: float, high: float, most: int = 7) -> None:
    from matplotlib import ticker

    decades = np.log10(high / low)
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: short_number(x)))
    axis.set_minor_locator(ticker.NullLocator())


def short_number(value: float) -> str:
    """Payrolls and sums insured, written out, would run into each other."""
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:,.10g}{suffix}"
    return f"{value:,.10g}"


def marker_size(count: int) -> float:
    """The area of a marker, which is smaller the more points there are."""
    return float(np.clip(300 / np.sqrt(count), 3, 36))


def line_width(count: int) -> float:
    """The width of an interval's line, which is thinner the more intervals there are."""
    return float(np.clip(120 / count, 0.3, 2))


def interval_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"


def remark(ax: Any, text: str) -> None:
    """A few words at the right of the title."""
    ax.set_title(text, loc="right", fontsize="small", color=GREY)


def name_levels(ax: Any, levels: Sequence[Any], most: int = 25) -> None:
    """Name at most ``most`` of the positions 0, 1, ... along the x axis, turned if crowded."""
    named = range(0, len(levels), -(-len(levels) // most))
    names = [levels[position] for position in named]
    style: dict[str, Any] = {}
    if len(names) > 16:  # slanted names would run into each other
        style = {"rotation": 90, "fontsize": "small"}
    elif len(names) * (2 + max(len(label(name)) for name in names)) > 50:
        style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "fontsize": "small"}
    name_ticks(ax.xaxis, named, names, **style)


def draw_exposure(ax: Any, x: Any, weights: Any, width: Any) -> None:
    """Bars behind the plot, on an axis of their own."""
    behind = ax.twinx()
    behind.bar(x, weights, width, color=PALE, linewidth=0)
    behind.set_ylim(0, 2.2 * np.max(weights))
    behind.set_ylabel("Exposure", color=GREY)
    if np.max(weights) >= 100:
        behind.yaxis.set_major_formatter(lambda x, _: short_number(round(x)))
    behind.tick_params(axis="y", colors=GREY)
    behind.spines[["top", "left", "right"]].set_visible(False)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)


def diverging(reach: float, is_relative: bool) -> dict[str, Any]:
    """Colours with no effect in the middle. A doubling is as strong as a halving."""
    from matplotlib.colors import LogNorm, Normalize

    ends = np.array([-1, 1]) * (max(reach, LEAST_REACH) if is_relative else reach or 0.1)
    return {"cmap": "RdBu_r", "norm": LogNorm(*np.exp(ends)) if is_relative else Normalize(*ends)}


def draw_key(ax: Any, drawn: Any, link: Link, is_cut: bool = False) -> None:
    """The bar that says what each of the `diverging` colours stands for."""
    unit, ends = link.effect_name, "both" if is_cut else "neither"
    key = ax.figure.colorbar(drawn, ax.inset_axes([1.03, 0.1, 0.04, 0.8]), extend=ends, label=unit)
    if link.has_ratios:
        plain_log_ticks(key.ax.yaxis, drawn.norm.vmin, drawn.norm.vmax, most=7)


def limits(values: Any, floor: float = -np.inf) -> tuple[float, float]:
    """The range of the finite values, made a little wide if they are all the same."""
    finite = values[np.isfinite(values)]
    low, high = float(finite.min()), float(finite.max())
    room = 0.05 * (abs(high) or 1.0) if high - low <= 1e-9 * abs(high) else 0.0
    return max(low - room, floor), high + room


def padded(bounds: tuple[float, float]) -> tuple[float, float]:
    low, high = bounds
    return low - 0.06 * (high - low), high + 0.06 * (high - low)


def scatter_within(
    ax: Any, x: Any, y: Any, sizes: Any, bounds: tuple[float, float], name: str
) -> list[Any]:
    """Draw grey points, with a cross on the bound for each beyond it, and return the legend."""
    shown, sizes = np.clip(y, *bounds), np.broadcast_to(sizes, len(y))
    is_cut = (y < bounds[0]) | (y > bounds[1])
    within = ax.scatter(x[~is_cut], y[~is_cut], sizes[~is_cut], GREY, linewidths=0, alpha=0.7)
    within.set_zorder(2.5)
    if not is_cut.any():
        return [(within, name)]
    beyond = ax.scatter(x[is_cut], shown[is_cut], sizes[is_cut], GREY, marker="x", linewidths=0.7)
    return [(within, name), (beyond, "Off the scale")]
