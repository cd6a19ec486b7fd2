"""Ohlsson's GLM with credibility."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, HiercredError, Note, choose
from hiercred.estimators.glm_step import conditional_information, covariance_for_user
from hiercred.estimators.jewell import METHODS
from hiercred.estimators.ohlsson import Settings, Solution, fit_glmc
from hiercred.models import log_link
from hiercred.models.arguments import check_flag, check_iteration, check_power, fitting_function
from hiercred.models.assemble import assemble, zero_variances
from hiercred.models.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.models.syntax import GLMC
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate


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
    collective: str = "credibility",
    balance: bool = True,
    compat: str | None = None,
    tol: float = 1e-9,
    max_iter: int = 2000,
) -> Fit:
    """Fit Ohlsson's combination of a log-link Tweedie GLM and multiplicative credibility.

    Parameters
    ----------
    formula : str
        A fixed part, and nested or crossed intercepts: ``"y ~ area + (1 | make/model)"``.
    data, weights, missing
        As for `hierarchical`. Var(y) = dispersion · mean^power / weight.
    power : float or "estimate"
        1 (Poisson) for frequencies, 2 (Gamma) for severities, and a number between them or
        "estimate" for loss costs. 0 and powers above 2 work too.
    method, variances
        As for `hierarchical`. Variances are on the response scale, at the base level.
    collective : {"credibility", "glm"}
        Shrink toward the credibility-weighted mean, or toward the GLM's base rate as Ohlsson does.
        The second can under-price unseen groups, the more so the larger the variances are.
    balance : bool
        Shift the intercept so that the premiums add up to the losses.
    compat : {None, "actuaRE-0.1.5"}
        Reproduce that version's figures, faults included. It implies ``collective="glm"``.
    tol : float
        The iteration ends when no log relativity moves by more than this.
    max_iter : int
        The most rounds to run.

    Returns
    -------
    Fit

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glmc("loss_cost ~ area + (1 | make/model)", cars, weights="exposure", power=1.5)
    >>> fit.converged, hc.balance_property(fit).holds
    (True, True)
    """
    fixed_power = check_power(power, beyond=True)
    choose("method", method, METHODS)
    choose("collective", collective, ("credibility", "glm"))
    choose("compat", compat, (None, "actuaRE-0.1.5"))
    check_flag("balance", balance)
    check_iteration(tol, max_iter)
    if compat and fixed_power is None:
        raise HiercredError(f'compat={compat!r} needs a fixed power, not "estimate".')
    portfolio = log_link.read_for(GLMC, formula, data, weights, missing, fixed_power)
    known = known_variances(portfolio, variances, GIVE_RESIDUAL)
    hierarchies, fixed = log_link.hierarchies(portfolio, known), portfolio.fixed
    if compat and len(hierarchies) > 1:
        raise FormulaError(f"compat={compat!r} cannot fit crossed terms, as that package has none.")
    refuse_saturated(portfolio)
    cells, notes = with_token_claims(portfolio)
    toward_glm = collective == "glm" or bool(compat)
    settings = Settings(
        method=method,
        toward_glm=toward_glm,
        within=known.within,
        as_actuare_015=bool(compat),
        tol=tol,
        max_iter=max_iter,
    )

    def fit_at(power: float, start: Solution | None = None) -> Solution:
        return fit_glmc(cells, fixed.basis, fixed.offset, hierarchies, settings, power, start)

    solution, law = log_link.fit_with_power(portfolio, cells, fit_at, fixed_power)
    notes += law.notes
    notes += _under_pricing(solution) if toward_glm else []
    pearson = log_link.pearson_dispersion(portfolio, solution, law.power)
    information = conditional_information(
        cells, fixed.basis, solution.fixed, solution.means.of_group, law.power
    )
    terms, raw = _terms(portfolio, solution)
    with np.errstate(over="ignore"):
        within = solution.within * np.exp(-(2 if compat else law.power) * solution.log_unit)
    statistics = Statistics(
        model="glmc",
        title=f"GLM with credibility ({method} estimators{f', as {compat}' if compat else ''})",
        covariance=covariance_for_user(fixed.basis, information, pearson),
        covariance_is_conditional=True,
        within=within,
        remarks=(
            "The standard errors of the fixed effects use Pearson's dispersion and treat the "
            "relativities as known, so they understate the uncertainty.",
        ),
        **log_link.glm_figures(portfolio, solution, law, pearson),
    )
    notes = [
        *known.notes,
        *_unstated_nesting(portfolio),
        *notes,
        *zero_variances(portfolio, raw, known.terms),
    ]
    return assemble(
        portfolio,
        solution.fixed.coefficients,
        terms,
        statistics,
        notes,
        log_link=True,
        balance=balance,
    )


def _under_pricing(solution: Solution) -> list[Note]:
    tier = np.prod([hierarchy.tiers[0].relativity.mean() for hierarchy in solution.fits])
    message = (
        f"The top relativities average {tier:.3g}, so a group that the fit has not seen is "
        f'under-priced by {1 - 1 / tier:.0%}. collective="credibility" avoids this.'
    )
    return [Note(message)] if tier > 1.1 else []


def _unstated_nesting(portfolio: Portfolio) -> list[Note]:
    """Backfitting takes (1 | a) + (1 | b) as crossed, even if the data nest b in a."""
    terms = zip(portfolio.formula.random, portfolio.groups.levels, strict=True)
    return [
        Note(
            f"Each level of {child.name} lies in one level of {parent.name}, but the formula "
            "crosses them, which distorts their variances. "
            f"Write (1 | {parent.name}/{child.name})."
        )
        for (child, fine), (parent, coarse) in permutations(terms, 2)
        if not child.within(parent) and len(fine) > len(coarse) > 1 and fine.lie_within(coarse)
    ]


def _terms(
    portfolio: Portfolio, solution: Solution
) -> tuple[list[tuple[Floats, TermEstimate]], list[float]]:
    formula, levels = portfolio.formula, portfolio.groups.levels
    hierarchy_of = {
        k: number for number, hierarchy in enumerate(formula.hierarchies()) for k in hierarchy
    }
    found = log_link.by_term(portfolio, solution)
    errors = [tier.relative_errors() for tier in found]
    with np.errstate(over="ignore"):
        unit = np.exp(-2 * solution.log_unit)
    terms = []
    for position, tier in enumerate(found):
        premium_se = None
        if not formula.covariates:  # each hierarchy's error is given the others' relativities
            lowest = {hierarchy_of[k]: k for k in formula.lineage(position)}.values()
            squares = [errors[k].premium[levels[position].parents(levels[k])] ** 2 for k in lowest]
            premium_se = np.sqrt(np.sum(squares, axis=0))
        raw = tier.raw_variance and tier.raw_variance * unit
        estimate = TermEstimate(
            raw_variance=raw,
            effect_se=errors[position].effect[:, None],
            premium_se=premium_se,
            z=tier.credibility,
            relative_variance=tier.variance,
        )
        terms.append((np.log(tier.relativity), estimate))
    signs = [e.raw_variance or tier.raw_variance for (_, e), tier in zip(terms, found, strict=True)]
    return terms, signs
