"""The generalised linear mixed model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hiercred.errors import choose
from hiercred.estimators.base import dispersion
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.power import TweedieParameters
from hiercred.estimators.glmm.mixed_model import MixedModel
from hiercred.models.common.arguments import (
    check_flag,
    check_iteration,
    check_power,
    fitting_function,
)
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import Known, known_variances, refuse_no_dispersion
from hiercred.models.common.syntax import GLMM
from hiercred.models.common.zero_variances import singular_note
from hiercred.models.families.choice import check_family, read_for_family
from hiercred.models.families.figures import power_on_bound
from hiercred.models.families.glmm import fit_family_glmm
from hiercred.models.log_link import overfit_check, shared
from hiercred.models.log_link.approximation import APPROXIMATIONS, GlmmApproximator, Solved
from hiercred.models.log_link.glmm_estimates import (
    leaf_sums,
    means_of,
    posterior_estimates,
    statistics_of,
)
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.claimless import with_token_claims
from hiercred.portfolio.read import Portfolio
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit

_HEAVY_TAIL = 1.5  # a tail is heavy if Pearson's dispersion is this many times the likelihood's


@fitting_function
def glmm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str | None = None,
    approximation: str = "auto",
    balance: bool = True,
    tol: float = 1e-6,
    max_iter: int = 500,
    progress: bool | None = None,
    cap: float | str | None = None,
    family: str = TWEEDIE,
) -> Fit:
    """Fit a Tweedie, binomial or negative binomial mixed model by maximum likelihood.

    Variances are on the link scale, and the intercept is that of the median group.

    Parameters
    ----------
    formula : str
        A fixed part, and nested or crossed terms: ``"y ~ area + (1 | make/model)"``. They may have
        slopes, as in `lmm`: ``(1 + year | fleet)``.
    data, weights, missing
        As for `hierarchical`. Var(y) = dispersion · mean^power / weight.
    power : float or "estimate"
        From 1 (Poisson, with a dispersion of 1) to 2 (Gamma). A Poisson response need not be whole.
    approximation : {"auto", "laplace", "quadrature"}
        How to integrate over the random effects. "laplace" gives glmmTMB's figures: relativities
        are modes, and a new group pays the median. It fails where levels have few claims.
        "quadrature" is exact for one random term, and takes any number of crossed levels. Its
        premiums are posterior means, so a new group pays the mean. With several terms its `llf` is
        a lower bound. "auto" takes Laplace's approximation, unless that would misjudge a variance
        or the log-likelihood, would price a new group over 20% below the mean, or has too large
        a crossed table. The summary says which it took, and why. With slopes or another family,
        quadrature takes a single random intercept only.
    balance : bool
        Shift the intercept so that the premiums add up to the losses.
    tol : float
        The precision of the estimates, in standard errors.
    max_iter : int
        The most steps or rounds to run.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, on a terminal or in a
        notebook.
    cap : float or "auto", optional
        As for `glmc`. The likelihood is that of the capped losses.
    family : {"tweedie", "binomial", "negative-binomial"}
        Only the first takes a ``power``, which it needs, or a ``cap``. A binomial response is 0 or
        1, a share with its trials as ``weights``, or ``cbind(successes, failures)``. Its link is
        the logit, so premiums are probabilities and relativities are odds ratios. A negative
        binomial response is a count, or a rate with its exposure as ``weights``. A count of mean μ
        has the variance μ + μ²/θ, and `Fit.theta` is the estimate of θ.

    Returns
    -------
    Fit

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> formula = "loss_cost ~ area + (1 | make/model)"
    >>> fit = hc.glmm(formula, cars, weights="exposure", power="estimate")
    >>> round(fit.power, 1)
    1.4
    >>> counts = "claims ~ area + offset(log(exposure)) + (1 | make/model)"
    >>> hc.glmm(counts, cars, power=1, approximation="quadrature").approximation
    'quadrature'
    >>> flags = hc.glmm("I(claims > 0) ~ area + (1 | make)", cars, family="binomial")
    >>> bool(flags.predict(cars).between(0, 1).all())
    True
    """
    check_family(family, power=power, cap=cap)
    fixed_power = check_power(power, beyond=False) if family == TWEEDIE else None
    choose("approximation", approximation, APPROXIMATIONS)
    check_flag("balance", balance)
    check_iteration(tol, max_iter)
    if family == TWEEDIE:
        portfolio = shared.read_for(GLMM, formula, data, weights, missing, fixed_power, cap=cap)
    else:
        portfolio = read_for_family(GLMM, family, formula, data, weights, missing)
    factorises = family == TWEEDIE and not any(portfolio.slopes)
    with progress_ticks("glmm", progress) as tick:
        fit = _fit_by_sums if factorises else partial(fit_family_glmm, family=family)
        return fit(
            portfolio,
            fixed_power=fixed_power,
            approximation=approximation,
            balance=balance,
            tol=tol,
            max_iter=max_iter,
            tick=tick,
        )


def _fit_by_sums(
    portfolio: Portfolio,
    *,
    fixed_power: float | None,
    approximation: str,
    balance: bool,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Fit:
    """Tweedie's law with random intercepts, where each group's A and B suffice."""
    remedy = None if fixed_power == 1 else "Add periods, or leave that term out."
    known = known_variances(portfolio, None, remedy)
    if fixed_power != 1:
        refuse_no_dispersion(portfolio)
    cells, notes = with_token_claims(portfolio)
    model = _mixed_model(portfolio, cells, known, fixed_power)
    approximator = GlmmApproximator(portfolio, model, tol, max_iter, tick)
    solved = APPROXIMATIONS[approximation](approximator)

    model, fit = approximator.model, solved.fit
    sums = leaf_sums(model, solved)
    terms = posterior_estimates(portfolio, model, solved, sums)
    means = means_of(model, solved, terms)
    statistics = statistics_of(portfolio, model, solved, means)
    assert statistics.column_edf is not None
    verdict = _verdict(approximator, solved, means, float(statistics.column_edf.sum()))
    statistics = replace(statistics, left_out_gain=verdict.gain, left_out_gain_se=verdict.gain_se)
    notes = [*known.notes, *notes, *verdict.notes]
    for name, variance, given in zip(portfolio.names, fit.variances, known.terms, strict=True):
        if given is None and variance == 0:
            notes.append(singular_note(name, has_slopes=False))
    if fixed_power is None:
        notes += power_on_bound(fit.power)
    return assemble(
        portfolio,
        fit.coefficients,
        terms,
        statistics,
        notes,
        link=Link.LOG,
        balance=balance,
        sums=sums,
        base_shift=solved.log_means.sum(),
    )


def _mixed_model(
    portfolio: Portfolio, cells: Cells, known: Known, fixed_power: float | None
) -> MixedModel:
    """The model without its penalties, which the approximator adds."""
    return MixedModel(
        cells=cells,
        basis=portfolio.fixed.basis,
        offset=portfolio.fixed.offset,
        precision=np.zeros_like(portfolio.fixed.basis.to_user),
        smoothness=None,
        parameters=TweedieParameters.of(
            portfolio.rows.claims(), cells.sums.weight.sum(), fixed_power
        ),
        levels=[levels.of_group for levels in portfolio.groups.levels],
        known=known.terms,
        hierarchies=shared.hierarchies(portfolio, known),
        tiers=portfolio.formula.hierarchies(),
    )


def _verdict(
    approximator: GlmmApproximator, solved: Solved, means: Means, coefficients: float
) -> overfit_check.Verdict:
    """Check the fit for overfitting, and a Poisson fit for overdispersion too."""
    portfolio, model, fit = approximator.portfolio, approximator.model, solved.fit
    constants = fit.constants(model)
    verdict = overfit_check.check(portfolio, means, fit.power, model.hierarchies, constants)
    if verdict.overfits:
        verdict = verdict.blaming(_cause_of_overfit(approximator, solved, means, coefficients))
    if fit.power != 1:
        return verdict
    overdispersion = overfit_check.overdispersion(portfolio, means, coefficients)
    return replace(verdict, notes=(*verdict.notes, *overdispersion))


def _cause_of_overfit(
    approximator: GlmmApproximator, solved: Solved, means: Means, coefficients: float
) -> str:
    portfolio, fit = approximator.portfolio, solved.fit
    if solved.approximation == "laplace" and (reason := approximator.laplace_bias(solved)):
        return f'The likely cause is that {reason}. Use approximation="quadrature".'
    statistic = replace(means, cells=portfolio.cells).pearson(fit.power)
    pearson = dispersion.pearson(statistic, portfolio.nobs, coefficients)
    if pearson > _HEAVY_TAIL * fit.dispersion:
        return (
            "The likely cause is a heavier tail than the model's: Pearson's dispersion is "
            f"{pearson:.3g} and the likelihood's {fit.dispersion:.3g}, so large claims are "
            'read as differences between groups. Cap the claims, or use glmc(method="cv").'
        )
    return 'The variances are likely too large. glmc(method="cv") tunes them for pricing.'
