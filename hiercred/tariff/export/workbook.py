"""A tariff as an Excel workbook, whose test quotes look up its tables with live formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hiercred.io.files import Destination
from hiercred.io.headings import distinct, unused
from hiercred.io.sheets import (
    AMOUNT,
    RATIO,
    ROW,
    Parameter,
    Section,
    Sheet,
    column_letter,
    plain_cell,
    sheet_names,
    write_workbook,
)
from hiercred.tariff import pricing, summary
from hiercred.tariff.export import cells
from hiercred.tariff.export.arithmetic import Calculation
from hiercred.tariff.export.engines import OneTariff
from hiercred.tariff.export.formulas import TableFormulas, quoted
from hiercred.tariff.export.layout import (
    BASE_RATE,
    CONTENTS,
    KEYS,
    QUOTES,
    RELATIVITY,
    SELECTIONS,
    KeyColumn,
    Names,
    SheetLayout,
    TariffLayout,
    to_properties,
)
from hiercred.tariff.frames import write_frame
from hiercred.tariff.keys import Columns, is_missing_key
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import SELECTED, Plan
from hiercred.tariff.selection import history

MONEY = "#,##0.0000"
EDITING = (
    "Blue cells may be changed, and the test quotes follow. Lines may be added to a table, removed "
    "or moved. Remarks may stand anywhere but in the blue columns, and a table's headings must "
    "stay. A quote shows #N/A if it has no price, or if a line of a table is faulty. Columns with "
    "grey headings play no part in the price, except that a note marks the default."
)
_DEFAULT = f"{cells.DEFAULT}: any level that is not listed"
_SELECTIONS_SHOWN = 10_000  # The overview lists at most this many changed relativities.


class QuoteSheet:
    """The test quotes, to which columns are added from left to right.

    A row holds its quote's whole calculation, so rows may be sorted, copied and deleted.
    """

    def __init__(self, rows: Columns, calculation: Calculation, steps: Collection[str]) -> None:
        """``steps`` are the headings of the results."""
        self._steps = steps
        self._columns: dict[str, Any] = {}
        self._formulas: dict[str, str] = {}
        self._formats: dict[str, str] = {}
        self._verdicts: dict[str, str] = {}
        self.add("quote", pd.Series(rows.frame.index.to_flat_index()))
        headings = distinct(calculation.columns, {"quote", *steps}, "level")
        keys = [key for plan in calculation.plans for t in plan.tables.values() for key in t.keys]
        self._with_missing = {headings[key.column] for key in keys if key.has_missing}
        self.inputs = {
            name: self.add(heading, cells.as_typed(rows.frame[name]).reset_index(drop=True))
            for name, heading in headings.items()
        }

    def add(self, heading: str, values: Any, formula: str | None = None, style: str = "") -> str:
        """Add a column, and give the address by which a formula in the same row reads it."""
        self._columns[heading], self._formats[heading] = values, style or "General"
        if formula is not None:
            self._formulas[heading] = formula
        return f"${column_letter(len(self._columns) - 1)}{ROW}"

    def _unused(self, heading: str) -> str:
        return unused(heading, {*self._columns, *self._steps})

    def add_working(
        self, heading: str, values: Any, formula: str, style: str = "", when: str = ""
    ) -> str:
        """Add a column on the way to a step. It is blank unless ``when`` holds."""
        formula = f'IF({when},{formula},"")' if when else formula
        return self.add(self._unused(heading), values, formula, style)

    def add_look_up(self, heading: str, values: Any, table: TableFormulas, when: str) -> str:
        """Add a table's relativities. The heading's cell checks the table, once for all quotes."""
        heading = self._unused(heading)
        self._verdicts[heading] = table.verdict(heading)
        is_sound = f"${column_letter(len(self._columns))}$1={quoted(heading)}"
        style = "General" if table.table.is_per_unit else _format(table.table)
        return self.add_working(heading, values, table.look_up(self.inputs, is_sound), style, when)

    def finish(self) -> Sheet:
        return Sheet(
            name=QUOTES,
            table=pd.DataFrame(self._columns),
            formats=self._formats,
            inputs=set(self._columns) - {"quote", *self._formulas},
            formulas=self._formulas,
            heading_formulas=self._verdicts,
            keeps_empty_text=self._with_missing,
        )


class TariffSheets:
    """One tariff's part of a workbook. ``titles`` has a sheet's name for each of its tables."""

    def __init__(
        self, plan: Plan, titles: Iterable[str], names: Names, peril: str | None = None
    ) -> None:
        self.plan, self.sheets, self.formulas = plan, list[Sheet](), list[TableFormulas]()
        self.base_rate = names.new("base rate" if peril is None else f"base rate of {peril}")
        for title, (name, table) in zip(titles, plan.tables.items(), strict=True):
            frame = write_frame(name, table)
            layout = _table_layout(name, table, frame, title, names.new(f"table {title}"))
            self.sheets.append(_table_sheet(table, frame, layout))
            self.formulas.append(TableFormulas(table, layout))
        self.layout = TariffLayout(
            peril=peril,
            base_rate=self.base_rate,
            weights=plan.weights,
            is_per_row=plan.is_per_row,
            tables=[each.layout for each in self.formulas],
        )

    def sections(self, title: Sequence[str], first: Sequence[Sequence[Any]]) -> list[Section]:
        """Write the tariff's part of the overview, which starts with the lines ``first``."""
        plan, contents, keys = self.plan, [], []
        facts = summary.facts(plan) | {BASE_RATE: Parameter(self.base_rate, plan.base_rate)}
        for layout, sheet in zip(self.layout.tables, self.sheets, strict=True):
            rule = summary.rule(plan.tables[layout.name])
            contents.append((sheet.name, layout.reads, len(sheet.table), rule))
            keys += [(sheet.name, key.heading, str(key), layout.name) for key in layout.keys]
        return [
            Section(title, [*first, *facts.items()]),
            Section(CONTENTS, contents),
            Section(KEYS, keys),
            _selections(plan),
        ]

    def add_product(self, page: QuoteSheet, parts: pd.DataFrame, when: str = "") -> str:
        """Add the base rate and the look-ups to the quotes, and give the formula of their product.

        ``parts`` has their values, as `explain` gives them. They are blank unless ``when`` holds.
        """
        prefix = "" if self.layout.peril is None else f"{self.layout.peril}: "
        rates, *relativities = parts.iloc[:, : 1 + len(self.formulas)].to_numpy(float).T
        base_rate = f"IF(IFERROR(N({self.base_rate}),0)>0,{self.base_rate},NA())"
        addresses = [page.add_working(f"{prefix}base rate", rates, base_rate, MONEY, when)]
        for table, values in zip(self.formulas, relativities, strict=True):
            heading = f"{prefix}{table.layout.name} relativity"
            addresses.append(page.add_look_up(heading, values, table, when))
        return "*".join(addresses)


def write(
    path: Destination,
    overview: Sequence[Section],
    sheets: Sequence[Sheet],
    tariffs: Collection[TariffSheets],
) -> None:
    """Write a workbook, with the defined names and the layout of its tariffs."""
    tables = [table for tariff in tariffs for table in tariff.formulas]
    names = {name: text for each in tables for name, text in each.names.items()}
    write_workbook(path, overview, sheets, names, to_properties([each.layout for each in tariffs]))


def to_excel(plan: Plan, path: Destination, quotes: Any) -> None:
    tariff = TariffSheets(plan, sheet_names(plan.tables, [QUOTES]), Names())
    sheets = list(tariff.sheets)
    if quotes is not None:
        rows = pricing.read_rows(plan, quotes, "to_excel")
        parts, page = pricing.explain(plan, rows), QuoteSheet(rows, OneTariff(plan), ["premium"])
        page.add("premium", parts["premium"].to_numpy(), tariff.add_product(page, parts), MONEY)
        sheets.append(page.finish())
    rule = "The base rate times one relativity from each table."
    overview = tariff.sections(["Tariff"], [("Premium", rule), ("Editing", EDITING)])
    write(path, overview, sheets, [tariff])


def _table_layout(
    name: str, table: Lookup, frame: pd.DataFrame, sheet: str, stem: str
) -> SheetLayout:
    return SheetLayout(
        name=name,
        sheet=sheet,
        reads=", ".join(table.columns),
        keys=[
            KeyColumn(heading, cells.holds(key), cells.missing_word(key))
            for heading, key in zip(frame.columns, cells.key_of_each_column(table), strict=False)
        ],
        stem=stem,
        # A label that the sheet leaves to the default would pass for a new one.
        is_shrunk=table.is_shrunk and table.lists_all_labels,
        log_variance=table.log_variance,
        lost_parents=table.lost_parents if table.lists_all_labels else (),
    )


def _table_sheet(table: Lookup, frame: pd.DataFrame, layout: SheetLayout) -> Sheet:
    """Lay out the keys, the relativity, the column that can mark a default, and the details."""
    inputs = [*(key.heading for key in layout.keys), RELATIVITY]
    details = frame.iloc[:, len(inputs) :].select_dtypes(float)
    formats = {heading: AMOUNT if heading == "exposure" else RATIO for heading in details}
    for key in layout.keys:
        values = frame[key.heading]
        is_missing = is_missing_key(values)
        if key.holds == cells.EDGES:
            values = values.mask(is_missing).astype(float).replace([-np.inf, np.inf], np.nan)
        else:
            values = cells.as_typed(values)
        if is_missing.any():
            values = values.astype(object).mask(is_missing, key.missing)
        frame[key.heading] = values
    if layout.has_labels:
        notes = [*[None] * (len(frame) - 1), _DEFAULT if table.has_default else None]
        frame.insert(len(inputs), unused("note", frame.columns), notes)
    if table.has_default:  # It goes first, where a reader sees it.
        frame = frame.iloc[np.roll(np.arange(len(frame)), 1)]
    return Sheet(
        name=layout.sheet,
        table=frame,
        formats=formats | {RELATIVITY: _format(table)},
        support=list(frame.columns[len(inputs) :]),
        inputs=inputs,
    )


def _format(table: Lookup) -> str:
    """Show all the decimals of a rounded table, and six of any other."""
    values = table.relativity
    decimals = next((n for n in range(2, 9) if np.array_equal(values, values.round(n))), 6)
    return "0." + "0" * decimals


def _selections(plan: Plan) -> Section:
    changes = history(plan)
    if changes.empty:
        return Section([SELECTIONS], [("None",)])
    # What a person chose comes before the many lines that a grouping or a simplification moved.
    changes = changes.sort_values("reason", key=lambda each: ~each.isin(SELECTED), kind="stable")
    lines: list[Any] = [
        (c.table, _level(c.level), c.before, c.after, f"{c.reason} (step {c.step})")
        for c in changes.head(_SELECTIONS_SHOWN).itertuples()
    ]
    if (more := len(changes) - len(lines)) > 0:
        lines.append((f"And {more:,} more, which the saved tariff's history lists.",))
    return Section([f"{SELECTIONS}: table", "Level", "Before", "After", "Reason"], lines)


def _level(level: Any) -> str | float:
    if isinstance(level, tuple):
        return " / ".join(str(_level(part)) for part in level)
    if isinstance(level, pd.Interval) and level.closed == "left":
        ends = {"from": level.left, "to": level.right}
        return " ".join(f"{word} {end:.12g}" for word, end in ends.items() if np.isfinite(end))
    return "(default)" if level is None else plain_cell(level)
