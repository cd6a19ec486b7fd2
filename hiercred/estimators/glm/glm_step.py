"""The fixed part's GLM, which every model with a link refits as its relativities change."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.dispersion import discounting_low_rates, weighing_by_information
from hiercred.estimators.base.families import Family
from hiercred.estimators.base.irls import (
    LARGEST_STEP,
    Point,
    advance,
    raised,
    safe_hessian,
    solve_scaled,
)
from hiercred.estimators.credibility.joint import JointSystem, RandomPart
from hiercred.estimators.glm.kept_matrices import KeptMatrices
from hiercred.estimators.glm.patterns import PatternEntries, PatternSlopes, PatternSums
from hiercred.estimators.glm.penalised import PenalisedGlm, column_edf
from hiercred.estimators.glm.smoothness import WIDE, WorkingModel, inverse_of
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_NEAR = 0.5  # the first smoothness is held until a step moves no log mean by more than this
# A joint step mostly moves effects between terms, and leaves the prices little to move afterwards.
# So the kept information treats it as a plain step that is this much shorter, and is renewed early.
_JOINT_STEP_SHARE = 3e-3
_DAMPED_RUN = 30  # joint steps, after which the damping of λ starts afresh, before it can freeze λ
_ON_BOUND = 1e-6  # acceleration may leave a coefficient this far from the bound that holds it


@dataclass(frozen=True, kw_only=True)
class FixedPart:
    """A fitted fixed part, in the standardised basis. It minimises deviance + βᵀ·penalty·β."""

    coefficients: Floats
    log_mean: Floats  # per pattern, the offset included
    penalty: Floats  # columns × columns; zero without smooth terms
    edf: Floats  # each column's effective degrees of freedom; 1 where it has no penalty
    smoothness: Floats | None = None  # λ of each penalised term, where there are smooth terms
    matrices: KeptMatrices | None = None  # likewise, to spare the next fit some work


class GlmStep:
    """Holds the last fit, from which the next one starts. The first column is the intercept.

    ``family`` is a Tweedie power, or a `Family`, whose entries the ``cells`` must then suit.
    With ``hold_smoothness``, the smoothness and the degrees of freedom stay those of ``start``.
    """

    def __init__(
        self,
        cells: Cells,
        basis: Basis,
        offset: Floats,
        family: float | Family,
        start: FixedPart | None = None,
        hold_smoothness: bool = False,
    ) -> None:
        self.cells, self.basis, self.offset, self.family = cells, basis, offset, family
        self.power = family.power if isinstance(family, Family) else family
        size = basis.matrix.shape[1]
        if start is None:
            coefficients = np.zeros(size)
            coefficients[0] = self._first_intercept()
            start = FixedPart(
                coefficients=coefficients,
                log_mean=offset + coefficients[0],
                penalty=np.zeros((size, size)),
                edf=np.ones(size),
            )
        self.point = Point.at(start.coefficients, start.log_mean, self.power)
        self.iterations = self._joint_steps = 0
        self._start, self._has_offset = start, offset.any()
        self._holds = hold_smoothness and start.smoothness is not None
        self._last_step, self._is_near = np.inf, start.smoothness is not None
        self._patterns: PatternSums | PatternEntries | None = None  # those of the last fit
        self._random: RandomPart | None = None
        self._penalised = None
        if basis.penalties:
            self._penalised = PenalisedGlm(basis, start.smoothness, self._holds)
            self._rows = sum_by(cells.pattern, cells.sums.count, cells.shape[0])
        self._matrices = copy(start.matrices) if start.matrices else KeptMatrices(basis.matrix)

    def _first_intercept(self) -> float:
        cells, offset = self.cells, self.offset
        if isinstance(self.family, Family):
            return self.family.first_intercept(cells.sums, offset[cells.pattern])
        exposure = cells.weights.per_group(np.exp(offset)).sum()
        return float(np.log(cells.totals.per_group(np.ones(len(offset))).sum() / exposure))

    def _given(self, of_group: Floats) -> PatternSums | PatternEntries:
        if isinstance(self.family, Family):
            return PatternEntries(self.cells, of_group, self.family)
        return PatternSums.given(self.cells, of_group, self.power)

    def fit_given(
        self, of_group: Floats, tol: float, max_iter: int = 100, random: RandomPart | None = None
    ) -> bool:
        """Refit with each group's log relativity as an offset.

        The choice of smoothness allows for the ``random`` terms. A smooth of something that varies
        only between groups, such as place, has less information than it would if the relativities
        were known, and is otherwise often smoothed away.
        """
        self._random = random
        return self.fit(self._given(of_group), tol, max_iter)

    def fit(self, patterns: PatternSums | PatternEntries, tol: float, max_iter: int = 100) -> bool:
        """Take Newton's steps until one moves no log mean by more than ``tol``, and say if so."""
        design, penalised, self._patterns = self.basis.matrix, self._penalised, patterns
        for iteration in range(1, max_iter + 1):
            point, is_chosen = self.point, penalised is None or penalised.holds or self._is_near
            here = patterns.at(point)
            score = design.transposed_dot(here.score)
            if penalised is None:
                hessian = safe_hessian(design, here.curvature, here.information)
                step, root = solve_scaled(hessian, score), None
            else:
                if self._is_near and not penalised.holds:
                    model = self._working_model(here, score)
                    penalised.choose(model, self._log_rate(), iteration)
                    hessian = model.hessian
                else:
                    hessian = self._matrices.hessian(here.curvature, here.information)
                step, root = penalised.step(point.coefficients, score, hessian)
            self.point, size = advance(design, point, step, here.gain, root, here.reach)
            self._last_step, self._is_near = size, self._is_near or size <= _NEAR
            self.iterations += 1
            if size <= tol and is_chosen:
                return True
        return False

    def joint_step(self, random: RandomPart, system: JointSystem, absorbed: Floats) -> Floats:
        """Return Newton's step with the levels eliminated, which have ``absorbed`` some score."""
        self._random, point = random, self.point
        here = self._given(random.of_group).at(point)
        score = self.basis.matrix.transposed_dot(here.score)
        if (penalised := self._penalised) is None:
            return solve_scaled(system.information, score - absorbed)
        if not penalised.holds:
            model = self._working_model(here, score)
            # On a bound, λ depends on the step that ignores the bound, which must be the plain one.
            if (point.coefficients > self.basis.lower + _ON_BOUND).all():
                hessian, plain = system.information, model.hessian
                model = replace(model, score=score - absorbed, hessian=hessian, given_effects=plain)
            penalised.choose(model, self._log_rate(), 1 + self._joint_steps % _DAMPED_RUN)
            self._joint_steps += 1
        return penalised.step(point.coefficients, score - absorbed, system.information)[0]

    def move(self, step: Floats, share: float) -> float:
        """Take a share of the step, or less if a log mean would move far, and return that share."""
        move = self.basis.matrix.dot(step)
        size = max(move.max(), -move.min())
        share, self._last_step = (
            min(share, LARGEST_STEP / max(size, 1e-300)),
            _JOINT_STEP_SHARE * size,
        )
        coefficients = self.point.coefficients + share * step
        move *= share
        move += self.point.log_mean
        self.point = Point.at(coefficients, move, self.power)
        return share

    def move_to(self, coefficients: Floats) -> None:
        if (step := coefficients - self.point.coefficients).any():
            log_mean = self.point.log_mean + self.basis.matrix.dot(step)
            self.point = Point.at(coefficients, log_mean, self.power)

    def _log_rate(self) -> Floats:
        return self.point.log_mean - self.offset if self._has_offset else self.point.log_mean

    def _dispersion(self, here: PatternSlopes, edf: float) -> float:
        if here.squares is None:
            return 1.0
        if any(penalty.is_table for penalty in self.basis.penalties):
            return weighing_by_information(here.squares(), self._rows, here.information, edf)
        return discounting_low_rates(here.squares(), self._rows, self._log_rate(), self.power, edf)

    def _working_model(self, here: PatternSlopes, score: Floats) -> WorkingModel:
        assert self._penalised is not None
        return WorkingModel(
            roughness=self._penalised.roughness,
            coefficients=self.point.coefficients,
            score=score,
            hessian=self._matrices.hessian(here.curvature, here.information),
            information=self._information(here.information),
            dispersion=self._dispersion(here, self._penalised.total_edf),
        )

    def _information(self, expected: Floats) -> Floats:
        log_mean = self.point.log_mean
        return self._matrices.information(log_mean, expected, self._last_step, self._random)

    def result(self, with_edf: bool = True) -> FixedPart:
        point, penalised = self.point, self._penalised
        fixed = replace(self._start, coefficients=point.coefficients, log_mean=point.log_mean)
        if penalised is None or self._patterns is None:
            return fixed
        penalty, smoothness = penalised.penalty(), penalised.smoothness
        if with_edf and not self._holds:
            information = self._information(self._patterns.information(point)) + penalty
            is_free = point.coefficients > self.basis.lower
            fixed = replace(fixed, edf=column_edf(information, penalty, is_free))
        return replace(fixed, penalty=penalty, smoothness=smoothness, matrices=self._matrices)


def conditional_information(
    cells: Cells, basis: Basis, fixed: FixedPart, of_group: Floats, family: float | Family
) -> Floats:
    """XᵀWX + penalty with Fisher's weights, at a dispersion of 1, the relativities being known."""
    if isinstance(family, Family):
        point = Point.at(fixed.coefficients, fixed.log_mean, family.power)
        weights = PatternEntries(cells, of_group, family).information(point)
    else:
        weights = cells.weights.per_pattern(raised(of_group, 2 - family))
        weights *= raised(fixed.log_mean, 2 - family)
    return basis.matrix.gram(weights) + fixed.penalty


def covariance_for_user(basis: Basis, information: Floats, dispersion: float) -> Floats:
    """The covariance of the user's coefficients, from the information in the standardised basis."""
    to_user: Any = basis.to_user
    if len(to_user) > WIDE:
        to_user = scipy.sparse.csr_array(to_user)
    return dispersion * to_user @ (to_user @ inverse_of(information)).T
