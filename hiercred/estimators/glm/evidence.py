"""How strongly a fit's residuals call for one more shrunk table, without fitting it.

The symbols are those of `recursion`: A and B are the sums of a and b in each cell of the table.
With R its root, let e and V be the eigenvalues and vectors of RᵀBR, and q = VᵀRᵀ(A - B). Then

    ½ Σ [q² / (φ(e + K)) - log(1 + e/K)]

is the log likelihood ratio of the working model with the table, at the constant K, against the
model without it. The evidence is its maximum over K.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.dispersion import of_sums_over_rows

_LOG2_VARIANCES = np.arange(-13.0, -1.0)  # of φ/K: standard deviations from 1% to 50%
_FINER = np.linspace(-1, 1, 33)
_RAKINGS = 5


@dataclass(frozen=True)
class RowResiduals:
    """Each row's a and b, and the φ by which φB is the variance of a sum A."""

    actual: Floats
    expected: Floats
    dispersion: float

    @classmethod
    def of_rows(cls, actual: Floats, expected: Floats, edf: float) -> RowResiduals:
        return cls(actual, expected, of_sums_over_rows(actual, expected, edf))

    def at_least(self, dispersion: float) -> RowResiduals:
        return replace(self, dispersion=max(self.dispersion, dispersion))


@dataclass(frozen=True)
class Evidence:
    value: float
    variance: float  # φ/K at the maximum: the prior variance of a log relativity
    edf: float  # that the table would have there


def table_evidence(
    actual: Floats, expected: Floats, root: Floats | None, dispersion: float, of_odds: bool = False
) -> Evidence:
    """A and B have one axis or two, as the table has. ``root`` is None for independent cells.

    For a table ``of_odds``, B is the information, and A is B plus the score.
    """
    if expected.ndim == 2 and of_odds:
        actual = _centred(actual, expected, dispersion)
    elif expected.ndim == 2:
        expected = _raked(actual, expected, dispersion)
    information, score = expected.ravel(), (actual - expected).ravel()
    if root is not None:
        information, vectors = np.linalg.eigh((root.T * information) @ root)
        information, score = np.maximum(information, 0), score @ root @ vectors
    information, squares = information / dispersion, (score / dispersion) ** 2

    def ratios(log2_variances: Floats) -> Floats:
        variance = 2.0 ** log2_variances[:, None]
        spread = variance * information
        return (variance * squares / (1 + spread) - np.log1p(spread)).sum(axis=1) / 2

    rough = _LOG2_VARIANCES[ratios(_LOG2_VARIANCES).argmax()]
    near = np.clip(rough + _FINER, _LOG2_VARIANCES[0], _LOG2_VARIANCES[-1])
    values = ratios(near)
    variance = float(2.0 ** near[values.argmax()])
    edf = float(np.sum(1 - 1 / (1 + variance * information)))
    return Evidence(float(values.max()), variance, edf)


def score_evidence(square: float) -> float:
    """The same maximum for one coefficient, from the square of its score's z."""
    return float(square - 1 - np.log(square)) / 2 if square > 1 else 0.0


def _centred(actual: Floats, expected: Floats, dispersion: float) -> Floats:
    """Take the margins' scores from A. Raking cannot serve a logit, whose A may be negative."""
    for _ in range(_RAKINGS):
        for axis in (1, 0):
            score = (actual - expected).sum(axis, keepdims=True)
            actual = actual - expected * score / (expected.sum(axis, keepdims=True) + dispersion)
    return actual


def _raked(actual: Floats, expected: Floats, dispersion: float) -> Floats:
    """Scale B to A's margins, so that what a main effect has missed does not count for the pair.

    Both sums of a margin get φ, the worth of one claim, which keeps a claimless one above zero.
    """
    for _ in range(_RAKINGS):
        for axis in (1, 0):
            wanted = actual.sum(axis, keepdims=True) + dispersion
            expected = expected * (wanted / (expected.sum(axis, keepdims=True) + dispersion))
    return expected
