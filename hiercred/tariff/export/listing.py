"""A table as an engine joins it: one plain value per key, and a relativity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.labels import kinds
from hiercred.errors import HiercredError
from hiercred.tariff.keys import Key, Labels, single_precision
from hiercred.tariff.lookup import Lookup


@dataclass(frozen=True)
class Listing:
    """No two entries have the same keys, so a join repeats no row."""

    keys: list[pd.Index]  # per key, each entry's label or band number
    relativity: Floats


def list_entries(table: Lookup) -> Listing:
    listed = table.listed()[table.slots.line]
    codes, line = table.slots.codes[listed], table.slots.line[listed]
    values = []
    for position, key in enumerate(table.keys):
        labels = plain_labels(key)
        if labels.dtype.kind == "f":  # A single-precision column holds 0.1 as 0.100000001.
            aliases = _aliases(labels.to_numpy())
            again = ~np.isnan(aliases[codes[:, position]])
            copies = codes[again]
            copies[:, position] += len(labels)
            codes, line = np.concatenate([codes, copies]), np.concatenate([line, line[again]])
            labels = labels.append(pd.Index(aliases))
        values.append(labels)
    keys = [labels[column] for labels, column in zip(values, codes.T, strict=True)]
    return Listing(keys, table.relativity[line])


def plain_labels(key: Key) -> pd.Index:
    """Give the labels one type that engines know. A key of bands gives the bands' numbers."""
    if not isinstance(key, Labels):
        return pd.RangeIndex(len(key))
    labels, kind = key.labels, kinds(key.labels)
    if kind == {"numbers"}:
        if labels.dtype.kind not in "iu":
            labels = labels.astype(float)
            if np.array_equal(labels, np.floor(labels)) and abs(labels).max() < 2**53:
                labels = labels.astype(np.int64)
    elif kind == {"true or false"}:
        labels = labels.astype(bool)
    elif kind == {"dates"}:
        labels = pd.to_datetime(labels)
    elif kind & {"dates with a time zone", "durations"}:
        raise HiercredError(
            f"The labels of {key.column!r} are {' and '.join(sorted(kind))}, which engines read "
            "in different ways. Make them text or numbers, and fit again."
        )
    else:
        labels = pd.Index(list(map(str, labels)), dtype=object)
    if not labels.is_unique:
        raise HiercredError(
            f"An engine cannot tell the labels of {key.column!r} apart: "
            f"{labels[labels.duplicated()][0]!r} stands for several. Give them one type."
        )
    return labels


def _aliases(labels: Floats) -> Floats:
    """Write each label in the other precision. An alias that is needless or ambiguous is NaN."""
    singles, decimals = single_precision(labels)
    aliases = np.where(singles == labels, decimals, singles)
    is_ambiguous = pd.Index(aliases).duplicated(keep=False) | np.isin(aliases, labels)
    return np.where(is_ambiguous, np.nan, aliases)
