"""Bring a lazy source's sums into memory, unless there would be too many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from hiercred.columns.keys import combine
from hiercred.columns.labels import encode
from hiercred.errors import DataError
from hiercred.portfolio.convert import convert

MAX_CELLS = 20_000_000
_SAMPLE = 40_000  # rows
_MARGIN = 10  # cells of unequal size make the sample's estimate too low
_CLEAR_OF_LIMIT = 0.1  # for Polars' estimate of the cells, whose standard error is under 1%


def collect_sums(
    rows: Any,
    keys: Sequence[str],
    sums: Sequence[Any],
    names: dict[str, str],
    what: str,
    remedy: str,
) -> pd.DataFrame:
    """One line for each combination of the keys. ``names`` has the user's words for them."""
    too_many = DataError(
        f"The source has more {what} than the limit of {MAX_CELLS:,}. {remedy}, or collect the "
        "table yourself and pass it in memory."
    )
    if _may_have_too_many(rows.select(keys), names) and _has_too_many(rows.select(keys)):
        raise too_many
    result = rows.group_by(keys).agg(*sums).head(MAX_CELLS + 1).collect()
    if len(result) > MAX_CELLS:
        raise too_many
    # What DuckDB returns as a dictionary was an ENUM.
    return convert(result, dictionaries_have_order=rows.implementation.is_duckdb(), names=names)


def _may_have_too_many(keys: Any, names: dict[str, str]) -> bool:
    """Whether counting is worth a pass. Most sources show in their first rows that it is not.

    If two samples hold a and b cells and share m, there are about a·b/m (capture and recapture).
    """
    sample = keys.head(_SAMPLE).collect()
    if len(sample) < _SAMPLE:
        return False
    coded = [encode(column, name) for name, column in convert(sample, names=names).items()]
    cell, _ = combine([(c.codes.astype(np.int32) + 1, len(c.labels) + 1) for c in coded], _SAMPLE)
    first, second = map(np.unique, np.split(cell, 2))
    shared = len(np.intersect1d(first, second, assume_unique=True))
    if _MARGIN * len(first) * len(second) <= MAX_CELLS * shared:
        return False
    # Rows that are sorted by cell share none, but show how many rows a cell has.
    rows = _scalar(keys.select(nw.len()))
    return rows > MAX_CELLS and _MARGIN * rows * (cell.max() + 1.0) > MAX_CELLS * _SAMPLE


def _has_too_many(keys: Any) -> bool:
    """Count the cells, in little memory. DuckDB and Spark turn to the disk, but Polars cannot."""
    if not keys.implementation.is_polars():
        return _scalar(keys.unique().select(nw.len())) > MAX_CELLS
    import polars as pl

    hashes = keys.to_native().select(pl.struct(pl.all()).hash())
    estimate = hashes.select(pl.first().approx_n_unique()).collect(engine="streaming").item()
    if abs(estimate / MAX_CELLS - 1) > _CLEAR_OF_LIMIT:
        return bool(estimate > MAX_CELLS)
    return bool(hashes.unique().select(pl.len()).collect(engine="streaming").item() > MAX_CELLS)


def _scalar(query: Any) -> int:
    return int(query.collect().item())
