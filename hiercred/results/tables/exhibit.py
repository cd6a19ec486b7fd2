"""A term's credibility, laid out so that a reader can check each level's effect by hand."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.links import Link
from hiercred.estimators.credibility.recursion import LeafSums, recurse
from hiercred.results.record import Record, Totals
from hiercred.results.tables import by_term, levels


def exhibit(record: Record, position: int) -> pd.DataFrame:
    """The columns that the fit has, with the rule that ties them together in ``attrs``."""
    predictor = record.predictor
    term, totals = predictor.terms[position], Totals.of(record.experience[position])
    k = by_term.constants(record).iloc[position]
    information, indicated = _indication(record, position)
    columns = {
        "n": totals.n.astype(np.int64),
        "weight": totals.weight,
        "actual": totals.actual,
        "expected": _expected(record, position),
        "information": information,
        "k": None if np.isnan(k) else k,
        "z": record.estimates[position].z,
        "indicated": indicated,
    }
    effects = predictor.link.effect(term.values)
    for j, name in enumerate(term.columns):
        columns[f"effect[{name}]" if j else "effect"] = effects[:, j]
    table = levels.tabulate(predictor, position, columns)
    table.attrs["rule"] = _rule(record, has_indication=indicated is not None)
    return table


def _expected(record: Record, position: int) -> Floats | None:
    """Each level's total premium without this term and those nested in it."""
    predictor = record.predictor
    source = levels.finest_within(predictor.formula, position)
    random = predictor.formula.random
    left_out = [t for t in predictor.formula.lineage(source) if random[t].within(random[position])]
    if predictor.link is Link.LOGIT or any(predictor.terms[t].designs for t in left_out):
        return None  # the share of an odds ratio or of a slope needs the rows
    fitted = Totals.of(record.experience[source])
    without = record.moved(fitted, -levels.summed_effects(predictor, source, left_out)).fitted
    return sum_by(levels.place_in(predictor.terms[source], predictor.terms[position]), without, 0)


def _indication(record: Record, position: int) -> tuple[Floats, Floats] | tuple[None, None]:
    """Each level's information, and the effect that its own experience alone would give it."""
    if record.sums is None or not record.has_positive_constants:
        return None, None
    predictor = record.predictor
    hierarchy, sums = next(
        (hierarchy, sums)
        for hierarchy, sums in zip(predictor.formula.hierarchies(), record.sums, strict=True)
        if position in hierarchy
    )
    if record.statistics.variances_on_log_scale:
        actual, information = _given_parents(record, hierarchy, position, sums)
        return information, _ratio(actual, information, 1.0)
    tier = recurse(
        sums.actual,
        sums.information,
        levels.tier_parents(predictor, hierarchy),
        by_term.constants(record).to_numpy()[hierarchy],
        root=float(predictor.link.effect(0.0)),
    )[hierarchy.index(position)]
    own = _ratio(tier.actual, tier.information, tier.above)
    return tier.information, own / tier.above if predictor.link.has_ratios else own - tier.above


def _given_parents(
    record: Record, hierarchy: list[int], position: int, sums: LeafSums
) -> tuple[Floats, Floats]:
    """For a mixed model, a level's A and B with its parents' relativities taken into μ."""
    predictor, power = record.predictor, record.statistics.power or 0.0
    above = levels.summed_effects(predictor, position, hierarchy[: hierarchy.index(position)])
    level = levels.place_in(predictor.terms[hierarchy[-1]], predictor.terms[position])
    return (
        sum_by(level, sums.actual, 0) * np.exp((1 - power) * above),
        sum_by(level, sums.information, 0) * np.exp((2 - power) * above),
    )


def _ratio(actual: Floats, information: Floats, neutral: Floats | float) -> Floats:
    """A level whose experience has all decayed indicates no change."""
    start = np.broadcast_to(neutral, len(actual)).copy()
    return np.divide(actual, information, out=start, where=information > 0)


def _rule(record: Record, has_indication: bool) -> str:
    rule = "actual and expected are totals; expected leaves out this term and those nested in it."
    if not has_indication:
        return rule
    if record.cap is not None:
        rule += " Both are before the cap, and indicated is from the capped losses."
    rule += f" information and k are in {by_term.information_unit(record)}."
    if record.statistics.variances_on_log_scale:
        return f"{rule} z is one minus the posterior variance over the prior one."
    rest = " + (1 - z)" if record.predictor.link.has_ratios else ""
    return f"{rule} z = information / (information + k), and effect = z * indicated{rest}."
