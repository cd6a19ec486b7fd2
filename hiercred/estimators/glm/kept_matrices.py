"""The two matrices of a penalised fit. They cost most of a step, so they are renewed seldom."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.formula.matrices.matrix import DesignMatrix

# Newton's Hessian only steers, so it is kept until its weights have changed by these shares.
_MEAN_CHANGE, _LARGEST_CHANGE = 0.01, 0.3
# The information decides λ, but weakly: a change in it moves the prices by about 1% as much. So it
# is kept while its change is under this multiple of the last step.
_STEPS = 30.0
_PRECISION, _JOINT_PRECISION = 1e-8, 1e-4  # it is never renewed for less


@dataclass(frozen=True)
class Joint:
    """The information with random terms integrated out."""

    at: Callable[[Floats], Floats]  # the patterns' log means -> the matrix, without the penalty
    ratios: Floats  # each tier's 1/K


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
    def __init__(self, design: DesignMatrix) -> None:
        self.design = design
        self.joint: Joint | None = None  # without it, the information is XᵀWX
        self._hessian: _Kept | None = None
        self._information: _Kept | None = None
        self._ratios: Floats = np.zeros(0)  # those of the kept information

    def resumed(self, design: DesignMatrix) -> KeptMatrices:
        """For another fit, which can use these matrices as long as its weights are near theirs."""
        matrices = copy(self) if design is self.design else KeptMatrices(design)
        matrices.joint = None
        return matrices

    def hessian(self, curvature: Floats, expected: Floats) -> Floats:
        """Newton's, or Fisher's where a step with Newton's might not descend."""
        kept = self._hessian
        if (
            kept
            and kept.is_near(curvature, _MEAN_CHANGE)
            and _all_near(curvature, kept.weights, _LARGEST_CHANGE)
        ):
            return kept.matrix
        hessian = self.design.gram(curvature)
        if curvature.min() < 0 and np.linalg.eigvalsh(hessian)[0] < -1e-14 * hessian.trace():
            hessian = self.design.gram(expected)
        self._hessian = _Kept(hessian, curvature)
        return hessian

    def information(self, log_mean: Floats, expected: Floats, last_step: float) -> Floats:
        """Fisher's, whose weights are ``expected``."""
        kept, joint = self._information, self.joint
        ratios = joint.ratios if joint else np.zeros(0)
        allowed = min(max(_STEPS * last_step, _JOINT_PRECISION if joint else _PRECISION), 0.2)
        if kept and kept.is_near(expected, allowed) and _all_near(ratios, self._ratios, allowed):
            return kept.matrix
        if joint:
            information = joint.at(log_mean)
        elif self._hessian and self._hessian.weights is expected:
            information = self._hessian.matrix
        else:
            information = self.design.gram(expected)
        self._information, self._ratios = _Kept(information, expected), ratios
        return information
