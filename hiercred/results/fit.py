"""`Fit`, the one result of every model, and the functions that read or make one."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import BoundaryWarning, HiercredError, choose, warn
from hiercred.estimators.base.families import TWEEDIE
from hiercred.formula.syntax.dot import with_dot_limited
from hiercred.io.files import Destination, File
from hiercred.io.report import Report
from hiercred.portfolio.table import column_names, open_source
from hiercred.results import doubts, sample
from hiercred.results.intervals import premium_intervals, table_intervals
from hiercred.results.intervals.limits import normal_quantile
from hiercred.results.pricer import Target
from hiercred.results.record import Record, Rows
from hiercred.results.storage import fits as storage
from hiercred.results.tables import (
    by_term,
    caps,
    excel,
    exhibit,
    explain,
    influence,
    levels,
    searched,
    summary,
)


def _statistic(name: str, doc: str) -> Any:
    def read(self: Fit) -> Any:
        value = getattr(self._record.statistics, name)
        return value.item() if hasattr(value, "item") else value

    return property(read, doc=doc)


class Fit:
    """A fitted model. The fitting functions and `load` make it; it never changes.

    Attribute names follow statsmodels. Each attribute has its own docstring.

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister(), weights="weight")
    >>> round(fit.mean, 2), fit.nobs
    (1683.71, 60)
    """

    def __init__(
        self, record: Record, rows: Rows | None = None, function: Callable[..., Fit] | None = None
    ) -> None:
        self._record, self._rows = record, rows
        self._function = function  # the fitting function, which `refit` calls again

    model = _statistic("model", "The name of the function that made the fit.")
    converged = _statistic("converged", "Whether every iteration converged.")
    iterations = _statistic("iterations", "The number of rounds; 0 for a closed form.")
    family = _statistic("family", '"tweedie", "binomial", "negative-binomial", or else None.')
    power_se = _statistic("power_se", "The standard error of an estimated power, or None.")
    scale = _statistic("scale", "The dispersion, or None.")
    deviance = _statistic("deviance", "The deviance before balancing, or None.")
    llf = _statistic("llf", "The log-likelihood (restricted, under REML), or None.")
    aic = _statistic("aic", "Akaike's criterion for `lmm`, `glmm` and the families, else None.")
    correlation = _statistic("correlation", "That of errors one period apart, or None.")

    theta = _statistic("theta", "The θ that adds mean²/θ to each row's variance, or None.")
    approximation = _statistic("approximation", 'For `glmm`, "laplace" or "quadrature"; else None.')

    @property
    def formula(self) -> str:
        """The formula, as it was given or as `search` wrote it."""
        return self._record.predictor.formula.text

    @property
    def power(self) -> float | None:
        """The Tweedie power, or None."""
        power = self._record.statistics.power
        return float(power) if power is not None and self.family == TWEEDIE else None

    @property
    def nobs(self) -> int:
        """The number of rows fitted. Rows of weight zero and dropped rows do not count."""
        return self._record.nobs

    @property
    def cap(self) -> float | None:
        """The amount at which large claims were capped, or None.

        If the cap follows the typical claim, this is the median claim's, and `caps` has each row's.
        """
        return self._record.cap

    @property
    def cap_load(self) -> float:
        """The uncapped total over the capped one, which is in the base rate; 1 without a cap."""
        return self._record.cap_load

    @property
    def selection(self) -> pd.DataFrame | None:
        """What `search` added, in order: the ``term``, its ``evidence`` and its ``edf``.

        The evidence approximates a log likelihood ratio. It is None for any other fit.
        """
        return searched.selection(self._record)

    @property
    def left_out(self) -> pd.DataFrame | None:
        """Each ``column`` that `search` left out, with the ``reason`` and the ``evidence`` for it.

        It is None for any other fit.
        """
        return searched.left_out(self._record)

    @property
    def on_boundary(self) -> bool:
        """Whether a variance, the power or a correlation lies on the edge of its range."""
        return any(note.category is BoundaryWarning for note in self._record.notes)

    @property
    def params(self) -> pd.Series:
        """The fixed effects on the link scale, under patsy's names."""
        predictor = self._record.predictor
        return pd.Series(predictor.coefficients, predictor.design.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(
            self._record.statistics.bse, self._record.predictor.design.names, copy=True
        )

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `params`, from `bse` and the normal law."""
        return by_term.pvalues(self._record)

    @property
    def k(self) -> pd.Series:
        """Each term's credibility constant K, in the units of an exhibit's ``information``.

        A level with that much information has a credibility of one half. K does not depend on
        the base level, so ``k=old.k`` freezes the structure. It is infinite for a variance of
        zero, and NaN for a term with slopes.
        """
        return by_term.constants(self._record)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth term, shrunk table and random term."""
        return by_term.edf(self._record)

    @property
    def mean(self) -> float:
        """The collective premium, or the base rate, on the response scale.

        A base rate has each factor at its base level, each number at zero, and each smooth term
        and shrunk table at its average. That of a binomial fit is a probability.
        """
        return float(self._record.predictor.link.price(self._record.predictor.intercept))

    @property
    def variances(self) -> pd.Series:
        """Each term's variance from the top down, then "Residual" (absent for `glmm`).

        They are on the response scale, but on the link scale for `glmm`. For a term with slopes
        this is its first coefficient's; `covariances` has the rest.
        """
        return self.raw_variances.clip(lower=0)

    @property
    def raw_variances(self) -> pd.Series:
        """`variances` before negative estimates are set to zero."""
        return levels.raw_variances(self._record)

    @property
    def relative_variances(self) -> pd.Series | None:
        """Each term's variance as that of a relativity with mean 1; None for an additive fit.

        This is variance / `mean`² for credibility fits, and exp(variance) - 1 for `glmm`. It is
        NaN for a term with slopes.
        """
        return by_term.relative_variances(self._record)

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each term that has slopes."""
        return by_term.covariances(self._record)

    @property
    def credibility_matrices(self) -> pd.DataFrame | None:
        """For `regression`, the groups' matrices stacked: ``.loc[label]`` is one. Else None."""
        return levels.credibility_matrices(self._record)

    @property
    def fittedvalues(self) -> pd.Series:
        """The premium of each input row, on the input's index. It is NaN for a dropped row."""
        rows = self._require_rows("fittedvalues")
        return pd.Series(rows.fitted, rows.index.copy(), copy=True)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        rows = self._require_rows("resid")
        return pd.Series(rows.response - rows.fitted, rows.index.copy())

    def _require_rows(self, member: str) -> Rows:
        if self._rows is None:
            raise HiercredError(
                f"{member} needs the rows, which a fit does not hold if it was loaded, updated or "
                "made from a lazy source. Pass the data, in memory: fit.predict(data)."
            )
        return self._rows

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of `params`.

        Returns
        -------
        DataFrame
            Its diagonal is the square of `bse`. A fit from a file of format version 1 has NaN off
            the diagonal, which that version did not hold.

        Examples
        --------
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
        >>> fit.cov_params().round()
                   Intercept
        Intercept    15229.0
        """
        names = self._record.predictor.design.names
        return pd.DataFrame(self._record.statistics.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give normal confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.

        Examples
        --------
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
        >>> fit.conf_int().round()
                        0       1
        Intercept  1429.0  1913.0
        """
        margin = normal_quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def table(self, term: str | None = None) -> pd.DataFrame:
        """List a term's levels with their experience, effects and premiums.

        Parameters
        ----------
        term : str, optional
            Such as "make" or "make:model". By default, the term that refines all the others.

        Returns
        -------
        DataFrame
            ``n`` and ``weight``: the level's rows and their summed weights. ``observed`` and
            ``fitted``: the weighted means of the response and of `fittedvalues`. ``z``: the
            credibility factor, where the model has one. ``effect`` and ``effect_se``: as in
            `ranef`, with one more pair per slope. ``premium``: the price at the base values of
            the covariates (see `mean`), parents included. ``premium_se``: its root mean squared
            error, where the model has no covariates. A grouping column that has one of these names
            gets the suffix " (level)" in the index. ``attrs["rule"]`` says what ``premium`` is.

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", data, weights="weight")
        >>> fit.table("cohort")[["n", "z", "premium"]].round(3)
                 n      z   premium
        cohort
        1       24  0.916  1946.859
        2       36  0.926  1543.250
        """
        return levels.level_table(self._record, levels.choose_term(self._record.predictor, term))

    def exhibit(self, term: str | None = None) -> pd.DataFrame:
        """Lay out a term's credibility, so that each level's effect can be checked by hand.

        For `hierarchical` and `glmc`, z = information / (information + k). A relativity is
        z · indicated + (1 - z), and a deviation is z · indicated. For `glmm`, z is one minus the
        posterior variance over the prior one. Other models give the columns that they have.

        Parameters
        ----------
        term : str, optional
            As for `table`.

        Returns
        -------
        DataFrame
            Per level, ``n`` and ``weight``: its rows and their summed weights. ``actual``: the
            weighted total of the response. ``expected``: that of the premium, without this term
            and those nested in it. ``information``: its volume of experience, in the unit of
            ``k``. ``z``: its credibility. ``indicated``: the effect that its own experience alone
            would give it. ``effect``: as in `ranef`. ``attrs["rule"]`` says this in words.

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
        >>> fit.exhibit().loc[4, ["information", "k", "z", "indicated", "effect"]].round(3).tolist()
        [4152.0, 1552.008, 0.728, -330.738, -240.747]
        """
        return exhibit.exhibit(self._record, levels.choose_term(self._record.predictor, term))

    def update(self, data: Any, *, weights: Any = None, decay: float = 1.0) -> Fit:
        """Add new rows' experience to a `hierarchical`, `glmc` or `glmm` fit, without a refit.

        The coefficients, the base rate and `k` stay as they are, and new levels join. The new rows
        get the fit's cap. A warning says if their losses are far from what the fit expects.

        Parameters
        ----------
        data : DataFrame
            The new rows only, in memory or as a lazy source.
        weights : str or array, optional
            By default the fit's column. A fit whose weights were an array needs them.
        decay : float
            The share of the old experience to keep, from 0 to 1.

        Returns
        -------
        Fit
            A new fit, whose tables cover the old rows and the new. It has no ``fittedvalues``,
            ``deviance`` or ``llf``, which would need the old rows.

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> old = hc.hierarchical("ratio ~ (1 | state)", data[data["time"] <= 8], weights="weight")
        >>> new = old.update(data[data["time"] > 8])
        >>> new.nobs, new.k.equals(old.k)
        (60, True)
        """
        from hiercred.results.update.renewal import update

        return Fit(update(self._record, self._rows, data, weights, decay), None, self._function)

    def caps(self, data: Any, *, weights: Any = None) -> pd.Series:
        """Give each row's cap on large claims.

        Parameters
        ----------
        data : DataFrame
            Rows in memory. They need no response.
        weights : str or array, optional
            By default, those of the fit. They are read only if they move the cap.

        Returns
        -------
        Series
            The cap on the row's total loss or, from power 2 up, on its response. It is infinite
            where none applies: in a fit without a cap, and for a row that is a sum of many claims.

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glm("loss_cost ~ area", cars, weights="exposure", power=1.5, cap=20_000)
        >>> fit.caps(cars).unique().tolist()
        [20000.0]
        """
        return caps.caps(self._record, self._rows, data, weights)

    def influence(self, data: Any, *, weights: Any = None) -> pd.DataFrame:
        """List rows in order of their share of Pearson's statistic, which large claims drive.

        Parameters
        ----------
        data : DataFrame
            Rows in memory, with the response. Those of weight zero are left out.
        weights : str or array, optional
            By default, those of the fit.

        Returns
        -------
        DataFrame
            The rows on their own index, the largest share first, with ``observed``, ``fitted``,
            ``weight``, ``pearson`` (weight · residual² / fitted^power) and ``share``, which adds
            up to 1. A fit with a cap also shows the ``capped`` response, which it measures. A
            column of the data that has one of these names gets the suffix " (data)".

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
        >>> fit.influence(data)[["state", "time", "share"]].head(2).round(2)
            state  time  share
        11      1    12   0.25
        1       1     2   0.21
        """
        return influence.influence(self._record, self._rows, data, weights)

    def predict(
        self, data: Any = None, *, terms: Iterable[str] | None = None, unseen: str = "parent"
    ) -> pd.Series:
        """Price rows.

        Parameters
        ----------
        data : DataFrame, optional
            From pandas or Polars, or a PyArrow table. By default, the fitted rows.
        terms : list of str, optional
            The random terms to use; ``[]`` gives the fixed part alone. By default, all.
        unseen : {"parent", "raise"}
            Whether a group that the fit has not seen gets its parent's premium, with one
            warning, or is refused. So too for a new level of a shrunk table, whose relativity is
            1. An unseen level of a fixed factor is always refused.

        Returns
        -------
        Series
            One premium per row, on the input's index. A binomial fit gives probabilities.

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
        >>> fit.predict(pd.DataFrame({"state": [1, 4]})).round(1).tolist()
        [2055.2, 1443.0]
        """
        choose("unseen", unseen, ("parent", "raise"))
        if data is None:
            self._require_rows("predict() without data")
            if terms is not None:
                raise HiercredError(
                    "terms= needs the rows. Pass the data: predict(data, terms=...)."
                )
            return self.fittedvalues
        predictor = self._record.predictor
        frame, chosen = predictor.read(data, terms, "predict")
        rows = predictor.locate(frame, chosen)
        predictor.check_unseen(rows, frame.index, unseen, self._record.median_covariances)
        premiums = predictor.price(rows)
        # With an offset, the zeros and ones may be counts, and a quote may have more exposure.
        if self._record.is_yes_or_no and not predictor.design.offsets:
            for note in doubts.no_probabilities(predictor.formula.response.name, premiums):
                warn(note.message)
        return pd.Series(premiums, frame.index.copy(), copy=False)

    def predict_interval(self, data: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Price rows, with an interval for each one's expected value (not for its own losses).

        It allows for the errors of the coefficients, the random effects and a cap's load. A level
        that the fit has not seen gets its term's whole variance.

        Parameters
        ----------
        data : DataFrame
            As for `predict`.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``premium``, ``lower`` and ``upper``, on the input's index.

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
        >>> fit.predict_interval({"state": [1, 4]}).round()
           premium   lower   upper
        0   2055.0  1983.0  2128.0
        1   1443.0  1128.0  1758.0
        """
        quantile = normal_quantile(alpha)
        return premium_intervals.around(self.predict(data), self._record, data, quantile)

    def explain(self, data: Any) -> pd.DataFrame:
        """Split each row's premium into its parts.

        Parameters
        ----------
        data : DataFrame
            The rows to price.

        Returns
        -------
        DataFrame
            ``base``, a column per fixed term, offset and random term, ``premium``, and
            ``unseen``, which names the terms whose level the fit has not seen. The parts multiply
            to the premium, or add up to it for an additive fit. Those of a binomial fit multiply
            to its odds, premium / (1 - premium).

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", data, weights="weight")
        >>> fit.explain(pd.DataFrame({"cohort": [1], "state": [9]})).round(1)
             base  cohort  cohort:state  premium        unseen
        0  1745.1   201.8           0.0   1946.9  cohort:state
        """
        return explain.explain(self._record.predictor, data)

    def summary(self, max_levels: int = 10) -> Report:
        """Summarise the fit, and repeat its warnings.

        Parameters
        ----------
        max_levels : int
            How many levels of each term to show, the heaviest first. 0 shows none.

        Returns
        -------
        Report
            It prints as text, renders as HTML in a notebook, and has ``as_text`` and ``as_html``.

        Examples
        --------
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
        >>> "Collective premium" in str(fit.summary())
        True
        """
        return summary.summarise(self._record, max_levels)

    def to_statsmodels(self, data: Any, *, weights: Any = None) -> Any:
        """Refit the GLM of a `glm` or `glmc` fit in statsmodels.

        Its offset holds the log relativities and the smooth terms, so its errors take those as
        known. It keeps the terms, for ``wald_test_terms()`` and ``t_test_pairwise()``.

        Parameters
        ----------
        data : DataFrame
            The fitted rows.
        weights : str or array, optional
            By default, those of the fit.

        Returns
        -------
        statsmodels GLMResults
            Its intercept is the one before balancing.

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
        >>> bool(np.allclose(fit.to_statsmodels(cars).bse, fit.bse))
        True
        """
        from hiercred.results.to_statsmodels import to_statsmodels

        return to_statsmodels(self._record, self._rows, data, weights)

    def rating_tables(self, alpha: float | None = None) -> dict[str, pd.DataFrame]:
        """Give the base rate and a look-up table per term, enough to price by hand.

        Parameters
        ----------
        alpha : float, optional
            One less a confidence level. With it, each table gains ``lower`` and ``upper``.

        Returns
        -------
        dict of DataFrame
            "base" holds the ``rate``. A factor or a random term has a ``relativity`` per level, or
            an ``effect`` in an additive fit. A numeric covariate has a ``coefficient``. A spline is
            tabulated over its fitted range. ``table.attrs["rule"]`` says how to apply each.

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
        >>> list(fit.rating_tables())
        ['base', 'area', 'make']
        """
        tables = table_intervals.rating_tables(self._record, alpha)
        for each in tables.values():
            each.table.attrs["rule"] = each.rule
        return {name: each.table for name, each in tables.items()}

    def to_excel(self, path: Destination, alpha: float | None = None) -> None:
        """Write the rating tables and exhibits to a workbook. This needs the extra ``excel``.

        Parameters
        ----------
        path : str, Path or binary buffer
            The .xlsx file. It gets an overview sheet, and one sheet per table. A random term's
            sheet also has its exhibit, to the right of the rating columns.
        alpha : float, optional
            As for `rating_tables`.

        Examples
        --------
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
        >>> fit.to_excel("tariff.xlsx")
        """
        excel.to_excel(self._record, path, alpha)

    def save(self, path: File) -> None:
        """Write the fit as versioned JSON, atomically and without any policy rows.

        Parameters
        ----------
        path : str, Path or open file
            The file, which `load` reads in this and every later release.

        Examples
        --------
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
        >>> fit.save("model.json")
        """
        storage.save(self._record, path)

    def refit(self, data: Any, *, weights: Any = None) -> Fit:
        """Fit the same function, formula and keywords to other data. A `search` is made again.

        A dot in a search's formula stands for no columns beyond those that it stood for before.

        Parameters
        ----------
        data : DataFrame
            As for the fitting function.
        weights : str or array, optional
            By default the fit's column. A fit whose weights were an array needs them.

        Returns
        -------
        Fit

        Examples
        --------
        >>> data = hc.datasets.hachemeister()
        >>> fit = hc.hierarchical("ratio ~ (1 | state)", data, weights="weight")
        >>> fit.refit(data[data["time"] <= 6]).nobs
        30
        """
        record = self._record
        if record.keywords is None or self._function is None:
            raise HiercredError(
                "This fit is from a file of format version 1, which does not hold its keywords. "
                f"Call {self.model}() again with the formula {self.formula!r}."
            )
        if weights is None:
            weights = sample.default_weights(record, self._rows, open_source(data))
        formula = self.formula
        if (search := record.search) is not None:
            columns = column_names(open_source(data))
            formula = with_dot_limited(search.formula, columns, search.dot_columns)
        return self._function(
            formula, data, weights=weights, missing=record.missing, **record.keywords
        )

    def _target(self) -> Target:
        return sample.target_of(self._record, self._rows)

    def _price_what_can_be(self, frame: pd.DataFrame) -> Floats:
        return self._record.predictor.price_what_can_be(frame)

    def __repr__(self) -> str:
        return f"<hiercred.Fit: {self.model}({self.formula!r}), {self.nobs:,} rows>"


def record_of(fit: Any) -> Record:
    if not isinstance(fit, Fit):
        raise HiercredError(f"Expected a hiercred Fit, not a {type(fit).__name__}.")
    return fit._record


def fixef(fit: Fit) -> pd.Series:
    """Give the fixed effects, as lme4's function of this name does.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Series
        ``fit.params``.

    Examples
    --------
    >>> fit = hc.hierarchical("ratio ~ (1 | state)", hc.datasets.hachemeister())
    >>> hc.fixef(fit).round(1).to_dict()
    {'Intercept': 1671.0}
    """
    record_of(fit)
    return fit.params


def ranef(fit: Fit, *, log: bool = False) -> dict[str, pd.DataFrame]:
    """Give the random effects, as lme4's function of this name does.

    Parameters
    ----------
    fit : Fit
    log : bool
        Give log relativities. An additive fit has none.

    Returns
    -------
    dict of DataFrame
        Per term, a table indexed by its labels, with the column ``Intercept`` and one per slope.
        They are deviations for an additive fit, odds ratios for a binomial one, and relativities
        for the others.

    Examples
    --------
    >>> data = hc.datasets.hachemeister()
    >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", data, weights="weight")
    >>> hc.ranef(fit)["cohort"].round(1)
            Intercept
    cohort
    1           201.8
    2          -201.8
    """
    predictor = record_of(fit).predictor
    if log and not predictor.link.has_ratios:
        raise HiercredError("log=True is for relativities, but an additive fit has deviations.")
    return {t.name: levels.effects_table(predictor, k, log) for k, t in enumerate(predictor.terms)}


def rebalance(fit: Fit) -> Fit:
    """Make a new fit whose intercept restores the balance on the fitted rows.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    Fit
        Its premiums are the old ones times Σwy / Σwŷ, or plus a constant for an additive fit.
        A binomial fit has its odds scaled.

    Examples
    --------
    >>> cars, formula = hc.datasets.motor(), "loss_cost ~ area + (1 | make)"
    >>> fit = hc.glmc(formula, cars, weights="exposure", power=1.5, balance=False)
    >>> hc.balance_property(fit).holds, hc.balance_property(hc.rebalance(fit)).holds
    (False, True)
    """
    before = record_of(fit)
    rows = fit._rows
    record = before.balanced(rows.balanced if rows else None)
    if rows is not None:
        shift = record.balance_shift - before.balance_shift
        rows = replace(rows, fitted=record.move(rows.fitted, shift))
    return Fit(record, rows, fit._function)
