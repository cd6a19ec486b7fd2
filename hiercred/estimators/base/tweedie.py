"""The Tweedie log density for powers from 1 to 2, with its derivatives.

The density is split as log f(y; μ) = log f(y; y) - w·d(y, μ) / (2φ). The first part is free of the
mean and zero without a claim. For 1 < p < 2 it is Dunn and Smyth's (2005) series over the number
of claims j. With Stirling's formula taken out of the gamma functions, its terms are

    log term = -κ·D(j, j₀) - δ(j) - δ(jα) + ½ log α - log 2π - log y,

where κ = 1/(p-1), α = κ - 1, j₀ = w·y^(2-p) / ((2-p)φ), D(j, j₀) = j·log(j/j₀) - j + j₀, and δ is
the remainder of Stirling's formula. Nothing large cancels in this form. The terms are a smooth
bell round j₀, so a wide one is summed at every k-th j, with an error far below rounding. No row
then needs more than about 60 terms. In docs/methods.md these are equations (T1) and (T2).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Floats

POWER_BOUNDS = (1.01, 1.99)
_CHUNK = 4096  # rows at a time
_TABLE = 2048  # the largest j for which δ is tabulated
_LOG_2PI = float(np.log(2 * np.pi))


@dataclass(frozen=True)
class LogDensity:
    value: Floats
    by_log_dispersion: Floats
    by_power: Floats  # zero at powers 1 and 2, which are never estimated


def stirling_remainder(x: Floats) -> tuple[Floats, Floats]:
    """δ(x) = log Γ(x+1) - (x+½)·log x + x - ½ log 2π, and x·δ′(x)."""
    inverse = 1 / np.maximum(x, 20.0)
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    slope = -inverse * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    small = x < 20
    z = x[small]
    value[small] = scipy.special.gammaln(z + 1) - (z + 0.5) * np.log(z) + z - _LOG_2PI / 2
    slope[small] = z * (scipy.special.digamma(z + 1) - np.log(z)) - 0.5
    return value, slope


def saturated_log_density(
    response: Floats, weight: Floats, dispersion: float, power: float
) -> LogDensity:
    """log f(y; μ = y) for positive responses. At power 1 it is that of the count w·y, at φ = 1."""
    log_y, zeros = np.log(response), np.zeros(len(response))
    if power == 1:
        count = weight * response
        value = -stirling_remainder(count)[0] - (np.log(count) + _LOG_2PI) / 2
        return LogDensity(value, zeros, zeros)
    if power == 2:
        shape = weight / dispersion
        remainder, slope = stirling_remainder(shape)
        return LogDensity((np.log(shape) - _LOG_2PI) / 2 - remainder - log_y, slope - 0.5, zeros)

    kappa, alpha = 1 / (power - 1), (2 - power) / (power - 1)
    log_mode = (2 - power) * log_y + np.log(weight / (dispersion * (2 - power)))
    log_sum, gap, by_kappa = _series(log_mode, kappa)
    return LogDensity(
        log_sum + np.log(alpha) / 2 - _LOG_2PI - log_y,
        -kappa * gap,
        kappa * gap * (1 / (2 - power) - log_y) - kappa**2 * (by_kappa + 0.5 / alpha),
    )


def _remainders(j: Floats, alpha: float) -> tuple[Floats, Floats]:
    """δ(j) + δ(jα), and its derivative in α."""
    value, slope = stirling_remainder(j * alpha)
    return value + stirling_remainder(j)[0], slope / alpha


def _series(log_mode: Floats, kappa: float) -> Floats:
    """Per row: log Σ exp(-κD - δ - δ), the mean of j - j₀, and that log's derivative in κ."""
    mode = np.exp(log_mode)
    spread = np.sqrt(mode / kappa)
    stride = np.maximum(np.floor(spread / 1.3), 1)
    half = 7.5 * spread + 1 + 9 / kappa  # the terms beyond are below 1e-12 of the largest
    first = np.maximum(np.floor(mode - half + 9 / kappa), 1)
    bucket = np.ceil(((np.maximum(mode, 1) + half - first) / stride + 1) / 3).astype(np.int16)
    longest = min((mode + 2 * half).max(initial=0) + 9, _TABLE)
    table = _remainders(np.arange(1, longest, dtype=float), kappa - 1)

    result = np.empty((3, len(mode)))
    for size in np.flatnonzero(np.bincount(bucket)):
        members = np.flatnonzero(bucket == size)
        for start in range(0, len(members), _CHUNK):
            rows = members[start : start + _CHUNK]
            j: Floats = first[rows] + stride[rows] * np.arange(3 * size)[:, None]
            if j[-1].max() <= len(table[0]):
                position = j.astype(np.intp) - 1
                remainder, slope = table[0][position], table[1][position]
            else:
                remainder, slope = _remainders(j, kappa - 1)
            gap = j - mode[rows]
            divergence = j * np.log1p(gap / mode[rows]) - gap
            terms = -kappa * divergence - remainder
            largest = terms.max(axis=0)
            terms = np.exp(terms - largest)
            total = terms.sum(axis=0)
            result[0, rows] = largest + np.log(total * stride[rows])
            result[1, rows] = np.einsum("jr,jr->r", terms, gap) / total
            result[2, rows] = -np.einsum("jr,jr->r", terms, divergence + slope) / total
    return result
