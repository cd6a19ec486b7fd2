"""The warnings of a variance of zero. A fit gives one, however many of its terms have one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hiercred.errors import BoundaryWarning, HiercredWarning, Note
from hiercred.portfolio.read import Portfolio

_MAY_DIFFER = " They may still differ: a small variance is often estimated below zero."


@dataclass(frozen=True, kw_only=True)
class ZeroVariance(Note):
    """The ``message`` is for a term that is alone in this. The ``clause`` stands among others."""

    category: type[HiercredWarning] = BoundaryWarning
    clause: str


def zero_variances(
    portfolio: Portfolio, raw: Iterable[float], known: Iterable[float | None]
) -> list[Note]:
    """Report the moment estimates that are not positive."""
    return [
        ZeroVariance(
            f"The variance of {name} is estimated at {value:.6g} and set to zero, so its levels "
            f"get no effect of their own.{_MAY_DIFFER}",
            clause=f"the variance of {name} is estimated at {value:.6g} and set to zero",
        )
        for name, value, given in zip(portfolio.names, raw, known, strict=True)
        if given is None and value <= 0
    ]


def hidden_variance(name: str, cause: str) -> Note:
    """Report a variance that the data cannot show."""
    clause = f"variance of {name} cannot be estimated, as {cause}"
    return ZeroVariance(f"The {clause}. It is set to zero.", clause=f"the {clause}")


def tuned_to_zero(name: str) -> Note:
    """Report a variance that cross-validation has put at zero."""
    return ZeroVariance(
        f"The variance of {name} is zero: left-out rows are priced best when its levels get no "
        "effect of their own.",
        clause=f"the variance of {name} is zero, as left-out rows are then priced best",
    )


def singular_note(name: str, has_slopes: bool) -> Note:
    """Report a likelihood whose maximum lies on the boundary."""
    if has_slopes:
        clause = f"the covariance matrix of {name} has a variance of zero or a correlation of ±1"
        return ZeroVariance(f"The fit is singular: {clause}.", clause=clause)
    clause = f"the variance of {name} is estimated at zero"
    message = f"The fit is singular: {clause}, so its levels get no effect of their own."
    return ZeroVariance(message, clause=clause)


def merged(notes: Sequence[Note]) -> list[Note]:
    """The notes, with those of zero variances made into one at the place of the first."""
    zeros = [note for note in notes if isinstance(note, ZeroVariance)]
    if not zeros:
        return list(notes)
    message = zeros[0].message
    if len(zeros) > 1:
        message = (
            f"The fit is singular in {len(zeros)} terms: {'; '.join(n.clause for n in zeros)}. "
            "The levels of a term with a variance of zero get no effect of their own."
        )
        if any(_MAY_DIFFER in note.message for note in zeros):
            message += _MAY_DIFFER
    others = [note for note in notes if not isinstance(note, ZeroVariance)]
    others.insert(notes.index(zeros[0]), Note(message, BoundaryWarning))
    return others
