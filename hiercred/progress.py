"""A progress bar for long work."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 2.0  # seconds before the bar appears unasked


@contextmanager
def progress_ticks(
    description: str, wanted: bool | None, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Yield a function to call at each step. With None, only a person's screen gets the bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else DELAY
    with tqdm(desc=description, total=total, unit=" steps", delay=delay, leave=False) as bar:
        yield bar.update
