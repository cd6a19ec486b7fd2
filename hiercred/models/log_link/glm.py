"""The plain GLM."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.glm_step import (
    FixedPart,
    GlmStep,
    conditional_information,
    covariance_for_user,
)
from hiercred.estimators.glm.power import GivenPower
from hiercred.models.common.arguments import (
    check_flag,
    check_iteration,
    check_power,
    fitting_function,
)
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import refuse_saturated
from hiercred.models.common.syntax import GLM
from hiercred.models.families.choice import check_family, read_for_family
from hiercred.models.families.glm import fit_family_glm
from hiercred.models.log_link import shared
from hiercred.models.log_link.theta import check_theta, fit_with_theta
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.table import open_source, require_rows
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics


@fitting_function
def glm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str | None = None,
    balance: bool = True,
    tol: float = 1e-7,
    max_iter: int = 100,
    cap: float | str | None = None,
    theta: float | None = None,
    family: str = TWEEDIE,
) -> Fit:
    """Fit a GLM: the model with no random term, which the others must beat.

    Parameters
    ----------
    formula : str
        A fixed part: ``"y ~ area + s(driver_age)"``.
    data, weights, missing, power, balance, cap
        As for `glmc`.
    tol : float
        The iteration ends when no log mean moves by more than this.
    max_iter : int
        The most steps to take.
    theta : float, optional
        It adds mean²/theta to each row's variance, for a risk of the row's own that no volume
        averages out. Then one huge row, such as a city among towns, cannot decide the fit. `search`
        estimates it. The rows must be in memory.
    family : {"tweedie", "binomial", "negative-binomial"}
        As for `glmm`. Only the first takes a ``power``, a ``cap`` or a ``theta``.

    Returns
    -------
    Fit

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("loss_cost ~ area", cars, weights="exposure", power=1.5)
    >>> fit.converged, hc.balance_property(fit).holds
    (True, True)
    """
    check_family(family, power=power, cap=cap, theta=theta)
    check_flag("balance", balance)
    check_iteration(tol, max_iter)
    if family != TWEEDIE:
        portfolio = read_for_family(GLM, family, formula, data, weights, missing)
        return fit_family_glm(portfolio, family, balance=balance, tol=tol, max_iter=max_iter)
    fixed_power = check_power(power, beyond=True)
    if theta is not None:
        theta = check_theta(theta)
        require_rows(open_source(data), "theta=")
    portfolio = shared.read_for(GLM, formula, data, weights, missing, fixed_power, cap=cap)
    return fit_glm(portfolio, fixed_power, theta, balance=balance, tol=tol, max_iter=max_iter)


def fit_glm(
    portfolio: Portfolio,
    fixed_power: float | None,
    theta: float | None = None,
    *,
    balance: bool = True,
    tol: float = 1e-7,
    max_iter: int = 100,
    first: FixedPart | None = None,
) -> Fit:
    """Fit a portfolio that has been read. The iteration starts from ``first``, if there is one."""
    refuse_saturated(portfolio)
    if theta is not None:
        return fit_with_theta(portfolio, fixed_power, theta, balance, tol, max_iter)
    cells, notes = with_token_claims(portfolio)
    basis, offset, no_effect = portfolio.fixed.basis, portfolio.fixed.offset, np.zeros(1)

    def fit_at(power: float, start: GivenPower | None) -> GivenPower:
        step = GlmStep(cells, basis, offset, power, first if start is None else start.fixed)
        converged = step.fit_given(no_effect, tol, max_iter)
        return GivenPower(
            fixed=step.result(),
            means=Means(cells, step.point.log_mean, no_effect),
            iterations=step.iterations,
            converged=converged,
        )

    solution, law = shared.fit_with_power(portfolio, cells, fit_at, fixed_power)
    pearson = shared.pearson_dispersion(portfolio, solution, law.power)
    fixed = solution.fixed
    if fixed.matrices is None:
        information = conditional_information(cells, basis, fixed, no_effect, law.power)
    else:  # the degrees of freedom have just needed it
        information = fixed.matrices.last_information + fixed.penalty
    statistics = Statistics(
        model="glm",
        title="Log-link GLM",
        covariance=covariance_for_user(basis, information, pearson),
        **shared.glm_figures(portfolio, solution, law, pearson),
    )
    coefficients, notes = solution.fixed.coefficients, [*notes, *law.notes]
    return assemble(portfolio, coefficients, [], statistics, notes, link=Link.LOG, balance=balance)
