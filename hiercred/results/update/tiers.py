"""A hierarchy's effects and their errors from its sums, with the variances held."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import HiercredError
from hiercred.estimators.credibility.jewell import Tier
from hiercred.estimators.credibility.recursion import LeafSums, TierSums, recurse
from hiercred.estimators.glmm.given_variances import TierPosterior, hierarchy_posterior
from hiercred.results.predictor import Predictor
from hiercred.results.record import Record, TermEstimate
from hiercred.results.tables import by_term, levels
from hiercred.results.update.joining import Joined


@dataclass(frozen=True)
class Renewed:
    """A term after the update. Its `premium_se` counts the error of its own hierarchy only."""

    effects: Floats  # on the link scale
    estimate: TermEstimate


def renew(
    record: Record, joined: Joined, hierarchy: list[int], old: LeafSums, new: LeafSums
) -> list[Renewed]:
    """The hierarchy's terms from the top down, given its sums before and after."""
    if record.statistics.variances_on_log_scale:
        return _by_posterior(record, joined, hierarchy, old, new)
    return _by_recursion(record, joined.predictor, hierarchy, new)


def _by_recursion(
    record: Record, predictor: Predictor, hierarchy: list[int], sums: LeafSums
) -> list[Renewed]:
    parents = levels.tier_parents(predictor, hierarchy)
    constants = by_term.constants(record).to_numpy()[hierarchy]
    root = float(predictor.link.effect(0.0))
    steps = recurse(sums.actual, sums.information, parents, constants, root)
    variances = [_variance(record, record.estimates[position], sums) for position in hierarchy]
    error: Floats = np.array([_collective_error(record, steps[0], variances, constants)])
    renewed = []
    for position, step, parent, k, variance in zip(
        hierarchy, steps, parents, constants, variances, strict=True
    ):
        tier = Tier(
            raw_variance=variance,
            variance=variance,
            k=k,
            parent=parent,
            credibility=step.information / (step.information + k),
            premium=step.cumulative,
            parent_premium=step.above,
            parent_error=error[parent],
        )
        error = tier.premium_error
        effects = tier.on_link_scale(predictor.link.has_ratios)
        estimate = replace(
            record.estimates[position],
            effect_se=effects.effect_se[:, None],
            premium_se=effects.premium_se,
            z=tier.credibility,
            edf=tier.edf,
        )
        renewed.append(Renewed(effects.values, estimate))
    return renewed


def _variance(record: Record, estimate: TermEstimate, sums: LeafSums) -> float:
    """A term's variance on the scale of the recursion, whose root is 0 or 1."""
    if not record.predictor.link.has_ratios:
        return max(estimate.raw_variance, 0.0)
    balancing = record.balance_shift - np.log(record.cap_load)
    return (estimate.relative_variance or 0.0) * np.exp(2 * (balancing - sums.shift))


def _collective_error(
    record: Record, top: TierSums, variances: list[float], constants: Floats
) -> float:
    """The variance of the root's error. A GLM's intercept leaves it out, so there it is φ/B."""
    statistics = record.statistics
    if not statistics.contains_glm:
        return float(statistics.covariance[0, 0])
    if (record.keywords or {}).get("collective") == "glm":  # which takes the root as known
        return 0.0
    implied = (v * k for v, k in zip(variances, constants, strict=True) if np.isfinite(k))
    return float(next(implied, statistics.scale or 0.0) / (top.information @ top.complement))


def _by_posterior(
    record: Record, joined: Joined, hierarchy: list[int], old: LeafSums, new: LeafSums
) -> list[Renewed]:
    statistics = record.statistics
    dispersion, power, approximation = statistics.scale, statistics.power, statistics.approximation
    if dispersion is None or power is None or approximation is None:
        raise HiercredError("The fit is damaged: it lacks its dispersion, power or approximation.")

    def posterior(predictor: Predictor, sums: LeafSums) -> list[TierPosterior]:
        return hierarchy_posterior(
            sums,
            levels.tier_parents(predictor, hierarchy),
            [record.estimates[position].raw_variance for position in hierarchy],
            dispersion=dispersion,
            power=power,
            approximation=approximation,
        )

    renewed = []
    for position, before, after in zip(
        hierarchy, posterior(record.predictor, old), posterior(joined.predictor, new), strict=True
    ):
        estimate = record.estimates[position]
        # What the fixed part and the other hierarchies add to a level's error stays as it was.
        from_others = np.maximum(estimate.effect_se[:, 0] ** 2 - before.variance, 0)
        error = np.sqrt(after.variance + joined.widened(position, from_others))
        variance = estimate.raw_variance
        edf = float(np.sum(1 - error**2 / variance)) if variance > 0 else 0.0
        estimate = replace(estimate, effect_se=error[:, None], premium_se=None, z=after.z, edf=edf)
        renewed.append(Renewed(after.effect, estimate))
    return renewed
