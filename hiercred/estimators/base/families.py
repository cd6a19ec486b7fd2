"""The families whose likelihood does not factorise into a pattern's part and a group's.

They work entry by entry. An entry is a row, or several rows that share a mean; with a θ those must
share a weight too. η is the linear predictor, and all derivatives are in η at a dispersion of 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import LARGEST_STEP, gain, raised
from hiercred.estimators.base.links import Link
from hiercred.portfolio.cells import Sums

TWEEDIE, BINOMIAL, NEGATIVE_BINOMIAL = FAMILIES = ("tweedie", "binomial", "negative-binomial")

_SERIES_BELOW = 1e-4  # where u - log(1 + u) has lost more digits than its series does
_PATH_NODES = 4  # for the integral of a score along a step


class Derivatives(ABC):
    """Each entry's log-likelihood around one value of η. A figure is computed when first read."""

    sums: Sums
    linear: Floats  # η

    @property
    @abstractmethod
    def score(self) -> Floats: ...

    @property
    @abstractmethod
    def curvature(self) -> Floats:
        """W, which is minus the second derivative."""

    @property
    @abstractmethod
    def information(self) -> Floats:
        """Fisher's weight: the mean of W, and the variance of the score."""

    @property
    @abstractmethod
    def curvature_slope(self) -> Floats:
        """W′, which is minus the third derivative."""

    @property
    @abstractmethod
    def log_likelihood(self) -> Floats:
        """The part that depends on η."""

    @property
    @abstractmethod
    def squares(self) -> Floats:
        """The entry's share of Pearson's statistic."""

    @abstractmethod
    def gain(self, move: Floats) -> float:
        """How much the log-likelihood rises when η moves."""

    @property
    def reach(self) -> float:
        """How far one step may move an η."""
        return LARGEST_STEP

    def _residual_squares(self, mean: Floats) -> Floats:
        """Σw(y - μ)² over the entry's rows."""
        squares = self.sums.weight * (self.sums.mean - mean) ** 2
        return squares if self.sums.squares is None else squares + self.sums.squares


class Family(ABC):
    link: ClassVar[Link]
    power: float  # where the mean is small, the variance grows as this power of it
    has_dispersion: ClassVar[bool]  # if not, the dispersion is 1

    @abstractmethod
    def at(self, sums: Sums, linear: Floats) -> Derivatives: ...

    @abstractmethod
    def first_intercept(self, sums: Sums, offset: Floats) -> float:
        """Where an iteration may start. ``offset`` has one element per entry."""


@dataclass(frozen=True)
class Binomial(Family):
    """The response is a share of the weight, which counts the trials. The link is the logit."""

    link = Link.LOGIT
    power = 1.0
    has_dispersion = False

    def at(self, sums: Sums, linear: Floats) -> Derivatives:
        return _LogitDerivatives(sums, linear)

    def first_intercept(self, sums: Sums, offset: Floats) -> float:
        log_odds = np.log(sums.weight @ sums.mean / (sums.weight @ (1 - sums.mean)))
        return float(log_odds - np.average(offset, weights=sums.weight))


@dataclass(frozen=True)
class Tweedie(Family):
    """A log link, and a row's variance φμᵖ/w + μ²/θ. ``constant`` is φθ, which may be infinite.

    θ turns a row's weight into w/(1 + b/φθ), where b = w·μ^(2-p).
    """

    power: float
    constant: float = np.inf
    link = Link.LOG
    has_dispersion = True

    def at(self, sums: Sums, linear: Floats) -> LogDerivatives:
        return LogDerivatives(sums, linear, self.power, self.constant)

    def first_intercept(self, sums: Sums, offset: Floats) -> float:
        return float(np.log(sums.weight @ sums.mean / (sums.weight @ np.exp(offset))))


class NegativeBinomial(Tweedie):
    """Power 1 with a dispersion of 1, so that a count w·y has the variance wμ + (wμ)²/θ."""

    has_dispersion = False

    def __init__(self, theta: float) -> None:
        super().__init__(1.0, theta)


class _LogitDerivatives(Derivatives):
    def __init__(self, sums: Sums, linear: Floats) -> None:
        self.sums, self.linear = sums, linear
        # Both chances come from the odds of the rarer outcome, so that neither loses its digits.
        self._odds = np.exp(-abs(linear))
        self._likelier = 1 / (1 + self._odds)
        self._surprise = sums.mean - ~np.signbit(linear)  # the share less the likelier outcome

    @property
    def reach(self) -> float:
        """Nothing can overflow, and a row far out on a steep slope has far to go."""
        return max(LARGEST_STEP, float(abs(self.linear).max()))

    @cached_property
    def _mean(self) -> Floats:
        return np.where(self.linear > 0, 1.0, self._odds) * self._likelier

    @cached_property
    def _variance(self) -> Floats:
        return self._odds * self._likelier**2

    @cached_property
    def score(self) -> Floats:
        rarer = np.copysign(self._odds * self._likelier, self.linear)
        return self.sums.weight * (self._surprise + rarer)

    @cached_property
    def curvature(self) -> Floats:
        return self.sums.weight * self._variance

    @property
    def information(self) -> Floats:
        return self.curvature

    @property
    def curvature_slope(self) -> Floats:
        return self.curvature * (1 - 2 * self._mean)

    @cached_property
    def log_likelihood(self) -> Floats:
        return self.sums.weight * (self._surprise * self.linear - np.log1p(self._odds))

    @property
    def squares(self) -> Floats:
        return self._residual_squares(self._mean) / np.maximum(self._variance, 1e-300)

    def gain(self, move: Floats) -> float:
        there = _LogitDerivatives(self.sums, self.linear + move)
        return float((there.log_likelihood - self.log_likelihood).sum())


class LogDerivatives(Derivatives):
    def __init__(self, sums: Sums, linear: Floats, power: float, constant: float) -> None:
        self.sums, self.linear, self.power, self.constant = sums, linear, power, constant
        self.actual = sums.weight * sums.mean  # a
        if power != 1:
            self.actual = self.actual * raised(linear, 1 - power)
        self.expected = sums.weight * raised(linear, 2 - power)  # b

    @cached_property
    def row_expected(self) -> Floats:
        """The b of one of the entry's rows."""
        if self.sums.count is None:
            return self.expected
        return self.expected / np.maximum(self.sums.count, 1)

    @cached_property
    def kept(self) -> Floats | float:
        """The share of its weight that θ leaves to a row."""
        return 1 / (1 + self.row_expected / self.constant) if self.constant < np.inf else 1.0

    @cached_property
    def score(self) -> Floats:
        return (self.actual - self.expected) * self.kept

    @cached_property
    def curvature(self) -> Floats:
        power, actual = self.power, self.actual
        if power == 1 and self.constant == np.inf:
            return self.information
        # The bracket is a mean of a and b, so that W is positive at powers from 1 to 2.
        between = actual - self.score
        if power == 1:
            return between * self.kept
        return ((power - 1) * actual + (2 - power) * between) * self.kept

    @cached_property
    def information(self) -> Floats:
        return self.expected * self.kept

    @property
    def curvature_slope(self) -> Floats:
        low, high, lost = 1 - self.power, 2 - self.power, 1 - self.kept
        if self.power == 1:
            return self.curvature * (1 - 2 * lost)
        without_theta = (high**2 * self.expected - low**2 * self.actual) * self.kept
        return without_theta + high * lost * (high * self.score - 2 * self.curvature)

    @cached_property
    def log_likelihood(self) -> Floats:
        low, high = 1 - self.power, 2 - self.power
        if self.constant == np.inf:
            gained = self.actual / low if low else self.actual * self.linear
            return gained - self.expected * (1 / high if high else self.linear)
        assert self.power == 1, "θ gives a likelihood only at power 1"
        excess = self.row_expected / self.constant
        log = np.log1p(excess)
        lost = self.expected * np.divide(log, excess, out=np.ones_like(log), where=excess > 0)
        return self.actual * (self.linear - log) - lost

    @property
    def squares(self) -> Floats:
        squares = self._residual_squares(np.exp(self.linear))
        return squares * raised(self.linear, -self.power) * self.kept

    def gain(self, move: Floats) -> float:
        if self.constant == np.inf:
            return gain(self.actual, self.expected, move, self.power)
        if self.power == 1:
            return float((self._moved(move).log_likelihood - self.log_likelihood).sum())
        # This quasi-likelihood has no closed form, so its score is integrated along the step.
        nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
        slopes = [self._moved(move * (1 + node) / 2).score @ move for node in nodes]
        return float(weights @ slopes / 2)

    def _moved(self, move: Floats) -> LogDerivatives:
        return LogDerivatives(self.sums, self.linear + move, self.power, self.constant)


def log_remainder(values: Floats) -> Floats:
    """(u - log(1 + u)) / u², which is ½ at zero."""
    large = np.maximum(values, _SERIES_BELOW)
    remainder = (large - np.log1p(large)) / large**2
    if (is_small := values < _SERIES_BELOW).any():
        small = values[is_small]
        remainder[is_small] = 1 / 2 - small / 3 + small**2 / 4
    return remainder
