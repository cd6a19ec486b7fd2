"""Errors and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from types import FrameType, ModuleType


class HiercredError(ValueError):
    """Base class of the errors that hiercred raises for bad input.

    Examples
    --------
    >>> issubclass(hc.HiercredError, ValueError)
    True
    """


class FormulaError(HiercredError):
    """The formula cannot be read, or the model cannot fit it.

    Examples
    --------
    >>> try:
    ...     hc.hierarchical("ratio ~ (1 | stat)", hc.datasets.hachemeister())
    ... except hc.FormulaError as error:
    ...     print(error)
    The data have no column 'stat'. Did you mean 'state'?
        ratio ~ (1 | stat)
                     ^^^^
    """


class DataError(HiercredError):
    """The data cannot be fitted or priced as they are.

    Examples
    --------
    >>> issubclass(hc.DataError, hc.HiercredError)
    True
    """


class ArgumentError(HiercredError, TypeError):
    """An unknown or missing keyword, for which Python itself would raise TypeError."""


class HiercredWarning(UserWarning):
    """Base class of hiercred's warnings. A fit's summary repeats those that it gave.

    Examples
    --------
    >>> issubclass(hc.HiercredWarning, UserWarning)
    True
    """


class ConvergenceWarning(HiercredWarning):
    """An iteration stopped before it had converged.

    Examples
    --------
    >>> issubclass(hc.ConvergenceWarning, hc.HiercredWarning)
    True
    """


class BoundaryWarning(HiercredWarning):
    """An estimate lies on the edge of its range, as a variance of zero does.

    Examples
    --------
    >>> issubclass(hc.BoundaryWarning, hc.HiercredWarning)
    True
    """


class OverfitWarning(HiercredWarning):
    """The random terms price left-out rows worse than the fixed part alone.

    Examples
    --------
    >>> issubclass(hc.OverfitWarning, hc.HiercredWarning)
    True
    """


@dataclass(frozen=True)
class Note:
    """A warning that a fit gives once and keeps for its summary."""

    message: str
    category: type[HiercredWarning] = HiercredWarning


_HELD: ContextVar[list[Note] | None] = ContextVar("held", default=None)


@contextmanager
def held_back() -> Iterator[list[Note]]:
    """Collect our warnings of the block in a list, and give none of them.

    Python's own filters belong to the whole process, so changing them would silence other threads.
    """
    notes: list[Note] = []
    token = _HELD.set(notes)
    try:
        yield notes
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[HiercredWarning] = HiercredWarning) -> None:
    """Warn, and point at the user's line however deep the call is."""
    if (held := _HELD.get()) is not None:
        held.append(Note(message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def preview(values: Iterable[object], limit: int = 5) -> str:
    """Show the first few values."""
    first = list(islice(values, limit + 1))
    shown = [repr(str(v)) if isinstance(v, str) else str(v) for v in first[:limit]]
    return ", ".join([*shown, "..."] if len(first) > limit else shown)


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: object, candidates: Iterable[object]) -> str:
    """Suggest the candidate that ``name`` may be a misspelling of, or say nothing."""
    folded = {c.strip().casefold(): c for c in candidates if isinstance(c, str)}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def choose(name: str, value: object, choices: Collection[str | None]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise HiercredError(
            f"{name}={value!r} is not known. The choices are {listed}.{nearest(value, choices)}"
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module}. It comes with the extra hiercred[{extra}]: "
            f'in a checkout of hiercred, run pip install ".[{extra}]".'
        ) from error
