"""A progress bar for work whose length is not known in advance."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 2.0  # seconds before the bar appears unasked


@contextmanager
def progress_ticks(description: str, wanted: bool | None) -> Iterator[Callable[[], object]]:
    """Yield a function to call at each step. With None, only a person's screen gets the bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=description, unit=" steps", delay=0 if wanted else DELAY, leave=False) as bar:
        yield bar.update
