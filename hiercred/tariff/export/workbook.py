"""A tariff as an Excel workbook, whose test quotes look up its tables with live formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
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
from hiercred.tariff.frames import write_frame
from hiercred.tariff.keys import Bands, Columns
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan
from hiercred.tariff.selection import history

QUOTES, MONEY = "Test quotes", "#,##0.0000"
# `read_workbook` finds its way through the overview by these headings.
BASE_RATE, PERIL, SELECTIONS = "Base rate", "Peril", "Selections"
CONTENTS = ("Sheet", "Reads", "Lines", "How to apply it")
KEYS = ("Keys of the sheet", "Heading", "Holds", "Table's name")
EDITING = (
    "Blue cells may be changed, and the test quotes follow. Lines may be added to a table, removed "
    "or moved. A quote without a price shows #N/A. Columns with grey headings play no part in the "
    "price. Keep the names of sheets and headings, so that Tariff.read_excel can read the edits."
)
_DEFAULT = f"{cells.DEFAULT}: any level that is not listed"
_SELECTIONS_SHOWN = 10_000  # The overview lists at most this many changed relativities.


@dataclass
class QuoteSheet:
    """A sheet with a line per quote, to which columns are added from left to right."""

    name: str
    columns: dict[str, Any] = field(default_factory=dict)
    formulas: dict[str, str] = field(default_factory=dict)
    formats: dict[str, str] = field(default_factory=dict)

    def add(self, heading: str, values: Any, formula: str | None = None, style: str = "") -> str:
        """Add a column, and give the address by which a formula in the same row reads it."""
        self.columns[heading], self.formats[heading] = values, style or "General"
        if formula is not None:
            self.formulas[heading] = formula
        return f"${column_letter(len(self.columns) - 1)}{ROW}"

    def add_inputs(
        self, rows: Columns, names: Iterable[str], taken: Collection[str]
    ) -> dict[str, str]:
        """Add the quotes' index and the columns that are priced, and give their addresses."""
        self.add("quote", pd.Series(rows.frame.index.to_flat_index()))
        return {
            name: self.add(heading, cells.as_typed(rows.frame[name]).reset_index(drop=True))
            for name, heading in distinct(names, {"quote", *taken}, "level").items()
        }

    def finish(self) -> Sheet:
        return Sheet(
            name=self.name,
            table=pd.DataFrame(self.columns),
            formats=self.formats,
            inputs=set(self.columns) - {"quote", *self.formulas},
            formulas=self.formulas,
        )


class TariffSheets:
    """One tariff's part of a workbook. ``names`` has a sheet's name for each of its tables."""

    def __init__(self, plan: Plan, names: Sequence[str], base_rate: str = "base_rate") -> None:
        self.plan, self.base_rate = plan, base_rate
        self.sheets = {
            name: _table_sheet(sheet, name, table)
            for sheet, (name, table) in zip(names, plan.tables.items(), strict=True)
        }

    @property
    def headings(self) -> list[str]:
        return ["base rate", *(f"{name} relativity" for name in self.sheets)]

    def sections(self, title: Sequence[str], first: Sequence[Sequence[Any]]) -> list[Section]:
        """Write the tariff's part of the overview, which starts with the lines ``first``."""
        plan, contents, keys = self.plan, [], []
        facts = summary.facts(plan) | {BASE_RATE: Parameter(self.base_rate, plan.base_rate)}
        for name, table in plan.tables.items():
            sheet, reads = self.sheets[name], ", ".join(table.columns)
            contents.append((sheet.name, reads, len(sheet.table), summary.rule(table)))
            keys += [(sheet.name, *pair, name) for pair in _keys_of(table, sheet.table).items()]
        return [
            Section(title, [*first, *facts.items()]),
            Section(CONTENTS, contents),
            Section(KEYS, keys),
            _selections(plan),
        ]

    def add_product(
        self, page: QuoteSheet, parts: pd.DataFrame, inputs: Mapping[str, str], when: str = ""
    ) -> str:
        """Add the base rate and the look-ups to a sheet, and give the formula of their product.

        ``parts`` has their values, as `explain` gives them. They are blank unless ``when`` holds.
        """
        formulas, styles = [self.base_rate], [MONEY]
        for name, table in self.plan.tables.items():
            sheet = self.sheets[name]
            formulas.append(cells.look_up(table, sheet.name, sheet.table.shape[1] - 1, inputs))
            styles.append("General" if table.is_per_unit else _format(table))
        if when:
            formulas = [f'IF({when},{formula},"")' for formula in formulas]
        columns = zip(self.headings, parts.to_numpy().T, formulas, styles, strict=False)
        return "*".join(
            page.add(h, v.astype(float), formula, style) for h, v, formula, style in columns
        )


def to_excel(plan: Plan, path: Destination, quotes: Any) -> None:
    tariff = TariffSheets(plan, sheet_names(plan.tables, [QUOTES]))
    sheets = list(tariff.sheets.values())
    if quotes is not None:
        rows, page = pricing.read_rows(plan, quotes, "to_excel"), QuoteSheet(QUOTES)
        parts = pricing.explain(plan, rows)
        inputs = page.add_inputs(rows, plan.columns, [*tariff.headings, "premium"])
        product = tariff.add_product(page, parts, inputs)
        page.add("premium", parts["premium"].to_numpy(), product, MONEY)
        sheets.append(page.finish())
    rule = "The base rate times one relativity from each table."
    overview = tariff.sections(["Tariff"], [("Premium", rule), ("Editing", EDITING)])
    write_workbook(path, overview, sheets)


def _table_sheet(sheet: str, name: str, table: Lookup) -> Sheet:
    frame = write_frame(name, table)
    position = frame.columns.get_loc("relativity")
    inputs, support = list(frame.columns[: position + 1]), list(frame.columns[position + 1 :])
    numeric = frame[support].select_dtypes(float)
    formats = {heading: AMOUNT if heading == "exposure" else RATIO for heading in numeric}
    for heading, held in _keys_of(table, frame).items():
        if held != cells.EDGES:
            frame[heading] = cells.as_typed(frame[heading])
    if table.has_default:  # It goes first, where a reader sees it.
        frame = frame.iloc[np.roll(np.arange(len(frame)), 1)]
        support.append(unused("note", frame.columns))
        frame = frame.assign(**{support[-1]: [_DEFAULT, *[None] * (len(frame) - 1)]})
    formats["relativity"] = _format(table)
    return Sheet(name=sheet, table=frame, formats=formats, support=support, inputs=inputs)


def _keys_of(table: Lookup, frame: pd.DataFrame) -> dict[str, str]:
    """Say what each of the frame's key columns holds. A band has two columns."""
    held = [cells.holds(key) for key in table.keys for _ in range(1 + isinstance(key, Bands))]
    return dict(zip(frame.columns, held, strict=False))


def _format(table: Lookup) -> str:
    """Show all the decimals of a rounded table, and six of any other."""
    values = table.relativity
    decimals = next((n for n in range(2, 9) if np.array_equal(values, values.round(n))), 6)
    return "0." + "0" * decimals


def _selections(plan: Plan) -> Section:
    changes = history(plan)
    if changes.empty:
        return Section([SELECTIONS], [("None",)])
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
