"""Tell a damaged file from one that a JSON tool has only rewritten.

Such a tool may change the spacing and the order of keys, and write 1.0 as 1.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Iterator
from decimal import Decimal
from itertools import chain, combinations, islice
from typing import Any

# In versions 1 and 2, only these keys held integers, and the keys of `_EITHER` held either kind.
_INTEGERS = {"shape", "at", "width", "start", "stop", "degree", "powers", "iterations", "step"}
_INTEGERS |= {"decimals", "keys", "first", "last", "lines", "codes"}
_EITHER = {"labels", "levels", "orders", "keywords"}
_GUESSES = 128


def checksum(content: Any) -> str:
    """The checksum changes with any value of the content, but not with how it is written."""
    return _digest(json.loads(json.dumps(content), parse_float=_plainest))


def _plainest(text: str) -> int | float:
    number = float(text)
    # Tools write a large number as its shortest digits followed by zeros, which Decimal keeps.
    return int(Decimal(text)) if number.is_integer() else number


def _digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def verified(content: Any, expected: Any, version: int) -> Any:
    """Give the content as it was saved, or raise ValueError.

    Before version 3 the checksum told 1.0 from 1. For such a file we guess which numbers had a
    decimal point, and accept a guess only if it has the very checksum that was saved.
    """
    if version < 3 and _digest(content) == expected:
        return content
    if checksum(content) == expected:
        return content
    for guess in _guesses(content) if version < 3 else ():
        if _digest(guess) == expected:
            return guess
    raise ValueError("its checksum does not match, so it was changed after it was saved")


def _guesses(content: Any) -> Iterator[Any]:
    """Try floats for none of the doubtful lists and keywords, then for one of them, and so on."""
    doubtful: dict[str, None] = {}

    def restore(value: Any, floats: Collection[str], key: str = "", kind: str = "float") -> Any:
        if kind == "either" and not isinstance(value, dict):
            # The labels of one column are of one kind, wherever the file repeats them.
            text, kind = json.dumps(value), "integer"
            if json.dumps(restore(value, floats)) != text:
                name = text if isinstance(value, list) else key
                doubtful[name] = None
                kind = "float" if name in floats else "integer"
        if isinstance(value, dict):
            return {k: restore(v, floats, k, _kind(k, v, kind)) for k, v in value.items()}
        if isinstance(value, list):
            return [restore(item, floats, key, kind) for item in value]
        return float(value) if type(value) is int and kind == "float" else value

    yield restore(content, ())
    subsets = chain.from_iterable(combinations(doubtful, n + 1) for n in range(len(doubtful)))
    for floats in islice(subsets, _GUESSES):
        yield restore(content, floats)


def _kind(key: str, value: Any, outer: str) -> str:
    """Say which kind of number stands under a key. Sections of other data may have such names."""
    if key in _EITHER or outer == "either":
        return "either"
    first = value[0] if isinstance(value, list) and value else value
    is_section = isinstance(first, dict) and "shape" not in first
    return "integer" if key in _INTEGERS and not is_section else outer
