"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hiercred.analysis import holdout
from hiercred.analysis.plots.comparison import plot_comparison
from hiercred.analysis.scores import score_table
from hiercred.columns.labels import check_kinds, kinds
from hiercred.errors import HiercredError, choose, preview
from hiercred.models.arguments import check_power
from hiercred.results.fit import Fit, ranef, record_of
from hiercred.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 10  # levels per term, in print


class Comparison:
    """The result of `compare` and `crosscheck`. Every table but `scores` has a column per fit.

    Attributes
    ----------
    fits : dict
        The fits by name.
    power : float or None
        The power of the deviance in `scores`.
    """

    def __init__(
        self, fits: dict[str, Any], scores: pd.DataFrame | None, power: float | None
    ) -> None:
        self.fits, self.power, self._scores = fits, power, scores
        self._ours = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
        self._terms: dict[frozenset[str], tuple[str, ...]] = {}  # a:b and b:a are one term
        for fit in self._ours.values():
            for term in record_of(fit).predictor.terms:
                self._terms.setdefault(frozenset(term.grouping), term.grouping)

    def _mismatch(self) -> str | None:
        """Why the estimates are not on one scale, if they are not."""
        links = {name: _link(fit) for name, fit in self.fits.items()}
        (first, link), *others = links.items()
        for name, other in others:
            if other != link:
                return (
                    f"The estimates cannot be compared: {first!r} is {link} and {name!r} is "
                    f"{other}. Deviations and relativities are on different scales. Refit one "
                    '(hierarchical takes kind="multiplicative"), or pass data= and compare scores.'
                )
        return None

    def _has_relativities(self) -> bool:
        if (mismatch := self._mismatch()) is not None:
            raise HiercredError(mismatch)
        return record_of(next(iter(self._ours.values()))).predictor.log_link

    def _names(self, fit: Fit) -> dict[str, str]:
        return {
            t.name: ":".join(self._terms[frozenset(t.grouping)])
            for t in record_of(fit).predictor.terms
        }

    @property
    def variances(self) -> pd.DataFrame:
        """The variances of additive fits, with a line per slope; else the relative variances."""
        relative, columns = self._has_relativities(), {}
        for name, fit in self._ours.items():
            names = self._names(fit)
            own: Any = fit.relative_variances if relative else fit.variances
            columns[name] = own.rename(names).to_dict()
            for term, matrix in fit.covariances.items():
                del columns[name][names[term]]  # it is the first coefficient's, maybe a slope's
                for c in matrix.columns:
                    columns[name][names[term] + f"[{c}]" * (c != "Intercept")] = matrix.loc[c, c]
        table = pd.DataFrame(columns)
        return table.loc[sorted(table.index, key=lambda line: line == "Residual")]

    @property
    def fixef(self) -> pd.DataFrame:
        """The fixed effects, on the link scale."""
        self._has_relativities()
        return pd.concat(
            {name: pd.Series(fit.params) for name, fit in self.fits.items()}, axis=1, sort=False
        )

    @property
    def scores(self) -> pd.DataFrame:
        """A row per fit: the weighted mean ``deviance``, ``gini`` and ``actual_over_expected``."""
        if self._scores is None:
            raise HiercredError("Scores need data to score on: compare(fits, data=holdout).")
        return self._scores.copy()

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
        self._has_relativities()
        terms = {":".join(grouping): grouping for grouping in self._terms.values()}
        term = list(terms)[-1] if term is None else term
        choose("term", term, terms)
        tables = {
            name: table.reorder_levels(list(terms[term])) if len(terms[term]) > 1 else table
            for name, fit in self._ours.items()
            for own, table in ranef(fit).items()
            if self._names(fit)[own] == term
        }
        available = list(dict.fromkeys(c for table in tables.values() for c in table.columns))
        coefficient = available[0] if coefficient is None else coefficient
        choose("coefficient", coefficient, available)
        columns = {
            name: table[coefficient] for name, table in tables.items() if coefficient in table
        }
        return pd.concat(columns, axis=1, sort=False)

    def plot(self, term: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot the variances, the coefficients, and each term's effects level by level.

        Parameters
        ----------
        term : str, optional
            Plot this term's effects only.
        ax : Axes, optional
            Where to draw one panel: the term's effects, or else the variances.

        Returns
        -------
        Figure
        """
        terms = (
            [":".join(grouping) for grouping in self._terms.values()] if term is None else [term]
        )
        effects = {name: self.ranef(name) for name in terms}
        tables = {"Variances": self.variances, "Fixed effects": self.fixef} if term is None else {}
        return plot_comparison(tables, effects, list(self.fits), self._has_relativities(), ax)

    def _report(self) -> Report:
        tables, remarks = {}, []
        if (mismatch := self._mismatch()) is None:
            tables["Relative variances" if self._has_relativities() else "Variances"] = (
                self.variances
            )
            tables["Fixed effects"] = self.fixef
            figures = {
                n: {"power": f.power, "correlation": f.correlation} for n, f in self._ours.items()
            }
            if len(others := pd.DataFrame(figures, dtype=float).dropna(how="all")):
                tables["Power and error correlation"] = others
            for term in (":".join(grouping) for grouping in self._terms.values()):
                table = self.ranef(term)
                part = f" (the first {_SHOWN} of {len(table):,})" * (len(table) > _SHOWN)
                tables[f"Effects of {term}{part}"] = table.head(_SHOWN)
        else:
            remarks.append(mismatch)
        if self._scores is not None:
            tables[f"Scores (deviance at power {self.power:g})"] = self._scores
        warnings = [
            f"{name}: {note.message}"
            for name, fit in self._ours.items()
            for note in record_of(fit).notes
        ]
        return Report(
            title="Comparison of fits", facts={}, tables=tables, remarks=remarks, warnings=warnings
        )

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _link(fit: Any) -> str:
    if isinstance(fit, Fit):
        return "multiplicative" if record_of(fit).predictor.log_link else "additive"
    link = type(fit.model.family.link).__name__.lower()
    return {"log": "multiplicative", "identity": "additive"}.get(link, f"on the {link} scale")


def compare(
    fits: Mapping[str, Any], data: Any = None, *, power: float | None = None, weights: Any = None
) -> Comparison:
    """Set fits side by side, on one scale, and score them on a hold-out set.

    Additive fits are compared by their variances and deviations. Multiplicative and log-link fits
    are compared by their relative variances and relativities. A mixture has only scores.

    Parameters
    ----------
    fits : mapping
        From a name to a Fit. A statsmodels GLM result may join for ``fixef`` and ``scores``.
    data : DataFrame, optional
        The rows to score on.
    power : float, optional
        The power of the deviance. By default that of the first fit that has one, or else 0.
    weights : str or array, optional
        The weights of ``data``; by default those of the fits.

    Returns
    -------
    Comparison
        It prints, and has ``variances``, ``fixef``, ``ranef(term)``, ``scores`` and ``plot()``.

    Examples
    --------
    >>> data, formula = hc.datasets.hachemeister(), "ratio ~ (1 | state)"
    >>> methods = ["ohlsson", "iterative"]
    >>> fits = {m: hc.hierarchical(formula, data, weights="weight", method=m) for m in methods}
    >>> hc.compare(fits).variances.loc["state"].round().to_dict()
    {'ohlsson': 89639.0, 'iterative': 64367.0}
    """
    by_name = holdout.named(fits)
    ours = {name: fit for name, fit in by_name.items() if isinstance(fit, Fit)}
    _check_responses(by_name)
    seen: dict[str, set[str]] = {}
    for fit in ours.values():  # 1 and "1" would not line up
        for name, labels in record_of(fit).predictor.labels.items():
            check_kinds(name, seen.setdefault(name, kinds(labels)), labels)
    if data is None:
        comparison = Comparison(by_name, None, None)
        comparison._has_relativities()
        return comparison
    if power is None:
        power = next((fit.power for fit in ours.values() if fit.power is not None), 0.0)
    if (common := check_power(power, beyond=True)) is None:
        raise HiercredError("The power of the scores must be a number.")
    return Comparison(by_name, score_table(holdout.price(by_name, data, weights), common), common)


def _check_responses(fits: dict[str, Any]) -> None:
    """Different names may be one response, like counts and frequencies: then the totals agree."""
    responses, totals = {}, []
    for name, fit in fits.items():
        if isinstance(fit, Fit):
            responses[name] = record_of(fit).predictor.formula.response.name
            totals.append(record_of(fit).totals()[0])
        elif hasattr(fit.model, "formula"):
            responses[name] = fit.model.endog_names
            totals.append((fit.model.var_weights * fit.model.freq_weights) @ fit.model.endog)
    if len(set(responses.values())) > 1 and not np.allclose(totals, totals[0], rtol=1e-9, atol=0):
        listed = preview((f"{name}: {response}" for name, response in responses.items()), 10)
        raise HiercredError(
            f"The fits cannot be compared, as they model different responses ({listed})."
        )
