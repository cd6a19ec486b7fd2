"""`search`: one call that finds a model's terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.errors import HiercredError, held_back, nearest, warn
from hiercred.estimators.base.families import TWEEDIE
from hiercred.formula.syntax.parse import Formula
from hiercred.models.common.arguments import check_flag, check_power, fitting_function
from hiercred.models.families.choice import check_family, reading_for_family
from hiercred.models.log_link.folds import fold_columns
from hiercred.models.log_link.shared import reading_for
from hiercred.models.log_link.theta import check_theta
from hiercred.portfolio.read import Reading
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit
from hiercred.results.record import LeftOutColumns, Searched
from hiercred.searching.offer import Offer, read_offer
from hiercred.searching.procedure import Found, Procedure
from hiercred.searching.wishes import Wishes


@fitting_function
def search(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str | None = None,
    cap: float | str | None = "auto",
    pairs: bool | Iterable[str] = True,
    folds: str | None = None,
    progress: bool | None = None,
    select: bool | None = None,
    theta: float | str | None = "auto",
    family: str = TWEEDIE,
) -> Fit:
    """Find the terms that the data support, and fit them.

    Each bare column of the formula starts as a curve or a shrunk table, and every other term stays
    as it is written. The search then adds shrunk tables, for pairs of columns and for the single
    values of a number, as long as the evidence for them is more than chance would give.

    Parameters
    ----------
    formula : str
        The columns to price by, and any terms of your own: ``"y ~ age + area + (1 | make/model)"``.
        A dot stands for every other column, as in ``"y ~ . - sex"``, but for identifiers, dates and
        leaks of the response. A bare factor with over 300 levels becomes a random term. The model
        may have at most 50 columns.
    data : DataFrame
        From pandas or Polars, or a PyArrow table. For a lazy source, search on a sample in memory,
        and fit the resulting formula to the whole source with `glm` or `glmc`.
    weights, missing, power, cap
        As for `glmc`. Here large claims are capped by default.
    pairs : bool or list of str
        Whether to look for interactions, or the columns that may take part in them.
    folds : str, optional
        As for `glmc`, if the formula has a random term.
    progress : bool, optional
        Whether to show progress. By default it shows after two seconds, on a terminal or in a
        notebook.
    select : bool, optional
        Whether to leave out the bare columns that the data do not support. By default those of a
        dot may go, and those that the formula names stay.
    theta : float, "auto" or None
        As for `glm`. "auto" estimates it if a few huge rows would otherwise decide the fit, and if
        the model has no random term.
    family : {"tweedie", "binomial", "negative-binomial"}
        As for `glmm`, in which a search with a random term then ends. Only the first takes a
        ``power``, a ``cap``, ``folds`` or a ``theta``.

    Returns
    -------
    Fit
        Its ``formula`` is an ordinary one, which ``glmc(method="cv")`` fits to the same prices with
        the same ``cap`` and ``missing``, or `glm` with ``theta=fit.theta`` if it has no random
        term. Its ``selection`` lists what was added, and its ``left_out`` what was not used. Its
        ``refit`` searches again, so `cross_validate` judges the search itself.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.search("loss_cost ~ driver_age + area", cars, weights="exposure", power=1.5)
    >>> fit.formula
    'loss_cost ~ s(driver_age, tail=20) + shrink(area)'
    """
    check_family(family, power=power, cap=cap, theta=theta, folds=folds)
    fixed_power = check_power(power, beyond=True) if family == TWEEDIE else 1.0
    if select is not None:
        check_flag("select", select)
    if not (theta is None or (isinstance(theta, str) and theta == "auto")):
        theta = check_theta(theta)
    extra = [] if folds is None else fold_columns(folds, data, is_tuned=True)

    def reading(parsed: Formula) -> Reading:
        if family == TWEEDIE:
            return reading_for(weights, missing, fixed_power, cap)
        return reading_for_family(family, parsed, weights, missing)

    # Only the warnings of the last fit count, and it keeps them.
    with progress_ticks("search", progress) as tick, held_back():
        offer = read_offer(formula, data, reading, weights, extra, fixed_power, select)
        may_interact = _may_interact(pairs, offer)
        wishes = Wishes(
            family=family, power=fixed_power, theta=theta, folds=folds, may_interact=may_interact
        )
        found = Procedure(offer, wishes, tick).run()

    notes = (*offer.notes, *found.notes)
    for note in notes:
        warn(note.message, note.category)
    record = replace(found.fit._record, search=_searched(formula, offer, found), notes=notes)
    return Fit(record, found.fit._rows)


def _searched(formula: str, offer: Offer, found: Found) -> Searched:
    reasons = offer.unusable | dict.fromkeys(found.unsupported, "too little evidence")
    return Searched(
        formula=formula,
        terms=tuple(term.name for term in found.added),
        evidence=np.array([term.evidence for term in found.added]),
        threshold=np.array([term.threshold for term in found.added]),
        dot_columns=offer.dot_columns,
        left_out=LeftOutColumns(
            columns=tuple(reasons),
            reasons=tuple(reasons.values()),
            evidence=np.array([found.unsupported.get(name, np.nan) for name in reasons]),
        ),
    )


def _may_interact(pairs: Any, offer: Offer) -> Collection[str] | None:
    if isinstance(pairs, bool | np.bool_):
        return None if pairs else ()
    if isinstance(pairs, str) or not isinstance(pairs, Collection):
        raise HiercredError(f"pairs must be True, False or a list of columns, not {pairs!r}.")
    known = [*offer.formula.covariates, *offer.formula.grouping, *offer.dot_columns]
    for name in pairs:
        if not isinstance(name, str) or name not in known:
            raise HiercredError(
                f"pairs lists {name!r}, which is no column on the right of the formula. It takes "
                f'the columns that may interact, as in ["age", "area"].{nearest(name, known)}'
            )
    return list(pairs)
