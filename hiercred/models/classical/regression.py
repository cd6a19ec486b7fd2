"""Hachemeister's regression credibility."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.errors import DataError, HiercredError, choose, counted
from hiercred.estimators.credibility.hachemeister import fit_regression
from hiercred.estimators.credibility.jewell import METHODS
from hiercred.models.common.arguments import check_iteration, fitting_function
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import known_variances
from hiercred.models.common.linear import Residuals
from hiercred.models.common.random_effects import orthonormal
from hiercred.models.common.syntax import REGRESSION, with_fixed_slopes
from hiercred.models.common.zero_variances import singular_note, zero_variances
from hiercred.portfolio.read import Reading, read, read_formula, refuse_constant
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate


@fitting_function
def regression(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    intercept: str = "origin",
    method: str = "iterative",
    tol: float = 1e-10,
    max_iter: int = 5000,
) -> Fit:
    """Fit Hachemeister's regression credibility model: a line per group, shrunk to a common one.

    Groups may have different periods. One with too few points for its own line takes no part in
    the variances, and still gets a premium from the points that it has.

    Parameters
    ----------
    formula : str
        The same regressors in the fixed and the random part: ``"y ~ t + (1 + t | g)"``.
    data, weights, missing
        As for `hierarchical`.
    intercept : {"origin", "barycenter"}
        At the barycenter the design is made orthogonal, and each coefficient gets a credibility
        of its own. Either way, coefficients are reported for the regressors as written.
    method : {"iterative", "buhlmann-gisler", "ohlsson"}
        The estimator of the variances. At the origin there is only the first.
    tol, max_iter
        The precision of the iteration, and the most rounds to run.

    Returns
    -------
    Fit
        With ``covariances`` and ``credibility_matrices``. `plot_regression` draws its lines.

    Examples
    --------
    >>> formula, data = "ratio ~ time + (1 + time | state)", hc.datasets.hachemeister()
    >>> fit = hc.regression(formula, data, weights="weight", intercept="barycenter")
    >>> fit.predict(pd.DataFrame({"state": [1, 2], "time": 13})).round().tolist()
    [2446.0, 1671.0]
    """
    choose("intercept", intercept, ("origin", "barycenter"))
    choose("method", method, METHODS)
    check_iteration(tol, max_iter)
    if intercept == "origin" and method != "iterative":
        raise HiercredError(
            f'method={method!r} needs intercept="barycenter". At the origin, use "iterative".'
        )
    parsed, source = read_formula(formula, data)
    REGRESSION.check(parsed)
    portfolio = read(with_fixed_slopes(parsed), source, Reading(weights, missing, "any"))
    known = known_variances(portfolio, None, "Add periods.")
    refuse_constant(portfolio)
    if not portfolio.fixed.design.names:
        raise DataError("Every regressor is zero, so there is no line to fit.")

    residuals, (term,), (levels,) = Residuals.of(portfolio), parsed.random, portfolio.groups.levels
    cells = residuals.cells(portfolio.cells)
    values, to_user = orthonormal(portfolio, portfolio.fixed)
    group = levels.of_group[cells.group]
    lines = fit_regression(
        values[cells.pattern], cells.sums, group, intercept == "barycenter", method, tol, max_iter
    )

    def deviations(errors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("ij,...jk,ik->...i", to_user, errors, to_user), 0))

    basis = portfolio.fixed.basis
    covariance = to_user @ lines.between @ to_user.T
    matrices = to_user @ lines.credibility @ np.linalg.inv(to_user)
    estimate = TermEstimate(
        raw_variance=float(covariance[0, 0] if term.has_slopes else lines.raw_between[0, 0]),
        effect_se=deviations(lines.effect_errors),
        premium_se=None if parsed.covariates else deviations(lines.total_errors)[:, 0],
        z=matrices[:, 0, 0] if len(to_user) == 1 else None,
        covariance=covariance if term.has_slopes else None,
        credibility_matrices=matrices,
        edf=lines.edf,
        individual=lines.individual @ to_user.T + basis.to_user @ residuals.coefficients,
    )
    notes = list(known.notes)
    if not term.has_slopes:
        notes += zero_variances(portfolio, [estimate.raw_variance], known.terms)
    elif lines.singular:
        notes.append(singular_note(term.name, True))
    short = np.isnan(lines.individual[:, 0])
    remarks = (f"{counted(int(short.sum()), 'group')} had too few points for a line of their own.",)
    statistics = Statistics(
        model="regression",
        title=f"Regression credibility (intercept at the {intercept}, {method} estimators)",
        covariance=to_user @ lines.mean_covariance @ to_user.T,
        within=lines.within,
        converged=lines.converged,
        iterations=lines.iterations,
        remarks=remarks if short.any() else (),
    )
    coefficients = residuals.coefficients + np.linalg.solve(basis.to_user, to_user @ lines.mean)
    return assemble(
        portfolio, coefficients, [(lines.effects @ to_user.T, estimate)], statistics, notes
    )
