"""The linear mixed model."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.errors import BoundaryWarning, FormulaError, HiercredError, Note, choose
from hiercred.estimators.lmm.reml import LinearLikelihood, fit_linear
from hiercred.estimators.lmm.whitening import STRUCTURES
from hiercred.models.classical.correlated import correlated_errors
from hiercred.models.common.arguments import check_flag, check_iteration, fitting_function
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import known_variances
from hiercred.models.common.linear import Residuals
from hiercred.models.common.random_effects import RandomEffects, check_slopes
from hiercred.models.common.syntax import LMM
from hiercred.portfolio.read import Reading, read, read_formula, refuse_constant
from hiercred.portfolio.table import require_rows
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics


@fitting_function
def lmm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    reml: bool = True,
    errors: str = "independent",
    period: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 500,
) -> Fit:
    """Fit a linear mixed model with prior weights, as lme4's ``lmer`` does.

    Parameters
    ----------
    formula : str
        A fixed part, and nested or crossed intercepts and slopes: ``"y ~ t + (1 + t | g)"``.
        ``||`` makes the coefficients of a term uncorrelated.
    data, weights, missing
        As for `hierarchical`. Correlated errors need data in memory.
    reml : bool
        Maximise the restricted likelihood; if False, the likelihood.
    errors : {"independent", "exchangeable", "ar1", "ma1"}
        How errors are correlated within a level of the term that refines all the others.
    period : str, optional
        For "ar1" and "ma1", the column of whole numbers that orders the rows. Gaps are allowed.
    tol : float
        The search ends when its next step is shorter than this many standard errors.
    max_iter : int
        The most steps to take.

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit = hc.lmm("ratio ~ (1 | cohort/state)", hc.datasets.hachemeister(), weights="weight")
    >>> round(fit.mean, 1), round(fit.llf, 2)
    (1744.2, -422.25)
    """
    check_flag("reml", reml)
    choose("errors", errors, STRUCTURES)
    check_iteration(tol, max_iter)
    parsed, source = read_formula(formula, data)
    LMM.check(parsed)
    is_serial = errors in ("ar1", "ma1")
    if is_serial and not isinstance(period, str):
        raise HiercredError(f"errors={errors!r} needs period=, the name of the column of periods.")
    if errors != "independent":
        require_rows(source, f"errors={errors!r}")
        if parsed.finest() is None:
            raise FormulaError(
                "Errors are correlated within the levels of a term that refines all the others, "
                f"and this formula has none. Add (1 | {':'.join(parsed.grouping)})."
            )
    notes = []
    if period is not None and errors == "independent":
        message = (
            f"period={period!r} is ignored, since the errors are independent. For errors that are "
            'correlated from one period to the next, add errors="ar1" or errors="ma1".'
        )
        notes.append(Note(message))
    period = period if is_serial else None
    portfolio = read(parsed, source, Reading(weights, missing, "any"), [period] if period else [])
    known = known_variances(portfolio, None, "Add periods, or leave that term out.")
    refuse_constant(portfolio)
    check_slopes(portfolio, has_dispersion=True)

    random, residuals = RandomEffects.of(portfolio, known.terms), Residuals.of(portfolio)
    correlated = (
        None if errors == "independent" else correlated_errors(random, residuals, errors, period)
    )
    products = residuals.products(random, portfolio.rows.log_weights())
    likelihood = LinearLikelihood(random.layout, products, random.blocks, reml, None, correlated)
    optimum = fit_linear(likelihood, tol, max_iter)

    to_user, scale = portfolio.fixed.basis.to_user, optimum.posterior.scale
    llf = optimum.llf + reml * np.linalg.slogdet(to_user)[1]  # REML's depends on the units
    count = (
        len(to_user) + sum(b.size * (b.size + 1) // 2 for b in random.blocks) + 1 + bool(correlated)
    )
    notes += [*known.notes, *random.singular_notes(optimum.components.singular)]
    if correlated and optimum.correlation in correlated.bounds:
        message = (
            f"The estimated correlation lies on its bound of {optimum.correlation:.4g}, so "
            f"{errors} errors do not describe these data well."
        )
        notes.append(Note(message, BoundaryWarning))
    statistics = Statistics(
        model="lmm",
        title=f"Linear mixed model ({'REML' if reml else 'ML'}, {errors} errors)",
        covariance=to_user @ optimum.posterior.fixed_covariance @ to_user.T,
        within=scale,
        converged=optimum.components.converged,
        iterations=optimum.components.iterations,
        scale=scale,
        llf=llf,
        aic=2 * (count - llf),
        correlation=optimum.correlation,
    )
    coefficients = residuals.coefficients + optimum.coefficients
    return assemble(portfolio, coefficients, random.terms(optimum.posterior), statistics, notes)
