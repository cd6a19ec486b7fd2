"""Newton's step for the fixed part and all hierarchies together: equation (O2).

Where terms overlap, taking them in turn moves an effect from one to another very slowly. This step
moves it at once. Its scores are those that the GLM step and the credibility steps bring to zero, so
it has their fixed point. Its matrix only steers, and so may be approximate and may be kept.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import raised
from hiercred.estimators.credibility.joint import (
    JointSystem,
    JointSystems,
    RandomPart,
    regular,
    relative_change,
)
from hiercred.estimators.glm.glm_step import GlmStep
from hiercred.estimators.glmc.credibility_step import CredibilityStep
from hiercred.portfolio.cells import Sums

_REACH = 1.0  # the longest move of a log relativity
_MEAN_CHANGE, _PRIOR_CHANGE = 0.03, 0.15  # the matrix is kept until its parts change by these


class JointNewton:
    def __init__(self, glm: GlmStep, systems: JointSystems, toward_glm: bool) -> None:
        self.glm, self.systems, self.toward_glm = glm, systems, toward_glm
        # A curvature is this share of a and the rest of b. Where that could be negative, it is b.
        self.on_actual = glm.power - 1 if 1 <= glm.power <= 2 else 0.0
        self.system: JointSystem | None = None
        self._weights: Floats = np.zeros(0)  # the groups' curvatures in that system
        self._ratios: list[Floats] = []  # and its levels' 1/K, by tier

    def step(
        self, steps: Sequence[CredibilityStep], groups: Sums, of_group: Floats
    ) -> list[Floats]:
        """Move the GLM, and return each hierarchy's new log relativities.

        ``steps`` are the credibility steps that were just taken, and ``of_group`` is their result.
        ``groups`` has each group's sums of y/μ, where μ is the GLM's mean.
        """
        glm, power = self.glm, self.glm.power
        actual = groups.weight * groups.mean * raised(of_group, 1 - power)
        expected = groups.weight * raised(of_group, 2 - power)
        leaves = [step.log_relativities() for step in steps]
        scores = [
            self._scores(step, own, *(sum_by(h.leaf, v, 0) for v in (actual, expected)))
            for step, own, h in zip(steps, leaves, self.systems.hierarchies, strict=True)
        ]
        system = self._system(steps, of_group, expected + self.on_actual * (actual - expected))
        random = RandomPart(self.systems, of_group, power, [step.constants() for step in steps])
        change = glm.joint_step(random, system, system.absorbed(scores))
        moves = system.leaf_steps(scores, change)
        longest = max(float(abs(move).max()) for move in moves)
        step_length = glm.move(change, _REACH / max(longest, _REACH))
        return [own + step_length * move for own, move in zip(leaves, moves, strict=True)]

    def _scores(
        self, step: CredibilityStep, log_relativities: Floats, actual: Floats, expected: Floats
    ) -> Floats:
        """Return how far each leaf's a - b has moved since its credibility step balanced it."""
        power, then, collective = step.power, step.sums(), step.fit.mean
        balanced = then.actual - then.information * np.exp(log_relativities)
        scores = actual * collective ** (1 - power) - expected * collective ** (2 - power)
        scores -= balanced * raised(log_relativities, 1 - power)
        if self.toward_glm:
            return scores
        # The collective follows any common shift, which leaves that shift to the intercept.
        curvature = expected + self.on_actual * (actual - expected)
        return scores + curvature * ((actual - expected - scores).sum() / curvature.sum())

    def _system(
        self, steps: Sequence[CredibilityStep], of_group: Floats, weights: Floats
    ) -> JointSystem:
        ratios = [self._prior_ratios(step, float(weights.sum())) for step in steps]
        tiers = [tier for own in ratios for tier in own]
        if (
            self.system is None
            or relative_change(weights, self._weights) > _MEAN_CHANGE
            or max(map(relative_change, tiers, self._ratios)) > _PRIOR_CHANGE
        ):
            glm, self.system = self.glm, None  # so that two systems are not in memory together
            means = Means(glm.cells, glm.point.log_mean, of_group)
            curvature = means.expected(glm.power)
            if self.on_actual:
                curvature += self.on_actual * (means.actual(glm.power) - curvature)
            self.system = self.systems.at(curvature, ratios, _MEAN_CHANGE)
            self._weights, self._ratios = weights, tiers
        return self.system

    def _prior_ratios(self, step: CredibilityStep, information: float) -> list[Floats]:
        """Return each level's 1/K on the log scale. The prior counts as a row with a = b = K."""
        ratios: list[Floats] = []
        log_u = np.zeros(1)
        for tier, k in zip(step.fit.tiers, regular(step.constants(), information), strict=True):
            log_u = log_u[tier.parent] + np.log(tier.relativity)
            curvature = self.on_actual + (1 - self.on_actual) * np.exp(log_u)
            ratios.append(raised(log_u, step.power - 1) / (k * curvature))
        return ratios
