"""`search`: one call that finds a model's terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hiercred.errors import DataError, FormulaError, HiercredError, held_back, nearest, warn
from hiercred.formula.syntax.parse import Formula, parse
from hiercred.models.common.arguments import check_power, fitting_function
from hiercred.models.common.syntax import SEARCH
from hiercred.models.log_link.folds import fold_columns
from hiercred.models.log_link.glm import fit_glm, glm
from hiercred.models.log_link.glmc import glmc
from hiercred.models.log_link.shared import reading_for
from hiercred.portfolio.read import check, read, read_formula, with_more_terms
from hiercred.portfolio.table import column_names, is_lazy
from hiercred.progress import progress_ticks
from hiercred.results.fit import Fit
from hiercred.results.record import Searched
from hiercred.searching.axes import small_groupings
from hiercred.searching.columns import MOST_COLUMNS, starting_formula
from hiercred.searching.rounds import ROUNDS, Added, GrowingModel

_LEAST_EDF = 0.5


@fitting_function
def search(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    missing: str = "raise",
    power: float | str,
    cap: float | str | None = "auto",
    pairs: bool | Iterable[str] = True,
    folds: str | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the terms that the data support, and fit them.

    Each bare column of the formula starts as a curve or a shrunk table, and every other term stays
    as it is written. The search then adds shrunk tables, for pairs of columns and for the single
    values of a number, as long as the evidence for them is more than chance would give.

    Parameters
    ----------
    formula : str
        The columns to price by, at most 50, and any terms of your own:
        ``"y ~ age + area + (1 | make/model)"``. A bare factor with over 300 levels becomes a random
        term.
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

    Returns
    -------
    Fit
        Its ``formula`` is an ordinary one, which ``glmc(method="cv")`` fits to the same prices with
        the same ``cap``, or `glm` if it has no random term. Its ``selection`` lists what was added.
        Its ``refit`` searches again, so `cross_validate` judges the search itself.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.search("loss_cost ~ driver_age + area", cars, weights="exposure", power=1.5)
    >>> fit.formula
    'loss_cost ~ s(driver_age, tail=20) + shrink(area)'
    """
    fixed_power = check_power(power, beyond=True)
    reading = reading_for(weights, missing, fixed_power, cap)
    given, source = read_formula(formula, data)
    _check(given, source)
    may_interact = _may_interact(pairs, given)
    extra, names = fold_columns(folds, data, is_tuned=True), column_names(source)

    # Only the warnings of the last fit count, and it keeps them.
    with progress_ticks("search", progress, ROUNDS + 1) as tick, held_back():
        checked = check(given, source, reading, extra)
        are_sums = not (fixed_power or 1) >= 2 and np.mean(checked.sums.mean > 0) > 0.5
        start = starting_formula(given, names, checked, weights, bool(are_sums))
        parsed = parse(start.formula, names)
        if folds is not None and not parsed.random:
            raise HiercredError(
                "folds= is for the constants of random terms, but the formula has none."
            )
        labels: dict[str, Any] = {**checked.covariates, **checked.labels}
        groupings = small_groupings({name: labels[name] for name in parsed.grouping})
        portfolio = read(parsed, source, reading, extra, in_patterns=list(groupings))
        model = GrowingModel(portfolio, fixed_power, folds)
        added = model.run(may_interact, tick)
        options = {"weights": weights, "missing": missing, "power": power, "cap": cap}
        found = _with_terms(start.formula, added)
        if parsed.random:
            options |= {"method": "cv", "folds": folds}
            fit = glmc(found, data, **options)
        else:
            portfolio = with_more_terms(portfolio, parse(found, names))
            fit = fit_glm(portfolio, fixed_power, first=model.final_start())
        tick()
        # A term that only echoed another has next to no degrees of freedom beside it.
        needed = [term for term in added if fit.edf[term.candidate.expression.name] > _LEAST_EDF]
        if len(needed) < len(added):
            added = needed
            fit = (glmc if parsed.random else glm)(
                _with_terms(start.formula, added), data, **options
            )

    notes = (*start.notes, *fit._record.notes)
    for note in notes:
        warn(note.message, note.category)
    searched = Searched(
        formula=given.text,
        terms=tuple(term.candidate.expression.name for term in added),
        evidence=np.array([term.evidence for term in added]),
        threshold=np.array([term.threshold for term in added]),
    )
    record = replace(fit._record, search=searched, notes=notes)
    return Fit(record, fit._rows)


def _with_terms(formula: str, added: list[Added]) -> str:
    return " + ".join([formula, *(term.candidate.text for term in added)])


def _check(formula: Formula, source: Any) -> None:
    SEARCH.check(formula)
    if (count := len({*formula.covariates, *formula.grouping})) > MOST_COLUMNS:
        raise FormulaError(
            f"search takes at most {MOST_COLUMNS} columns, and the formula has {count}. Search "
            "with the likeliest ones, and let add1(fit, data, columns=...) weigh the others."
        )
    if is_lazy(source):
        raise DataError(
            "search needs the rows in memory, and will not collect a lazy source unasked. Collect "
            "it, or a sample of it: with .collect() in Polars, .df() in DuckDB or .toPandas() in "
            'Spark. Then fit.formula can be fitted to the whole source by glmc(method="cv"), or '
            "by glm if it has no random term."
        )


def _may_interact(pairs: Any, formula: Formula) -> Collection[str] | None:
    if isinstance(pairs, bool | np.bool_):
        return None if pairs else ()
    if isinstance(pairs, str) or not isinstance(pairs, Collection):
        raise HiercredError(f"pairs must be True, False or a list of columns, not {pairs!r}.")
    known = [*formula.covariates, *formula.grouping]
    for name in pairs:
        if not isinstance(name, str) or name not in known:
            raise HiercredError(
                f"pairs lists {name!r}, which is no column on the right of the formula. It takes "
                f'the columns that may interact, as in ["age", "area"].{nearest(name, known)}'
            )
    return list(pairs)
