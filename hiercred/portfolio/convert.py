"""From a Polars or Arrow frame to pandas, with its labels intact."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from hiercred.columns.dtypes import from_arrow, sorted_categories


def convert(
    source: Any, dictionaries_have_order: bool = False, names: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Convert a narwhals DataFrame. ``names`` has the user's names of renamed columns.

    Categories are sorted, so that the base level does not depend on the order of the rows. Those
    of an Enum, of an ordered dictionary and of a pandas category keep their order.
    """
    schema = source.schema
    unordered = {name for name, dtype in schema.items() if dtype == nw.Categorical}
    if source.implementation.is_pyarrow():
        known = (source.to_native().schema.pandas_metadata or {}).get("columns", [])
        unordered -= {column["name"] for column in known if column["pandas_type"] == "categorical"}
    columns = {}
    for name, dtype in schema.items():
        shown = (names or {}).get(name, name)
        if dtype in (nw.Int128, nw.UInt128):  # Arrow has no such type
            digits = source[name].cast(nw.String).to_pandas().astype("category")
            column = digits.cat.rename_categories(int).astype(object)
        elif source.implementation.is_pyarrow():
            column = from_arrow(source[name].to_native(), shown)
        elif dtype.is_temporal():
            column = from_arrow(source[name].to_arrow(), shown, dates_as_objects=False)
        else:
            column = source[name].to_pandas()
        if name in unordered and not (dictionaries_have_order or column.cat.ordered):
            column = sorted_categories(column.array)
        elif dtype.is_integer() and column.dtype.kind == "f":
            # A null has made floats of the column, which cannot tell large numbers apart.
            values, gaps = source[name].fill_null(0).to_numpy(), source[name].is_null().to_numpy()
            column = pd.arrays.IntegerArray(values, gaps)
        columns[name] = column
    return pd.DataFrame(columns, copy=False)


def is_gap(name: str, dtype: Any) -> Any:
    """Whether the column has no value, in any engine."""
    column = nw.col(name)
    return (
        column.is_null() | column.is_nan().fill_null(True) if dtype.is_float() else column.is_null()
    )
