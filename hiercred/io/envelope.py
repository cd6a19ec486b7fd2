"""Every saved file wraps its content in a format's name, a version and a checksum."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from hiercred.errors import HiercredError
from hiercred.io.checksums import checksum, verified
from hiercred.io.files import File, name_of, read_from, write_text
from hiercred.io.values import FROM_DAMAGE, Fields

_T = TypeVar("_T")

VERSION = 4  # All formats share this number.
FIT, TARIFF, PREMIUM = "hiercred-fit", "hiercred-tariff", "hiercred-premium"
_CONTENT_KEYS = {FIT: "fit", TARIFF: "tariff", PREMIUM: "premium"}
_FIRST_VERSIONS = {FIT: 1, TARIFF: 2, PREMIUM: 3}


def write(path: File, format_name: str, content: dict[str, Any]) -> None:
    document = {
        "format": format_name,
        "version": VERSION,
        "sha256": checksum(content),
        _CONTENT_KEYS[format_name]: content,
    }
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def read(file: File, readers: Mapping[str, Callable[[Fields, int], _T]]) -> _T:
    """Check the file, and only then give its content and version to its format's reader."""
    document, path = _parse(file), name_of(file)
    format_name = document.get("format") if isinstance(document, dict) else None
    if not isinstance(format_name, str) or format_name not in readers:
        names = " or ".join(map(repr, readers))
        raise HiercredError(f"{path} is not a saved hiercred model: it has no format {names}.")
    version = document.get("version")
    if type(version) is not int or version < _FIRST_VERSIONS[format_name]:
        raise HiercredError(f"{path} is damaged: {version!r} is no format version.")
    if version > VERSION:
        raise HiercredError(
            f"{path} has format version {version}, which is newer than this hiercred reads "
            f"(up to {VERSION}). Upgrade hiercred."
        )
    key = _CONTENT_KEYS[format_name]
    try:
        content = verified(document[key], document["sha256"], version)
        return readers[format_name](Fields(content, key), version)
    except HiercredError:
        raise
    except (*FROM_DAMAGE, MemoryError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise HiercredError(f"{path} is damaged: {cause}.") from None


def _parse(file: File) -> Any:
    content, path = read_from(file), name_of(file)
    try:
        # Some tools write -0.0 as -0.
        return json.loads(content, parse_int=_integer if b"-0" in content else None)
    except (ValueError, RecursionError) as error:
        is_ours = any(name.encode() in content[:80] for name in _CONTENT_KEYS)
        cause = "is truncated or damaged" if is_ours else "is not a saved hiercred model"
        raise HiercredError(f"{path} {cause}: it is not complete JSON ({error}).") from None


def _integer(text: str) -> int | float:
    return -0.0 if text == "-0" else int(text)
