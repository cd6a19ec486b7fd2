"""The maximum-likelihood dispersion and power of a Tweedie model, for given means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.minimise import difference_hessian, minimise
from hiercred.estimators.base.tweedie import POWER_BOUNDS, saturated_log_density
from hiercred.estimators.glm.glm_step import FixedPart
from hiercred.portfolio.rows import Claims

_LEAST_LOG_DISPERSION = -150  # of ψ; a search that passes it is on its way to an overflow


@dataclass(frozen=True, kw_only=True)
class GivenPower:
    """A log-link model fitted at one power."""

    fixed: FixedPart
    means: Means
    iterations: int
    converged: bool


@dataclass(frozen=True)
class TweedieParameters:
    """The parameters of the response's law that are estimated: none, (ψ), or (ψ, p).

    ψ = log φ - (2-p)·log ȳ stands for the dispersion. Unlike φ it is free of the response's unit,
    and so is hardly correlated with the power.
    """

    claims: Claims
    log_unit: float  # log ȳ
    power: float | None  # None to estimate it

    @classmethod
    def of(cls, claims: Claims, total_weight: float, power: float | None) -> TweedieParameters:
        total = (claims.count * claims.weight) @ claims.response
        return cls(claims, float(np.log(total / total_weight)), power)

    @property
    def size(self) -> int:
        return 2 if self.power is None else int(self.power != 1)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.array([[-np.inf, np.inf], POWER_BOUNDS]).T
        return lower[: self.size], upper[: self.size]

    @property
    def reach(self) -> Floats:
        return np.array([2.0, 0.15])[: self.size]

    def unpack(self, x: Floats) -> tuple[float, float]:
        """The dispersion and the power."""
        power = float(x[1]) if self.power is None else self.power
        return float(np.exp(x[0] + (2 - power) * self.log_unit)) if len(x) else 1.0, power

    def gradient(self, by_log_dispersion: float, by_power: float) -> Floats:
        slopes = [by_log_dispersion, by_power - self.log_unit * by_log_dispersion]
        return np.array(slopes[: self.size])

    def power_error(self, means: Means, x: Floats) -> float | None:
        """The standard error of an estimated power, given the means. On a bound it has none."""
        if self.power is not None or x[1] in POWER_BOUNDS:
            return None
        hessian = difference_hessian(partial(self.objective, means), x)
        return float(np.sqrt(np.linalg.inv(hessian)[1, 1]))

    def start(self, means: Means) -> Floats:
        power = self.power or 1.5
        deviance = 2 * means.half_deviance(power, self.claims.power_sums)[0]
        level = np.log(max(deviance, 1e-300) / self.claims.count.sum())
        return np.array([level - (2 - power) * self.log_unit, power])[: self.size]

    def objective(self, means: Means, x: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient."""
        dispersion, power = self.unpack(x)
        if not (0 < dispersion < np.inf and (x[:1] > _LEAST_LOG_DISPERSION).all()):
            raise DataError(
                "The dispersion cannot be estimated: the model fits these data exactly, or its "
                "estimates diverge. Use fewer terms, or more data."
            )
        claims = self.claims
        own = saturated_log_density(claims.response, claims.weight, dispersion, power)
        half, half_slope = means.half_deviance(power, claims.power_sums)
        return half / dispersion - float(claims.count @ own.value), self.gradient(
            -half / dispersion - float(claims.count @ own.by_log_dispersion),
            half_slope / dispersion - float(claims.count @ own.by_power),
        )


@dataclass(frozen=True, kw_only=True)
class ParametersFit:
    x: Floats
    hessian: Floats
    llf: float
    converged: bool


_Given = TypeVar("_Given", contravariant=True)


class Parameters(Protocol[_Given]):
    """A law's own parameters, whose likelihood depends on the means in some form."""

    @property
    def size(self) -> int: ...

    @property
    def bounds(self) -> tuple[Floats, Floats]: ...

    @property
    def reach(self) -> Floats: ...

    def start(self, means: _Given, /) -> Floats: ...

    def objective(self, means: _Given, x: Floats, /) -> tuple[float, Floats]: ...


def fit_parameters(
    parameters: Parameters[_Given],
    means: _Given,
    start: ParametersFit | None = None,
    tol: float = 1e-7,
) -> ParametersFit:
    """Maximise the likelihood over the parameters, for given means."""
    objective = partial(parameters.objective, means)
    x = parameters.start(means) if start is None else start.x
    if not parameters.size:
        return ParametersFit(x=x, hessian=np.zeros((0, 0)), llf=-objective(x)[0], converged=True)
    hessian = difference_hessian(objective, x) if start is None else start.hessian
    found = minimise(objective, x, hessian, parameters.bounds, parameters.reach, tol, 200)
    return ParametersFit(
        x=found.x, hessian=found.hessian, llf=-found.value, converged=found.converged
    )
