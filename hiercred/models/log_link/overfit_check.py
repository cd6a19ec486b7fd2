"""The checks that `glmc` and `glmm` make of their own prices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.errors import Note, OverfitWarning
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.dispersion import is_overdispersed, pearson
from hiercred.estimators.base.irls import gains, raised
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glmc.left_out_folds import sweeps_over
from hiercred.estimators.glmc.units import Units, UnitsAt
from hiercred.portfolio.read import Portfolio

_ERRORS = 2  # a gain this many standard errors below zero is overfitting
_LARGEST_SHARE = 0.25  # of Pearson's statistic
_LARGE_TABLE, _MANY_CLAIMS = 1_000, 200  # with fewer rows, chance may give one such a share


@dataclass(frozen=True)
class Verdict:
    """The gain is the percentage of the fixed part's deviance removed from left-out rows."""

    gain: float | None = None
    gain_se: float | None = None
    notes: tuple[Note, ...] = ()

    @property
    def overfits(self) -> bool:
        return self.gain is not None and self.gain < -max(_ERRORS * (self.gain_se or 0), 1e-6)

    def blaming(self, cause: str) -> Verdict:
        """Add the warning of overfitting. ``cause`` words its likely cause and the remedy."""
        message = (
            "The random terms overfit: with each row left out in turn, they price it worse than "
            f"the fixed part alone, adding {-(self.gain or 0):.2g}% (± {self.gain_se:.1g}) to the "
            f"deviance. {cause}"
        )
        return replace(self, notes=(*self.notes, Note(message, OverfitWarning)))


def check(
    portfolio: Portfolio,
    means: Means,
    power: float,
    hierarchies: Sequence[Hierarchy],
    constants: Sequence[Sequence[float]],
    *,
    units_at: UnitsAt | None = None,
) -> Verdict:
    """Price each row with the fit's own constants and the row left out, and look for a wild row.

    The cells of a lazy source can only be left out by fold, through ``units_at``.
    """
    has_rows = portfolio.table.counts is None
    if not (has_rows or units_at):
        return Verdict()
    notes = _dominant_row(portfolio, means, power) if has_rows else []
    if units_at is None:
        units = Units.of_rows(portfolio.entries, means.of_pattern, power)
    else:
        units = units_at(means.of_pattern, power)

    balance = float(np.log(units.actual.sum() / units.expected.sum()))
    units = units.given(balance, power)
    fixed_alone = Means(portfolio.cells, means.of_pattern, np.full(len(means.of_group), balance))
    half_deviance = fixed_alone.half_deviance(power, portfolio.rows.power_sums)[0]
    least = 1e-12 * units.expected.sum()  # below this, a deviance is rounding
    if not half_deviance > least:
        return Verdict(notes=tuple(notes))
    sweeps = sweeps_over(units, hierarchies, power)
    sweeps.run([1 / np.maximum(own, least / units.count.sum()) for own in constants])
    each = gains(units.actual, units.expected, sweeps.log_relativities(), power)
    each *= 100 / half_deviance
    gain = float(each.sum())
    error = float(np.sqrt(max(each @ (each / units.count) - gain**2 / units.count.sum(), 0)))
    return Verdict(gain, error, tuple(notes))


def _dominant_row(portfolio: Portfolio, means: Means, power: float) -> list[Note]:
    rows = portfolio.entries
    response, weight = rows.sums.mean, rows.sums.weight
    if len(response) < _LARGE_TABLE or np.count_nonzero(response) < _MANY_CLAIMS:
        return []
    total = replace(means, cells=portfolio.cells).pearson(power)
    # A row without claims adds w·μ^(2-p), which seldom comes near a quarter of the total.
    most = sum(float(((2 - power) * part).max()) for part in (means.of_pattern, means.of_group))
    suspects = np.flatnonzero((response > 0) | (weight > _LARGEST_SHARE * total * np.exp(-most)))
    log_mean = means.of_pattern[rows.pattern[suspects]] + means.of_group[rows.group[suspects]]
    ratio = response[suspects] * np.exp(-log_mean)
    squares = weight[suspects] * raised(log_mean, 2 - power) * (ratio - 1) ** 2
    worst = int(squares.argmax())
    if not (squares[worst] > _LARGEST_SHARE * total and abs(ratio[worst] - 1) > 1e-6):
        return []
    row = suspects[worst]
    position = row if portfolio.live is None else np.flatnonzero(portfolio.live)[row]
    message = (
        f"One row (index {portfolio.table.frame.index[position]}) makes "
        f"{squares[worst] / total:.0%} of Pearson's statistic: its response is {response[row]:.6g} "
        f"on a weight of {weight[row]:.3g}, where {np.exp(log_mean[worst]):.3g} is expected. It "
        "moves the dispersion, and with it the standard errors and the credibilities. Check the "
        "row, or cap the response. fit.influence(data) lists the next ones."
    )
    return [Note(message)]


def overdispersion(portfolio: Portfolio, means: Means, coefficients: float) -> list[Note]:
    """Warn if the counts vary more than a Poisson mixed model allows."""
    statistic = replace(means, cells=portfolio.cells).pearson(1)
    dispersion = pearson(statistic, portfolio.nobs, coefficients)
    rows = portfolio.entries
    log_means = means.of_pattern[rows.pattern] + means.of_group[rows.group]
    expected = rows.sums.weight * np.exp(log_means)
    if not is_overdispersed(dispersion, portfolio.nobs - coefficients, rows.sums.count, expected):
        return []
    message = (
        f"The counts are overdispersed: Pearson's dispersion is {dispersion:.3g}, where a Poisson "
        "glmm takes it to be 1. So its standard errors are too small, and it may read chance as "
        'differences between groups. Use family="negative-binomial", or glmc(method="cv"), which '
        "estimates the dispersion."
    )
    return [Note(message)]
