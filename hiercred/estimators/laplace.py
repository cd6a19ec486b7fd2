"""The Tweedie mixed model with a log link, by Laplace's approximation.

With spherical effects v, the objective is -log f(y | v) + ½‖v‖² + ½ log det A at the mode v, where
A has the observed Hessian. That is what glmmTMB minimises. The gradient is analytic: the mode's own
movement matters only through log det A, and one more solve with A accounts for it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.components import Components, CovarianceBlock, Evaluation, Others, search
from hiercred.estimators.deviance import Means
from hiercred.estimators.factorisation import Factorisation, Layout, Posterior
from hiercred.estimators.irls import gain, raised, solve_scaled
from hiercred.estimators.ohlsson import Solution
from hiercred.estimators.power import Family, fit_family
from hiercred.formula.matrix import DesignMatrix
from hiercred.portfolio.cells import Cells


@dataclass(frozen=True, kw_only=True)
class _Mode:
    """The conditional mode. Per group, `observed` is ΣSμ^(1-p)/φ and `expected` is ΣWμ^(2-p)/φ."""

    scales: Floats
    spherical: Floats
    means: Means
    observed: Floats
    expected: Floats
    factorisation: Factorisation
    dispersion: float
    power: float
    converged: bool


@dataclass(frozen=True, kw_only=True)
class LaplaceFit:
    coefficients: Floats
    posterior: Posterior
    means: Means
    dispersion: float
    power: float
    family_x: Floats
    llf: float
    components: Components
    converged: bool


class LaplaceLikelihood:
    """The other parameters are the fixed effects, then those of the family."""

    def __init__(
        self,
        layout: Layout,
        cells: Cells,
        design: DesignMatrix,
        offset: Floats,
        family: Family,
        family_hessian: Floats,
    ) -> None:
        self.layout, self.cells, self.design, self.offset = layout, cells, design, offset
        self.family, self.family_hessian = family, family_hessian
        self.mode: _Mode | None = None

    def find_mode(self, scales: Floats, others: Floats) -> _Mode:
        """Newton's method on the groups' sums alone, from the last mode."""
        layout, split = self.layout, self.design.shape[1]
        dispersion, power = self.family.unpack(others[split:])
        of_pattern = self.design.dot(others[:split]) + self.offset
        totals = self.cells.totals.per_group(raised(of_pattern, 1 - power)) / dispersion
        weights = self.cells.weights.per_group(raised(of_pattern, 2 - power)) / dispersion
        spherical = np.zeros(layout.total)
        if self.mode is not None:
            low, high = np.sort([scales, self.mode.scales], axis=0)
            spherical = self.mode.spherical * np.repeat(
                low / np.maximum(high, 1e-300), layout.sizes
            )
        of_group = layout.to_groups(spherical, scales)
        last = np.inf
        for _ in range(200):
            observed = totals * raised(of_group, 1 - power)
            expected = weights * raised(of_group, 2 - power)
            factorisation = _factorise(
                layout, scales, (power - 1) * observed + (2 - power) * expected
            )
            step = factorisation.solve(layout.to_levels(observed - expected, scales) - spherical)
            move = layout.to_groups(step, scales)
            size = abs(move).max()
            share = 3 / max(size, 3)
            while share * size > 0.1:
                penalty = share * (step @ (spherical + share * step / 2))
                if gain(observed, expected, share * move, power) > penalty:
                    break
                share /= 2
            spherical, of_group = spherical + share * step, of_group + share * move
            # After a step below 1e-8 the factorisation just made was at the mode, to rounding.
            if converged := bool(size < 1e-13 or last < 1e-8):
                break
            last = size
        means = Means(self.cells, of_pattern, of_group)
        self.mode = _Mode(
            scales=scales,
            spherical=spherical,
            means=means,
            observed=observed,
            expected=expected,
            factorisation=factorisation,
            dispersion=dispersion,
            power=power,
            converged=converged,
        )
        return self.mode

    def evaluate(self, lambda_: Floats, others: Floats) -> Evaluation:
        layout, scales = self.layout, lambda_.diagonal()
        mode = self.find_mode(scales, others)
        value, by_family = self.family.objective(mode.means, others[self.design.shape[1] :])
        value += float(mode.spherical @ mode.spherical + mode.factorisation.logdet) / 2

        low, high = 1 - mode.power, 2 - mode.power
        observed, expected = mode.observed, mode.expected
        slope, curvature = expected - observed, high * expected - low * observed
        inverse, columns = mode.factorisation.inverse, range(len(scales))
        pulls = np.array([sum(scales[d] * inverse[c, d] for d in columns) for c in columns])
        half_leverage = scales @ pulls / 2
        drift = half_leverage * (high**2 * expected - low**2 * observed)  # of ½ log det A, in η
        adjoint = mode.factorisation.solve(layout.to_levels(drift, scales))
        shift = layout.to_groups(adjoint, scales)

        ones = np.ones(len(scales))
        through = mode.spherical * layout.to_levels(slope + drift - curvature * shift, ones)
        through -= adjoint * layout.to_levels(slope, ones)
        by_scales = pulls @ curvature + [through[span].sum() for span in layout.spans]

        # The rest depends on the other parameters through `observed` and `expected` alone.
        by_patterns = np.zeros(self.cells.shape[0])
        by_log_dispersion, by_power = 0.0, -float(half_leverage @ slope)
        of_pattern, of_group = mode.means.of_pattern, mode.means.of_group
        for matrix, sums, exponent, sign in (
            (self.cells.totals, observed, low, -1),
            (self.cells.weights, expected, high, 1),
        ):
            weight = sign * (exponent * half_leverage - shift)
            left = raised(of_pattern, exponent)
            right = raised(of_group, exponent) / mode.dispersion
            by_patterns += left * matrix.per_pattern(right * (sign + exponent * weight))
            by_log_dispersion -= float(weight @ sums)
            if self.family.power is None:
                by_power -= weight @ (matrix.per_group(left * of_pattern) * right + sums * of_group)
        by_family = by_family + self.family.gradient(by_log_dispersion, by_power)
        by_others = np.append(self.design.transposed_dot(by_patterns), by_family)
        return Evaluation(
            value=value,
            by_lambda=np.diag(by_scales),
            by_others=by_others,
            credibilities=mode.factorisation.credibilities(),
        )

    def fixed_information(self, mode: _Mode) -> tuple[Floats, Floats]:
        """The fixed effects' information with the random ones integrated out, and A⁻¹ΛᵀZᵀWX."""
        cells, layout, power = self.cells, self.layout, mode.power
        log_mean = mode.means.of_pattern[cells.pattern] + mode.means.of_group[cells.group]
        weight = (power - 1) * cells.sums.mean * np.exp(-log_mean) + (2 - power)
        weight *= cells.sums.weight * raised(log_mean, 2 - power) / mode.dispersion
        mixed = np.concatenate(
            [
                scale * self.design.premultiplied(codes[cells.group], cells.pattern, weight, size)
                for codes, size, scale in zip(layout.codes, layout.sizes, mode.scales, strict=True)
            ]
        )
        dependence = mode.factorisation.solve(mixed)
        own = self.design.gram(sum_by(cells.pattern, weight, cells.shape[0]))
        return own - mixed.T @ dependence, dependence

    def curvature(self) -> Floats:
        assert self.mode is not None
        information = self.fixed_information(self.mode)[0]
        size = len(information)
        hessian = np.zeros((size + self.family.size,) * 2)
        hessian[:size, :size] = information + 1e-14 * np.diag(information.diagonal())
        hessian[size:, size:] = self.family_hessian
        return hessian


def _factorise(layout: Layout, scales: Floats, curvature: Floats) -> Factorisation:
    return Factorisation(layout, lambda c, d: scales[c] * scales[d] * curvature)


def fit_laplace(
    layout: Layout,
    design: DesignMatrix,
    offset: Floats,
    blocks: Sequence[CovarianceBlock],
    family: Family,
    start: Solution,
    variances: Floats,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> LaplaceFit:
    """Maximise the approximate likelihood, from a GLMC fit and its relative variances."""
    cells, split = start.means.cells, design.shape[1]
    first = fit_family(family, start.means, tol=0.3)
    dispersion, power = family.unpack(first.x)
    information = cells.weights.per_group(raised(start.means.of_pattern, 2 - power)).sum()
    variances = np.maximum(
        np.log1p(variances), 0.1 * dispersion * np.array(layout.sizes) / information
    )
    unbounded = np.full(split, np.inf)
    others = Others(
        start=np.append(start.fixed.coefficients, first.x),
        lower=np.append(-unbounded, family.bounds[0]),
        upper=np.append(unbounded, family.bounds[1]),
        reach=np.append(np.ones(split), family.reach),
    )
    likelihood = LaplaceLikelihood(layout, cells, design, offset, family, first.hessian)
    found = search(likelihood, blocks, np.minimum(variances, 4.0), others, tol, max_iter, tick)
    llf = -likelihood.evaluate(found.lambda_, found.others).value
    mode = likelihood.mode
    assert mode is not None
    information, dependence = likelihood.fixed_information(mode)
    covariance = solve_scaled(information, np.eye(split))
    return LaplaceFit(
        coefficients=found.others[:split],
        posterior=Posterior(
            factorisation=mode.factorisation,
            lambda_=found.lambda_,
            spherical=mode.spherical,
            dependence=dependence,
            fixed_covariance=covariance,
            scale=1.0,
        ),
        means=mode.means,
        dispersion=mode.dispersion,
        power=mode.power,
        family_x=found.others[split:],
        llf=llf,
        components=found,
        converged=found.converged and mode.converged,
    )
