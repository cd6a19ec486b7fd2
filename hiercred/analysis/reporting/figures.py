"""The report's figures: public plots, two to a row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from hiercred.io import page

HEIGHT = 3.3  # in inches, as is the width
_WIDTH = 9.6

Plot = tuple[str, Callable[..., Any]]  # what it shows, and a function that takes ``ax``


def row(plots: Sequence[Plot], height: float = HEIGHT) -> page.Html:
    """The figure is not pyplot's, so nothing is shown in a notebook or left open."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    figure = Figure((_WIDTH, height), layout="none")
    for ax, (_, draw) in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        draw(ax=ax)
    ConstrainedLayoutEngine(wspace=0.05).execute(figure)
    figure.set_layout_engine(None)  # with any engine, saving would draw it twice
    return page.picture(figure, "; ".join(description for description, _ in plots))


def rows(plots: Sequence[Plot]) -> list[page.Html]:
    return [row(plots[first : first + 2]) for first in range(0, len(plots), 2)]
