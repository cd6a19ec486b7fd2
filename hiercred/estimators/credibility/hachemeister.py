"""Hachemeister's (1975) regression credibility model.

Group i has the information Mᵢ = XᵀWᵢX, its own coefficients Bᵢ, and the credibility matrix
Zᵢ = A(A + s²Mᵢ⁻¹)⁻¹. A tends to a singular matrix on real data, and Mᵢ is singular for a group with
too few points, so the premiums invert neither. In docs/methods.md these are (R1) to (R3).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError
from hiercred.estimators.base.acceleration import FixedPoint, solve_fixed_point
from hiercred.estimators.credibility.jewell import between_variance
from hiercred.portfolio.cells import Sums


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Everything is in the basis of the design that was passed."""

    mean: Floats  # m
    mean_covariance: Floats
    raw_between: Floats
    between: Floats  # A
    singular: bool
    within: float  # s²
    individual: Floats  # Bᵢ: groups × coefficients; NaN for a group with too few points
    effects: Floats  # the credibility coefficients less the mean
    effect_errors: Floats  # groups × coefficients × coefficients, mean squared errors
    total_errors: Floats  # the same for the credibility coefficients themselves
    credibility: Floats  # Zᵢ
    edf: float  # Σ tr Zᵢ, less what the mean takes
    iterations: int
    converged: bool


def fit_regression(
    design: Floats,
    sums: Sums,
    group: Codes,
    at_barycenter: bool,
    method: str,
    tol: float,
    max_iter: int,
) -> Regression:
    """Fit the model. ``design`` has a row per entry, and is orthonormal under the weights."""
    size = design.shape[1]
    weighted = design * sums.weight[:, None]
    information = np.empty((int(group.max()) + 1, size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        information[:, a, b] = information[:, b, a] = sum_by(
            group, weighted[:, a] * design[:, b], 0
        )
    totals = np.column_stack([sum_by(group, column * sums.mean, 0) for column in weighted.T])

    spectrum = np.linalg.eigvalsh(information)
    full = spectrum[:, 0] > 1e-11 * spectrum[:, -1]
    individual = np.full(totals.shape, np.nan)
    individual[full] = _solve(information[full], totals[full])
    gap = sums.mean - np.einsum("ij,ij->i", design, individual[group])
    squares = sum_by(group, sums.weight * gap**2 + (0 if sums.squares is None else sums.squares), 0)
    freedom = sum_by(group, sums.count, 0) - size
    counted = full & (freedom > 0)
    if not counted.any():
        raise DataError(
            "The within variance cannot be estimated: no group has more rows than its line has "
            f"coefficients ({size}), with regressors that vary. Use fewer regressors, or lmm."
        )
    within = float(np.mean(squares[counted] / freedom[counted]))
    noise = max(within, 1e-13 * float(sums.weight @ sums.mean**2) / sums.rows(), 1e-150)

    own = individual[full]
    end = FixedPoint(np.zeros((size, size)), 0, True)
    if at_barycenter:  # Bühlmann–Straub on each coefficient
        weights = np.einsum("gii->gi", information[full])
        information[full], totals[full] = weights[:, :, None] * np.eye(size), weights * own
        top = np.zeros(len(own), np.intp)
        pairs = zip(weights.T, own.T, strict=True)
        raw = np.diag([between_variance(w, b, noise, top, method) for w, b in pairs])
        between = np.maximum(raw, 0)
        singular = not between.diagonal().all()
    else:
        singular = True
        if len(own) > 1:
            noises = noise * np.linalg.inv(information[full])
            end, singular = _iterate(own, noises, tol, max_iter)
        raw = between = end.value

    inverse = np.linalg.inv(information @ between + noise * np.eye(size))
    precision = inverse @ information
    mean_covariance = np.linalg.inv(precision.sum(axis=0))
    mean = mean_covariance @ np.einsum("gij,gj->i", inverse, totals)
    effects = np.einsum("gij,gj->gi", inverse, totals - information @ mean) @ between
    credibility = between @ precision
    complement = np.eye(size) - credibility
    own_errors = complement @ between
    return Regression(
        mean=mean,
        mean_covariance=mean_covariance,
        raw_between=raw,
        between=between,
        singular=singular,
        within=within,
        individual=individual,
        effects=effects,
        effect_errors=own_errors + credibility @ mean_covariance @ credibility.swapaxes(1, 2),
        total_errors=own_errors + complement @ mean_covariance @ complement.swapaxes(1, 2),
        credibility=credibility,
        edf=float(
            np.einsum("gii->", credibility) - np.vdot(precision @ mean_covariance, credibility)
        ),
        iterations=end.iterations,
        converged=end.converged,
    )


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def _iterate(own: Floats, noises: Floats, tol: float, max_iter: int) -> tuple[FixedPoint, bool]:
    """Solve (R3), A = Σ Zᵢ(Bᵢ-m)(Bᵢ-m)ᵀ/(I-1), made symmetric. Also says if A is singular."""
    size = own.shape[1]
    spread = np.median((own - np.median(own, axis=0)) ** 2 + np.einsum("gii->gi", noises), axis=0)
    unit = np.sqrt(np.outer(spread, spread))
    own, noises = own / np.sqrt(spread), noises / unit

    def multiplier(between: Floats) -> Floats:
        precision = np.linalg.inv(between + noises)
        mean = np.linalg.solve(precision.sum(axis=0), np.einsum("gij,gj->i", precision, own))
        return np.einsum("gij,gj->ig", precision, own - mean) @ (own - mean) / (len(own) - 1)

    def step(x: Floats) -> Floats:
        between = x.reshape(size, size)
        product = between @ multiplier(between)
        return _definite(product + product.T) / 2

    def admissible(x: Floats, _: Floats) -> Floats:
        return _definite(x.reshape(size, size))

    start = np.cov(own.T).ravel()
    end = solve_fixed_point(step, start, tol, max_iter, admissible)
    # Acceleration can land on a singular fixed point that the plain iteration would leave.
    if np.linalg.eigvals(multiplier(end.value.reshape(size, size))).real.max() > 1 + 1e-4:
        end = solve_fixed_point(step, start, tol, max_iter, memory=0)
    values, vectors = np.linalg.eigh(end.value.reshape(size, size))
    values[values < 1e-7] = 0.0
    between = (vectors * values) @ vectors.T * unit
    return FixedPoint(between, end.iterations, end.converged), not values.all()


def _definite(matrix: Floats) -> Floats:
    """Reflect negative eigenvalues. Cutting them to zero would trap the iteration there."""
    values, vectors = np.linalg.eigh(matrix)
    return ((vectors * abs(values)) @ vectors.T).ravel()
