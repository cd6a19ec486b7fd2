"""The links between a price and its linear predictor, the sum of its terms' effects."""

from __future__ import annotations

from enum import Enum
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by

_SURE = 1e-15  # a share this near to 0 or 1 has no log odds of its own
_SETTLED = 1e-12  # a move of the log odds


class Link(Enum):
    IDENTITY = "identity"
    LOG = "log"
    LOGIT = "logit"

    @property
    def has_ratios(self) -> bool:
        """Whether effects are shown as ratios: relativities, or under a logit odds ratios."""
        return self is not Link.IDENTITY

    @property
    def effect_name(self) -> str:
        return {Link.LOG: "Relativity", Link.LOGIT: "Odds ratio"}.get(self, "Deviation")

    def price(self, linear: Any) -> Any:
        """The mean that a whole linear predictor gives."""
        return scipy.special.expit(linear) if self is Link.LOGIT else self.effect(linear)

    def effect(self, linear: Any) -> Any:
        """One part of a linear predictor, as the tables show it."""
        with np.errstate(over="ignore"):  # of a base level far from the data, which is warned of
            return np.exp(linear) if self.has_ratios else linear

    def linear(self, price: Any) -> Any:
        """The inverse of `price`."""
        if self is Link.LOGIT:
            return scipy.special.logit(np.clip(price, 1e-300, 1 - _SURE))
        return np.log(price) if self is Link.LOG else price

    def indicated(self, effect: Floats, actual: Floats, expected: Floats) -> Floats:
        """A shown effect, moved by as much as the mean response departs from the mean price."""
        if self is Link.LOGIT:
            return effect * np.exp(self.linear(actual) - self.linear(expected))
        return effect * actual / expected if self is Link.LOG else effect + actual - expected

    def slope(self, price: Any) -> Any:
        """How fast a price moves with its linear predictor."""
        if self is Link.LOGIT:
            return np.maximum(price, 1e-300) * np.maximum(1 - price, _SURE)
        return price if self is Link.LOG else 1.0


def logit_shifts(log_odds: Floats, weights: Floats, level: Codes, totals: Floats) -> Floats:
    """What each level must add to its entries' log odds, for Σw·probability to be its total.

    This is Newton's method, with a bisection wherever a step would leave the bracket.
    """
    size = len(totals)
    weight = sum_by(level, weights, size)

    def log_odds_of(total: Floats) -> Floats:
        return scipy.special.logit(np.clip(total / weight, _SURE, 1 - _SURE))

    wanted = log_odds_of(totals)
    low, high = wanted - log_odds.max(), wanted - log_odds.min()
    shift = np.clip(0.0, low, high)
    for _ in range(100):
        chance = scipy.special.expit(log_odds + shift[level])
        total = sum_by(level, weights * chance, size)
        gap = wanted - log_odds_of(total)
        low, high = np.where(gap > 0, shift, low), np.where(gap < 0, shift, high)
        slope = sum_by(level, weights * chance * (1 - chance), size)
        newton = shift + gap * total * (1 - total / weight) / np.maximum(slope, 1e-300)
        last, shift = shift, np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        if abs(shift - last).max() < _SETTLED:
            break
    return shift


def logit_shift(log_odds: Floats, weights: Floats, total: float) -> float:
    """`logit_shifts` for all the entries as one level."""
    one_level = np.zeros(len(weights), np.intp)
    return float(logit_shifts(log_odds, weights, one_level, np.array([total]))[0])
