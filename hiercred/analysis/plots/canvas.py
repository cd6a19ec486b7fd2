"""What the plots share: the figure, the colours and the axes' dress."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, PALE = "#6B7280", "#E5E7EB"
MAX_LABELS = 50


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def panels(ax: Any, count: int = 1, size: tuple[float, float] = (7.0, 4.5)) -> list[Any]:
    """The user's axes, or so many new ones of this size each, at most three to a row."""
    if ax is not None:
        return [ax]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def finish(ax: Any, title: str, x: str, y: str, legend: Sequence[Any] = ()) -> Any:
    """Label the axes, show every text as typed (a "$" starts no mathematics), give the figure."""
    from matplotlib.text import Text

    ax.set_title(title, loc="left")
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        handles, names = zip(*legend, strict=True)
        box = ax.legend(
            handles, [" "] * len(names), fontsize="small", framealpha=0.9, edgecolor=GREY
        )
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set_text(str(name))  # set late, since matplotlib hides names that start with "_"
    for text in ax.findobj(Text):
        text.set_parse_math(False)
    return ax.figure.figure  # the top figure, also from within a subfigure


def label(value: Any) -> str:
    text = " / ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return text if len(text) <= 48 else text[:47] + "…"


def name_ticks(axis: Any, positions: Iterable[float], names: Iterable[Any], **style: Any) -> None:
    axis.set_ticks(list(positions), list(map(label, names)), parse_math=False, **style)


def log_axis(ax: Any, which: str) -> None:
    """A log scale with plain numbers, fine enough for relativities near 1."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = getattr(ax, f"get_{which}lim")()
    decades = np.log10(high / low)
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_locator(ticker.NullLocator())


def marker_size(count: int) -> float:
    """The area of a point among so many."""
    return float(np.clip(300 / np.sqrt(count), 3, 36))
