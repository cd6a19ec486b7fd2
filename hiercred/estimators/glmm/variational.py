"""The Tweedie mixed model by quadrature, from the bound (Q4) of docs/methods.md.

A round gives each random term a turn, refits the fixed part, and then the dispersion and the
power. The rounds are accelerated. With one term the bound is the likelihood itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.errors import DataError
from hiercred.estimators.base.acceleration import FixedPoint, solve_fixed_point
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import raised, solve_scaled
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.patterns import PatternSums
from hiercred.estimators.glm.power import fit_parameters
from hiercred.estimators.glmm.mean_field import Coupling, MeanField, Term, couple
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.portfolio.cells import CellMatrix

_MOST_INFORMATION = 1e13  # ΣB/φ; beyond it the standard errors have no digits left


@dataclass(frozen=True, kw_only=True)
class _ExpectedMeans(Means):
    """Means whose deviance is its expectation under the posterior, at powers near `power`.

    `of_group` is m(2-p). As m is nearly linear, its slopes carry it to other powers.
    """

    in_actual: Floats  # m(1-p)
    slopes: Floats  # 2 × groups
    power: float

    def _moments(self, matrix: CellMatrix, exponent: float) -> tuple[float, float]:
        of_group, slope, known_at = self.of_group, self.slopes[1], 2 - self.power
        if matrix is self.cells.totals:
            of_group, slope, known_at = self.in_actual, self.slopes[0], 1 - self.power
        of_group = of_group + (exponent - known_at) * slope
        left, right = raised(self.of_pattern, exponent), raised(of_group, exponent)
        by_group = matrix.per_group(left) * right
        logged = matrix.per_group(left * self.of_pattern) @ right
        return float(by_group.sum()), float(logged + by_group @ (of_group + exponent * slope))


@dataclass(frozen=True)
class _Overlap:
    """The directions of the fixed part that are constant within each level of a term."""

    directions: Floats  # columns × directions
    values: Floats  # levels × directions


class QuadratureSearch:
    """The state of the rounds. A new search gives each term a few turns, the coarsest first."""

    def __init__(self, model: MixedModel, start: FixedPart | None, power: float) -> None:
        self.model = model
        self.terms = model.terms(np.array([known or 0.0 for known in model.known]))
        self.field = MeanField([self.terms[position] for position in model.order])
        self.overlaps: dict[Term, _Overlap] = {}
        glm = GlmStep(model.cells, model.basis, model.offset, power, start, hold_smoothness=True)
        glm.fit_given(np.zeros(model.cells.shape[1]), 1e-2)
        self.fixed = glm.result()
        means = Means(model.cells, self.fixed.log_mean, np.zeros(model.cells.shape[1]))
        self.parameters = fit_parameters(model.parameters, means, tol=0.3)
        groups = self.groups()
        for term in reversed(self.field.terms):
            groups = self._first_turns(term, groups)
            if not term.holds_variance and (better := term.likelihood.better_variance()):
                term.variance = better
                groups = self._first_turns(term, groups)

    def _first_turns(self, term: Term, groups: LevelLikelihood) -> LevelLikelihood:
        """Estimate a term's variance roughly, and return the groups at the new intercept."""
        for _ in range(10):
            before = term.variance
            term.take(self.field.likelihood(term, groups))
            shift = term.improve(Coupling())
            groups = groups.moved(shift)
            self._shift_intercept(shift)
            if abs(term.variance - before) <= 0.2 * before and abs(shift) < 0.1:
                break
        return groups

    def groups(self) -> LevelLikelihood:
        dispersion, power = self.model.parameters.unpack(self.parameters.x)
        return LevelLikelihood.of_groups(self.model.cells, self.fixed.log_mean, dispersion, power)

    def run(self, tol: float, max_iter: int, tick: Callable[[], object]) -> FixedPoint:
        """Run rounds until they settle. A later call goes on from where this one ends."""

        def step(state: Floats) -> Floats:
            self._restore(state)
            self._round()
            tick()
            return self._state()

        # `tol` is in standard errors, and those of log means are seldom below a hundredth.
        end = solve_fixed_point(step, self._state(), tol / 100, max_iter, memory=12, reach=0.5)
        self._restore(end.value)
        return end

    def finish(self, tol: float, max_iter: int, tick: Callable[[], object]) -> MixedFit:
        end = self.run(tol, max_iter, tick)
        groups, parameters = self.groups(), self.model.parameters
        self.field.integrate(groups)
        means = self._expected_means()
        llf = -parameters.objective(means, self.parameters.x)[0]
        dispersion, power = parameters.unpack(self.parameters.x)
        return MixedFit(
            coefficients=self.fixed.coefficients,
            log_mean=self.fixed.log_mean,
            variances=np.array([term.variance for term in self.terms]),
            dispersion=dispersion,
            power=power,
            power_se=parameters.power_error(means, self.parameters.x),
            llf=llf - sum(term.divergence() for term in self.terms),
            iterations=end.iterations,
            converged=end.converged and self.parameters.converged,
        )

    def _round(self) -> None:
        groups, total_shift = self.groups(), 0.0
        if self.model.parameters.size and groups.information.sum() > _MOST_INFORMATION:
            raise DataError(
                "The dispersion is next to zero: the terms explain the response exactly, so there "
                "is no likelihood to maximise."
            )
        finest = self.field.terms[0]
        finest.take(self.field.likelihood(finest, groups))
        couplings, overstated = self._couplings(groups)
        for term in self.field.terms:
            if term is not finest:
                term.take(self.field.likelihood(term, groups))
            shift = term.improve(couplings[term])
            groups, total_shift = groups.moved(shift), total_shift + shift
        self._shift_intercept(total_shift)
        self.field.recentre()
        for term in self.field.terms:
            self._recentre_on_fixed(term)
        self._refit_fixed()
        if self.model.parameters.size:
            means = self._expected_means(overstated)
            self.parameters = fit_parameters(self.model.parameters, means, self.parameters)

    def _couplings(self, groups: LevelLikelihood) -> tuple[dict[Term, Coupling], Floats]:
        """Each term's coupling, and the overstated variance of each group's log mean."""
        curvature = -self.field.given(groups).derivative(2)
        by_term, overstated = dict.fromkeys(self.terms, Coupling()), np.zeros(len(curvature))
        for positions, layout in self.model.blocks:
            if len(positions) > 1:
                terms = [self.terms[position] for position in positions]
                couplings, excess = couple(layout, np.array([t.variance for t in terms]), curvature)
                by_term.update(zip(terms, couplings, strict=True))
                overstated += excess
        return by_term, overstated

    def _refit_fixed(self) -> None:
        model, cells = self.model, self.model.cells
        dispersion, power = model.parameters.unpack(self.parameters.x)
        in_actual, in_expected = self.field.of_groups()
        sums = replace(
            PatternSums.given(cells, in_expected, power),
            totals=cells.totals.per_pattern(raised(in_actual, 1 - power)),
        )
        smoothness = None if model.smoothness is None else dispersion * model.smoothness
        start = replace(self.fixed, smoothness=smoothness)
        glm = GlmStep(cells, model.basis, model.offset, power, start, hold_smoothness=True)
        glm.fit(sums, 1e-2)
        self.fixed = glm.result()

    def _recentre_on_fixed(self, term: Term) -> None:
        """Give the fixed part what it can take from thick levels without changing a price."""
        if term.likelihood.posterior.cumulants[1].mean() >= term.variance / 2:
            return
        if term not in self.overlaps:
            self.overlaps[term] = _overlap(self.model, term.level, term.size)
        directions, values = self.overlaps[term].directions, self.overlaps[term].values
        step = solve_scaled(values.T @ values, values.T @ term.mean)
        term.move(-values @ step)
        self._set_coefficients(self.fixed.coefficients + directions @ step)

    def _expected_means(self, overstated: Floats | float = 0.0) -> _ExpectedMeans:
        """The means, with ``overstated`` taken off the variance of each group's log mean."""
        in_actual, in_expected = self.field.of_groups()
        slopes = [term.likelihood.posterior.slopes[:, term.level] for term in self.field.terms]
        power = self.model.parameters.unpack(self.parameters.x)[1]
        return _ExpectedMeans(
            self.model.cells,
            self.fixed.log_mean,
            in_expected - (2 - power) * overstated / 2,
            in_actual=in_actual - (1 - power) * overstated / 2,
            slopes=np.sum(slopes, axis=0) - overstated / 2,
            power=power,
        )

    def _shift_intercept(self, shift: float) -> None:
        coefficients = self.fixed.coefficients.copy()
        coefficients[0] += shift
        log_mean = self.fixed.log_mean + shift
        self.fixed = replace(self.fixed, coefficients=coefficients, log_mean=log_mean)

    def _set_coefficients(self, coefficients: Floats) -> None:
        log_mean = self.model.basis.matrix.dot(coefficients) + self.model.offset
        self.fixed = replace(self.fixed, coefficients=coefficients, log_mean=log_mean)

    def _state(self) -> Floats:
        variances = np.array([term.variance for term in self.field.terms])
        parts = [variances, self.parameters.x, self.fixed.coefficients, self.field.state()]
        return np.concatenate(parts)

    def _restore(self, state: Floats) -> None:
        """An extrapolated state may lie beyond the bounds, and is brought back to them."""
        sizes = [len(self.terms), len(self.parameters.x), len(self.fixed.coefficients)]
        variances, parameters_x, coefficients, effects = np.split(state, np.cumsum(sizes))
        for term, variance in zip(self.field.terms, variances, strict=True):
            term.variance = max(float(variance), 0.0)
        self.parameters = replace(
            self.parameters, x=np.clip(parameters_x, *self.model.parameters.bounds)
        )
        self._set_coefficients(np.maximum(coefficients, self.model.basis.lower))
        self.field.restore(effects)


def _overlap(model: MixedModel, level: Codes, size: int) -> _Overlap:
    """The directions are null vectors of the free columns' sums of squares within the levels."""
    cells, design = model.cells, model.basis.matrix
    of_cell = level[cells.group]
    first = design.take(map_levels(of_cell, cells.pattern, size))  # a row of X from each level
    totals = model.level_totals(level, np.ones(len(of_cell)))
    whole = design.gram(sum_by(cells.pattern, None, cells.shape[0]))
    within = whole - (totals.T / sum_by(of_cell, None, size)) @ totals
    free = model.basis.unpenalised & np.isinf(model.basis.lower)
    eigenvalues, vectors = np.linalg.eigh(within[np.ix_(free, free)])
    directions = np.eye(len(free))[:, free] @ vectors[:, eigenvalues <= 1e-11 * whole[0, 0]]
    return _Overlap(directions, first @ directions)
