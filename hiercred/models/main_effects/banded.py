"""A rough model of main effects, from one pass over each column's levels or bands.

It costs a small part of a fit, and answers the questions that must come before one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.dispersion import of_sums_over_rows
from hiercred.estimators.glm.evidence import table_evidence
from hiercred.models.main_effects.columns import ColumnValues


@dataclass(frozen=True)
class BandedModel:
    relativities: dict[str, Floats]  # by column, for each level or band
    constants: dict[str, float]  # each column's K
    actual: Floats  # each row's a
    expected: Floats  # each row's b

    def log_relativity(self, columns: Sequence[ColumnValues]) -> Floats:
        """Each row's, over these columns."""
        return np.sum([np.log(self.relativities[c.name])[c.levels] for c in columns], axis=0)


def fit_banded(
    columns: Sequence[ColumnValues],
    response: Floats,
    weights: Floats,
    power: float,
    constants: Mapping[str, float] | None = None,
) -> BandedModel:
    """Give each column in turn the relativities (A + K)/(B + K). By default its evidence sets K."""
    constants = dict(constants or {})
    mean = float(weights @ response / weights.sum())
    expected, relativities = weights * mean ** (2 - power), {}
    claims = np.flatnonzero(response)
    of_claims = expected[claims] * response[claims] / mean
    dispersion = of_sums_over_rows(expected * response / mean, expected, 1.0)
    for column in sorted(columns, key=lambda column: (column.count, column.name)):
        level = column.levels
        information = sum_by(level, expected, 0)
        experience = sum_by(level[claims], of_claims, len(information))
        if column.name not in constants:
            variance = table_evidence(experience, information, None, dispersion).variance
            constants[column.name] = dispersion / variance
        constant = constants[column.name]
        relativity = relativities[column.name] = (experience + constant) / (information + constant)
        of_claims *= (relativity ** (1 - power))[level[claims]]
        expected *= (relativity ** (2 - power))[level]
    actual = np.zeros(len(expected))
    actual[claims] = of_claims
    return BandedModel(relativities, constants, actual, expected)
