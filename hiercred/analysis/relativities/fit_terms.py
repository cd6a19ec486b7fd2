"""A fit's terms at chosen values of their columns, and the errors of what they give there."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.missing import MISSING
from hiercred.formula.design.design import Design
from hiercred.formula.design.shrunk import ShrunkVariable
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import read_covariate
from hiercred.formula.syntax.parse import columns_of
from hiercred.results.intervals.fixed_errors import FixedErrors
from hiercred.results.intervals.random_errors import intercept_errors
from hiercred.results.record import Record
from hiercred.results.tables import by_term

POINTS = 400  # along a curve
_LOGARITHMS = ("log", "log2", "log10", "log1p")
_NOTHING = 0.25  # a term with fewer effective degrees of freedom counts as shrunk to nothing


def labels_apart(variables: Iterable[Variable]) -> list[Any]:
    """The special values of one column's variables, and then MISSING if it can be blank."""
    variables = list(variables)
    special = sorted({value for variable in variables for value in variable.apart.special})
    return [*special, MISSING] if any(variable.apart.blanks for variable in variables) else special


def rows_at(column: str, values: Iterable[Any]) -> pd.DataFrame:
    """Rows of data with these values, of which MISSING is a blank."""
    return pd.DataFrame({column: [None if value is MISSING else value for value in values]})


def listed_values(table: ShrunkVariable) -> Floats | None:
    """The values of x, if the table is ``shrink(factor(x))`` of a numeric column."""
    axis, *others = table.axes
    if others or axis.cuts is not None or list(table.kinds.values()) != [["numbers"]]:
        return None
    labels = pd.Index([label for label in axis.labels if label is not MISSING])
    if labels.dtype.kind not in "iuf":
        return None
    values = labels.to_numpy(float)
    codes = axis.codes({table.expression.columns[0]: values})[0]
    is_itself = np.array_equal(codes, np.arange(len(values))) and (np.diff(values) > 0).all()
    return values if is_itself else None


def curve_points(variable: Variable, is_log: bool) -> Floats:
    low, high = variable.span
    if variable.whole and high - low < POINTS:
        return np.arange(low, high + 1)
    if is_log:
        shift = 0.0 if low > 0 else 1.0
        return np.geomspace(low + shift, high + shift, POINTS) - shift
    return np.linspace(low, high, POINTS)


def is_logarithmic(variables: Iterable[Variable]) -> bool:
    """Whether a column's terms take its logarithm, so that it belongs on a log axis."""
    return any(
        len(variable.span) and variable.span[0] >= 0 and call.rpartition(".")[2] in _LOGARITHMS
        for variable in variables
        for call in variable.expression.calls
    )


def plain_variables(design: Design, terms: Iterable[str]) -> list[Variable]:
    """The terms' variables, with each shrunk table's arguments in its place."""
    names = [name for term in terms for name in design.terms()[term]]
    return [
        variable
        for name in names
        for variable in (
            design.shrunk[name].arguments if name in design.shrunk else [design.variables[name]]
        )
    ]


def columns_by_term(design: Design) -> dict[str, list[str]]:
    """The columns of the data that each fixed term reads."""
    return {
        term: columns_of(design.variables[name].expression for name in names)
        for term, names in design.terms().items()
    }


def columns_at(
    design: Design, terms: Collection[str], values: Mapping[str, np.ndarray], size: int
) -> Floats:
    """Points × the fit's coefficients: these terms' columns, and zeros for all the others."""
    columns = np.zeros((size, len(design.kept)))
    for subterm in design.subterms:
        if subterm.term in terms:
            columns[:, subterm.start : subterm.stop] = subterm.build(values, size)
    return columns[:, design.kept]


def columns_at_rows(design: Design, terms: Collection[str], rows: pd.DataFrame) -> Floats:
    """The same for rows of data. A row that the terms cannot price is NaN."""
    values: dict[str, Any] = {}
    is_flawed = np.zeros(len(rows), bool)
    for name in {name for term in terms for name in design.terms()[term]}:
        variable = design.variables[name]
        own = {
            column: read_covariate(rows[column], column) for column in variable.expression.columns
        }
        values[name], flaw = variable.evaluate(own)
        if flaw is not None:
            is_flawed |= flaw.where
    columns = columns_at(design, terms, values, len(rows))
    columns[is_flawed] = np.nan
    return columns


def standard_errors(record: Record, combinations: Floats) -> Floats:
    """The errors of ``combinations @ coefficients``. They are NaN if a covariance is unknown."""
    is_open, combinations = np.isnan(combinations).any(axis=1), np.nan_to_num(combinations)
    used = combinations.any(axis=0)
    combinations = combinations[:, used]
    covariance = record.statistics.covariance
    if record.predictor.design.penalised and not np.isnan(covariance).any():
        covariance = FixedErrors.of(record).covariance  # a table without differences is not certain
    covariance = covariance[np.ix_(used, used)]
    is_known, involved = np.isfinite(covariance), (combinations != 0).astype(float)
    variance = ((combinations @ np.where(is_known, covariance, 0)) * combinations).sum(axis=1)
    lacks = ((involved @ ~is_known) * involved).any(axis=1)
    return np.where(lacks | is_open, np.nan, np.sqrt(np.maximum(variance, 0)))


def are_shrunk_to_nothing(record: Record, terms: Collection[str]) -> bool:
    """Whether the terms have next to no degrees of freedom."""
    edf = by_term.edf(record).groupby(level=0).sum(min_count=1).reindex(list(terms))
    return bool(len(edf) and edf.sum(skipna=False) < _NOTHING)


def effect_errors(record: Record, position: int) -> Floats:
    """Levels × coefficients: a random term's errors, as the rating tables have them."""
    errors, widened = record.estimates[position].effect_se, intercept_errors(record).get(position)
    if widened is None or not widened.is_widened:
        return errors
    return np.maximum(errors, np.sqrt(widened.complement * widened.variance)[:, None])
