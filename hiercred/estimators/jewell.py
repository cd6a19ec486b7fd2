"""Jewell's hierarchical credibility model, at any depth.

Variances are estimated from the bottom up and premiums computed from the top down, as in
Bühlmann and Gisler (2005), chapter 6. One level is the Bühlmann–Straub model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by

METHODS = ("ohlsson", "buhlmann-gisler", "iterative")
_SMALLEST_RELATIVITY = 1e-12  # a claimless level with z = 1 would otherwise have a log of -inf


@dataclass(frozen=True)
class RelativeErrors:
    effect: Floats
    premium: Floats


@dataclass(frozen=True, kw_only=True)
class Tier:
    """One level of the hierarchy; each array has an element per node."""

    raw_variance: float
    variance: float
    parent: Codes
    credibility: Floats
    premium: Floats
    parent_premium: Floats
    parent_error: Floats  # the mean squared error of the parent's premium

    @property
    def own_error(self) -> Floats:
        """The mean squared error of the premium, were the parent's true mean known."""
        return (1 - self.credibility) * self.variance

    @property
    def premium_error(self) -> Floats:
        return self.own_error + (1 - self.credibility) ** 2 * self.parent_error

    @property
    def deviation(self) -> Floats:
        return self.premium - self.parent_premium

    @property
    def deviation_error(self) -> Floats:
        return self.own_error + self.credibility**2 * self.parent_error

    @property
    def relativity(self) -> Floats:
        """Child over parent."""
        above = self.parent_premium
        ratio = np.divide(self.premium, above, out=np.ones(len(above)), where=above > 0)
        return np.maximum(ratio, _SMALLEST_RELATIVITY)

    def relative_errors(self) -> RelativeErrors:
        """The standard errors of relativity and premium over their values (delta method)."""
        relativity = self.relativity
        size = np.where(self.parent_premium > 0, self.parent_premium, 1.0) * relativity
        error = self.own_error + (1 - self.credibility - relativity) ** 2 * self.parent_error
        return RelativeErrors(
            effect=np.sqrt(error) / size, premium=np.sqrt(self.premium_error) / size
        )


@dataclass(frozen=True)
class HierarchyFit:
    mean: float
    mean_error: float  # its variance; zero for a known mean
    tiers: tuple[Tier, ...]  # from the top down


def fit_hierarchy(
    weight: Floats,
    mean: Floats,
    within: float,
    parents: Sequence[Codes],
    known: Sequence[float | None],
    method: str,
    collective: float | None = None,
) -> HierarchyFit:
    """Fit the model to the weights and weighted means of the finest nodes.

    ``parents[k]`` gives each node of level k its node in level k - 1 (zeros for the top level),
    and ``known[k]`` that level's variance or None. ``within`` is the variance s² of a row of unit
    weight, and ``collective`` a known mean m.
    """
    climbed = []
    for parent, given in zip(reversed(parents), reversed(known), strict=True):
        raw = between_variance(weight, mean, within, parent, method) if given is None else given
        if given is None and 0 < raw < (1e-14 * mean[0]) ** 2:  # rounding, of a constant response
            raw = 0.0
        variance = max(raw, 0.0)
        credibility = np.zeros(len(weight))
        if variance > 0:  # otherwise this level passes its own weights and within variance up
            credibility = weight * variance / (weight * variance + within)
            weight, within = credibility, variance
        climbed.append((raw, variance, parent, credibility, mean))
        weight, mean = _pool(weight, mean, parent)

    top = float(mean[0]) if collective is None else collective
    top_error = float(within / weight[0]) if collective is None else 0.0
    premium: Floats = np.array([top])
    error: Floats = np.array([top_error])
    tiers = []
    for raw, variance, parent, credibility, mean in reversed(climbed):
        above = premium[parent]
        premium = above + credibility * (mean - above)
        tiers.append(
            Tier(
                raw_variance=raw,
                variance=variance,
                parent=parent,
                credibility=credibility,
                premium=premium,
                parent_premium=above,
                parent_error=error[parent],
            )
        )
        error = tiers[-1].premium_error
    return HierarchyFit(top, top_error, tuple(tiers))


def _pool(weight: Floats, mean: Floats, parent: Codes) -> tuple[Floats, Floats]:
    total = sum_by(parent, weight, 0)
    return total, sum_by(parent, weight * mean, 0) / total


def between_variance(
    weight: Floats, mean: Floats, within: float, parent: Codes, method: str
) -> float:
    """Estimate the variance between the children of one parent. It may be negative."""
    total, centre = _pool(weight, mean, parent)
    freedom = sum_by(parent, None, 0) - 1
    has_siblings = freedom > 0
    if not has_siblings.any():
        return 0.0
    excess = sum_by(parent, weight * (mean - centre[parent]) ** 2, 0) - freedom * within
    spread = total - sum_by(parent, weight**2, 0) / total
    excess, spread = excess[has_siblings], spread[has_siblings]
    if method == "buhlmann-gisler":  # a parent with one child counts as zero in the average
        each = excess / spread
        return float((np.maximum(each, 0).sum() or each.sum()) / len(total))
    ohlsson = float(excess.sum() / spread.sum())
    if method == "ohlsson" or ohlsson <= 0:
        return ohlsson
    return _pseudo_estimate(weight, mean, within, parent, freedom.sum(), ohlsson)


def _pseudo_estimate(
    weight: Floats, mean: Floats, within: float, parent: Codes, freedom: float, start: float
) -> float:
    """The positive root of b = Σ z(X - X_z)² / d.

    Plain iteration crawls when z is small. With Q(b) = Σ z(X - X_z)² / b the equation is
    1/Q = 1/d, and 1/Q is concave, so Newton's method from below cannot overshoot.
    """
    variance = 0.0 if within > 0 else start
    for _ in range(100):
        precision = weight / (weight * variance + within)
        gap = mean - _pool(precision, mean, parent)[1][parent]
        score = precision * gap
        form = score @ gap
        step = float((form / freedom - 1) * form / (score @ score))
        variance += step
        if abs(step) <= 1e-13 * variance:
            break
    return variance
