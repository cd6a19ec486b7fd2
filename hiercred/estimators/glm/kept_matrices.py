"""The two matrices of a penalised fit. They cost most of a step, so they are renewed seldom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import safe_hessian
from hiercred.estimators.credibility.joint import RandomPart
from hiercred.formula.matrices.matrix import DesignMatrix

# Newton's Hessian only steers, so it is kept until its weights have changed by these shares.
_MEAN_CHANGE, _LARGEST_CHANGE = 0.01, 0.3
# The information decides λ, but weakly: a change in it moves the prices by about 1% as much. So it
# is kept while its change is under this multiple of the last step.
_STEPS = 30.0
_PRECISION, _JOINT_PRECISION = 1e-8, 1e-4  # it is never renewed for less


@dataclass(frozen=True)
class _Kept:
    """A matrix such as XᵀWX, with the weights that it was computed from."""

    matrix: Floats
    weights: Floats

    def is_near(self, weights: Floats, mean_change: float) -> bool:
        return bool(abs(weights - self.weights).sum() <= mean_change * abs(self.weights).sum())


def _all_near(new: Floats, old: Floats, change: float) -> bool:
    return new.shape == old.shape and bool((abs(new - old) <= change * abs(old)).all())


class KeptMatrices:
    """Another fit of the same design can take a copy, which serves while its weights are near."""

    def __init__(self, design: DesignMatrix) -> None:
        self.design = design
        self._hessian: _Kept | None = None
        self._information: _Kept | None = None
        self._ratios: Floats = np.zeros(0)  # each tier's 1/K in the kept information

    def extended(self, design: DesignMatrix) -> KeptMatrices:
        """For the same design with more penalised terms. Only their blocks are computed."""
        wider = KeptMatrices(design)
        if (kept := self._hessian) and kept.weights.min() >= 0:
            wider._hessian = _Kept(design.gram(kept.weights, kept.matrix), kept.weights)
        return wider

    def hessian(self, curvature: Floats, expected: Floats) -> Floats:
        kept = self._hessian
        if not (
            kept
            and kept.is_near(curvature, _MEAN_CHANGE)
            and _all_near(curvature, kept.weights, _LARGEST_CHANGE)
        ):
            kept = self._hessian = _Kept(safe_hessian(self.design, curvature, expected), curvature)
        return kept.matrix

    def information(
        self, log_mean: Floats, expected: Floats, last_step: float, random: RandomPart | None
    ) -> Floats:
        """Return Fisher's information, with any ``random`` terms integrated out."""
        kept, ratios = self._information, random.ratios() if random else np.zeros(0)
        allowed = min(max(_STEPS * last_step, _JOINT_PRECISION if random else _PRECISION), 0.2)
        if kept and kept.is_near(expected, allowed) and _all_near(ratios, self._ratios, allowed):
            return kept.matrix
        if random:
            information = random.information(self.design, log_mean)
        elif self._hessian and self._hessian.weights is expected:
            information = self._hessian.matrix
        else:
            information = self.design.gram(expected)
        self._information, self._ratios = _Kept(information, expected), ratios
        return information
