"""The fixed part's GLM, which every log-link model refits as its relativities change."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.dispersion import discounting_low_rates, weighing_by_information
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
from hiercred.estimators.glm.penalised import PenalisedGlm, column_edf
from hiercred.estimators.glm.smoothness import WIDE, WorkingModel, inverse_of
from hiercred.formula.matrices.indexed import spans
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_NEAR = 0.5  # the first smoothness is held until a step moves no log mean by more than this
# A joint step mostly moves effects between terms, and leaves the prices little to move afterwards.
# So the kept information treats it as a plain step that is this much shorter, and is renewed early.
_JOINT_STEP_SHARE = 3e-3
_DAMPED_RUN = 30  # joint steps, after which the damping of λ starts afresh, before it can freeze λ
_ON_BOUND = 1e-6  # acceleration may leave a coefficient this far from the bound that holds it


@dataclass(frozen=True, kw_only=True)
class PatternSums:
    """What the GLM needs of each pattern's rows, given their relativities U."""

    totals: Floats  # Σ w·y·U^(1-p)
    weights: Floats  # Σ w·U^(2-p)
    of_group: Floats  # log U

    @classmethod
    def given(cls, cells: Cells, of_group: Floats, power: float) -> PatternSums:
        return cls(
            totals=cells.totals.per_pattern(raised(of_group, 1 - power)),
            weights=cells.weights.per_pattern(raised(of_group, 2 - power)),
            of_group=of_group,
        )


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

    With ``hold_smoothness``, the smoothness and the degrees of freedom stay those of ``start``.
    """

    def __init__(
        self,
        cells: Cells,
        basis: Basis,
        offset: Floats,
        power: float,
        start: FixedPart | None = None,
        hold_smoothness: bool = False,
    ) -> None:
        self.cells, self.basis, self.offset, self.power = cells, basis, offset, power
        size = basis.matrix.shape[1]
        if start is None:
            coefficients = np.zeros(size)
            exposure = cells.weights.per_group(np.exp(offset)).sum()
            coefficients[0] = np.log(cells.totals.per_group(np.ones(len(offset))).sum() / exposure)
            start = FixedPart(
                coefficients=coefficients,
                log_mean=offset + coefficients[0],
                penalty=np.zeros((size, size)),
                edf=np.ones(size),
            )
        self.point = Point.at(start.coefficients, start.log_mean, power)
        self.iterations = self._joint_steps = 0
        self._start, self._has_offset = start, offset.any()
        self._holds = hold_smoothness and start.smoothness is not None
        self._last_step, self._is_near = np.inf, start.smoothness is not None
        self._weights: Floats | None = None  # those of the last fit's patterns
        self._random: RandomPart | None = None
        self._penalised = None
        if basis.penalties:
            self._penalised = PenalisedGlm(basis, start.smoothness, self._holds)
            self._rows = sum_by(cells.pattern, cells.sums.count, cells.shape[0])
        self._matrices = copy(start.matrices) if start.matrices else KeptMatrices(basis.matrix)

    def fit_given(
        self, of_group: Floats, tol: float, max_iter: int = 100, random: RandomPart | None = None
    ) -> bool:
        """Refit with each group's log relativity as an offset.

        The choice of smoothness allows for the ``random`` terms. A smooth of something that varies
        only between groups, such as place, has less information than it would if the relativities
        were known, and is otherwise often smoothed away.
        """
        self._random = random
        return self.fit(PatternSums.given(self.cells, of_group, self.power), tol, max_iter)

    def fit(self, sums: PatternSums, tol: float, max_iter: int = 100) -> bool:
        """Take Newton's steps until one moves no log mean by more than ``tol``, and say if so."""
        design, power, penalised = self.basis.matrix, self.power, self._penalised
        self._weights = sums.weights
        for iteration in range(1, max_iter + 1):
            point, is_chosen = self.point, penalised is None or penalised.holds or self._is_near
            actual, expected = self._experience(sums)
            score = design.transposed_dot(actual - expected)
            if penalised is None:
                hessian = safe_hessian(design, self._curvature(actual, expected), expected)
                step, root = solve_scaled(hessian, score), None
            else:
                if self._is_near and not penalised.holds:
                    model = self._working_model(sums.of_group, actual, expected, score)
                    penalised.choose(model, self._log_rate(), iteration)
                    hessian = model.hessian
                else:
                    hessian = self._matrices.hessian(self._curvature(actual, expected), expected)
                step, root = penalised.step(point.coefficients, score, hessian)
            self.point, size = advance(design, point, step, actual, expected, power, root)
            self._last_step, self._is_near = size, self._is_near or size <= _NEAR
            self.iterations += 1
            if size <= tol and is_chosen:
                return True
        return False

    def joint_step(self, random: RandomPart, system: JointSystem, absorbed: Floats) -> Floats:
        """Return Newton's step with the levels eliminated, which have ``absorbed`` some score."""
        self._random, of_group = random, random.of_group
        sums, point = PatternSums.given(self.cells, of_group, self.power), self.point
        actual, expected = self._experience(sums)
        score = self.basis.matrix.transposed_dot(actual - expected)
        if (penalised := self._penalised) is None:
            return solve_scaled(system.information, score - absorbed)
        if not penalised.holds:
            model = self._working_model(of_group, actual, expected, score)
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

    def _experience(self, sums: PatternSums) -> tuple[Floats, Floats]:
        """Return each pattern's sums of a and of b."""
        actual = sums.totals if self.power == 1 else sums.totals * self.point.on_totals
        return actual, sums.weights * self.point.on_weights

    def _curvature(self, actual: Floats, expected: Floats) -> Floats:
        power = self.power
        return expected if power == 1 else (power - 1) * actual + (2 - power) * expected

    def _working_model(
        self, of_group: Floats, actual: Floats, expected: Floats, score: Floats
    ) -> WorkingModel:
        assert self._penalised is not None
        squares, edf = self._squares(of_group, actual, expected), self._penalised.total_edf
        if any(penalty.is_table for penalty in self.basis.penalties):
            dispersion = weighing_by_information(squares, self._rows, expected, edf)
        else:
            log_rate = self._log_rate()
            dispersion = discounting_low_rates(squares, self._rows, log_rate, self.power, edf)
        return WorkingModel(
            roughness=self._penalised.roughness,
            coefficients=self.point.coefficients,
            score=score,
            hessian=self._matrices.hessian(self._curvature(actual, expected), expected),
            information=self._information(expected),
            dispersion=dispersion,
        )

    def _information(self, expected: Floats) -> Floats:
        log_mean = self.point.log_mean
        return self._matrices.information(log_mean, expected, self._last_step, self._random)

    def _squares(self, of_group: Floats, actual: Floats, expected: Floats) -> Floats:
        """Return each pattern's share of Pearson's statistic, which rounding cannot make zero."""
        raw = self.cells.raw_squares.per_pattern(raised(of_group, -self.power))
        for span in spans(len(raw)):  # in place, since a large new array is slow
            part, on_totals = raw[span], self.point.on_totals[span]
            part *= on_totals  # in this order, a vanishing mean gives no 0 · ∞
            part *= on_totals
            part /= self.point.on_weights[span]
            np.maximum(part + expected[span] - 2 * actual[span], 1e-10 * part, out=part)
        return raw

    def result(self, with_edf: bool = True) -> FixedPart:
        point, penalised = self.point, self._penalised
        fixed = replace(self._start, coefficients=point.coefficients, log_mean=point.log_mean)
        if penalised is None or self._weights is None:
            return fixed
        penalty, smoothness = penalised.penalty(), penalised.smoothness
        if with_edf and not self._holds:
            information = self._information(self._weights * point.on_weights) + penalty
            is_free = point.coefficients > self.basis.lower
            fixed = replace(fixed, edf=column_edf(information, penalty, is_free))
        return replace(fixed, penalty=penalty, smoothness=smoothness, matrices=self._matrices)


def conditional_information(
    cells: Cells, basis: Basis, fixed: FixedPart, of_group: Floats, power: float
) -> Floats:
    """XᵀWX + penalty with Fisher's weights, at a dispersion of 1, the relativities being known."""
    weights = cells.weights.per_pattern(raised(of_group, 2 - power))
    return basis.matrix.gram(weights * raised(fixed.log_mean, 2 - power)) + fixed.penalty


def covariance_for_user(basis: Basis, information: Floats, dispersion: float) -> Floats:
    """The covariance of the user's coefficients, from the information in the standardised basis."""
    to_user: Any = basis.to_user
    if len(to_user) > WIDE:
        to_user = scipy.sparse.csr_array(to_user)
    return dispersion * to_user @ (to_user @ inverse_of(information)).T
