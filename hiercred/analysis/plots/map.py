"""The map of the relativity of place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.places import PlaceTables, PlaceTerms
from hiercred.arrays import Floats, sum_by
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, HiercredError, warn
from hiercred.estimators.base.links import Link
from hiercred.portfolio.table import check_columns, describe_rows, whole_frame
from hiercred.results.fit import Fit, record_of
from hiercred.tariff.tariff import Tariff

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_map(
    fit: Fit | Tariff,
    data: Any,
    x: str,
    y: str,
    *,
    terms: Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the relativity of each place on its coordinates, in colours that diverge from 1.

    An additive fit shows deviations round 0.

    Parameters
    ----------
    fit : Fit or Tariff
        A tariff shows its tables of place, such as its zones.
    data : DataFrame
        The policies, or a table of places. It needs the coordinates and the terms' columns only.
    x, y : str
        The columns of the coordinates, such as longitude and latitude.
    terms : list of str, optional
        The fixed, smooth and random terms to multiply. By default the fixed and smooth terms of
        the coordinates, and the shrunk tables and random terms whose levels are places in these
        data. The title names them. For a tariff, they are the names of tables.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> towns = np.random.default_rng(0).uniform(size=(100, 2))
    >>> data = pd.DataFrame(towns, columns=["east", "north"]).loc[np.arange(3000) % 100]
    >>> data["claims"] = np.random.default_rng(1).poisson(np.exp(data["east"] * data["north"]))
    >>> fit = hc.glm("claims ~ s(east, north)", data, power=1)
    >>> hc.plot_map(fit, data, "east", "north").savefig("map.png")
    """
    frame, points = _located_rows(whole_frame(data, "plot_map"), x, y)
    places, place = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
    available: PlaceTerms | PlaceTables
    if isinstance(fit, Tariff):
        available, link = PlaceTables(fit._plan, frame), Link.LOG
    else:
        predictor = record_of(fit).predictor
        available, link = PlaceTerms(predictor, frame), predictor.link
    chosen = available.of_place((x, y), points, place) if terms is None else available.named(terms)
    linear = sum_by(place, available.linear(chosen), 0) / sum_by(place, None, 0)
    order = np.argsort(abs(linear), kind="stable")  # the strongest colours on top

    (ax,) = canvas.panels(ax, size=(7.5, 6.0))
    reach = float(np.quantile(abs(linear), 0.995, method="higher")) or abs(linear).max()
    dots = ax.scatter(
        places.real[order],
        places.imag[order],
        float(np.clip(35_000 / len(places), 2, 150)),
        link.effect(linear[order]),
        edgecolors=canvas.GREY,
        linewidths=0.25 if len(places) < 3_000 else 0,
        **canvas.diverging(reach, link.has_ratios),
    )
    canvas.draw_key(ax, dots, link, is_cut=abs(linear).max() > reach)
    ax.set_aspect(_aspect(x, y, points), adjustable="datalim")
    ax.apply_aspect()  # settles the ticks now, so that the layout leaves room for their labels
    joint = " × " if link.has_ratios else " + "
    return canvas.finish(ax, canvas.wrapped(joint.join(chosen)), x, y)


def _located_rows(frame: pd.DataFrame, x: str, y: str) -> tuple[pd.DataFrame, Floats]:
    if not (isinstance(x, str) and isinstance(y, str)) or x == y:
        raise HiercredError("x and y must be the names of two columns, which hold the coordinates.")
    check_columns(frame, [x, y])
    points = np.column_stack([as_numbers(frame[name], f"Column {name!r}") for name in (x, y)])
    lost = ~np.isfinite(points.sum(axis=1))
    if lost.all():
        raise DataError(f"No row has both {x!r} and {y!r}.")
    if lost.any():
        warn(f"The map leaves out {describe_rows(frame.index, lost)} without coordinates.")
    return frame[~lost], points[~lost]


def _aspect(x: str, y: str, points: Floats) -> float | str:
    """A degree of longitude shrinks toward the poles. Unlike ranges are taken for unlike units."""
    width, height = np.ptp(points, axis=0)
    if "lon" in x.lower() and "lat" in y.lower() and abs(points[:, 1]).max() < 85:
        return float(1 / np.cos(np.radians(points[:, 1].mean())))
    return 1.0 if height / 5 < width < height * 5 else "auto"
