"""What `glmc` and `glmm` share: the reading of the data, the chains, and the power's report."""

from __future__ import annotations

from typing import Any

from hiercred.errors import BoundaryWarning, Note
from hiercred.estimators.jewell import Level
from hiercred.estimators.ohlsson import Chain, Solution
from hiercred.estimators.tweedie import POWER_BOUNDS
from hiercred.models.hierarchical import chain_parents
from hiercred.models.known import Known
from hiercred.models.syntax import check_syntax
from hiercred.portfolio.read import Portfolio, Reading, read, read_formula


def read_for(
    model: str, formula: str, data: Any, weights: Any, missing: str, power: float | None
) -> Portfolio:
    parsed, source = read_formula(formula, data)
    check_syntax(parsed, model)
    needs_claims = power is not None and power >= 2
    return read(
        parsed, source, Reading(weights, missing, "positive" if needs_claims else "non-negative")
    )


def chains(portfolio: Portfolio, known: Known) -> list[Chain]:
    return [
        Chain(
            portfolio.groups.levels[chain[-1]].of_group,
            chain_parents(portfolio, chain),
            [known.terms[position] for position in chain],
        )
        for chain in portfolio.formula.hierarchies()
    ]


def by_term(portfolio: Portfolio, solution: Solution) -> list[Level]:
    """The levels of all hierarchies, in the order of the terms."""
    pairs = zip(portfolio.formula.hierarchies(), solution.hierarchies, strict=True)
    found = {k: level for chain, h in pairs for k, level in zip(chain, h.levels, strict=True)}
    return [found[position] for position in sorted(found)]


def power_on_bound(power: float) -> list[Note]:
    if power not in POWER_BOUNDS:
        return []
    law = "Poisson counts (power=1)" if power == POWER_BOUNDS[0] else "Gamma severities (power=2)"
    message = f"The estimated power lies on its bound of {power}: the response behaves like {law}."
    return [Note(message, BoundaryWarning)]
