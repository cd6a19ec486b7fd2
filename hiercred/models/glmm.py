"""The Tweedie mixed model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.errors import DataError
from hiercred.estimators.laplace import fit_laplace
from hiercred.estimators.ohlsson import Settings, fit_glmc
from hiercred.estimators.power import Family
from hiercred.models import log_link
from hiercred.models.arguments import check_flag, check_iteration, check_power, fitting_function
from hiercred.models.assemble import assemble
from hiercred.models.known import known_variances
from hiercred.models.random_effects import RandomEffects
from hiercred.models.syntax import GLMM
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio, refuse_constant
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics


@fitting_function
def glmm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str,
    balance: bool = True,
    tol: float = 1e-6,
    max_iter: int = 500,
    progress: bool | None = None,
) -> Fit:
    """Fit a log-link Tweedie mixed model by Laplace's approximation, starting from `glmc`.

    A relativity of 1 is the median group, not the mean one. Variances are on the log scale.

    Parameters
    ----------
    formula : str
        A fixed part, and nested or crossed intercepts: ``"y ~ area + (1 | make/model)"``.
    data, weights, missing
        As for `hierarchical`. Var(y) = dispersion · mean^power / weight.
    power : float or "estimate"
        From 1 (Poisson, with a dispersion of 1) to 2 (Gamma). A Poisson response need not be whole.
    balance : bool
        Shift the intercept so that the premiums add up to the losses.
    tol, max_iter
        As for `lmm`.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, on a terminal or in a
        notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> formula = "loss_cost ~ area + (1 | make/model)"
    >>> fit = hc.glmm(formula, cars, weights="exposure", power="estimate")
    >>> round(fit.power, 1)
    1.4
    """
    fixed_power = check_power(power, beyond=False)
    check_flag("balance", balance)
    check_iteration(tol, max_iter)
    portfolio = log_link.read_for(GLMM, formula, data, weights, missing, fixed_power)
    remedy = None if fixed_power == 1 else "Add periods, or leave that term out."
    known = known_variances(portfolio, None, remedy)
    if fixed_power != 1:
        refuse_constant(portfolio)
        _refuse_exact_groups(portfolio)
    random, fixed = RandomEffects.of(portfolio, known.terms), portfolio.fixed
    cells, notes = with_token_claims(portfolio)
    family = Family.of(portfolio.rows.claims(), cells.sums.weight.sum(), fixed_power)

    rough = Settings(tol=0.02, max_iter=10)
    start = fit_glmc(
        cells,
        fixed.basis,
        fixed.offset,
        log_link.hierarchies(portfolio, known),
        rough,
        fixed_power or 1.5,
    )
    variances = np.array([tier.variance for tier in log_link.by_term(portfolio, start)])
    with progress_ticks("glmm", progress) as tick:
        found = fit_laplace(
            random.layout,
            fixed.basis.matrix,
            fixed.offset,
            random.blocks,
            family,
            start,
            variances,
            tol,
            max_iter,
            tick,
        )

    to_user, means = fixed.basis.to_user, replace(found.means, cells=portfolio.cells)
    statistics = Statistics(
        model="glmm",
        title="Tweedie mixed model (Laplace's approximation)",
        covariance=to_user @ found.posterior.fixed_covariance @ to_user.T,
        variances_on_log_scale=True,
        approximation="laplace",
        converged=found.converged,
        iterations=found.components.iterations,
        power=found.power,
        power_se=family.power_error(found.means, found.family_x),
        scale=found.dispersion,
        deviance=max(2 * means.half_deviance(found.power, family.claims.power_sums)[0], 0.0),
        llf=found.llf,
        aic=2 * (len(to_user) + len(random.blocks) + family.size - found.llf),
        remarks=("Variances are on the log scale. A relativity of 1 is the median group.",),
    )
    terms = [
        (
            effects,
            replace(estimate, relative_variance=float(np.expm1(min(estimate.raw_variance, 700)))),
        )
        for effects, estimate in random.terms(found.posterior)
    ]
    notes = [*known.notes, *notes, *random.singular_notes(found.components.singular)]
    if fixed_power is None:
        notes += log_link.power_on_bound(found.power)
    return assemble(
        portfolio, found.coefficients, terms, statistics, notes, log_link=True, balance=balance
    )


def _refuse_exact_groups(portfolio: Portfolio) -> None:
    sums, formula = portfolio.cells.by_group, portfolio.formula
    is_exact = sums.total_squares() <= 1e-26 * (sums.weight @ sums.mean**2)
    if is_exact and formula.finest() is not None and not formula.offsets:
        raise DataError(
            f"The response is constant within each level of {portfolio.names[-1]}, so the "
            "dispersion is zero and there is no likelihood to maximise."
        )
