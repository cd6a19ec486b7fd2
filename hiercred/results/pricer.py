"""All that the analysis asks of a model: that it prices rows, and names what it prices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from hiercred.arrays import Floats
from hiercred.formula.syntax.parse import Formula


@dataclass(frozen=True)
class GrandTotals:
    """Σwy and Σwŷ."""

    observed: float
    predicted: float


@dataclass(frozen=True, kw_only=True)
class Target:
    """What a model's premiums estimate, and how it reads rows. None is what it does not say."""

    response: str | None = None  # as on the left of a formula
    weights: str | None = None  # the column's name
    missing: str = "raise"
    power: float | None = None  # of the deviance that suits the model
    family: str | None = None  # a binomial or a negative binomial has a deviance of its own
    theta: float | None = None
    columns: tuple[str, ...] | None = None  # the columns that it prices from
    offsets: tuple[str, ...] = ()  # the columns of its offsets, which may hold an exposure
    formula: Formula | None = None
    totals: GrandTotals | None = None  # over the rows that it was fitted on
    # For weights that were an array: it gives them for the fitted rows, and refuses other data.
    recall_weights: Callable[[Any], Floats] | None = None

    def weights_for(self, source: Any) -> Any:
        """The weights of these data, as a fitting function takes them."""
        return self.weights if self.recall_weights is None else self.recall_weights(source)


class Pricer(Protocol):
    def predict(self, data: Any) -> pd.Series: ...

    def _target(self) -> Target: ...


class Refittable(Pricer, Protocol):
    """What cross-validation asks besides."""

    def refit(self, data: Any, *, weights: Any = None) -> Refittable: ...

    def _price_what_can_be(self, frame: pd.DataFrame) -> Floats:
        """Premiums, with NaN for each row that `predict` would refuse."""
