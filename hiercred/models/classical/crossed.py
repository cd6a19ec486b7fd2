"""Crossed classification credibility."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats, map_levels
from hiercred.errors import DataError, FormulaError, HiercredError, Note, choose
from hiercred.estimators.credibility import dannenburg
from hiercred.estimators.credibility.goulet import optimal_variances
from hiercred.estimators.lmm.posterior import Posterior
from hiercred.estimators.lmm.reml import Equations, LinearLikelihood, fit_linear
from hiercred.models.common.arguments import check_iteration, check_mean, fitting_function
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import GIVE_RESIDUAL, Known, known_variances
from hiercred.models.common.linear import Residuals
from hiercred.models.common.random_effects import RandomEffects
from hiercred.models.common.syntax import CROSSED, is_two_way
from hiercred.models.common.zero_variances import zero_variances
from hiercred.portfolio.read import Portfolio, Reading, read, read_formula, refuse_constant
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics

_TITLES = {
    "dannenburg": "Dannenburg's estimators",
    "goulet": "Goulet's estimators",
    "reml": "REML",
    "ml": "ML",
}


@fitting_function
def crossed(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    method: str = "dannenburg",
    mean: float | None = None,
    variances: Mapping[str, float] | None = None,
    compat: str | None = None,
    tol: float = 1e-7,
    max_iter: int = 500,
) -> Fit:
    """Fit Dannenburg's crossed classification credibility model.

    Tables may be unbalanced. An empty cell is priced from its row and column.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | a) + (1 | b) + (1 | a:b)"``. "reml" and "ml" take any crossed terms.
    data, weights, missing, mean, variances
        As for `hierarchical`.
    method : {"dannenburg", "goulet", "reml", "ml"}
        Dannenburg's unbiased estimators, Goulet's of minimum variance, or a normal likelihood.
        The first two take the weighted mean, and the others the generalised least squares mean.
    compat : {None, "cccm"}
        Reproduce the R package cccm, with its two departures from Dannenburg.
    tol, max_iter
        The precision of the iteration, and the most rounds to run.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = hc.crossed(
    ...     "debt ~ (1 | bank) + (1 | loan) + (1 | bank:loan)",
    ...     hc.datasets.debt_cells(),
    ...     weights="weight",
    ...     variances={"Residual": 471102729.8},
    ... )
    >>> fit.table("loan")["z"].round(3).to_dict()
    {'consumer': 0.866, 'home': 0.866, 'vehicle': 0.866}
    """
    choose("method", method, _TITLES)
    choose("compat", compat, (None, "cccm"))
    check_iteration(tol, max_iter)
    mean = check_mean(mean)
    if compat and method != "dannenburg":
        raise HiercredError(f'compat="cccm" has Dannenburg\'s estimators only, not {method!r}.')
    parsed, source = read_formula(formula, data)
    CROSSED.check(parsed)
    by_moments = method in ("dannenburg", "goulet")
    if by_moments and not is_two_way(parsed):
        raise FormulaError(
            f"method={method!r} needs exactly two factors and their interaction: "
            '(1 | a) + (1 | b) + (1 | a:b). method="reml" and "ml" take any terms.'
        )
    portfolio = read(parsed, source, Reading(weights, missing, "any"))
    known = known_variances(portfolio, variances, GIVE_RESIDUAL)
    if None in (known.within, *known.terms):
        refuse_constant(portfolio)
    random, residuals = RandomEffects.of(portfolio, known.terms), Residuals.of(portfolio, mean)
    title = f"Crossed classification credibility ({_TITLES[method]}{', as cccm' if compat else ''})"
    statistics = Statistics(model="crossed", title=title, covariance=np.zeros((1, 1)))
    if by_moments:
        solved = _by_moments(
            random, residuals, known, statistics, method, bool(compat), tol, max_iter
        )
    else:
        solved = _by_likelihood(
            random, residuals, known, statistics, method == "reml", tol, max_iter
        )

    terms = random.terms(solved.posterior)
    shares = _credibilities(portfolio, np.maximum(solved.raw_variances, 0), solved.posterior.scale)
    effects = solved.effects or [values for values, _ in terms]
    terms = [
        (values, replace(estimate, raw_variance=float(raw), z=z, edf=solved.by_gls.edf(columns)))
        for values, (_, estimate), raw, z, columns in zip(
            effects, terms, solved.raw_variances, shares, random.columns, strict=True
        )
    ]
    covariance = np.array([[solved.posterior.fixed_covariance.sum()]])
    coefficients = residuals.coefficients + solved.shift
    return assemble(
        portfolio,
        coefficients,
        terms,
        replace(solved.statistics, covariance=covariance),
        known.notes + solved.notes,
    )


@dataclass(frozen=True, kw_only=True)
class _CrossedFit:
    raw_variances: Floats
    posterior: Posterior
    by_gls: Posterior  # the same with the generalised least squares mean
    statistics: Statistics
    notes: list[Note]
    shift: float = 0.0  # of the mean, from the first fit's
    effects: list[Floats] | None = None  # where they are not the posterior's


def _by_likelihood(
    random: RandomEffects,
    residuals: Residuals,
    known: Known,
    statistics: Statistics,
    reml: bool,
    tol: float,
    max_iter: int,
) -> _CrossedFit:
    if known.within == 0:
        raise HiercredError("A likelihood needs a Residual variance above zero.")
    products = residuals.products(random, random.portfolio.rows.log_weights())
    likelihood = LinearLikelihood(random.layout, products, random.blocks, reml, known.within, None)
    linear = fit_linear(likelihood, tol, max_iter)
    posterior, search = linear.posterior, linear.components
    estimates = posterior.scale * posterior.lambda_.diagonal() ** 2
    return _CrossedFit(
        raw_variances=known.over(estimates),
        posterior=posterior,
        by_gls=posterior,
        statistics=replace(
            statistics,
            within=posterior.scale,
            converged=search.converged,
            iterations=search.iterations,
            llf=linear.llf,
        ),
        notes=random.singular_notes(search.singular),
        shift=float(linear.coefficients.sum()),
    )


def _by_moments(
    random: RandomEffects,
    residuals: Residuals,
    known: Known,
    statistics: Statistics,
    method: str,
    as_cccm: bool,
    tol: float,
    max_iter: int,
) -> _CrossedFit:
    portfolio = random.portfolio
    sums, levels = residuals.cells(portfolio.cells).by_group, portfolio.groups.levels
    within = known.within
    if within is None and as_cccm:
        if sums.weight.sum() <= 1:
            raise DataError("cccm divides by the total weight less one, so that must exceed 1.")
        within = sums.total_squares() / (sums.weight.sum() - 1)
    within = sums.within_variance() if within is None else within
    # The equations divide by s², so a tiny value stands in for zero. It leaves z at 1 - 1e-9.
    size = float(sums.mean.var() + sum(value or 0 for value in known.terms)) or 1.0
    noise = max(within, 1e-9 * size * sums.weight.mean())
    table = dannenburg.TwoWay(
        row=levels[0].of_group,
        column=levels[1].of_group,
        weight=sums.weight,
        mean=sums.mean,
        within=noise,
    )

    raw = dannenburg.unbiased_variances(table, known.terms)
    statistics = replace(statistics, within=within)
    if method == "goulet":
        fixed_point = optimal_variances(table, known.terms, raw, tol / 100, max_iter)
        raw = known.over(fixed_point.value)
        statistics = replace(
            statistics, converged=fixed_point.converged, iterations=fixed_point.iterations
        )
    variances = np.maximum(raw, 0)

    # The effects are those for a known mean. Their errors include that of the weighted mean.
    equations = Equations(
        random.layout, residuals.products(random), np.diag(np.sqrt(variances / noise))
    )
    shares = [dannenburg.concentration(sums.weight, level.of_group) for level in levels]
    mean_error = np.eye(residuals.design.shape[1]) * (
        variances @ shares + noise / sums.weight.sum()
    )
    by_gls = equations.posterior(noise)
    posterior = replace(by_gls, spherical=equations.solution[:, -1], fixed_covariance=mean_error)
    effects = None
    if as_cccm:
        rows, columns, cells = dannenburg.cccm_effects(table, variances)
        in_order = map_levels(levels[2].of_group, np.arange(len(cells)), len(cells))
        effects = [rows, columns, cells[in_order]]
    return _CrossedFit(
        raw_variances=raw,
        posterior=posterior,
        by_gls=by_gls,
        statistics=statistics,
        notes=zero_variances(portfolio, raw, known.terms),
        effects=effects,
    )


def _credibilities(portfolio: Portfolio, variances: Floats, within: float) -> list[Floats]:
    """Dannenburg's z: the share of its own experience that a level gets, the others known."""
    finest, noise = portfolio.formula.finest(), within / portfolio.cells.by_group.weight
    between_cells = 0.0 if finest is None else variances[finest]
    return [
        dannenburg.credibility(
            variance, 1 / (noise + (k != finest) * between_cells), levels.of_group
        )
        for k, (variance, levels) in enumerate(zip(variances, portfolio.groups.levels, strict=True))
    ]
