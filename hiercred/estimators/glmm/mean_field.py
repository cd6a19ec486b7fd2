"""Several random terms, each integrated by quadrature given the others: equation (Q4).

The terms' posteriors are taken to be independent. The others then enter a term's A and B only
through their m(1-p) and m(2-p), here `in_actual` and `in_expected`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hiercred.arrays import Codes, Floats, is_nested, map_levels, sum_by
from hiercred.estimators.glmm.quadrature import LevelLikelihood, TermLikelihood
from hiercred.estimators.lmm.factorisation import Layout, factorise


@dataclass(frozen=True)
class Coupling:
    """What independent posteriors miss of the likelihood of one term's variance: (Q6)."""

    score: float = 0.0  # what it adds to the derivative in the variance
    information_left: float = 1.0  # the share of the variance's information that it leaves


def couple(layout: Layout, variances: Floats, curvature: Floats) -> tuple[list[Coupling], Floats]:
    """Each term's coupling, and what independence adds to the variance of each group's log mean.

    A parent's effect and its children's are hard to tell apart. Taken as independent, they look
    too well known, and their variances too small. A normal posterior shows by how much.
    """
    of_levels = [sum_by(level, curvature, 0) for level in layout.codes]
    # A tiny variance stands for zero, where z/σ² would be 0/0.
    variances = np.maximum(variances, [1e-7 / of_level.max() for of_level in of_levels])
    scales = np.sqrt(variances)
    normal = factorise(layout, scales, curvature)
    overstated = -scales @ normal.group_covariances(scales)
    couplings = []
    for t, z in enumerate(normal.credibilities()):
        complement = 1 / (1 + variances[t] * of_levels[t])
        overstated += (variances[t] * complement)[layout.codes[t]]
        alone, together = of_levels[t] * complement, z / variances[t]
        left = float(together @ together / (alone @ alone))
        couplings.append(Coupling(float((alone - together).sum()) / 2, max(left, 1e-12)))
    return couplings, overstated


class Term:
    """A random term's variance, and the moments of its posterior that the other terms need."""

    likelihood: TermLikelihood  # from its last turn

    def __init__(self, level: Codes, variance: float, holds_variance: bool) -> None:
        self.level = level  # of each group
        self.size = int(level.max()) + 1
        self.variance, self.holds_variance = variance, holds_variance
        self.mean: Floats = np.zeros(self.size)  # E[u]
        self.in_actual: Floats = self.mean
        self.in_expected: Floats = self.mean

    def take(self, likelihood: TermLikelihood) -> None:
        posterior = likelihood.posterior
        self.likelihood, self.variance = likelihood, likelihood.variance
        self.mean = posterior.cumulants[0]
        self.in_actual, self.in_expected = posterior.in_actual, posterior.in_expected

    def improve(self, coupling: Coupling) -> float:
        """Take a Newton step in the variance and the intercept, and return the latter's shift."""
        before = self.variance
        likelihood, shift = self.likelihood.improved(self.holds_variance, coupling.score)
        self.take(likelihood)
        # With the others free to follow, the step is longer. `recentre` then moves them.
        change = (self.variance - before) / coupling.information_left
        self.variance = before + float(np.clip(change, -before, 1 + before))
        return shift

    def move(self, shift: Floats) -> None:
        """Move each level's posterior, keeping its shape."""
        self.mean = self.mean + shift
        self.in_actual, self.in_expected = self.in_actual + shift, self.in_expected + shift

    def log_relativity(self) -> Floats:
        """The log of the posterior mean of exp(u) over the prior one."""
        return self.likelihood.posterior.log_mean - self.variance / 2

    def excess_variance(self) -> Floats:
        """How far the posterior variance exceeds a normal posterior's, as a share of σ²."""
        if self.variance == 0:
            return np.zeros(self.size)
        levels, posterior = self.likelihood.levels, self.likelihood.posterior
        curvature = -levels.moved(posterior.in_actual, posterior.in_expected).derivative(2)
        return posterior.cumulants[1] / self.variance - 1 / (1 + self.variance * curvature)

    def divergence(self) -> float:
        """The Kullback-Leibler divergence of the last turn's posterior from the prior."""
        levels, posterior = self.likelihood.levels, self.likelihood.posterior
        expected = levels.value(posterior.in_actual, posterior.in_expected)
        return float((expected - posterior.log_marginal).sum())


class MeanField:
    """The terms in the order of their turns, which is from the most levels to the fewest."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = sorted(terms, key=lambda term: -term.size)
        self.nestings = [
            (child, parent, map_levels(child.level, parent.level, child.size))
            for child, parent in combinations(self.terms, 2)
            if is_nested(child.level, parent.level, child.size)
        ]

    def of_groups(self, without: Sequence[Term] = ()) -> tuple[Floats, Floats]:
        """Each group's Σm(1-p) and Σm(2-p) over the terms."""
        in_actual, in_expected = np.zeros((2, len(self.terms[0].level)))
        for term in self.terms:
            if term not in without:
                in_actual += term.in_actual[term.level]
                in_expected += term.in_expected[term.level]
        return in_actual, in_expected

    def given(self, groups: LevelLikelihood, without: Sequence[Term] = ()) -> LevelLikelihood:
        """The groups' A and B with the terms' effects, where ``groups`` has none of them."""
        return groups.moved(*self.of_groups(without))

    def likelihood(self, term: Term, groups: LevelLikelihood) -> TermLikelihood:
        """The likelihood of one term, given the others."""
        levels = self.given(groups, without=[term]).pooled(term.level, term.size)
        return TermLikelihood(levels, term.variance)

    def integrate(self, groups: LevelLikelihood) -> None:
        """Give each term a turn, with the variances and the intercept held."""
        for term in self.terms:
            term.take(self.likelihood(term, groups))

    def recentre(self) -> None:
        """Move effect between children and their parent to where the priors want it: (Q5).

        No price changes. Turns alone would take about B/K rounds to do this.
        """
        for child, parent, above in self.nestings:
            if child.variance + parent.variance > 0:
                shift = parent.variance * sum_by(above, child.mean, parent.size)
                shift -= child.variance * parent.mean
                shift /= parent.variance * sum_by(above, None, parent.size) + child.variance
                parent.move(shift)
                child.move(-shift[above])

    def state(self) -> Floats:
        """What one round hands to the next. The first term is left out, as it is recomputed."""
        parts = [part for term in self.terms[1:] for part in (term.in_actual, term.in_expected)]
        return np.concatenate([np.zeros(0), *parts])

    def restore(self, state: Floats) -> None:
        start = 0
        for term in self.terms[1:]:
            term.in_actual, term.in_expected = state[start : start + 2 * term.size].reshape(2, -1)
            start += 2 * term.size
