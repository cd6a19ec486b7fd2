"""The base level of each table: the line whose relativity is 1."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, sum_by
from hiercred.columns.missing import MISSING
from hiercred.errors import HiercredError, nearest, preview
from hiercred.tariff.keys import Bands, Columns, Key, Labels
from hiercred.tariff.lookup import Lookup


def base_lines(
    tables: Mapping[str, Lookup], exposures: Mapping[str, Floats], base: Any
) -> dict[str, int]:
    """By table. A column has one base value in all its tables, and the simplest one chooses it.

    A table with a default keeps that as its base, unless ``base`` names all its columns.
    """
    given = _read_base(base, [key for table in tables.values() for key in table.keys])
    values, lines = dict(given), {}
    for name, table in sorted(tables.items(), key=lambda item: len(item[1].keys)):
        if table.has_default:
            is_named = set(table.columns) <= set(given)
            codes = [_code(key, given[key.column]) for key in table.keys] if is_named else None
            lines[name] = table.size if codes is None else int(table.lines_of(np.array([codes]))[0])
            continue
        agrees, exposure = np.ones(table.size, bool), table.as_base(exposures[name])
        for key, own in zip(table.keys, table.first.T, strict=True):
            if key.column not in values:
                heaviest = int(sum_by(own, exposure * agrees, len(key)).argmax())
                values[key.column] = _value(key, heaviest)
            if (narrower := agrees & (own == _code(key, values[key.column]))).any():
                agrees = narrower
        lines[name] = int(np.where(agrees, exposure, -1).argmax())
    return lines


def _read_base(base: Any, keys: list[Key]) -> dict[str, Any]:
    if base is None:
        return {}
    if not isinstance(base, Mapping):
        raise HiercredError('base must map columns to their base values, as in {"area": "C"}.')
    columns = list(dict.fromkeys(key.column for key in keys))
    for column, value in base.items():
        own = [key for key in keys if key.column == column]
        if not own:
            raise HiercredError(
                f"base names {column!r}, which is in no table. Their columns are "
                f"{preview(columns, 10)}.{nearest(column, columns)}"
            )
        if all(_code(key, value) < 0 for key in own):
            labels = own[0].labels if isinstance(own[0], Labels) else []
            raise HiercredError(
                f"The base {value!r} is no level of {column!r}.{nearest(value, labels)}"
            )
    return dict(base)


def _code(key: Key, value: Any) -> int:
    return int(key.code(Columns(pd.DataFrame({key.column: pd.Series([value], dtype=object)})))[0])


def _value(key: Any, code: int) -> Any:
    """A value that has this code."""
    if code == key.missing_code:
        return MISSING
    if not isinstance(key, Bands):
        return key.labels[code]
    if code >= key.band_count:
        return key.special[code - key.band_count]
    value = 0.0
    if len(key.cuts):
        value = key.cuts[code - 1] if code else key.cuts[0] - 1e-6 * max(abs(key.cuts[0]), 1)
    return np.nextafter(value, np.inf) if value in key.special else value
