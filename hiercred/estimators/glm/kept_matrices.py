"""The two matrices of a penalised fit. They cost most of a step, so they are renewed seldom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.irls import safe_hessian
from hiercred.estimators.credibility.joint import RandomPart
from hiercred.estimators.glm.smoothness import WIDE
from hiercred.formula.matrices.indexed import spans
from hiercred.formula.matrices.matrix import DesignMatrix

# Newton's Hessian only steers, so it is kept until its weights have changed by these shares.
_MEAN_CHANGE, _LARGEST_CHANGE = 0.01, 0.3
# The information decides λ, but weakly: a change in it moves the prices by about 1% as much. So it
# is kept while its change is under this multiple of the last step.
_STEPS = 30.0
# It is never renewed for less than these, of which a costly matrix takes the larger.
_PRECISION, _WIDE_PRECISION, _JOINT_PRECISION = 1e-8, 3e-5, 1e-4
_ROUGH_MEAN_CHANGE, _ROUGH_LARGEST_CHANGE = 0.1, 2.0  # for a fit that only steers a search


@dataclass(frozen=True)
class _Kept:
    """A matrix such as XᵀWX, with the weights that it was computed from."""

    matrix: Floats
    weights: Floats

    def is_near(self, weights: Floats, mean_change: float) -> bool:
        parts = [(weights[span], self.weights[span]) for span in spans(len(weights))]
        return bool(sum((abs(new - old) - mean_change * abs(old)).sum() for new, old in parts) <= 0)


def _all_near(new: Floats, old: Floats, change: float) -> bool:
    parts = ((new[span], old[span]) for span in spans(len(new)))
    return new.shape == old.shape and all((abs(a - b) <= change * abs(b)).all() for a, b in parts)


class KeptMatrices:
    """Another fit of the same design can take a copy, which serves while its weights are near."""

    def __init__(self, design: DesignMatrix, is_rough: bool = False) -> None:
        self.design, self.is_rough = design, is_rough
        self._hessian: _Kept | None = None
        self._is_fishers = False  # the Hessian is Fisher's information too, as at power 1
        self._information: _Kept | None = None
        self._ratios: Floats = np.zeros(0)  # each tier's 1/K in the kept information

    @property
    def last_information(self) -> Floats:
        assert self._information is not None
        return self._information.matrix

    def extended(self, design: DesignMatrix) -> KeptMatrices:
        """For the same design with more penalised terms. Only their blocks are computed."""
        wider = KeptMatrices(design, self.is_rough)
        if (kept := self._hessian) and kept.weights.min() >= 0:
            wider._hessian = _Kept(design.gram(kept.weights, kept.matrix), kept.weights)
        return wider

    def hessian(self, curvature: Floats, expected: Floats) -> Floats:
        kept = self._hessian
        mean, largest = _MEAN_CHANGE, _LARGEST_CHANGE
        if self.is_rough:
            mean, largest = _ROUGH_MEAN_CHANGE, _ROUGH_LARGEST_CHANGE
        if not (
            kept and kept.is_near(curvature, mean) and _all_near(curvature, kept.weights, largest)
        ):
            kept = self._hessian = _Kept(safe_hessian(self.design, curvature, expected), curvature)
            self._is_fishers = curvature is expected
        return kept.matrix

    def information(
        self, log_mean: Floats, expected: Floats, last_step: float, random: RandomPart | None
    ) -> Floats:
        """Return Fisher's information, with any ``random`` terms integrated out."""
        if not random and self._hessian and self._hessian.weights is expected:
            self._information, self._ratios = self._hessian, np.zeros(0)
        kept, ratios = self._information, random.ratios() if random else np.zeros(0)
        precision = _WIDE_PRECISION if self.design.shape[1] > WIDE else _PRECISION
        allowed = min(max(_STEPS * last_step, _JOINT_PRECISION if random else precision), 0.2)
        if kept and kept.is_near(expected, allowed) and _all_near(ratios, self._ratios, allowed):
            return kept.matrix
        matrix = random.information(self.design, log_mean) if random else self.design.gram(expected)
        self._information, self._ratios = _Kept(matrix, expected), ratios
        if self._is_fishers and not random:
            self._hessian = self._information
        return matrix
