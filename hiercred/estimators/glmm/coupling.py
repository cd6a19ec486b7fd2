"""What independent posteriors miss of the variances' likelihood: (Q6) of docs/methods.md.

A parent's effect and its children's are hard to tell apart. Taken as independent they look too well
known, and their variances too small. A normal posterior shows by how much.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.lmm.factorisation import Layout, factorise


@dataclass(frozen=True)
class Coupling:
    """One term's, with the others of its block."""

    score: float = 0.0  # what it adds to the derivative in the variance
    information_left: float = 1.0  # the share of the variance's information that it leaves


@dataclass(frozen=True)
class BlockCoupling:
    terms: list[Coupling]
    overstated: Floats  # how much independence adds to the variance of each group's log mean


def block_coupling(layout: Layout, variances: Floats, curvature: Floats) -> BlockCoupling:
    """That of some terms, from their variances and each group's W."""
    of_levels = [sum_by(level, curvature, 0) for level in layout.codes]
    # A trace of variance stands for none, where z/σ² would be 0/0.
    variances = np.maximum(variances, [1e-7 / of_level.max() for of_level in of_levels])
    scales = np.sqrt(variances)
    normal = factorise(layout, scales, curvature)
    overstated = np.zeros(len(curvature))
    for (s, t), inverse in normal.inverse.items():
        overstated -= scales[s] * scales[t] * inverse
    terms = []
    for t, z in enumerate(normal.credibilities()):
        complement = 1 / (1 + variances[t] * of_levels[t])
        overstated += (variances[t] * complement)[layout.codes[t]]
        alone, together = of_levels[t] * complement, z / variances[t]
        left = float(together @ together / (alone @ alone))
        terms.append(Coupling(float((alone - together).sum()) / 2, max(left, 1e-12)))
    return BlockCoupling(terms, overstated)
