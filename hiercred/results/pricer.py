"""All that the analysis asks of a model: that it prices rows, and names what it prices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Target:
    """What a model's premiums estimate."""

    response: str | None = None  # as on the left of a formula; None if the model does not say
    weights: str | None = None  # the column's name
    missing: str = "raise"


class Pricer(Protocol):
    def predict(self, data: Any) -> pd.Series: ...

    def _target(self) -> Target: ...
