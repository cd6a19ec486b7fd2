"""Credibility constants that price left-out rows best.

The symbols are those of `recursion`, with φ the dispersion and v = φ/K the variance of a tier's
relativities. Each hierarchy in turn minimises, over its v ≥ 0,

    left-out half deviance / φ + ¼ Σ log²(1 + v / (4v₀ + 0.05)),

which is (K2). v₀ is a moment estimate. Without that weak penalty a thick tier, whose variance
hardly matters to the price, would wander to absurd values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.estimators.base.dispersion import before_credibility
from hiercred.estimators.base.irls import gain, raised
from hiercred.estimators.base.minimise import Minimum, minimise
from hiercred.estimators.base.uneven import rival_variances
from hiercred.estimators.credibility.recursion import Hierarchy, tier_levels
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glmc.left_out import Priceable
from hiercred.estimators.glmc.left_out_folds import sweeps_over
from hiercred.estimators.glmc.ohlsson import Settings, Solution, fit_glmc
from hiercred.estimators.glmc.units import Units, UnitsAt
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_DIFFERENCE = 1e-6  # the step of the derivatives, in the search's logarithmic coordinates
_PRECISION = 0.01  # of the search, in standard errors
_SAME_POWER = 2e-3  # a smaller change of the power leaves the constants as they were tuned


@dataclass(frozen=True, kw_only=True)
class Constants:
    ratios: list[Floats]  # per hierarchy, each tier's 1/K
    dispersion: float
    power: float
    converged: bool = True


@dataclass
class TunedGlmc:
    """GLMC with tuned constants, at one power after another.

    The constants are tuned on the plain GLM's means, and again on those of the GLMC that they give.
    The final fit is the ordinary GLMC with the constants held.
    """

    cells: Cells
    basis: Basis
    offset: Floats
    hierarchies: Sequence[Hierarchy]
    settings: Settings
    units_at: UnitsAt
    constants: Constants | None = None

    def fit(self, power: float, start: Solution | None) -> Solution:
        rounds, is_first = 0, start is None
        if start is None or self.constants is None:
            plain = GlmStep(self.cells, self.basis, self.offset, power)
            plain.fit_given(np.zeros(self.cells.shape[1]), 1e-2)
            fixed, rough = (
                plain.result(with_edf=False),
                replace(self.settings, tol=1e-2, is_start=True),
            )
            self.constants = self._tune(fixed, power, None)
            start = self._fit_held(self.constants, power, fixed, rough)
            rounds = start.iterations
        if is_first or abs(power - self.constants.power) > _SAME_POWER:
            self.constants = self._tune(start.fixed, power, self._at(self.constants, power))
        solution = self._fit_held(self.constants, power, start, self.settings)
        return replace(
            solution,
            iterations=rounds + solution.iterations,
            converged=solution.converged and self.constants.converged,
        )

    def _at(self, constants: Constants, power: float) -> Constants:
        """Restate K and φ at another power. Their unit is the response's to the power 2 - p."""
        sums = self.cells.sums
        unit = float(np.average(sums.mean, weights=sums.weight)) if power != constants.power else 1
        change = unit ** (constants.power - power)
        return replace(
            constants,
            ratios=[ratios / change for ratios in constants.ratios],
            dispersion=constants.dispersion * change,
            power=power,
        )

    def _fit_held(
        self, constants: Constants, power: float, start: Solution | FixedPart, settings: Settings
    ) -> Solution:
        constants = self._at(constants, power)
        held = []
        for hierarchy, ratios in zip(self.hierarchies, constants.ratios, strict=True):
            tiers = zip(ratios, hierarchy.variances, hierarchy.constants, strict=True)
            own = [(1 / r if r else np.inf) if v is None and k is None else k for r, v, k in tiers]
            held.append(replace(hierarchy, constants=own))
        settings = replace(settings, dispersion=constants.dispersion)
        return fit_glmc(self.cells, self.basis, self.offset, held, settings, power, start)

    def _tune(self, fixed: FixedPart, power: float, start: Constants | None) -> Constants:
        units = self.units_at(fixed.log_mean, power)
        log_base = float(self.basis.to_user[0] @ fixed.coefficients)
        within = self.settings.within
        return tune(
            units,
            [hierarchy.rescaled(-log_base) for hierarchy in self.hierarchies],
            power,
            within and within * float(np.exp(-power * log_base)),
            self.settings.toward_glm,
            start,
        )


def tune(
    units: Units,
    hierarchies: Sequence[Hierarchy],
    power: float,
    dispersion: float | None,
    toward_glm: bool,
    start: Constants | None,
) -> Constants:
    """The best constants for these means. Known variances and ``dispersion`` are those of y/μ."""
    level = float(np.log(units.actual.sum() / units.expected.sum()))
    balanced = units.given(level, power)
    moments = [
        moment_variances(balanced.by_leaf(h), h.parents) * [v != 0 for v in h.variances]
        for h in hierarchies
    ]
    # A dispersion of zero is raised a little, so that the constants stay positive.
    least = 1e-12 * float(balanced.expected.sum() / balanced.count.sum())
    phi = dispersion
    if phi is None and start is not None:
        phi = start.dispersion
    elif phi is None:
        residual, variance = balanced.actual - balanced.expected, sum(map(np.sum, moments))
        phi = before_credibility(residual, balanced.expected, balanced.count, variance)
    phi = max(phi, least)
    searches = [_Search(h, v, phi, power) for h, v in zip(hierarchies, moments, strict=True)]
    ratios = [
        search.with_known(search.moments / phi if start is None else start.ratios[number])
        for number, search in enumerate(searches)
    ]
    live = [number for number, search in enumerate(searches) if search.has_variance]
    sweeps = sweeps_over(units, [hierarchies[number] for number in live], power, toward_glm)
    chosen = sweeps.run(
        [ratios[number] for number in live],
        lambda place, own: searches[live[place]].best(own, ratios[live[place]]),
    )
    for number, best in zip(live, chosen, strict=True):
        ratios[number] = best
    return Constants(
        ratios=ratios,
        dispersion=max(sweeps.dispersion() if dispersion is None else dispersion, least),
        power=power,
        converged=all(search.converged for search in searches),
    )


def moment_variances(units: Units, parents: Sequence[Codes]) -> Floats:
    """Each tier's v₀, from products of residuals, which need no within variance.

    Over the pairs of units that share a level but neither its child nor a fold,
    Σ(a - b)(a′ - b′) / Σb·b′ estimates the sum of the variances down to that tier. The groups must
    be the hierarchy's leaves.
    """
    values = units.actual - units.expected, units.expected

    def squared_sums(codes: Codes) -> Floats:
        return np.array([np.square(sum_by(codes, own, 0)).sum() for own in values])

    together = np.array([own @ (own / units.count) for own in values])  # pairs that leave as one
    below: Floats = np.zeros(2)
    cumulative: list[float] = []
    for level in reversed(tier_levels(units.group, parents)):
        if units.fold is not None:
            together = squared_sums(level * (units.fold.max() + 1) + units.fold)
        here = squared_sums(level)
        products, pairs = here - together - below
        cumulative.insert(0, products / pairs if pairs > 1e-9 * here[1] else 0.0)
        below = here - together
    return np.maximum(np.diff(cumulative, prepend=0.0), 0)


class _Search:
    """The search for one hierarchy's ratios 1/K = v/φ.

    A ratio is searched as log(1 + ratio/noise), where 1/noise is the information of a typical
    level. The objective is nearly quadratic there, and zero is an ordinary bound.
    """

    def __init__(self, hierarchy: Hierarchy, moments: Floats, phi: float, power: float) -> None:
        self.moments, self.phi, self.power = moments, phi, power
        known = zip(hierarchy.variances, hierarchy.constants, strict=True)
        self.known = np.array(  # NaN for a ratio that is to be found
            [1 / k if k is not None else np.nan if v is None else v / phi for v, k in known]
        )
        self.free = np.flatnonzero(np.isnan(self.known))
        self.has_variance = bool(len(self.free) or (self.known > 0).any())
        self.converged = True

    def with_known(self, ratios: Floats) -> Floats:
        return np.where(np.isnan(self.known), ratios, self.known)

    def best(self, left_out: Priceable, start: Floats) -> Floats:
        if not len(self.free):
            return start
        units, free = left_out.units, self.free
        information = [sum_by(left_out.level[tier], units.expected, 0) for tier in free]
        noise = np.array([b.sum() / (b @ b) for b in information])
        noise = np.minimum(noise, 1 / self.phi)  # so that a step in a thin tier stays moderate
        knee = (4 * self.moments[free] + 0.05) / self.phi  # of the penalty

        def ratios_at(x: Floats) -> Floats:
            ratios = self.known.copy()
            ratios[free] = noise * np.expm1(x)
            return ratios

        def value_at(ratios: Floats, log_u: Floats) -> float:
            excess = np.log1p(ratios[free] / knee)
            gained = gain(units.actual, units.expected, log_u, self.power)
            return float(excess @ excess / 4 - gained / self.phi)

        def evaluate(x: Floats) -> tuple[float, Floats, Floats]:
            """The objective, its gradient, and the Gauss–Newton Hessian."""
            ratios = ratios_at(x)
            log_u = left_out.log_relativities(ratios)
            steps = x + _DIFFERENCE * np.eye(len(x))
            slopes = np.array([left_out.log_relativities(ratios_at(s)) - log_u for s in steps])
            slopes /= _DIFFERENCE
            expected = units.expected * raised(log_u, 2 - self.power) / self.phi
            actual = units.actual * raised(log_u, 1 - self.power) / self.phi
            excess = np.log1p(ratios[free] / knee)
            by_x = (ratios[free] + noise) / (ratios[free] + knee)
            return (
                value_at(ratios, log_u),
                slopes @ (expected - actual) + excess * by_x / 2,
                (slopes * expected) @ slopes.T + np.diag(by_x**2 / 2 + 0.01),
            )

        def descend(ratios: Floats) -> Minimum:
            first = np.log1p(ratios[free] / noise)
            value, gradient, hessian = evaluate(first)
            return minimise(
                lambda x: (value, gradient) if np.array_equal(x, first) else evaluate(x)[:2],
                first,
                hessian,
                (np.zeros(len(free)), np.full(len(free), np.inf)),
                np.full(len(free), 2.0),
                _PRECISION,
                200,
            )

        minimum = descend(start)
        for tier, own in zip(free, information, strict=True):
            reached = ratios_at(minimum.x)
            rivals = [
                np.where(np.arange(len(reached)) == tier, variance / self.phi, reached)
                for variance in rival_variances(own / self.phi, reached[tier] * self.phi)
            ]
            values = [value_at(rival, left_out.log_relativities(rival)) for rival in rivals]
            if min(values, default=np.inf) < minimum.value:
                minimum = descend(rivals[np.argmin(values)])
        self.converged = minimum.converged
        return ratios_at(minimum.x)
