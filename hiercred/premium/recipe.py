"""Everything that a premium knows, as plain frozen data, and its one formula."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import starmap
from operator import add
from typing import Any

from hiercred.arrays import Floats
from hiercred.io.headings import distinct
from hiercred.premium.covers import Cover
from hiercred.premium.memory import InMemory
from hiercred.tariff import pricing
from hiercred.tariff.export.arithmetic import Arithmetic, Bound, Way
from hiercred.tariff.export.engines import columns_without_blanks
from hiercred.tariff.keys import Columns, Key, PerUnit
from hiercred.tariff.plan import Plan

STEPS = ("risk", "technical", "balanced", "limited", "floored", "premium")
LIMITS = ("lower limit", "upper limit", "minimum")
ROUNDINGS = ("nearest", "within")


@dataclass(frozen=True, kw_only=True)
class Peril:
    plan: Plan
    cover: Cover | None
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
    # The policies whose nearest rounded premium lies past a limit or the minimum, if that is known.
    rounded_past: int | None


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
    rounding: str = "nearest"  # one of ROUNDINGS
    off_balance: float = 1.0
    outcome: Outcome | None = None  # on the book that it was balanced on

    @property
    def plans(self) -> list[Plan]:
        return [peril.plan for peril in self.perils.values()]

    @property
    def covers(self) -> list[Cover]:
        return [peril.cover for peril in self.perils.values() if peril.cover is not None]

    @property
    def other_keys(self) -> list[Key]:
        compared = [each.table.keys[0] for cover in self.covers for each in cover.comparisons]
        return compared if self.current is None else [*compared, PerUnit(self.current)]

    @property
    def columns(self) -> list[str]:
        columns = [column for plan in self.plans for column in plan.columns]
        columns += [column for cover in self.covers for column in cover.columns]
        return list(dict.fromkeys(columns if self.current is None else [*columns, self.current]))

    @property
    def optional(self) -> set[str]:
        always = [peril.plan for peril in self.perils.values() if peril.cover is None]
        decisive = (cover.columns for cover in self.covers)
        return set(self.columns).difference(*map(columns_without_blanks, always), *decisive)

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

        def cost(name: str, peril: Peril) -> Any:
            bought = None if peril.cover is None else peril.cover.express(arithmetic)
            price = arithmetic.tariff(name, peril.plan, bought)
            return step(headings[name], price * constant(f"Trend of {name}", peril.trend))

        risk = step("risk", reduce(add, starmap(cost, self.perils.items())))
        loaded = risk + constant("Fixed expense", self.fixed)
        return step("technical", loaded / (1 - constant("Variable expense", self.variable)))

    def charge(self, arithmetic: Arithmetic, technical: Any) -> Any:
        """Go on from the technical premium to the one that is charged."""
        step = arithmetic.step
        premium = step("balanced", technical * arithmetic.constant("Off-balance", self.off_balance))
        premium = step("limited", self._limited(arithmetic, premium))
        premium = step("floored", self._floored(arithmetic, premium))
        if self.decimals is not None:
            premium = arithmetic.round(premium, self.decimals)
            if self.rounding == "within":  # The limits apply again, each rounded inward.
                premium = self._limited(arithmetic, premium, self.decimals)
                premium = self._floored(arithmetic, premium, self.decimals)
        return step("premium", premium)

    def _limited(self, arithmetic: Arithmetic, premium: Any, decimals: int | None = None) -> Any:
        if self.current is None or self.limits is None:
            return premium

        def bound(name: str, limit: float | None, way: Way) -> Bound:
            if limit is None:
                return None
            factor = 1 + arithmetic.constant(name, limit)
            if decimals is None:
                return lambda current: current * factor
            return lambda current: arithmetic.round(current * factor, decimals, way)

        low, high = self.limits
        least, most = bound("Lower limit", low, "up"), bound("Upper limit", high, "down")
        return arithmetic.hold(premium, self.current, least, most)

    def _floored(self, arithmetic: Arithmetic, premium: Any, decimals: int | None = None) -> Any:
        if self.minimum is None:
            return premium
        minimum = arithmetic.constant("Minimum premium", self.minimum)
        if decimals is not None:
            minimum = arithmetic.round(minimum, decimals, "up")
        return arithmetic.at_least(premium, minimum)
