"""The entries' a and b, and their sums by cell with the noise that each sum has.

The symbols are those of `estimators.glm.evidence`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.analysis.renewing.cells import Partition
from hiercred.analysis.renewing.claim_sizes import ClaimSizes
from hiercred.analysis.renewing.observed import Observed
from hiercred.arrays import Floats, sum_by
from hiercred.columns.keys import combine
from hiercred.estimators.base.links import Link, logit_shift
from hiercred.estimators.glm.evidence import Evidence, table_evidence

# A cell with so many claims, actual or expected, says something of its own claims' sizes. Beside
# them, the whole book's dispersion counts as so many more.
THICK, _BOOK_CLAIMS = 10, 5


@dataclass(frozen=True, kw_only=True)
class Working:
    """The entries at some premiums. Both versions of a add up to Σb, so the level is no matter."""

    capped: Floats
    trimmed: Floats
    expected: Floats
    observed: Observed
    dispersion: float

    def evidence(self, cells: Partition, inflation: float = 1.0) -> Evidence:
        """A thick cell departs only as far as it does under both the low cap and the high one.

        So a class whose claims have a heavier tail does not look cheap for being capped.
        """
        capped, expected, discount = self.sums(cells)
        trimmed = discount * cells.sums(self.trimmed)
        low, high = (own - expected * own.sum() / expected.sum() for own in (capped, trimmed))
        nearer = np.clip(0.0, np.minimum(low, high), np.maximum(low, high))
        residual = np.where(self._is_thick(capped / discount, expected / discount), nearer, low)
        expected = expected * capped.sum() / expected.sum()
        dispersion = self.dispersion * inflation * self.excess_of_repeats(cells)
        return table_evidence(expected + residual, expected, cells.root, dispersion)

    def excess_of_repeats(self, cells: Partition) -> float:
        return excess_of_repeats(cells, self.capped, self.expected, self.observed)

    @property
    def uncapped_noise(self) -> float:
        """The dispersion of the losses as a fit without a cap sees them, over that with one."""
        return max(dispersion_of(self.observed, self.trimmed, self.expected) / self.dispersion, 1)

    def sums(self, cells: Partition) -> tuple[Floats, Floats, Floats]:
        """A and B, both times the discount of a cell that is noisier than the book, and that."""
        actual, expected = cells.sums(self.capped), cells.sums(self.expected)
        phi = self.dispersion
        squares = own_squares(cells, self.capped, self.expected, self.observed)
        noise = (squares / phi + _BOOK_CLAIMS * phi) / (abs(actual) + _BOOK_CLAIMS * phi)
        discount = np.where(self._is_thick(actual, expected), 1 / np.maximum(noise, 1), 1.0)
        return discount * actual, discount * expected, discount

    def _is_thick(self, actual: Floats, expected: Floats) -> np.ndarray:
        return np.maximum(actual, expected) >= THICK * self.dispersion


def working_sums(observed: Observed, premiums: Floats, sizes: ClaimSizes) -> Working:
    """Each row's score and information, under a log link."""
    per_claim = premiums ** (1 - sizes.power) / sizes.factor
    capped, trimmed = sizes.capped * per_claim, sizes.trimmed * per_claim
    expected = observed.weight * premiums * per_claim
    capped *= expected.sum() / capped.sum()
    trimmed *= expected.sum() / trimmed.sum()
    return Working(
        capped=capped,
        trimmed=trimmed,
        expected=expected,
        observed=observed,
        dispersion=dispersion_of(observed, capped, expected),
    )


def working_log_odds(observed: Observed, chances: Floats) -> Working:
    """For a binomial fit, whose level is a shift of all the log odds. a is b plus the score."""
    log_odds = Link.LOGIT.linear(chances)
    chances = Link.LOGIT.price(
        log_odds + logit_shift(log_odds, observed.weight, observed.loss.sum())
    )
    expected = observed.weight * Link.LOGIT.slope(chances)
    actual = expected + observed.loss - observed.weight * chances
    return Working(
        capped=actual,
        trimmed=actual,
        expected=expected,
        observed=observed,
        dispersion=dispersion_of(observed, actual, expected),
    )


def dispersion_of(observed: Observed, actual: Floats, expected: Floats) -> float:
    """Σ(a - b)² / Σb over the rows, as `add1` has it."""
    rows, squares = observed.rows.sum(), observed.concentration @ (actual - expected) ** 2
    least = 1e-12 * (observed.concentration @ expected**2)
    return float(max(squares, least) / expected.sum() * rows / max(rows - 1, 1))


def _about_own_ratio(cells: Partition, actual: Floats, expected: Floats) -> Floats:
    totals = cells.sums(expected)
    return actual - (cells.sums(actual) / np.where(totals > 0, totals, 1.0))[cells.codes] * expected


def own_squares(cells: Partition, actual: Floats, expected: Floats, observed: Observed) -> Floats:
    """Each cell's sum of squared residuals, about its own ratio of actual to expected."""
    return cells.sums(observed.concentration * _about_own_ratio(cells, actual, expected) ** 2)


def excess_of_repeats(
    cells: Partition, actual: Floats, expected: Floats, observed: Observed
) -> float:
    """How much noisier a cell's sum is, because the years of one policy share its risk."""
    if not observed.pattern.any():
        return 1.0
    residual, patterns = _about_own_ratio(cells, actual, expected), observed.pattern
    sets, _ = combine([(patterns, int(patterns.max()) + 1), (cells.codes, cells.size)], len(actual))
    of_sets = sum_by(sets, residual, 0)
    of_rows = float(observed.concentration @ residual**2)
    return max(float(of_sets @ of_sets) / of_rows, 1.0) if of_rows else 1.0
