"""From a Polars or Arrow frame to pandas, with its labels intact."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd


def convert(source: Any, dictionaries_have_order: bool = False) -> pd.DataFrame:
    """Convert a narwhals DataFrame.

    Categories that are listed as they came are sorted, lest the base level depend on the order of
    the rows. Those of an Enum, of an ordered dictionary and of a pandas category keep their order.
    """
    unordered = {name for name, dtype in source.schema.items() if dtype == nw.Categorical}
    if source.implementation.is_pyarrow():
        table = source.to_native()
        known = (table.schema.pandas_metadata or {}).get("columns", [])
        unordered -= {column["name"] for column in known if column["pandas_type"] == "categorical"}
        # The metadata could turn a column into the index.
        frame = _with_signed_codes(table).to_pandas(ignore_metadata=True)
    else:
        frame = source.to_pandas()
    for name, dtype in source.schema.items():
        if name in unordered and not (dictionaries_have_order or frame[name].cat.ordered):
            used = frame[name].cat.remove_unused_categories()
            frame[name] = used.cat.reorder_categories(used.cat.categories.sort_values())
        elif dtype.is_integer() and frame[name].dtype.kind == "f":
            # A null has made floats of the column, which cannot tell large numbers apart.
            values, gaps = source[name].fill_null(0).to_numpy(), source[name].is_null().to_numpy()
            frame[name] = pd.arrays.IntegerArray(values, gaps)
    return frame


def _with_signed_codes(table: Any) -> Any:
    """DuckDB's dictionaries have unsigned codes, which older versions of pyarrow cannot convert."""
    import pyarrow as pa

    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):
            signed = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(position, field.name, table[position].cast(signed))
    return table
