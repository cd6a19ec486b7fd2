"""A premium's operations on rows in memory. They refuse a row that has no price."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.labels import Coded
from hiercred.errors import DataError, preview, warn
from hiercred.portfolio.table import describe_rows
from hiercred.tariff import pricing
from hiercred.tariff.cautions import Told
from hiercred.tariff.export.arithmetic import (
    NO_PATTERN,
    YES_PATTERN,
    Bound,
    ColumnTest,
    Way,
    round_with,
)
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan


class InMemory:
    """The `Arithmetic` of numpy."""

    def __init__(self, rows: Columns, unseen: str = "parent") -> None:
        self.rows, self.unseen = rows, unseen
        self._told: Told = set()

    def flag(self, column: str) -> Floats:
        return _read_flags(self.rows, column).astype(float)

    def compare(self, comparison: ColumnTest) -> Floats:
        plan = Plan(base_rate=1.0, tables={comparison.column: comparison.table})
        try:
            return pricing.premiums(plan, self.rows, quiet=True)
        except DataError as error:
            raise DataError(f"It is not known who has bought a peril. {error}") from None

    def tariff(self, name: str, plan: Plan, bought: Floats | None = None) -> Floats:
        try:
            if bought is None or bought.all():
                return self._price(name, plan, self.rows, slice(None))
            prices, buyers = np.zeros(len(self.rows)), np.flatnonzero(bought)
            prices[buyers] = self._price(name, plan, _Buyers(self.rows, plan, buyers), buyers)
        except DataError as error:
            raise DataError(f"The peril {name!r} has no price. {error}") from None
        return prices

    def _price(self, name: str, plan: Plan, rows: Columns, where: Codes | slice) -> Floats:
        return pricing.premiums(plan, rows, self.unseen, told=self._told)

    def constant(self, name: str, value: float) -> float:
        return value

    def step(self, name: str, value: Floats) -> Floats:
        return value

    def hold(self, value: Floats, column: str, low: Bound, high: Bound) -> Floats:
        current = self.rows.numbers(column)
        if (faulty := (current <= 0) | np.isinf(current)).any():
            raise DataError(
                f"The current premium {column!r} is zero, negative or infinite in "
                f"{describe_rows(self.rows.frame.index, faulty)}, so a change from it has no "
                "meaning. Leave it blank where there is no current premium, as for new business."
            )
        least = -np.inf if low is None else low(current)
        most = np.inf if high is None else high(current)
        if np.any(crossed := least > most) and ("limits", column) not in self._told:
            self._told.add(("limits", column))
            warn(
                "No rounded premium lies within the limits of "
                f"{describe_rows(self.rows.frame.index, np.asarray(crossed))}. They keep to the "
                "upper limit, and fall below the lower one. Widen the limits, or round less."
            )
        # Where the current premium is blank, fmax and fmin pass the value through.
        return np.fmin(np.fmax(value, least), most)

    def at_least(self, value: Floats, minimum: float) -> Floats:
        return np.maximum(value, minimum)

    def round(self, value: Floats, decimals: int, way: Way = "nearest") -> Floats:
        return round_with(np.floor, np.ceil, value, decimals, way)


class Recorded(InMemory):
    """The same operations, which keep every step and each peril's relativities."""

    def __init__(self, rows: Columns) -> None:
        super().__init__(rows)
        self.steps: dict[str, Floats] = {}
        self.workings: dict[str, pd.DataFrame] = {}  # These are blank where a peril is not bought.

    def _price(self, name: str, plan: Plan, rows: Columns, where: Codes | slice) -> Floats:
        parts, positions = pricing.explain(plan, rows, self._told), pd.RangeIndex(len(self.rows))
        self.workings[name] = parts.set_axis(positions[where]).reindex(positions)
        return parts["premium"].to_numpy()

    def step(self, name: str, value: Floats) -> Floats:
        self.steps[name] = value
        return value


class _Buyers(Columns):
    """The rows that have bought a peril. They share the labels' codes with the other perils."""

    def __init__(self, rows: Columns, plan: Plan, buyers: Codes) -> None:
        super().__init__(rows.frame[plan.columns].take(buyers))
        self._rows, self._buyers = rows, buyers

    def coded(self, name: str) -> Coded:
        if name not in self._coded:
            self._coded[name] = self._rows.coded(name).take(self._buyers)
        return self._coded[name]


def _read_flags(rows: Columns, name: str) -> Mask:
    if rows.frame[name].dtype == bool:
        return rows.frame[name].to_numpy()
    column = rows.coded(name)
    words = column.labels.astype(str).str.strip(" ").str.lower()
    # A missing value has the code -1, and so takes the last place.
    yes, no = (np.asarray(words.str.fullmatch(each), bool) for each in (YES_PATTERN, NO_PATTERN))
    meanings = np.append(np.select([yes, no], [1, 0], -1), -1)
    flags = meanings.astype(np.int8)[column.codes]
    if (faulty := flags < 0).any():
        values = rows.frame[name][faulty]
        problem = "is missing" if values.isna().all() else "is neither yes nor no"
        raise DataError(
            f"The cover flag {name!r} {problem} in {describe_rows(rows.frame.index, faulty)}: "
            f'{preview(values.unique())}. Give each row True or False, 1 or 0, or "yes" or "no".'
        )
    return flags == 1
