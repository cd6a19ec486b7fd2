"""Check credibility's moment estimators against the linear mixed model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from hiercred.analysis.compare import Comparison, compare
from hiercred.errors import DataError, warn
from hiercred.estimators.credibility.jewell import METHODS
from hiercred.formula.syntax.parse import Formula
from hiercred.models.classical.crossed import crossed
from hiercred.models.classical.hierarchical import hierarchical
from hiercred.models.classical.lmm import lmm
from hiercred.models.classical.regression import regression
from hiercred.models.common.arguments import lists_keywords
from hiercred.models.common.syntax import CROSSED, HIERARCHICAL, REGRESSION, is_two_way
from hiercred.portfolio.read import read_formula
from hiercred.results.fit import Fit


@lists_keywords
def crosscheck(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    errors: str = "independent",
    period: str | None = None,
    missing: str = "raise",
) -> Comparison:
    """Fit every moment estimator that applies to the formula, REML and ML, and compare them.

    Parameters
    ----------
    formula, data, weights, missing
        As for `lmm`.
    errors, period
        As for `lmm`. The moment estimators always take the errors as independent.

    Returns
    -------
    Comparison
        Of "reml" and "ml", after the three methods of `hierarchical` for nested intercepts;
        "dannenburg" and "goulet" for a two-way table; or "origin" and "barycenter" for a
        `regression` formula.

    Examples
    --------
    >>> check = hc.crosscheck("ratio ~ (1 | state)", hc.datasets.hachemeister(), weights="weight")
    >>> list(check.variances.columns)
    ['ohlsson', 'buhlmann-gisler', 'iterative', 'reml', 'ml']
    """
    shared: dict[str, Any] = {"weights": weights, "missing": missing}
    likelihoods = {
        name: lmm(formula, data, reml=name == "reml", errors=errors, period=period, **shared)
        for name in ("reml", "ml")
    }
    moments = {}
    for name, fit in _moment_estimators(read_formula(formula, data)[0]).items():
        try:
            moments[name] = fit(formula, data, **shared)
        except DataError as error:
            warn(f"{name!r} is left out. {error}")
    return compare(moments | likelihoods)


def _moment_estimators(formula: Formula) -> dict[str, Callable[..., Fit]]:
    if HIERARCHICAL.accepts(formula):
        return {method: partial(hierarchical, method=method) for method in METHODS}
    if CROSSED.accepts(formula) and is_two_way(formula):
        return {method: partial(crossed, method=method) for method in ("dannenburg", "goulet")}
    if REGRESSION.accepts(formula):
        return {place: partial(regression, intercept=place) for place in ("origin", "barycenter")}
    return {}
