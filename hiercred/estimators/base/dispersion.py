"""The estimates of the dispersion φ that need no likelihood.

All of them rest on squared residuals. Each name says what sets that one apart from Pearson's.
"""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import raised

_LOW_RATE = 0.1  # as a share of the mean rate
_OVERDISPERSED, _ERRORS = 1.5, 4  # the least φ that matters, and its standard errors above 1
_TOKEN = 1e-4  # of the median variance; entries below it are of levels without claims


def pearson(statistic: float, rows: float, edf: float) -> float:
    """Divide Pearson's statistic by the degrees of freedom that are left, or at least by one."""
    return statistic / max(rows - edf, 1.0)


def is_overdispersed(
    dispersion: float, freedom: float, count: Floats | None, variance: Floats
) -> bool:
    """Whether Pearson's dispersion of some counts is well above 1, and beyond chance.

    Each entry adds up ``count`` rows, which together should have this ``variance``.
    """
    if dispersion < _OVERDISPERSED:
        return False
    # A count of variance v adds at most 2 + 1/v to the variance of Pearson's statistic.
    rows: Floats | float = 1.0 if count is None else count
    added = rows * (2 + rows / np.maximum(variance, 1e-300))
    spread = np.sqrt(added[variance > _TOKEN * np.median(variance)].sum())
    return bool((dispersion - 1) * freedom >= _ERRORS * spread)


def allowing_for_thin_groups(means: Means, power: float, rows: float, edf: float) -> float:
    """A thin group's claims raise its own relativity U, which makes Pearson's statistic too small.

    So the statistic is at least the same sum with the mean of Uᵖ in the place of each group's own.
    """
    cells, relativity = means.cells, np.exp(means.of_group)
    squares = cells.raw_squares.per_group(raised(means.of_pattern, -power))
    squares -= 2 * relativity * cells.totals.per_group(raised(means.of_pattern, 1 - power))
    squares += relativity**2 * cells.weights.per_group(raised(means.of_pattern, 2 - power))
    pooled = float(squares.sum() / np.average(relativity**power, weights=cells.group_rows))
    return pearson(max(means.pearson(power), pooled), rows, edf)


def discounting_low_rates(
    squares: Floats, rows: Floats, log_rate: Floats, power: float, edf: float
) -> float:
    """Patterns with a very low rate count in proportion to it. ``squares`` is each one's statistic.

    Otherwise one claim where a curve is low would straighten every curve.
    """
    shares = log_rate - log_rate.max()
    shares *= max(2 - power, 0)
    np.exp(shares, out=shares)
    shares *= rows.sum() / (_LOW_RATE * (rows @ shares))
    np.minimum(shares, 1.0, out=shares)
    return pearson(float(shares @ squares), float(rows @ shares), edf)


def before_credibility(residual: Floats, expected: Floats, count: Floats, variance: float) -> float:
    """These residuals still hold the relativities, so their ``variance`` is taken from the squares.

    Each entry adds up the a - b and the b of ``count`` equal units.
    """
    squares = residual @ (residual / count)
    between = variance * (expected @ (expected / count))
    return float(max(squares - between, squares / 10) / expected.sum())


def of_left_out_units(residual: Floats, expected: Floats, count: Floats, error: Floats) -> float:
    """These residuals also hold each left-out relativity's own ``error``, which is over φ."""
    return float((residual**2 / (count + expected * error)).sum() / expected.sum())


def of_sums_over_rows(actual: Floats, expected: Floats, edf: float) -> float:
    """Σ(a - b)² / Σb over the rows, so that φ·B is the variance of a sum A whatever the rows' law.

    Unlike Pearson's statistic, it is not led by the claims of rows with next to no exposure.
    """
    residual, rows = actual - expected, len(actual)
    squares = max(float(residual @ residual), 1e-12 * float(expected @ expected))
    return pearson(squares * rows / float(expected.sum()), rows, edf)


def weighing_by_information(squares: Floats, rows: Floats, expected: Floats, edf: float) -> float:
    """Each pattern's statistic counts by its rows' mean b, as in the variance of a cell's sum.

    Where the patterns are the rows this is `of_sums_over_rows`, but it serves a lazy source too.
    """
    shares, count = expected / np.maximum(rows, 1), float(rows.sum())
    return pearson(count * float(shares @ squares / (shares @ rows)), count, edf)
