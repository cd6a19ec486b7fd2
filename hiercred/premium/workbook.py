"""A premium as an Excel workbook: its parameters, each peril's tables, and a quote's steps."""

from __future__ import annotations

from itertools import islice
from typing import Any

import pandas as pd

from hiercred.io.files import Destination
from hiercred.io.sheets import Parameter, Section, sheet_names
from hiercred.premium import summary
from hiercred.premium.memory import Recorded
from hiercred.premium.recipe import STEPS, Recipe
from hiercred.tariff import pricing
from hiercred.tariff.export.arithmetic import NO, NUDGE, YES, Bound, ColumnTest, Symbols, Way
from hiercred.tariff.export.formulas import quoted
from hiercred.tariff.export.layout import BOUGHT, PERIL, QUOTES, Names
from hiercred.tariff.export.workbook import EDITING, MONEY, QuoteSheet, TariffSheets, write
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
    sheets = [book.page.finish()] if has_quotes else []
    for name, tariff in book.tariffs.items():
        cover = recipe.perils[name].cover
        bought = "always" if cover is None else f"where {cover.text} is true, yes or 1"
        overview += tariff.sections([PERIL, name], [(BOUGHT, bought)])
        sheets += tariff.sheets
    write(path, overview, sheets, book.tariffs.values())


def _balance(recipe: Recipe) -> list[Section]:
    if recipe.outcome is None:
        return []
    totals = summary.totals(recipe, recipe.outcome)
    sections = [Section(["Balance, when it was made"], list(totals.items()))]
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
        self._names = Names()
        self._in_step: list[str] = []  # the parameters that the step under way has used
        self.page = QuoteSheet(rows, recipe, [*recipe.headings.values(), *STEPS])
        wanted = [f"{name} {table}" for name, p in recipe.perils.items() for table in p.plan.tables]
        titles = iter(sheet_names(wanted, [QUOTES]))
        self.tariffs = {
            name: TariffSheets(p.plan, islice(titles, len(p.plan.tables)), self._names, name)
            for name, p in recipe.perils.items()
        }

    def flag(self, column: str) -> Symbols:
        cell = self.page.inputs[column]
        word = f'LOWER(TRIM({cell}&""))'

        def is_among(words: tuple[str, ...], digit: str) -> str:
            has_zeros = f'{word}=LEFT("{digit}."&REPT("0",LEN({word})),LEN({word}))'
            return f'OR({word}={{{",".join(map(quoted, words))}}},AND({word}<>"",{has_zeros}))'

        spelt = f"IF({is_among(YES, '1')},1,IF({is_among(NO, '0')},0,NA()))"
        return Symbols(f"IF(ISLOGICAL({cell}),IF({cell},1,0),{spelt})")

    def compare(self, comparison: ColumnTest) -> Symbols:
        cell, values = self.page.inputs[comparison.column], comparison.values
        symbol = "=" if comparison.symbol == "in" else comparison.symbol
        if isinstance(values[0], str):
            check, tests = "ISTEXT", [f"EXACT({cell},{quoted(value)})" for value in values]
        elif isinstance(values[0], bool):
            check, tests = "ISLOGICAL", [f"{cell}={str(value).upper()}" for value in values]
        else:
            check, tests = "ISNUMBER", [f"{cell}{symbol}{Symbols.of(value)}" for value in values]
        return Symbols(f"IF({check}({cell}),IF(OR({','.join(tests)}),1,0),NA())")

    def tariff(self, name: str, plan: Plan, bought: Symbols | None = None) -> Symbols:
        page, parts, when = self.page, self.results.workings[name], ""
        if bought is not None:
            is_bought = parts["premium"].notna().astype(float)
            when = page.add_working(f"{name}: bought", is_bought, bought.text) + "=1"
        product = self.tariffs[name].add_product(page, parts, when)
        formula = f"IF({when},{product},0)" if when else product
        prices = parts["premium"].fillna(0)
        return Symbols(page.add_working(f"{name}: price", prices, formula, MONEY))

    def constant(self, name: str, value: float) -> Symbols:
        if name not in self.parameters:
            style = "0.00%" if name in _SHARES else "General"
            self.parameters[name] = Parameter(self._names.new(name), value, style)
        self._in_step.append(self.parameters[name].name)
        return Symbols(self.parameters[name].name)

    def step(self, name: str, value: Symbols) -> Symbols:
        style, formula = MONEY, value.text
        if name == "premium" and self.decimals is not None:
            style = f"#,##0.{'0' * self.decimals}".removesuffix(".")
        if used := self._in_step:  # A blank would count as zero, and MAX would pass over text.
            formula, self._in_step = f"IF(COUNT({','.join(used)})={len(used)},{value},NA())", []
        return Symbols(self.page.add(name, self.results.steps[name], formula, style))

    def hold(self, value: Symbols, column: str, low: Bound, high: Bound) -> Symbols:
        current, held = Symbols(self.page.inputs[column]), value.text
        held = held if low is None else f"MAX({held},{low(current)})"
        held = held if high is None else f"MIN({held},{high(current)})"
        is_usable = f"AND(ISNUMBER({current}),{current}>0)"
        return Symbols(f"IF(ISBLANK({current}),{value},IF({is_usable},{held},NA()))")

    def at_least(self, value: Symbols, minimum: Symbols) -> Symbols:
        return Symbols(f"MAX({value},{minimum})")

    def round(self, value: Symbols, decimals: int, way: Way = "nearest") -> Symbols:
        function = {"nearest": "ROUND", "up": "ROUNDUP", "down": "ROUNDDOWN"}[way]
        return Symbols(f"{function}({value / NUDGE if way == 'up' else value * NUDGE},{decimals})")
