"""The choice between Laplace's approximation and quadrature, for a mixed model on entries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hiercred.errors import HiercredError, Note
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.on_entries import EntryGlm
from hiercred.estimators.glmm.entry_fit import LaplaceError, fit_entries, laplace_error
from hiercred.estimators.glmm.entry_laplace import EntryLaplace
from hiercred.estimators.glmm.entry_model import EntryModel
from hiercred.estimators.glmm.entry_quadrature import EntryQuadrature, mean_shift
from hiercred.estimators.lmm.components import Components
from hiercred.models.common import laplace_limits as limits
from hiercred.models.common.random_effects import RandomEffects

_THIN = 1.0  # the mean information of levels that are far too thin for Laplace's approximation
_THICK = 20.0  # and that of levels for which it need not be checked
_LENIENCY = 2.0  # where quadrature is no remedy, only a clear bias is worth a warning


@dataclass(frozen=True, kw_only=True)
class Integrated:
    integral: EntryLaplace  # at the estimates
    best: Components
    remarks: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()


def check_approximation(approximation: str, random: RandomEffects) -> None:
    if approximation == "quadrature" and not _is_single_intercept(random):
        raise HiercredError(
            'With this family, or with random slopes, approximation="quadrature" takes a single '
            'random intercept, such as (1 | group). Use approximation="laplace".'
        )


def _is_single_intercept(random: RandomEffects) -> bool:
    return len(random.values) == 1 and random.values[0] is None


def integrate(
    model: EntryModel,
    random: RandomEffects,
    start: EntryGlm,
    approximation: str,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Integrated:
    """Fit by the given approximation. "auto" takes quadrature where Laplace's errors matter."""

    def fitted(method: type[EntryLaplace]) -> tuple[EntryLaplace, Components]:
        integral = method(model, start.parameters.hessian)
        return integral, fit_entries(integral, start, tol, max_iter, tick)

    def by_quadrature(objection: str | None) -> Integrated:
        integral, best = fitted(EntryQuadrature)
        remarks = (f"Quadrature was used, as {objection}.",) if objection else ()
        return Integrated(integral=integral, best=best, remarks=remarks)

    if approximation == "quadrature":
        return by_quadrature(None)
    names, may_choose = (
        random.portfolio.names,
        approximation == "auto" and _is_single_intercept(random),
    )
    linear = start.fixed.log_mean[model.cells.pattern]
    information = model.likelihood.at(linear, start.parameters.x).information.sum()
    if may_choose and information < _THIN * random.layout.total:
        return by_quadrature(_too_thin(names, "how much they differ"))

    integral, best = fitted(EntryLaplace)
    errors = {
        name: laplace_error(integral, own)
        for name, own in zip(names, random.columns, strict=True)
        if may_choose or _has_thin_levels(integral, own.start)
    }
    if not may_choose:
        return Integrated(integral=integral, best=best, notes=_bias_notes(errors, random))
    if objection := _objection(integral, names[0], errors[names[0]]):
        return by_quadrature(objection)
    return Integrated(integral=integral, best=best, remarks=(limits.ACCURATE,))


def _has_thin_levels(integral: EntryLaplace, column: int) -> bool:
    codes = integral.model.random.layout.codes[column]
    information = np.bincount(codes, integral.mode.curvatures[0, 0])
    return bool(np.median(information) < _THICK)


def _is_biased(error: LaplaceError, leniency: float = 1.0) -> bool:
    return abs(error.bias) > leniency * limits.largest_bias(error.variance, error.standard_error)


def _objection(integral: EntryLaplace, name: str, error: LaplaceError) -> str | None:
    """Why Laplace's approximation will not do for a single intercept, if it will not."""
    if _is_biased(error):
        return _too_thin([name], "how much they differ")
    if abs(error.gap) > limits.LOG_LIKELIHOOD:
        return _too_thin([name], f"the log-likelihood by {abs(error.gap):.1f}")
    mode, x = integral.mode, integral.others[integral.model.columns :]
    link, weights = integral.model.likelihood.family(x).link, mode.here.sums.weight
    shift = mean_shift(link, mode.fixed, weights, error.variance)
    median, mean = (weights @ link.price(mode.fixed + move) for move in (0.0, shift))
    if link is Link.LOGIT and shift < 0:  # it is the chance of the rarer outcome that falls short
        median, mean = weights.sum() - median, weights.sum() - mean
    return limits.shortfall_objection(1 - median / mean)


def _too_thin(names: list[str], misjudged: str) -> str:
    return (
        f"the levels of {' and of '.join(names)} have too little experience for Laplace's "
        f"approximation, which would misjudge {misjudged}"
    )


def _bias_notes(errors: dict[str, LaplaceError], random: RandomEffects) -> tuple[Note, ...]:
    biased = {name: error for name, error in errors.items() if _is_biased(error, _LENIENCY)}
    if not biased:
        return ()
    remedy = "Quadrature is exact, but needs a model with a single random intercept."
    if _is_single_intercept(random):
        remedy = 'Use approximation="quadrature".'
    sides = sorted({"too large" if error.bias > 0 else "too small" for error in biased.values()})
    message = (
        f"The levels of {' and of '.join(biased)} have too little experience for Laplace's "
        f"approximation. A check by quadrature finds their variance {' or '.join(sides)}, so their "
        f"effects are not shrunk as they should be. {remedy}"
    )
    return (Note(message),)
