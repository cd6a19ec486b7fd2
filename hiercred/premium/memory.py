"""A premium's operations on rows in memory. They refuse a row that has no price."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.labels import Coded
from hiercred.errors import DataError, preview
from hiercred.portfolio.table import describe_rows
from hiercred.tariff import pricing
from hiercred.tariff.cautions import Told
from hiercred.tariff.export.arithmetic import NO, YES, round_half_up
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan


class InMemory:
    """The `Arithmetic` of numpy."""

    def __init__(self, rows: Columns, unseen: str = "parent") -> None:
        self.rows, self.unseen = rows, unseen
        self._told: Told = set()

    def tariff(self, name: str, plan: Plan, cover: str | None = None) -> Floats:
        bought = None if cover is None else _read_flags(self.rows, cover)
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

    def hold(self, value: Floats, column: str, low: float | None, high: float | None) -> Floats:
        current = self.rows.numbers(column)
        if (faulty := (current <= 0) | np.isinf(current)).any():
            raise DataError(
                f"The current premium {column!r} is zero, negative or infinite in "
                f"{describe_rows(self.rows.frame.index, faulty)}, so a change from it has no "
                "meaning. Leave it blank where there is no current premium, as for new business."
            )
        # Where the current premium is blank, fmax and fmin pass the value through.
        value = value if low is None else np.fmax(value, current * low)
        return value if high is None else np.fmin(value, current * high)

    def at_least(self, value: Floats, minimum: float) -> Floats:
        return np.maximum(value, minimum)

    def round(self, value: Floats, decimals: int) -> Floats:
        return round_half_up(value, decimals, np.floor)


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
    meanings = np.append(np.select([words.isin(YES), words.isin(NO)], [1, 0], -1), -1)
    flags = meanings.astype(np.int8)[column.codes]
    if (faulty := flags < 0).any():
        values = rows.frame[name][faulty]
        problem = "is missing" if values.isna().all() else "is neither yes nor no"
        raise DataError(
            f"The cover flag {name!r} {problem} in {describe_rows(rows.frame.index, faulty)}: "
            f'{preview(values.unique())}. Give each row True or False, 1 or 0, or "yes" or "no".'
        )
    return flags == 1
