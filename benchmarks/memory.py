"""Peak resident memory in GB, as Linux reports it."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.timing import Unavailable

_STATUS = Path("/proc/self/status")


def peak_memory():
    return int(re.search(r"VmHWM:\s+(\d+)", _STATUS.read_text())[1]) * 1024 / 1e9


def added_memory(work):
    """How far the work takes the process above what it holds now."""
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = peak_memory()
    work()
    return peak_memory() - before


def in_fresh_process(function, *arguments):
    if not _STATUS.exists():
        raise Unavailable("measuring memory needs Linux")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
