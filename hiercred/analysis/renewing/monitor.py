"""`monitor`: actual against expected on new experience, overall and by column."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hiercred.analysis.levels import Split
from hiercred.analysis.renewing.cells import Partition
from hiercred.analysis.renewing.claim_sizes import ClaimSizes, claim_sizes
from hiercred.analysis.renewing.observed import Observed, observe, read_names
from hiercred.analysis.renewing.residuals import (
    dispersion_of,
    excess_of_repeats,
    own_squares,
    working_log_odds,
    working_sums,
)
from hiercred.analysis.renewing.watched import ColumnUse, watched
from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, nearest, preview
from hiercred.estimators.base.families import BINOMIAL
from hiercred.io.printable import Printable
from hiercred.io.report import Report, number
from hiercred.portfolio.table import open_source
from hiercred.results.intervals.limits import normal_quantile
from hiercred.searching.candidates import threshold

_SHOWN_LEVELS = 5  # of each column that has drifted


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monitoring(Printable):
    """The result of `monitor`.

    Attributes
    ----------
    overall : Series
        The ``actual`` and the ``expected`` total, their ``ratio``, and its ``lower`` and ``upper``
        limit. An interval without 1 shows a shift of the overall level.
    table : DataFrame
        A row per ``column``, the best first: the ``evidence`` that its levels depart from the
        overall ratio, and whether that is ``supported``.
    """

    overall: pd.Series
    table: pd.DataFrame
    _levels: dict[str, tuple[Split, pd.DataFrame]] = field(default_factory=dict)
    _alpha: float = 0.05

    def levels(self, column: str) -> pd.DataFrame:
        """Give the figures of `overall` for each level or band of a column.

        Parameters
        ----------
        column : str

        Returns
        -------
        DataFrame
            ``actual``, ``expected``, ``ratio``, ``lower`` and ``upper``. Nothing in it is capped.

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glm("loss_cost ~ area", cars, weights="exposure", power=1.5)
        >>> list(hc.monitor(fit, cars).levels("area"))
        ['actual', 'expected', 'ratio', 'lower', 'upper']
        """
        return self._of(column)[1].copy()

    def plot(self, column: str | None = None, *, ax: Any = None) -> Any:
        """Draw actual over expected by level, against the overall ratio.

        Parameters
        ----------
        column : str, optional
            By default, those that have drifted, or else the one with the most evidence.
        ax : matplotlib Axes, optional
            It takes one column, by default the first of `table`.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glm("loss_cost ~ area", cars, weights="exposure", power=1.5)
        >>> figure = hc.monitor(fit, cars, columns=["driver_age"]).plot()
        """
        from hiercred.analysis.renewing.drift_plot import draw_drift

        if not self._levels:
            raise HiercredError("The model has no column to draw. Name some with columns=.")
        names = [column] if column is not None else self._drifted or [self.table["column"].iloc[0]]
        panels = [(name, *self._of(name), name in self._drifted) for name in names]
        return draw_drift(panels, self.overall["ratio"], self._alpha, ax)

    @property
    def _drifted(self) -> list[str]:
        return self.table.loc[self.table["supported"], "column"].tolist()

    def _of(self, column: str) -> tuple[Split, pd.DataFrame]:
        if not isinstance(column, str) or column not in self._levels:
            raise HiercredError(
                f"{column!r} was not monitored. The columns are {preview(self._levels, 40)}, and "
                f"monitor's columns= adds others.{nearest(column, self._levels)}"
            )
        return self._levels[column]

    def _report(self) -> Report:
        actual, expected, ratio, lower, upper = self.overall
        level = "above" if lower > 1 else "below" if upper < 1 else "within chance of"
        tables = {"Drift beyond the overall ratio": self.table.set_index("column").round(1)}
        for name in self._drifted:
            levels, table = self._levels[name]
            beyond = np.maximum(table["lower"] - ratio, ratio - table["upper"]) * table["expected"]
            farthest = np.argsort(-beyond.to_numpy(), kind="stable")[:_SHOWN_LEVELS]
            named = table.set_axis(pd.Index(levels.names, object, name=name, tupleize_cols=False))
            tables[f"Where {name} departs most"] = named.iloc[np.sort(farthest)].round(2)
        return Report(
            title="Actual against expected",
            facts={
                "Actual": number(actual),
                "Expected": number(expected),
                "Ratio": f"{ratio:.3f} ({1 - self._alpha:.0%} interval {lower:.3f} to {upper:.3f})",
                "Overall level": f"{level} the expected",
                "Columns that have drifted": ", ".join(self._drifted) or "none",
            },
            tables=tables if self._levels else {},
        )


def monitor(
    model: Any,
    data: Any,
    *,
    columns: Iterable[str] | None = None,
    response: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
) -> Monitoring:
    """Check a model against new experience: has the overall level shifted, or a column drifted?

    The evidence is that of `add1`, with large claims capped in proportion to their class's typical
    claim. It allows for the error that a fit, or a tariff from fits, has from its own rows. For
    a binomial fit, drift is what one shift of all the log odds does not explain.

    Parameters
    ----------
    model : Fit, Tariff or Premium
        A premium's expected losses are its perils' costs with their trends, without expenses or
        limits.
    data : DataFrame
        Rows in memory, or a lazy source. Its engine sums the rows without a loss.
    columns : list of str, optional
        Columns to check beside those that the model uses, such as the month or the broker.
    response : str, optional
        A column or an expression per unit of weight. By default the model's own, and for a premium
        the sum of its perils'.
    weights : str or array, optional
        By default those of the model.
    alpha : float
        One less the confidence level of the intervals.

    Returns
    -------
    Monitoring
        With ``overall``, ``table``, ``levels(column)`` and ``plot()``. It prints its findings.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> formula = "I(claims / exposure) ~ s(driver_age) + area"
    >>> fit = hc.glm(formula, cars, weights="exposure", power=1)
    >>> worse = cars.assign(claims=cars["claims"] * np.where(cars["driver_age"] < 25, 2, 1))
    >>> hc.monitor(fit, worse).table.query("supported")["column"].tolist()
    ['driver_age']
    """
    normal_quantile(alpha)  # This checks it.
    source = open_source(data)
    subject = watched(model, source)
    more = [name for name in read_names("columns", columns) if name not in subject.uses]
    observed = observe(subject.target, source, response, weights, more)
    premiums = subject.pricer.predict(observed.frame).to_numpy() / observed.unit
    is_priced = observed.priced(premiums)
    observed, premiums = observed.take(is_priced), premiums[is_priced]
    if not observed.loss.sum() > 0:
        raise DataError("These rows have no losses, so nothing shows how far chance may go.")

    uses = subject.uses | dict.fromkeys(more, ColumnUse())
    splits = {name: use.levels(observed.frame[name], observed.weight) for name, use in uses.items()}
    sizes = claim_sizes(observed, premiums, [cells for _, cells in splits.values()])
    if subject.target.family == BINOMIAL:
        working = working_log_odds(observed, premiums)
    else:
        working = working_sums(observed, premiums, sizes)
    # The model's own rows were as noisy as these, and its columns' relativities still show it.
    inflation = 1 + working.uncapped_noise * (observed.weight @ premiums) / subject.volume
    evidence = [
        working.evidence(cells, 1.0 if name in more else inflation).value
        for name, (_, cells) in splits.items()
    ]
    table = pd.DataFrame({"column": list(splits), "evidence": np.maximum(evidence, 0.0)})
    table = table.sort_values("evidence", ascending=False, kind="stable", ignore_index=True)
    ratios = _Ratios.of(observed, premiums, sizes, alpha)
    return Monitoring(
        overall=ratios.by(Partition(np.zeros(len(premiums), int), 1)).iloc[0].rename("overall"),
        table=table.assign(supported=table["evidence"] > threshold(splits)),
        _levels={
            name: (levels, ratios.by(cells).set_axis(levels.labels))
            for name, (levels, cells) in splits.items()
        },
        _alpha=alpha,
    )


@dataclass(frozen=True, kw_only=True)
class _Ratios:
    """Intervals for actual over expected. A total is taken as a count of equal claims."""

    observed: Observed
    expected: Floats
    trimmed: Floats
    variance: Floats  # of each entry's loss at the ratio 1, as the whole book suggests it
    alpha: float

    @classmethod
    def of(cls, observed: Observed, premiums: Floats, sizes: ClaimSizes, alpha: float) -> _Ratios:
        expected, size = observed.weight * premiums, premiums ** (sizes.power - 1) * sizes.factor
        in_claims = sizes.trimmed / size
        level = in_claims.sum() / (expected / size).sum()
        dispersion = dispersion_of(observed, in_claims, level * expected / size)
        return cls(
            observed=observed,
            expected=expected,
            trimmed=sizes.trimmed,
            variance=dispersion * size * expected,
            alpha=alpha,
        )

    def by(self, cells: Partition) -> pd.DataFrame:
        """The lower limit holds without the very largest claims too, so none raises it alone."""
        actual, expected = cells.sums(self.observed.loss), cells.sums(self.expected)
        lower, upper = self._limits(cells, self.observed.loss)
        lower = np.minimum(lower, self._limits(cells, self.trimmed)[0])
        ratios = {"ratio": actual, "lower": lower, "upper": upper}
        totals = {"actual": actual, "expected": expected}
        return pd.DataFrame(totals | {name: total / expected for name, total in ratios.items()})

    def _limits(self, cells: Partition, loss: Floats) -> tuple[Floats, Floats]:
        """Poisson's exact limits, for claims of the cell's own size or the book's if larger."""
        total = cells.sums(loss)
        gains, recovered = total.clip(0), (-total).clip(0)
        squares = own_squares(cells, loss, self.expected, self.observed)
        own = squares / np.where(gains > 0, gains, np.inf)
        size = np.maximum(own, cells.sums(self.variance) / cells.sums(self.expected))
        size *= excess_of_repeats(cells, self.trimmed, self.expected, self.observed)
        claims, quantile = gains / size, scipy.special.gammaincinv
        lower = np.where(claims > 0, quantile(np.maximum(claims, 1e-9), self.alpha / 2), 0.0)
        return size * lower - recovered, size * quantile(claims + 1, 1 - self.alpha / 2) - recovered
