"""Data with a response, read as a fit read its own: for the balance, scores and the plain GLM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, warn
from hiercred.portfolio.read import Reading, check
from hiercred.portfolio.table import from_rows, is_lazy, open_source, require_rows, to_pandas
from hiercred.results.record import Record, Rows


@dataclass(frozen=True)
class Sample:
    """The rows that count: those with a weight, less any that missing="drop" leaves out."""

    frame: pd.DataFrame
    response: Floats
    weights: Floats


def read_sample(
    record: Record, rows: Rows | None, source: Any, weights: Any, carried: Sequence[str] = ()
) -> Sample:
    """``weights`` defaults to the fit's. A lazy source comes back as cells."""
    formula = record.tariff.formula
    if weights is None:
        weights = (
            _array_weights(record, rows, source) if record.weights_were_array else record.weights
        )
    checked = check(formula, source, Reading(weights, record.missing, "any"), carried=carried)
    for note in checked.notes:
        warn(note.message, note.category)
    frame = checked.table.frame
    frame = frame if checked.live is None else frame[checked.live]
    return Sample(frame, checked.sums.mean, checked.sums.weight)


def _array_weights(record: Record, rows: Rows | None, source: Any) -> Floats:
    """The weights that the fit was given, if these are the rows that it was given."""
    if rows is not None and rows.weights is not None and not is_lazy(source):
        response = record.tariff.formula.response
        table = from_rows(to_pandas(source, response.columns), response, None)
        if table.frame.index.equals(rows.index) and np.array_equal(
            table.response, rows.response, equal_nan=True
        ):
            return rows.weights
    raise DataError(
        "The fit's weights were an array, so the weights of these data are not known. Pass "
        "weights=."
    )


def to_statsmodels(record: Record, rows: Rows | None, data: Any, weights: Any) -> Any:
    tariff, power = record.tariff, record.statistics.power
    if record.statistics.model != "glmc":
        raise HiercredError(
            f"to_statsmodels is for glmc fits: a {record.statistics.model} fit contains no GLM."
        )
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    source = open_source(data)
    require_rows(source, "to_statsmodels")
    sample = read_sample(record, rows, source, weights)
    located = tariff.locate(sample.frame, list(tariff.terms))
    tariff.check_unseen(located, sample.frame.index, "parent")
    design = located.matrix.select(tariff.design.kept).take(located.patterns.of_rows())
    offset = located.patterns.to_rows(located.offset)
    offset = offset + sum(located.contribution(k) for k in range(len(tariff.terms)))
    log = families.links.Log()
    family = families.Gaussian(log) if power == 0 else families.Tweedie(log, power)
    model = GLM(
        pd.Series(
            sample.response, sample.frame.index, name=tariff.formula.response.name, copy=True
        ),
        pd.DataFrame(design, sample.frame.index, tariff.design.names),
        family,
        offset=offset,
        var_weights=sample.weights.copy(),
    )
    return model.fit(tariff.shifted(-record.balance_shift).coefficients)
