"""Hierarchical credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.errors import choose
from hiercred.estimators.jewell import METHODS, Level, fit_hierarchy
from hiercred.models.arguments import check_mean, lists_keywords
from hiercred.models.assemble import assemble, zero_variances
from hiercred.models.known import GIVE_RESIDUAL, known_variances
from hiercred.models.syntax import check_syntax
from hiercred.portfolio.read import Portfolio, Reading, read, read_formula
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate


@lists_keywords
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
    check_syntax(parsed, "hierarchical")
    portfolio = read(
        parsed, source, Reading(weights, missing, "non-negative" if multiplies else "any")
    )
    known = known_variances(portfolio, variances, GIVE_RESIDUAL)

    finest = portfolio.groups.levels[-1]
    leaves = portfolio.cells.by_group.pooled(finest.of_group, len(finest))
    within = leaves.within_variance() if known.within is None else known.within
    parents = chain_parents(portfolio, range(len(parsed.random)))
    found = fit_hierarchy(leaves.weight, leaves.mean, within, parents, known.terms, method, mean)

    top, error = found.mean, np.sqrt(found.mean_error)
    terms = [
        _multiplicative(level, top) if multiplies else _additive(level) for level in found.levels
    ]
    if multiplies:
        top, error = np.log(top), error / top
    title = f"Hierarchical credibility ({kind}, {method} estimators)"
    raw = [level.raw_variance for level in found.levels]
    return assemble(
        portfolio,
        np.array([top]),
        terms,
        Statistics("hierarchical", title, np.array([error]), within),
        [*known.notes, *zero_variances(portfolio, raw, known.terms)],
        log_link=multiplies,
    )


def chain_parents(portfolio: Portfolio, chain: Sequence[int]) -> list[Codes]:
    """For nested terms from the top down, each level's place in the term above."""
    levels = [portfolio.groups.levels[position] for position in chain]
    below_top = [child.parents(above) for above, child in pairwise(levels)]
    return [np.zeros(len(levels[0]), np.intp), *below_top]


def _additive(level: Level) -> tuple[Floats, TermEstimate]:
    errors = np.sqrt(level.deviation_error)[:, None], np.sqrt(level.premium_error)
    return level.deviation, TermEstimate(level.raw_variance, *errors, level.credibility)


def _multiplicative(level: Level, mean: float) -> tuple[Floats, TermEstimate]:
    effect_se, premium_se = level.relative_errors()
    return np.log(level.relativity), TermEstimate(
        level.raw_variance,
        effect_se[:, None],
        premium_se,
        level.credibility,
        level.variance / mean**2,
    )
