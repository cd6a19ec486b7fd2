"""How much a level's experience says of its effect, and the least variance that it can detect."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.lmm.whitening import correlation_matrix
from hiercred.results.record import Experience, Record

_LEAST_NOISE = 1e-100  # stands for a dispersion of zero
_LONG_SERIES = 200  # periods, beyond which a correlation costs each row the same


def precision(record: Record, experience: Experience) -> Floats:
    """B/φ: one over the variance of each level's own estimate, on the link scale."""
    statistics, weight = record.statistics, experience.weight
    if not record.predictor.link.has_ratios:
        within = max(statistics.within or 0.0, _LEAST_NOISE)
        return weight * _independent_share(record, experience.n) / within
    mean = np.where(weight > 0, experience.fitted, 1.0) / record.cap_load
    dispersion = statistics.pearson_scale or statistics.scale or 0.0
    if statistics.family is None:  # multiplicative credibility, whose variance follows the mean
        dispersion = (statistics.within or 0.0) / np.exp(record.predictor.intercept)
    weight = record.reduced(weight, mean * record.cap_load, experience.n)
    return record.information(weight, mean) / max(dispersion, _LEAST_NOISE)


def _independent_share(record: Record, rows: Floats) -> Floats:
    """What a level's rows are worth with correlated errors, as a share of independent ones."""
    if not (correlation := record.statistics.correlation):
        return np.ones(len(rows))
    structure = (record.keywords or {}).get("errors", "exchangeable")
    if structure == "exchangeable":
        return 1 / np.maximum(1 + (rows - 1) * correlation, _LEAST_NOISE)
    lengths, place = np.unique(rows.clip(1, _LONG_SERIES).astype(int), return_inverse=True)
    matrices = (correlation_matrix(structure, correlation, n) for n in lengths)
    return np.array([np.linalg.inv(matrix).sum() / len(matrix) for matrix in matrices])[place]


def least_variance(precisions: Floats) -> float:
    """The standard error of a variance that is estimated at zero, from these independent parts.

    The data cannot tell a smaller variance from none. So an interval assumes at least this one,
    and a term that was shrunk to nothing does not read as certain.
    """
    squares = float(precisions @ precisions)
    return float(np.sqrt(2 / squares)) if squares else 0.0
