"""Jewell's recursion in its shortest form, for known credibility constants: equation (K1).

With μ the mean before a hierarchy's own relativities, a row has a = w·y·μ^(1-p) and
b = w·μ^(2-p): for counts, its actual and its expected claims. A level's sums of these are A and B,
and a tier's constant is K. Going up, a level passes (1 - z)·A and (1 - z)·B to its parent, with
z = B / (B + K). Going down, U = (1 - z)·(U of the parent + A/K), from U = 1 at the root.

The same holds for deviations, with a = w·(y - μ), b = w, and U = 0 at the root.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by


@dataclass(frozen=True, kw_only=True)
class Hierarchy:
    """Nested terms, from the top down. The levels of the lowest tier are its leaves."""

    leaf: Codes  # each group's leaf
    parents: list[Codes]  # per tier, each level's place in the tier above; zeros for the top
    variances: list[float | None]  # per tier, if it is known
    constants: list[float | None]  # likewise K

    def rescaled(self, log_unit: float) -> Hierarchy:
        """The same for the response times exp(``log_unit``), with the weights' B unchanged."""
        variances = [v and v * float(np.exp(2 * log_unit)) for v in self.variances]
        return replace(self, variances=variances)


@dataclass(frozen=True)
class LeafSums:
    """All that a hierarchy needs of the past: the sums per level of its lowest tier."""

    actual: Floats  # A
    information: Floats  # B
    # On the link scale, μ is this plus the fixed part before balancing plus the other hierarchies.
    shift: float = 0.0


@dataclass(frozen=True, kw_only=True)
class TierSums:
    """One tier, with an element per level."""

    actual: Floats  # A
    information: Floats  # B
    complement: Floats  # 1 - z
    above: Floats  # the parent's U
    cumulative: Floats  # U, which includes the parents' effects


def recurse(
    actual: Floats,
    information: Floats,
    parents: Sequence[Codes],
    constants: Sequence[float] | Floats,
    root: float = 1.0,
) -> list[TierSums]:
    """The tiers from the top down, from the lowest tier's A and B.

    ``parents[k]`` gives each level of tier k its level in tier k - 1 (zeros for the top tier), and
    ``constants[k]`` is that tier's K, which is positive and may be infinite.
    """
    climbed = []
    for parent, k in zip(reversed(parents), reversed(constants), strict=True):
        complement = 1 / (1 + information / k)
        climbed.append((parent, k, actual, information, complement))
        actual = sum_by(parent, actual * complement, 0)
        information = sum_by(parent, information * complement, 0)
    cumulative: Floats = np.array([root])
    tiers = []
    for parent, k, actual, information, complement in reversed(climbed):
        above = cumulative[parent]
        cumulative = complement * (above + actual / k)
        tiers.append(
            TierSums(
                actual=actual,
                information=information,
                complement=complement,
                above=above,
                cumulative=cumulative,
            )
        )
    return tiers
