"""From actuar's layout, one row per contract, to the long one that the models take."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, preview
from hiercred.portfolio.table import check_columns, describe_rows, whole_frame

Columns = str | slice | Sequence[Any]


def from_wide(data: Any, ratios: Columns, weights: Columns | None = None) -> pd.DataFrame:
    """Reshape a table with one row per contract, and ratio and weight columns by period.

    Parameters
    ----------
    data : DataFrame
        Its other columns, and a named index, identify the contract and are repeated.
    ratios : list of str, or str
        The ratio columns in the order of the periods; or a range as in R, "ratio.1:ratio.12"; or
        a prefix such as "ratio.", which takes the columns that go on with a number, and keeps
        gaps in those numbers.
    weights : list of str, or str, optional
        The weight columns, likewise. By default every weight is 1.

    Returns
    -------
    DataFrame
        One row per contract and period, with the new columns ``period`` (from 1), ``ratio`` and
        ``weight``. Periods without a ratio are dropped. A ratio without its weight is an error.

    Examples
    --------
    >>> wide = pd.DataFrame({"id": ["A"], "x1": [5.0], "x2": [7.0], "w1": [1.0], "w2": [3.0]})
    >>> hc.from_wide(wide, ["x1", "x2"], ["w1", "w2"])
      id  period  ratio  weight
    0  A       1    5.0     1.0
    1  A       2    7.0     3.0
    """
    frame = whole_frame(data, "from_wide")
    ratio_names, numbers = _select(frame, ratios)
    weight_names, weight_numbers = ([], []) if weights is None else _select(frame, weights)
    if numbers and weight_numbers and numbers != weight_numbers:
        unpaired = preview(sorted(set(numbers) ^ set(weight_numbers)))
        raise DataError(f"The periods {unpaired} have a ratio column or a weight column, not both.")
    used = [*ratio_names, *weight_names]
    if len(set(used)) < len(used) or (weight_names and len(weight_names) != len(ratio_names)):
        raise DataError(
            f"Each period needs its own ratio and weight column, but there are {len(ratio_names)} "
            f"ratios ({preview(ratio_names)}) and {len(weight_names)} weights "
            f"({preview(weight_names)})."
        )
    values = _block(frame, ratio_names)
    sizes = _block(frame, weight_names) if weight_names else np.ones(values.shape)
    seen = ~np.isnan(values)
    if (orphan := seen & np.isnan(sizes)).any():
        names = preview(np.array(ratio_names, object)[orphan.any(axis=0)])
        rows = describe_rows(frame.index, np.asarray(orphan.any(axis=1)))
        raise DataError(
            f"A ratio ({names}) has no weight in {rows}. "
            "Fill in the weight, or blank the ratio too."
        )

    labels = frame.drop(columns=used)
    is_named = any(name is not None and name not in labels for name in frame.index.names)
    labels = labels.reset_index(drop=not is_named)
    if not len(labels.columns):
        labels = pd.DataFrame({"contract": frame.index})
    if clash := {"period", "ratio", "weight"} & set(labels.columns):
        raise DataError(
            f"The result needs the column names {preview(sorted(clash))}. Rename yours."
        )
    contract, period = np.nonzero(seen)
    long = labels.take(contract).reset_index(drop=True)
    period = np.array(numbers)[period] - numbers[0] if numbers else period
    return long.assign(period=period + 1, ratio=values[seen], weight=sizes[seen])


def _select(frame: pd.DataFrame, wanted: Columns) -> tuple[list[Any], list[int]]:
    """The columns and, where a prefix chose them, the numbers that follow it."""
    names: list[Any]
    numbers: dict[Any, int] = {}
    if isinstance(wanted, str) and wanted in frame.columns:
        names = [wanted]
    elif isinstance(wanted, str) and ":" not in wanted:
        pattern = re.compile(re.escape(wanted) + r"[._ ]?(\d+)")
        numbers = {name: int(m[1]) for name in frame.columns if (m := pattern.fullmatch(str(name)))}
        names = sorted(numbers, key=numbers.__getitem__) or [wanted]
    elif isinstance(wanted, str | slice):
        ends = wanted.split(":", 1) if isinstance(wanted, str) else [wanted.start, wanted.stop]
        ends = [next((name for name in frame.columns if str(name) == end), end) for end in ends]
        check_columns(frame, [end for end in ends if end is not None])
        names = list(frame.loc[:, ends[0] : ends[1]].columns)
    else:
        names = list(wanted)
    check_columns(frame, names)
    if not names:
        raise DataError(f"{wanted!r} selects no column.")
    return names, sorted(numbers.values())


def _block(frame: pd.DataFrame, names: list[Any]) -> Floats:
    return np.column_stack(
        [as_numbers(frame[name], f"Column {name!r}", as_written=False) for name in names]
    )
