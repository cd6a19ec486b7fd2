"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis.estimates import Estimates
from hiercred.analysis.plots.comparison import plot_comparison
from hiercred.analysis.scoring import folds, holdout, units
from hiercred.analysis.scoring.deviances import Deviance
from hiercred.analysis.scoring.members import Member, read_members
from hiercred.analysis.scoring.scores import score_table
from hiercred.errors import HiercredError, preview
from hiercred.io.printable import Printable
from hiercred.io.report import Report, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 10  # levels per term, in print


@dataclass(frozen=True, kw_only=True)
class Scoring:
    """The members' scores on some rows, and what a reader should know of them."""

    table: pd.DataFrame
    deviance: Deviance
    premiums: pd.DataFrame
    heading: str = "Scores"
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, priced: holdout.Priced, deviance: Deviance, neutral: bool) -> Scoring:
        priced = priced.neutral(neutral)
        table = score_table(priced, deviance)
        priced = priced.warned(units.differing_totals(priced.premiums, priced.weights))
        factors = ", ".join(f"{name} by {number(scale)}" for name, scale in priced.scales.items())
        remarks = [f"The premiums were first scaled to the observed total: {factors}."]
        premiums = pd.DataFrame(priced.premiums, priced.frame.index)
        if priced.folds is not None:
            folds.remember(premiums, pd.Series(priced.folds, premiums.index))
        return cls(
            table=table,
            deviance=deviance,
            premiums=premiums,
            remarks=remarks if neutral else [],
            warnings=priced.warnings,
        )


class Comparison(Printable):
    """The result of `compare` and `crosscheck`. Every table but `scores` has a column per fit.

    Attributes
    ----------
    fits : dict
        The fits by name.
    power : float or None
        The power of the deviance in `scores`; None if that is a family's own.
    """

    def __init__(self, members: Mapping[str, Member], scoring: Scoring | None) -> None:
        self.fits = {name: member.given for name, member in members.items()}
        self.power = None if scoring is None else scoring.deviance.power
        self._members, self._estimates, self._scoring = members, Estimates(members), scoring
        if scoring is None:
            self._estimates.require_one_scale()

    @property
    def variances(self) -> pd.DataFrame:
        """The variances of additive fits, with a line per slope; else the relative variances."""
        return self._estimates.variances()

    @property
    def fixef(self) -> pd.DataFrame:
        """The fixed effects, on the link scale."""
        return self._estimates.fixef()

    @property
    def scores(self) -> pd.DataFrame:
        """A row per member: the weighted mean ``deviance``, ``gini`` and ``actual_over_expected``.

        ``gain`` is the percentage of the first member's deviance that a member removes, and
        ``gain_se`` its standard error, from the differences row by row.
        """
        return self._require_scoring().table.copy()

    @property
    def premiums(self) -> pd.DataFrame:
        """The premiums that were scored, a column per member, on the data's index."""
        return self._require_scoring().premiums.copy()

    def _require_scoring(self) -> Scoring:
        if self._scoring is None:
            raise HiercredError("Scores need data to score on: compare(fits, data=holdout).")
        return self._scoring

    def ranef(self, term: str | None = None, coefficient: str | None = None) -> pd.DataFrame:
        """Give each level's effect in each fit that has the term.

        Parameters
        ----------
        term : str, optional
            By default the last.
        coefficient : str, optional
            For a term with slopes; by default the first, which is the intercept.

        Returns
        -------
        DataFrame
        """
        return self._estimates.ranef(term, coefficient)

    def plot(self, term: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot the variances, the coefficients, and each term's effects level by level.

        A column with a curve or a shrunk table gets a panel with each fit's relativities.

        After `cross_validate`, or where the members have only scores in common, plot the gains.

        Parameters
        ----------
        term : str, optional
            Plot only this random term's effects, or this column's relativities.
        ax : Axes, optional
            Where to draw one panel: the term's effects, or else the variances.

        Returns
        -------
        Figure
        """
        estimates, names = self._estimates, list(self.fits)
        if term is not None:
            if term not in estimates.terms and term in (by_column := estimates.relativities()):
                return plot_comparison(
                    names, ax, columns={term: by_column[term]}, link=estimates.link
                )
            return plot_comparison(names, ax, effects={term: self.ranef(term)}, link=estimates.link)
        if self._scoring is not None and len(names) > 1 and not self._shows_estimates():
            return plot_comparison(names, ax, scores=self.scores)
        return plot_comparison(
            names,
            ax,
            variances=self.variances,
            coefficients=estimates.readable_fixef(),
            columns=estimates.relativities(),
            sizes=estimates.penalised_terms(),
            effects={name: self.ranef(name) for name in estimates.terms},
            link=estimates.link,
        )

    def _shows_estimates(self) -> bool:
        return self._estimates.obstacle() is None

    def _estimate_tables(self) -> dict[str, pd.DataFrame]:
        estimates = self._estimates
        figures = {
            name: {"power": fit.power, "correlation": fit.correlation}
            for name, fit in estimates.fits.items()
        }
        tables = {
            "Relative variances" if estimates.are_relative else "Variances": self.variances,
            "Fixed effects": estimates.readable_fixef(),
            "Power and error correlation": pd.DataFrame(figures, dtype=float).dropna(how="all"),
        }
        tables["Effective degrees of freedom"] = estimates.penalised_terms().round(1)
        for column, effects in estimates.relativities().items():
            table, heading = (
                effects.some(_SHOWN),
                f"Relativities of {column}, against {effects.base}",
            )
            if len(table) < len(effects.table) and not effects.along:
                heading += f" (the first {_SHOWN} of {len(effects.table):,})"
            tables[heading] = table.round(3)
        for term in estimates.terms:
            table = self.ranef(term)
            part = f" (the first {_SHOWN} of {len(table):,})" if len(table) > _SHOWN else ""
            tables[f"Effects of {term}{part}"] = table.head(_SHOWN)
        return {heading: table for heading, table in tables.items() if len(table)}

    def _report(self) -> Report:
        obstacle = self._estimates.obstacle()
        tables = self._estimate_tables() if self._shows_estimates() else {}
        remarks = [obstacle] if obstacle is not None and self._estimates else []
        remarks += self._estimates.remarks()
        warnings = [f"{name}: {text}" for name, m in self._members.items() for text in m.warnings()]
        if (scoring := self._scoring) is not None:
            heading = f"{scoring.heading} ({scoring.deviance.name})"
            tables = {heading: scoring.table, **tables}
            remarks += scoring.remarks
            warnings += scoring.warnings
        return Report(
            title="Comparison of fits", facts={}, tables=tables, remarks=remarks, warnings=warnings
        )


def compare(
    fits: Any,
    data: Any = None,
    *,
    response: str | None = None,
    power: float | None = None,
    weights: Any = None,
    neutral: bool = False,
) -> Comparison:
    """Set fits side by side, on one scale, and score them on a hold-out set.

    Additive fits are compared by their variances and deviations. Multiplicative and log-link fits
    are compared by their relative variances and relativities. A mixture has only scores. Curves
    and shrunk tables, such as those of `search`, are compared by each column's relativities.

    Parameters
    ----------
    fits : mapping or list
        From a name to a Fit. A statsmodels GLM result may join for ``fixef`` and ``scores``. A
        Tariff, a Premium, a column of premiums, an expression such as ``"I(written / exposure)"``
        or an array may join for ``scores``. Premiums are per unit of weight. The gains are over
        the first member.
    data : DataFrame, optional
        The rows to score on.
    response : str, optional
        What the premiums estimate: a column, or an expression such as ``"I(loss / exposure)"``. It
        is needed when no member has a response, or they disagree. If it is per unit of an exposure
        that a fit has in its offset, that fit's premiums are divided by the exposure.
    power : float, optional
        The power of the deviance. By default the deviance is that of the first fit that has a
        power or a family, or else that of power 0.
    weights : str or array, optional
        The weights of ``data``; by default those of the fits.
    neutral : bool
        First scale each member's premiums to the observed total, so that a gross premium is judged
        on its segmentation and not on its loading.

    Returns
    -------
    Comparison
        It prints, and has ``variances``, ``fixef``, ``ranef(term)``, ``scores``, ``premiums`` and
        ``plot()``.

    Examples
    --------
    >>> data, formula = hc.datasets.hachemeister(), "ratio ~ (1 | state)"
    >>> methods = ["ohlsson", "iterative"]
    >>> fits = {m: hc.hierarchical(formula, data, weights="weight", method=m) for m in methods}
    >>> hc.compare(fits).variances.loc["state"].round().to_dict()
    {'ohlsson': 89639.0, 'iterative': 64367.0}
    >>> list(hc.compare({"flat": np.full(60, 1700), **fits}, data).scores.columns)
    ['deviance', 'gini', 'actual_over_expected', 'gain', 'gain_se']
    """
    members = read_members(fits, data)
    if data is None:
        _require_estimates(members, response is not None or neutral is not False)
        return Comparison(members, None)
    deviance = Deviance.of(members, power)
    priced = holdout.price(members, data, response=response, weights=weights, ranks=True)
    return Comparison(members, Scoring.of(priced, deviance, neutral))


def _require_estimates(members: Mapping[str, Member], asks_for_scores: bool) -> None:
    """Without data, every member must have estimates, and those of one response."""
    if asks_for_scores:
        raise HiercredError("response= and neutral= belong with data=.")
    responses, observed = {}, []
    for name, member in members.items():
        if member.fit is None and member.foreign is None:
            raise HiercredError(
                f"{name!r} has premiums but no estimates, so it can only be scored: "
                "compare(fits, data=holdout)."
            )
        if member.target.response is not None and member.target.totals is not None:
            responses[name] = member.target.response
            observed.append(member.target.totals.observed)
    # Different names may be one response, like counts and frequencies: then the totals agree.
    if len(set(responses.values())) > 1 and not np.allclose(observed, observed[0], 1e-9, 0):
        listed = preview((f"{name}: {response}" for name, response in responses.items()), 10)
        raise HiercredError(
            f"The fits cannot be compared, as they model different responses ({listed})."
        )
