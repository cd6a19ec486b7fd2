"""Labels and arrays as JSON values, and back without loss."""

from __future__ import annotations

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.labels import plain_index
from hiercred.errors import HiercredError


def write_number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they go as text."""
    return float(value) if math.isfinite(value) else str(float(value))


def write_array(array: np.ndarray) -> dict[str, Any]:
    """Shape and values in row order; for a mostly empty array, only those that are not zero."""
    flat = array.ravel()
    written: dict[str, Any] = {"shape": list(array.shape)}
    if flat.size > 100 and np.count_nonzero(flat) < flat.size / 4:
        written["at"] = np.flatnonzero(flat).tolist()
        flat = flat[written["at"]]
    values = flat.tolist()
    return written | {
        "values": values if np.isfinite(flat).all() else list(map(write_number, values))
    }


def read_array(written: dict[str, Any], dtype: type = float) -> np.ndarray:
    values: np.ndarray = np.array(written["values"], dtype)
    if "at" not in written:
        return values.reshape(written["shape"])
    array = np.zeros(written["shape"], dtype)
    array.put(written["at"], values)
    return array


def _write_timestamp(label: pd.Timestamp) -> list[Any]:
    if label.tzinfo is None:
        return [label.isoformat(), label.unit, None]
    return [
        label.isoformat(),
        label.unit,
        getattr(label.tzinfo, "key", getattr(label.tzinfo, "zone", None)),
    ]


def _read_timestamp(value: list[Any]) -> pd.Timestamp:
    label = pd.Timestamp(value[0]).as_unit(value[1])
    return label if value[2] is None else label.tz_convert(value[2])


# tag -> (type, write, read). A subclass must come before its base.
_LABELS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, str, float),
    "timestamp": (datetime.datetime, lambda v: _write_timestamp(pd.Timestamp(v)), _read_timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda v: [pd.Timedelta(v).isoformat(), pd.Timedelta(v).unit],
        lambda v: pd.Timedelta(v[0]).as_unit(v[1]),
    ),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    ),
    "interval": (
        pd.Interval,
        lambda v: [_write_label(v.left), _write_label(v.right), v.closed],
        lambda v: pd.Interval(_read_label(v[0]), _read_label(v[1]), v[2]),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, lambda v: list(map(_write_label, v)), lambda v: tuple(map(_read_label, v))),
}


def _write_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if type(label) in (str, int, bool) or (type(label) is float and math.isfinite(label)):
        return label
    for tag, (kind, write, _) in _LABELS.items():
        if isinstance(label, kind):
            return {tag: write(label)}
    raise HiercredError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be saved. Convert its "
        "column to text and fit again."
    )


def _read_label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    ((tag, content),) = value.items()
    return _LABELS[tag][2](content)


def write_labels(labels: pd.Index) -> list[Any]:
    return list(map(_write_label, labels.tolist()))


def read_labels(values: list[Any]) -> pd.Index:
    labels = plain_index(map(_read_label, values))
    if not labels.is_unique:
        raise ValueError("a label is listed twice")
    return labels
