"""Read and write paths and open files. A reader of a path never sees a part of a new file."""

from __future__ import annotations

import io
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from hiercred.errors import HiercredError

FilePath = str | os.PathLike[str]
Destination = FilePath | IO[bytes]
File = Destination | IO[str]


def name_of(file: File) -> str:
    """Say what a message should call the file."""
    name: Any = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
    return str(name) if isinstance(name, str | os.PathLike) else "The open file"


def read_from(file: File) -> bytes:
    """Read a path, or an open file from where it stands."""
    if isinstance(file, str | os.PathLike):
        return Path(file).expanduser().read_bytes()
    if not hasattr(file, "read"):
        raise HiercredError(
            f"Cannot read from a {type(file).__name__}. Pass a path, or an open file such as "
            "io.BytesIO(content)."
        )
    content = file.read()
    if not content and file.seekable() and file.tell():
        raise HiercredError(f"{name_of(file)} stands at its end. Call seek(0) on it first.")
    return content.encode() if isinstance(content, str) else content


def write_text(file: Any, text: str) -> None:
    """Write to a path, or to an open file of either kind."""
    if isinstance(file, io.TextIOBase) or getattr(file, "encoding", None):
        file.write(text)
    else:
        write_to(file, text.encode())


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
    except OSError as error:
        if error.filename is None:
            raise
        # It would name the temporary file, which the user has never heard of.
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
