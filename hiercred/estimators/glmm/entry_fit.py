"""Maximise a mixed model's likelihood on entries, and judge Laplace's approximation of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.base.dispersion import weighing_by_information
from hiercred.estimators.glm.likelihoods import EntryLikelihood
from hiercred.estimators.glm.on_entries import EntryGlm
from hiercred.estimators.glm.smoothness import Roughness, WorkingModel, inverse_of
from hiercred.estimators.glmm.entry_laplace import EntryLaplace
from hiercred.estimators.glmm.entry_model import EntryModel, RandomDesign
from hiercred.estimators.glmm.entry_quadrature import EntryQuadrature
from hiercred.estimators.lmm.components import (
    Components,
    CovarianceBlock,
    Others,
    maximise_likelihood,
)
from hiercred.estimators.lmm.factorisation import Layout
from hiercred.formula.matrices.indexed import dense
from hiercred.formula.matrices.matrix import Basis, DesignMatrix

_LARGEST_START = 0.5  # of a variance
_SMOOTHNESS_ROUNDS = 8
_ROUGH = 0.3  # standard errors: the precision of the fits between which λ is chosen
_SETTLED = 0.1  # a move of log λ
_DIFFERENCE = 1e-4  # the step of a difference, in standard errors or as a share of σ
# A few coefficients get a difference each, if that is cheap or if it matters.
_CHEAP = 1_000_000  # entries × coefficients
_THIN = 0.04  # a posterior variance of η at which log det M moves the errors of β by about 1%
_FEW_COLUMNS = 50


def fit_entries(
    integral: EntryLaplace, start: EntryGlm, tol: float, max_iter: int, tick: Callable[[], object]
) -> Components:
    """``integral`` ends at the estimates, and its model with the penalty that was chosen.

    The smoothness starts as the GLM's. It is then chosen with the random terms integrated out.
    """
    model, x = integral.model, start.parameters.x
    others = np.append(start.fixed.coefficients, x)
    information = model.likelihood.at(start.fixed.log_mean[model.cells.pattern], x).information
    noise = np.array(model.random.layout.sizes) / information.sum()
    variances, iterations = np.minimum(noise, _LARGEST_START), 0
    floor = 0.01 * variances

    def maximise(tol: float) -> Components:
        lower, upper = model.likelihood.bounds
        limits = Others(
            start=others,
            lower=np.append(model.basis.lower, lower),
            upper=np.append(np.full(model.columns, np.inf), upper),
            reach=np.append(np.ones(model.columns), model.likelihood.reach),
        )
        best = maximise_likelihood(integral, model.blocks, variances, limits, tol, max_iter, tick)
        # The search has usually ended with an evaluation at its estimates.
        if (best.lambda_ != integral.lambda_).any() or (best.others != integral.others).any():
            integral.evaluate(best.lambda_, best.others)
        return best

    if start.fixed.smoothness is not None:
        roughness = Roughness.of(model.basis.penalties, model.columns)
        smoothness = start.fixed.smoothness / model.likelihood.dispersion(x)
        _penalise(integral, roughness, smoothness)
        for _ in range(_SMOOTHNESS_ROUNDS if len(smoothness) else 0):
            best, last = maximise(max(tol, _ROUGH)), smoothness
            variances, others = np.maximum((best.lambda_**2).sum(axis=1), floor), best.others
            iterations += best.iterations
            smoothness = _working_model(integral, roughness).best_smoothness(last, None)[0]
            _penalise(integral, roughness, smoothness)
            if abs(np.log(smoothness / last)).max() < _SETTLED:
                break
    best = maximise(tol)
    converged = best.converged and integral.mode.converged
    return replace(best, iterations=iterations + best.iterations, converged=converged)


def _penalise(integral: EntryLaplace, roughness: Roughness, smoothness: Floats) -> None:
    root = roughness.weighted(smoothness)
    integral.model = replace(integral.model, precision=dense(root.T @ root))


def _working_model(integral: EntryLaplace, roughness: Roughness) -> WorkingModel:
    model, here = integral.model, integral.mode.here
    coefficients, x = np.split(integral.others, [model.columns])
    given, information = integral.informations()
    dispersion = 1.0  # Pearson's over the likelihood's, as the Tweedie kernels have it
    if model.likelihood.family(x).has_dispersion:
        rows = np.ones(len(here.linear)) if here.sums.count is None else here.sums.count
        edf = sum(z.sum() for z in integral.objective.credibilities)
        dispersion = weighing_by_information(here.squares, rows, here.information, edf)
    return WorkingModel(
        roughness=roughness,
        coefficients=coefficients,
        score=model.precision @ coefficients - integral.objective.by_others[: model.columns],
        hessian=information,
        information=information,
        dispersion=max(dispersion, 1e-10),
        given_effects=given,
    )


def _free_entries(integral: EntryLaplace) -> tuple[list[int], list[int]]:
    """The rows and columns of the entries of Λ that are estimated, and not on the boundary."""
    entries = [
        (row, column)
        for block in integral.model.blocks
        if block.known is None
        for column in range(block.columns.start, block.columns.stop)
        for row in range(column, block.columns.stop)
        if integral.lambda_[column, column]
    ]
    return [row for row, _ in entries], [column for _, column in entries]


def observed_hessian(integral: EntryLaplace, in_coefficients: bool) -> Floats:
    """The Hessian in β, the family's free parameters and Λ's, by differences of the gradient.

    Unless ``in_coefficients``, β's own corner is the information of a normal posterior.
    """
    model, lambda_, others = integral.model, integral.lambda_, integral.others
    first, (rows, columns) = integral.curvature(), _free_entries(integral)
    x, (lower, upper) = others[model.columns :], model.likelihood.bounds
    free = np.flatnonzero(np.append(np.ones(model.columns, bool), (lower < x) & (x < upper)))
    steps = np.append(first.diagonal()[free] ** -0.5, abs(lambda_[columns, columns]) / 10)
    steps *= _DIFFERENCE

    def gradient(move: Floats) -> Floats:
        moved_others, moved_lambda = others.copy(), lambda_.copy()
        moved_others[free] += move[: len(free)]
        moved_lambda[rows, columns] += move[len(free) :]
        there = integral.evaluate(moved_lambda, moved_others)
        return np.append(there.by_others[free], there.by_lambda[rows, columns])

    hessian, own = np.zeros((len(steps),) * 2), slice(model.columns)
    here = np.append(
        integral.objective.by_others[free], integral.objective.by_lambda[rows, columns]
    )
    hessian[own, own] = first[own, own]
    for j in range(0 if in_coefficients else model.columns, len(steps)):
        move = np.where(np.arange(len(steps)) == j, steps, 0.0)
        hessian[j] = hessian[:, j] = (gradient(move) - here) / steps[j]
    integral.evaluate(lambda_, others)
    return hessian


def fixed_covariance(integral: EntryLaplace) -> Floats:
    """The covariance of β, which allows for the errors of the variances and of θ."""
    model, mode = integral.model, integral.mode
    own = slice(model.columns)
    explained = sum(z.sum() for z in integral.objective.credibilities)  # which is Σ h·W
    is_thin = explained > _THIN * mode.here.curvature.sum()
    pays = len(mode.fixed) * model.columns <= _CHEAP or is_thin
    is_laplace = not isinstance(integral, EntryQuadrature)
    hessian = observed_hessian(integral, is_laplace and pays and model.columns <= _FEW_COLUMNS)
    scale = np.sqrt(abs(hessian.diagonal())) + 1e-300
    if np.linalg.eigvalsh(hessian / np.outer(scale, scale))[0] > 0:
        return inverse_of(hessian)[own, own]
    return inverse_of(integral.curvature()[own, own])  # where the likelihood is flat in a variance


@dataclass(frozen=True, kw_only=True)
class LaplaceError:
    """What quadrature says of one term of a fit by Laplace's approximation, given the others."""

    variance: float  # of the term's effect, over the rows
    bias: float  # to first order, how far the approximation has moved it
    standard_error: float  # of the variance
    gap: float  # the exact log-likelihood less the approximate one


def laplace_error(integral: EntryLaplace, columns: slice) -> LaplaceError:
    """The term is taken as one intercept with its whole variance, beside a free shift."""
    model, mode, random = integral.model, integral.mode, integral.model.random
    variance = float((integral.lambda_[columns] ** 2).sum())
    if not variance:
        return LaplaceError(variance=0.0, bias=0.0, standard_error=np.inf, gap=0.0)
    own = random.combined(mode.loadings[:, columns] @ random.of_groups(mode.spherical)[columns])
    size, layout = len(own), Layout([random.layout.codes[columns.start]])
    cells = replace(model.cells, pattern=np.arange(size), shape=(size, random.groups))
    family = model.likelihood.family(integral.others[model.columns :])
    intercept = DesignMatrix.dense(np.ones((size, 1)))
    alone = EntryModel(
        cells=cells,
        basis=Basis(matrix=intercept, to_user=np.eye(1), kept=np.ones(1, bool), null=np.eye(1, 0)),
        offset=mode.here.linear - own,
        precision=np.zeros((1, 1)),
        likelihood=EntryLikelihood(mode.here.sums, family),
        random=RandomDesign(cells, layout, [None]),
        blocks=[CovarianceBlock(slice(0, 1))],
    )
    scale, no_parameters = np.sqrt([[variance]]), np.zeros((0, 0))
    laplace, quadrature = EntryLaplace(alone, no_parameters), EntryQuadrature(alone, no_parameters)
    rough = laplace.evaluate(scale, np.zeros(1))
    quadrature.mode = laplace.mode
    exact = quadrature.evaluate(scale, np.zeros(1))
    pull = np.append(exact.by_others - rough.by_others, exact.by_lambda - rough.by_lambda)
    values, vectors = np.linalg.eigh(observed_hessian(laplace, in_coefficients=True))
    covariance = (vectors / np.maximum(abs(values), 1e-12)) @ vectors.T
    by_scale = 2 * np.sqrt(variance)
    return LaplaceError(
        variance=variance,
        bias=float(by_scale * covariance[1] @ pull),
        standard_error=float(by_scale * np.sqrt(covariance[1, 1])),
        gap=rough.value - exact.value,
    )
