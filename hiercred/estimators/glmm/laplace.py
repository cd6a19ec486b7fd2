"""The Tweedie mixed model with a log link, by Laplace's approximation.

The symbols and equation numbers are those of docs/methods.md. With spherical effects v, the
objective (L1) is -log f(y | v) + ½‖v‖² + ½ log det M at the mode v, where M has the observed
Hessian. That is what glmmTMB minimises. Its gradient is (L3) to (L5).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.irls import gain, raised
from hiercred.estimators.glm.power import ParametersFit
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.estimators.lmm.components import (
    CovarianceBlock,
    Objective,
    Others,
    maximise_likelihood,
)
from hiercred.estimators.lmm.factorisation import Factorisation, Layout, factorise

MANY_CROSSED = 200  # from this many crossed levels on, a factorisation costs as much as many steps
_ROUNDING = 1e-13  # an error in the log means below which the mode counts as found


@dataclass(frozen=True, kw_only=True)
class Mode:
    """The conditional mode of the random effects."""

    scales: Floats  # σ, the diagonal of Λ
    spherical: Floats  # v
    of_group: Floats  # ZΛv
    groups: LevelLikelihood  # A/φ and B/φ at the mode
    factorisation: Factorisation  # of M
    converged: bool

    def effects(self) -> list[Floats]:
        """Each term's u = σv."""
        spans = self.factorisation.layout.spans
        return [s * self.spherical[span] for s, span in zip(self.scales, spans, strict=True)]


def find_mode(
    layout: Layout,
    scales: Floats,
    groups: LevelLikelihood,
    spherical: Floats,
    factorisation: Factorisation | None = None,
) -> Mode:
    """Solve (L2) by Newton's method from ``spherical``. ``groups`` is at the fixed part alone.

    With many crossed levels, an earlier factorisation such as the given one is kept for as long
    as the steps shrink fast. The last factorisation is always made at the mode.
    """
    of_group, is_costly = layout.to_groups(spherical, scales), layout.dense >= MANY_CROSSED
    keeps, last, error = is_costly, np.inf, np.inf
    for _ in range(200):
        here = groups.moved(of_group)
        if is_new := factorisation is None or not keeps:
            factorisation = factorise(layout, scales, -here.derivative(2))
        assert factorisation is not None
        step = factorisation.solve(layout.to_levels(here.derivative(1), scales) - spherical)
        move = layout.to_groups(step, scales)
        size = abs(move).max()
        share = 3 / max(size, 3)
        while share * size > 0.1:
            penalty = share * (step @ (spherical + share * step / 2))
            if gain(here.actual, here.information, share * move, here.power) > penalty:
                break
            share /= 2
        spherical, of_group = spherical + share * step, of_group + share * move
        if converged := bool(is_new and min(size, error) < _ROUNDING):
            break
        # The error that this step leaves is its size times the rate of convergence.
        error = size * (size if is_new else min(size / last, 1.0) or 1.0)
        keeps = is_costly and error >= _ROUNDING and (is_new or size < last / 4)
        last = size
    assert factorisation is not None
    return Mode(
        scales=scales,
        spherical=spherical,
        of_group=of_group,
        groups=here,
        factorisation=factorisation,
        converged=converged,
    )


class _Gradient:
    """The derivatives of (L1) at a mode. The attributes have one element per group."""

    def __init__(self, mode: Mode, means: Means, dispersion: float) -> None:
        self.mode, self.means, self.dispersion = mode, means, dispersion
        self.layout, scales = mode.factorisation.layout, mode.scales
        self.score = mode.groups.derivative(1)  # r
        self.curvature = -mode.groups.derivative(2)  # W
        self.covariances = mode.factorisation.group_covariances(scales)  # cₜ
        self.half_variance = scales @ self.covariances / 2  # h/2
        self.logdet_slope = -self.half_variance * mode.groups.derivative(3)  # h·W′/2
        # (L3): one solve accounts for the movement of the mode.
        self.adjoint = mode.factorisation.solve(self.layout.to_levels(self.logdet_slope, scales))
        adjoint_of_group = self.layout.to_groups(self.adjoint, scales)  # ξ
        self.by_log_mean = self.logdet_slope - self.score - self.curvature * adjoint_of_group
        power = mode.groups.power
        self.by_actual = (power - 1) * self.half_variance + adjoint_of_group  # α
        self.by_expected = (2 - power) * self.half_variance - adjoint_of_group  # γ

    def by_scales(self) -> Floats:
        """The derivatives (L4) in the standard deviations."""
        layout, ones = self.layout, np.ones(len(self.mode.scales))
        by_level = self.mode.spherical * layout.to_levels(self.by_log_mean, ones)
        by_level += self.adjoint * layout.to_levels(self.score, ones)
        return self.covariances @ self.curvature + [by_level[span].sum() for span in layout.spans]

    def by_patterns(self) -> Floats:
        """(L5) for each pattern's log mean, with the share of -log f."""
        means, power = self.means, self.mode.groups.power
        total = np.zeros(len(means.of_pattern))
        for matrix, exponent, by_group in (
            (means.cells.totals, 1 - power, (1 - power) * self.by_actual - 1),
            (means.cells.weights, 2 - power, (2 - power) * self.by_expected + 1),
        ):
            by_group = by_group * raised(means.of_group, exponent) / self.dispersion
            total += raised(means.of_pattern, exponent) * matrix.per_pattern(by_group)
        return total

    def by_log_dispersion(self) -> float:
        """(L5) for log φ, without the share of -log f."""
        groups = self.mode.groups
        return -float(self.by_actual @ groups.actual + self.by_expected @ groups.information)

    def by_power(self) -> float:
        """(L5) for p, without the share of -log f."""
        means, groups = self.means, self.mode.groups
        total = float(self.half_variance @ self.score)
        for matrix, exponent, sums, by_sums in (
            (means.cells.totals, 1 - groups.power, groups.actual, self.by_actual),
            (means.cells.weights, 2 - groups.power, groups.information, self.by_expected),
        ):
            logged = matrix.per_group(raised(means.of_pattern, exponent) * means.of_pattern)
            logged *= raised(means.of_group, exponent) / self.dispersion
            total -= float(by_sums @ (logged + sums * means.of_group))
        return total


class LaplaceLikelihood:
    """The objective (L1) of Λ and the others: the fixed effects, then the Tweedie parameters."""

    # These are from the last evaluation.
    mode: Mode
    means: Means
    dispersion: float
    others: Floats
    value: float

    def __init__(self, model: MixedModel, parameters_hessian: Floats) -> None:
        self.model, self.parameters_hessian = model, parameters_hessian
        self.layout = Layout(model.levels)
        self.first: Floats | None = np.zeros(self.layout.total)  # v before the first evaluation

    def evaluate(self, lambda_: Floats, others: Floats) -> Objective:
        """(L1) and its gradient."""
        model, design, parameters = self.model, self.model.basis.matrix, self.model.parameters
        coefficients, parameters_x = np.split(others, [design.shape[1]])
        self.dispersion, power = parameters.unpack(parameters_x)
        log_mean = design.dot(coefficients) + model.offset
        groups = LevelLikelihood.of_groups(model.cells, log_mean, self.dispersion, power)
        mode = self.mode = self._mode_from_last(lambda_.diagonal(), groups)
        self.means = Means(model.cells, log_mean, mode.of_group)

        value, by_parameters = parameters.objective(self.means, parameters_x)
        by_penalty = model.precision @ coefficients
        squares = mode.spherical @ mode.spherical + coefficients @ by_penalty
        self.others, self.value = others, value + float(squares + mode.factorisation.logdet) / 2
        gradient = _Gradient(mode, self.means, self.dispersion)
        by_power = gradient.by_power() if parameters.power is None else 0.0
        return Objective(
            value=self.value,
            by_lambda=np.diag(gradient.by_scales()),
            by_others=np.append(
                design.transposed_dot(gradient.by_patterns()) + by_penalty,
                by_parameters + parameters.gradient(gradient.by_log_dispersion(), by_power),
            ),
            credibilities=mode.factorisation.credibilities(),
        )

    def _mode_from_last(self, scales: Floats, groups: LevelLikelihood) -> Mode:
        if self.first is not None:
            start, self.first = self.first, None
            return find_mode(self.layout, scales, groups, start)
        low, high = np.sort([scales, self.mode.scales], axis=0)
        start = self.mode.spherical * np.repeat(low / np.maximum(high, 1e-300), self.layout.sizes)
        return find_mode(self.layout, scales, groups, start, self.mode.factorisation)

    def curvature(self) -> Floats:
        model, mode, log_mean = self.model, self.mode, self.means.of_pattern
        of_cell = model.cell_curvature(log_mean, mode.of_group, mode.of_group, mode.groups.power)
        of_cell /= self.dispersion
        information = model.information_given_effects(of_cell)
        information -= model.lost_to_effects(mode.factorisation, mode.scales, of_cell)[0]
        information += 1e-14 * np.diag(information.diagonal())
        return scipy.linalg.block_diag(information, self.parameters_hessian)


@dataclass(frozen=True)
class LaplaceStart:
    """Rough estimates, from which the search starts."""

    coefficients: Floats
    parameters: ParametersFit
    variances: Floats
    floor: float  # no variance starts below this share of the noise in a typical level's mean
    effects: Floats | None = None  # u, of each term in turn


def fit_laplace(
    model: MixedModel, start: LaplaceStart, tol: float, max_iter: int, tick: Callable[[], object]
) -> tuple[MixedFit, Mode]:
    """Maximise the approximate likelihood."""
    parameters, columns = model.parameters, model.basis.matrix.shape[1]
    likelihood = LaplaceLikelihood(model, start.parameters.hessian)
    log_mean = model.basis.matrix.dot(start.coefficients) + model.offset
    groups = LevelLikelihood.of_groups(
        model.cells, log_mean, *parameters.unpack(start.parameters.x)
    )
    noise = np.array(likelihood.layout.sizes) / groups.information.sum()
    variances = np.minimum(np.maximum(start.variances, start.floor * noise), 4.0)
    if start.effects is not None:
        likelihood.first = start.effects / np.repeat(np.sqrt(variances), likelihood.layout.sizes)
    others = Others(
        start=np.append(start.coefficients, start.parameters.x),
        lower=np.append(model.basis.lower, parameters.bounds[0]),
        upper=np.append(np.full(columns, np.inf), parameters.bounds[1]),
        reach=np.append(np.ones(columns), parameters.reach),
    )
    blocks = [CovarianceBlock(slice(t, t + 1), known) for t, known in enumerate(model.known)]
    best = maximise_likelihood(likelihood, blocks, variances, others, tol, max_iter, tick)
    # The last evaluation usually serves, as the search then only sets tiny variances to zero.
    scales = best.lambda_.diagonal()
    has_moved = (abs(scales - likelihood.mode.scales) > _ROUNDING * np.sqrt(noise)).any()
    if has_moved or not np.array_equal(best.others, likelihood.others):
        likelihood.evaluate(best.lambda_, best.others)
    coefficients, parameters_x = np.split(best.others, [columns])
    mode = replace(likelihood.mode, scales=scales)
    fit = MixedFit(
        coefficients=coefficients,
        log_mean=likelihood.means.of_pattern,
        variances=mode.scales**2,
        dispersion=likelihood.dispersion,
        power=mode.groups.power,
        power_se=parameters.power_error(likelihood.means, parameters_x),
        llf=float(coefficients @ model.precision @ coefficients) / 2 - likelihood.value,
        iterations=best.iterations,
        converged=best.converged and mode.converged,
    )
    return fit, mode
