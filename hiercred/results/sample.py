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
from hiercred.results.pricer import Target
from hiercred.results.record import Record, Rows


@dataclass(frozen=True)
class Sample:
    """The rows that count: those with a weight, less any that missing="drop" leaves out."""

    frame: pd.DataFrame
    response: Floats
    weights: Floats


def target_of(record: Record, rows: Rows | None) -> Target:
    return Target(
        response=record.predictor.formula.response.name,
        weights=record.weights,
        missing=record.missing,
    )


def read_sample(
    record: Record, rows: Rows | None, source: Any, weights: Any, carried: Sequence[str] = ()
) -> Sample:
    """``weights`` defaults to the fit's. A lazy source comes back as cells."""
    formula = record.predictor.formula
    if weights is None:
        weights = default_weights(record, rows, source)
    checked = check(formula, source, Reading(weights, record.missing, "any"), carried=carried)
    for note in checked.notes:
        warn(note.message, note.category)
    frame = checked.table.frame
    frame = frame if checked.live is None else frame[checked.live]
    return Sample(frame, checked.sums.mean, checked.sums.weight)


def default_weights(record: Record, rows: Rows | None, source: Any) -> Any:
    """The fit's weights, for these data."""
    return _array_weights(record, rows, source) if record.weights_were_array else record.weights


def _array_weights(record: Record, rows: Rows | None, source: Any) -> Floats:
    """The weights that the fit was given, if these are the rows that it was given."""
    if rows is not None and rows.weights is not None and not is_lazy(source):
        response = record.predictor.formula.response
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
    predictor, power = record.predictor, record.statistics.power
    if not record.statistics.contains_glm:
        raise HiercredError(
            f"to_statsmodels is for glm and glmc: a {record.statistics.model} fit contains no GLM."
        )
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    source = open_source(data)
    require_rows(source, "to_statsmodels")
    sample = read_sample(record, rows, source, weights)
    located = predictor.locate(sample.frame, list(predictor.terms))
    predictor.check_unseen(located, sample.frame.index, "parent")
    design = located.matrix.select(predictor.design.kept).take(located.patterns.of_rows())
    offset = located.patterns.to_rows(located.offset)
    offset = offset + sum(located.contribution(k) for k in range(len(predictor.terms)))
    log = families.links.Log()
    family = families.Gaussian(log) if power == 0 else families.Tweedie(log, power)
    model = GLM(
        pd.Series(
            sample.response, sample.frame.index, name=predictor.formula.response.name, copy=True
        ),
        pd.DataFrame(design, sample.frame.index, predictor.design.names),
        family,
        offset=offset,
        var_weights=sample.weights.copy(),
    )
    return model.fit(predictor.shifted(-record.balance_shift).coefficients)
