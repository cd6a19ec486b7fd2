"""A fit's tables by level and by term."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats
from hiercred.columns.keys import locate
from hiercred.errors import HiercredError, preview
from hiercred.formula.syntax.parse import Formula
from hiercred.io.headings import distinct
from hiercred.results.predictor import Effects, Predictor
from hiercred.results.record import Record


def choose_term(predictor: Predictor, term: str | None) -> int:
    """The term's index. By default it is that of the term that refines all the others."""
    if not predictor.terms:
        raise HiercredError("The fit has no random term. rating_tables() lists its fixed factors.")
    position = predictor.formula.finest() if term is None else predictor.position(term)
    if position is None:
        names = preview((effects.name for effects in predictor.terms), 10)
        raise HiercredError(f"No term refines all the others, so name one of {names}.")
    return position


def effects_table(predictor: Predictor, position: int, log: bool = False) -> pd.DataFrame:
    effects = predictor.terms[position]
    values = effects.values if log else predictor.link.effect(effects.values)
    return pd.DataFrame(values, predictor.index(effects), effects.columns, copy=True)


def place_in(term: Effects, above: Effects) -> Codes:
    """Each level's place in a term that it is nested in."""
    if term is above:
        return np.arange(len(term.keys))
    return locate(term.keys[:, [term.grouping.index(name) for name in above.grouping]], above.keys)


def tier_parents(predictor: Predictor, hierarchy: Sequence[int]) -> list[Codes]:
    """For nested terms from the top down, each level's place in the term above."""
    terms = [predictor.terms[position] for position in hierarchy]
    below_top = [place_in(child, above) for above, child in pairwise(terms)]
    return [np.zeros(len(terms[0].keys), np.intp), *below_top]


def finest_within(formula: Formula, position: int) -> int:
    """The term that refines this one and all that are nested in it.

    Where the nested terms are crossed with each other, it is the hierarchy's lowest tier.
    """
    terms = formula.random
    nested = [t for t, term in enumerate(terms) if term.within(terms[position])]
    if all(terms[nested[-1]].within(terms[t]) for t in nested):
        return nested[-1]
    return next(hierarchy[-1] for hierarchy in formula.hierarchies() if position in hierarchy)


def summed_effects(predictor: Predictor, position: int, among: Iterable[int]) -> Floats:
    """For each level of a term, the sum of these parents' (or its own) link-scale intercepts."""
    term = predictor.terms[position]
    linear = np.zeros(len(term.keys))
    for above in (predictor.terms[t] for t in among):
        if above.columns[0] == "Intercept":
            linear += above.values[place_in(term, above), 0]
    return linear


def premiums(predictor: Predictor, position: int) -> Floats:
    """Each level's price at the base values of the covariates."""
    effects = summed_effects(predictor, position, predictor.formula.lineage(position))
    return predictor.link.price(predictor.intercept + effects)


def tabulate(predictor: Predictor, position: int, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that are not None, by level."""
    present = {name: column for name, column in columns.items() if column is not None}
    index = predictor.index(predictor.terms[position])
    index = index.set_names(list(distinct(index.names, present, "level").values()))
    return pd.DataFrame(present, index, copy=True)


def level_table(record: Record, position: int) -> pd.DataFrame:
    predictor, estimate = record.predictor, record.estimates[position]
    seen = record.experience[position]
    effects = predictor.terms[position]
    values, premium = predictor.link.effect(effects.values), premiums(predictor, position)
    errors = estimate.effect_se * (values if predictor.link.has_ratios else 1)
    columns = {
        "n": seen.n.astype(np.int64),
        "weight": seen.weight,
        "observed": seen.observed,
        "fitted": seen.fitted,
        # A mixed model's effect is no weighted mean with z, so only its exhibit shows z.
        "z": None if record.statistics.variances_on_log_scale else estimate.z,
    }
    for j, name in enumerate(effects.columns):
        suffix = f"[{name}]" if j else ""
        columns |= {f"effect{suffix}": values[:, j], f"effect_se{suffix}": errors[:, j]}
    columns["premium"] = premium
    if estimate.premium_se is not None:
        columns["premium_se"] = estimate.premium_se * predictor.link.slope(premium)
    table = tabulate(predictor, position, columns)
    if (rule := premium_rule(record)) is not None:
        table.attrs["rule"] = rule
    return table


def premium_rule(record: Record) -> str | None:
    """What a level's ``premium`` means, if it is not simply what the level's rows pay."""
    if record.complement is not None or not record.predictor.formula.covariates:
        return None
    return (
        "A level's premium is at the base level: each factor at its base, each number at zero, "
        "and each curve or shrunk table at 1. What its rows pay on average is under fitted."
    )


def raw_variances(record: Record) -> pd.Series:
    terms = zip(record.predictor.terms, record.estimates, strict=True)
    pairs = [(term.name, estimate.raw_variance) for term, estimate in terms]
    if record.statistics.within is not None:
        pairs.append(("Residual", record.statistics.within))
    return pd.Series([value for _, value in pairs], [name for name, _ in pairs], float, "variance")


def credibility_matrices(record: Record) -> pd.DataFrame | None:
    matrices = record.estimates[0].credibility_matrices if record.estimates else None
    if matrices is None:
        return None
    term = record.predictor.terms[0]
    index = record.predictor.index(term).repeat(len(term.columns)).to_frame(index=False)
    rows = [*(index[name] for name in term.grouping), term.columns * len(matrices)]
    names = [*distinct(term.grouping, ["coefficient"], "level").values(), "coefficient"]
    lines = pd.MultiIndex.from_arrays(rows, names=names)
    return pd.DataFrame(matrices.reshape(-1, len(term.columns)), lines, term.columns, copy=True)
