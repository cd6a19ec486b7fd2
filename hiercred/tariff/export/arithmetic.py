"""What an engine must be able to do, so that a formula over tariffs is written only once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

from hiercred.arrays import Floats
from hiercred.tariff.keys import Columns
from hiercred.tariff.plan import Plan

# Every engine reads a cover flag by writing it as text, in lower case and without outer spaces.
YES = ("true", "yes", "y", "1", "1.0", "1.00")
NO = ("false", "no", "n", "0", "0.0", "0.00")
# Binary arithmetic may leave 115.115 as 115.11499999999998. Premiums are raised by this factor
# before they are rounded, so that a half goes up in every engine, as it does on paper.
NUDGE = 1 + 1e-13


class Arithmetic(Protocol):
    """An engine's operations. Each gives one value per row, to which +, -, * and / apply.

    A row without a price is refused in memory, and stays null through every step elsewhere.
    """

    def tariff(self, name: str, plan: Plan, cover: str | None = None) -> Any:
        """Price a tariff. The price is zero where the column ``cover`` says no."""

    def constant(self, name: str, value: float) -> Any:
        """Give a parameter of the formula, which a workbook keeps in a named cell."""

    def step(self, name: str, value: Any) -> Any:
        """Name a value that a reader may want to see, and give it back."""

    def hold(self, value: Any, column: str, low: Any, high: Any) -> Any:
        """Keep the value between two multiples of a column, wherever that is not blank.

        Either multiple may be None. A row has no price if the column is not above zero.
        """

    def at_least(self, value: Any, minimum: Any) -> Any: ...

    def round(self, value: Any, decimals: int) -> Any:
        """Multiply by `NUDGE`, and round a half up."""


class Calculation(Protocol):
    """A tariff or a premium, as the engines see it."""

    @property
    def plans(self) -> Sequence[Plan]: ...

    @property
    def columns(self) -> list[str]: ...

    @property
    def amounts(self) -> list[str]:
        """The columns that must hold numbers, besides those that the tables read."""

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


def round_half_up(value: Any, decimals: int, floor: Any) -> Any:
    """Round with an engine's ``floor``, since the engines' own rounding differs at a half."""
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return floor(value * NUDGE / scale + 0.5) * scale
    return floor(value * NUDGE * scale + 0.5) / scale
