"""Everything that a fit knows, as plain frozen data. `Fit` presents it, and `save` writes it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import HiercredError, Note
from hiercred.results.tariff import Tariff


@dataclass(frozen=True)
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
    credibility_matrices: Floats | None = None  # for the regression model, as is the next
    individual: Floats | None = None  # each level's own coefficients


@dataclass(frozen=True)
class Experience:
    """Per level: its rows, its weight, and the weighted means of response and premium."""

    n: Floats
    weight: Floats
    observed: Floats
    fitted: Floats


@dataclass(frozen=True)
class Statistics:
    model: str  # the fitting function
    title: str
    bse: Floats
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


@dataclass(frozen=True)
class Record:
    tariff: Tariff
    statistics: Statistics
    estimates: tuple[TermEstimate, ...]
    experience: tuple[Experience, ...]
    weights: str | None  # the column's name
    weights_were_array: bool
    missing: str
    notes: tuple[Note, ...]
    balance_shift: float = 0.0  # what balancing has added to the intercept

    def totals(self) -> tuple[float, float]:
        """Σwy and Σwŷ over the fitted rows."""
        top = self.experience[0]
        return float(top.weight @ top.observed), float(top.weight @ top.fitted)

    def balanced(self) -> Record:
        """The same with the intercept that makes the two totals equal."""
        if not self.tariff.design.has_intercept:
            raise HiercredError("The fit has no intercept with which to restore the balance.")
        observed, predicted = self.totals()
        log_link, estimates = self.tariff.log_link, self.estimates
        shift = (observed - predicted) / self.experience[0].weight.sum()
        if log_link:
            shift = np.log(observed / predicted)
        if log_link and self.statistics.model != "glmm":  # these are over the squared base rate
            estimates = tuple(
                replace(e, relative_variance=(e.relative_variance or 0.0) * np.exp(-2 * shift))
                for e in estimates
            )
        return replace(
            self,
            tariff=self.tariff.shifted(shift),
            estimates=estimates,
            experience=tuple(
                replace(e, fitted=self.move(e.fitted, shift)) for e in self.experience
            ),
            balance_shift=float(self.balance_shift + shift),
        )

    def move(self, premiums: Floats, shift: float | Floats) -> Floats:
        """Premiums after a shift on the link scale."""
        return premiums * np.exp(shift) if self.tariff.log_link else premiums + shift


@dataclass(frozen=True)
class Rows:
    """What a fit in memory keeps of its rows. It is never saved."""

    index: pd.Index
    response: Floats
    fitted: Floats
    weights: Floats | None  # only if they were an array, which the data could not supply again
