"""The mixed model on entries: binomial, negative binomial, or any family with random slopes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, Note
from hiercred.estimators.base.families import BINOMIAL, TWEEDIE
from hiercred.estimators.glm.penalised import column_edf
from hiercred.estimators.glm.smoothness import inverse_of
from hiercred.estimators.glmm.entry_fit import fixed_covariance
from hiercred.estimators.glmm.entry_laplace import EntryLaplace
from hiercred.estimators.glmm.entry_model import EntryModel, RandomDesign
from hiercred.estimators.glmm.entry_quadrature import EntryQuadrature
from hiercred.estimators.lmm.posterior import Posterior
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import known_variances, refuse_no_dispersion
from hiercred.models.common.random_effects import RandomEffects, check_slopes
from hiercred.models.families.entries import entries_for, fit_fixed_part
from hiercred.models.families.figures import ODDS, TITLES, family_figures, family_notes
from hiercred.models.families.integration import check_approximation, integrate
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate

_ROUGH, _ROUGH_STEPS = 1e-2, 100  # of the GLM from which the search starts
_SEPARATING = 6.0  # a σ of the log odds at which most levels have a chance under 2% or over 98%


def fit_family_glmm(
    portfolio: Portfolio,
    family: str,
    *,
    fixed_power: float | None = None,
    approximation: str = "auto",
    balance: bool = True,
    tol: float = 1e-6,
    max_iter: int = 500,
    tick: Callable[[], object] = lambda: None,
) -> Fit:
    """Fit a portfolio that has been read. ``fixed_power`` is Tweedie's, or None to estimate it."""
    entries = entries_for(portfolio, family, fixed_power)
    has_dispersion = family == TWEEDIE and fixed_power != 1
    known = known_variances(portfolio, None, "Add periods." if has_dispersion else None)
    check_slopes(portfolio, has_dispersion)
    if has_dispersion:
        refuse_no_dispersion(portfolio)
    if family == BINOMIAL:
        _refuse_single_trials(portfolio)
    random = RandomEffects.of(portfolio, known.terms)
    check_approximation(approximation, random)

    start, entries = fit_fixed_part(portfolio, entries, _ROUGH, _ROUGH_STEPS)
    model = EntryModel(
        cells=entries.cells,
        basis=portfolio.fixed.basis,
        offset=portfolio.fixed.offset,
        precision=np.zeros_like(portfolio.fixed.basis.to_user),
        likelihood=entries.likelihood,
        random=RandomDesign(entries.cells, random.layout, random.values),
        blocks=random.blocks,
    )
    solved = integrate(model, random, start, approximation, tol, max_iter, tick)
    integral, model = solved.integral, solved.integral.model
    coefficients, x = np.split(integral.others, [model.columns])
    covariance, posterior = fixed_covariance(integral), _posterior(integral)
    terms = _terms(random, posterior, model.likelihood.dispersion(x))
    linear, base_shift = integral.mode.here.linear, 0.0
    if is_exact := isinstance(integral, EntryQuadrature):
        terms, linear, base_shift = _at_posterior_means(integral, terms)

    edf: Floats = np.ones(model.columns)
    if model.basis.penalties:
        information = integral.informations()[1] + model.precision
        edf = column_edf(information, model.precision, coefficients > model.basis.lower)
    llf = aic = None
    if entries.has_likelihood:
        llf = float(coefficients @ model.precision @ coefficients) / 2 - integral.objective.value
        components = sum(block.size * (block.size + 1) // 2 for block in random.blocks)
        aic = 2 * (float(edf.sum()) + components + len(x) - llf)
    method = "adaptive quadrature" if is_exact else "Laplace's approximation"
    statistics = Statistics(
        model="glmm",
        title=f"{TITLES[family]} mixed model ({method})",
        covariance=model.basis.to_user @ covariance @ model.basis.to_user.T,
        column_edf=edf,
        variances_on_log_scale=True,
        approximation="quadrature" if is_exact else "laplace",
        converged=solved.best.converged,
        iterations=solved.best.iterations,
        llf=llf,
        aic=aic,
        remarks=(*_remarks(family, is_exact), *solved.remarks),
        **family_figures(entries, linear, x),
    )
    used = float(edf.sum()) + sum(estimate.edf or 0.0 for _, estimate in terms)
    notes = [*known.notes, *family_notes(portfolio, entries, linear, x, used), *solved.notes]
    notes += random.singular_notes(solved.best.singular)
    if family == BINOMIAL:
        notes += _separating_terms(random, integral.lambda_)
    return assemble(
        portfolio,
        coefficients,
        terms,
        statistics,
        notes,
        link=model.likelihood.family(x).link,
        balance=balance,
        base_shift=base_shift,
    )


def _refuse_single_trials(portfolio: Portfolio) -> None:
    trials = portfolio.cells.by_group.weight
    for name, levels in zip(portfolio.names, portfolio.groups.levels, strict=True):
        if len(levels) == portfolio.nobs and np.bincount(levels.of_group, trials).max() <= 1:
            raise DataError(
                f"Every level of {name} has one trial only ({len(levels):,} in all), which cannot "
                "show how much the levels differ. Add periods, or leave that term out."
            )


def _separating_terms(random: RandomEffects, lambda_: Floats) -> list[Note]:
    """If next to every level has one outcome only, the likelihood rises with the variance."""
    spreads = [float(np.linalg.norm(lambda_[own])) for own in random.columns]
    return [
        Note(
            f"The levels of {name} separate the outcomes, or nearly: their log odds have a "
            f"standard deviation of {spread:.3g}. That variance, the coefficients and the price of "
            "a new level are not to be trusted. If a level's rows all repeat one event, keep one."
        )
        for name, spread in zip(random.portfolio.names, spreads, strict=True)
        if spread > _SEPARATING
    ]


def _posterior(integral: EntryLaplace) -> Posterior:
    information = integral.informations()[1] + integral.model.precision
    return Posterior(
        factorisation=integral.mode.factorisation,
        lambda_=integral.lambda_,
        spherical=integral.mode.spherical,
        dependence=integral.dependence()[0],
        fixed_covariance=inverse_of(information),
        scale=1.0,
    )


def _terms(
    random: RandomEffects, posterior: Posterior, dispersion: float
) -> list[tuple[Floats, TermEstimate]]:
    """The estimates that `lmm` has too, with what the intercepts of a `glmm` have besides."""
    credibilities, terms = posterior.factorisation.credibilities(), []
    for (effects, estimate), own in zip(random.terms(posterior), random.columns, strict=True):
        if estimate.covariance is None:
            variance = estimate.raw_variance
            estimate = replace(
                estimate,
                z=np.clip(credibilities[own.start], 0, 1),
                k=dispersion / variance if variance else np.inf,
                relative_variance=float(np.expm1(min(variance, 700))),
            )
        terms.append((effects, estimate))
    return terms


def _at_posterior_means(
    integral: EntryQuadrature, terms: list[tuple[Floats, TermEstimate]]
) -> tuple[list[tuple[Floats, TermEstimate]], Floats, float]:
    """The one term in the place of its modes, each entry's η, and what a new group adds to η."""
    if integral.moments is None:
        return terms, integral.mode.here.linear, 0.0
    ((_, estimate),), variance = terms, integral.moments.variance
    effects, base_shift = integral.mean_effects()
    assert estimate.z is not None
    excess = estimate.raw_variance * (variance - (1 - estimate.z))  # over the normal posterior's

    def widened(errors: Floats) -> Floats:
        return np.sqrt(np.maximum(errors**2 + excess, 0))

    estimate = replace(
        estimate,
        z=np.clip(1 - variance, 0, 1),
        effect_se=widened(estimate.effect_se[:, 0])[:, None],
        premium_se=None if estimate.premium_se is None else widened(estimate.premium_se),
    )
    linear = integral.mode.fixed + effects[integral.level]
    return [(effects - base_shift, estimate)], linear, base_shift


def _remarks(family: str, is_exact: bool) -> list[str]:
    scale = f"Variances are on the {'logit' if family == BINOMIAL else 'log'} scale."
    centre = "A relativity of 1 is the median group."
    if is_exact:
        centre = (
            "Premiums are posterior means, and a relativity of 1 is the mean group. The intercept "
            "is the median group's, so it differs from the base rate."
        )
    return [*([ODDS] if family == BINOMIAL else []), f"{scale} {centre}"]
