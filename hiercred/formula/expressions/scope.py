"""What one evaluation of an expression learns from the rows, or recalls from the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.errors import Note

State = dict[str, Any]  # plain numbers, so that it can be saved


@dataclass(frozen=True)
class Flaw:
    """Entries that cannot be priced, and the words to go before and after their description."""

    where: Mask
    problem: str
    remedy: str


@dataclass(kw_only=True)
class Scope:
    """Functions ask for their states and orders by turns, so a price finds those of its fit."""

    name: str
    states: list[State] | None = None  # None for a response, which keeps nothing
    orders: dict[int, pd.Index] = field(default_factory=dict)  # by the turn of the request
    counts: Floats | None = None  # the rows that each entry stands for; given only to learn
    steps: list[Floats] | None = None  # if given, it collects each value that moves in steps
    flaws: list[Flaw] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    _states_asked: int = 0
    _orders_asked: int = 0

    @property
    def is_pricing(self) -> bool:
        """Whether the rows are new ones, which may show only some of the labels and types."""
        return self.states is not None and self.counts is None

    def state(self, function: str, learn: Callable[[Floats], State]) -> State:
        """The next state. ``learn`` gets the counts."""
        if self.states is None:
            raise ValueError(f"{function}() is for covariates only")
        if self.counts is not None:
            self.states.append(learn(self.counts))
        self._states_asked += 1
        return self.states[self._states_asked - 1]

    def order(self, learn: Callable[[], pd.Index | None]) -> pd.Index | None:
        """The next list of labels that the fit saw, if it kept one at this turn."""
        turn, self._orders_asked = self._orders_asked, self._orders_asked + 1
        if not self.is_pricing and (labels := learn()) is not None:
            if self.states is None:
                raise ValueError("a factor is for covariates only")
            self.orders[turn] = labels
        return self.orders.get(turn)

    def step(self, value: Any) -> Any:
        """Pass on a value that is constant between its jumps."""
        if self.steps is not None and np.ndim(value) == 1:
            self.steps.append(np.asarray(value, float))
        return value

    def refuse(self, where: Mask, problem: str, remedy: str) -> None:
        """Mark the entries that have no value."""
        if where.any():
            self.flaws.append(Flaw(where, f"{self.name} {problem}", remedy))

    def flaw(self) -> Flaw | None:
        """All the marked entries, in the words for the first cause."""
        if not self.flaws:
            return None
        return replace(self.flaws[0], where=np.logical_or.reduce([f.where for f in self.flaws]))
