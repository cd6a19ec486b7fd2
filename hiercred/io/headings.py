"""Keep the names of the user's columns apart from the headings of our tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable


def distinct(names: Iterable[str], taken: Collection[object], remark: str) -> dict[str, str]:
    """Give each name a heading. A name that is taken gets the remark, as in ``weight (level)``."""
    headings = {name: name for name in names}
    for name in headings:
        if name in taken:
            headings[name] = unused(f"{name} ({remark})", {*taken, *headings.values()})
    return headings


def unused(name: str, taken: Collection[object]) -> str:
    """Add a number to the name if it is taken."""
    candidate, copy = name, 1
    while candidate in taken:
        copy += 1
        candidate = f"{name} ({copy})"
    return candidate
