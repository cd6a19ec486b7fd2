"""Ohlsson's GLM with credibility (GLMC): a GLM step and a credibility step, in turn.

With γ the covariates' relativity and U the groups', the GLM takes log U as an offset, and
multiplicative credibility is fitted to y/γ with weights w·γ^(2-p). Crossed hierarchies are
backfitted: each in turn, with the others' relativities folded into γ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.errors import DataError
from hiercred.estimators.base.acceleration import FixedPoint, solve_fixed_point
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import Point, raised
from hiercred.estimators.credibility.jewell import HierarchyFit, fit_hierarchy
from hiercred.estimators.credibility.recursion import Hierarchy, LeafSums
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.power import GivenPower
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells, Sums


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: str = "ohlsson"
    toward_glm: bool = False  # shrink toward exp(intercept), not the credibility-weighted mean
    within: float | None = None  # a known within variance, on the scale of the response
    dispersion: float | None = None  # or a known φ, which is that of y over its collective
    as_actuare_015: bool = False
    tol: float = 1e-9
    max_iter: int = 500


@dataclass(frozen=True, kw_only=True)
class CredibilityStep:
    """One hierarchy fitted to y/μ, where μ is the GLM's mean times the other hierarchies."""

    fit: HierarchyFit
    leaves: Sums
    within: float
    power: float

    def log_relativities(self) -> Floats:
        """Return each leaf's log relativity, with those of its parents added."""
        total = np.zeros(1)
        for tier in self.fit.tiers:
            total = total[tier.parent] + np.log(tier.relativity)
        return total

    def sums(self) -> LeafSums:
        """A and B with the collective taken into μ, so that the recursion starts from 1."""
        information = self.leaves.weight * self.fit.mean ** (2 - self.power)
        actual = information * self.leaves.mean / self.fit.mean
        return LeafSums(actual, information, float(np.log(self.fit.mean)))

    def constants(self) -> list[float]:
        """Each tier's K, in the unit of those sums."""
        return [tier.k * self.fit.mean ** (2 - self.power) for tier in self.fit.tiers]


@dataclass(frozen=True, kw_only=True)
class Solution(GivenPower):
    """A fitted GLMC. Variances are those of y/γ times `unit`² (`unit`ᵖ for `within`)."""

    steps: tuple[CredibilityStep, ...]  # one per hierarchy
    within: float
    log_unit: float
    state: Floats  # as in _Rounds


def fit_glmc(
    cells: Cells,
    basis: Basis,
    offset: Floats,
    hierarchies: Sequence[Hierarchy],
    settings: Settings,
    power: float,
    start: Solution | FixedPart | None = None,
) -> Solution:
    """Iterate to the fixed point. The first column of the basis is the intercept."""
    glm = GlmStep(
        cells, basis, offset, power, start.fixed if isinstance(start, Solution) else start
    )
    rounds = _Rounds(glm, hierarchies, settings)
    state: Floats = np.zeros(rounds.size)
    if isinstance(start, Solution):
        state, rounds.steps = start.state, list(start.steps)
    if settings.as_actuare_015:
        end = _iterate_as_actuare(rounds, state)
    else:
        end = solve_fixed_point(rounds.step, state, settings.tol, settings.max_iter, reach=1)
    of_group = rounds.of_group(end.value)
    glm_converged = rounds.fit_fixed(of_group, 1e-7)
    return Solution(
        fixed=glm.result(),
        means=Means(cells, glm.point.log_mean, of_group),
        steps=tuple(rounds.steps),
        within=rounds.within,
        log_unit=rounds.log_unit,
        state=end.value,
        iterations=end.iterations,
        converged=end.converged and glm_converged,
    )


def _iterate_as_actuare(rounds: _Rounds, state: Floats) -> FixedPoint:
    """Stop as actuaRE 0.1.5 does: once the coefficients but the intercept move by under 1e-4."""
    before = None
    for iteration in range(1, rounds.settings.max_iter + 1):
        state = rounds.step(state)
        now = (rounds.glm.basis.to_user @ rounds.glm.point.coefficients)[1:]
        if before is not None and np.linalg.norm(now - before) <= 1e-4 * np.linalg.norm(before):
            return FixedPoint(state, iteration, True)
        before = now
    return FixedPoint(state, rounds.settings.max_iter, False)


class _Rounds:
    """The two steps, with what the last round found.

    The credibility step divides by the GLM's whole mean μ = exp(intercept)·γ, not by γ, so that
    its numbers are near 1 wherever the base level lies. Its `unit` is thus 1/exp(intercept).

    The state is the log relativities of each hierarchy's leaves. A known K or φ refers to μ times
    the collective, so then each hierarchy's log collective follows them.
    """

    def __init__(self, glm: GlmStep, hierarchies: Sequence[Hierarchy], settings: Settings) -> None:
        self.glm, self.cells = glm, glm.cells
        self.hierarchies, self.settings = hierarchies, settings
        self.ends = np.cumsum([len(hierarchy.parents[-1]) for hierarchy in hierarchies])
        self.tracks_collectives = settings.dispersion is not None or any(
            k is not None for hierarchy in hierarchies for k in hierarchy.constants
        )
        self.size = self.ends[-1] + self.tracks_collectives * len(hierarchies)
        rows = self.cells.group_rows
        self.freedom = [_freedom(sum_by(hierarchy.leaf, rows, 0)) for hierarchy in hierarchies]
        self.group_freedom = _freedom(rows)
        self.steps: list[CredibilityStep] = []
        self.within = self.log_unit = 0.0

    def of_group(self, state: Floats) -> Floats:
        parts = zip(np.split(state, self.ends), self.hierarchies, strict=False)
        return np.sum([part[hierarchy.leaf] for part, hierarchy in parts], axis=0)

    def fit_fixed(self, of_group: Floats, tol: float) -> bool:
        constants = [step.constants() for step in self.steps]
        return self.glm.fit_given(of_group, tol, hierarchies=self.hierarchies, constants=constants)

    def step(self, state: Floats) -> Floats:
        settings = self.settings
        of_group = self.of_group(state)
        self.fit_fixed(of_group, 1e-6 if settings.as_actuare_015 else 1e-2)
        self.log_unit = -float(self.glm.basis.to_user[0] @ self.glm.point.coefficients)
        power = (
            2.0 if settings.as_actuare_015 else self.glm.power
        )  # that version passes the weights w
        groups = self._adjusted_groups(power)

        *olds, log_collectives = np.split(state, self.ends)
        self.steps, parts = [], []
        for number, (hierarchy, old) in enumerate(zip(self.hierarchies, olds, strict=True)):
            others = of_group - old[hierarchy.leaf]
            leaves = _divided(groups, others, power).pooled(hierarchy.leaf, len(old))
            collective = float(np.exp(log_collectives[number])) if self.tracks_collectives else 1.0
            self.steps.append(self._credibility(number, leaves, collective, power))
            parts.append(self.steps[-1].log_relativities())
            of_group = others + parts[-1][hierarchy.leaf]

        if settings.toward_glm and np.exp(of_group).mean() > 1e3:
            raise DataError(
                'With collective="glm" these data have no usable solution: the relativities run '
                'into the thousands as the base rate falls. Use collective="credibility".'
            )
        self.within = float(np.mean([step.within for step in self.steps]))
        if len(self.hierarchies) > 1 and self.group_freedom and settings.dispersion is None:
            self.within = self._within(groups, self.group_freedom, 1.0, power)
        if self.tracks_collectives:
            parts.append(np.log([step.fit.mean for step in self.steps]))
        return np.concatenate(parts)

    def _credibility(
        self, number: int, leaves: Sums, collective: float, power: float
    ) -> CredibilityStep:
        hierarchy = self.hierarchies[number].rescaled(self.log_unit)
        within = self._within(leaves, self.freedom[number], collective, power)
        fit = fit_hierarchy(
            leaves.weight,
            leaves.mean,
            within,
            hierarchy.parents,
            hierarchy.variances,
            self.settings.method,
            1.0 if self.settings.toward_glm else None,
            constants=[k and k * collective ** (power - 2) for k in hierarchy.constants],
        )
        return CredibilityStep(fit=fit, leaves=leaves, within=within, power=power)

    def _within(self, sums: Sums, freedom: float, collective: float, power: float) -> float:
        if self.settings.within is not None:
            return float(self.settings.within * np.exp(power * self.log_unit))
        if self.settings.dispersion is not None:
            return self.settings.dispersion * collective**power
        # With one row per level the constants were given, or a Poisson mixed model is starting.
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
