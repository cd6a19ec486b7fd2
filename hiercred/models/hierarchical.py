"""Hierarchical credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.errors import choose
from hiercred.estimators.jewell import METHODS, Tier, fit_hierarchy
from hiercred.models.arguments import check_mean, fitting_function
from hiercred.models.assemble import assemble, zero_variances
from hiercred.models.known import GIVE_RESIDUAL, known_variances
from hiercred.models.syntax import HIERARCHICAL
from hiercred.portfolio.read import Portfolio, Reading, read, read_formula
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate


@fitting_function
def hierarchical(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    kind: str = "additive",
    method: str = "ohlsson",
    mean: float | None = None,
    variances: Mapping[str, float] | None = None,
) -> Fit:
    """Fit Jewell's hierarchical credibility model, at any depth.

    With one level it is the Bühlmann–Straub model, and without weights Bühlmann's.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ (1 | industry/branch)"``.
    data : DataFrame
        From pandas or Polars; or a PyArrow table, Polars LazyFrame, DuckDB relation or PySpark
        DataFrame.
    weights : str or array, optional
        Prior weights: a row's variance is the within variance over its weight.
    missing : {"raise", "drop"}
        What to do with rows that lack a value.
    kind : {"additive", "multiplicative"}
        Whether an effect is child minus parent, or child over parent. The premiums are the same.
    method : {"ohlsson", "buhlmann-gisler", "iterative"}
        The estimator of the variances. actuaRE uses the first, and actuar the second by default.
    mean : float, optional
        A known collective premium. It does not change the estimated variances.
    variances : mapping, optional
        Known variances by term, or "Residual". The others are estimated.

    Returns
    -------
    Fit

    Examples
    --------
    >>> data = hc.datasets.hachemeister()
    >>> fit = hc.hierarchical("ratio ~ (1 | cohort/state)", data, weights="weight")
    >>> fit.variances.round().to_dict()
    {'cohort': 88476.0, 'cohort:state': 11628.0, 'Residual': 139120026.0}
    """
    choose("kind", kind, ("additive", "multiplicative"))
    choose("method", method, METHODS)
    multiplies = kind == "multiplicative"
    mean = check_mean(mean, positive=multiplies)
    parsed, source = read_formula(formula, data)
    HIERARCHICAL.check(parsed)
    portfolio = read(
        parsed, source, Reading(weights, missing, "non-negative" if multiplies else "any")
    )
    known = known_variances(portfolio, variances, GIVE_RESIDUAL)

    finest = portfolio.groups.levels[-1]
    leaves = portfolio.cells.by_group.pooled(finest.of_group, len(finest))
    within = leaves.within_variance() if known.within is None else known.within
    parents = tier_parents(portfolio, range(len(parsed.random)))
    found = fit_hierarchy(leaves.weight, leaves.mean, within, parents, known.terms, method, mean)

    top, error = found.mean, np.sqrt(found.mean_error)
    terms = [_multiplicative(tier, top) if multiplies else _additive(tier) for tier in found.tiers]
    if multiplies:
        top, error = np.log(top), error / top
    title = f"Hierarchical credibility ({kind}, {method} estimators)"
    raw = [tier.raw_variance for tier in found.tiers]
    return assemble(
        portfolio,
        np.array([top]),
        terms,
        Statistics(
            model="hierarchical", title=title, covariance=np.array([[error**2]]), within=within
        ),
        [*known.notes, *zero_variances(portfolio, raw, known.terms)],
        log_link=multiplies,
    )


def tier_parents(portfolio: Portfolio, hierarchy: Sequence[int]) -> list[Codes]:
    """For nested terms from the top down, each level's place in the term above."""
    levels = [portfolio.groups.levels[position] for position in hierarchy]
    below_top = [child.parents(above) for above, child in pairwise(levels)]
    return [np.zeros(len(levels[0]), np.intp), *below_top]


def _additive(tier: Tier) -> tuple[Floats, TermEstimate]:
    return tier.deviation, TermEstimate(
        raw_variance=tier.raw_variance,
        effect_se=np.sqrt(tier.deviation_error)[:, None],
        premium_se=np.sqrt(tier.premium_error),
        z=tier.credibility,
    )


def _multiplicative(tier: Tier, mean: float) -> tuple[Floats, TermEstimate]:
    errors = tier.relative_errors()
    return np.log(tier.relativity), TermEstimate(
        raw_variance=tier.raw_variance,
        effect_se=errors.effect[:, None],
        premium_se=errors.premium,
        z=tier.credibility,
        relative_variance=tier.variance / mean**2,
    )
