"""Labels and arrays as JSON values, and back without loss."""

from __future__ import annotations

import base64
import datetime
import decimal
import math
import numbers
import reprlib
import uuid
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hiercred.columns.labels import plain_index
from hiercred.columns.missing import MISSING, Missing
from hiercred.errors import HiercredError

_T = TypeVar("_T")
Shape = tuple[int | None, ...]  # None stands for any length

_PACKED_FROM = 1_000  # Longer arrays are packed as bytes, since JSON numbers are slow to parse.
_MAX_ENTRIES = 250_000_000
_NOT_FINITE = ("nan", "inf", "-inf")
# A reader may raise these when it is given values that `save` never writes.
FROM_DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


class Damage(ValueError):
    """Part of a file is not what the format says. `envelope.read` adds the file's name."""


def write_number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they go as text."""
    return float(value) if math.isfinite(value) else str(float(value))


def write_array(array: np.ndarray) -> dict[str, Any]:
    """Write the shape, and the values in row order. A mostly empty array leaves out its zeros."""
    flat = array.ravel()
    written: dict[str, Any] = {"shape": list(array.shape)}
    if flat.size > 100 and np.count_nonzero(flat) < flat.size / 4:
        written["at"] = np.flatnonzero(flat).tolist()
        flat = flat[written["at"]]
    if flat.size >= _PACKED_FROM:
        kind = "float64" if flat.dtype.kind == "f" else "int32"
        packed = flat.astype(np.dtype(kind).newbyteorder("<")).tobytes()
        return written | {kind: base64.b64encode(packed).decode()}
    values = flat.tolist() if np.isfinite(flat).all() else list(map(write_number, flat))
    return written | {"values": values}


def read_array(
    written: Any, dtype: type = float, *, shape: Shape | None = None, finite: bool = False
) -> np.ndarray:
    """An array of floats or integers, checked against the shape if one is given."""
    sizes = written.get("shape") if isinstance(written, dict) else None
    if not (isinstance(sizes, list) and all(type(n) is int and n >= 0 for n in sizes)):
        raise Damage("is not an array")
    if shape is not None and not (
        len(shape) == len(sizes) and all(n in (None, m) for n, m in zip(shape, sizes, strict=True))
    ):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise Damage(f"has the shape {sizes}, not [{wanted}]")
    size, values = math.prod(sizes), _read_values(written, dtype)
    if finite and not np.isfinite(values).all():
        raise Damage("holds a number that is not finite")
    at = _read_values({"values": written["at"]}, int) if "at" in written else None
    if len(values) != (size if at is None else len(at)) or size > _MAX_ENTRIES:
        raise Damage(f"has {len(values):,} values, which do not fit its shape {sizes}")
    if at is None:
        return values.reshape(sizes)
    if ((at < 0) | (at >= size)).any():
        raise Damage(f"has positions outside its shape {sizes}")
    array: np.ndarray = np.zeros(sizes, dtype)
    array.put(at, values)
    return array


def _read_values(written: dict[str, Any], dtype: type) -> np.ndarray:
    is_float = np.dtype(dtype).kind == "f"
    for kind in ("float64", "int32") if is_float else ("int32",):
        if kind in written:
            try:
                packed = base64.b64decode(written[kind], validate=True)
                return np.frombuffer(packed, np.dtype(kind).newbyteorder("<")).astype(dtype)
            except (TypeError, ValueError):
                raise Damage("has packed values that cannot be read") from None
    values = written.get("values")
    if not isinstance(values, list):
        raise Damage("has no values of the right type")
    allowed = {int, float} if is_float else {int}
    if not set(map(type, values)) <= allowed:
        for value in values:
            if type(value) not in allowed and not (is_float and value in _NOT_FINITE):
                kind = "number" if is_float else "whole number"
                raise Damage(f"holds {reprlib.repr(value)}, which is not a {kind}")
    return np.array(values, dtype)


class Fields:
    """A JSON object from a file. Each reader checks its value, and names it in a `Damage`."""

    def __init__(self, written: Any, where: str) -> None:
        if not isinstance(written, dict):
            raise Damage(f"{where} is not an object")
        self.written: dict[str, Any] = written
        self.where = where

    def __iter__(self) -> Iterator[str]:
        return iter(self.written)

    def has(self, key: str) -> bool:
        """Whether the key is there, with a value other than null."""
        return self.written.get(key) is not None

    def damage(self, key: str, problem: str) -> Damage:
        return Damage(f"{self.where}.{key} {problem}")

    def raw(self, key: str) -> Any:
        if key not in self.written:
            raise self.damage(key, "is missing")
        return self.written[key]

    def _typed(self, key: str, kind: type[_T], name: str) -> _T:
        value = self.raw(key)
        if type(value) is not kind:
            raise self.damage(key, f"is {reprlib.repr(value)}, not {name}")
        return value

    def text(self, key: str, choices: Collection[str] | None = None) -> str:
        value = self._typed(key, str, "text")
        if choices is not None and value not in choices:
            raise self.damage(key, f"is {reprlib.repr(value)}, not one of {list(choices)}")
        return value

    def flag(self, key: str) -> bool:
        return self._typed(key, bool, "true or false")

    def integer(self, key: str) -> int:
        return self._typed(key, int, "a whole number")

    def number(self, key: str, *, finite: bool = True) -> float:
        value = self.raw(key)
        is_number = type(value) in (int, float) or value in _NOT_FINITE
        if not is_number or (finite and not math.isfinite(float(value))):
            wanted = "a finite number" if finite else "a number"
            raise self.damage(key, f"is {reprlib.repr(value)}, not {wanted}")
        return float(value)

    def items(self, key: str, kind: type[_T]) -> list[_T]:
        """A list whose items are all of this type."""
        values = self._typed(key, list, "a list")
        if not set(map(type, values)) <= {kind}:
            raise self.damage(key, f"holds an item that is no {kind.__name__}")
        return values

    def array(self, key: str, shape: Shape, dtype: type = float, *, finite: bool = True) -> Any:
        written = self.raw(key)
        try:
            return read_array(written, dtype, shape=shape, finite=finite)
        except Damage as error:
            raise self.damage(key, str(error)) from None

    def labels(self, key: str, *, unique: bool = True) -> pd.Index:
        written = self._typed(key, list, "a list")
        try:
            return read_labels(written, unique=unique)
        except FROM_DAMAGE as error:
            raise self.damage(key, f"is no list of labels ({error})") from None

    def section(self, key: str) -> Fields:
        return Fields(self.raw(key), f"{self.where}.{key}")

    def sections(self, key: str) -> list[Fields]:
        written = self._typed(key, list, "a list")
        return [Fields(item, f"{self.where}.{key}[{i}]") for i, item in enumerate(written)]


def _write_timestamp(label: pd.Timestamp) -> list[Any]:
    zone = getattr(label.tzinfo, "key", getattr(label.tzinfo, "zone", None))
    return [label.isoformat(), label.unit, zone]


def _read_timestamp(value: list[Any]) -> pd.Timestamp:
    label = pd.Timestamp(value[0]).as_unit(value[1])
    return label if value[2] is None else label.tz_convert(value[2])


# Each tag has a type, a writer and a reader. A subclass must come before its base class.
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
    "missing": (Missing, lambda v: None, lambda v: MISSING),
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
    values = labels.tolist()
    return values if set(map(type, values)) <= {str, int} else list(map(_write_label, values))


def read_labels(values: list[Any], *, unique: bool = True) -> pd.Index:
    are_plain = set(map(type, values)) <= {str, int}
    labels = plain_index(values if are_plain else map(_read_label, values))
    if unique and not labels.is_unique:
        raise Damage("a label is listed twice")
    return labels


def write_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """Write a fitting function's keywords. Each is None, a label, or a list or mapping."""

    def write(value: Any) -> Any:
        if isinstance(value, dict):
            return {"mapping": write_keywords(value)}
        if isinstance(value, list):
            return {"list": list(map(_write_label, value))}
        if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
            value = float(value)
        return None if value is None else _write_label(value)

    return {name: write(value) for name, value in keywords.items()}


def read_keywords(written: Fields) -> dict[str, Any]:
    def read(name: str) -> Any:
        value = written.raw(name)
        if isinstance(value, dict) and "mapping" in value:
            return read_keywords(written.section(name).section("mapping"))
        try:
            if isinstance(value, dict) and "list" in value:
                return list(map(_read_label, value["list"]))
            return None if value is None else _read_label(value)
        except FROM_DAMAGE:
            raise written.damage(name, "is no keyword's value") from None

    return {name: read(name) for name in written}
