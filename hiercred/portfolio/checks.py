"""The one data check: which entries count, and which are refused."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hiercred.arrays import Mask
from hiercred.errors import DataError, Note, choose, preview
from hiercred.formula.design.variables import Flaw
from hiercred.formula.expressions.patterns import Column, is_missing
from hiercred.portfolio.table import Support, Table

MISSING_RULES = ("raise", "drop", "level")
_NO_ROWS = "The data have no rows with a weight above zero and no missing value."


@dataclass(frozen=True)
class Screened:
    live: Mask | None  # the entries that the fit uses; None for all
    notes: list[Note]


def screen(
    table: Table,
    response: str,
    weights: Any,
    columns: Iterable[tuple[str, Column]],
    support: Support,
    missing: str,
    required: Collection[str] = (),
) -> Screened:
    """Check weights, missing values and the response. Entries of weight zero do not count.

    Blanks can be a level of any of the columns but the ``required`` ones.
    """
    choose("missing", missing, MISSING_RULES)
    check = partial(_refuse_any, table)
    y, w = table.response, table.weights
    if not len(y):
        raise DataError(_NO_ROWS)
    if not (w.min() >= 0 and np.isfinite(w.max())):
        name = f" in column {weights!r}" if isinstance(weights, str) else ""
        bad = ~((w >= 0) & np.isfinite(w))
        remedy = "Correct them, or set them to zero to leave those rows out."
        check(bad, f"The weights{name} are negative, missing or infinite", remedy)
    live = w > 0

    gaps = {name: is_missing(c) for name, c in columns if missing != "level" or name in required}
    gaps = {response: np.isnan(y), **gaps}
    gaps = {name: gap & live for name, gap in gaps.items() if live[gap].any()}
    notes = [] if live.all() else _weightless_losses(table, response)
    if gaps:
        dropped = np.logical_or.reduce(list(gaps.values()))
        listed = ", ".join(f"{name!r} ({table.count(gap):,})" for name, gap in gaps.items())
        if missing != "drop":
            remedy = _remedy_for_blanks(gaps, {response, *required})
            check(dropped, f"Values of {listed} are missing", remedy)
        notes.append(Note(f"Dropped {table.describe(dropped)} with missing values of {listed}."))
        live &= ~dropped
    if not live.any():
        raise DataError(_NO_ROWS)

    problem = f"The response {response} is"
    remedy = "Correct those rows, or leave them out."
    check(np.isinf(y) & live, f"{problem} infinite", remedy)
    if support == "share":
        remedy = (
            "A binomial response is 0 or 1, a share with its trials as weights=, or "
            "cbind(successes, failures)."
        )
        check((y < 0) & live, f"{problem} negative", remedy)
        check((y > 1) & live, f"{problem} above 1, which is more successes than trials,", remedy)
    elif support != "any":
        remedy = (
            "This model takes no negative values. If they are recoveries, attach_claims nets the "
            "payments of each claim, and keeps the claims that end below zero apart. The additive "
            "models take any response."
        )
        check((y < 0) & live, f"{problem} negative", remedy)
    if support == "positive":
        remedy = (
            "A power of 2 (Gamma) or more needs positive values: keep the rows with claims, or "
            "use a power between 1 and 2."
        )
        check((y == 0) & live, f"{problem} zero", remedy)
    return Screened(None if live.all() else live, notes)


def _remedy_for_blanks(blank: Collection[str], required: Collection[str]) -> str:
    if not (refused := [name for name in blank if name in required]):
        return (
            'Pass missing="level" to price the blanks as a level of their own, or missing="drop" '
            "to leave those rows out."
        )
    return (
        f'missing="level" is for covariates and groups, and not for {preview(refused)}. Fill them '
        'in, or pass missing="drop" to leave those rows out.'
    )


def _weightless_losses(table: Table, response: str) -> list[Note]:
    """A loss over an exposure of zero is infinite, where no loss gives NaN."""
    lost = np.isinf(table.response) & (table.weights == 0)
    if not lost.any():
        return []
    message = (
        f"There is a loss but no weight in {table.describe(lost)}: the response {response} is "
        "infinite there. Those losses are in no total, so premiums that balance fall short of "
        "them. Give the rows their exposure, or add their losses to rows that have some."
    )
    return [Note(message)]


def refuse(table: Table, live: Mask | None, flaw: Flaw) -> None:
    """Raise for a flaw of the live entries."""
    where = flaw.where
    if live is not None:
        where = np.zeros(len(live), bool)
        where[live] = flaw.where
    _refuse_any(table, where, flaw.problem, flaw.remedy)


def _refuse_any(table: Table, where: Mask, problem: str, remedy: str) -> None:
    if where.any():
        raise DataError(f"{problem} in {table.describe(where)}. {remedy}")
