"""The fixed part at chosen values of its variables, with its errors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hiercred.arrays import Floats
from hiercred.formula.design.design import Design
from hiercred.results.record import Record


def columns_at(
    design: Design, terms: list[str], values: Mapping[str, np.ndarray], size: int
) -> Floats:
    """Points × the fit's coefficients: these terms' columns, and zeros for all the others."""
    columns = np.zeros((size, len(design.kept)))
    for subterm in design.subterms:
        if subterm.term in terms:
            columns[:, subterm.start : subterm.stop] = subterm.build(values, size)
    return columns[:, design.kept]


def standard_errors(record: Record, combinations: Floats) -> Floats:
    """The errors of ``combinations @ coefficients``. They are NaN if a covariance is unknown."""
    used = combinations.any(axis=0)
    combinations = combinations[:, used]
    covariance = record.statistics.covariance[np.ix_(used, used)]
    is_known, involved = np.isfinite(covariance), (combinations != 0).astype(float)
    variance = ((combinations @ np.where(is_known, covariance, 0)) * combinations).sum(axis=1)
    lacks = ((involved @ ~is_known) * involved).any(axis=1)
    return np.where(lacks, np.nan, np.sqrt(np.maximum(variance, 0)))
