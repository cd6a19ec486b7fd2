"""The cells in which experience is summed, and which of them share it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by

MOST_STEPS = 24  # of a random walk. More cells than that lie on straight lines between its steps


@dataclass(frozen=True)
class Partition:
    """Each entry's cell. As for a shrunk table, the root turns coefficients into log moves."""

    codes: Codes
    size: int
    root: Floats | None = None  # cells × coefficients; None for independent cells

    def sums(self, values: Floats) -> Floats:
        return sum_by(self.codes, values, self.size)


def walk_root(weights: Floats, ordered: int, most_steps: int = MOST_STEPS) -> Floats:
    """A random walk along the first ``ordered`` cells. The others, such as a blank, stand alone.

    The root is centred on the weighted mean, and its mean prior variance is 1.
    """
    total = weights.sum()
    shares = weights / total if total > 0 else np.full(len(weights), 1 / len(weights))
    walk: Floats = np.tri(ordered, max(ordered - 1, 0), -1)
    if ordered > most_steps + 1:
        # Half by weight and half by count, so that a thin end has steps of its own.
        own = shares[:ordered] + 1 / ordered
        place = np.cumsum(own) - own / 2
        place = most_steps * (place - place[0]) / (place[-1] - place[0])
        walk = (place[:, None] - np.arange(most_steps)).clip(0, 1)
    if shares[:ordered].any():
        walk = _standardised(walk, shares[:ordered] / shares[:ordered].sum())
    return _standardised(scipy.linalg.block_diag(walk, np.eye(len(weights) - ordered)), shares)


def _standardised(root: Floats, shares: Floats) -> Floats:
    centred = root - shares @ root
    variance = shares @ (centred**2).sum(axis=1)
    return centred / np.sqrt(variance) if variance > 1e-20 else np.zeros_like(root)
