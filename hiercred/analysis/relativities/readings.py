"""How models read a column, for the tables that split rows by it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from hiercred.analysis.relativities.fit_terms import plain_variables
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit, record_of
from hiercred.results.pricer import Pricer, Target
from hiercred.tariff.keys import Bands, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.tariff import Tariff


class PricedOnce:
    """A model that prices one table many times over, and does the work only the first time."""

    def __init__(self, model: Pricer) -> None:
        self.model = model
        self._premiums: pd.Series | None = None

    def predict(self, data: pd.DataFrame) -> pd.Series:
        if self._premiums is None or not self._premiums.index.equals(data.index):
            self._premiums = self.model.predict(data)
        return self._premiums

    def _target(self) -> Target:
        return self.model._target()


def special_values(models: Iterable[Any], column: str) -> list[float]:
    """The values of a column that some model prices apart from their neighbours."""
    values: set[float] = set()
    for given in models:
        model = given.model if isinstance(given, PricedOnce) else given
        if isinstance(model, Fit):
            design = record_of(model).predictor.design
            variables = plain_variables(design, design.terms())
            values.update(*(v.apart.special for v in variables if column in v.expression.columns))
        keys = [key for table in _tables(model) for key in table.keys if key.column == column]
        values.update(*(key.special for key in keys if isinstance(key, Bands)))
    return sorted(values)


def group_columns(model: Any) -> set[str]:
    """The columns that a model reads only as the labels of groups, such as a postcode."""
    if isinstance(model, Fit):
        formula = record_of(model).predictor.formula
        return set(formula.grouping) - set(formula.covariates)
    groups, others = set[str](), set[str]()
    for table in _tables(model):
        for key in table.keys:
            is_group = isinstance(key, Labels) and table.has_default
            (groups if is_group else others).add(key.column)
    return groups - others


def _tables(model: Any) -> list[Lookup]:
    tariffs = model.perils.values() if isinstance(model, Premium) else [model]
    return [t for each in tariffs if isinstance(each, Tariff) for t in each._plan.tables.values()]
