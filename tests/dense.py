"""Literal formulas: the linear mixed model with dense matrices, and a Tweedie row's density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from hiercred.estimators.base.deviance import unit_deviance
from hiercred.estimators.base.tweedie import saturated_log_density


def indicators(data, term):
    """Rows × the term's levels, sorted by label."""
    codes = data.groupby(term.split(":")).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


@dataclass(frozen=True)
class Dense:
    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    G: np.ndarray
    R: np.ndarray

    @classmethod
    def of(cls, data, response, weights, variances, X=None):
        """Random intercepts with these variances, and independent errors."""
        terms = {name: indicators(data, name) for name in variances.keys() if name != "Residual"}  # noqa: SIM118
        return cls(
            data[response].to_numpy(float),
            np.ones((len(data), 1)) if X is None else X,
            np.hstack(list(terms.values())),
            block_diag(*(variances[name] * np.eye(z.shape[1]) for name, z in terms.items())),
            np.diag(variances["Residual"] / data[weights].to_numpy(float)),
        )

    @cached_property
    def V(self):
        return self.Z @ self.G @ self.Z.T + self.R

    def information(self):
        return self.X.T @ np.linalg.solve(self.V, self.X)

    def coefficients(self):
        return np.linalg.solve(self.information(), self.X.T @ np.linalg.solve(self.V, self.y))

    def effects(self, coefficients):
        return self.G @ self.Z.T @ np.linalg.solve(self.V, self.y - self.X @ coefficients)

    def fitted(self, coefficients):
        return self.X @ coefficients + self.Z @ self.effects(coefficients)

    def errors(self):
        """The inverse of Henderson's equations: the error covariance of (coefficients, effects)."""
        both = np.hstack([self.X, self.Z])
        prior = block_diag(np.zeros((self.X.shape[1],) * 2), np.linalg.inv(self.G))
        return np.linalg.inv(both.T @ np.linalg.solve(self.R, both) + prior)

    def llf(self, reml):
        residual = self.y - self.X @ self.coefficients()
        twice = np.linalg.slogdet(self.V)[1] + residual @ np.linalg.solve(self.V, residual)
        twice += (len(self.y) - reml * self.X.shape[1]) * np.log(2 * np.pi)
        return -(twice + reml * np.linalg.slogdet(self.information())[1]) / 2


def central_gradient(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def log_density(response, mean, weight, dispersion, power):
    """The log density of each row, or the log probability where the response is zero."""
    value = -weight * unit_deviance(response, mean, power) / (2 * dispersion)
    claim = response > 0
    value[claim] += saturated_log_density(response[claim], weight[claim], dispersion, power).value
    return value
