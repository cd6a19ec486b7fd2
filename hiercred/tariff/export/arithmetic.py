"""What an engine must be able to do, so that a formula over tariffs is written only once."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.tariff.keys import Bands, Columns, Key, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

# Every engine reads a cover flag by writing it as text, in lower case and without outer spaces.
# A 1 or a 0 may have a point and any number of zeros after it, and Spark writes such a 0 as 0e-10.
YES = ("true", "yes", "y", "1")
NO = ("false", "no", "n", "0")
YES_PATTERN = "|".join([*YES, r"1\.0*"])
NO_PATTERN = "|".join([*NO, r"0\.0*", "0e-.*"])
# Binary arithmetic may leave 115.115 as 115.11499999999998. Premiums are moved by this factor
# before they are rounded, so that every engine rounds them as one would on paper.
NUDGE = 1 + 1e-13
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

Way = Literal["nearest", "up", "down"]
Bound = Callable[[Any], Any] | None  # from a column's value to a limit on the premium


@dataclass(frozen=True)
class ColumnTest:
    """A test of a column: whether it is "in" some labels, or how it lies to one number."""

    column: str
    symbol: str
    values: tuple[Any, ...]

    @property
    def table(self) -> Lookup:
        """The test as a table of ones and zeros, so that it reads its column as a tariff would."""
        key: Key
        if self.symbol == "in":
            key = Labels(self.column, pd.Index(self.values))
            results = [*[True] * len(key), False]
        else:
            edge = np.array(self.values, float)
            key = Bands(self.column, edge, special=edge)
            results = [_ORDERS[self.symbol](side, 0) for side in (-1, 1, 0)]
        codes = np.arange(len(key), dtype=np.int32)[:, None]
        return Lookup(
            keys=(key,),
            first=codes,
            last=codes,
            relativity=np.array(results, float),
            has_default=len(results) > len(key),
            details=pd.DataFrame(index=pd.RangeIndex(len(results))),
        )


class Arithmetic(Protocol):
    """An engine's operations. Each gives one value per row, to which +, -, * and / apply.

    A row without a price is refused in memory, and stays null through every step elsewhere.
    """

    def flag(self, column: str) -> Any:
        """Give 1 where the column says yes, and 0 where it says no."""

    def compare(self, comparison: ColumnTest) -> Any:
        """Give 1 where it holds, and 0 where it does not."""

    def tariff(self, name: str, plan: Plan, bought: Any = None) -> Any:
        """Price a tariff. The price is zero where ``bought`` is 0."""

    def constant(self, name: str, value: float) -> Any:
        """Give a parameter of the formula, which a workbook keeps in a named cell."""

    def step(self, name: str, value: Any) -> Any:
        """Name a value that a reader may want to see, and give it back."""

    def hold(self, value: Any, column: str, low: Bound, high: Bound) -> Any:
        """Keep the value between the limits that a column gives, wherever that is not blank.

        If the limits cross, the upper one prevails. A row has no price if the column is not above
        zero.
        """

    def at_least(self, value: Any, minimum: Any) -> Any: ...

    def round(self, value: Any, decimals: int, way: Way = "nearest") -> Any:
        """Round as `round_with` does. The value may be a constant."""


class Calculation(Protocol):
    """A tariff or a premium, as the engines see it."""

    @property
    def plans(self) -> Sequence[Plan]: ...

    @property
    def columns(self) -> list[str]: ...

    @property
    def other_keys(self) -> list[Key]:
        """How it reads the columns whose type matters, besides those of the tables."""

    @property
    def optional(self) -> set[str]:
        """The columns in which a row with a price may be blank."""

    def premiums(self, rows: Columns) -> Floats: ...

    def express(self, arithmetic: Arithmetic) -> Any:
        """Work out the premium with an engine's operations."""


@dataclass(frozen=True)
class Symbols:
    """An expression in SQL or in a spreadsheet. Operators on it write a longer expression."""

    text: str
    is_sum: bool = False  # it needs brackets as a factor
    plus: ClassVar[str] = " + "

    @staticmethod
    def number(value: float) -> str:
        return repr(float(value)).removesuffix(".0").upper()

    @classmethod
    def of(cls, value: Self | float) -> Self:
        return cls(cls.number(value)) if isinstance(value, int | float) else value

    def __str__(self) -> str:
        return self.text

    def _factor(self) -> str:
        return f"({self})" if self.is_sum else self.text

    def __add__(self, other: Self | float) -> Self:
        text = f"{self}{self.plus}{self.of(other)._factor()}"
        return self if other == 0 else type(self)(text, is_sum=True)

    def __radd__(self, other: float) -> Self:
        return self.of(other) + self

    def __rsub__(self, other: float) -> Self:
        return type(self)(f"{self.of(other)} - {self._factor()}", is_sum=True)

    def __mul__(self, other: Self | float) -> Self:
        return self if other == 1 else type(self)(f"{self._factor()} * {self.of(other)._factor()}")

    def __truediv__(self, other: Self | float) -> Self:
        return self if other == 1 else type(self)(f"{self._factor()} / {self.of(other)._factor()}")


def round_with(floor: Any, ceil: Any, value: Any, decimals: int, way: Way) -> Any:
    """Round by an engine's floor and ceiling, since their own rounding differs at a half.

    The nearest to a half is the value above it.
    """
    scale = 10.0 ** abs(decimals)
    value = value / NUDGE if way == "up" else value * NUDGE
    value = value / scale if decimals < 0 else value * scale
    whole = ceil(value) if way == "up" else floor(value + 0.5 if way == "nearest" else value)
    return whole * scale if decimals < 0 else whole / scale
