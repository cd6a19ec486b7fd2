"""Check that the members' premiums have the unit and the level of the response."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hiercred.analysis.scoring.members import Member
from hiercred.arrays import Floats
from hiercred.errors import DataError
from hiercred.results.totals import rises_with

_APART = 1.1  # totals in a larger ratio than this make the gains misleading


def written_premiums(
    members: Mapping[str, Member], premiums: Mapping[str, Floats], weights: Floats
) -> list[str]:
    """Warn of premiums that rise in step with the weights, and so hold the exposure already.

    A fit with weights, or without an offset, gives rates. The others are measured against it.
    """
    rates = [name for name, member in members.items() if member.gives_rates]
    reference = premiums[rates[0]] if rates else np.ones(len(weights))
    return [
        f"The premiums of {name!r} rise with the weights, as written premiums do. They are taken "
        "per unit of weight, so the exposure would count twice. "
        + (
            f'If they are totals, pass "I({member.given} / exposure)".'
            if isinstance(member.given, str)
            else "If they are totals, divide them by the exposure."
        )
        for name, member in members.items()
        if name not in rates and rises_with(weights, premiums[name], reference)
    ]


def ranked_by_offset(members: Mapping[str, Member], weights: Floats) -> list[str]:
    """Warn of an offset that would decide how the premiums rank the rows."""
    return [
        f"{name!r} has an offset and no weights. If the offset is the exposure, it alone ranks "
        "the rows, which inflates Gini and lift. Fit the ratio with weights instead."
        for name, member in members.items()
        if member.target.offsets and np.ptp(weights) == 0
    ]


def neutral_scales(
    premiums: Mapping[str, Floats], response: Floats, weights: Floats
) -> dict[str, float]:
    """The factor that brings each member's total to the observed one."""
    observed, totals = weights @ response, {name: weights @ p for name, p in premiums.items()}
    if not min(observed, *totals.values()) > 0:
        raise DataError(
            "neutral=True scales each member's total premium to the observed total, so all of "
            "those totals must be above zero."
        )
    return {name: float(observed / total) for name, total in totals.items()}


def differing_totals(premiums: Mapping[str, Floats], weights: Floats) -> list[str]:
    """Warn of the members whose total differs from the first's by more than a few rows explain."""
    (first, base), *others = premiums.items()
    total, apart = weights @ base, []
    for name, own in others:
        gaps = weights * (own - base)
        ratio = 1 + gaps.sum() / total if total > 0 else 1.0
        if not 1 / _APART <= ratio <= _APART and abs(gaps.sum()) > 3 * np.sqrt(gaps @ gaps):
            apart.append(f"{name!r} charges {ratio:.3g} times as much in total as {first!r}")
    message = (
        f"The totals differ: {'; '.join(apart)}. So a gain also measures the level of the "
        "premiums, such as a loading for expenses. To judge the segmentation alone, pass "
        "neutral=True."
    )
    return [message] if apart else []
