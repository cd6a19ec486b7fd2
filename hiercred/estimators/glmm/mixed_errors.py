"""The standard errors of a Tweedie mixed model: equations (E1) and (E2) of docs/methods.md.

The normal approximation takes all terms together if the crossed table allows it. Otherwise it takes
the effects by hierarchy, each given the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import solve_scaled
from hiercred.estimators.credibility.joint import joint_information
from hiercred.estimators.glmm.laplace import Mode
from hiercred.estimators.glmm.mean_field import MeanField, Term
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.glmm.normal_posterior import (
    cell_curvature,
    conditional_information,
    fixed_information,
)
from hiercred.estimators.lmm.factorisation import Factorisation, factorise
from hiercred.estimators.lmm.posterior import Posterior


@dataclass(frozen=True)
class _Block:
    terms: list[int]
    posterior: Posterior


@dataclass(frozen=True, kw_only=True)
class MixedErrors:
    covariance: Floats  # of β
    given_effects: Floats  # the same, were the random effects known too
    blocks: list[_Block]
    beyond_normal: list[Floats]  # per term and group: the posterior variance less the normal one

    def of_effect(self, term: int, groups: Codes) -> Floats:
        """The error of a term's effect in these groups, the fixed effects' share included."""
        block = next(block for block in self.blocks if term in block.terms)
        error = block.posterior.combination(np.isin(block.terms, term) * 1.0, groups)[1]
        return np.sqrt(np.maximum(error**2 + self.beyond_normal[term][groups], 0))

    def of_premium(self, terms: Sequence[int], groups: Codes) -> Floats:
        """The error of the intercept plus these terms' effects, in a model without covariates."""
        variance = np.sum([self.beyond_normal[term][groups] for term in terms], axis=0)
        variance -= (len(self.blocks) - 1) * self.given_effects[0, 0]
        for block in self.blocks:
            loadings = np.isin(block.terms, terms) * 1.0
            variance += block.posterior.combination(loadings, groups, np.ones(1))[1] ** 2
        return np.sqrt(np.maximum(variance, 0))


def laplace_errors(model: MixedModel, fit: MixedFit, mode: Mode) -> MixedErrors:
    curvature = cell_curvature(model.cells, fit.log_mean, mode.of_group, mode.of_group, fit.power)
    curvature /= fit.dispersion
    terms = list(range(len(model.levels)))
    block = _block(model, terms, mode.factorisation, mode.scales, curvature)
    return MixedErrors(
        covariance=block.posterior.fixed_covariance,
        given_effects=_inverse(conditional_information(model, curvature)),
        blocks=[block],
        beyond_normal=[np.zeros(len(mode.of_group))] * len(terms),
    )


def quadrature_errors(model: MixedModel, fit: MixedFit, terms: Sequence[Term]) -> MixedErrors:
    cells, (in_actual, in_expected) = model.cells, MeanField(terms).of_groups()
    curvature = cell_curvature(cells, fit.log_mean, in_actual, in_expected, fit.power)
    curvature /= fit.dispersion
    of_group = cells.matrix(curvature).per_group(np.ones(cells.shape[0]))
    blocks = []
    for members, layout in model.blocks:
        scales = np.sqrt(fit.variances[members])
        factorisation = factorise(layout, scales, of_group)
        blocks.append(_block(model, members, factorisation, scales, curvature))
    conditional = conditional_information(model, curvature)
    varying = [term for term in terms if term.variance > 0]
    if len(varying) == 1:
        covariance = _inverse(conditional - _lost_to_one_term(model, varying[0], curvature))
    elif len(blocks) == 1:
        covariance = blocks[0].posterior.fixed_covariance.copy()
    else:
        means, penalty = Means(cells, fit.log_mean, in_expected), fit.dispersion * model.precision
        information = joint_information(
            model.basis.matrix, penalty, means, fit.power, model.hierarchies, fit.constants(model)
        )
        covariance = fit.dispersion * _inverse(information)
    # The intercept is the median group's, so it moves with the variances' estimates.
    covariance[0, 0] += sum(
        term.likelihood.shift_per_variance**2 / term.likelihood.information for term in varying
    )
    return MixedErrors(
        covariance=covariance,
        given_effects=_inverse(conditional),
        blocks=blocks,
        beyond_normal=[term.variance * term.excess_variance()[term.level] for term in terms],
    )


def _block(
    model: MixedModel,
    terms: list[int],
    factorisation: Factorisation,
    scales: Floats,
    curvature: Floats,
) -> _Block:
    information, dependence = fixed_information(model, factorisation, scales, curvature)
    posterior = Posterior(
        factorisation=factorisation,
        lambda_=np.diag(scales),
        spherical=np.zeros(factorisation.layout.total),  # only the errors are asked for
        dependence=dependence,
        fixed_covariance=_inverse(information),
        scale=1.0,
    )
    return _Block(terms, posterior)


def _lost_to_one_term(model: MixedModel, term: Term, curvature: Floats) -> Floats:
    """(E2): the posterior variance of the fixed effects' score, which needs no normal posterior."""
    cells = model.cells
    level = term.level[cells.group]
    totals = model.basis.matrix.premultiplied(level, cells.pattern, curvature, term.size)
    of_level = totals[:, 0]  # W, as the first column is the intercept
    return (totals.T * (1 + term.likelihood.by_shift[1] / of_level) / of_level) @ totals


def _inverse(information: Floats) -> Floats:
    return solve_scaled(information, np.eye(len(information)))
