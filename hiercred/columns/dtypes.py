"""Undo the ways of storing a column that would change what its values mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import DataError

_ARROW_TEXT = ("string", "large_string")
_CHUNK = 1 << 15  # values at a time, so that temporaries stay in the cache
_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(23)])  # those that are exact


def needs_converting(dtype: object) -> bool:
    """Whether `plain_column` would change a column of this type."""
    if isinstance(dtype, pd.ArrowDtype):
        return dtype.kind not in "iub" and str(dtype.pyarrow_dtype) not in _ARROW_TEXT
    return isinstance(dtype, pd.Float32Dtype | pd.Float64Dtype | pd.SparseDtype)


def plain_column(values: pd.Series) -> pd.Series:
    """The column in a type that pandas can code and index, and in which NaN is missing."""
    if not needs_converting(values.dtype):
        return values
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if isinstance(values.dtype, pd.ArrowDtype):
        array = from_arrow(values.array.__arrow_array__(), values.name).array
        if isinstance(array, pd.Categorical):
            array = array if array.ordered else sorted_categories(array)
    else:
        array = values.to_numpy(dtype=values.dtype.numpy_dtype, na_value=np.nan)
    return pd.Series(array, values.index, name=values.name, copy=False)


def from_arrow(column: Any, name: object, dates_as_objects: bool = True) -> pd.Series:
    """One Arrow array as pandas would hold it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def convertible(kind: pa.DataType) -> pa.DataType:
        """pyarrow cannot index views, and its older versions cannot convert unsigned codes."""
        if pa.types.is_dictionary(kind):
            return pa.dictionary(pa.int32(), convertible(kind.value_type), kind.ordered)
        views = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
        return views.get(str(kind), kind)

    try:
        if (kind := convertible(column.type)) != column.type:
            try:
                column = column.cast(kind)
            except pa.ArrowNotImplementedError:  # older versions cannot cast a view
                column = pa.array(column.to_pylist(), kind)
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            pc.min_max(column).as_py()  # raises for a year that Python does not have
        return column.to_pandas(date_as_object=dates_as_objects)
    except (pa.ArrowException, OverflowError, ValueError) as error:
        if isinstance(error, MemoryError):
            raise
        cause = "a date that is infinite or out of range"
        raise DataError(
            f"Column {name!r} holds "
            f"{cause if pa.types.is_temporal(column.type) else 'values that cannot be read'} "
            f"({error}). Replace them, or convert the column to text."
        ) from None


def sorted_categories(values: pd.Categorical) -> pd.Categorical:
    """Sort the categories, so that the base level does not depend on the order of the rows."""
    used = values.remove_unused_categories()
    return used.reorder_categories(used.categories.sort_values())


def written_decimals(singles: np.ndarray) -> Floats:
    """Single precision as doubles, where 0.85 stays 0.85 and does not become 0.8500000238.

    Each value becomes the decimal of fewest digits, up to eight, that it could have come from.
    """
    doubles = singles.astype(float)
    for start in range(0, len(doubles), _CHUNK):
        single, double = singles[start : start + _CHUNK], doubles[start : start + _CHUNK]
        exact = double.copy()
        with np.errstate(all="ignore"):
            exponent = np.nan_to_num(np.floor(np.log10(abs(exact)))).clip(-30, 30).astype(int)
            for digits in (8, 7, 6):
                scale = _POWERS_OF_TEN.take(digits - 1 - exponent, mode="clip")
                decimal = np.rint(exact * scale) / scale
                np.copyto(double, decimal, where=decimal.astype(np.float32) == single)
    return doubles
