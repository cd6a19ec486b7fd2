"""The standard errors of a Tweedie mixed model: equations (E1) and (E2) of docs/methods.md.

The normal approximation takes all terms together if the crossed table allows it. Otherwise it takes
the effects by hierarchy, each given the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import solve_scaled
from hiercred.estimators.credibility.joint import joint_information
from hiercred.estimators.glmm.laplace import Mode
from hiercred.estimators.glmm.mean_field import MeanField, Term
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.lmm.factorisation import Factorisation, factorise
from hiercred.estimators.lmm.posterior import Posterior


@dataclass(frozen=True, kw_only=True)
class MixedErrors:
    covariance: Floats  # of β
    given_effects: Floats  # the covariance of β if the random effects were known
    blocks: list[tuple[list[int], Posterior]]  # some terms, and their joint normal posterior
    beyond_normal: list[Floats]  # per term and group: the posterior variance less the normal one

    def of_effect(self, term: int, groups: Codes) -> Floats:
        """The error of a term's effect in these groups, the fixed effects' share included."""
        members, posterior = next(block for block in self.blocks if term in block[0])
        error = posterior.combination(np.isin(members, term) * 1.0, groups)[1]
        return np.sqrt(np.maximum(error**2 + self.beyond_normal[term][groups], 0))

    def of_premium(self, terms: Sequence[int], groups: Codes) -> Floats:
        """The error of the intercept plus these terms' effects, in a model without covariates."""
        variance = np.sum([self.beyond_normal[term][groups] for term in terms], axis=0)
        variance -= (len(self.blocks) - 1) * self.given_effects[0, 0]
        for members, posterior in self.blocks:
            loadings = np.isin(members, terms) * 1.0
            variance += posterior.combination(loadings, groups, np.ones(1))[1] ** 2
        return np.sqrt(np.maximum(variance, 0))


def laplace_errors(model: MixedModel, fit: MixedFit, mode: Mode) -> MixedErrors:
    curvature = model.cell_curvature(fit.log_mean, mode.of_group, mode.of_group, fit.power)
    curvature /= fit.dispersion
    conditional = model.information_given_effects(curvature)
    posterior = _normal_posterior(model, mode.factorisation, mode.scales, curvature, conditional)
    return MixedErrors(
        covariance=posterior.fixed_covariance,
        given_effects=_inverse(conditional),
        blocks=[(list(range(len(model.levels))), posterior)],
        beyond_normal=[np.zeros(len(mode.of_group))] * len(model.levels),
    )


def quadrature_errors(model: MixedModel, fit: MixedFit, terms: Sequence[Term]) -> MixedErrors:
    cells, (in_actual, in_expected) = model.cells, MeanField(terms).of_groups()
    curvature = model.cell_curvature(fit.log_mean, in_actual, in_expected, fit.power)
    curvature /= fit.dispersion
    conditional = model.information_given_effects(curvature)
    blocks = []
    for members, layout in model.blocks:
        scales = np.sqrt(fit.variances[members])
        normal = factorise(layout, scales, sum_by(cells.group, curvature, cells.shape[1]))
        blocks.append((members, _normal_posterior(model, normal, scales, curvature, conditional)))
    varying = [term for term in terms if term.variance > 0]
    if len(varying) == 1:
        covariance = _inverse(conditional - _lost_to_one_term(model, varying[0], curvature))
    elif len(blocks) == 1:
        covariance = blocks[0][1].fixed_covariance.copy()
    else:
        means, penalty = Means(cells, fit.log_mean, in_expected), fit.dispersion * model.precision
        information = joint_information(
            model.basis.matrix, penalty, means, fit.power, model.hierarchies, fit.constants(model)
        )
        covariance = fit.dispersion * _inverse(information)
    # The intercept is the median group's, so it moves with the variances' estimates.
    covariance[0, 0] += sum(
        term.likelihood.shift_per_variance**2 / term.likelihood.variance_information
        for term in varying
    )
    return MixedErrors(
        covariance=covariance,
        given_effects=_inverse(conditional),
        blocks=blocks,
        beyond_normal=[term.variance * term.excess_variance()[term.level] for term in terms],
    )


def _normal_posterior(
    model: MixedModel, normal: Factorisation, scales: Floats, curvature: Floats, conditional: Floats
) -> Posterior:
    lost, dependence = model.lost_to_effects(normal, scales, curvature)
    return Posterior(
        factorisation=normal,
        lambda_=np.diag(scales),
        spherical=np.zeros(normal.layout.total),  # only the errors are asked for
        dependence=dependence,
        fixed_covariance=_inverse(conditional - lost),
        scale=1.0,
    )


def _lost_to_one_term(model: MixedModel, term: Term, curvature: Floats) -> Floats:
    """(E2): the posterior variance of the fixed effects' score, which needs no normal posterior."""
    totals = model.level_totals(term.level, curvature)
    of_level = totals[:, 0]  # W, as the first column is the intercept
    spread = np.sqrt(np.maximum(of_level + term.likelihood.by_shift[1], 0))  # of the level's score
    totals *= (spread / of_level)[:, None]
    return totals.T @ totals


def _inverse(information: Floats) -> Floats:
    return solve_scaled(information, np.eye(len(information)))
