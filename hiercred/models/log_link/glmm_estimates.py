"""What `glmm` reports of a solved model, under either approximation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hiercred.arrays import Floats, map_levels
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.base.irls import solve_scaled
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.estimators.glm.penalised import column_edf
from hiercred.estimators.glmm.given_variances import TierPosterior, hierarchy_posterior
from hiercred.estimators.glmm.mean_field import MeanField
from hiercred.estimators.glmm.mixed_model import MixedModel
from hiercred.models.log_link.approximation import Solved
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import Statistics, TermEstimate


def leaf_sums(model: MixedModel, solved: Solved) -> list[LeafSums]:
    """Each hierarchy's A and B, given the others, at the price of a level that is new to it."""
    field, groups = MeanField(solved.terms), solved.fit.groups(model)
    dispersion = solved.fit.dispersion
    sums = []
    for hierarchy in model.tiers:
        tiers = [solved.terms[term] for term in hierarchy]
        leaves = field.given(groups, without=tiers).pooled(tiers[-1].level, tiers[-1].size)
        leaves = leaves.moved(solved.log_means[hierarchy].sum())
        sums.append(LeafSums(dispersion * leaves.actual, dispersion * leaves.information))
    return sums


def posterior_estimates(
    portfolio: Portfolio, model: MixedModel, solved: Solved, sums: Sequence[LeafSums]
) -> list[tuple[Floats, TermEstimate]]:
    """Each term's log relativities and estimate. They come from the sums, as in `update`."""
    formula, fit, errors = portfolio.formula, solved.fit, solved.errors
    tiers: dict[int, TierPosterior] = {}
    for positions, hierarchy, leaves in zip(model.tiers, model.hierarchies, sums, strict=True):
        posteriors = hierarchy_posterior(
            leaves,
            hierarchy.parents,
            fit.variances[positions],
            dispersion=fit.dispersion,
            power=fit.power,
            approximation=solved.approximation,
        )
        tiers.update(zip(positions, posteriors, strict=True))
    terms = []
    for position, levels in enumerate(portfolio.groups.levels):
        members = map_levels(levels.of_group, np.arange(portfolio.groups.size), len(levels))
        variance, effect_se = float(fit.variances[position]), errors.of_effect(position, members)
        premium_se = None
        if not formula.covariates:
            premium_se = errors.of_premium(formula.lineage(position), members)
        estimate = TermEstimate(
            raw_variance=variance,
            effect_se=effect_se[:, None],
            premium_se=premium_se,
            z=tiers[position].z,
            relative_variance=float(np.expm1(min(variance, 700))),
            k=fit.constant(position),
            edf=max(float(np.sum(1 - effect_se**2 / variance)), 0.0) if variance else 0.0,
        )
        terms.append((tiers[position].effect, estimate))
    return terms


def means_of(
    model: MixedModel, solved: Solved, terms: Sequence[tuple[Floats, TermEstimate]]
) -> Means:
    """The premiums before balancing."""
    effects = [effect[level] for (effect, _), level in zip(terms, model.levels, strict=True)]
    return Means(model.cells, solved.fit.log_mean + solved.log_means.sum(), np.sum(effects, axis=0))


def statistics_of(
    portfolio: Portfolio, model: MixedModel, solved: Solved, means: Means
) -> Statistics:
    fit, covariance, to_user = solved.fit, solved.errors.covariance, model.basis.to_user
    means = replace(means, cells=portfolio.cells)  # without the token claims
    edf: Floats = np.ones(len(covariance))
    if model.basis.penalties:
        information = solve_scaled(covariance, np.eye(len(edf)))
        edf = column_edf(information, model.precision, fit.coefficients > model.basis.lower)
    count = float(edf.sum()) + len(model.levels) + model.parameters.size
    return Statistics(
        model="glmm",
        title=f"Tweedie mixed model ({solved.title})",
        covariance=to_user @ covariance @ to_user.T,
        column_edf=edf,
        variances_on_log_scale=True,
        approximation=solved.approximation,
        converged=fit.converged,
        iterations=fit.iterations,
        family=TWEEDIE,
        power=fit.power,
        power_se=fit.power_se,
        scale=fit.dispersion,
        deviance=max(
            2 * means.half_deviance(fit.power, model.parameters.claims.power_sums)[0], 0.0
        ),
        llf=fit.llf,
        llf_is_bound=solved.llf_is_bound,
        aic=None if solved.llf_is_bound else 2 * (count - fit.llf),
        remarks=tuple(solved.remarks),
    )
