"""Ohlsson's GLM with credibility (GLMC): a GLM step and a credibility step, in turn.

With γ the covariates' relativity and U the groups', the GLM takes log U as an offset, and
multiplicative credibility is fitted to y/γ with weights w·γ^(2-p). Crossed hierarchies are
backfitted: each in turn, with the others' relativities folded into γ. Where such plain rounds are
slow, Newton's steps take the place of the GLM step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError
from hiercred.estimators.base.acceleration import FixedPoint, solve_fixed_point
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import Point, raised
from hiercred.estimators.credibility.jewell import fit_hierarchy
from hiercred.estimators.credibility.joint import JointSystems, RandomPart
from hiercred.estimators.credibility.recursion import Hierarchy
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.power import GivenPower
from hiercred.estimators.glmc.credibility_step import CredibilityStep
from hiercred.estimators.glmc.newton import JointNewton
from hiercred.formula.matrices.indexed import CHUNK
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells, Sums

# Plain rounds are slow if each leaves this share of the error, and so many more would be needed.
_SLOW_RATE, _MANY_ROUNDS = 0.35, 6
_NEAR = 0.3  # Newton's steps start once a round moves no log relativity by more than this
# A fit to a rough tolerance seldom gains from Newton's steps, so it takes many plain rounds first.
_ROUGH, _ROUGH_ROUNDS = 1e-2, 20
_ATTEMPTS = 4  # runs of plain rounds; the last one goes on however slow it is
_NEWTON_ROUNDS = 150  # the most between two such runs
_NEWTON_MEMORY = 2  # of their acceleration; a longer one lingers where a variance drifts slowly
_ROUNDING = 1e-6  # near full credibility, rounding may keep Newton's steps almost this long


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: str = "ohlsson"
    toward_glm: bool = False  # shrink toward exp(intercept), not the credibility-weighted mean
    within: float | None = None  # a known within variance, on the scale of the response
    dispersion: float | None = None  # or a known φ, which is that of y over its collective
    as_actuare_015: bool = False
    is_start: bool = False  # the fit only starts another, which needs no more than rough means
    tol: float = 1e-9
    max_iter: int = 500


@dataclass(frozen=True, kw_only=True)
class Solution(GivenPower):
    """A fitted GLMC. Variances are those of y/γ times `unit`² (`unit`ᵖ for `within`)."""

    steps: tuple[CredibilityStep, ...]  # one per hierarchy
    within: float
    log_unit: float
    state: Floats  # as in _Rounds
    was_slow: bool  # plain rounds proved slow, so a fit from this one starts with Newton's steps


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
    earlier = start if isinstance(start, Solution) else None
    if basis.penalties:
        cells = earlier.means.cells if earlier else _in_pattern_order(cells)
    glm = GlmStep(
        cells, basis, offset, power, start.fixed if isinstance(start, Solution) else start
    )
    rounds = _Rounds(glm, hierarchies, settings)
    state: Floats = np.zeros(rounds.size)
    if earlier:
        state, rounds.steps, rounds.are_slow = earlier.state, list(earlier.steps), earlier.was_slow
    end = (_iterate_as_actuare if settings.as_actuare_015 else _iterate)(rounds, state)
    of_group = rounds.of_group(end.value)
    glm_converged = rounds.fit_fixed(of_group, 1e-3 if settings.is_start else 1e-7)
    return Solution(
        fixed=glm.result(with_edf=not settings.is_start),
        means=Means(cells, glm.point.log_mean, of_group),
        steps=tuple(rounds.steps),
        within=rounds.within,
        log_unit=rounds.log_unit,
        state=end.value,
        was_slow=rounds.are_slow,
        iterations=end.iterations,
        converged=end.converged and glm_converged,
    )


def _in_pattern_order(cells: Cells) -> Cells:
    """Sort the entries, so that the many passes of a penalised fit read the patterns in order."""
    are_few = cells.shape[0] <= CHUNK  # they then stay in the processor's cache in any order
    if are_few or (cells.pattern[:-1] <= cells.pattern[1:]).all():
        return cells
    order = np.argsort(cells.pattern)
    sums, pattern, group = cells.sums.take(order), cells.pattern[order], cells.group[order]
    return replace(cells, sums=sums, pattern=pattern, group=group)


def _iterate(rounds: _Rounds, state: Floats) -> FixedPoint:
    """Take plain rounds, and Newton's steps where those are slow. A plain round always ends it."""
    glm, tol, max_iter, used = rounds.glm, rounds.settings.tol, rounds.settings.max_iter, 0
    newton = JointNewton(glm, rounds.systems, rounds.settings.toward_glm)

    def is_slow(moves: Sequence[float]) -> bool:
        rate = min(moves[-1] / moves[-2], moves[-2] / moves[-3], 1.0) if len(moves) > 2 else 0.0
        rounds.are_slow |= rate > _SLOW_RATE and moves[-1] < _NEAR
        if tol >= _ROUGH and len(moves) < _ROUGH_ROUNDS:
            return False
        is_far = moves[-1] * rate**_MANY_ROUNDS > tol
        return rate > _SLOW_RATE and is_far and moves[-1] < _NEAR and rounds.varies()

    def has_stalled(moves: Sequence[float]) -> bool:
        return _ROUNDING > min(moves[-3:]) > min(moves[:-3], default=np.inf) / 2

    for attempt in range(1, _ATTEMPTS + 1):
        if rounds.are_slow and max_iter - used > 1:
            end = solve_fixed_point(
                partial(rounds.joint_step, newton),
                np.append(state, glm.point.coefficients),
                10 * tol,  # a step that is this short leaves about a tenth of itself
                min(_NEWTON_ROUNDS, max_iter - used - 1),
                memory=_NEWTON_MEMORY,
                reach=1,
                gives_up=has_stalled,
            )
            state, used = end.value[: rounds.size], used + end.iterations
        gives_up = is_slow if attempt < _ATTEMPTS else None
        end = solve_fixed_point(
            rounds.step, state, tol, max_iter - used, reach=1, gives_up=gives_up
        )
        state, used = end.value, used + end.iterations
        if end.converged or used == max_iter:
            break
    return replace(end, iterations=used)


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
        self.are_slow = False
        self.systems = JointSystems(glm.basis.matrix, glm.cells, hierarchies)

    def of_group(self, state: Floats) -> Floats:
        parts = zip(np.split(state, self.ends), self.hierarchies, strict=False)
        return np.sum([part[hierarchy.leaf] for part, hierarchy in parts], axis=0)

    def fit_fixed(self, of_group: Floats, tol: float) -> bool:
        constants = [step.constants() for step in self.steps]
        random = RandomPart(self.systems, of_group, self.glm.power, constants)
        return self.glm.fit_given(of_group, tol, random=random if self.varies() else None)

    def step(self, state: Floats) -> Floats:
        """Take a plain round: the GLM step, and then the credibility steps."""
        self.fit_fixed(self.of_group(state), 1e-6 if self.settings.as_actuare_015 else 1e-2)
        return self._sweep(state)[0]

    def joint_step(self, newton: JointNewton, state: Floats) -> Floats:
        """Take the credibility steps and then Newton's. Here the coefficients follow the state."""
        coefficients = np.maximum(state[self.size :], self.glm.basis.lower)
        self.glm.move_to(coefficients)
        state, groups = self._sweep(state[: self.size])
        if self.varies():
            leaves = newton.step(self.steps, groups, self.of_group(state))
            state[: self.ends[-1]] = np.concatenate(leaves)
        return np.append(state, self.glm.point.coefficients)

    def varies(self) -> bool:
        return any(np.isfinite(step.constants()).any() for step in self.steps)

    def _sweep(self, state: Floats) -> tuple[Floats, Sums]:
        """Fit each hierarchy in turn. Return the new state, and the groups' sums of y/μ."""
        settings, of_group = self.settings, self.of_group(state)
        self.log_unit = -float(self.glm.basis.to_user[0] @ self.glm.point.coefficients)
        power = (
            2.0 if settings.as_actuare_015 else self.glm.power
        )  # that version passes the weights w
        groups = self._adjusted_groups(power)

        *olds, log_collectives = np.split(state, self.ends)
        self.steps, parts = [], []
        for number, (hierarchy, old) in enumerate(zip(self.hierarchies, olds, strict=True)):
            others = of_group - old[hierarchy.leaf]
            leaves = _by_leaf(groups, others, hierarchy.leaf, power)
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
        return np.concatenate(parts), groups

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
        if self.settings.dispersion is not None:  # then no step needs the squares
            return Sums(count=None, weight=weight, mean=total / weight, squares=None)
        raw = cells.raw_squares.per_group(point.on_totals**2 / point.on_weights)
        squares = raw - total**2 / weight
        if squares.sum() > 1e-5 * raw.sum():
            return Sums(count=None, weight=weight, mean=total / weight, squares=squares)
        # The subtraction lost its digits, so go cell by cell.
        entries = _divided(cells.sums, point.log_mean[cells.pattern], power)
        return entries.pooled(cells.group, cells.shape[1])


def _freedom(rows: Floats) -> float:
    return float(np.maximum(rows - 1, 0).sum())


def _by_leaf(groups: Sums, log_others: Floats, leaf: Codes, power: float) -> Sums:
    """Pool the groups by a hierarchy's leaves, with the other hierarchies divided out."""
    if groups.squares is not None:
        return _divided(groups, log_others, power).pooled(leaf, 0)
    scaled = groups.weight * raised(log_others, 1 - power)
    total = sum_by(leaf, scaled * groups.mean, 0)
    weight = sum_by(leaf, scaled * np.exp(log_others), 0)
    return Sums(count=None, weight=weight, mean=total / weight, squares=None)


def _divided(sums: Sums, log_factor: Floats, power: float) -> Sums:
    """The sums of y/f with weights w·f^(2-p)."""
    return replace(
        sums,
        weight=sums.weight * raised(log_factor, 2 - power),
        mean=sums.mean * raised(log_factor, -1),
        squares=None if sums.squares is None else sums.squares * raised(log_factor, -power),
    )
