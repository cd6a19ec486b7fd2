"""Hold back the warnings of many members or refits, so that each can be given once."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hiercred.errors import BoundaryWarning, ConvergenceWarning, HiercredWarning, Note, warn

# Lists of rows and figures differ from fold to fold, in what is otherwise one warning.
_PARTICULARS = re.compile(
    r"\(index [^)]*\)|(?:up to )?(?<![\w'])[-+]?\d[\d,.]*(?:e[-+]?\d+)?(?: rows?)?"
)
_OF_LIBRARIES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


def _gist(message: str) -> str:
    return _PARTICULARS.sub("#", message)


@contextmanager
def held_back() -> Iterator[list[Note]]:
    """Collect the block's warnings in a list, which is filled when the block ends."""
    notes: list[Note] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield notes
    for warning in caught:
        if not issubclass(category := warning.category, _OF_LIBRARIES):
            ours = category if issubclass(category, HiercredWarning) else HiercredWarning
            notes.append(Note(str(warning.message), ours))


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
