"""The plot of observed against predicted means, along one column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hiercred.analysis.one_way import one_way
from hiercred.errors import HiercredError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_actual_expected(
    fits: Any,
    data: Any,
    by: str,
    *,
    bins: int | Sequence[float] | None = None,
    response: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    neutral: bool = False,
) -> Figure:
    """Plot the observed mean with its interval, and each fit's mean premium, over the exposure.

    It is the plot of `one_way`, which also gives the numbers.

    Parameters
    ----------
    fits : Fit, or a mapping of them
        As for `compare`, so a Tariff, a Premium, a column, an expression or an array will do.
    data : DataFrame
        The rows to price.
    by : str
        The column along the axis. It need not be in any fit. Of more than 25 labels that have no
        order, the 24 with the most exposure are shown, and the others together.
    bins : int or list of float, optional
        As for `balance_property`. By default a numeric column of more than 30 values gets 15 bands.
    response, weights : optional
        As for `compare`; by default those of the fits.
    alpha : float
        One less the level of the intervals.
    ax : Axes, optional
    neutral : bool
        First scale each fit's premiums to the observed total.

    Returns
    -------
    Figure

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("I(claims / exposure) ~ area", cars, weights="exposure", power=1)
    >>> hc.plot_actual_expected(fit, cars, "driver_age").savefig("age.png")
    """
    if not isinstance(by, str):
        raise HiercredError(f"by must be the name of one column, not a {type(by).__name__}.")
    table = one_way(
        fits, data, by, bins=bins, response=response, weights=weights, alpha=alpha, neutral=neutral
    )
    return table.plot(ax=ax)
