"""Jewell's hierarchical credibility model, at any depth.

Variances are estimated from the bottom up and premiums computed from the top down, as in
Bühlmann and Gisler (2005), chapter 6. One tier is the Bühlmann–Straub model. The pass is
written in z here, since a tier's K is estimated on the way up and may be zero. Code that knows
every K uses `recursion`.

For the levels i of one tier, and their parents, the names stand for:

    weight       wᵢ   the lowest tier's summed weights; above it, the sum of the children's z
    mean         Xᵢ   the mean of the rows, or of the children, under those weights
    within       s²   a row's variance at unit weight; above the lowest tier, the children's b
    variance     b    that of a level's true mean about its parent's
    credibility  zᵢ   wᵢ·b / (wᵢ·b + s²), which equals Bᵢ / (Bᵢ + K)
    information  Bᵢ   the lowest tier's summed weights; above it, the children's Σ (1 - z)·B
    k            K    the rows' within variance over b
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by

SMALLEST_RELATIVITY = 1e-12  # a claimless level with z = 1 would otherwise have a log of -inf


@dataclass(frozen=True)
class LinkEffects:
    values: Floats
    effect_se: Floats
    premium_se: Floats


@dataclass(frozen=True, kw_only=True)
class Tier:
    """One tier of the hierarchy; each array has an element per level."""

    raw_variance: float
    variance: float
    k: float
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
    def edf(self) -> float:
        """The tier's share of the trace of the hat matrix: Σz, less what the parents take."""
        if not self.variance > 0:
            return float(self.credibility.sum())
        return float(np.sum(1 - self.deviation_error / self.variance))

    @property
    def relativity(self) -> Floats:
        """Child over parent."""
        above = self.parent_premium
        ratio = np.divide(self.premium, above, out=np.ones(len(above)), where=above > 0)
        return np.maximum(ratio, SMALLEST_RELATIVITY)

    def on_link_scale(self, log_link: bool) -> LinkEffects:
        """Return the deviations, or the log relativities with errors by the delta method."""
        premium_se = np.sqrt(self.premium_error)
        if not log_link:
            return LinkEffects(self.deviation, np.sqrt(self.deviation_error), premium_se)
        relativity = self.relativity
        size = np.where(self.parent_premium > 0, self.parent_premium, 1.0) * relativity
        error = self.own_error + (1 - self.credibility - relativity) ** 2 * self.parent_error
        return LinkEffects(np.log(relativity), np.sqrt(error) / size, premium_se / size)


@dataclass(frozen=True, kw_only=True)
class HierarchyFit:
    mean: float
    mean_error: float  # its variance; zero for a known mean
    tiers: tuple[Tier, ...]  # from the top down
    iterations: int = 0  # the most that a tier's variance took
    converged: bool = True


@dataclass(frozen=True)
class Stopping:
    """When the iterative estimator ends: at this relative change, or after so many steps."""

    tol: float = 1e-13
    max_iter: int = 100


@dataclass(frozen=True)
class Between:
    """An estimate of b, which may be negative."""

    variance: float
    iterations: int = 0
    converged: bool = True


@dataclass(frozen=True, kw_only=True)
class Siblings:
    """A tier's levels, from whose spread within their parents b is estimated."""

    weight: Floats
    mean: Floats
    within: float
    parent: Codes

    @property
    def freedom(self) -> int:
        return len(self.parent) - (int(self.parent.max()) + 1)

    def moments(self) -> tuple[Floats, Floats]:
        """Per parent of several levels, an excess whose expectation is b times the spread."""
        weight, parent = self.weight, self.parent
        total, centre = _pool(weight, self.mean, parent)
        freedom = sum_by(parent, None, 0) - 1
        squares = sum_by(parent, weight * (self.mean - centre[parent]) ** 2, 0)
        excess = squares - freedom * self.within  # Σ wᵢ(Xᵢ - X̄)² - (I - 1)s²
        spread = total - sum_by(parent, weight**2, 0) / total  # Σ wᵢ - Σ wᵢ² / Σ wᵢ
        return excess[freedom > 0], spread[freedom > 0]


def _ohlsson(siblings: Siblings, stopping: Stopping) -> Between:
    """The ratio of the parents' summed moments."""
    excess, spread = siblings.moments()
    return Between(float(excess.sum() / spread.sum()))


def _buhlmann_gisler(siblings: Siblings, stopping: Stopping) -> Between:
    """The mean of the parents' own estimates, each at least zero. An only child's is zero."""
    excess, spread = siblings.moments()
    each = excess / spread
    return Between(float((np.maximum(each, 0).sum() or each.sum()) / (siblings.parent.max() + 1)))


def _iterative(siblings: Siblings, stopping: Stopping) -> Between:
    """The positive root of b = Σ z(X - X_z)² / d, with d the degrees of freedom.

    Plain iteration crawls when z is small. With Q(b) = Σ z(X - X_z)² / b the equation is
    1/Q = 1/d, and 1/Q is concave, so Newton's method from below cannot overshoot.
    """
    start = _ohlsson(siblings, stopping)
    if start.variance <= 0:  # then there is no positive root
        return start
    weight, mean, parent = siblings.weight, siblings.mean, siblings.parent
    variance, freedom = 0.0 if siblings.within > 0 else start.variance, siblings.freedom
    for iteration in range(1, stopping.max_iter + 1):
        precision = weight / (weight * variance + siblings.within)  # z / b
        gap = mean - _pool(precision, mean, parent)[1][parent]  # X - X_z
        score = precision * gap
        form = score @ gap  # Q
        step = float((form / freedom - 1) * form / (score @ score))
        variance += step
        is_rounding = step < 0 < iteration - 1  # in exact numbers the steps only climb
        if abs(step) <= stopping.tol * variance or is_rounding:
            return Between(variance, iteration)
    return Between(variance, stopping.max_iter, converged=False)


METHODS: dict[str, Callable[[Siblings, Stopping], Between]] = {
    "ohlsson": _ohlsson,
    "buhlmann-gisler": _buhlmann_gisler,
    "iterative": _iterative,
}


def _estimate(siblings: Siblings, method: str, stopping: Stopping) -> Between:
    if not siblings.freedom:
        return Between(0.0)
    between = METHODS[method](siblings, stopping)
    is_rounding = 0 < between.variance < (1e-14 * siblings.mean[0]) ** 2  # of a constant response
    return Between(0.0) if is_rounding else between


def between_variance(
    weight: Floats, mean: Floats, within: float, parent: Codes, method: str
) -> float:
    """Estimate the variance between the children of one parent. It may be negative."""
    siblings = Siblings(weight=weight, mean=mean, within=within, parent=parent)
    return METHODS[method](siblings, Stopping()).variance if siblings.freedom else 0.0


def fit_hierarchy(
    weight: Floats,
    mean: Floats,
    within: float,
    parents: Sequence[Codes],
    known: Sequence[float | None],
    method: str,
    collective: float | None = None,
    *,
    constants: Sequence[float | None] | None = None,
    stopping: Stopping | None = None,
) -> HierarchyFit:
    """Fit the model to the weights and weighted means of the lowest tier's levels.

    ``parents[t]`` gives each level of tier t its level in tier t - 1 (zeros for the top tier).
    ``known[t]`` is that tier's variance or None, and ``constants[t]`` its K, in the units of
    ``weight``, or None. A K comes before a variance. ``collective`` is a known mean.
    """
    row_within, information = within, weight
    climbed = []
    tiers = zip(parents, known, constants or [None] * len(parents), strict=True)
    for parent, given, k in reversed(list(tiers)):
        if k is not None:
            between, credibility = Between(row_within / k), information / (information + k)
        else:
            siblings = Siblings(weight=weight, mean=mean, within=within, parent=parent)
            between = (
                _estimate(siblings, method, stopping or Stopping())
                if given is None
                else Between(given)
            )
            k, credibility = np.inf, np.zeros(len(weight))
            if (variance := between.variance) > 0:
                k = row_within / variance
                credibility = weight * variance / (weight * variance + within)
        climbed.append((between, k, parent, credibility, mean))
        passed = information
        if credibility.any():  # otherwise the tier passes its own weights and within variance up
            weight, within, passed = credibility, between.variance, k * credibility
        information = sum_by(parent, passed, 0)
        weight, mean = _pool(weight, mean, parent)

    top = float(mean[0]) if collective is None else collective
    top_error = float(within / weight[0]) if collective is None else 0.0
    premium: Floats = np.array([top])
    error: Floats = np.array([top_error])
    fitted = []
    for between, k, parent, credibility, mean in reversed(climbed):
        above = premium[parent]
        tier = Tier(
            raw_variance=between.variance,
            variance=max(between.variance, 0.0),
            k=k,
            parent=parent,
            credibility=credibility,
            premium=above + credibility * (mean - above),
            parent_premium=above,
            parent_error=error[parent],
        )
        premium, error = tier.premium, tier.premium_error
        fitted.append(tier)
    return HierarchyFit(
        mean=top,
        mean_error=top_error,
        tiers=tuple(fitted),
        iterations=max(between.iterations for between, *_ in climbed),
        converged=all(between.converged for between, *_ in climbed),
    )


def _pool(weight: Floats, mean: Floats, parent: Codes) -> tuple[Floats, Floats]:
    total = sum_by(parent, weight, 0)
    return total, sum_by(parent, weight * mean, 0) / total
