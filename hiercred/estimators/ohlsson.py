"""Ohlsson's GLM with credibility (GLMC): a GLM step and a credibility step, in turn.

With γ the covariates' relativity and U the groups', the GLM takes log U as an offset, and
multiplicative credibility is fitted to y/γ with weights w·γ^(2-p). Crossed hierarchies are
backfitted: each in turn, with the others' relativities folded into γ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError
from hiercred.estimators.acceleration import solve_fixed_point
from hiercred.estimators.deviance import Means
from hiercred.estimators.glm_step import GlmStep
from hiercred.estimators.irls import Point, raised
from hiercred.estimators.jewell import HierarchyFit, fit_hierarchy
from hiercred.estimators.power import GivenPower
from hiercred.formula.matrix import Basis
from hiercred.portfolio.cells import Cells, Sums


@dataclass(frozen=True)
class Hierarchy:
    """A hierarchy of nested terms; `parents` and `known` are as for fit_hierarchy."""

    leaf: Codes  # each finest group's node in the lowest level
    parents: list[Codes]
    known: list[float | None]


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: str = "ohlsson"
    toward_glm: bool = False  # shrink toward exp(intercept), not the credibility-weighted mean
    within: float | None = None  # a known within variance
    as_actuare_015: bool = False
    tol: float = 1e-9
    max_iter: int = 500


@dataclass(frozen=True, kw_only=True)
class Solution(GivenPower):
    """A fitted GLMC. Variances are those of y/γ times `unit`² (`unit`ᵖ for `within`)."""

    fits: tuple[HierarchyFit, ...]
    within: float
    log_unit: float
    state: Floats  # the log relativities of every hierarchy's leaves


def fit_glmc(
    cells: Cells,
    basis: Basis,
    offset: Floats,
    hierarchies: Sequence[Hierarchy],
    settings: Settings,
    power: float,
    start: Solution | None = None,
) -> Solution:
    """Iterate to the fixed point. The first column of the basis is the intercept."""
    rounds = _Rounds(cells, basis, offset, hierarchies, settings, power, start)
    state = np.zeros(rounds.cuts[-1]) if start is None else start.state
    if settings.as_actuare_015:
        state, iterations, converged = _iterate_as_actuare(rounds, state)
    else:
        found = solve_fixed_point(rounds.step, state, settings.tol, settings.max_iter, _not_far)
        state, iterations, converged = found.value, found.iterations, found.converged
    of_group = rounds.of_group(state)
    converged &= rounds.glm.fit_given(of_group, 1e-7)
    return Solution(
        fixed=rounds.glm.result(),
        means=Means(cells, rounds.glm.point.log_mean, of_group),
        fits=tuple(rounds.fits),
        within=rounds.within,
        log_unit=rounds.log_unit,
        state=state,
        iterations=iterations,
        converged=converged,
    )


def _not_far(extrapolated: Floats, plain: Floats) -> Floats:
    leap = abs(extrapolated - plain).max()
    return extrapolated if leap <= 1 else plain + (extrapolated - plain) / leap


def _iterate_as_actuare(rounds: _Rounds, state: Floats) -> tuple[Floats, int, bool]:
    """Stop as actuaRE 0.1.5 does: once the coefficients but the intercept move by under 1e-4."""
    before = None
    for iteration in range(1, rounds.settings.max_iter + 1):
        state = rounds.step(state)
        now = (rounds.glm.basis.to_user @ rounds.glm.point.coefficients)[1:]
        if before is not None and np.linalg.norm(now - before) <= 1e-4 * np.linalg.norm(before):
            return state, iteration, True
        before = now
    return state, rounds.settings.max_iter, False


class _Rounds:
    """The two steps, with what the last round found.

    The credibility step divides by the GLM's whole mean μ = exp(intercept)·γ, not by γ, so that
    its numbers are near 1 wherever the base level lies. Its `unit` is thus 1/exp(intercept).
    """

    def __init__(
        self,
        cells: Cells,
        basis: Basis,
        offset: Floats,
        hierarchies: Sequence[Hierarchy],
        settings: Settings,
        power: float,
        start: Solution | None,
    ) -> None:
        self.cells, self.hierarchies, self.settings = cells, hierarchies, settings
        self.glm = GlmStep(cells, basis, offset, power, None if start is None else start.fixed)
        self.cuts = np.cumsum([0, *(len(hierarchy.parents[-1]) for hierarchy in hierarchies)])
        self.freedom = [
            _freedom(sum_by(hierarchy.leaf, cells.group_rows, 0)) for hierarchy in hierarchies
        ]
        self.cell_freedom = _freedom(cells.group_rows)
        self.fits: list[HierarchyFit] = []
        self.within = self.log_unit = 0.0

    def of_group(self, state: Floats) -> Floats:
        parts = np.split(state, self.cuts[1:-1])
        return np.sum(
            [part[c.leaf] for part, c in zip(parts, self.hierarchies, strict=True)], axis=0
        )

    def step(self, state: Floats) -> Floats:
        settings = self.settings
        of_group = self.of_group(state)
        self.glm.fit_given(of_group, 1e-6 if settings.as_actuare_015 else 1e-2)
        self.log_unit = -float(self.glm.basis.to_user[0] @ self.glm.point.coefficients)
        power = 2.0 if settings.as_actuare_015 else self.glm.power  # its fault: weights w
        groups = self._adjusted_groups(power)

        self.fits, withins, parts = [], [], []
        olds = np.split(state, self.cuts[1:-1])
        for hierarchy, old, freedom in zip(self.hierarchies, olds, self.freedom, strict=True):
            others = of_group - old[hierarchy.leaf]
            leaves = _divided(groups, others, power).pooled(hierarchy.leaf, len(old))
            withins.append(self._within(leaves, freedom, power))
            known = [v and v * np.exp(2 * self.log_unit) for v in hierarchy.known]
            collective = 1.0 if settings.toward_glm else None
            fitted = fit_hierarchy(
                leaves.weight,
                leaves.mean,
                withins[-1],
                hierarchy.parents,
                known,
                settings.method,
                collective,
            )
            new = np.zeros(1)
            for tier in fitted.tiers:
                new = new[tier.parent] + np.log(tier.relativity)
            of_group = others + new[hierarchy.leaf]
            self.fits.append(fitted)
            parts.append(new)

        if settings.toward_glm and np.exp(of_group).mean() > 1e3:
            raise DataError(
                'With collective="glm" these data have no usable solution: the relativities run '
                'into the thousands as the base rate falls. Use collective="credibility".'
            )
        self.within = float(np.mean(withins))
        if len(self.hierarchies) > 1 and self.cell_freedom:
            self.within = self._within(groups, self.cell_freedom, power)
        return np.concatenate(parts)

    def _within(self, sums: Sums, freedom: float, power: float) -> float:
        if self.settings.within is not None:
            return float(self.settings.within * np.exp(power * self.log_unit))
        # One row per group is met only when starting a Poisson mixed model, whose dispersion is 1.
        return sums.total_squares() / freedom if freedom else 1.0

    def _adjusted_groups(self, power: float) -> Sums:
        """The sums of y/μ with weights w·μ^(2-p), per finest group."""
        cells, point = self.cells, self.glm.point
        if power != self.glm.power:
            point = Point.at(point.coefficients, point.log_mean, power)
        weight = cells.weights.per_group(point.on_weights)
        total = cells.totals.per_group(point.on_totals)
        raw = cells.raw_squares.per_group(point.on_totals**2 / point.on_weights)
        squares = raw - total**2 / weight
        if squares.sum() > 1e-5 * raw.sum():
            return Sums(count=None, weight=weight, mean=total / weight, squares=squares)
        # The subtraction lost its digits, so go cell by cell.
        entries = _divided(cells.sums, point.log_mean[cells.pattern], power)
        return entries.pooled(cells.group, cells.shape[1])


def _freedom(rows: Floats) -> float:
    return float(np.maximum(rows - 1, 0).sum())


def _divided(sums: Sums, log_factor: Floats, power: float) -> Sums:
    """The sums of y/f with weights w·f^(2-p)."""
    return replace(
        sums,
        weight=sums.weight * raised(log_factor, 2 - power),
        mean=sums.mean * raised(log_factor, -1),
        squares=None if sums.squares is None else sums.squares * raised(log_factor, -power),
    )
