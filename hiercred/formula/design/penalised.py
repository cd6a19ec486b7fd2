"""What smooth terms and shrunk tables share: arguments, a penalty, and columns that stay coded."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

from hiercred.arrays import Floats
from hiercred.formula.design.variables import Flaw, Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Patterns, Points
from hiercred.formula.matrices.bundles import PenalisedColumns
from hiercred.formula.matrices.indexed import CHUNK
from hiercred.formula.matrices.matrix import Penalty
from hiercred.formula.syntax.penalised_call import PenalisedCall, read_call


@dataclass(frozen=True)
class PatternSizes:
    """What each pattern holds."""

    counts: Floats  # of rows
    weights: Floats
    claims: Floats | None  # the rows with a claim; None where no term needs them
    _by_point: dict[Points, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    def at(self, points: Points) -> tuple[Floats, Floats]:
        """Each point's rows and weight. They are kept, since one column serves in many terms."""
        if points not in self._by_point:
            self._by_point[points] = points.totals(self.counts), points.totals(self.weights)
        return self._by_point[points]


@dataclass(frozen=True, kw_only=True)
class PenalisedVariable(Variable, ABC):
    """The one variable of a term ``s(...)`` or ``shrink(...)``."""

    @property
    def size(self) -> int:
        return self.width

    @property
    def call(self) -> PenalisedCall:
        return read_call(self.expression)

    @property
    @abstractmethod
    def arguments(self) -> list[Variable]:
        """What the fit learnt of each argument, such as log(x) in s(log(x))."""

    @property
    @abstractmethod
    def usual_ranges(self) -> list[tuple[float, float] | None]:
        """For each argument that is a number, the limits beyond which a value is suspect."""

    @abstractmethod
    def columns_on(self, patterns: Patterns) -> tuple[PenalisedColumns, Flaw | None]:
        """The term's columns of the design matrix, and the rows that cannot be priced."""

    @abstractmethod
    def extremes(self, coefficients: Floats) -> tuple[float, float]:
        """The term's lowest and highest log relativity, for a summary."""

    @abstractmethod
    def penalties(self, start: int) -> list[Penalty]:
        """The term's penalties, if its first column stands at ``start``."""


def on_rows(flaw: Flaw | None, points: Points, patterns: Patterns) -> Flaw | None:
    """A flaw of some points as a flaw of the rows."""
    if flaw is None:
        return None
    return replace(flaw, where=patterns.to_rows(points.to_patterns(flaw.where)))


def points_of(expression: Expression, patterns: Patterns) -> Points:
    """The distinct values of the expression's columns, if they are few enough to pay."""
    return patterns.points(expression.columns, CHUNK)
