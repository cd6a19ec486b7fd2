"""A GLM whose family works on entries, with the family's own parameters by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.glm.glm_step import FixedPart, GlmStep
from hiercred.estimators.glm.likelihoods import EntryLikelihood
from hiercred.estimators.glm.power import ParametersFit, fit_parameters
from hiercred.formula.matrices.matrix import Basis
from hiercred.portfolio.cells import Cells

_ROUNDS = 50
_ROUGH = 0.05  # the tolerance of the first round, in a log mean and in a standard error


@dataclass(frozen=True, kw_only=True)
class EntryGlm:
    fixed: FixedPart
    parameters: ParametersFit
    iterations: int
    converged: bool


def fit_on_entries(
    cells: Cells,
    basis: Basis,
    offset: Floats,
    likelihood: EntryLikelihood,
    tol: float,
    max_iter: int,
    first: FixedPart | None = None,
) -> EntryGlm:
    """Fit the coefficients and the parameters in turn. The two are orthogonal, so few rounds do.

    The parameters start from a flat rate's, so that a shrunk table cannot take the overdispersion
    for its own before θ has had its turn.
    """
    if first is None:
        linear = offset[cells.pattern]
        linear = linear + likelihood.first_intercept(linear)
    else:
        linear = first.log_mean[cells.pattern]
    best = fit_parameters(likelihood, linear, tol=1.0)
    fixed, iterations, precision = first, 0, max(tol, _ROUGH) if likelihood.size else tol
    for _ in range(_ROUNDS):
        step = GlmStep(cells, basis, offset, likelihood.family(best.x), fixed)
        converged = step.fit_given(np.zeros(1), precision, max_iter)
        fixed, iterations, last = step.result(), iterations + step.iterations, best.x
        is_first = precision >= _ROUGH  # its Hessian is the flat rate's
        best = fit_parameters(likelihood, fixed.log_mean[cells.pattern], None if is_first else best)
        change = float(abs(best.x - last).max(initial=0))
        if (settled := precision <= tol and change <= tol) or not converged:
            break
        precision = max(min(precision, change) / 100, tol)
    assert fixed is not None
    converged = bool(settled and converged and best.converged)
    return EntryGlm(fixed=fixed, parameters=best, iterations=iterations, converged=converged)
