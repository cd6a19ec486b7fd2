"""The GLM in which each row has a risk of its own, of the variance 1/θ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiercred.errors import HiercredError
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import Tweedie
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.glm_step import GlmStep, conditional_information, covariance_for_user
from hiercred.estimators.glm.own_risk import OwnRisk, own_risk_given
from hiercred.estimators.glm.power import GivenPower
from hiercred.models.common.arguments import is_number
from hiercred.models.common.assemble import assemble
from hiercred.models.log_link import shared
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics

_ROUNDS = 5  # all the fits together may take this multiple of the steps that one may take


@dataclass(frozen=True, kw_only=True)
class _GivenTheta(GivenPower):
    own_risk: OwnRisk


def check_theta(theta: Any) -> float:
    if not (is_number(theta) and theta > 0):
        raise HiercredError(
            f'theta must be a number above zero or None, not {theta!r}. search also takes "auto".'
        )
    return float(theta)


def fit_with_theta(
    portfolio: Portfolio,
    fixed_power: float | None,
    theta: float,
    balance: bool,
    tol: float,
    max_iter: int,
) -> Fit:
    """The weights depend on φθ, so the means and φ are found in turn."""
    portfolio = replace(portfolio, cells=portfolio.entries)  # rows of unequal weight stay apart
    rows, notes = with_token_claims(portfolio)
    basis, offset, no_effect = portfolio.fixed.basis, portfolio.fixed.offset, np.zeros(1)

    def fit_at(power: float, start: _GivenTheta | None) -> _GivenTheta:
        fixed = GlmStep(rows, basis, offset, power).result() if start is None else start.fixed
        steps, edf, last, converged = 0, 1.0 if start is None else fixed.edf.sum(), None, False
        while True:
            means = Means(rows, fixed.log_mean, no_effect)
            own_risk = own_risk_given(theta, means.actual(power), means.expected(power), edf)
            is_settled = last is not None and abs(np.log(own_risk.constant / last)) <= 10 * tol
            if is_settled or steps >= _ROUNDS * max_iter:
                return _GivenTheta(
                    fixed=fixed,
                    means=means,
                    iterations=steps,
                    converged=converged and is_settled,
                    own_risk=own_risk,
                )
            step = GlmStep(rows, basis, offset, Tweedie(power, own_risk.constant), fixed)
            converged = step.fit_given(no_effect, tol, max_iter)
            fixed, last, steps = step.result(), own_risk.constant, steps + step.iterations
            edf = float(fixed.edf.sum())

    solution, fitted_power = shared.fit_with_power(portfolio, rows, fit_at, fixed_power)
    own_risk, fixed = solution.own_risk, solution.fixed
    family = Tweedie(fitted_power.power, own_risk.constant)
    information = conditional_information(rows, basis, fixed, no_effect, family)
    figures = shared.glm_figures(portfolio, solution, fitted_power, own_risk.dispersion)
    figures |= {"scale": own_risk.dispersion, "pearson_scale": None, "llf": None}
    statistics = Statistics(
        model="glm",
        title="Log-link GLM",
        covariance=covariance_for_user(basis, information, own_risk.dispersion),
        theta=theta,
        **figures,
    )
    notes = [*notes, *fitted_power.notes]
    return assemble(
        portfolio, fixed.coefficients, [], statistics, notes, link=Link.LOG, balance=balance
    )
