"""The fixed part's GLM, which every log-link model refits as its relativities change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import Point, fit_glm, raised, solve_scaled
from hiercred.estimators.credibility.joint import joint_information
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.kept_matrices import Joint, KeptMatrices
from hiercred.estimators.glm.penalised import PatternRows, PenalisedGlm
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells


@dataclass(frozen=True, kw_only=True)
class PatternSums:
    """What the GLM needs of each pattern's rows, given their relativities U."""

    totals: Floats  # Σ w·y·U^(1-p)
    weights: Floats  # Σ w·U^(2-p)
    squares: Callable[[], Floats]  # Σ w·y²·U^(-p), which only a penalty needs

    @classmethod
    def given(cls, cells: Cells, of_group: Floats, power: float) -> PatternSums:
        """``of_group`` is each group's log relativity."""
        return cls(
            totals=cells.totals.per_pattern(raised(of_group, 1 - power)),
            weights=cells.weights.per_pattern(raised(of_group, 2 - power)),
            squares=lambda: cells.raw_squares.per_pattern(raised(of_group, -power)),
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
        self.cells, self.basis, self.power = cells, basis, power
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
        self.iterations = 0
        self._start = start
        self._of_group: Floats = np.zeros(cells.shape[1])
        self._weights: Floats | None = None  # of the last fit's patterns
        self._holds = hold_smoothness and start.smoothness is not None
        self._penalised = None
        if basis.penalties:
            count = sum_by(cells.pattern, cells.sums.count, cells.shape[0])
            rows = PatternRows(count=count, offset=offset)
            self._penalised = PenalisedGlm(basis, power, rows, start.smoothness, self._holds)
            if start.matrices is not None:
                self._penalised.matrices = start.matrices.resumed(basis.matrix)

    def fit(self, sums: PatternSums, tol: float, max_iter: int = 100) -> bool:
        """Refit until a step moves no log mean by more than ``tol``. Says whether it converged."""
        if self._penalised is None:
            newton = fit_glm(
                self.basis.matrix, sums.totals, sums.weights, self.power, self.point, tol, max_iter
            )
        else:
            self._weights = sums.weights
            newton = self._penalised.fit(
                sums.totals, sums.weights, sums.squares(), self.point, tol, max_iter
            )
        self.point = newton.point
        self.iterations += newton.iterations
        return newton.converged

    def fit_given(self, of_group: Floats, tol: float, max_iter: int = 100) -> bool:
        """Refit with each group's log relativity as an offset."""
        self._of_group = of_group
        return self.fit(PatternSums.given(self.cells, of_group, self.power), tol, max_iter)

    def allow_for(
        self, hierarchies: Sequence[Hierarchy], constants: Sequence[Sequence[float]]
    ) -> None:
        """Let the choice of smoothness know the random terms, with each tier's K.

        A smooth of something that varies only between groups, such as place, has less information
        than it would if the relativities were known. Without this it is often smoothed away.
        """
        if self._penalised is None:
            return

        def joint(log_mean: Floats) -> Floats:
            matrix, power = self.basis.matrix, self.power
            least = 1e-9 * float(self.cells.weights.per_group(raised(log_mean, 2 - power)).sum())
            positive = [[max(k, least) for k in own] for own in constants]
            means = Means(self.cells, log_mean, self._of_group)
            no_penalty = np.zeros((matrix.shape[1],) * 2)
            return joint_information(matrix, no_penalty, means, power, hierarchies, positive)

        ratios = 1 / np.maximum(np.concatenate(constants), 1e-300)
        self._penalised.matrices.joint = Joint(joint, ratios) if ratios.any() else None

    def result(self) -> FixedPart:
        point, penalised = self.point, self._penalised
        fixed = replace(self._start, coefficients=point.coefficients, log_mean=point.log_mean)
        if penalised is None or self._weights is None:
            return fixed
        return replace(
            fixed,
            penalty=penalised.penalty(),
            edf=fixed.edf if self._holds else penalised.edf(point, self._weights),
            smoothness=penalised.smoothness,
            matrices=penalised.matrices,
        )


def conditional_information(
    cells: Cells, basis: Basis, fixed: FixedPart, of_group: Floats, power: float
) -> Floats:
    """XᵀWX + penalty with Fisher's weights, at a dispersion of 1, the relativities being known."""
    weights = cells.weights.per_pattern(raised(of_group, 2 - power))
    return basis.matrix.gram(weights * raised(fixed.log_mean, 2 - power)) + fixed.penalty


def covariance_for_user(basis: Basis, information: Floats, dispersion: float) -> Floats:
    """The covariance of the user's coefficients, from the information in the standardised basis."""
    return dispersion * basis.to_user @ solve_scaled(information, basis.to_user.T)
