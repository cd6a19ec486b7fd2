"""The statistics and the warnings that a fit on entries has, with random terms or without."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import BoundaryWarning, Note
from hiercred.estimators.base.dispersion import is_overdispersed, pearson
from hiercred.estimators.base.families import BINOMIAL, NEGATIVE_BINOMIAL, TWEEDIE
from hiercred.estimators.base.tweedie import POWER_BOUNDS
from hiercred.estimators.glm.likelihoods import NegativeBinomialLikelihood, TweedieLikelihood
from hiercred.models.families.entries import FamilyEntries
from hiercred.portfolio.read import Portfolio

TITLES = {BINOMIAL: "Binomial", NEGATIVE_BINOMIAL: "Negative binomial", TWEEDIE: "Tweedie"}
ODDS = "The link is the logit. Relativities are odds ratios, and premiums are probabilities."


def family_figures(entries: FamilyEntries, linear: Floats, x: Floats) -> dict[str, Any]:
    """The fields of `Statistics` that follow from the family. ``linear`` is each entry's η."""
    likelihood = entries.observed
    figures: dict[str, Any] = {
        "family": entries.family,
        "power": None if entries.family == BINOMIAL else likelihood.family(x).power,
        "scale": likelihood.dispersion(x),
        "deviance": likelihood.deviance(linear, x),
    }
    if isinstance(likelihood, NegativeBinomialLikelihood):
        figures["theta"] = likelihood.theta(x)
    if isinstance(likelihood, TweedieLikelihood):
        figures["power_se"] = likelihood.power_error(linear, x)
    return figures


def family_notes(
    portfolio: Portfolio, entries: FamilyEntries, linear: Floats, x: Floats, edf: float
) -> list[Note]:
    notes = list(entries.notes)
    if entries.family == NEGATIVE_BINOMIAL and x[0] == 0:
        message = (
            "The counts vary no more than Poisson's law allows, so theta is infinite and the fit "
            "is Poisson's, as with power=1."
        )
        notes.append(Note(message, BoundaryWarning))
    if entries.family == TWEEDIE and len(x) == 2:  # the power is estimated
        notes += power_on_bound(float(x[1]))
    if (
        entries.family != NEGATIVE_BINOMIAL
        and not entries.likelihood.size
        and entries.has_likelihood
    ):
        notes += _overdispersion(portfolio, entries, linear, edf)
    return notes


def power_on_bound(power: float) -> list[Note]:
    if power not in POWER_BOUNDS:
        return []
    law = "Poisson counts (power=1)" if power == POWER_BOUNDS[0] else "Gamma severities (power=2)"
    message = f"The estimated power lies on its bound of {power}: the response behaves like {law}."
    return [Note(message, BoundaryWarning)]


def _overdispersion(
    portfolio: Portfolio, entries: FamilyEntries, linear: Floats, edf: float
) -> list[Note]:
    """Warn if the rows vary clearly more than a family without a dispersion allows."""
    here, is_binomial = entries.observed.at(linear, np.zeros(0)), entries.family == BINOMIAL
    if is_binomial and here.sums.weight.sum() <= portfolio.nobs:  # one trial cannot vary more
        return []
    dispersion = pearson(float(here.squares.sum()), portfolio.nobs, edf)
    if not is_overdispersed(dispersion, portfolio.nobs - edf, here.sums.count, here.information):
        return []
    remedy = 'Use family="negative-binomial".'
    if is_binomial:
        remedy = "In glmm, a random term with a level for each row, such as (1 | row), takes it up."
    message = (
        f"The counts are overdispersed: Pearson's dispersion is {dispersion:.3g}, where the model "
        "takes it to be 1. So its standard errors are too small, and it may read chance as "
        f"differences between levels. {remedy}"
    )
    return [Note(message)]
