"""The report's figures: public plots, two to a row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from hiercred.io import page

# In inches. The axes have one size whatever their labels need, and the figure grows around them.
HEIGHT = 1.8
_WIDTH, _MARGINS, _GAP = 9.6, 1.5, 0.2

Plot = tuple[str, Callable[..., Any]]  # what it shows, and a function that takes ``ax``


def row(plots: Sequence[Plot], height: float = HEIGHT) -> page.Html:
    """The figure is not pyplot's, so nothing is shown in a notebook or left open."""
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

    figure, boxes = Figure((1, 1)), list[Bbox]()  # so its unit is the inch
    figure.set_layout_engine("none")
    width = _WIDTH / len(plots) - _MARGINS
    for _, draw in plots:
        before, ax = len(figure.axes), figure.add_axes((0, 0, width, height))
        draw(ax=ax)
        own = [each.get_tightbbox() for each in figure.axes[before:]]  # with the exposure's axes
        box = Bbox.union([each for each in own if each]).transformed(figure.transFigure.inverted())
        shift = boxes[-1].x1 + _GAP - box.x0 if boxes else 0.0
        ax.set_position((shift, 0, width, height))
        boxes.append(box.translated(shift, 0))
    extent = Bbox.union(boxes).padded(_GAP / 4)
    extent = extent.expanded(max(_WIDTH / extent.width, 1), 1)
    return page.picture(figure, extent, "; ".join(description for description, _ in plots))


def rows(plots: Sequence[Plot]) -> list[page.Html]:
    return [row(plots[first : first + 2]) for first in range(0, len(plots), 2)]
