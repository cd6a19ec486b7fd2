"""The binomial and the negative binomial GLM."""

from __future__ import annotations

import numpy as np

from hiercred.estimators.base.families import BINOMIAL
from hiercred.estimators.glm.glm_step import FixedPart, conditional_information, covariance_for_user
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import refuse_saturated
from hiercred.models.families.entries import entries_for, fit_fixed_part
from hiercred.models.families.figures import ODDS, TITLES, family_figures, family_notes
from hiercred.portfolio.read import Portfolio
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics


def fit_family_glm(
    portfolio: Portfolio,
    family: str,
    *,
    balance: bool = True,
    tol: float = 1e-7,
    max_iter: int = 100,
    first: FixedPart | None = None,
) -> Fit:
    """Fit what `read_for_family` has read. The iteration starts from ``first``, if there is one."""
    if family != BINOMIAL:  # θ needs some residuals
        refuse_saturated(portfolio)
    glm, entries = fit_fixed_part(portfolio, entries_for(portfolio, family), tol, max_iter, first)
    fixed, x, basis = glm.fixed, glm.parameters.x, portfolio.fixed.basis
    linear, law = fixed.log_mean[entries.cells.pattern], entries.likelihood.family(x)
    if fixed.matrices is None:
        information = conditional_information(entries.cells, basis, fixed, np.zeros(1), law)
    else:  # the degrees of freedom have just needed it
        information = fixed.matrices.last_information + fixed.penalty
    edf = float(fixed.edf.sum())
    llf = -entries.observed.objective(linear, x)[0] if entries.has_likelihood else None
    statistics = Statistics(
        model="glm",
        title=f"{TITLES[family]} GLM",
        covariance=covariance_for_user(basis, information, 1.0),
        converged=glm.converged,
        iterations=glm.iterations,
        llf=llf,
        aic=None if llf is None else 2 * (edf + len(x) - llf),
        column_edf=fixed.edf,
        contains_glm=True,
        remarks=(ODDS,) if family == BINOMIAL else (),
        **family_figures(entries, linear, x),
    )
    notes = family_notes(portfolio, entries, linear, x, edf)
    return assemble(
        portfolio, fixed.coefficients, [], statistics, notes, link=law.link, balance=balance
    )
