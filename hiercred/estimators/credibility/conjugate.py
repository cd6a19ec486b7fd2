"""The conjugate pairs whose Bayesian estimate is a credibility formula.

Each has z = n / (n + K) and the estimate z·(the contract's mean) + (1 - z)·(the prior mean).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace

from hiercred.arrays import Floats, Mask


@dataclass(frozen=True, kw_only=True)
class Pair:
    parameters: Mapping[str, float | None]  # each with its default
    prior: Callable[[SimpleNamespace], tuple[float, float]]  # the prior mean, and K
    support: str
    contains: Callable[[Floats, SimpleNamespace], Mask]
    above_one: str | None = None  # the parameter that must exceed 1 for a finite prior mean


def _is_count(x: Floats, _: SimpleNamespace) -> Mask:
    return (x >= 0) & (x % 1 == 0)


_GAMMA = {"shape": None, "rate": 1.0}
_BETA = {"a": None, "b": None}
_COUNTS = "whole numbers from 0 up"

PAIRS = {
    "poisson": Pair(
        parameters=_GAMMA,
        prior=lambda p: (p.shape / p.rate, p.rate),
        support=_COUNTS,
        contains=_is_count,
    ),
    "exponential": Pair(
        parameters=_GAMMA,
        prior=lambda p: (p.rate / (p.shape - 1), p.shape - 1),
        support="numbers from 0 up",
        contains=lambda x, _: x >= 0,
        above_one="shape",
    ),
    "gamma": Pair(
        parameters={"likelihood_shape": None, **_GAMMA},
        prior=lambda p: (
            p.likelihood_shape * p.rate / (p.shape - 1),
            (p.shape - 1) / p.likelihood_shape,
        ),
        support="positive numbers",
        contains=lambda x, _: x > 0,
        above_one="shape",
    ),
    "normal": Pair(
        parameters={"likelihood_sd": 1.0, "mean": 0.0, "sd": 1.0},
        prior=lambda p: (p.mean, (p.likelihood_sd / p.sd) ** 2),
        support="finite numbers",
        contains=lambda x, _: x == x,
    ),
    "bernoulli": Pair(
        parameters=_BETA,
        prior=lambda p: (p.a / (p.a + p.b), p.a + p.b),
        support="0 and 1",
        contains=lambda x, _: (x == 0) | (x == 1),
    ),
    "binomial": Pair(
        parameters={"size": None, **_BETA},
        prior=lambda p: (p.size * p.a / (p.a + p.b), (p.a + p.b) / p.size),
        support="whole numbers from 0 to size",
        contains=lambda x, p: _is_count(x, p) & (x <= p.size),
    ),
    "geometric": Pair(
        parameters=_BETA,
        prior=lambda p: (p.b / (p.a - 1), p.a - 1),
        support=_COUNTS,
        contains=_is_count,
        above_one="a",
    ),
    "negative binomial": Pair(
        parameters={"size": None, **_BETA},
        prior=lambda p: (p.size * p.b / (p.a - 1), (p.a - 1) / p.size),
        support=_COUNTS,
        contains=_is_count,
        above_one="a",
    ),
    # The estimate is of the shape, and the roles are swapped: Σ log(x/minimum) is the volume.
    "pareto": Pair(
        parameters={"minimum": None, **_GAMMA},
        prior=lambda p: (p.shape / p.rate, p.rate),
        support="numbers from minimum up",
        contains=lambda x, p: x >= p.minimum,
    ),
}


def update(volume: Floats, total: Floats, mean: float, constant: float) -> tuple[Floats, Floats]:
    """The credibility factor and the estimate, also for a volume of zero."""
    return volume / (volume + constant), (total + constant * mean) / (volume + constant)
