"""Every saved file wraps its content in a format's name, a version and a checksum."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from hiercred.errors import HiercredError
from hiercred.io.files import FilePath, write_atomically
from hiercred.io.values import FROM_DAMAGE, Fields

_T = TypeVar("_T")

VERSION = 2  # All formats share this number.
FIT, TARIFF = "hiercred-fit", "hiercred-tariff"
_CONTENT_KEYS = {FIT: "fit", TARIFF: "tariff"}
_FIRST_VERSIONS = {FIT: 1, TARIFF: 2}


def checksum(content: Any) -> str:
    """The checksum changes with any digit of the content, but not with spacing or key order."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: FilePath, format_name: str, content: dict[str, Any]) -> None:
    document = {
        "format": format_name,
        "version": VERSION,
        "sha256": checksum(content),
        _CONTENT_KEYS[format_name]: content,
    }
    write_atomically(path, (json.dumps(document, allow_nan=False) + "\n").encode())


def read(path: FilePath, readers: Mapping[str, Callable[[Fields, int], _T]]) -> _T:
    """Check the file, and only then give its content and version to its format's reader."""
    document = _parse(path)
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
        if checksum(document[key]) != document["sha256"]:
            raise ValueError("its checksum does not match, so it was changed after it was saved")
        return readers[format_name](Fields(document[key], key), version)
    except HiercredError:
        raise
    except (*FROM_DAMAGE, MemoryError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise HiercredError(f"{path} is damaged: {cause}.") from None


def _parse(path: FilePath) -> Any:
    content = Path(path).expanduser().read_bytes()
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        is_ours = any(name.encode() in content[:80] for name in _CONTENT_KEYS)
        cause = "is truncated or damaged" if is_ours else "is not a saved hiercred model"
        raise HiercredError(f"{path} {cause}: it is not complete JSON ({error}).") from None
