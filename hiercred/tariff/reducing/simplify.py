"""Find a tariff with few lines, whose premiums stay within a tolerance.

Every line of every table has one price. At a given price each table takes the version that loses
least, after paying for its lines. The price is raised for as long as the premiums stay close.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import HiercredError
from hiercred.models.common.arguments import is_number
from hiercred.tariff import pricing
from hiercred.tariff.book import Book, book_of, departures
from hiercred.tariff.keys import Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.partition import worth
from hiercred.tariff.plan import Plan, Selection
from hiercred.tariff.reducing.drop import recorded, removal, total_premium
from hiercred.tariff.reducing.joining import Joiner, Version
from hiercred.tariff.reducing.pieces import cut_up

_PRICES = (1e-14, 1.0)  # of a line, as shares of the total premium
_PRECISION = 1.02  # The search ends when it knows the price to within this factor.
_SEARCHES = 4
_ENOUGH = 0.95  # the share of the tolerance that is not worth another search once it is spent
_ROUNDING_ERROR = 1e-12
# A shrunk table of so few lines lists all its labels, so that any engine can tell a slip from them.
_FEW_LINES = 30


@dataclass(frozen=True)
class _TableOutcome:
    """What becomes of one table."""

    version: Version | None  # None if it goes
    ratio: Floats  # of each case's new premium to its old one, but for the base rate
    base: int | None = None  # the line that becomes 1
    relativity: Floats | None = None  # on that base, and rounded

    @property
    def lines(self) -> int:
        return 0 if self.version is None else int(self.version.table.listed().sum())


class _Simplifier:
    """The versions of one table."""

    def __init__(self, plan: Plan, name: str, book: Book, shares: Floats, tolerance: float) -> None:
        self.table = table = plan.tables[name]
        self.pieces = pieces = cut_up(plan, name, book.rows, shares, tolerance)
        self._tolerance = tolerance + _ROUNDING_ERROR
        self._decimals = None if plan.origin is None else plan.origin.decimals
        self._before = table.relativity[pieces.case_line]
        self._premiums = sum_by(pieces.case, shares, len(self._before))
        self._stakes = self._premiums / np.where(self._before > 0, self._before, 1)
        self.exposure = sum_by(pieces.case, book.exposure(plan), len(self._before))

        parents = {plan.parent_table(other) for other in plan.tables}
        is_paired = name in parents or plan.parent_table(name) is not None
        is_zoned = any(g.table == name and g.groups for g in plan.groupings)
        self._may_join = not (is_paired or is_zoned)
        self.may_rebase = not (is_paired or name in plan.bounds or plan.set_lines(name).any())
        is_near = abs(pieces.unseen * self._stakes.sum() - 1) <= self._tolerance
        self._may_go = not (is_paired or pieces.is_fixed.any()) and bool(is_near.all())
        is_short = table.is_shrunk and len(table.keys) == 1 and table.size <= _FEW_LINES
        self._joiner = Joiner(pieces, not is_short, tolerance)
        self._chosen_base = self._find_chosen_base()

    def exact(self) -> _TableOutcome:
        """The table as it is, unless it is flat."""
        is_flat = self._may_go and np.ptp(self.table.relativity) == 0
        return self._outcome(None if is_flat else Version.unchanged(self.pieces))

    def at(self, price: float) -> _TableOutcome:
        versions: list[Version | None] = [None] if self._may_go else []
        versions.append(Version.unchanged(self.pieces))
        if self._may_join:
            joined = self._joiner.at(price)
            # If many levels took a far default, the base rate would hide it, at new levels' cost.
            if abs(self._stakes @ joined.table.relativity[joined.of_case] - 1) <= self._tolerance:
                versions.append(joined)
        return self._outcome(max(versions, key=lambda version: self._net(version, price)))

    def _net(self, version: Version | None, price: float) -> float:
        """What the version is worth, less the price of its lines."""
        if version is None:
            return float(worth(self._stakes.sum(), self._premiums.sum()))
        after = version.table.relativity[version.of_case]
        logs = np.log(after, out=np.zeros(len(after)), where=self._premiums > 0)
        gain = self._premiums @ (logs + 1) - self._stakes @ after
        return float(gain - price * version.table.listed().sum())

    def _outcome(self, version: Version | None) -> _TableOutcome:
        before = np.where(self._before > 0, self._before, 1)
        if version is None:
            return _TableOutcome(None, 1 / before)
        relativity, base = version.table.relativity, self._base(version)
        scale = 1.0 if base is None else relativity[base]
        relativity = self._rounded(relativity / scale, is_rebased=scale != 1)
        return _TableOutcome(
            version, scale * relativity[version.of_case] / before, base, relativity
        )

    def _rounded(self, relativity: Floats, is_rebased: bool) -> Floats:
        if self._decimals is None:
            return relativity
        rounded = np.maximum(
            relativity.round(self._decimals), 10.0**-self._decimals * (relativity > 0)
        )
        if is_rebased:
            return rounded
        old = self.table.relativity  # a selection may have more decimals, and so may its bounds
        return np.where(np.isin(relativity, old), relativity, rounded.clip(old.min(), old.max()))

    def _find_chosen_base(self) -> int | None:
        """A line that is 1 without being the most exposed, such as a random term's default."""
        table = self.table
        exposure = sum_by(self.pieces.case_line, self.exposure, len(table.relativity))
        is_one = table.relativity == 1
        if table.has_default and is_one[-1]:
            return None if table.is_shrunk else table.size
        if not is_one.any() or is_one[table.as_base(exposure).argmax()]:
            return None
        return int(np.where(is_one, exposure, -1).argmax())

    def _base(self, version: Version) -> int | None:
        if not self.may_rebase:
            return None
        if self._chosen_base is not None:
            return int(version.of_line[self._chosen_base])
        relativity = version.table.relativity
        exposure = sum_by(version.of_case, self.exposure, len(relativity))
        return int(version.table.as_base(exposure * (relativity > 0)).argmax())


_Outcomes = dict[str, _TableOutcome]


@dataclass(frozen=True)
class _PriceSearch:
    simplifiers: dict[str, _Simplifier]
    shares: Floats  # each row's, of the premium
    exposure: Floats  # each row's share of it, or zero for a row without a premium
    tolerance: float

    def best(self) -> _Outcomes:
        best = {name: own.exact() for name, own in self.simplifiers.items()}
        if self.departure(best) > self.tolerance / 2:  # rounding on a new base would cost too much
            for own in self.simplifiers.values():
                own.may_rebase = False
            best = {name: own.exact() for name, own in self.simplifiers.items()}
        # One table's next step may be too large, though the others could go on. They do so then.
        free, low = list(best), _PRICES[0] / _PRECISION
        for _ in range(_SEARCHES):
            best, beyond, low = self._raise_price(best, free, low)
            if beyond is None or self.departure(best) >= _ENOUGH * self.tolerance:
                break
            free = [name for name in free if beyond[name].lines == best[name].lines]
        return best

    def _raise_price(
        self, best: _Outcomes, free: Collection[str], low: float
    ) -> tuple[_Outcomes, _Outcomes | None, float]:
        """Bisect. Give the last outcomes within the tolerance, the next beyond, and the price."""
        high, beyond = _PRICES[1], None
        while high > _PRECISION * low:
            price = float(np.sqrt(low * high))
            tried = best | {name: self.simplifiers[name].at(price) for name in free}
            if self.departure(tried) <= self.tolerance:
                best, low = tried, price
            else:
                beyond, high = tried, price
        return best, beyond, low

    def departure(self, outcomes: _Outcomes) -> float:
        """The mean share by which premiums move: by exposure or by premium, whichever is more."""
        ratio = np.ones(len(self.shares))
        for name, outcome in outcomes.items():
            ratio *= outcome.ratio.take(self.simplifiers[name].pieces.case)
        moved = abs(ratio / (self.shares @ ratio) - 1)
        return float(max(self.shares @ moved, self.exposure @ moved))


def simplify(plan: Plan, data: Any, tolerance: Any, weights: Any) -> Plan:
    if not (is_number(tolerance) and 0 <= tolerance < 1):
        raise HiercredError(
            f"tolerance must be a share from 0 to below 1, such as 0.01 for 1%, not {tolerance!r}."
        )
    book = book_of(plan, data, weights, "Tariff.simplify")
    before, exposure = pricing.premiums(plan, book.rows), book.exposure(plan)
    total = total_premium(before, book.weights)
    shares = book.weights * before / total
    simplifiers = {
        name: _Simplifier(plan, name, book, shares, float(tolerance))
        for name, table in plan.tables.items()
        if table.size and not table.is_per_unit
    }
    priced = exposure * (before > 0) / exposure.sum()
    outcomes = _PriceSearch(simplifiers, shares, priced, float(tolerance) + _ROUNDING_ERROR).best()
    empty = [name for name, table in plan.tables.items() if not table.size and table.relativity[0]]
    outcomes |= dict.fromkeys(empty, _TableOutcome(None, np.ones(1)))  # they have only a default

    simple = _applied(plan, outcomes, simplifiers)
    after = pricing.premiums(simple, book.rows, quiet=True)
    scale = total / float(book.weights @ after)
    tables = {
        name: pricing.with_stakes(table, book.rows, scale * book.weights * after)
        for name, table in simple.tables.items()
    }
    simple = replace(simple, base_rate=plan.base_rate * scale, tables=tables)
    return recorded(plan, simple, "simplified", departures(before, scale * after), exposure)


def _applied(plan: Plan, outcomes: _Outcomes, simplifiers: dict[str, _Simplifier]) -> Plan:
    """The plan with the new tables and their history, on the old base rate."""
    tables, steps = dict(plan.tables), []
    for name, outcome in outcomes.items():
        if outcome.version is None:
            del tables[name]
            steps.append(removal(plan, name, "simplified"))
        else:
            tables[name] = _with_details(plan, simplifiers[name], outcome)
            steps += _history(plan, name, outcome)
    rest = plan.without([n for n in outcomes if not _has_same_lines(plan.tables[n], outcomes[n])])
    return replace(
        rest.with_tables(tables),
        selections=(*rest.selections, *steps),
        bounds={name: limits for name, limits in plan.bounds.items() if name in tables},
    )


def _has_same_lines(old: Lookup, outcome: _TableOutcome) -> bool:
    if outcome.version is None:
        return False
    return outcome.version.table is old or all(isinstance(key, Labels) for key in old.keys)


def _with_details(plan: Plan, own: _Simplifier, outcome: _TableOutcome) -> Lookup:
    version, relativity = outcome.version, outcome.relativity
    assert version is not None and relativity is not None
    details = pd.DataFrame(index=pd.RangeIndex(len(relativity)))
    if _has_same_lines(own.table, outcome):
        details = own.table.details.copy()
        parts = [] if plan.origin is None else list(details.filter(plan.origin.formulas))
        if parts and outcome.base is not None:
            details[parts] /= details[parts].iloc[outcome.base]
    details["exposure"] = sum_by(version.of_case, own.exposure, len(relativity))
    return replace(version.table, relativity=relativity, details=details)


def _history(plan: Plan, name: str, outcome: _TableOutcome) -> list[Selection]:
    """The old lines that moved, the new ones that were selected, and those that were rebased."""
    old, version, rebased = plan.tables[name], outcome.version, outcome.relativity
    assert version is not None and rebased is not None
    is_relined, scale = not _has_same_lines(old, outcome), 1.0
    if outcome.base is not None:
        scale = version.table.relativity[outcome.base]
    joined = rebased if scale == 1 else version.table.relativity

    def change(reason: str, lines: Codes, before: Floats, after: Floats) -> Selection:
        return Selection(
            step=plan.next_step,
            table=name,
            reason=reason,
            lines=lines,
            before=before[lines],
            after=after[lines],
            former=old if is_relined and reason == "simplified" else None,
        )

    after = joined[version.of_line]
    kept = np.unique(version.of_line[plan.set_lines(name) & is_relined])
    steps = [
        change("simplified", np.flatnonzero(after != old.relativity), old.relativity, after),
        change("kept", kept, rebased, rebased),
        change("rebased", np.flatnonzero(version.table.listed() & (scale != 1)), joined, rebased),
    ]
    return [step for step in steps if len(step.lines)]
