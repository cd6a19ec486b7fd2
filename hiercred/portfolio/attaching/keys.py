"""Give the keys of the policies and of the claims one numbering."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Codes
from hiercred.columns.keys import combine
from hiercred.columns.labels import TIME_KINDS, as_times, kinds
from hiercred.errors import DataError, preview

_LARGEST_EXACT = {4: 2**24, 8: 2**53}  # whole number, by the bytes of a float
_DENSE = 4  # whole numbers are looked up by position if they span at most so many per policy row


@dataclass(frozen=True, kw_only=True)
class SharedKeys:
    """The claims' distinct keys are numbered from 0. A key with a blank matches nothing."""

    of_payment: Codes  # each line of the claims table has a number
    rows: Codes  # the policy rows that have one of these keys
    of_row: Codes  # and the number of each
    size: int


def shared_keys(policies: pd.DataFrame, claims: pd.DataFrame, on: Sequence[str]) -> SharedKeys:
    """The claims are few, so the policies are looked up among them, and never sorted or hashed."""
    rows = None
    of_rows: list[Codes] = []
    of_payments, sizes = [], []
    for name in on:
        codes, labels = _factorised(claims[name], name)
        column = policies[name] if rows is None else policies[name].take(rows)
        found = _positions(column, labels, name)
        kept = np.flatnonzero(found >= 0)
        rows = kept if rows is None else rows[kept]
        of_rows = [earlier[kept] for earlier in (*of_rows, found)]
        of_payments.append(np.where(codes < 0, len(labels), codes))
        sizes.append(len(labels) + 1)
    assert rows is not None
    if len(on) == 1:
        return SharedKeys(of_payment=of_payments[0], rows=rows, of_row=of_rows[0], size=sizes[0])
    both = map(np.concatenate, zip(of_payments, of_rows, strict=True))
    key, distinct = combine(list(zip(both, sizes, strict=True)), len(claims) + len(rows))
    of_payment, of_row = np.split(key, [len(claims)])
    return SharedKeys(of_payment=of_payment, rows=rows, of_row=of_row, size=len(distinct))


def check_types(policies: pd.DataFrame, claims: pd.DataFrame, on: Sequence[str]) -> None:
    """Refuse keys that could not match, as 1 and "1" cannot, or that could match wrongly."""
    for name in on:
        in_policies, in_claims = _kinds(policies[name]), _kinds(claims[name])
        if in_policies and in_claims - in_policies:
            raise DataError(
                f"The key {name!r} has different types: it holds {_described(policies[name])} in "
                f"the policies, and {_described(claims[name])} in the claims. Give both one type, "
                "for example by reading both files with dtype=str, which keeps leading zeros."
            )
        _check_digits(policies[name], name, "policies")
        _check_digits(claims[name], name, "claims")


def _kinds(column: pd.Series) -> set[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return kinds(column.dtype.categories)
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return kinds(pd.Index(column.dropna(), dtype=object, tupleize_cols=False))
    first = column.head(1).dropna()  # one value shows the kind of all
    return kinds(pd.Index(first if len(first) else column.dropna().head(1)))


def _described(column: pd.Series) -> str:
    return f"{' and '.join(sorted(_kinds(column)))} ({preview(column.dropna().head(2))})"


def _check_digits(column: pd.Series, name: str, table: str) -> None:
    if column.dtype.kind == "f" and column.abs().max() >= _LARGEST_EXACT.get(
        column.dtype.itemsize, 0
    ):
        raise DataError(
            f"The key {name!r} has the type {column.dtype} in the {table}, which cannot tell such "
            "long numbers apart. One blank is enough to turn whole numbers into that type. Read "
            'the column again, as text or with dtype="Int64".'
        )


def _factorised(column: pd.Series, name: str) -> tuple[Codes, pd.Index]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes.astype(np.intp), column.dtype.categories
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {name!r} holds values that cannot be keys: {error}.") from None


def _positions(column: pd.Series, labels: pd.Index, name: str) -> Codes:
    """Each value's position among the labels, or -1."""
    if not len(labels) or not len(column):
        return np.full(len(column), -1)
    if column.dtype == labels.dtype == np.int64:
        low = min(int(column.min()), int(labels.min()))
        span = max(int(column.max()), int(labels.max())) - low + 1
        if span <= _DENSE * len(column):
            position = np.full(span, -1, np.int32)
            position[labels.to_numpy() - low] = np.arange(len(labels))
            return position[column.to_numpy() - low]
    if all(_is_arrow_text(each.dtype) for each in (column, labels)):
        import pyarrow as pa
        import pyarrow.compute as pc

        values, known = (pa.array(each.array).cast(pa.large_string()) for each in (column, labels))
        return np.asarray(pc.index_in(values, value_set=known).fill_null(-1))
    if isinstance(column.dtype, pd.CategoricalDtype):
        by_category = _positions(column.dtype.categories.to_series(), labels, name)
        return np.append(by_category, -1)[column.array.codes]
    if kinds(labels) <= TIME_KINDS:  # a date and the timestamp of its midnight are one key
        codes, own = _factorised(column, name)
        return np.append(as_times(labels).get_indexer(as_times(own)), -1)[codes]
    wanted = pd.Index(column, dtype=column.dtype, tupleize_cols=False, copy=False)
    if wanted.dtype != labels.dtype and "f" not in (wanted.dtype.kind, labels.dtype.kind):
        # pandas would compare signed with unsigned integers as floats.
        is_signed = wanted.dtype.kind == labels.dtype.kind == "i"
        common = "Int64" if is_signed else object
        wanted, labels = wanted.astype(common), labels.astype(common)
    return labels.get_indexer(wanted)


def _is_arrow_text(dtype: object) -> bool:
    is_arrow = str(getattr(dtype, "storage", "")).startswith("pyarrow")
    return is_arrow and pd.api.types.is_string_dtype(dtype)


def holds_text(column: pd.Series) -> bool:
    return "text" in _kinds(column)
