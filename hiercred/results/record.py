"""Everything that a fit knows, as plain frozen data. `Fit` presents it, and `save` writes it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import HiercredError, Note
from hiercred.estimators.base.links import Link
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.estimators.glm.own_risk import OwnRisk
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.large_claims import Cap, is_severity
from hiercred.results.following_cap import FollowingCap
from hiercred.results.predictor import Predictor

FITTING_FUNCTIONS = ("hierarchical", "crossed", "regression", "lmm", "glm", "glmc", "glmm")
_BALANCED = 1e-9  # totals that differ by this share are equal


@dataclass(frozen=True, kw_only=True)
class TermEstimate:
    """A random term's variance, and what is known of each level beside its effect.

    Standard errors are on the link scale.
    """

    raw_variance: float
    effect_se: Floats  # levels × coefficients
    premium_se: Floats | None = None
    z: Floats | None = None
    relative_variance: float | None = None
    covariance: Floats | None = None  # for a term with slopes
    effect_covariances: Floats | None = None  # of each level's slopes, were the fixed part known
    credibility_matrices: Floats | None = None  # for the regression model, as is the next
    individual: Floats | None = None  # each level's own coefficients
    k: float | None = None  # the credibility constant
    edf: float | None = None  # the effective degrees of freedom


@dataclass(frozen=True, kw_only=True)
class Experience:
    """Per level: its rows, its weight, and the weighted means of response and premium."""

    n: Floats
    weight: Floats
    observed: Floats
    fitted: Floats


@dataclass(frozen=True, kw_only=True)
class Totals:
    """`Experience` as sums, which can be pooled: rows, Σw, Σwy and Σwŷ."""

    n: Floats
    weight: Floats
    actual: Floats
    fitted: Floats

    @classmethod
    def of(cls, experience: Experience) -> Totals:
        weight = experience.weight
        actual, fitted = np.where(weight > 0, weight * [experience.observed, experience.fitted], 0)
        return cls(n=experience.n, weight=weight, actual=actual, fitted=fitted)

    def __add__(self, other: Totals) -> Totals:
        return Totals(**{name: sums + getattr(other, name) for name, sums in vars(self).items()})

    def decayed(self, decay: float) -> Totals:
        """With each row's weight scaled. The rows still count one each."""
        weight, actual, fitted = decay * self.weight, decay * self.actual, decay * self.fitted
        return Totals(n=self.n, weight=weight, actual=actual, fitted=fitted)

    def pooled(self, codes: Codes, size: int = 0) -> Totals:
        return Totals(**{name: sum_by(codes, sums, size) for name, sums in vars(self).items()})

    def experience(self) -> Experience:
        """The means are NaN where there is no weight."""
        with np.errstate(invalid="ignore"):
            observed, fitted = self.actual / self.weight, self.fitted / self.weight
        return Experience(n=self.n, weight=self.weight, observed=observed, fitted=fitted)


@dataclass(frozen=True, kw_only=True)
class Statistics:
    model: str  # one of FITTING_FUNCTIONS
    title: str
    covariance: Floats  # of the coefficients; NaN off the diagonal if a file did not hold it
    within: float | None = None
    converged: bool = True
    iterations: int = 0
    power: float | None = None
    power_se: float | None = None
    scale: float | None = None
    pearson_scale: float | None = None
    deviance: float | None = None
    llf: float | None = None
    aic: float | None = None
    correlation: float | None = None
    remarks: tuple[str, ...] = ()
    column_edf: Floats | None = None  # each coefficient's effective degrees of freedom; None for 1
    covariance_is_conditional: bool = False  # it takes the relativities as known
    variances_on_log_scale: bool = False
    contains_glm: bool = False  # the fixed part is a GLM with the relativities as an offset
    approximation: str | None = None  # of the integral over the random effects
    llf_is_bound: bool = False  # `llf` is only a lower bound
    # The percentage of the fixed part's deviance that the random terms remove from left-out rows.
    left_out_gain: float | None = None
    left_out_gain_se: float | None = None
    family: str | None = None  # one of FAMILIES; a negative binomial has the power 1
    theta: float | None = None  # it adds μ²/θ to each row's variance

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))


@dataclass(frozen=True, kw_only=True)
class LeftOutColumns:
    """The columns that `search` was offered and did not use."""

    columns: tuple[str, ...]
    reasons: tuple[str, ...]
    evidence: Floats  # NaN for a column that was not weighed


@dataclass(frozen=True, kw_only=True)
class Searched:
    """How `search` came to a fit's formula."""

    formula: str  # as the user gave it
    terms: tuple[str, ...]  # those that it added, in order
    evidence: Floats  # for each of them, when it was added
    threshold: Floats  # which that evidence had to pass
    dot_columns: tuple[str, ...]  # those that a dot in the formula stood for
    left_out: LeftOutColumns


@dataclass(frozen=True, kw_only=True)
class Record:
    predictor: Predictor
    statistics: Statistics
    estimates: tuple[TermEstimate, ...]
    experience: tuple[Experience, ...]
    total: Experience  # of all rows, as one level
    weights: str | None  # the column's name
    weights_were_array: bool
    missing: str
    notes: tuple[Note, ...]
    balance_shift: float = 0.0  # what balancing and the cap's load have added to the intercept
    keywords: dict[str, Any] | None = None  # the fitting function's others; None if not known
    sums: tuple[LeafSums, ...] | None = None  # per hierarchy, for a fit that can be updated
    complement: str | None = None  # the column of prior rates, which is the design's offset
    # By the name of a fixed variable: per level of a factor, or per band of `Variable.edges`.
    variable_experience: dict[str, Experience] = field(default_factory=dict)
    # The estimates are those of the capped response, and the experience is that of the uncapped.
    cap: float | None = None
    cap_load: float = 1.0  # the uncapped total over the capped one
    capped_rows: int = 0
    following_cap: FollowingCap | None = None  # with it, `cap` is that of the median claim
    search: Searched | None = None
    is_yes_or_no: bool = False  # the response was 0 or 1 in every row

    @property
    def nobs(self) -> int:
        return int(self.total.n[0])

    @property
    def has_positive_constants(self) -> bool:
        """Whether the recursion can run. K is zero only when the within variance is."""
        return all(estimate.k is None or estimate.k > 0 for estimate in self.estimates)

    @property
    def median_covariances(self) -> dict[str, Floats] | None:
        """Each term's covariance matrix, if a new group pays the median and not the mean."""
        if self.statistics.approximation != "laplace" or self.predictor.link is not Link.LOG:
            return None
        return {
            term.name: np.array([[e.raw_variance]]) if e.covariance is None else e.covariance
            for term, e in zip(self.predictor.terms, self.estimates, strict=True)
        }

    @property
    def cap_rule(self) -> Cap:
        """The cap, to apply to other rows. Its amount is None if the fit has no cap."""
        return Cap(self.cap, is_severity(self.statistics.power), self.following_cap, self.cap_load)

    def capped(self, frame: pd.DataFrame, response: Floats, weights: Floats) -> Floats:
        """Return the response of these rows as the estimators saw it."""
        rows = Sums(count=None, weight=weights, mean=response, squares=None)
        return self.cap_rule.apply(frame, rows)[0]

    def reduced(self, weights: Floats, premiums: Floats, rows: Floats | None = None) -> Floats:
        """Return what θ leaves of these weights of ``rows`` each, at the final premiums."""
        theta, scale, power = self.statistics.theta, self.statistics.scale, self.statistics.power
        if theta is None or scale is None or power is None:
            return weights
        expected = weights * self.move(premiums, -self.balance_shift) ** (2 - power)
        return weights * OwnRisk(scale, theta).kept(
            expected if rows is None else expected / np.maximum(rows, 1)
        )

    def information(self, weights: Floats, means: Floats) -> Floats:
        """Return b, the weight of a row's residual on the link scale, at a dispersion of 1.

        A multiplicative hierarchical fit has no power, and counts as one of power 1.
        """
        link, power = self.predictor.link, self.statistics.power
        if link is Link.LOG and power is not None:
            return weights * means ** (2 - power)
        return weights * link.slope(means)

    def residuals(self, response: Floats, means: Floats) -> Floats:
        """Return the residuals on the link scale, (a - b)/b."""
        return (response - means) / self.predictor.link.slope(means)

    def totals(self) -> tuple[float, float]:
        """Σwy and Σwŷ over the fitted rows."""
        top = self.total
        return float(top.weight @ top.observed), float(top.weight @ top.fitted)

    def balanced(self, exact: Record | None = None) -> Record:
        """The same with the intercept that makes the two totals equal.

        No total tells what a shift does to probabilities. So a logit needs the ``exact`` record,
        which was balanced on its rows.
        """
        if not self.predictor.design.has_intercept:
            raise HiercredError("The fit has no intercept with which to restore the balance.")
        observed, predicted = self.totals()
        if self.predictor.link is Link.LOGIT:
            return self._balanced_logit(observed / predicted, exact)
        log_link, estimates = self.predictor.link is Link.LOG, self.estimates
        shift = (observed - predicted) / self.total.weight[0]
        if log_link:
            shift = np.log(observed / predicted)
        if log_link and not self.statistics.variances_on_log_scale:  # over the squared base rate
            estimates = tuple(
                replace(e, relative_variance=(e.relative_variance or 0.0) * np.exp(-2 * shift))
                for e in estimates
            )
        return replace(self._shifted(shift), estimates=estimates)

    def _balanced_logit(self, ratio: float, exact: Record | None) -> Record:
        if exact is None and abs(ratio - 1) < _BALANCED:
            return self
        if exact is None:
            raise HiercredError(
                'To balance a fit with family="binomial" takes its rows, which it does not hold if '
                "it was loaded or made from a lazy source. Fit it again with balance=True."
            )
        moved = ("predictor", "experience", "variable_experience", "total", "balance_shift")
        return replace(self, **{name: getattr(exact, name) for name in moved})

    def loaded(self) -> Record:
        """The same with the cap's load in the base rate."""
        return self._shifted(float(np.log(self.cap_load)))

    def _shifted(self, shift: float) -> Record:
        def moved(experience: Experience) -> Experience:
            return replace(experience, fitted=self.move(experience.fitted, shift))

        return replace(
            self,
            predictor=self.predictor.shifted(shift),
            experience=tuple(map(moved, self.experience)),
            variable_experience={name: moved(e) for name, e in self.variable_experience.items()},
            total=moved(self.total),
            balance_shift=float(self.balance_shift + shift),
        )

    def move(self, premiums: Floats, shift: float | Floats) -> Floats:
        """Premiums after a shift on the link scale."""
        link = self.predictor.link
        if link is Link.LOG:
            return premiums * np.exp(shift)
        return link.price(link.linear(premiums) + shift)

    def moved(self, totals: Totals, shift: Floats) -> Totals:
        """Totals after each level's premiums have shifted on the link scale."""
        assert self.predictor.link is not Link.LOGIT, "no total tells how probabilities move"
        scaled = shift if self.predictor.link is Link.LOG else shift * totals.weight
        return replace(totals, fitted=self.move(totals.fitted, scaled))


@dataclass(frozen=True, kw_only=True)
class Rows:
    """What a fit in memory keeps of its rows. It is never saved."""

    index: pd.Index
    response: Floats
    fitted: Floats
    weights: Floats | None  # only if they were an array, which the data could not supply again
    balanced: Record | None = None  # of a logit, for `rebalance`
