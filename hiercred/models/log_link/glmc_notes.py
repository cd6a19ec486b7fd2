"""What a `glmc` fit says of itself: its remarks and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from hiercred.errors import BoundaryWarning, Note, counted
from hiercred.estimators.glmc.ohlsson import Solution
from hiercred.models.common.known import Known
from hiercred.models.common.zero_variances import tuned_to_zero, zero_variances
from hiercred.models.log_link import shared
from hiercred.portfolio.read import Portfolio
from hiercred.results.record import TermEstimate

_NEXT_TO_NOTHING = 0.01  # a relativity
_CONDITIONAL = (
    "Standard errors treat the relativities as known, so they understate the uncertainty."
)
_JOINT = "Standard errors include the uncertainty of the relativities."


def remarks(is_tuned: bool, folds: str | None, is_joint: bool) -> tuple[str, ...]:
    errors = _JOINT if is_joint else _CONDITIONAL
    tuning = f"The credibility constants were chosen by leaving out each fold of {folds!r} in turn."
    return (tuning, errors) if is_tuned and folds else (errors,)


def cause_of_overfitting(is_tuned: bool, has_given: bool) -> str:
    if has_given:
        return 'The given variances or constants may not suit these data. Let method="cv" choose.'
    if is_tuned:
        return "These data show nothing that the random terms could use. Leave them out."
    return (
        "The likely cause is that moment estimators overstate the variances of thin terms, above "
        'all of crossed ones. Use method="cv".'
    )


def variances_at_zero(
    portfolio: Portfolio,
    solution: Solution,
    estimates: Sequence[TermEstimate],
    known: Known,
    is_tuned: bool,
) -> list[Note]:
    # On the scale of the response a variance may underflow; that of y/μ has its sign.
    pairs = zip(estimates, shared.by_term(portfolio, solution), strict=True)
    raw = [estimate.raw_variance or tier.raw_variance for estimate, tier in pairs]
    if not is_tuned:
        return zero_variances(portfolio, raw, known.given)
    return [
        tuned_to_zero(name)
        for name, value, held in zip(portfolio.names, raw, known.given, strict=True)
        if held is None and value == 0
    ]


def claimless_levels(portfolio: Portfolio, solution: Solution) -> list[Note]:
    """Left-out rows of a level without claims are priced best at zero, so tuning sets no floor."""
    notes = []
    for positions, step in zip(portfolio.formula.hierarchies(), solution.steps, strict=True):
        relativities = np.exp(step.log_relativities())
        low = relativities[(step.leaves.mean == 0) & (relativities < _NEXT_TO_NOTHING)]
        if len(low):
            message = (
                f"Next to nothing is charged for {counted(len(low), 'level')} of "
                f"{portfolio.names[positions[-1]]} without claims: as little as {low.min():.1g} "
                "times the price of a new group. Check that their claims are in the data. A larger "
                "constant in k= gives them less credibility."
            )
            notes.append(Note(message, BoundaryWarning))
    return notes


def under_pricing(solution: Solution) -> list[Note]:
    average = np.prod([step.fit.tiers[0].relativity.mean() for step in solution.steps])
    message = (
        f"The top relativities average {average:.3g}, so a group that the fit has not seen is "
        f'under-priced by {1 - 1 / average:.0%}. collective="credibility" avoids this.'
    )
    return [Note(message)] if average > 1.1 else []


def unstated_nesting(portfolio: Portfolio) -> list[Note]:
    """Backfitting takes (1 | a) + (1 | b) as crossed, even if the data nest b in a."""
    terms = zip(portfolio.formula.random, portfolio.groups.levels, strict=True)
    return [
        Note(
            f"Each level of {child.name} lies in one level of {parent.name}, but the formula "
            "crosses them, which distorts their variances. "
            f"Write (1 | {parent.name}/{child.name})."
        )
        for (child, fine), (parent, coarse) in permutations(terms, 2)
        if not child.within(parent) and len(fine) > len(coarse) > 1 and fine.lie_within(coarse)
    ]
