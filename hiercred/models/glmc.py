"""Ohlsson's GLM with credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import BoundaryWarning, FormulaError, HiercredError, Note, choose
from hiercred.estimators.glm_step import conditional_information, covariance_for_user
from hiercred.estimators.jewell import METHODS
from hiercred.estimators.joint import joint_information
from hiercred.estimators.ohlsson import Settings, Solution, fit_glmc
from hiercred.estimators.recursion import Hierarchy
from hiercred.estimators.tuning import TunedGlmc
from hiercred.models import guard, log_link
from hiercred.models.arguments import check_flag, check_iteration, check_power, fitting_function
from hiercred.models.assemble import assemble, zero_variances
from hiercred.models.folds import fold_columns, left_out_units
from hiercred.models.known import GIVE_RESIDUAL, Known, known_variances, refuse_saturated
from hiercred.models.syntax import GLMC
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate

_CONDITIONAL = (
    "The standard errors of the fixed effects use Pearson's dispersion and treat the "
    "relativities as known, so they understate the uncertainty."
)
_JOINT = (
    "The standard errors of the fixed effects use Pearson's dispersion and allow for the error of "
    "the relativities."
)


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
        For "cv", a column: a group's rows with the same value are left out together. By default
        each row is left out alone. A lazy source needs it.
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
    portfolio = log_link.read_for(GLMC, formula, data, weights, missing, fixed_power, extra)
    known = known_variances(portfolio, variances, GIVE_RESIDUAL, k)
    hierarchies, fixed = log_link.hierarchies(portfolio, known), portfolio.fixed
    if compat and len(hierarchies) > 1:
        raise FormulaError(f"compat={compat!r} cannot fit crossed terms, as that package has none.")
    refuse_saturated(portfolio)
    units_at = left_out_units(portfolio, folds, known)
    cells, claimless = with_token_claims(portfolio)
    settings = Settings(
        method="ohlsson" if is_tuned else method,  # once tuned, no variance is left to estimate
        toward_glm=collective == "glm" or bool(compat),
        within=known.within,
        as_actuare_015=bool(compat),
        tol=tol,
        max_iter=max_iter,
    )
    inputs = cells, fixed.basis, fixed.offset, hierarchies, settings
    fit_at = TunedGlmc(*inputs, units_at).fit if is_tuned else partial(fit_glmc, *inputs)
    solution, law = log_link.fit_with_power(portfolio, cells, fit_at, fixed_power)

    terms = _terms(portfolio, solution)
    estimates = [estimate for _, estimate in terms]
    pearson = log_link.pearson_dispersion(portfolio, solution, law.power)
    is_joint = is_tuned if covariance is None else covariance == "joint"
    verdict = guard.check(
        portfolio,
        solution.means,
        law.power,
        hierarchies,
        [step.constants() for step in solution.steps],
        partial(_cause_of_overfitting, is_tuned, variances is not None or k is not None),
        units_at if folds else None,
    )
    with np.errstate(over="ignore"):
        within = solution.within * np.exp(-solution.steps[0].power * solution.log_unit)
    how = "cross-validated constants" if is_tuned else f"{method} estimators"
    statistics = Statistics(
        model="glmc",
        title=f"GLM with credibility ({how}{f', as {compat}' if compat else ''})",
        covariance=_covariance(portfolio, solution, hierarchies, law.power, pearson, is_joint),
        covariance_is_conditional=not is_joint,
        within=within,
        left_out_gain=verdict.gain,
        left_out_gain_se=verdict.gain_se,
        remarks=(*[_how_tuned(folds)] * is_tuned, _JOINT if is_joint else _CONDITIONAL),
        **log_link.glm_figures(portfolio, solution, law, pearson),
    )
    notes = [
        *known.notes,
        *_unstated_nesting(portfolio),
        *claimless,
        *law.notes,
        *(_under_pricing(solution) if settings.toward_glm else []),
        *_zero_variances(portfolio, solution, estimates, known, is_tuned),
        *verdict.notes,
    ]
    return assemble(
        portfolio,
        solution.fixed.coefficients,
        terms,
        statistics,
        notes,
        log_link=True,
        balance=balance,
        sums=[step.sums() for step in solution.steps],
    )


def _how_tuned(folds: str | None) -> str:
    unit = "each row" if folds is None else f"a group's rows with one value of {folds!r}"
    return (
        "The credibility constants were chosen by cross-validation: they give the least deviance "
        f"when {unit} is left out in turn and priced from the others."
    )


def _cause_of_overfitting(is_tuned: bool, has_given: bool) -> str:
    if has_given:
        return 'The given variances or constants may not suit these data. Let method="cv" choose.'
    if is_tuned:
        return "These data show nothing that the random terms could use. Leave them out."
    return (
        "The likely cause is that moment estimators overstate the variances of thin terms, above "
        'all of crossed ones. Use method="cv".'
    )


def _covariance(
    portfolio: Portfolio,
    solution: Solution,
    hierarchies: Sequence[Hierarchy],
    power: float,
    pearson: float,
    is_joint: bool,
) -> Floats:
    basis, fixed, means = portfolio.fixed.basis, solution.fixed, solution.means
    if not (is_joint and pearson):
        information = conditional_information(means.cells, basis, fixed, means.of_group, power)
        return covariance_for_user(basis, information, pearson)
    # The relativities too have used up degrees of freedom.
    freedom = portfolio.nobs - fixed.edf.sum()
    used = sum(tier.edf for step in solution.steps for tier in step.fit.tiers)
    pooled = replace(means, cells=portfolio.cells).pooled_pearson(power)
    dispersion = max(pearson * freedom, pooled) / max(freedom - used, 1)
    constants = [
        [
            dispersion * fit.mean**2 / tier.variance if tier.variance else np.inf
            for tier in fit.tiers
        ]
        for fit in (step.fit for step in solution.steps)
    ]
    information = joint_information(
        basis.matrix, fixed.penalty, means, power, hierarchies, constants
    )
    return covariance_for_user(basis, information, dispersion)


def _zero_variances(
    portfolio: Portfolio,
    solution: Solution,
    estimates: Sequence[TermEstimate],
    known: Known,
    is_tuned: bool,
) -> list[Note]:
    # On the scale of the response a variance may underflow; that of y/μ has its sign.
    pairs = zip(estimates, log_link.by_term(portfolio, solution), strict=True)
    raw = [estimate.raw_variance or tier.raw_variance for estimate, tier in pairs]
    if not is_tuned:
        return zero_variances(portfolio, raw, known.given)
    return [
        Note(
            f"The variance of {name} is zero: left-out rows are priced best when its levels get no "
            "effect of their own.",
            BoundaryWarning,
        )
        for name, value, held in zip(portfolio.names, raw, known.given, strict=True)
        if held is None and value == 0
    ]


def _under_pricing(solution: Solution) -> list[Note]:
    average = np.prod([step.fit.tiers[0].relativity.mean() for step in solution.steps])
    message = (
        f"The top relativities average {average:.3g}, so a group that the fit has not seen is "
        f'under-priced by {1 - 1 / average:.0%}. collective="credibility" avoids this.'
    )
    return [Note(message)] if average > 1.1 else []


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


def _terms(portfolio: Portfolio, solution: Solution) -> list[tuple[Floats, TermEstimate]]:
    formula, levels = portfolio.formula, portfolio.groups.levels
    hierarchy_of = {k: n for n, positions in enumerate(formula.hierarchies()) for k in positions}
    tiers = log_link.by_term(portfolio, solution)
    constants = log_link.in_term_order(portfolio, (step.constants() for step in solution.steps))
    errors = [tier.relative_errors() for tier in tiers]
    with np.errstate(over="ignore"):
        unit = np.exp(-2 * solution.log_unit)
    terms = []
    for position, tier in enumerate(tiers):
        premium_se = None
        if not formula.covariates:  # each hierarchy's error is given the others' relativities
            lowest = {hierarchy_of[k]: k for k in formula.lineage(position)}.values()
            squares = [errors[k].premium[levels[position].parents(levels[k])] ** 2 for k in lowest]
            premium_se = np.sqrt(np.sum(squares, axis=0))
        estimate = TermEstimate(
            raw_variance=tier.raw_variance and tier.raw_variance * unit,
            effect_se=errors[position].effect[:, None],
            premium_se=premium_se,
            z=tier.credibility,
            relative_variance=tier.variance,
            k=constants[position],
            edf=tier.edf,
        )
        terms.append((np.log(tier.relativity), estimate))
    return terms
