"""Give the warnings that were held back in many refits, each of them once."""

from __future__ import annotations

import re
from collections.abc import Iterable

from hiercred.errors import BoundaryWarning, ConvergenceWarning, Note, warn

# Lists of rows and figures differ from fold to fold, in what is otherwise one warning.
_PARTICULARS = re.compile(
    r"\(index [^)]*\)|(?:up to )?(?<![\w'])[-+]?\d[\d,.]*(?:e[-+]?\d+)?(?: rows?)?"
)


def _gist(message: str) -> str:
    return _PARTICULARS.sub("#", message)


def tell_once(name: str, by_fold: list[list[Note]], already_given: Iterable[str]) -> list[str]:
    """List a member's warnings in the folds, and give those that its own fit did not give.

    A variance of zero in a fold is part of what is being scored, so it is only listed.
    """
    known, lines = set(map(_gist, already_given)), []
    folds = [{_gist(note.message): note for note in notes} for notes in by_fold]
    for gist in dict.fromkeys(gist for fold in folds for gist in fold):
        first, *others = (fold[gist] for fold in folds if gist in fold)
        lines.append(f"{name}, in {1 + len(others)} of {len(folds)} folds: {first.message}")
        is_news = gist not in known or first.category is ConvergenceWarning
        if is_news and first.category is not BoundaryWarning:
            warn(lines[-1], first.category)
    return lines
