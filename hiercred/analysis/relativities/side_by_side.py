"""Several fits' relativities of one column, at the same values and against the same base."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import name_of
from hiercred.analysis.relativities import fit_terms
from hiercred.arrays import Floats
from hiercred.columns.bands import roundest
from hiercred.columns.labels import kinds
from hiercred.errors import HiercredError
from hiercred.formula.design.design import Design
from hiercred.formula.design.variables import Variable
from hiercred.results.record import Record


@dataclass(frozen=True)
class ColumnEffects:
    table: pd.DataFrame  # a line per value, and a column per fit
    base: Any  # the value at which every fit has 1
    along: int = 0  # so many values, from the first, are numbers along a curve
    is_log: bool = False

    def some(self, most: int) -> pd.DataFrame:
        """The first levels, or points that are evenly spread along the curve."""
        if not self.along:
            return self.table.head(most)
        spread = np.unique(np.linspace(0, self.along - 1, most).round().astype(int))
        return self.table.iloc[np.append(spread, np.arange(self.along, len(self.table)))]


def side_by_side(records: Mapping[str, Record]) -> dict[str, ColumnEffects]:
    """For each column that has a penalised term of its own. A fit that lacks it has only ones."""
    own = {name: _own_terms(record.predictor.design) for name, record in records.items()}
    columns = dict.fromkeys(
        column
        for name, record in records.items()
        for column, terms in own[name].items()
        if not record.predictor.design.penalised.keys().isdisjoint(terms)
    )
    found = {
        column: _compared(column, records, {name: own[name].get(column, []) for name in records})
        for column in columns
    }
    return {column: effects for column, effects in found.items() if effects is not None}


def _own_terms(design: Design) -> dict[str, list[str]]:
    """By column, the terms that read no other."""
    terms: dict[str, list[str]] = {}
    for term, (column, *others) in fit_terms.columns_by_term(design).items():
        if not others:
            terms.setdefault(column, []).append(term)
    return terms


def _compared(
    column: str, records: Mapping[str, Record], terms: Mapping[str, list[str]]
) -> ColumnEffects | None:
    """None if the fits do not keep the column's own values, as for a date."""
    variables = [
        variable
        for name, record in records.items()
        for variable in fit_terms.plain_variables(record.predictor.design, terms[name])
    ]
    curves = [variable for variable in variables if len(variable.span)]
    factors = [variable for variable in variables if _lists_its_column(variable)]
    is_log = fit_terms.is_logarithmic(curves)
    apart = fit_terms.labels_apart(variables)
    if factors:
        weights = pd.concat([pd.Series(variable.weights, variable.levels) for variable in factors])
        weights = weights[~weights.index.isin(apart)]
        weights = weights.groupby(level=0, sort=bool(curves), observed=True).sum()
        values, base = list(weights.index), int(weights.argmax())
    elif curves:
        points = _round_figures(fit_terms.curve_points(curves[0], is_log))
        points, edges = points[~pd.Index(points).isin(apart)], curves[0].edges
        below = np.cumsum(np.append(0, curves[0].weights))[: len(edges)]
        middle = np.interp(below[-1] / 2, below, edges)
        values, base = list(points), int(abs(points - middle).argmin())
    else:
        return None
    along, values = len(values) if curves else 0, [*values, *apart]
    rows, table = fit_terms.rows_at(column, values), {}
    for name, record in records.items():
        try:
            columns = fit_terms.columns_at_rows(record.predictor.design, terms[name], rows)
        except HiercredError:  # it had numbers where another fit had text, or the like
            return None
        table[name] = np.exp((columns - columns[base]) @ record.predictor.coefficients)
    names = pd.Index([name_of(value) for value in values], dtype=object, name=column)
    return ColumnEffects(pd.DataFrame(table, names), names[base], along, is_log)


def _round_figures(points: Floats) -> Floats:
    """Move each point by less than a third of its distance from the next."""
    leeway = np.gradient(points) / 3 if len(points) > 1 else 0.0
    return roundest(points - leeway, points + leeway).clip(points[0], points[-1])


def _lists_its_column(variable: Variable) -> bool:
    """Whether it is a factor whose levels are its column's own values."""
    if variable.levels is None:
        return False
    (held,) = variable.kinds.values()
    calls = set(variable.expression.calls)
    return kinds(variable.levels) <= set(held) and calls <= {"Q", "C", "factor", "ordered", "c"}
