"""The shrunk tables that a model could add, and the evidence for each."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence, Sized
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.glm.evidence import Evidence, table_evidence
from hiercred.formula.design.design import Design
from hiercred.formula.design.penalised import PatternSizes
from hiercred.formula.design.shrunk import (
    LearntAxis,
    TableAxis,
    are_independent,
    cell_codes,
    cell_count,
    learn_axis,
    table_root,
)
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Patterns
from hiercred.formula.matrices.indexed import dense, tabulate
from hiercred.formula.syntax.parse import Formula, parse_expression
from hiercred.models.main_effects.columns import FEWEST_VALUES, written
from hiercred.searching.axes import Argument

MOST_CELLS = 700  # of a pair
# A number with up to so many distinct values may get a relativity for each, beside its curve.
MOST_VALUES = 300


@dataclass(frozen=True, eq=False)
class Side:
    """An axis of the candidates, with each pattern's level or band."""

    argument: Argument
    learnt: LearntAxis

    @cached_property
    def narrow_codes(self) -> Codes:
        return self.learnt.codes.astype(np.int32)

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(self.argument.expression.columns)


@dataclass(frozen=True, eq=False)
class Candidate:
    sides: tuple[Side, ...]

    @property
    def text(self) -> str:
        arguments = [side.argument.text for side in self.sides]
        if any(side.argument.special for side in self.sides):
            by_side = ", ".join(f"[{written(side.argument.special)}]" for side in self.sides)
            arguments.append(f"special=[{by_side}]")
        return f"shrink({', '.join(arguments)})"

    @property
    def expression(self) -> Expression:
        return parse_expression(self.text, sorted(self.columns))

    @property
    def columns(self) -> frozenset[str]:
        return frozenset().union(*(side.columns for side in self.sides))

    @property
    def axes(self) -> tuple[TableAxis, ...]:
        return tuple(side.learnt.axis for side in self.sides)

    def cells(self) -> Codes:
        return cell_codes(self.axes, [side.learnt.codes for side in self.sides])

    def sums(self, values: Floats) -> Floats:
        """Sum one value for each pattern by cell, with an axis for each side."""
        if len(self.sides) == 1:
            return sum_by(self.sides[0].learnt.codes, values, self.axes[0].size)
        (rows, columns), (first, second) = (side.narrow_codes for side in self.sides), self.axes
        return dense(tabulate(rows, columns, values, (first.size, second.size)))


def find_candidates(
    formula: Formula,
    design: Design,
    arguments: Sequence[Argument],
    patterns: Patterns,
    weights: Floats,
    may_interact: Collection[str] | None = None,
) -> list[Candidate]:
    """The tables of these arguments that the model does not have yet.

    A pair reads only the columns that ``may_interact``, which are all for None.
    ``weights`` are those of the rows.
    """
    sizes = PatternSizes(patterns.totals(np.ones(len(weights))), patterns.totals(weights), None)

    def side(argument: Argument) -> Side:
        return Side(
            argument, learn_axis(argument.expression, patterns, sizes, special=argument.special)
        )

    # In the order of their names, so that the order of the formula's terms does not count.
    sides = [side(argument) for argument in sorted(arguments, key=lambda a: a.expression.columns)]
    sides = [one for one in sides if not one.learnt.axis.is_constant]
    by_any, by_label = _covered(formula, design)

    alone = [one for one in sides if not one.columns & frozenset().union(*by_any)]
    for one in sides:
        expression = one.argument.expression
        if one.learnt.axis.cuts is None or not expression.is_column or one.columns in by_label:
            continue
        if FEWEST_VALUES <= len(one.learnt.learnt.values) <= MOST_VALUES:
            alone.append(side(Argument.of(f"factor({one.argument.text})", expression.columns)))

    paired = [one for one in sides if may_interact is None or one.columns <= set(may_interact)]
    pairs = [
        Candidate(two) for two in combinations(paired, 2) if not two[0].columns & two[1].columns
    ]
    pairs = [pair for pair in pairs if cell_count(pair.axes) <= MOST_CELLS]
    found = [Candidate((one,)) for one in alone] + [p for p in pairs if p.columns not in by_any]
    rows = sizes.counts.sum()  # a table with a cell for every row cannot be told from chance
    return [c for c in found if cell_count(c.axes) < rows or c.sums(sizes.counts).max() > 1]


def _covered(formula: Formula, design: Design) -> tuple[set[frozenset[str]], set[frozenset[str]]]:
    """The sets of columns that have a term, and those of them whose term reads every label."""
    by_label = {frozenset(term.grouping) for term in formula.random}
    by_any = set(by_label)
    for name, names in design.terms().items():
        variables = [design.variables[each] for each in names]
        if name in design.penalised:
            variables = design.penalised[name].arguments
        columns = frozenset(column for v in variables for column in v.expression.columns)
        by_any.add(columns)
        if all(v.levels is not None and not v.expression.has_steps for v in variables):
            by_label.add(columns)
    return by_any, by_label


def threshold(candidates: Sized) -> float:
    """The evidence that a term needs. The more candidates, the more chance offers."""
    return 1 + float(np.log(max(len(candidates), 1)))


def ranked(
    candidates: Iterable[Candidate],
    actual: Floats,
    expected: Floats,
    dispersion: float,
    of_odds: bool = False,
) -> list[tuple[Candidate, Evidence]]:
    """Weigh each candidate against the patterns' A and B. The best comes first."""
    with_claims = np.flatnonzero(actual)
    actual = actual[with_claims]

    @cache
    def of_claims(side: Side) -> Codes:
        return side.learnt.codes[with_claims]

    def weigh(candidate: Candidate) -> tuple[Candidate, Evidence]:
        axes = candidate.axes
        size, shape = cell_count(axes), [axis.size for axis in axes]
        is_independent = are_independent(axes) or not (len(axes) == 2 or axes[0].is_ordered)
        cells = cell_codes(axes, [of_claims(side) for side in candidate.sides])
        return candidate, table_evidence(
            sum_by(cells, actual, size).reshape(shape),
            candidate.sums(expected),
            None if is_independent else table_root(axes),
            dispersion,
            of_odds,
        )

    # Rounding lets the name, and not the last digits, decide between two that are equal.
    return sorted(map(weigh, candidates), key=lambda c: (-round(c[1].value, 6), c[0].text))
