"""The columns of each term. patsy chooses the contrasts and names the columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import patsy

from hiercred.arrays import Floats
from hiercred.errors import DataError, FormulaError
from hiercred.formula import variables
from hiercred.formula.expression import Expression
from hiercred.formula.parse import INTERCEPT_ONLY, Terms
from hiercred.formula.variables import Variable

MAX_COLUMNS = 2_000

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Subterm:
    """Columns that are products of the same variables; the first varies fastest."""

    term: str
    variables: tuple[str, ...]
    contrasts: tuple[Floats | None, ...]  # levels × columns; None for a numeric variable
    start: int
    stop: int

    def build(self, values: Values, size: int) -> Floats:
        columns: Floats = np.ones((size, 1))
        for position, (name, contrast) in enumerate(
            zip(self.variables, self.contrasts, strict=True)
        ):
            part = values[name] if contrast is None else contrast[values[name]]
            product = part[:, :, None] * columns[:, None, :] if position else part
            columns = product.reshape(size, part.shape[1] * columns.shape[1])
        return columns


@dataclass(frozen=True, eq=False)
class _Stand:
    """Stands in for a variable while patsy chooses contrasts. It shows the type but no data."""

    found: variables.LearntVariable
    origin: None = None

    def name(self) -> str:
        return self.found.variable.expression.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self.found.variable.levels
        if levels is None:
            return np.zeros((1, self.found.variable.width))
        return patsy.builtins.C([0], self.found.contrast, levels.tolist())


def lay_out(
    terms: Terms, learnt: Mapping[str, variables.LearntVariable]
) -> tuple[tuple[Subterm, ...], tuple[str, ...]]:
    """Have patsy lay out the columns."""
    if terms == INTERCEPT_ONLY:
        return (Subterm(term="Intercept", variables=(), contrasts=(), start=0, stop=1),), (
            "Intercept",
        )
    _check_width(terms, {name: found.variable for name, found in learnt.items()})
    stands = {name: _Stand(found) for name, found in learnt.items()}
    termlist = [patsy.Term([stands[variable.name] for variable in term]) for term in terms]

    def no_data() -> Iterator[Any]:
        yield {}

    try:
        (info,) = patsy.design_matrix_builders([termlist], no_data, patsy.EvalEnvironment([{}]))
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"Cannot code the factors: {getattr(error, 'message', error)}."
        ) from None
    subterms: list[Subterm] = []
    for term, codings in info.term_codings.items():
        for subterm in codings:
            start, matrices = subterms[-1].stop if subterms else 0, subterm.contrast_matrices
            subterms.append(
                Subterm(
                    term=term.name(),
                    variables=tuple(stand.name() for stand in subterm.factors),
                    contrasts=tuple(
                        matrices[s].matrix if s in matrices else None for s in subterm.factors
                    ),
                    start=start,
                    stop=start + subterm.num_columns,
                )
            )
    return tuple(subterms), tuple(info.column_names)


def _check_width(terms: Terms, known: Mapping[str, Variable]) -> None:
    def width(term: Iterable[Expression]) -> int:
        found = [known[expression.name] for expression in term]
        return prod(f.width if f.levels is None else len(f.levels) for f in found)

    if sum(map(width, terms)) > MAX_COLUMNS:
        widest = max(terms, key=width)
        name = ":".join(expression.name for expression in widest)
        raise DataError(
            f"The fixed part is too large: {name} alone has {width(widest):,} levels, and the "
            f"limit is {MAX_COLUMNS:,} for all terms together. Make it a random term (1 | ...), "
            "or merge levels."
        )
