"""A mixed model's effects in one hierarchy, with the variances and all other terms held.

Like Jewell's recursion, this needs only each leaf's A and B. So `update` can use it too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.estimators.base.acceleration import solve_fixed_point
from hiercred.estimators.credibility.recursion import LeafSums, tier_levels
from hiercred.estimators.glmm.laplace import find_mode
from hiercred.estimators.glmm.mean_field import MeanField, Term
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.estimators.lmm.factorisation import Layout, factorise


@dataclass(frozen=True)
class TierPosterior:
    """One tier, given the fixed part and the other hierarchies, with an element per level."""

    effect: Floats  # the log relativity
    z: Floats  # one minus the posterior variance over the prior one
    variance: Floats  # the posterior variance of the effect


def hierarchy_posterior(
    sums: LeafSums,
    parents: Sequence[Codes],
    variances: Sequence[float] | Floats,
    *,
    dispersion: float,
    power: float,
    approximation: str,
) -> list[TierPosterior]:
    """The tiers from the top down. ``parents`` is as for `recurse`, and ``variances`` has each σ².

    The sums are taken at the price of a level that the fit has not seen.
    """
    levels = tier_levels(np.arange(len(sums.actual)), parents)
    leaves = LevelLikelihood(sums.actual / dispersion, sums.information / dispersion, power)
    posterior = _by_laplace if approximation == "laplace" else _by_quadrature
    return posterior(Layout(levels), leaves, np.asarray(variances, float))


def _by_laplace(layout: Layout, leaves: LevelLikelihood, variances: Floats) -> list[TierPosterior]:
    mode = find_mode(layout, np.sqrt(variances), leaves, np.zeros(layout.total))
    tiers = zip(mode.effects(), mode.factorisation.credibilities(), variances, strict=True)
    return [_tier(effect, z, variance) for effect, z, variance in tiers]


def _by_quadrature(
    layout: Layout, leaves: LevelLikelihood, variances: Floats
) -> list[TierPosterior]:
    leaves = leaves.moved(-variances.sum() / 2)  # from the mean level to the median one
    tiers = zip(layout.codes, variances, strict=True)
    terms = [Term(level, variance, holds_variance=True) for level, variance in tiers]
    field = MeanField(terms)

    def step(state: Floats) -> Floats:
        field.restore(state)
        field.integrate(leaves)
        field.recentre()
        return field.state()

    solve_fixed_point(step, field.state(), 1e-10, 1000)
    normal = factorise(layout, np.sqrt(variances), -field.given(leaves).derivative(2))
    return [
        _tier(term.log_relativity(), z - term.excess_variance(), term.variance)
        for term, z in zip(terms, normal.credibilities(), strict=True)
    ]


def _tier(effect: Floats, z: Floats, prior_variance: float) -> TierPosterior:
    z = np.clip(z, 0, 1)
    return TierPosterior(effect, z, (1 - z) * prior_variance)
