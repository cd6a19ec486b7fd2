"""The variances that a model does not estimate: those given, and those the data cannot show."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import DataError, HiercredError, Note, nearest
from hiercred.models.common.arguments import is_number
from hiercred.models.common.zero_variances import hidden_variance
from hiercred.portfolio.groups import Levels
from hiercred.portfolio.read import Portfolio, refuse_constant

GIVE_RESIDUAL = 'Add periods, or give it: variances={"Residual": ...}.'


@dataclass(frozen=True, kw_only=True)
class Known:
    terms: list[float | None]  # each term's variance, or None
    constants: list[float | None]  # each term's K, or None
    within: float | None
    notes: list[Note]

    @property
    def given(self) -> list[float | None]:
        """Each term's variance or else its K: None only for a term that is to be estimated."""
        return [k if v is None else v for v, k in zip(self.terms, self.constants, strict=True)]

    def over(self, estimates: Floats) -> Floats:
        """The estimates, with the known values put back exactly."""
        pairs = zip(estimates, self.terms, strict=True)
        return np.array([value if given is None else given for value, given in pairs])


def known_variances(
    portfolio: Portfolio, variances: Any, remedy: str | None, k: Any = None
) -> Known:
    """Read ``variances`` and ``k``, and see that the data can give the others.

    ``remedy`` says what to do when the within variance cannot be estimated. With None the model
    needs no such estimate, nor does it when every term has its K.
    """
    *terms, within = _read_variances(variances, [*portfolio.names, "Residual"])
    constants = _read_constants(k, portfolio.names)
    all_have_k = bool(constants) and None not in constants
    needs_within = remedy is not None and within is None and not all_have_k
    notes = []
    for position, term in enumerate(portfolio.formula.random):
        size = len(portfolio.groups.levels[position])
        if needs_within and size == portfolio.nobs:
            raise DataError(
                f"Every level of {term.name} has one row only ({size:,} in all), so the within "
                f"variance cannot be estimated. {remedy}"
            )
        if constants[position] is not None:
            if terms[position] is not None:
                raise HiercredError(
                    f"Both k and variances give {term.name}, but each determines the other. "
                    "Leave it out of one of them."
                )
            if constants[position] == math.inf:
                terms[position] = 0.0
        elif (
            terms[position] is None
            and not term.has_slopes
            and (cause := _hidden(portfolio, position))
        ):
            terms[position] = 0.0
            notes.append(hidden_variance(term.name, cause))
    if needs_within:
        refuse_saturated(portfolio)
    return Known(terms=terms, constants=constants, within=within, notes=notes)


def refuse_saturated(portfolio: Portfolio) -> None:
    """A shrunk table's penalty leaves room, unless the table alone has a cell for every row."""
    for name, table in portfolio.fixed.design.shrunk.items():
        if np.count_nonzero(table.weights) >= portfolio.nobs:
            raise DataError(
                f"Every cell of {name} has one row only ({portfolio.nobs:,} in all), so its "
                "relativities cannot be told from chance. If the rows are sums, fit the policies "
                "themselves, or sums by year as well."
            )
    in_tables = sum(len(own.columns) for own in portfolio.fixed.basis.penalties if own.is_table)
    if len(portfolio.fixed.design.names) - in_tables >= portfolio.nobs:
        raise DataError(
            f"There are as many fixed coefficients as rows ({portfolio.nobs:,}), so nothing is "
            "left from which to estimate a variance. Use a smaller fixed part."
        )


def _by_term(keyword: str, values: Any, names: list[str]) -> dict[str, Any]:
    if not (values is None or isinstance(values, Mapping) or hasattr(values, "to_dict")):
        raise HiercredError(f"{keyword} must map terms to values, as in {{{names[0]!r}: 1.0}}.")
    given = {} if values is None else dict(values.items())
    for name in given:
        if name not in names:
            raise HiercredError(
                f"{keyword} has no term {name!r}. The choices are {names}.{nearest(name, names)}"
            )
    return given


def _read_variances(variances: Any, names: list[str]) -> list[float | None]:
    given = _by_term("variances", variances, names)
    for name, value in given.items():
        if not (is_number(value) and value >= 0):
            raise HiercredError(
                f"The variance of {name} must be a number from 0 up, not {value!r}."
            )
    return [float(given[name]) if name in given else None for name in names]


def _read_constants(k: Any, names: list[str]) -> list[float | None]:
    given = _by_term("k", k, names)
    for name, value in given.items():
        problem = f"The credibility constant k of {name} must be a positive number or infinity"
        if not (is_number(value) or (isinstance(value, Real) and value == math.inf)):
            raise HiercredError(f"{problem}, not {value!r}.")
        if value < 0:
            raise HiercredError(f"{problem}, but {value:g} is negative.")
        if value == 0:
            raise HiercredError(
                f"{problem}: zero stands for an infinite variance. For all but full credibility, "
                "give a tiny one, such as 1e-9."
            )
    return [float(given[name]) if name in given else None for name in names]


def _hidden(portfolio: Portfolio, position: int) -> str | None:
    """Why a term's effects cannot be told from others, if they cannot."""
    levels = portfolio.groups.levels[position]
    if len(levels) == 1:
        return "it has one level only"
    for term, other in zip(
        portfolio.formula.random[:position], portfolio.groups.levels, strict=False
    ):
        if len(other) == len(levels) and levels.lie_within(other):
            return f"each level of {term.name} holds just one of its levels"
    if _is_spanned(portfolio, levels):
        return "the fixed part already prices each of its levels"
    return None


def _is_spanned(portfolio: Portfolio, levels: Levels) -> bool:
    """Whether the fixed part fits exactly a response that has an arbitrary value in each level."""
    cells, basis = portfolio.cells, portfolio.fixed.basis
    matrix = basis.matrix
    if portfolio.fixed.design.penalised:  # penalised columns leave the levels room to differ
        matrix = matrix.select(basis.unpenalised)
    if len(levels) > matrix.shape[1]:
        return False
    value = np.sin(np.arange(1, len(levels) + 1) ** 2)[levels.of_group]
    sample = slice(None, None, len(cells.group) // (10 * matrix.shape[1]) + 1)
    rows, response = matrix.take(cells.pattern[sample]), value[cells.group[sample]]
    if abs(rows @ np.linalg.lstsq(rows, response, rcond=None)[0] - response).max() > 1e-6:
        return False  # as a few rows nearly always show
    response = value[cells.group]
    counts, totals = (sum_by(cells.pattern, v, cells.shape[0]) for v in (None, response))
    fitted = matrix.dot(np.linalg.solve(matrix.gram(counts), matrix.transposed_dot(totals)))
    return bool(abs(fitted[cells.pattern] - response).max() < 1e-6)


def refuse_no_dispersion(portfolio: Portfolio) -> None:
    """Refuse a response that is constant, in all or within each of the finest levels."""
    refuse_constant(portfolio)
    sums, formula = portfolio.cells.by_group, portfolio.formula
    is_exact = sums.total_squares() <= 1e-26 * (sums.weight @ sums.mean**2)
    if is_exact and formula.finest() is not None and not formula.offsets:
        raise DataError(
            f"The response is constant within each level of {portfolio.names[-1]}, so the "
            "dispersion is zero and there is no likelihood to maximise."
        )
