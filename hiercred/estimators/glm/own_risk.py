"""A risk of each row's own, which keeps one huge row, such as a city, from deciding the fit.

With it a row's a has the variance φb + b²/θ, and its weight is w/(1 + b/φθ). φ and θ maximise the
normal likelihood of a - b. There each row counts by b/(b + median b), since the residual of a row
with next to no exposure is far from normal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Floats

_LEAST_GAIN = 2.0  # in the log-likelihood
_MOST_KEPT = 0.1  # of the heaviest row's weight. If it keeps more, θ is not worth having
_LEAST_CONSTANT = 0.01  # φθ for a given θ, as a share of the median b


@dataclass(frozen=True)
class OwnRisk:
    dispersion: float
    theta: float

    @property
    def constant(self) -> float:
        """φθ: the b at which a row keeps half of its weight."""
        return self.dispersion * self.theta

    def kept(self, expected: Floats) -> Floats:
        """The share of its weight that each row keeps."""
        return 1 / (1 + expected / self.constant)


class _NormalLikelihood:
    def __init__(self, actual: Floats, expected: Floats, edf: float) -> None:
        rows = len(actual)
        self.expected, self.median = expected, float(np.median(expected))
        self.shares = expected / (expected + self.median)
        squares = np.maximum((actual - expected) ** 2 / expected, 1e-12 * expected)
        self.squares = squares * rows / max(rows - edf, 1.0)  # each estimates φ(1 + b/φθ)

    def loss(self, log_constant: float) -> float:
        """Minus the log-likelihood, at this φθ and the best φ for it."""
        growth = 1 + self.expected * np.exp(-log_constant)
        dispersion = np.average(self.squares / growth, weights=self.shares)
        return float(self.shares @ np.log(dispersion * growth)) / 2

    def dispersion_at(self, constant: float) -> float:
        """The φ whose equation holds at this φθ."""
        kept = 1 / (1 + self.expected / constant)
        return float(np.average(self.squares * kept, weights=self.shares * kept))


def estimate_own_risk(actual: Floats, expected: Floats, edf: float) -> OwnRisk | None:
    """φ and θ, or None unless they clearly fit better and take most of the heaviest row's weight.

    The median row keeps at least half of its weight.
    """
    greatest = expected.max() * _MOST_KEPT / (1 - _MOST_KEPT)
    if not greatest > np.median(expected) > 0:
        return None
    likelihood = _NormalLikelihood(actual, expected, edf)
    bounds = np.log([likelihood.median, greatest])
    if likelihood.loss(bounds[1] + 0.01) < likelihood.loss(bounds[1]):
        return None
    best = scipy.optimize.minimize_scalar(likelihood.loss, bounds=bounds, method="bounded")
    if not likelihood.loss(np.inf) - best.fun > _LEAST_GAIN:
        return None
    dispersion = likelihood.dispersion_at(np.exp(best.x))
    return OwnRisk(dispersion, float(np.exp(best.x) / dispersion))


def own_risk_given(theta: float, actual: Floats, expected: Floats, edf: float) -> OwnRisk:
    """The φ that goes with a given θ."""
    likelihood = _NormalLikelihood(actual, expected, edf)

    def excess(log_dispersion: float) -> float:
        implied = likelihood.dispersion_at(np.exp(log_dispersion) * theta)
        return float(np.log(implied) - log_dispersion)

    least = np.log(_LEAST_CONSTANT * likelihood.median / theta)
    if excess(least) <= 0:  # θ alone accounts for the residuals
        return OwnRisk(float(np.exp(least)), theta)
    greatest = np.log(likelihood.squares.max()) + 1
    return OwnRisk(float(np.exp(scipy.optimize.brentq(excess, least, greatest))), theta)
