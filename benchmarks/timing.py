"""Timing, and the rows of the table."""

import importlib
import math
import time
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
import pytest

from tests import public_data


class Unavailable(Exception):
    """A peer or a data set is not on this machine."""


def peer(name):
    """A Python peer's module, and its name with its version."""
    try:
        return importlib.import_module(name), f"{name} {version(name)}"
    except ImportError:
        raise Unavailable(f"{name} is not installed") from None


def load(name):
    try:
        return public_data.load(name)
    except pytest.skip.Exception as skipped:
        raise Unavailable(skipped.msg) from None


def timed(work, runs=5):
    """The best wall-clock time of some runs, and the last result."""
    best = math.inf
    for _ in range(runs):
        result = None  # lest two results be in memory at once
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def gap(ours, theirs):
    """The largest relative difference."""
    return float(np.max(abs(np.asarray(ours, float) / np.asarray(theirs, float) - 1)))


@dataclass(frozen=True)
class Row:
    work: str
    ours: float
    against: str = ""
    theirs: float | None = None
    least_ratio: float | None = None  # a target for theirs / ours
    most: float | None = None  # a target for ours
    check: tuple[str, float, float] | None = None  # what was compared, its gap, and the gap allowed
    unit: str = "s"

    @property
    def agrees(self):
        return self.check is None or bool(self.check[1] <= self.check[2])

    @property
    def shortfall(self):
        """How it misses its target, if it does."""
        if self.least_ratio is not None and self.theirs < self.least_ratio * self.ours:
            return f"{self.work}: under {self.least_ratio:g} times as fast as {self.against}"
        if self.most is not None and self.ours > self.most:
            return f"{self.work}: over {self.most:g} {self.unit}"
        return None

    def __str__(self):
        def amount(value):
            return "" if value is None else f"{value:.3g} {self.unit}".strip()

        ratio = None if self.theirs is None else self.theirs / self.ours
        same = ""
        if self.check is not None:
            what, gap, _ = self.check
            same = f"{what} within {gap:.0e}" if gap else f"{what} identical"
            same += "" if self.agrees else " DIFFERS"
        cells = [
            self.work,
            amount(self.ours),
            self.against,
            amount(self.theirs),
            f"{ratio:.3g}×" if ratio else "",
            same,
        ]
        return f"| {' | '.join(cells)} |"
