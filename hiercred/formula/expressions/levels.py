"""Find the level that a formula names, whatever the type of its label."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes
from hiercred.columns.labels import Coded, kind_of, kinds, match, plain_index
from hiercred.errors import nearest, preview
from hiercred.formula.expressions.values import is_number

_BAND = re.compile(r"\s*([(\[])([^,]+),([^,]+)([)\]])\s*")
_CLOSED = {"(]": "right", "[)": "left", "[]": "both", "()": "neither"}
_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}


def as_text(label: Any) -> str:
    """A label as R writes it."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    if isinstance(label, float) and np.isinf(label):
        return "Inf" if label > 0 else "-Inf"
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def as_label(typed: Any, labels: pd.Index) -> Any:
    """What was typed in a formula, such as '3' or '(25, 40]', in the type of these labels."""
    if not len(labels) or kinds(labels) != {kind_of(example := labels[0])}:
        return typed
    if isinstance(example, str):
        return _as_text_label(typed, labels)
    if isinstance(example, bool | np.bool_):
        return _TRUTH.get(typed, bool(typed) if typed in (0, 1) else typed)
    if isinstance(typed, str):
        with suppress(ValueError):
            return _read(typed, example)
    return typed


def _as_text_label(typed: Any, labels: pd.Index) -> Any:
    if is_number(typed):
        return as_text(typed)
    if not isinstance(typed, str) or typed in labels or (band := _band(typed)) is None:
        return typed
    return next((label for label in labels if _band(label) == band), typed)


def _read(text: str, example: Any) -> Any:
    kind = kind_of(example)
    if kind == "numbers":
        return int(text) if text.isdecimal() else float(text)
    if kind.startswith("dates"):
        time = pd.Timestamp(text)
        return time if time.tzinfo else time.tz_localize(getattr(example, "tzinfo", None))
    if kind == "durations":
        return pd.Timedelta(text)
    if isinstance(example, pd.Period):
        return pd.Period(text, example.freq)
    return (isinstance(example, pd.Interval) and _band(text)) or text


def _band(text: str) -> pd.Interval | None:
    if parts := _BAND.fullmatch(text):
        with suppress(ValueError):
            return pd.Interval(float(parts[2]), float(parts[3]), _CLOSED[parts[1] + parts[4]])
    return None


def positions(typed: Iterable[Any], labels: pd.Index) -> Codes:
    """Where each of the typed values is among the labels; -1 where it is not."""
    held = kinds(labels)
    wanted = [as_label(value, labels) for value in typed]
    possible = np.array([kind_of(value) in held for value in wanted], bool)
    places = np.full(len(wanted), -1)
    if possible.any():
        index = plain_index(value for value in wanted if kind_of(value) in held)
        places[possible] = match(Coded(np.arange(len(index)), index), labels, "a factor")
    return places


def position(typed: Any, labels: pd.Index) -> int:
    """Where one value is among the labels. It must be there."""
    (place,) = positions([typed], labels)
    if place < 0:
        raise ValueError(
            f"{preview([typed])} is not a level.{nearest(typed, labels[:2000])} The levels are "
            f"{preview(labels, 8)}"
        )
    return int(place)
