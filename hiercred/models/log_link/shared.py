"""What `glm`, `glmc` and `glmm` share: the reading of the data, the hierarchies, and the power."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

from hiercred.errors import HiercredError, Note
from hiercred.estimators.base import dispersion
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.credibility.jewell import Tier
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.power import GivenPower, TweedieParameters, fit_parameters
from hiercred.estimators.glmc.ohlsson import Solution
from hiercred.formula.syntax.parse import Formula
from hiercred.models.classical.hierarchical import tier_parents
from hiercred.models.common.arguments import is_number
from hiercred.models.common.known import Known
from hiercred.models.common.syntax import Syntax
from hiercred.models.families.figures import power_on_bound
from hiercred.models.main_effects.crowding import crowding_notes
from hiercred.models.main_effects.typical_claim import with_following_cap
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.large_claims import Cap
from hiercred.portfolio.read import (
    Checked,
    Portfolio,
    Reading,
    check,
    portfolio_of,
    read_formula,
    refuse_constant,
)

_Item = TypeVar("_Item")
_Solution = TypeVar("_Solution", bound=GivenPower)


def read_for(
    syntax: Syntax,
    formula: str,
    data: Any,
    weights: Any,
    missing: str,
    power: float | None,
    extra: Sequence[str] = (),
    cap: float | str | None = None,
) -> Portfolio:
    parsed, source = read_formula(formula, data)
    syntax.check(parsed)
    reading = reading_for(weights, missing, power, cap)
    checked = settle_cap(check(parsed, source, reading, extra), parsed, reading, power)
    return portfolio_of(parsed, checked, reading, extra)


def settle_cap(
    checked: Checked, formula: Formula, reading: Reading, power: float | None
) -> Checked:
    """Let a flat cap follow the claim if it may and must, or else warn if it falls on one class."""
    if checked.capping is None or reading.cap is None or not checked.capping.rows_above:
        return checked
    if reading.cap.amount is None and checked.is_in_memory:
        return with_following_cap(checked, formula, reading.weights, power)
    return replace(checked, notes=[*checked.notes, *crowding_notes(checked, formula)])


def reading_for(weights: Any, missing: str, power: float | None, cap: Any) -> Reading:
    """``cap`` is as the user gave it. Counts have no large claims, so "auto" leaves them alone."""
    if isinstance(cap, str) and cap == "auto":
        limit = None if power == 1 else Cap.at_power(None, power)
    elif cap is None or (is_number(cap) and cap > 0):
        limit = None if cap is None else Cap.at_power(float(cap), power)
    else:
        raise HiercredError(f'cap must be an amount above zero, "auto" or None, not {cap!r}.')
    needs_claims = power is not None and power >= 2
    return Reading(weights, missing, "positive" if needs_claims else "non-negative", limit)


def hierarchies(portfolio: Portfolio, known: Known) -> list[Hierarchy]:
    return [
        Hierarchy(
            leaf=portfolio.groups.levels[positions[-1]].of_group,
            parents=tier_parents(portfolio, positions),
            variances=[known.terms[position] for position in positions],
            constants=[known.constants[position] for position in positions],
        )
        for positions in portfolio.formula.hierarchies()
    ]


def in_term_order(portfolio: Portfolio, by_hierarchy: Iterable[Sequence[_Item]]) -> list[_Item]:
    """One item per tier of each hierarchy, in the order of the formula's terms."""
    positions = chain.from_iterable(portfolio.formula.hierarchies())
    items = dict(zip(positions, chain.from_iterable(by_hierarchy), strict=True))
    return [items[position] for position in sorted(items)]


def by_term(portfolio: Portfolio, solution: Solution) -> list[Tier]:
    return in_term_order(portfolio, (step.fit.tiers for step in solution.steps))


@dataclass(frozen=True, kw_only=True)
class FittedPower:
    """The power and, if that was estimated, what the likelihood gave with it."""

    power: float
    power_se: float | None = None
    dispersion: float | None = None
    llf: float | None = None
    notes: tuple[Note, ...] = ()


def fit_with_power(
    portfolio: Portfolio,
    cells: Cells,
    fit_at: Callable[[float, Any], _Solution],
    fixed_power: float | None,
) -> tuple[_Solution, FittedPower]:
    """``fit_at(power, start)`` fits the model, from an earlier solution or from None.

    An estimated power is found in turn with the means. The two are nearly orthogonal.
    """
    if fixed_power is not None:
        return fit_at(fixed_power, None), FittedPower(power=fixed_power)
    refuse_constant(portfolio)
    parameters = TweedieParameters.of(portfolio.rows.claims(), cells.sums.weight.sum(), None)
    power, solution, best, rounds = 1.5, None, None, 0
    for _ in range(50):
        solution = fit_at(power, solution)
        best = fit_parameters(parameters, solution.means, best)
        rounds += solution.iterations
        scale, new_power = parameters.unpack(best.x)
        settled, power = abs(new_power - power) < 1e-7, new_power
        if settled or not solution.converged:
            break
    assert solution is not None and best is not None
    converged = bool(settled and solution.converged and best.converged)
    return replace(solution, iterations=rounds, converged=converged), FittedPower(
        power=power,
        power_se=parameters.power_error(solution.means, best.x),
        dispersion=scale,
        llf=best.llf,
        notes=tuple(power_on_bound(power)),
    )


def pearson_dispersion(portfolio: Portfolio, solution: GivenPower, power: float) -> float:
    means = replace(solution.means, cells=portfolio.cells)  # without the token claims
    return dispersion.pearson(means.pearson(power), portfolio.nobs, float(solution.fixed.edf.sum()))


def glm_figures(
    portfolio: Portfolio, solution: GivenPower, fitted: FittedPower, pearson: float
) -> dict[str, Any]:
    """The fields of `Statistics` that `glm` and `glmc` fill alike."""
    means = replace(solution.means, cells=portfolio.cells)
    is_estimated = fitted.dispersion is not None
    return {
        "converged": solution.converged,
        "iterations": solution.iterations,
        "family": TWEEDIE,
        "power": fitted.power,
        "power_se": fitted.power_se,
        "scale": fitted.dispersion if is_estimated else pearson,
        "pearson_scale": pearson if is_estimated else None,
        "deviance": max(2 * means.half_deviance(fitted.power, portfolio.rows.power_sums)[0], 0.0),
        "llf": fitted.llf,
        "column_edf": solution.fixed.edf,
        "contains_glm": True,
    }
