"""A family's whole log-likelihood on entries, with the parameters that are estimated beside η.

The binomial has none, the negative binomial has θ, and Tweedie's law has `TweedieParameters`. The
vector x holds them on the scale on which they are searched.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import (
    Binomial,
    Derivatives,
    Family,
    LogDerivatives,
    NegativeBinomial,
    Tweedie,
    log_remainder,
)
from hiercred.estimators.glm.power import TweedieParameters
from hiercred.portfolio.cells import Cells, Sums
from hiercred.portfolio.rows import Claims

_STIRLING_FROM = 1e3  # a θ from which Stirling's series is more exact than a difference of log Γ
_LARGEST_ALPHA = 1e8  # 1/θ


class EntryLikelihood:
    """A family with no parameter to estimate. ``constant`` is the part that is free of η."""

    size = 0
    bounds: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)
    reach: Floats = np.zeros(0)

    def __init__(self, sums: Sums, family: Family, constant: float = 0.0) -> None:
        self.sums, self._family, self.constant = sums, family, constant

    def with_tokens(self, sums: Sums) -> EntryLikelihood:
        """The same with some token responses, which leave the constant as it is."""
        other = copy(self)
        other.sums = replace(sums, count=self.sums.count)  # θ goes by the real rows
        return other

    def family(self, x: Floats) -> Family:
        return self._family

    def dispersion(self, x: Floats) -> float:
        return 1.0

    def first_intercept(self, offset: Floats) -> float:
        return self._family.first_intercept(self.sums, offset)

    def start(self, linear: Floats) -> Floats:
        return np.zeros(0)

    def at(self, linear: Floats, x: Floats) -> Derivatives:
        """The derivatives in η, which here include the dispersion."""
        return self.family(x).at(self.sums, linear)

    def value(self, here: Derivatives, x: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient in x."""
        return -float(here.log_likelihood.sum()) - self.constant, np.zeros(0)

    def objective(self, linear: Floats, x: Floats) -> tuple[float, Floats]:
        return self.value(self.at(linear, x), x)

    def by_entry(self, here: Derivatives, x: Floats) -> list[Floats]:
        """The derivatives in x of the part of each entry's log-likelihood that depends on η."""
        return []

    def through_weights(
        self, here: Derivatives, x: Floats, on_curvature: Floats, on_score: Floats
    ) -> Floats:
        """The gradient in x of Σ on_curvature·W + Σ on_score·score."""
        return np.zeros(0)

    def deviance(self, linear: Floats, x: Floats) -> float:
        return max(2 * (self._saturated(x) - float(self.at(linear, x).log_likelihood.sum())), 0.0)

    def _saturated(self, x: Floats) -> float:
        """The sum of `Derivatives.log_likelihood` if each row's mean were its response."""
        raise NotImplementedError


class BinomialLikelihood(EntryLikelihood):
    def __init__(self, sums: Sums, claims: Claims) -> None:
        # A row with one outcome only adds nothing to either constant.
        is_mixed = claims.response < 1
        share, trials, count = (v[is_mixed] for v in (claims.response, claims.weight, claims.count))
        successes = share * trials
        log_choices = -np.log1p(trials) - scipy.special.betaln(
            successes + 1, trials - successes + 1
        )
        super().__init__(sums, Binomial(), float(count @ log_choices))
        entropy = scipy.special.entr(share) + scipy.special.entr(1 - share)
        self._entropy = float((count * trials) @ entropy)

    def _saturated(self, x: Floats) -> float:
        return -self._entropy


class NegativeBinomialLikelihood(EntryLikelihood):
    """x = log(1 + α/s), where α = 1/θ and s is about its standard error among Poisson counts.

    So Poisson's law is an ordinary bound, x = 0, with a slope that says whether to leave it.
    """

    size = 1
    reach = np.array([2.0])

    def __init__(self, sums: Sums, claims: Claims) -> None:
        counts = claims.response * claims.weight
        constant = counts * np.log(claims.weight) - scipy.special.gammaln(counts + 1)
        super().__init__(sums, NegativeBinomial(np.inf), float(claims.count @ constant))
        self.claims = claims
        self._counts, position = np.unique(counts, return_inverse=True)
        self._rows = np.bincount(position, claims.count)  # that have each of those counts
        rows = 1.0 if sums.count is None else np.maximum(sums.count, 1)
        expected = sums.weight * np.average(sums.mean, weights=sums.weight)
        self._noise = float(np.sqrt(2 / (expected @ (expected / rows))))
        self.bounds = np.zeros(1), np.log1p([_LARGEST_ALPHA / self._noise])

    def _alpha(self, x: Floats) -> float:
        return float(self._noise * np.expm1(x[0]))

    def theta(self, x: Floats) -> float:
        return 1 / self._alpha(x) if x[0] > 0 else np.inf

    def family(self, x: Floats) -> Family:
        return NegativeBinomial(self.theta(x))

    def start(self, linear: Floats) -> Floats:
        """A moment estimate, in which no row counts for more than one of a few claims."""
        poisson = LogDerivatives(self.sums, linear, 1.0, np.inf)
        mean, rows = poisson.row_expected, 1.0 if self.sums.count is None else self.sums.count
        share = mean / (1 + mean) ** 2
        alpha = float(share @ (poisson.squares - rows) / (share @ poisson.expected))
        return np.minimum(np.log1p([max(alpha, 0.0) / self._noise]), self.bounds[1])

    def value(self, here: Derivatives, x: Floats) -> tuple[float, Floats]:
        of_counts, by_alpha = _log_rising_product(self._counts, self._alpha(x))
        value = float(here.log_likelihood.sum() + self._rows @ of_counts) + self.constant
        slope = self.by_entry(here, x)[0].sum() + self._rows @ by_alpha * self._by_x(x)
        return -value, np.array([-slope])

    def _by_x(self, x: Floats) -> float:
        return self._alpha(x) + self._noise

    def by_entry(self, here: Derivatives, x: Floats) -> list[Floats]:
        assert isinstance(here, LogDerivatives)
        mean = here.row_expected
        slope = here.score + here.expected * log_remainder(mean * self._alpha(x))
        return [slope * mean * -self._by_x(x)]

    def through_weights(
        self, here: Derivatives, x: Floats, on_curvature: Floats, on_score: Floats
    ) -> Floats:
        assert isinstance(here, LogDerivatives)
        slopes = on_curvature * (here.actual * here.kept - 2 * here.curvature)
        slopes -= on_score * here.score
        return np.array([slopes @ (here.row_expected * here.kept) * self._by_x(x)])

    def _saturated(self, x: Floats) -> float:
        claims = self.claims
        weight = claims.count * claims.weight
        sums = Sums(count=claims.count, weight=weight, mean=claims.response, squares=None)
        return float(self.family(x).at(sums, np.log(claims.response)).log_likelihood.sum())


def _log_rising_product(counts: Floats, alpha: float) -> tuple[Floats, Floats]:
    """log[1·(1 + α)···(1 + (k-1)α)] = log[Γ(θ + k) / Γ(θ)θᵏ], and its derivative in α."""
    if alpha * _STIRLING_FROM > 1:
        theta, special = 1 / alpha, scipy.special
        value = special.gammaln(theta + counts) - special.gammaln(theta) - counts * np.log(theta)
        by_theta = special.digamma(theta + counts) - special.digamma(theta) - counts * alpha
        return value, -(theta**2) * by_theta
    excess = counts * alpha
    remainder, kept = log_remainder(excess), 1 / (1 + excess)
    value = (counts - 0.5) * np.log1p(excess) - excess * (counts * remainder + alpha * kept / 12)
    return value, counts * (counts * remainder - kept / 2) + (kept**2 - 1) / 12


class TweedieLikelihood(EntryLikelihood):
    """`TweedieParameters` where a mean does not factorise, so that each entry is a pattern."""

    def __init__(self, sums: Sums, parameters: TweedieParameters) -> None:
        super().__init__(sums, Tweedie(parameters.power or 1.5))
        self.parameters = parameters
        self.size, self.bounds, self.reach = parameters.size, parameters.bounds, parameters.reach

    @cached_property
    def _cells(self) -> Cells:
        entry = np.arange(len(self.sums.weight), dtype=np.int32)
        return Cells(sums=self.sums, pattern=entry, group=0 * entry, shape=(len(entry), 1))

    def _means(self, linear: Floats) -> Means:
        return Means(self._cells, linear, np.zeros(1))

    def family(self, x: Floats) -> Family:
        return Tweedie(self.parameters.unpack(x)[1])

    def dispersion(self, x: Floats) -> float:
        return self.parameters.unpack(x)[0]

    def start(self, linear: Floats) -> Floats:
        return self.parameters.start(self._means(linear))

    def at(self, linear: Floats, x: Floats) -> Derivatives:
        sums, dispersion = self.sums, self.dispersion(x)
        squares = None if sums.squares is None else sums.squares / dispersion
        sums = replace(sums, weight=sums.weight / dispersion, squares=squares)
        return self.family(x).at(sums, linear)

    def value(self, here: Derivatives, x: Floats) -> tuple[float, Floats]:
        return self.objective(here.linear, x)

    def objective(self, linear: Floats, x: Floats) -> tuple[float, Floats]:
        return self.parameters.objective(self._means(linear), x)

    def through_weights(
        self, here: Derivatives, x: Floats, on_curvature: Floats, on_score: Floats
    ) -> Floats:
        total = on_curvature * here.curvature + on_score * here.score
        by_power = on_curvature @ here.score - here.linear @ total
        return self.parameters.gradient(-float(total.sum()), float(by_power))

    def deviance(self, linear: Floats, x: Floats) -> float:
        power, claims = self.family(x).power, self.parameters.claims
        return max(2 * self._means(linear).half_deviance(power, claims.power_sums)[0], 0.0)

    def power_error(self, linear: Floats, x: Floats) -> float | None:
        return self.parameters.power_error(self._means(linear), x)
