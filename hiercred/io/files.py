"""Write a file so that a reader sees the old one or the new one, never a part."""

from __future__ import annotations

import io
import os
import shutil
import uuid
from pathlib import Path
from typing import IO

from hiercred.errors import HiercredError

FilePath = str | os.PathLike[str]
Destination = FilePath | IO[bytes]


def write_to(destination: Destination, content: bytes) -> None:
    """Write to a path, or to an open binary file such as a BytesIO."""
    if isinstance(destination, str | os.PathLike):
        write_atomically(destination, content)
    elif hasattr(destination, "write") and not isinstance(destination, io.TextIOBase):
        destination.write(content)
    else:
        raise HiercredError(
            f"Cannot write to a {type(destination).__name__}. Pass a path, or a binary file such "
            'as io.BytesIO() or open(path, "wb").'
        )


def write_atomically(path: FilePath, content: bytes) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise HiercredError(f"Cannot write {path}: it is not a regular file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
