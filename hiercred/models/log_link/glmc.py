"""Ohlsson's GLM with credibility."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hiercred.errors import FormulaError, HiercredError, choose
from hiercred.estimators.base.links import Link
from hiercred.estimators.credibility.jewell import METHODS
from hiercred.estimators.glmc.ohlsson import Settings, fit_glmc
from hiercred.estimators.glmc.tuning import TunedGlmc
from hiercred.models.common.arguments import (
    check_flag,
    check_iteration,
    check_power,
    fitting_function,
)
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.models.common.syntax import GLMC
from hiercred.models.log_link import glmc_notes, overfit_check, shared
from hiercred.models.log_link.folds import fold_columns, left_out_units
from hiercred.models.log_link.glmc_estimates import fixed_covariance, term_estimates
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics

_TOL, _MAX_ITER = 1e-9, 2000


@fitting_function
def glmc(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str,
    method: str = "ohlsson",
    variances: Mapping[str, float] | None = None,
    k: Mapping[str, float] | None = None,
    folds: str | None = None,
    collective: str = "credibility",
    covariance: str | None = None,
    balance: bool = True,
    compat: str | None = None,
    tol: float = _TOL,
    max_iter: int = _MAX_ITER,
    cap: float | str | None = None,
) -> Fit:
    """Fit Ohlsson's combination of a log-link Tweedie GLM and multiplicative credibility.

    Parameters
    ----------
    formula : str
        A fixed part, and nested or crossed intercepts: ``"y ~ area + s(age) + (1 | make/model)"``.
    data, weights, missing
        As for `hierarchical`. Var(y) = dispersion · mean^power / weight.
    power : float or "estimate"
        1 (Poisson) for frequencies, 2 (Gamma) for severities, and a number between them or
        "estimate" for loss costs. 0 and powers above 2 work too.
    method : {"ohlsson", "cv", "buhlmann-gisler", "iterative"}
        "cv" chooses the credibility constants that price left-out rows best: use it for pricing.
        The others are the moment estimators of `hierarchical`, and the first is actuaRE's.
    variances : mapping, optional
        Known variances by term, or "Residual". They are on the response scale at the base level,
        which moves with the formula and the data, so another fit's do not carry over. To freeze a
        fit's structure, use ``k``.
    k : mapping or Series, optional
        Known credibility constants by term, such as ``old.k``. The base level does not move them.
    folds : str, optional
        For "cv", a column. The rows with the same value are left out together, from every random
        term. By default each row is left out alone. A lazy source needs it.
    collective : {"credibility", "glm"}
        Shrink toward the credibility-weighted mean, or toward the GLM's base rate as Ohlsson does.
        The second can under-price unseen groups, the more so the larger the variances are.
    covariance : {"joint", "conditional"}, optional
        Whether the coefficients' standard errors allow for the error of the relativities, or take
        them as known as actuaRE does. By default "joint" for "cv", and "conditional" otherwise.
    balance : bool
        Shift the intercept so that the premiums add up to the losses.
    compat : {None, "actuaRE-0.1.5"}
        Reproduce that version's figures, faults included. It implies ``collective="glm"``.
    tol : float
        The iteration ends when no log relativity moves by more than this.
    max_iter : int
        The most rounds to run.
    cap : float or "auto", optional
        A limit on each row's total loss, weight times response. From power 2 up it limits the
        response itself. The fit sees the capped losses, and the base rate is loaded to the uncapped
        total. "auto" takes the 98th percentile of the losses. Where that would misprice a class,
        and the rows are in memory, each row's cap follows its typical claim. It sets no cap at
        power 1, nor below power 2 if most rows have a loss, since such rows are sums.

    Returns
    -------
    Fit

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> formula = "loss_cost ~ area + (1 | make/model)"
    >>> fit = hc.glmc(formula, cars, weights="exposure", power=1.5, method="cv")
    >>> fit.converged, hc.balance_property(fit).holds
    (True, True)
    """
    fixed_power = check_power(power, beyond=True)
    choose("method", method, (*METHODS, "cv"))
    choose("collective", collective, ("credibility", "glm"))
    choose("covariance", covariance, (None, "joint", "conditional"))
    choose("compat", compat, (None, "actuaRE-0.1.5"))
    check_flag("balance", balance)
    check_iteration(tol, max_iter)
    is_tuned = method == "cv"
    if compat and (fixed_power is None or is_tuned):
        raise HiercredError(f"compat={compat!r} needs a fixed power and a moment estimator.")
    extra = fold_columns(folds, data, is_tuned)
    portfolio = shared.read_for(GLMC, formula, data, weights, missing, fixed_power, extra, cap)
    options = _Options(
        method=method,
        variances=variances,
        k=k,
        folds=folds,
        toward_glm=collective == "glm" or bool(compat),
        is_joint=is_tuned if covariance is None else covariance == "joint",
        balance=balance,
        compat=compat,
        tol=tol,
        max_iter=max_iter,
    )
    return _fit(portfolio, fixed_power, options)


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The checked keywords of `glmc`. The defaults are those of ``method="cv"``."""

    method: str = "cv"
    variances: Mapping[str, float] | None = None
    k: Mapping[str, float] | None = None
    folds: str | None = None
    toward_glm: bool = False
    is_joint: bool = True
    balance: bool = True
    compat: str | None = None
    tol: float = _TOL
    max_iter: int = _MAX_ITER


def fit_cross_validated(portfolio: Portfolio, fixed_power: float | None, folds: str | None) -> Fit:
    """Fit a portfolio that has been read, as ``glmc(method="cv")`` does."""
    return _fit(portfolio, fixed_power, _Options(folds=folds))


def _fit(portfolio: Portfolio, fixed_power: float | None, options: _Options) -> Fit:
    method, folds, compat = options.method, options.folds, options.compat
    is_tuned, is_joint = method == "cv", options.is_joint
    known = known_variances(portfolio, options.variances, GIVE_RESIDUAL, options.k)
    if is_tuned and known.within == 0:
        raise HiercredError(
            'A "Residual" variance of zero gives every level full credibility, so method="cv" has '
            "nothing to choose. Leave one of them out."
        )
    hierarchies, fixed = shared.hierarchies(portfolio, known), portfolio.fixed
    if compat and len(hierarchies) > 1:
        raise FormulaError(f"compat={compat!r} cannot fit crossed terms, as that package has none.")
    refuse_saturated(portfolio)
    units_at = left_out_units(portfolio, folds, known)
    cells, claimless = with_token_claims(portfolio)
    settings = Settings(
        method="ohlsson" if is_tuned else method,  # once tuned, no variance is left to estimate
        toward_glm=options.toward_glm,
        within=known.within,
        as_actuare_015=bool(compat),
        tol=options.tol,
        max_iter=options.max_iter,
    )
    inputs = cells, fixed.basis, fixed.offset, hierarchies, settings
    fit_at = TunedGlmc(*inputs, units_at).fit if is_tuned else partial(fit_glmc, *inputs)
    solution, law = shared.fit_with_power(portfolio, cells, fit_at, fixed_power)

    terms = term_estimates(portfolio, solution)
    estimates = [estimate for _, estimate in terms]
    pearson = shared.pearson_dispersion(portfolio, solution, law.power)
    constants = [step.constants() for step in solution.steps]
    by_fold = units_at if folds else None
    verdict = overfit_check.check(
        portfolio, solution.means, law.power, hierarchies, constants, units_at=by_fold
    )
    if verdict.overfits:
        has_given = options.variances is not None or options.k is not None
        verdict = verdict.blaming(glmc_notes.cause_of_overfitting(is_tuned, has_given))
    with np.errstate(over="ignore"):
        within = solution.within * np.exp(-solution.steps[0].power * solution.log_unit)
    how = "cross-validated constants" if is_tuned else f"{method} estimators"
    statistics = Statistics(
        model="glmc",
        title=f"GLM with credibility ({how}{f', as {compat}' if compat else ''})",
        covariance=fixed_covariance(portfolio, solution, hierarchies, law.power, pearson, is_joint),
        covariance_is_conditional=not is_joint,
        within=within,
        left_out_gain=verdict.gain,
        left_out_gain_se=verdict.gain_se,
        remarks=glmc_notes.remarks(is_tuned, folds, is_joint),
        **shared.glm_figures(portfolio, solution, law, pearson),
    )
    notes = [
        *known.notes,
        *glmc_notes.unstated_nesting(portfolio),
        *claimless,
        *law.notes,
        *(glmc_notes.under_pricing(solution) if settings.toward_glm else []),
        *glmc_notes.variances_at_zero(portfolio, solution, estimates, known, is_tuned),
        *(glmc_notes.claimless_levels(portfolio, solution) if is_tuned else []),
        *verdict.notes,
    ]
    return assemble(
        portfolio,
        solution.fixed.coefficients,
        terms,
        statistics,
        notes,
        link=Link.LOG,
        balance=options.balance,
        sums=[step.sums() for step in solution.steps],
    )
