"""The one-way table: the observed mean and each member's premium, by one column or two."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import Split, split
from hiercred.analysis.plots.one_way import OneWayChart, draw_one_way
from hiercred.analysis.relativities.readings import special_values
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import Member, read_members
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns import bands
from hiercred.errors import HiercredError, preview
from hiercred.io.headings import distinct
from hiercred.results.fit import normal_quantile
from hiercred.results.pricer import Target
from hiercred.results.sample import read_entries
from hiercred.results.tables.rating import keys_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each has one entry for the first column, along the axis, and one for the second, in colours.
MOST_VALUES = (30, 6)  # a number or a date with more values is banded unasked
BANDS = (15, 5)
MOST_LABELS = (25, 6)  # that the plot shows

_HEADINGS = ("weight", "observed", "lower", "upper")


class OneWay(pd.DataFrame):
    """The result of `one_way`: a DataFrame with a `plot` of its own."""

    _metadata = ["_chart"]  # noqa: RUF012 (pandas reads it)
    _chart: OneWayChart

    @property
    def table(self) -> pd.DataFrame:
        """The same as a plain DataFrame."""
        return pd.DataFrame(self, copy=True)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the observed means with their intervals, and the members' means, over the exposure.

        Of more than 25 labels that have no order, the lightest are shown together. A second column
        gets a colour for each of at most six levels.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        return draw_one_way(self._chart, ax)


def one_way(
    members: Any,
    data: Any,
    by: str | Sequence[str],
    *,
    bins: int | Sequence[float] | Mapping[str, Any] | None = None,
    response: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    neutral: bool = False,
) -> OneWay:
    """Tabulate the observed mean, and each member's mean premium, by one column or two.

    Blanks are a level of their own, ``hc.MISSING``, and so is each special value of a fit.

    Parameters
    ----------
    members : Fit, mapping or list
        As for `compare`, so a Tariff, a Premium, a column, an expression or an array will do. With
        ``[]`` the table has the experience alone, and ``response`` is needed.
    data : DataFrame
        The rows, in memory.
    by : str or list of str
        One column or two. They need not be in any model.
    bins : int, list of float or mapping, optional
        Cut the numeric columns into so many bands of equal weight, or at these edges. A mapping
        gives each column its own. By default a column of more than 30 numbers gets 15 bands, and
        one of more than 30 dates goes by month, quarter or year. For a second column those figures
        are 6 and 5.
    response, weights : optional
        As for `compare`; by default those of the members.
    alpha : float
        One less the level of the intervals.
    neutral : bool
        First scale each member's premiums to the observed total.

    Returns
    -------
    DataFrame
        A line per level, with its ``weight``, the ``observed`` mean, the ``lower`` and ``upper``
        ends of that mean's interval, and a column per member. Its ``plot()`` draws it.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> table = hc.one_way([], cars, "area", response="loss_cost", weights="exposure")
    >>> list(table.columns)
    ['weight', 'observed', 'lower', 'upper']
    >>> table.plot().savefig("area.png")
    """
    columns, quantile = holdout.read_by(by), normal_quantile(alpha)
    if len(columns) not in (1, 2):
        raise HiercredError(f"by must name one column or two, not {len(columns)}.")
    is_empty = members is None or (isinstance(members, list | tuple | Mapping) and not members)
    named = {} if is_empty else read_members(members, data)
    priced = _price(named, data, columns, response, weights)
    priced = priced.neutral(neutral) if named else priced

    models = [member.given for member in named.values()]
    splits = [
        split(priced.frame[name], priced.weights, own, most, special_values(models, name))
        for (name, own), most in zip(_bins_of(priced, columns, bins), MOST_VALUES, strict=False)
    ]
    shown = [s.pooled(priced.weights, most) for s, most in zip(splits, MOST_LABELS, strict=False)]
    table = _tabulate(priced, splits, quantile)
    is_pooled = any(own is not whole for own, whole in zip(shown, splits, strict=True))
    result = OneWay(keys_apart(table.set_axis(_labelled(table.index, splits))), copy=True)
    title = ("Actual and expected" if named else "Observed") + " by "
    title += " and ".join(map(str, columns))
    result._chart = OneWayChart(
        table=_tabulate(priced, shown, quantile) if is_pooled else table,
        columns=columns,
        names=[each.names for each in shown],
        ordered=shown[0].ordered,
        title=f"{title}, at the observed total" if neutral and named else title,
        response=str(response or holdout.first_response(named)),
        alpha=alpha,
    )
    return result


def _price(
    members: Mapping[str, Member], data: Any, columns: list[str], response: str | None, weights: Any
) -> holdout.Priced:
    if members:
        return holdout.price(members, data, response=response, weights=weights, carried=columns)
    if response is None:
        raise HiercredError(
            "Without members, say what to tabulate. Pass response=, a column's name or an "
            'expression such as "I(loss / exposure)", and weights= if the rows have any.'
        )
    frame = holdout.read_frame({}, data, response, weights, columns)
    rows = read_entries(
        Target(), frame, weights=weights, response=response, carried=columns
    ).counted()
    return holdout.Priced(rows.frame, rows.response, rows.weights, {})


def _bins_of(priced: holdout.Priced, columns: list[str], bins: Any) -> list[tuple[str, Any]]:
    """Each column with its bins, which are None if it is not to be cut."""
    numeric = [name for name in columns if bands.is_numeric(priced.frame[name])]
    if not isinstance(bins, Mapping):
        bins = {} if bins is None else dict.fromkeys(numeric or columns, bins)
    if strangers := [name for name in bins if name not in columns]:
        raise HiercredError(f"bins names {preview(strangers)}, but by= is {preview(columns)}.")
    defaults = {
        name: count
        for name, most, count in zip(columns, MOST_VALUES, BANDS, strict=False)
        if name in numeric and priced.frame[name].nunique() > most
    }
    return [
        (name, defaults.get(name) if bins.get(name) is None else bins[name]) for name in columns
    ]


def _tabulate(priced: holdout.Priced, splits: list[Split], quantile: float) -> pd.DataFrame:
    """The table, indexed by the levels' codes."""
    sizes = [len(each.labels) for each in splits]
    level, cells = pd.factorize(np.ravel_multi_index([s.codes for s in splits], sizes), sort=True)
    y, w = priced.response, priced.weights
    weight = sum_by(level, w, 0)
    observed = sum_by(level, w * y, 0) / weight
    margin = quantile * _errors_of_means(y - observed[level], w, level)
    lower = np.maximum(observed - margin, 0 if y.min() >= 0 else -np.inf)
    upper = np.minimum(observed + margin, 1 if priced.are_probabilities else np.inf)
    table = dict(zip(_HEADINGS, (weight, observed, lower, upper), strict=True))
    for name, heading in distinct(priced.premiums, _HEADINGS, "member").items():
        table[heading] = sum_by(level, w * priced.premiums[name], 0) / weight
    return pd.DataFrame(table, pd.MultiIndex.from_arrays(np.unravel_index(cells, sizes)))


def _labelled(codes: pd.MultiIndex, splits: list[Split]) -> pd.Index:
    if len(splits) == 1:
        return splits[0].labels
    levels = [each.labels for each in splits]
    positions = [codes.get_level_values(k) for k in range(len(splits))]
    return pd.MultiIndex(levels, positions, names=[labels.name for labels in levels])


def _errors_of_means(residuals: Floats, weights: Floats, level: Codes) -> Floats:
    """The standard error of each level's weighted mean, from the spread of its own rows.

    A level without any spread, such as one without claims, takes that of all the levels.
    """
    rows, total = sum_by(level, None, 0), sum_by(level, weights, 0)
    own = sum_by(level, (weights * residuals) ** 2, 0) * rows / np.maximum(rows - 1, 1) / total**2
    pooled = weights @ residuals**2 / max(len(level) - len(rows), 1) / total
    return np.sqrt(np.where(own > 1e-12 * pooled, own, pooled))
