"""Make room in a tariff for what the new data hold: lines for new labels, and new tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.bands import is_numeric
from hiercred.columns.keys import combine
from hiercred.columns.labels import check_kinds, kinds, union
from hiercred.errors import preview, warn
from hiercred.formula.design.cuts import equal_cuts
from hiercred.formula.design.shrunk import BANDS
from hiercred.tariff.keys import UNLISTED, Bands, Columns, Key, Labels, fold
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

_FEW_VALUES = 300  # beyond so many, a value that holds the next share of the weight is special
_CROWDED = 0.02


def with_new_lines(plan: Plan, name: str, rows: Columns, weights: Floats) -> Plan:
    """Append a line for each level that the table does not list, at the price that it has now.

    That is the default or, in a table without one, the mean relativity of the other rows.
    """
    table, takes_blanks = plan.tables[name], bool(plan.origin and plan.origin.missing == "level")
    lines = table.lines(rows)
    if table.is_per_unit or not ((lines < 0) | (lines == table.size)).any():
        return plan
    if table.has_default and not plan.coverage.keys().isdisjoint(table.labels()):
        return plan  # these labels are a number's values, which another table's bands price
    wider = _with_keys(table, [_wider_key(key, rows, takes_blanks) for key in table.keys])
    codes = np.column_stack([key.code(rows) for key in wider.keys])
    lines = wider.lines(rows)
    is_listed = (lines >= 0) & (lines < table.size)
    is_new = ~is_listed & (codes >= 0).all(axis=1)
    if not is_new.any():
        return plan
    added = _with_every_band(wider, codes[is_new])
    start = table.relativity[-1]
    if not table.has_default:
        start = _mean_relativities(
            wider, added, codes[is_listed], lines[is_listed], weights[is_listed]
        )

    size, count = table.size, len(added)
    source = np.append(np.arange(size), np.full(count + 1 if table.has_default else count, size))
    details = table.details.reset_index(drop=True).reindex(source).reset_index(drop=True)
    longer = replace(
        wider,
        first=np.concatenate([wider.first, added]),
        last=np.concatenate([wider.last, added]),
        relativity=np.insert(table.relativity, size, np.broadcast_to(start, count)),
        details=details,
        named=np.union1d(table.named, size + np.arange(count)).astype(np.int32),
        stakes=None if table.stakes is None else np.insert(table.stakes, size, np.zeros(count)),
    )
    selections = tuple(  # the default has moved down
        replace(s, lines=np.where(s.lines == size, size + count, s.lines))
        if s.table == name and s.former is None
        else s
        for s in plan.selections
    )
    return replace(plan, tables={**plan.tables, name: longer}, selections=selections)


def _wider_key(key: Key, rows: Columns, takes_blanks: bool) -> Key:
    has_missing = key.has_missing or (takes_blanks and bool(rows.frame[key.column].isna().any()))
    if not isinstance(key, Labels):
        return replace(key, has_missing=has_missing)
    seen = rows.levels(key.column)[0].labels
    if not len(key.labels) or not len(seen):
        return replace(key, labels=seen if len(seen) else key.labels, has_missing=has_missing)
    check_kinds(key.column, kinds(key.labels), seen)
    labels = union(key.column, [key.labels, seen])
    new = labels[len(key.labels) :]
    if "text" in kinds(new) and len(alike := new[fold(new).isin(key.folded)]):
        warn(
            f"The new labels {preview(alike)} of {key.column!r} get lines of their own, although "
            "they differ from listed ones only in case, spaces or leading zeros. If they mean the "
            "same, clean the column."
        )
    return replace(key, labels=labels, has_missing=has_missing)


def _with_keys(table: Lookup, keys: list[Key]) -> Lookup:
    """The same lines under wider keys, in which the blank's code is still the last."""
    blank = [key.missing_code for key in keys]
    first, last = (np.where(table.is_missing, blank, c) for c in (table.first, table.last))
    return replace(
        table, keys=tuple(keys), first=first.astype(np.int32), last=last.astype(np.int32)
    )


def _distinct(table: Lookup, codes: Codes) -> Codes:
    sizes = map(len, table.keys)
    return combine(list(zip(codes.T, sizes, strict=True)), len(codes))[1]


def _with_every_band(table: Lookup, codes: Codes) -> Codes:
    """Bands leave no gap, so a new label gets a line in each."""
    codes = _distinct(table, codes)
    for position, key in enumerate(table.keys):
        if isinstance(key, Bands):
            is_blank, count = codes[:, position] == key.missing_code, len(key) - key.has_missing
            spread = np.repeat(codes[~is_blank], count, axis=0)
            spread[:, position] = np.arange(len(spread)) % count
            codes = _distinct(table, np.concatenate([spread, codes[is_blank]]))
    lines = table.lines_of(codes)
    return codes[(lines == UNLISTED) | (lines == table.size)]


def _mean_relativities(
    table: Lookup, added: Codes, codes: Codes, lines: Codes, weights: Floats
) -> Floats:
    """The mean over the listed rows that agree with a new line in every key that has such rows."""
    paid = weights * table.relativity[lines]
    overall = paid.sum() / weights.sum() if len(lines) else table.relativity.mean()
    start = np.full(len(added), overall)
    for position, key in enumerate(table.keys):
        total, weight = (sum_by(codes[:, position], each, len(key)) for each in (paid, weights))
        shift = np.divide(total, overall * weight, out=np.ones(len(key)), where=weight > 0)
        start *= shift[added[:, position]]
    return start


def blank_table(column: str, rows: Columns, weights: Floats) -> Lookup:
    """A table of ones for a column that the tariff does not read."""
    values = rows.frame[column]
    key: Key
    if is_numeric(values) and np.isfinite(x := rows.numbers(column)).any():
        special = _special_values(x, weights)
        is_plain: Mask = np.isfinite(x) & ~np.isin(x, special)
        cuts = equal_cuts(x[is_plain], weights[is_plain], BANDS)
        key = Bands(column, cuts, special=special, has_missing=bool(np.isnan(x).any()))
    else:
        key = rows.levels(column)[0]
    codes, has_default = np.arange(len(key), dtype=np.int32)[:, None], isinstance(key, Labels)
    return Lookup(
        keys=(key,),
        first=codes,
        last=codes,
        relativity=np.ones(len(key) + has_default),
        has_default=has_default,
        is_shrunk=has_default,
        details=pd.DataFrame({"exposure": np.zeros(len(key) + has_default)}),
    )


def _special_values(x: Floats, weights: Floats) -> Floats:
    """The crowded values of a measurement, such as -1 for unknown."""
    is_finite = np.isfinite(x)
    values, codes = np.unique(x[is_finite], return_inverse=True)
    is_crowded = sum_by(codes, weights[is_finite], 0) >= _CROWDED * weights.sum()
    return values[is_crowded & (len(values) > _FEW_VALUES)]


def added_lines(table: Lookup, former: Lookup | None) -> Mask:
    """Which lines were added to a table that the tariff had."""
    line = np.arange(len(table.relativity))
    return (line >= (former or table).size) & (line < table.size)
