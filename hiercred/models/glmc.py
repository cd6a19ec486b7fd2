"""Ohlsson's GLM with credibility."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import FormulaError, HiercredError, Note, choose
from hiercred.estimators.jewell import METHODS
from hiercred.estimators.ohlsson import Settings, Solution, fit_glmc
from hiercred.estimators.power import Family, FamilyFit, fit_family
from hiercred.models import log_link
from hiercred.models.arguments import check_flag, check_iteration, check_power, lists_keywords
from hiercred.models.assemble import assemble, zero_variances
from hiercred.models.known import GIVE_RESIDUAL, known_variances, refuse_saturated
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio, refuse_constant
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate


@lists_keywords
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
    portfolio = log_link.read_for("glmc", formula, data, weights, missing, fixed_power)
    known = known_variances(portfolio, variances, GIVE_RESIDUAL)
    chains, fixed = log_link.chains(portfolio, known), portfolio.fixed
    if compat and len(chains) > 1:
        raise FormulaError(f"compat={compat!r} cannot fit crossed terms, as that package has none.")
    refuse_saturated(portfolio)
    cells, notes = with_token_claims(portfolio)
    toward_glm = collective == "glm" or bool(compat)
    settings = Settings(1.5, method, toward_glm, known.within, bool(compat), tol, max_iter)

    def fit_at(power: float, start: Solution | None = None) -> Solution:
        return fit_glmc(
            cells, fixed.basis, fixed.offset, chains, replace(settings, power=power), start
        )

    extra: dict[str, Any] = {}
    if fixed_power is not None:
        solution, used = fit_at(fixed_power), fixed_power
    else:
        refuse_constant(portfolio)
        family = Family.of(portfolio.rows.claims(), cells.sums.weight.sum(), None)
        solution, found = _alternate(fit_at, family)
        dispersion, used = family.unpack(found.x)
        extra = {
            "scale": dispersion,
            "llf": found.llf,
            "power_se": family.power_error(solution.means, found.x),
        }
        notes += log_link.power_on_bound(used)

    notes += _under_pricing(solution) if toward_glm else []

    means = replace(solution.means, cells=portfolio.cells)
    pearson = means.pearson(used) / (portfolio.nobs - len(fixed.design.names))
    extra["pearson_scale" if extra else "scale"] = pearson
    covariance = (
        fixed.basis.back @ solution.unscaled_covariance(fixed.basis, used) @ fixed.basis.back.T
    )
    terms, raw = _terms(portfolio, solution)
    with np.errstate(over="ignore"):
        within = solution.within * np.exp(-(2 if compat else used) * solution.log_unit)
    statistics = Statistics(
        "glmc",
        f"GLM with credibility ({method} estimators{f', as {compat}' if compat else ''})",
        np.sqrt(pearson * covariance.diagonal()),
        within,
        solution.converged,
        solution.iterations,
        used,
        deviance=max(2 * means.half_deviance(used, portfolio.rows.power_sums)[0], 0.0),
        remarks=(
            "The standard errors of the fixed effects use Pearson's dispersion and treat the "
            "relativities as known, so they understate the uncertainty.",
        ),
        **extra,
    )
    notes = [
        *known.notes,
        *_unstated_nesting(portfolio),
        *notes,
        *zero_variances(portfolio, raw, known.terms),
    ]
    return assemble(
        portfolio, solution.coefficients, terms, statistics, notes, log_link=True, balance=balance
    )


def _under_pricing(solution: Solution) -> list[Note]:
    level = np.prod([hierarchy.levels[0].relativity.mean() for hierarchy in solution.hierarchies])
    message = (
        f"The top relativities average {level:.3g}, so a group that the fit has not seen is "
        f'under-priced by {1 - 1 / level:.0%}. collective="credibility" avoids this.'
    )
    return [Note(message)] if level > 1.1 else []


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


def _alternate(fit_at: Callable[..., Solution], family: Family) -> tuple[Solution, FamilyFit]:
    """Fit at a power, then find the best power for those means. The two are nearly orthogonal."""
    power, solution, found, rounds = 1.5, None, None, 0
    for _ in range(50):
        solution = fit_at(power, solution)
        found = fit_family(family, solution.means, found)
        rounds += solution.iterations
        settled = abs(found.x[1] - power) < 1e-7
        power = float(found.x[1])
        if settled or not solution.converged:
            break
    assert solution is not None and found is not None
    converged = settled and solution.converged and found.converged
    return replace(solution, iterations=rounds, converged=bool(converged)), found


def _terms(
    portfolio: Portfolio, solution: Solution
) -> tuple[list[tuple[Floats, TermEstimate]], list[float]]:
    formula, levels = portfolio.formula, portfolio.groups.levels
    chain_of = {k: number for number, chain in enumerate(formula.hierarchies()) for k in chain}
    found = log_link.by_term(portfolio, solution)
    errors = [level.relative_errors() for level in found]
    with np.errstate(over="ignore"):
        unit = np.exp(-2 * solution.log_unit)
    terms = []
    for position, level in enumerate(found):
        premium_se = None
        if not formula.covariates:  # each hierarchy's error is given the others' relativities
            lowest = {chain_of[k]: k for k in formula.lineage(position)}.values()
            squares = [errors[k][1][levels[position].parents(levels[k])] ** 2 for k in lowest]
            premium_se = np.sqrt(np.sum(squares, axis=0))
        raw = level.raw_variance and level.raw_variance * unit
        estimate = TermEstimate(
            raw, errors[position][0][:, None], premium_se, level.credibility, level.variance
        )
        terms.append((np.log(level.relativity), estimate))
    signs = [
        e.raw_variance or level.raw_variance for (_, e), level in zip(terms, found, strict=True)
    ]
    return terms, signs
