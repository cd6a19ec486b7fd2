"""The user's data in one form, whichever library holds it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.columns.dtypes import needs_converting, plain_column
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, counted, preview
from hiercred.formula.expressions.expression import Expression, Share
from hiercred.formula.syntax.tokens import no_such_column

Support = Literal["any", "non-negative", "positive", "share"]  # the responses that a model accepts


@dataclass(frozen=True, kw_only=True)
class Table:
    """Entries with their covariates and labels: rows, or cells that an engine has summed."""

    frame: pd.DataFrame
    response: Floats
    weights: Floats
    counts: Floats | None = None  # rows per entry; None where the entries are the rows
    squares: Floats | None = None  # the weighted sum of squares about each entry's capped response
    claims: Floats | None = None  # each cell's rows with a response above zero, where counted
    capped: Floats | None = None  # each cell's response after the engine has capped its rows
    above: Floats | None = None  # each cell's rows above the cap

    def count(self, where: Mask) -> int:
        return int(where.sum() if self.counts is None else self.counts[where].sum())

    def describe(self, where: Mask) -> str:
        """Count the rows and point to the first few."""
        if self.counts is None:
            return describe_rows(self.frame.index, where)
        first = self.frame.iloc[int(where.argmax())]
        labels = ", ".join(f"{name}={preview([value])}" for name, value in first.items())
        rows = counted(self.count(where), "row")
        return f"{rows} (for example where {labels})" if labels else rows


def describe_rows(index: pd.Index, where: Mask) -> str:
    first = index[np.flatnonzero(where)[:6]]
    return f"{counted(int(where.sum()), 'row')} (index {preview(first)})"


def open_source(data: Any) -> Any:
    """A pandas DataFrame, or a narwhals frame for the data of any other library."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            is_one_row = data and not any(map(pd.api.types.is_list_like, data.values()))
            return pd.DataFrame([data] if is_one_row else data)
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from None
    import narwhals.stable.v2 as nw

    source = nw.from_native(data, pass_through=True)
    if not isinstance(source, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "data must be a pandas or Polars DataFrame, a PyArrow table, a Polars LazyFrame, a "
            f"DuckDB relation or a PySpark DataFrame, not {type(data).__name__}."
        )
    return source


def is_lazy(source: Any) -> bool:
    return not isinstance(source, pd.DataFrame) and hasattr(source, "collect")


def column_names(source: Any) -> list[Any]:
    return source.collect_schema().names() if is_lazy(source) else list(source.columns)


def check_columns(source: Any, wanted: Iterable[str]) -> None:
    counts = Counter(column_names(source))
    for name in wanted:
        if name not in counts:
            raise DataError(_absence(source, name))
        if counts[name] > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")


def _absence(source: Any, name: str) -> str:
    if name in index_names(source):
        return f"{name!r} is in the data's index, not among its columns. Pass data.reset_index()."
    refuse_tiered_header(source)
    return no_such_column(name, column_names(source))


def index_names(source: Any) -> list[Any]:
    return list(source.index.names) if isinstance(source, pd.DataFrame) else []


def refuse_tiered_header(source: Any) -> None:
    if isinstance(source, pd.DataFrame) and isinstance(source.columns, pd.MultiIndex):
        raise DataError(
            "The data's header has several levels, and a column needs one name. Flatten it, for "
            'example with data.columns = ["_".join(filter(None, map(str, parts))) for parts in '
            "data.columns]."
        )


def require_rows(source: Any, purpose: str) -> None:
    """Refuse a lazy source, which is never collected."""
    if is_lazy(source):
        raise DataError(
            f"{purpose} needs the rows, and will not collect a lazy source unasked. Pass the rows "
            "that you need in memory: from .collect() in Polars, .df() in DuckDB or .toPandas() "
            "in Spark."
        )


def to_pandas(source: Any, columns: Iterable[str]) -> pd.DataFrame:
    """Data in memory as a pandas frame with at least these columns."""
    columns = list(dict.fromkeys(columns))
    check_columns(source, columns)
    if isinstance(source, pd.DataFrame):
        return _with_plain_columns(source, columns)
    if not columns:
        return pd.DataFrame(index=pd.RangeIndex(len(source)))
    from hiercred.portfolio.convert import convert

    return convert(source.select(columns))


def _with_plain_columns(frame: pd.DataFrame, wanted: list[str]) -> pd.DataFrame:
    """pandas cannot even select rows from a frame with a view, so all views are converted."""
    awkward = [
        position
        for position, (name, dtype) in enumerate(frame.dtypes.items())
        if needs_converting(dtype) and (name in wanted or "_view" in str(dtype))
    ]
    if awkward:
        frame = frame.copy(deep=False)
    for position in awkward:
        frame.isetitem(position, plain_column(frame.iloc[:, position]).array)
    return frame


def empty_rows(source: Any, candidates: Mask) -> Mask:
    """Which of these rows in memory have no value in any column, as spreadsheets leave them."""
    is_empty = candidates.copy()
    if isinstance(source, pd.DataFrame):
        for _, column in source.items():
            if is_empty.any():
                is_empty &= plain_column(column).isna().to_numpy()
    elif is_empty.any():
        from hiercred.portfolio.convert import is_gap

        for name, dtype in source.schema.items():
            is_empty &= source.select(is_gap(name, dtype))[name].to_numpy()
    return is_empty


def whole_frame(data: Any, purpose: str) -> pd.DataFrame:
    """All columns of data in memory, as a pandas frame."""
    source = open_source(data)
    require_rows(source, purpose)
    return to_pandas(source, column_names(source))


def from_rows(frame: pd.DataFrame, response: Expression, weights: Any) -> Table:
    """Evaluate the response and the weights of rows in memory."""
    values = evaluate_response(frame, response)
    if isinstance(response, Share) and weights is None:
        trials = evaluate_response(frame, response.trials)
        # A row with a missing count keeps a weight, so that it is reported as missing.
        return Table(frame=frame, response=values, weights=np.where(np.isnan(trials), 1.0, trials))
    return Table(frame=frame, response=values, weights=read_weights(frame, weights))


def evaluate_response(frame: pd.DataFrame, response: Expression) -> Floats:
    as_written = not response.is_column and response.has_steps
    columns = {
        name: as_numbers(frame[name], f"Column {name!r}", as_written=as_written)
        for name in response.columns
    }
    if response.is_column or not len(frame):
        return columns[response.columns[0]]
    result = response.evaluate(lambda name: pd.Series(columns[name], copy=True))
    if getattr(result, "shape", None) != (len(frame),) or result.dtype.kind not in "iufb":
        raise DataError(f"The response {response.name} must be one number for each row.")
    values = np.array(result, float)
    for column in columns.values():  # a comparison would hide that a value is missing
        values[np.isnan(column)] = np.nan
    return values


def read_weights(frame: pd.DataFrame, weights: Any) -> Floats:
    """One weight for each row, from a column's name or an array; all 1 for None."""
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        return as_numbers(frame[weights], f"The weights column {weights!r}", as_written=False)
    return read_per_row(frame, weights, "weight", as_written=False)


def read_per_row(frame: pd.DataFrame, values: Any, noun: str, as_written: bool = True) -> Floats:
    """An array that the user passed beside the data, with one ``noun`` for each row."""
    if (shape := np.shape(values)) != (len(frame),):
        given = counted(shape[0], noun) if len(shape) == 1 else f"the shape {shape}"
        raise DataError(
            f"The array has {given}, but the data have {counted(len(frame), 'row')}. Pass one "
            f"{noun} per row, or the name of a column."
        )
    if not isinstance(values, pd.Series):
        values = pd.Series(values if hasattr(values, "isna") else np.asarray(values))
    elif not values.index.equals(frame.index):
        raise DataError(
            f"The {noun}s are a Series on another index than the data's. Pass the name of a "
            f"column, or {noun}s.to_numpy() if they are in the order of the rows."
        )
    return as_numbers(values, f"The {noun}s", as_written=as_written)
