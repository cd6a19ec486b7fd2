"""From an estimate and its variance on the link scale to the two limits of an interval."""

from __future__ import annotations

from numbers import Real
from statistics import NormalDist

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import HiercredError


def normal_quantile(alpha: float) -> float:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise HiercredError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return NormalDist().inv_cdf(1 - alpha / 2)


def limits(linear: Floats | float, variance: Floats, quantile: float) -> Floats:
    """The lower limits and the upper ones, on the link scale."""
    return linear + np.outer([-quantile, quantile], np.sqrt(np.maximum(variance, 0)))
