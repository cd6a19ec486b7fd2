"""The warnings of many refits, told once each."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hiercred.errors import BoundaryWarning, ConvergenceWarning, HiercredWarning, warn

# What differs from fold to fold in one warning: lists of rows, and figures.
_PARTICULARS = re.compile(r"\(index [^)]*\)|(?<![\w'])[-+]?\d[\d,.]*(?:e[-+]?\d+)?(?: rows?)?")
_OF_LIBRARIES = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


def _gist(message: str) -> str:
    return _PARTICULARS.sub("#", message)


@dataclass(frozen=True)
class _Repeated:
    message: str  # as the first fold gave it
    category: type[HiercredWarning]
    folds: set[int] = field(default_factory=set)


class FoldWarnings:
    """Those of one member."""

    def __init__(self, name: str, folds: int, already_given: Iterable[str]) -> None:
        self._name, self._folds = name, folds
        self._already_given = set(map(_gist, already_given))
        self._by_gist: dict[str, _Repeated] = {}

    @contextmanager
    def held_back(self, fold: int) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        for warning in caught:
            message, category = str(warning.message), warning.category
            if issubclass(category, _OF_LIBRARIES):
                continue
            ours = category if issubclass(category, HiercredWarning) else HiercredWarning
            self._by_gist.setdefault(_gist(message), _Repeated(message, ours)).folds.add(fold)

    def tell(self) -> list[str]:
        """List every warning, and give those that are news and may make a score wrong.

        A variance of zero in a fold is part of what is being scored, so it is only listed.
        """
        lines = []
        for gist, repeated in self._by_gist.items():
            line = (
                f"{self._name}, in {len(repeated.folds)} of {self._folds} folds: {repeated.message}"
            )
            is_news = gist not in self._already_given or repeated.category is ConvergenceWarning
            if is_news and repeated.category is not BoundaryWarning:
                warn(line, repeated.category)
            lines.append(line)
        return lines
