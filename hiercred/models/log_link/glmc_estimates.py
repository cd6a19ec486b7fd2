"""From a GLMC solution to the estimates that a fit shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.dispersion import allowing_for_thin_groups
from hiercred.estimators.credibility.joint import joint_information
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.glm_step import conditional_information, covariance_for_user
from hiercred.estimators.glmc.ohlsson import Solution
from hiercred.models.log_link import shared
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import TermEstimate


def term_estimates(portfolio: Portfolio, solution: Solution) -> list[tuple[Floats, TermEstimate]]:
    formula, levels = portfolio.formula, portfolio.groups.levels
    hierarchy_of = {k: n for n, positions in enumerate(formula.hierarchies()) for k in positions}
    tiers = shared.by_term(portfolio, solution)
    constants = shared.in_term_order(portfolio, (step.constants() for step in solution.steps))
    effects = [tier.on_link_scale(log_link=True) for tier in tiers]
    with np.errstate(over="ignore"):
        unit = np.exp(-2 * solution.log_unit)
    terms = []
    for position, tier in enumerate(tiers):
        premium_se = None
        if not formula.covariates:  # each hierarchy's error is given the others' relativities
            lowest = {hierarchy_of[k]: k for k in formula.lineage(position)}.values()
            errors = [effects[k].premium_se[levels[position].parents(levels[k])] for k in lowest]
            premium_se = np.linalg.norm(errors, axis=0)
        estimate = TermEstimate(
            raw_variance=tier.raw_variance and tier.raw_variance * unit,
            effect_se=effects[position].effect_se[:, None],
            premium_se=premium_se,
            z=tier.credibility,
            relative_variance=tier.variance,
            k=constants[position],
            edf=tier.edf,
        )
        terms.append((effects[position].values, estimate))
    return terms


def fixed_covariance(
    portfolio: Portfolio,
    solution: Solution,
    hierarchies: Sequence[Hierarchy],
    power: float,
    pearson: float,
    is_joint: bool,
) -> Floats:
    basis, fixed, means = portfolio.fixed.basis, solution.fixed, solution.means
    variances = [
        [tier.variance / step.fit.mean**2 for tier in step.fit.tiers] for step in solution.steps
    ]
    largest = max(map(max, variances))
    if not (is_joint and (pearson or largest)):
        information = conditional_information(means.cells, basis, fixed, means.of_group, power)
        return covariance_for_user(basis, information, pearson)
    edf = fixed.edf.sum() + sum(tier.edf for step in solution.steps for tier in step.fit.tiers)
    observed = replace(means, cells=portfolio.cells)  # without the token claims
    dispersion = allowing_for_thin_groups(observed, power, portfolio.nobs, edf)
    # At a dispersion of zero, the random terms' share would cancel every digit of the information.
    total = float(solution.steps[0].sums().information.sum())
    dispersion = max(dispersion, 1e-11 * total * largest)
    constants = [[dispersion / v if v else np.inf for v in own] for own in variances]
    information = joint_information(
        basis.matrix, fixed.penalty, means, power, hierarchies, constants
    )
    return covariance_for_user(basis, information, dispersion)
