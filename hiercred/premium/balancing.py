"""Solve for the off-balance, and measure what the limits and the minimum do to a book."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, held_back, warn
from hiercred.io.report import number
from hiercred.portfolio.checks import screen
from hiercred.portfolio.table import Table, open_source, read_weights, require_rows, to_pandas
from hiercred.premium.arguments import read_number
from hiercred.premium.memory import InMemory, Recorded
from hiercred.premium.recipe import ROUNDINGS, Outcome, Recipe
from hiercred.results.totals import rises_with
from hiercred.tariff.book import Book
from hiercred.tariff.keys import Columns

_TOLERANCE = 1e-12  # of the total, as a share of it
_REACH = 50.0  # A factor of e^50 presses every premium against a limit, if it has one.
# A rounded total jumps. The off-balance keeps this share away from a jump, so that no premium
# lies so near to a half that an engine's last digit could decide it.
_CLEARANCE = 1e-10
_STRAIN = 1.5  # The limits may move the off-balance by this factor either way without a warning.


def default_weights(recipe: Recipe, data: Any) -> Any:
    """Give the weights that the perils were built with, which must be the same for all."""
    named = {plan.weights_for(data) for plan in recipe.plans if plan.names_weights}
    if len(named) > 1:
        raise DataError(
            f"The perils were built with different weights ({', '.join(sorted(map(repr, named)))})"
            ", so the exposure is not known. Pass weights=."
        )
    return next(iter(named), None)


def read_policies(recipe: Recipe, data: Any, weights: Any, purpose: str) -> Book:
    weights = default_weights(recipe, data) if weights is None else weights
    source = open_source(data)
    require_rows(source, purpose)
    columns = [*recipe.columns, weights] if isinstance(weights, str) else recipe.columns
    frame = to_pandas(source, columns)
    table = Table(frame=frame, response=np.zeros(len(frame)), weights=read_weights(frame, weights))
    # No column is screened, since a blank is sound for new business and for an unbought peril.
    live = screen(table, "", weights, [], "any", "raise").live
    rows = slice(None) if live is None else live
    book = Book(Columns(frame[recipe.columns][rows]), table.weights[rows], table.response[rows])
    # Premiums that are proportional to the exposure hold it already.
    return book.unweighted() if any(map(book.is_weighted_by, recipe.units)) else book


def balance(recipe: Recipe, book: Book, total: Any) -> Recipe:
    arithmetic = InMemory(book.rows)
    technical = recipe.technical(arithmetic)
    plain = float(book.weights @ technical)
    if not plain > 0:
        raise DataError("Every technical premium is zero, so no off-balance can move the total.")
    total = plain if total is None else read_number("total", total, lambda x: x > 0, "above zero")
    _check_current(recipe, book, technical)

    def excess(factor: float, decimals: int | None = None) -> float:
        trial = replace(recipe, off_balance=factor, decimals=decimals)
        return float(book.weights @ trial.charge(arithmetic, technical)) / total - 1

    factor = _root(excess, total / plain, 0.05)
    if abs(gap := excess(factor)) > 1e3 * _TOLERANCE:
        raise HiercredError(
            "Balance is impossible: under the limits and the minimum, the total premium is "
            f"{'at least' if gap > 0 else 'at most'} {number(total * (1 + gap))}, which is "
            f"{1 + gap:.2%} of the {number(total)} that is asked for. Widen the limits, lower the "
            "minimum, or pass another total."
        )
    if not 1 / _STRAIN <= factor * plain / total <= _STRAIN:
        warn(
            f"The limits and the minimum hold so many policies that the off-balance is {factor:.3g}"
            ". Every policy that they do not hold, such as new business, pays that multiple of its "
            "technical premium. Check the units of the current premium and the minimum, widen the "
            "limits, or pass another total."
        )
    if recipe.decimals is not None:
        jump = _root(lambda trial: excess(trial, recipe.decimals), factor, 1e-5, reach=1e-2)
        trials = [factor, jump * (1 - _CLEARANCE), jump * (1 + _CLEARANCE)]
        factor = min(trials, key=lambda trial: abs(excess(trial, recipe.decimals)))
    balanced = replace(recipe, off_balance=factor)
    return replace(balanced, outcome=measure(balanced, book, technical))


def _root(
    excess: Callable[[float], float], start: float, step: float, reach: float = _REACH
) -> float:
    """Find a zero of a rising function near the start. Without one, give the end of the search."""
    from scipy.optimize import brentq

    near, gap = start, excess(start)
    direction = -math.copysign(1, gap)
    while abs(gap) > _TOLERANCE and step < 4 * reach:
        far = start * math.exp(direction * step)
        gap = excess(far)
        if direction * gap >= 0:
            return float(brentq(excess, near, far, xtol=1e-300, rtol=1e-13, maxiter=1000))
        near, step = far, 4 * step
    return near


def _check_current(recipe: Recipe, book: Book, technical: Floats) -> None:
    if recipe.current is not None and rises_with(
        book.weights, book.rows.numbers(recipe.current), technical
    ):
        warn(
            f"The current premium {recipe.current!r} rises with the weights, as a written premium "
            "does. The limits compare it with a premium per unit of exposure. If it is a total, "
            "divide it by the exposure."
        )


def measure(recipe: Recipe, book: Book, technical: Floats) -> Outcome:
    arithmetic, weights = Recorded(book.rows), book.weights
    premium = recipe.charge(arithmetic, technical)
    moves = moves_by_limit(arithmetic.steps)
    return Outcome(
        rows=len(weights),
        exposure=float(weights.sum()),
        technical=float(weights @ technical),
        total=float(weights @ premium),
        policies_held=np.count_nonzero(moves, axis=1).astype(float),
        exposure_held=(moves != 0) @ weights,
        cost=0.0 - moves @ weights,
        rounded_past=_count_rounded_past(recipe, book, technical),
    )


def _count_rounded_past(recipe: Recipe, book: Book, technical: Floats) -> int:
    """Count the policies on which the two ways of rounding differ."""
    if recipe.decimals is None:
        return 0
    with held_back():
        nearest, within = (
            replace(recipe, rounding=rounding).charge(InMemory(book.rows), technical)
            for rounding in ROUNDINGS
        )
    return int(np.count_nonzero(nearest != within))


def moves_by_limit(steps: dict[str, Floats]) -> Floats:
    """Work out how far each of `LIMITS` moves each premium (limits × rows)."""
    held = steps["limited"] - steps["balanced"]
    return np.array([held.clip(min=0), held.clip(max=0), steps["floored"] - steps["limited"]])
