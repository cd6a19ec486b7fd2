"""The GLM inside a fit, as a statsmodels result. Importing this module imports statsmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from hiercred.arrays import Mask
from hiercred.errors import HiercredError
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.base.links import Link
from hiercred.formula.design.design import Design
from hiercred.formula.design.design_info import design_info
from hiercred.portfolio.table import open_source, require_rows
from hiercred.results.record import Record, Rows
from hiercred.results.sample import read_sample


class _DataWithTerms(PandasData):
    """A model's data that know their terms. As a property, patsy's part is never pickled."""

    def __init__(self, plain: PandasData, design: Design, columns: Mask) -> None:
        self.__dict__.update(plain.__dict__)
        self._design, self._columns = design, columns

    @property
    def design_info(self) -> Any:
        return design_info(self._design, self._columns)

    model_spec = design_info  # its name from statsmodels 0.15 on


def to_statsmodels(record: Record, rows: Rows | None, data: Any, weights: Any) -> Any:
    """The offset holds all that was shrunk: the relativities and the penalised terms.

    statsmodels would fit a smooth's columns without their penalty, and so find another curve.
    """
    predictor, design = record.predictor, record.predictor.design
    if not record.statistics.contains_glm:
        raise HiercredError(
            f"to_statsmodels is for glm and glmc: a {record.statistics.model} fit contains no GLM."
        )
    is_penalised = np.zeros(len(design.kept), bool)
    for term in design.penalised:
        is_penalised[design.span(term)] = True
    free = design.kept & ~is_penalised
    source = open_source(data)
    require_rows(source, "to_statsmodels")
    sample = read_sample(record, rows, source, weights)
    index = sample.frame.index
    located = predictor.locate(sample.frame, list(predictor.terms))
    predictor.check_unseen(located, index, "parent")

    coefficients = design.padded(predictor.shifted(-record.balance_shift).coefficients)
    offset = located.patterns.to_rows(
        located.offset + located.matrix.dot(coefficients * is_penalised)
    )
    offset = offset + sum(located.contribution(k) for k in range(len(predictor.terms)))
    columns = located.matrix.select(free).take(located.patterns.of_rows())
    log, power = families.links.Log(), record.statistics.power
    if predictor.link is Link.LOGIT:
        family = families.Binomial()
    else:
        family = families.Gaussian(log) if power == 0 else families.Tweedie(log, power)
    response = record.capped(sample.frame, sample.response, sample.weights)
    model = GLM(
        pd.Series(response, index, name=predictor.formula.response.name, copy=True),
        pd.DataFrame(columns, index, np.array(design.all_names)[free].tolist()),
        family,
        offset=offset,
        var_weights=record.reduced(sample.weights, predictor.price(located)).copy(),
    )
    model.data = _DataWithTerms(model.data, design, free)
    with np.errstate(divide="ignore", invalid="ignore"):  # its deviance takes a log(0), unused
        return model.fit(
            coefficients[free], scale=None if record.statistics.family == TWEEDIE else 1.0
        )
