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
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Codes, Floats, sum_by

Ratios = Sequence[Any] | Floats  # 1/K by tier: a number, or one for each of the tier's levels


@dataclass(frozen=True, kw_only=True)
class Hierarchy:
    """Nested terms, from the top down. The levels of the lowest tier are its leaves."""

    leaf: Codes  # each group's leaf
    parents: list[Codes]  # per tier, each level's place in the tier above; zeros for the top
    variances: list[float | None]  # per tier, if it is known
    constants: list[float | None]  # likewise K

    def rescaled(self, log_unit: float) -> Hierarchy:
        """Restate the known variances for a response that is multiplied by exp(``log_unit``)."""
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


class Recursion:
    """The two passes over a hierarchy, for the leaves' B and each tier's ratio 1/K.

    ``parents[k]`` gives each level of tier k its level in tier k - 1 (zeros for the top tier).
    Every list runs from the top tier down. Both passes are linear in A, which may have columns.
    """

    def __init__(self, information: Floats, parents: Sequence[Codes], ratios: Ratios) -> None:
        self.parents, self.ratios = parents, ratios
        self.information, self.complements = [information], [1 / (1 + ratios[-1] * information)]
        for parent, ratio in zip(parents[:0:-1], ratios[-2::-1], strict=True):
            information = sum_by(parent, information * self.complements[0], 0)
            self.information.insert(0, information)
            self.complements.insert(0, 1 / (1 + ratio * information))

    def climb(self, actual: Floats) -> list[Floats]:
        """Return each tier's A, from that of the leaves."""
        sums = [actual]
        for parent, share in zip(self.parents[:0:-1], self.complements[:0:-1], strict=True):
            if actual.ndim == 1:
                sums.insert(0, sum_by(parent, sums[0] * share, 0))
            else:
                passing = scipy.sparse.csc_array((share, parent, np.arange(len(parent) + 1)))
                sums.insert(0, passing @ sums[0])
        return sums

    def descend(self, actual: Sequence[Floats], root: float) -> list[Floats]:
        """Return the root's U and then each tier's, from each tier's A."""
        cumulative: list[Floats] = [np.full((1, *actual[0].shape[1:]), root)]
        tiers = zip(self.parents, self.ratios, self.complements, actual, strict=True)
        for parent, ratio, complement, own in tiers:
            total = cumulative[-1][parent].T  # with the levels last, as the factors have them
            total += ratio * own.T
            total *= complement
            cumulative.append(total.T)
        return cumulative


def recurse(
    actual: Floats,
    information: Floats,
    parents: Sequence[Codes],
    constants: Sequence[float] | Floats,
    root: float = 1.0,
) -> list[TierSums]:
    """Return the tiers from the top down. Each one's K is positive, and may be infinite."""
    recursion = Recursion(information, parents, 1 / np.asarray(constants, float))
    sums = recursion.climb(actual)
    cumulative = recursion.descend(sums, root)
    return [
        TierSums(
            actual=sums[tier],
            information=recursion.information[tier],
            complement=recursion.complements[tier],
            above=cumulative[tier][parent],
            cumulative=cumulative[tier + 1],
        )
        for tier, parent in enumerate(parents)
    ]


def tier_levels(leaf: Codes, parents: Sequence[Codes]) -> list[Codes]:
    """Return each entry's level in each tier from the top down, given its leaf."""
    levels = [leaf]
    for parent in reversed(parents[1:]):
        levels.insert(0, parent[levels[0]])
    return levels
