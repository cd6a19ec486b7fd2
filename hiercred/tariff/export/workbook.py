"""A tariff as an Excel workbook, from which an engine's team can build it and test the result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.numbers import as_numbers
from hiercred.io.files import Destination
from hiercred.io.headings import distinct, unused
from hiercred.io.sheets import (
    AMOUNT,
    RATIO,
    Section,
    Sheet,
    plain_cell,
    sheet_names,
    write_workbook,
)
from hiercred.tariff import pricing, summary
from hiercred.tariff.frames import write_frame
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan
from hiercred.tariff.selection import history

_QUOTES = "Test quotes"
_DEFAULT = "Default: any level that is not listed"
_SELECTIONS_SHOWN = 10_000  # The overview lists at most this many changed relativities.
_RULE = (
    "The base rate times one relativity from each table. A quote with a missing value has no "
    "price. Columns with grey headings are for the reader, and play no part in it."
)


def to_excel(plan: Plan, path: Destination, quotes: Any) -> None:
    names = dict(zip(plan.tables, sheet_names(plan.tables, [_QUOTES]), strict=True))
    sheets = [_table_sheet(names[name], name, table) for name, table in plan.tables.items()]
    if quotes is not None:
        sheets.append(_quotes_sheet(plan, quotes))
    contents = [
        (names[name], ", ".join(table.columns), int(table.listed().sum()), summary.rule(table))
        for name, table in plan.tables.items()
    ]
    overview = [
        Section(["Tariff"], [("Premium", _RULE), *summary.facts(plan).items()]),
        Section(["Sheet", "Reads", "Lines", "How to apply it"], contents),
        _selections(plan),
    ]
    write_workbook(path, overview, sheets)


def _table_sheet(sheet: str, name: str, table: Lookup) -> Sheet:
    frame = write_frame(name, table)
    support = list(frame.columns[frame.columns.get_loc("relativity") + 1 :])
    numeric = frame[support].select_dtypes(float)
    formats = {heading: AMOUNT if heading == "exposure" else RATIO for heading in numeric}
    if table.has_default:  # it goes first, where a reader sees it
        frame = frame.iloc[np.roll(np.arange(len(frame)), 1)]
        support.append(unused("note", frame.columns))
        frame = frame.assign(**{support[-1]: [_DEFAULT, *[None] * (len(frame) - 1)]})
    formats["relativity"] = _format(table)
    return Sheet(name=sheet, table=frame, formats=formats, support=support)


def _format(table: Lookup) -> str:
    """Show all the decimals of a rounded table, and six of any other."""
    values = table.relativity
    decimals = next((n for n in range(2, 9) if np.array_equal(values, values.round(n))), 6)
    return "0." + "0" * decimals


def _quotes_sheet(plan: Plan, quotes: Any) -> Sheet:
    rows = pricing.read_rows(plan, quotes, "to_excel")
    parts = pricing.explain(plan, rows)
    prices = {"base rate": parts["base"]}
    formats = {"base rate": "#,##0.0000", "premium": "#,##0.0000"}
    for position, (name, table) in enumerate(plan.tables.items(), 1):
        prices[f"{name} relativity"] = parts.iloc[:, position]
        formats[f"{name} relativity"] = "General" if table.is_per_unit else _format(table)
    prices["premium"] = parts["premium"]
    columns = {"quote": pd.Series(rows.frame.index.to_flat_index())}
    for name, heading in distinct(plan.columns, {"quote", *prices}, "level").items():
        columns[heading] = _as_typed(rows.frame[name])
    columns |= prices
    table = pd.DataFrame({name: values.reset_index(drop=True) for name, values in columns.items()})
    return Sheet(name=_QUOTES, table=table, formats=formats)


def _as_typed(values: pd.Series) -> pd.Series:
    """Show the single-precision 0.69999999 as 0.7, since that is how it is priced."""
    return pd.Series(as_numbers(values, "Quotes")) if values.dtype.kind == "f" else values


def _selections(plan: Plan) -> Section:
    changes = history(plan)
    if changes.empty:
        return Section(["Selections"], [("None",)])
    lines: list[Any] = [
        (c.table, _level(c.level), c.before, c.after, f"{c.reason} (step {c.step})")
        for c in changes.head(_SELECTIONS_SHOWN).itertuples()
    ]
    if (more := len(changes) - len(lines)) > 0:
        lines.append((f"And {more:,} more, which the saved tariff's history lists.",))
    return Section(["Selections: table", "Level", "Before", "After", "Reason"], lines)


def _level(level: Any) -> str | float:
    if isinstance(level, tuple):
        return " / ".join(str(_level(part)) for part in level)
    if isinstance(level, pd.Interval) and level.closed == "left":
        ends = {"from": level.left, "to": level.right}
        return " ".join(f"{word} {end:.12g}" for word, end in ends.items() if np.isfinite(end))
    return "(default)" if level is None else plain_cell(level)
