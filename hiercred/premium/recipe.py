"""Everything that a premium knows, as plain frozen data, and its one formula."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

from hiercred.arrays import Floats
from hiercred.io.headings import distinct
from hiercred.premium.memory import InMemory
from hiercred.tariff import pricing
from hiercred.tariff.export.arithmetic import Arithmetic
from hiercred.tariff.export.engines import columns_without_blanks
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan

STEPS = ("risk", "technical", "balanced", "limited", "floored", "premium")
LIMITS = ("lower limit", "upper limit", "minimum")


@dataclass(frozen=True, kw_only=True)
class Peril:
    plan: Plan
    cover: str | None  # the column that says whether it is bought
    trend: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What the formula does to a book. The arrays have an entry for each of `LIMITS`."""

    rows: int
    exposure: float
    technical: float
    total: float
    policies_held: Floats
    exposure_held: Floats
    cost: Floats  # the premium that is given up; negative where premiums are raised


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The `Calculation` of a premium."""

    perils: dict[str, Peril]
    fixed: float
    variable: float
    current: str | None
    limits: tuple[float | None, float | None] | None
    minimum: float | None
    decimals: int | None
    off_balance: float = 1.0
    outcome: Outcome | None = None  # on the book that it was balanced on

    @property
    def plans(self) -> list[Plan]:
        return [peril.plan for peril in self.perils.values()]

    @property
    def amounts(self) -> list[str]:
        return [] if self.current is None else [self.current]

    @property
    def columns(self) -> list[str]:
        keys = [column for plan in self.plans for column in plan.columns]
        covers = [peril.cover for peril in self.perils.values() if peril.cover is not None]
        return list(dict.fromkeys([*keys, *covers, *self.amounts]))

    @property
    def optional(self) -> set[str]:
        always = [peril.plan for peril in self.perils.values() if peril.cover is None]
        return set(self.columns).difference(*map(columns_without_blanks, always))

    @property
    def units(self) -> list[str]:
        """The columns that every peril's price is proportional to."""
        return sorted(set.intersection(*(set(plan.units) for plan in self.plans)))

    @property
    def headings(self) -> dict[str, str]:
        """Each peril's heading beside those of the steps."""
        return distinct(self.perils, {*STEPS, "held", "unseen", "quote"}, "peril")

    def with_terms(self, terms: Iterable[str]) -> Recipe:
        """Let each peril look up only these of its tables that have a default."""
        wanted = [terms] if isinstance(terms, str) else list(terms)
        tables = {n: t for plan in self.plans for n, t in plan.tables.items() if t.has_default}
        pricing.with_terms(Plan(base_rate=1, tables=tables), wanted)  # This checks the names.
        perils = {}
        for name, peril in self.perils.items():
            own = [n for n, t in peril.plan.tables.items() if t.has_default and n in wanted]
            perils[name] = replace(peril, plan=pricing.with_terms(peril.plan, own))
        return replace(self, perils=perils)

    def premiums(self, rows: Columns) -> Floats:
        return self.express(InMemory(rows))

    def express(self, arithmetic: Arithmetic) -> Any:
        """Every engine runs these operations in this order, so they agree to the last digits."""
        return self.charge(arithmetic, self.technical(arithmetic))

    def technical(self, arithmetic: Arithmetic) -> Any:
        constant, step, headings = arithmetic.constant, arithmetic.step, self.headings
        costs = (
            step(
                headings[name],
                arithmetic.tariff(name, peril.plan, peril.cover)
                * constant(f"Trend of {name}", peril.trend),
            )
            for name, peril in self.perils.items()
        )
        loaded = step("risk", reduce(add, costs)) + constant("Fixed expense", self.fixed)
        return step("technical", loaded / (1 - constant("Variable expense", self.variable)))

    def charge(self, arithmetic: Arithmetic, technical: Any) -> Any:
        """Go on from the technical premium to the one that is charged."""
        constant, step = arithmetic.constant, arithmetic.step
        premium = step("balanced", technical * constant("Off-balance", self.off_balance))
        if self.current is not None and self.limits is not None:
            low, high = (
                None if limit is None else 1 + constant(name, limit)
                for name, limit in zip(("Lower limit", "Upper limit"), self.limits, strict=True)
            )
            premium = arithmetic.hold(premium, self.current, low, high)
        premium = step("limited", premium)
        if self.minimum is not None:
            premium = arithmetic.at_least(premium, constant("Minimum premium", self.minimum))
        premium = step("floored", premium)
        if self.decimals is not None:
            premium = arithmetic.round(premium, self.decimals)
        return step("premium", premium)
