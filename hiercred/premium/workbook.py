"""A premium as an Excel workbook: its parameters, each peril's tables, and a quote's steps."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import islice
from typing import Any

import pandas as pd

from hiercred.io.files import Destination
from hiercred.io.sheets import Parameter, Section, sheet_names, write_workbook
from hiercred.premium import summary
from hiercred.premium.memory import Recorded
from hiercred.premium.recipe import STEPS, Recipe
from hiercred.tariff import pricing
from hiercred.tariff.export.arithmetic import NO, NUDGE, YES, Symbols
from hiercred.tariff.export.workbook import EDITING, MONEY, PERIL, QUOTES, QuoteSheet, TariffSheets
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan

_SHARES = ("Variable expense", "Lower limit", "Upper limit")
_STEPS = {
    "risk": "The sum over the perils that are bought, each with its trend.",
    "technical": "(risk + fixed expense) / (1 - variable expense)",
    "balanced": "technical × off-balance",
    "limited": "Held within the limits on the change from the current premium, if there is one.",
    "floored": "Raised to the minimum premium.",
    "premium": "Rounded.",
}


def to_excel(recipe: Recipe, path: Destination, quotes: Any) -> None:
    has_quotes = quotes is not None
    rows = pricing.read_rows(
        recipe, quotes if has_quotes else pd.DataFrame(columns=recipe.columns), "to_excel"
    )
    recipe.express(results := Recorded(rows))
    recipe.express(book := _Formulas(recipe, rows, results))

    facts: list[Any] = [*book.parameters.items(), ("Rounding", summary.rounding(recipe))]
    if recipe.current is not None:
        facts.append(("Column of current premiums", recipe.current))
    overview = [
        Section(["Premium, per unit of exposure"], [*facts, ("Editing", EDITING)]),
        Section(["Step", "What it does"], list(_STEPS.items())),
        *_balance(recipe),
    ]
    sheets = [book.page.finish()] * has_quotes
    for name, tariff in book.tariffs.items():
        cover = recipe.perils[name].cover
        bought = "always" if cover is None else f"where {cover} is true, yes or 1"
        overview += tariff.sections([PERIL, name], [("Bought", bought)])
        sheets += [*[book.workings[name].finish()] * has_quotes, *tariff.sheets.values()]
    write_workbook(path, overview, sheets)


def _balance(recipe: Recipe) -> list[Section]:
    if recipe.outcome is None:
        return []
    sections = [
        Section(["Balance, when it was made"], list(summary.totals(recipe.outcome).items()))
    ]
    held = summary.held(recipe, recipe.outcome).iloc[:, :3].round(2)
    if len(held):
        lines = [*held.itertuples(name=None), (summary.COST,)]
        sections.append(Section(["Held by a limit", "Policies", "Exposure", "Cost"], lines))
    return sections


class _Formulas:
    """The `Arithmetic` of a spreadsheet. ``results`` has the values that its cells show."""

    def __init__(self, recipe: Recipe, rows: Columns, results: Recorded) -> None:
        self.results, self.decimals = results, recipe.decimals
        self.parameters: dict[str, Parameter] = {}
        self._defined: set[str] = set()
        self.page = QuoteSheet(QUOTES)
        self.inputs = self.page.add_inputs(
            rows, recipe.columns, [*recipe.headings.values(), *STEPS]
        )
        wanted = [f"{n} {t}" for n, p in recipe.perils.items() for t in ("quotes", *p.plan.tables)]
        names = iter(sheet_names(wanted, [QUOTES]))
        self.workings, self.tariffs = {}, {}
        for name, peril in recipe.perils.items():
            self.workings[name] = QuoteSheet(next(names))
            tables = list(islice(names, len(peril.plan.tables)))
            self.tariffs[name] = TariffSheets(
                peril.plan, tables, self._define(f"base rate of {name}")
            )

    def _define(self, label: str) -> str:
        """Make a name that formulas can use, from a label that may hold any text."""
        name = re.sub(r"[^a-z0-9]+", "_", label.lower())[:60]
        while name in self._defined:
            name += "_"
        self._defined.add(name)
        return name

    def tariff(self, name: str, plan: Plan, cover: str | None = None) -> Symbols:
        page, parts = self.workings[name], self.results.workings[name]
        inputs: Mapping[str, str] = {c: f"'{QUOTES}'!{cell}" for c, cell in self.inputs.items()}
        page.add("quote", self.page.columns["quote"])
        when = ""
        if cover is not None:
            is_bought = parts["premium"].notna().astype(float)
            when = page.add("bought", is_bought, _flag(inputs[cover])) + "=1"
        product = self.tariffs[name].add_product(page, parts, inputs, when)
        formula = f"IF({when},{product},0)" if when else product
        cell = page.add("price", parts["premium"].fillna(0), formula, MONEY)
        return Symbols(f"'{page.name}'!{cell}")

    def constant(self, name: str, value: float) -> Symbols:
        style = "0.00%" if name in _SHARES else "General"
        self.parameters[name] = Parameter(self._define(name), value, style)
        return Symbols(self.parameters[name].name)

    def step(self, name: str, value: Symbols) -> Symbols:
        style = MONEY
        if name == "premium" and self.decimals is not None:
            style = f"#,##0.{'0' * self.decimals}".removesuffix(".")
        return Symbols(self.page.add(name, self.results.steps[name], value.text, style))

    def hold(self, value: Symbols, column: str, low: Any, high: Any) -> Symbols:
        current, held = Symbols(self.inputs[column]), value.text
        held = held if low is None else f"MAX({held},{current * low})"
        held = held if high is None else f"MIN({held},{current * high})"
        is_usable = f"AND(ISNUMBER({current}),{current}>0)"
        return Symbols(f"IF(ISBLANK({current}),{value},IF({is_usable},{held},NA()))")

    def at_least(self, value: Symbols, minimum: Symbols) -> Symbols:
        return Symbols(f"MAX({value},{minimum})")

    def round(self, value: Symbols, decimals: int) -> Symbols:
        return Symbols(f"ROUND({value * NUDGE},{decimals})")


def _flag(cell: str) -> str:
    """Write the formula that gives 1 for yes, 0 for no, and #N/A for anything else."""
    yes, no = (f'OR(LOWER(TRIM({cell}&""))={{"' + '","'.join(words) + '"})' for words in (YES, NO))
    return f"IF(ISLOGICAL({cell}),IF({cell},1,0),IF({yes},1,IF({no},0,NA())))"
