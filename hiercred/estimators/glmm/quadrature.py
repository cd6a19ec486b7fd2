"""One random term's likelihood, by adaptive Gauss-Hermite quadrature over all its levels at once.

The symbols and equation numbers are those of docs/methods.md. A level's effect u has the prior
N(0, σ²) and the log-likelihood ℓ(u) of equation (Q1). Its marginal log-likelihood f is (Q2).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.irls import gains, raised
from hiercred.estimators.base.uneven import rival_variances
from hiercred.portfolio.cells import Cells

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
# x, x², and the log of the node's weight over the normal density
_BY_NODE = np.column_stack([_NODES, _NODES**2, np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2])
_NODE_POWERS = _NODES ** np.arange(5)[:, None]
_CHUNK = 2048  # levels at a time, so that nodes × levels stays in the cache
_NEGLIGIBLE = 1e-8  # a credibility below which a variance counts as zero


@dataclass(frozen=True)
class LevelLikelihood:
    """ℓ(u) = A·G(u, 1-p) - B·G(u, 2-p) for each level, with A and B over the dispersion.

    G(u, e) = (exp(e·u) - 1) / e is `growth` in base/irls.py.
    """

    actual: Floats  # A/φ
    information: Floats  # B/φ
    power: float

    @classmethod
    def of_groups(
        cls, cells: Cells, log_mean: Floats, dispersion: float, power: float
    ) -> LevelLikelihood:
        """Each group's sums at these log means of the patterns."""
        return cls(
            cells.totals.per_group(raised(log_mean, 1 - power)) / dispersion,
            cells.weights.per_group(raised(log_mean, 2 - power)) / dispersion,
            power,
        )

    def moved(self, u: Floats | float, in_expected: Floats | None = None) -> LevelLikelihood:
        """The sums after the log means have risen by u, or in B by ``in_expected``."""
        actual = self.actual if self.power == 1 else self.actual * np.exp((1 - self.power) * u)
        on_expected = np.exp((2 - self.power) * (u if in_expected is None else in_expected))
        return LevelLikelihood(actual, self.information * on_expected, self.power)

    def pooled(self, level: Codes, size: int) -> LevelLikelihood:
        """The sums over the entries that share a level."""
        actual, expected = sum_by(level, self.actual, size), sum_by(level, self.information, size)
        return LevelLikelihood(actual, expected, self.power)

    def value(self, in_actual: Floats, in_expected: Floats | None = None) -> Floats:
        """ℓ, where u is ``in_actual``, or in the part with B ``in_expected``."""
        return gains(self.actual, self.information, in_actual, self.power, in_expected)

    def derivative(self, order: int) -> Floats:
        """The derivative of this order of ℓ, at u = 0."""
        if order == 1 or self.power == 1:  # the common cases need no multiplication
            return self.actual - self.information if order == 1 else -self.information
        on_actual, on_expected = (1 - self.power) ** (order - 1), (2 - self.power) ** (order - 1)
        return on_actual * self.actual - on_expected * self.information

    def mode(self, variance: float) -> Floats:
        """The posterior mode, by Halley's method from the credibility estimate."""
        u = np.log((1 + variance * self.actual) / (1 + variance * self.information))
        for _ in range(200):
            here = self.moved(u)
            curvature = 1 / variance - here.derivative(2)
            step = np.clip((here.derivative(1) - u / variance) / curvature, -1, 1)  # Newton's
            u += step / (1 - step * here.derivative(3) / (2 * curvature))
            if abs(step).max() < 3e-4:  # the error left is below its cube
                break
        return u


@dataclass(frozen=True)
class LevelPosterior:
    """The posterior of each level's u. Here m(e) = log E[exp(e·u)] / e, as in (Q4)."""

    log_marginal: Floats  # f
    laplace_gap: Floats  # f, less Laplace's approximation of it
    in_actual: Floats  # m(1-p)
    in_expected: Floats  # m(2-p)
    log_mean: Floats  # m(1)
    cumulants: Floats  # 4 × levels; the first two are the mean and the variance
    slopes: Floats  # 2 × levels: m′(1-p) and m′(2-p), which only an estimated power needs


def integrate(likelihood: LevelLikelihood, variance: float) -> LevelPosterior:
    """Equation (Q2) and the posterior's moments."""
    size, power = len(likelihood.actual), likelihood.power
    if variance == 0:
        zero = np.zeros(size)
        return LevelPosterior(
            zero, zero, zero, zero, zero, np.zeros((4, size)), np.zeros((2, size))
        )
    mode = likelihood.mode(variance)
    at_mode = likelihood.moved(mode)
    shrinkage = 1 - variance * at_mode.derivative(2)
    spread = np.sqrt(variance / shrinkage)
    # The log prior, less its value at the mode, is a quadratic in the node.
    prior = np.array([-spread * mode / variance, -0.5 / shrinkage, np.ones(size)])
    sums = np.zeros((10, size))
    for start in range(0, size, _CHUNK):
        part = slice(start, start + _CHUNK)
        levels = LevelLikelihood(at_mode.actual[part], at_mode.information[part], power)
        _sum_over_nodes(levels, spread[part], prior[:, part], sums[:, part])
    total, means = sums[0], sums[1:] / sums[0]

    cumulants = _cumulants(means[:4])
    for order in range(4):
        cumulants[order:] *= spread
    exponents, slopes = (1 - power, 2 - power), np.zeros((2, size))
    m = [np.log1p(means[4 + k]) / e if e else cumulants[0].copy() for k, e in enumerate(exponents)]
    for k, e in enumerate(exponents if 1 < power < 2 else ()):
        tilted = (cumulants[0] + spread * means[6 + k]) / (1 + means[4 + k])
        slopes[k] = (tilted - m[k]) / e
    cumulants[0] += mode
    laplace = likelihood.value(mode) - (mode**2 / variance + np.log(shrinkage)) / 2
    gap = np.log(total)
    return LevelPosterior(
        log_marginal=laplace + gap,
        laplace_gap=gap,
        in_actual=mode + m[0],
        in_expected=mode + m[1],
        log_mean=mode + (m[1] if power == 1 else np.log1p(means[8])),
        cumulants=cumulants,
        slopes=slopes,
    )


def _sum_over_nodes(at_mode: LevelLikelihood, spread: Floats, prior: Floats, sums: Floats) -> None:
    """Fill ``sums`` with the integrals of some functions against the posterior's density.

    Let d = x·spread be a node's distance from the mode, and g(e) = exp(e·d) - 1. The functions are
    the powers 0 to 4 of x, then g(1-p), g(2-p), x·g(1-p), x·g(2-p) and g(1), where they are needed.
    """
    power, distance = at_mode.power, _NODES[:, None] * spread  # nodes × levels
    weights, grown = _BY_NODE @ prior, {}
    parts = [(at_mode.actual, 1 - power), (-at_mode.information, 2 - power)]
    for k, (factor, e) in enumerate(parts):
        if e:
            grown[k] = np.expm1(distance if e == 1 else e * distance)
        weights += grown[k] * (factor / e) if e else distance * factor
    np.exp(weights, out=weights)
    sums[:5] = _NODE_POWERS @ weights
    for k, values in grown.items():
        values *= weights
        sums[5 + k], sums[7 + k] = _NODE_POWERS[:2] @ values
    if power != 1:
        sums[9] = np.einsum("nl,nl->l", weights, np.expm1(distance))


def _cumulants(moments: Floats) -> Floats:
    """The first four cumulants, from the moments about zero."""
    m1, m2, m3, m4 = moments
    k2 = m2 - m1 * m1
    k3 = m3 - m1 * (3 * k2 + m1 * m1)
    return np.array([m1, k2, k3, m4 - 3 * k2 * k2 - m1 * (4 * k3 + m1 * (6 * k2 + m1 * m1))])


class TermLikelihood:
    """Σf over a term's levels at one variance, with its derivatives (Q3).

    They are in the variance σ² and in a shift s of the intercept, which is then profiled out.
    """

    def __init__(self, levels: LevelLikelihood, variance: float) -> None:
        self.levels = levels
        self.variance = variance if variance * levels.information.max() > _NEGLIGIBLE else 0.0
        self.posterior = integrate(levels, self.variance)
        self.value = float(self.posterior.log_marginal.sum())

    @cached_property
    def by_shift(self) -> Floats:
        """4 × levels: the first four derivatives of f in s."""
        if self.variance == 0:
            return np.array([self.levels.derivative(order) for order in range(1, 5)])
        derivatives = self.posterior.cumulants * self.variance ** -np.arange(1.0, 5)[:, None]
        derivatives[1] -= 1 / self.variance
        return derivatives

    @cached_property
    def shift_information(self) -> float:
        return max(-float(self.by_shift[1].sum()), 1e-100)

    @cached_property
    def shift_per_variance(self) -> float:
        """How the best shift moves with the variance: about -½ where the levels are thin."""
        f1, f2, f3, _ = self.by_shift
        return float(f3.sum() / 2 + f1 @ f2) / self.shift_information

    @cached_property
    def score(self) -> float:
        """The derivative in the variance."""
        f1, f2, _, _ = self.by_shift
        return float(f2.sum() + f1 @ f1) / 2 + self.shift_per_variance * float(f1.sum())

    @cached_property
    def variance_information(self) -> float:
        """The variance's observed information, moved toward the expected one off the maximum."""
        f1, f2, f3, f4 = self.by_shift
        observed = -float(f4.sum() / 4 + f2 @ f2 / 2 + f1 @ (f3 + f1 * f2))
        observed -= self.shift_per_variance**2 * self.shift_information
        if_normal = max(float(f2 @ f2) / 2, 1e-100)
        # Were the levels' means normal, this would leave exactly the expected information.
        return max(observed - 4 * self.score * if_normal / self.shift_information, if_normal / 10)

    def improved(self, holds_variance: bool, tilt: float = 0.0) -> tuple[TermLikelihood, float]:
        """The likelihood after a Newton step on Σf + tilt·σ², and that step in the intercept."""
        score = self.score + tilt
        change = 0.0 if holds_variance else max(score / self.variance_information, -self.variance)
        shift_score = float(self.by_shift[0].sum())
        for_fixed_variance = shift_score / self.shift_information
        shift = for_fixed_variance + self.shift_per_variance * change
        promised = shift_score * for_fixed_variance + score * change
        share = 1 / max(1.0, abs(shift), change / (1 + self.variance))
        for _ in range(20):
            trial = TermLikelihood(self.levels.moved(share * shift), self.variance + share * change)
            gain = self._gain(trial, share * shift)
            # Close to the maximum, the quadrature's own error would hide the gain.
            if gain + tilt * share * change > 0 or share * promised < 1e-2:
                break
            share /= 2
        return trial, share * shift

    def better_variance(self) -> float | None:
        """A variance that fits better, if uneven levels have made a false maximum near zero."""
        rises = {
            variance: self._gain(*TermLikelihood(self.levels, variance).improved(True))
            for variance in rival_variances(self.levels.information, self.variance)
        }
        best = max(rises, key=rises.__getitem__, default=None)
        return best if best is not None and rises[best] > 0 else None

    def _gain(self, other: TermLikelihood, shift: float) -> float:
        """How much higher the other's log-likelihood is, whose intercept is shifted."""
        return other.value + float(self.levels.value(np.array(shift)).sum()) - self.value

    def laplace_bias(self) -> float:
        """To first order, how far Laplace's approximation would move the variance: (Q7)."""
        if self.variance == 0:
            return 0.0
        step = 1e-3 * self.variance
        moved = self.levels.moved(self.shift_per_variance * step)
        gap = integrate(moved, self.variance + step).laplace_gap - self.posterior.laplace_gap
        return -float(gap.sum()) / step / self.variance_information
