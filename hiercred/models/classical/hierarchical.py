"""Hierarchical credibility."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from hiercred.arrays import Codes, Floats
from hiercred.errors import HiercredError, choose
from hiercred.estimators.base.links import Link
from hiercred.estimators.credibility.jewell import (
    METHODS,
    HierarchyFit,
    Stopping,
    Tier,
    fit_hierarchy,
)
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.formula.syntax.complement import with_complement
from hiercred.models.common.arguments import check_iteration, check_mean, fitting_function
from hiercred.models.common.assemble import assemble
from hiercred.models.common.known import GIVE_RESIDUAL, known_variances
from hiercred.models.common.syntax import HIERARCHICAL
from hiercred.models.common.zero_variances import zero_variances
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.read import Portfolio, Reading, read, read_formula
from hiercred.results.fit import Fit
from hiercred.results.record import Statistics, TermEstimate

_REMEDY = f"{GIVE_RESIDUAL} Or give every term its k."


@fitting_function
def hierarchical(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    kind: str = "additive",
    method: str = "ohlsson",
    mean: float | str | None = None,
    variances: Mapping[str, float] | None = None,
    k: Mapping[str, float] | None = None,
    complement: str | None = None,
    tol: float = 1e-13,
    max_iter: int = 100,
) -> Fit:
    """Fit Jewell's hierarchical credibility model, at any depth.

    With one tier it is the Bühlmann–Straub model, and without weights Bühlmann's.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ (1 | industry/branch)"``.
    data : DataFrame
        From pandas or Polars; or a PyArrow table, Polars LazyFrame, DuckDB relation or PySpark
        DataFrame.
    weights : str or array, optional
        Prior weights: a row's variance is the within variance over its weight.
    missing : {"raise", "level", "drop"}
        Whether a blank is an error, a level of its own, or a reason to leave its row out. A blank
        response, weight or offset cannot be a level.
    kind : {"additive", "multiplicative"}
        Whether an effect is child minus parent, or child over parent. The premiums are the same.
    method : {"ohlsson", "buhlmann-gisler", "iterative"}
        The estimator of the variances. actuaRE uses the first, and actuar the second by default.
    mean : float or "estimate", optional
        A known collective premium. It does not change the estimated variances. With
        ``complement`` it is what is added to the prior rates (by default 0) or what they are
        multiplied by (by default 1); "estimate" takes that from the data.
    variances : mapping, optional
        Known variances by term, or "Residual". The others are estimated. They do not carry a
        fit's credibility over to another: that depends on their ratio to the within variance,
        and `glmc` states them at a base rate that moves with the data and the base levels. To
        freeze the structure, give ``k``.
    k : mapping or Series, optional
        Known credibility constants by term, in the units of the weights. ``k=old.k`` freezes the
        structure. Infinity gives a term no effect. A term may have a ``k`` or a variance, not both.
    complement : str, optional
        A column of prior rates, such as last year's, to shrink toward in place of one mean. An
        additive fit works on the response less the prior rate. A multiplicative one works on
        their ratio, with weight times prior rate as the information.
    tol : float
        For ``method="iterative"``: a variance is final once it moves by less than this share.
    max_iter : int
        For ``method="iterative"``: the most steps for each variance.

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
    check_iteration(tol, max_iter)
    collective = _collective(mean, complement, multiplies)
    portfolio = _read(formula, data, weights, missing, complement, multiplies)
    known = known_variances(portfolio, variances, _REMEDY, k)

    leaves = _leaves(portfolio, multiplies)
    parents = tier_parents(portfolio, range(len(portfolio.names)))

    def fit_with(within: float) -> HierarchyFit:
        return fit_hierarchy(
            leaves.weight,
            leaves.mean,
            within,
            parents,
            known.terms,
            method,
            collective,
            constants=known.constants,
            stopping=Stopping(tol, max_iter),
        )

    within = known.within
    if within is None and leaves.rows() > len(leaves.weight):
        within = leaves.within_variance()
    elif within is None:  # every term has its K, so the premiums do not depend on it
        within = _within_given_constants(
            leaves, fit_with(1.0), is_mean_known=collective is not None
        )
    solution = fit_with(within)

    top, error = solution.mean, np.sqrt(solution.mean_error)
    if multiplies:
        top, error = np.log(top), error / top
    how = f"{method} estimators" if None in known.constants else "given constants"
    statistics = Statistics(
        model="hierarchical",
        title=f"Hierarchical credibility ({kind}, {how})",
        covariance=np.array([[error**2]]),
        within=within,
        converged=solution.converged,
        iterations=solution.iterations,
    )
    raw = [tier.raw_variance for tier in solution.tiers]
    relative = leaves.mean / solution.mean if multiplies else leaves.mean - solution.mean
    return assemble(
        portfolio,
        np.array([top]),
        [_term(tier, solution.mean, multiplies) for tier in solution.tiers],
        statistics,
        [*known.notes, *zero_variances(portfolio, raw, known.given)],
        link=Link.LOG if multiplies else Link.IDENTITY,
        sums=[LeafSums(leaves.weight * relative, leaves.weight)],
        complement=complement,
    )


def _collective(mean: Any, complement: str | None, multiplies: bool) -> float | None:
    """The known collective, or None to estimate it."""
    if isinstance(mean, str) and mean == "estimate":
        return None
    if mean is None and complement is not None:
        return 1.0 if multiplies else 0.0
    return check_mean(mean, positive=multiplies)


def _read(
    formula: str, data: Any, weights: Any, missing: str, complement: Any, multiplies: bool
) -> Portfolio:
    parsed, source = read_formula(formula, data)
    HIERARCHICAL.check(parsed)
    if not (complement is None or isinstance(complement, str)):
        raise HiercredError(
            f"complement must name a column of prior rates, not a {type(complement).__name__}, "
            "since predict needs it too. For one known rate, use mean=."
        )
    reading = Reading(weights, missing, "non-negative" if multiplies else "any")
    return read(with_complement(parsed, complement, multiplies), source, reading)


def _leaves(portfolio: Portfolio, multiplies: bool) -> Sums:
    """The sums per level of the lowest tier, of the response relative to any prior rate."""
    cells, finest = portfolio.cells, portfolio.groups.levels[-1]
    if portfolio.formula.offsets:
        sums, offset = cells.sums, portfolio.fixed.offset[cells.pattern]
        if multiplies:
            prior = np.exp(offset)
            squares = None if sums.squares is None else sums.squares / prior
            sums = replace(
                sums, weight=sums.weight * prior, mean=sums.mean / prior, squares=squares
            )
        else:
            sums = replace(sums, mean=sums.mean - offset)
        return sums.pooled(finest.of_group[cells.group], len(finest))
    return cells.by_group.pooled(finest.of_group, len(finest))


def _within_given_constants(leaves: Sums, solution: HierarchyFit, is_mean_known: bool) -> float:
    """With one row per level, s² from the penalised squares, Σ w·residual² + Σ K·deviation²."""
    squares = leaves.weight @ (leaves.mean - solution.tiers[-1].premium) ** 2
    squares += sum(t.k * (t.deviation @ t.deviation) for t in solution.tiers if t.k < np.inf)
    return float(squares / max(len(leaves.weight) - (not is_mean_known), 1))


def tier_parents(portfolio: Portfolio, hierarchy: Sequence[int]) -> list[Codes]:
    """For nested terms from the top down, each level's place in the term above."""
    levels = [portfolio.groups.levels[position] for position in hierarchy]
    below_top = [child.parents(above) for above, child in pairwise(levels)]
    return [np.zeros(len(levels[0]), np.intp), *below_top]


def _term(tier: Tier, mean: float, multiplies: bool) -> tuple[Floats, TermEstimate]:
    effects = tier.on_link_scale(multiplies)
    return effects.values, TermEstimate(
        raw_variance=tier.raw_variance,
        effect_se=effects.effect_se[:, None],
        premium_se=effects.premium_se,
        z=tier.credibility,
        relative_variance=tier.variance / mean**2 if multiplies else None,
        k=tier.k,
        edf=tier.edf,
    )
