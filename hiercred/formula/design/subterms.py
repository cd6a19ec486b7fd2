"""The columns of each term. patsy chooses the contrasts and names the columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import patsy

from hiercred.arrays import Floats
from hiercred.columns.missing import MISSING
from hiercred.errors import DataError, FormulaError
from hiercred.formula.design import variables
from hiercred.formula.design.contrasts import WithBlank
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_COLUMNS
from hiercred.formula.syntax.terms import INTERCEPT_ONLY, Terms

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
            crossed = part[:, :, None] * columns[:, None, :] if position else part
            columns = crossed.reshape(size, part.shape[1] * columns.shape[1])
        return columns


@dataclass(frozen=True, eq=False)
class _Stand:
    """Stands in for a variable while patsy chooses contrasts. It shows the type but no data."""

    learnt: variables.LearntVariable
    origin: None = None

    def name(self) -> str:
        return self.learnt.variable.expression.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        variable, contrast = self.learnt.variable, self.learnt.contrast
        if variable.levels is None:
            return np.zeros((1, variable.size))
        contrast = WithBlank(contrast) if variable.apart else contrast
        return patsy.builtins.C([0], contrast, variable.levels.tolist())

    def column_names(self, contrast: Any) -> list[str]:
        """As patsy's, but the column of the blank goes by its label."""
        name, variable = self.name(), self.learnt.variable
        if contrast is not None:
            return [name + suffix for suffix in contrast.column_suffixes]
        cells = [f"{name}[{MISSING!r}]"] if variable.apart.blanks else []
        count = variable.size - len(cells)
        return [*([name] if count == 1 else (f"{name}[{j}]" for j in range(count))), *cells]


def lay_out(
    terms: Terms, learnt: Mapping[str, variables.LearntVariable]
) -> tuple[tuple[Subterm, ...], tuple[str, ...]]:
    """Have patsy lay out the columns."""
    if terms == INTERCEPT_ONLY:
        return (Subterm(term="Intercept", variables=(), contrasts=(), start=0, stop=1),), (
            "Intercept",
        )
    _check_width(terms, {name: each.variable for name, each in learnt.items()})
    stands = {name: _Stand(each) for name, each in learnt.items()}
    termlist = [patsy.Term([stands[variable.name] for variable in term]) for term in terms]

    def no_data() -> Iterator[Any]:
        yield {}

    try:
        with np.errstate(all="raise", under="ignore"):
            (info,) = patsy.design_matrix_builders([termlist], no_data, patsy.EvalEnvironment([{}]))
    except (patsy.PatsyError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise FormulaError(
            f"Cannot code the factors: {getattr(error, 'message', error)}."
        ) from None
    subterms: list[Subterm] = []
    names: list[str] = []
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
            parts = [stand.column_names(matrices.get(stand)) for stand in subterm.factors]
            names += [":".join(each[::-1]) or "Intercept" for each in product(*parts[::-1])]
    return tuple(subterms), tuple(names)


def _check_width(terms: Terms, known: Mapping[str, Variable]) -> None:
    def width(term: Iterable[Expression]) -> int:
        """A constant factor counts twice, as patsy tries every subset of a term's factors."""
        parts = [known[expression.name] for expression in term]
        return prod(v.size if v.levels is None else max(len(v.levels), 2) for v in parts)

    if (total := sum(map(width, terms))) <= MAX_COLUMNS:
        return
    widest = max(terms, key=width)
    name = ":".join(expression.name for expression in widest)
    cause = f"its {len(terms):,} terms have {total:,} columns"
    remedy = "Leave out some interactions."
    if 2 * width(widest) > MAX_COLUMNS:
        cause = f"{name} alone has {width(widest):,} levels"
        remedy = "Make it a random term (1 | ...), or merge levels."
    raise DataError(
        f"The fixed part is too large: {cause}, and the limit is {MAX_COLUMNS:,} for all terms "
        f"together. {remedy}"
    )
