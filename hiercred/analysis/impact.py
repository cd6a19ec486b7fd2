"""What a change of premiums does to a book: who pays more, who pays less, and their loss ratios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.lapses import Lapses
from hiercred.analysis.plots.impact import plot_impact
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import read_members
from hiercred.arrays import Floats
from hiercred.columns.bands import banded, is_numeric, is_whole, level_name, totals_by
from hiercred.errors import DataError
from hiercred.io.printable import Printable
from hiercred.io.report import Report, number
from hiercred.models.common.arguments import check_flag
from hiercred.portfolio.table import describe_rows
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit
from hiercred.results.tables.rating import keys_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CUTS = (-0.3, -0.2, -0.1, -0.05, -0.01, 0.01, 0.05, 0.1, 0.2, 0.3)
_SHOWN = 30  # lines of the table, in print
_BANDS = 20  # of a numeric column with more values than that, in print and in the plot
_AT_LIMIT = 1e-9  # the width of the band that holds the changes at a limit


class Impact(Printable):
    """The result of `impact`. It prints, and has a `plot`.

    Attributes
    ----------
    table : DataFrame
        By band of change, or by level: the rows ``n``, their ``exposure`` and its ``share``, the
        total premiums ``current`` and ``new``, and the ``change``, new / current - 1. Where the
        response is known, also its total ``loss``, ``current_loss_ratio`` and ``new_loss_ratio``.
        With ``lapse``, also the expected number of policies that stay, ``retained``, their new
        premium, ``retained_premium``, and ``retention``, which is retained / n. ``lost`` is how
        many more would stay at the current premiums.
    total : Series
        The same for all rows.
    changes : Series
        Each row's change.
    scale : float
        The factor that ``neutral`` put on the new premiums; otherwise 1.
    """

    def __init__(
        self,
        sums: pd.DataFrame,
        changes: pd.Series,
        scale: float,
        by_change: bool,
        warnings: Sequence[str],
        around_limits: pd.DataFrame | None = None,
    ) -> None:
        self.table = keys_apart(_with_ratios(sums))
        self.total = _with_ratios(sums.sum().to_frame("total").T).iloc[0]
        self.changes, self.scale = changes, scale
        self._sums, self._by_change, self._warnings = sums, by_change, warnings
        self._around_limits = around_limits

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Plot the exposure, with the loss ratios by band of change or the change by level.

        A numeric column with more than 30 values is shown in bands of equal exposure, as in print.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        return plot_impact(self._labelled(), self._by_change, ax)

    def _labelled(self) -> pd.DataFrame:
        if self._by_change:
            table = _with_ratios(self._sums if self._around_limits is None else self._around_limits)
            return table.set_axis(pd.Index(map(_band_name, table.index), name="band"))
        if len(self.table) <= _SHOWN or self.table.index.nlevels > 1:
            return self.table
        # A number is banded, since its lightest values are its ends, where premiums move most.
        values = self.table.index.to_series()
        if not is_numeric(values):
            return self.table
        keys = banded(values.to_frame(), self.table["exposure"].to_numpy(), _BANDS)
        sums = totals_by(keys, {name: column.to_numpy() for name, column in self._sums.items()})
        whole = is_whole(values)
        names = pd.Index([level_name(band, whole) for band in sums.index], name=values.name)
        return _with_ratios(sums).set_axis(names)

    def _report(self) -> Report:
        facts = {
            "Current premium": number(self.total["current"]),
            "New premium": number(self.total["new"]),
            "Change": f"{round(self.total['change'], 4) + 0:+.2%}",
            "Least and greatest": f"{self.changes.min():+.1%} and {self.changes.max():+.1%}",
        }
        if "retained" in self.total:
            facts["Expected retention"] = f"{self.total['retention']:.1%} of the policies"
            facts["New premium that stays"] = number(self.total["retained_premium"])
        if "lost" in self.total:
            facts["Policies lost by the change"] = number(round(self.total["lost"], 1) + 0)
        if self.scale != 1:
            facts["New premiums scaled by"] = number(self.scale)
        table, heading = self._labelled(), "By band of change" if self._by_change else "By level"
        if len(table) > _SHOWN:
            heading += f" (the {_SHOWN} heaviest of {len(table):,})"
            table = table.nlargest(_SHOWN, "exposure")
        ratios = [
            name
            for name in table
            if name in ("share", "change", "retention") or name.endswith("ratio")
        ]
        shown = table.assign(**{name: table[name].map("{:.1%}".format) for name in ratios})
        for name in table.columns.difference(ratios):
            if table[name].abs().max() >= 1000:
                shown[name] = table[name].map("{:,.0f}".format)
        shown.columns = shown.columns.str.replace("_loss_ratio", " L/R")
        return Report(title="Impact", facts=facts, tables={heading: shown}, warnings=self._warnings)


def _with_ratios(sums: pd.DataFrame) -> pd.DataFrame:
    table = sums[["n", "exposure"]].assign(
        share=sums["exposure"] / sums["exposure"].sum(),
        current=sums["current"],
        new=sums["new"],
        change=sums["new"] / sums["current"] - 1,
    )
    if "loss" in sums:
        ratios = {f"{side}_loss_ratio": sums["loss"] / sums[side] for side in ("current", "new")}
        table = table.assign(loss=sums["loss"], **ratios)
    if "retained" in sums:
        table = table.assign(
            retained=sums["retained"],
            retained_premium=sums["retained_premium"],
            retention=sums["retained"] / sums["n"],
        )
    if "lost" in sums:
        table = table.assign(lost=sums["lost"])
    return table


def _band_name(band: pd.Interval) -> str:
    low, high = (f"{round(100 * end, 6):+.3g}%" for end in (band.left, band.right))
    if band.length < 2 * _AT_LIMIT:
        return f"{low} (limit)"
    if np.isinf(band.left):
        return "any" if np.isinf(band.right) else f"below {high}"
    return f"{low} or more" if np.isinf(band.right) else f"{low} to {high}"


def impact(
    new: Any,
    current: Any,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    neutral: bool = False,
    bins: int | Sequence[float] | None = None,
    response: str | None = None,
    weights: Any = None,
    lapse: Fit | None = None,
    change: str = "change",
) -> Impact:
    """Measure how new premiums differ from the current ones, on the same rows.

    Parameters
    ----------
    new, current : Tariff, Premium, Fit, str or array
        Anything that `compare` takes. A column or an array holds premiums per unit of weight, so
        written premiums go in as ``"I(written / exposure)"``.
    data : DataFrame
        The rows.
    by : str or list of str, optional
        Total by these columns. By default, by band of change.
    neutral : bool
        First scale the new premiums to the total of the current ones.
    bins : int or list of float, optional
        The number of bands of equal weight, or their cuts: of a numeric ``by``, or else of the
        change, as in ``[-0.1, 0, 0.1]``.
    response : str, optional
        The losses per unit of weight, such as "I(loss / exposure)". By default that of ``new`` or
        ``current``; without any there are no loss ratios.
    weights : str or array, optional
        The exposure. By default that of ``new`` or ``current``.
    lapse : Fit, optional
        A binomial fit of the chance that a policy leaves. The table then shows the policies and
        the premium that are expected to stay.
    change : str
        The column from which ``lapse`` reads the new premium over the current one, such as 1.1 for
        a rise of 10%. It is filled in here, so ``data`` need not have it.

    Returns
    -------
    Impact
        It prints, and has ``table``, ``total``, ``changes``, ``scale`` and ``plot()``. In print and
        in the plot, the policies at each of a `Premium`'s limits have a band of their own.

    Examples
    --------
    >>> book = pd.DataFrame({"old": [100, 100, 200], "proposed": [80, 115, 230]})
    >>> hc.impact("proposed", "old", book).table[["n", "current", "new"]]
                  n  current    new
    band
    [-0.2, -0.1)  1    100.0   80.0
    [0.1, 0.2)    2    300.0  345.0
    """
    check_flag("neutral", neutral)
    columns = holdout.read_by(by)
    lapses = None if lapse is None else Lapses(lapse, change)
    priced = holdout.price(
        read_members({"new": new, "current": current}, data),
        data,
        response=response,
        weights=weights,
        carried=[*columns, *(lapses.columns if lapses else ())],
        needs_response=False,
    )
    exposure, before, after = priced.weights, priced.premiums["current"], priced.premiums["new"]
    _check_premiums(priced.frame.index, before, after)
    scale = float(exposure @ before / (exposure @ after)) if neutral else 1.0
    changes = pd.Series(scale * after / before - 1, priced.frame.index.copy(), name="change")
    amounts: dict[str, Any] = {
        "n": np.ones(len(exposure), np.int64),
        "exposure": exposure,
        "current": exposure * before,
        "new": exposure * after * scale,
    }
    if not np.isnan(priced.response).all():
        amounts["loss"] = exposure * priced.response
    if lapses is not None:
        ratios = changes.to_numpy() + 1
        staying = lapses.staying(priced.frame, ratios)
        lost = lapses.lost(priced.frame, staying)
        priced = priced.warned(lapses.cautions(ratios, lost))
        amounts |= {"retained": staying, "retained_premium": staying * amounts["new"]}
        if np.isfinite(lost).all():
            amounts["lost"] = lost
    if columns:
        keys = banded(priced.frame[columns], exposure, bins)
    else:  # rounded, so that a rise of exactly 10% does not fall short of its band
        keys = banded(changes.round(12).to_frame("band"), exposure, _CUTS if bins is None else bins)
    around_limits = None
    if isinstance(new, Premium) and not (columns or neutral) and bins is None:
        around_limits = _around_limits(new, current, before, after, amounts)
    sums = totals_by(keys, amounts)
    return Impact(sums, changes, scale, not columns, priced.warnings, around_limits)


def _around_limits(
    premium: Premium, current: Any, before: Floats, after: Floats, amounts: dict[str, Any]
) -> pd.DataFrame | None:
    """Total by band of change, with a band of their own for the policies at each limit.

    Rounding would otherwise scatter those policies on both sides of a cut.
    """
    if premium.limits is None or not (isinstance(current, str) and current == premium.current):
        return None
    changes, cuts = (after / before - 1).round(12), set(_CUTS)
    unit = 0.0 if premium.decimals is None else 10.0**-premium.decimals
    rounding = unit if premium.rounding == "within" else unit / 2  # the most that it moves one
    for limit in (limit for limit in premium.limits if limit is not None):
        changes[abs(after - before * (1 + limit)) <= rounding + _AT_LIMIT * before] = limit
        cuts |= {limit, limit + _AT_LIMIT}
    keys = banded(pd.DataFrame({"band": changes}), amounts["exposure"], sorted(cuts))
    return totals_by(keys, amounts)


def _check_premiums(index: pd.Index, before: Floats, after: Floats) -> None:
    if (before <= 0).any():
        raise DataError(
            f"The current premium is not above zero in {describe_rows(index, before <= 0)}, so "
            "their change has no meaning. Leave those rows out."
        )
    if not after.max() > 0:
        raise DataError("No new premium is above zero.")
