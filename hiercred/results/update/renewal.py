"""Add rows to a fit: their a and b join each hierarchy's sums, and its effects are found again.

`credibility/recursion.py` defines a and b. Crossed hierarchies take the new rows in turn, from the
one with the fewest levels up, each given the others' relativities as they then stand. Were they all
to take them at once, a change that the new rows share would be charged once for each.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError, HiercredError, Note, counted, preview, warn
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.formula.design.shrunk import ShrunkVariable
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.patterns import Patterns
from hiercred.io.report import number
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.checks import refuse
from hiercred.portfolio.large_claims import Capping
from hiercred.portfolio.read import Checked, Reading, check
from hiercred.portfolio.table import Support, open_source
from hiercred.results import doubts
from hiercred.results.predictor import Located, Predictor
from hiercred.results.record import Experience, Record, Rows, TermEstimate, Totals
from hiercred.results.sample import default_weights, totals_of_entries
from hiercred.results.tables import levels
from hiercred.results.update.joining import Joined, join
from hiercred.results.update.plausibility import notes_on_level
from hiercred.results.update.tiers import Renewed, renew

_UPDATED = "Updated:"  # starts the remark, which is also how a saved file shows an update


@dataclass(frozen=True, kw_only=True)
class _NewRows:
    """The new rows, or a lazy source's cells."""

    sums: Sums
    capping: Capping | None
    patterns: Patterns
    doubts: list[Note]
    joined: Joined
    fixed: Floats  # the fixed part on the link scale, offsets and balancing included

    def linear(self, predictor: Predictor, without: Collection[int] = ()) -> Floats:
        """The premiums on the link scale, from a predictor that has the joined levels."""
        terms = enumerate(zip(predictor.terms, self.joined.of_entries, strict=True))
        return self.fixed + sum(
            term.values[level, 0] for t, (term, level) in terms if t not in without
        )


def was_updated(record: Record) -> bool:
    return any(remark.startswith(_UPDATED) for remark in record.statistics.remarks)


def update(record: Record, rows: Rows | None, data: Any, weights: Any, decay: float) -> Record:
    old_sums = _require_sums(record)
    _check_decay(decay)
    source = open_source(data)
    if weights is None:
        weights = default_weights(record, rows, source)
    formula = record.predictor.formula
    cap = None if record.cap is None else record.cap_rule
    checked = check(formula, source, Reading(weights, record.missing, _support(record), cap))
    entries = _price(record.predictor, checked)

    predictor, hierarchies, sums = entries.joined.predictor, formula.hierarchies(), list(old_sums)
    renewed: dict[int, Renewed] = {}
    sizes = [len(predictor.terms[hierarchy[-1]].keys) for hierarchy in hierarchies]
    for h in np.argsort(sizes, kind="stable"):
        hierarchy, old = hierarchies[h], old_sums[h]
        linear = entries.linear(predictor, without=hierarchy) - record.balance_shift + old.shift
        sums[h] = _added(record, entries, linear, hierarchy[-1], old, decay)
        terms = renew(record, entries.joined, hierarchy, old, sums[h])
        renewed.update(zip(hierarchy, terms, strict=True))
        predictor = _with_effects(predictor, renewed)
    charged = entries.sums.weight * predictor.link.price(entries.linear(predictor))
    new = totals_of_entries(entries.sums, entries.capping, charged)
    total, by_term = _totals(record, entries.joined, predictor, new, decay)
    predictor, by_variable = _with_variables(record, entries.patterns, predictor, new, decay)

    notes = [*checked.notes, *(note for note in entries.joined.notes if note not in record.notes)]
    before = entries.linear(entries.joined.predictor) - np.log(record.cap_load)
    notes += entries.doubts + notes_on_level(record, entries.joined, entries.sums, before)
    for note in notes:
        warn(note.message, note.category)
    statistics = replace(
        record.statistics,
        remarks=(*record.statistics.remarks, _remark(record, entries, decay)),
        deviance=None,  # these would need the old rows
        llf=None,
        aic=None,
        left_out_gain=None,
        left_out_gain_se=None,
    )
    return replace(
        record,
        predictor=predictor,
        statistics=statistics,
        estimates=tuple(_estimate(record, predictor, renewed, t) for t in range(len(renewed))),
        experience=tuple(totals.experience() for totals in by_term),
        total=total.experience(),
        variable_experience=by_variable,
        sums=tuple(sums),
        capped_rows=record.capped_rows + (entries.capping.rows_above if entries.capping else 0),
        notes=(*record.notes, *notes),
    )


def _require_sums(record: Record) -> tuple[LeafSums, ...]:
    model = record.statistics.model
    if record.sums is None:
        problem = f"update is for hierarchical, glmc and glmm, and not for this {model} fit"
        if record.statistics.family not in (None, TWEEDIE):
            problem = f"update cannot take a fit with family={record.statistics.family!r}"
        elif model == "glmm" and any(term.designs for term in record.predictor.terms):
            problem = "update cannot take random slopes"
        elif record.keywords is None:
            problem = (
                f"This {model} fit is from a file of format version 1, which lacks the sums that "
                "update needs (it is for hierarchical, glmc and glmm)"
            )
        raise HiercredError(f"{problem}. Instead, refit on the old and the new rows together.")
    if compat := (record.keywords or {}).get("compat"):
        raise HiercredError(
            f"A fit with compat={compat!r} reproduces that version's weights, which update does "
            "not use. Instead, refit without compat."
        )
    if not record.has_positive_constants:
        raise HiercredError(
            "The fit's within variance is zero, so its K is zero and new rows cannot be weighed "
            "against the old. Instead, refit on all rows, or give k=."
        )
    return record.sums


def _check_decay(decay: Any) -> None:
    if isinstance(decay, bool) or not (isinstance(decay, Real) and 0 <= float(decay) <= 1):
        raise HiercredError(
            "decay is the share of the old experience to keep: a number that is neither negative "
            f"nor above 1, not {decay!r}."
        )


def _support(record: Record) -> Support:
    if not record.predictor.link.has_ratios:
        return "any"
    return "positive" if (record.statistics.power or 0) >= 2 else "non-negative"


def _price(predictor: Predictor, checked: Checked) -> _NewRows:
    size = len(checked.sums.weight)
    patterns = Patterns.of(checked.covariates, size)
    on_flaw = partial(refuse, checked.table, checked.live)
    located = Located.of(predictor.design, patterns, np.zeros(size, np.intp), [], [], on_flaw)
    fixed = predictor.price(located)
    return _NewRows(
        sums=checked.sums,
        capping=checked.capping,
        patterns=patterns,
        doubts=_doubts(predictor, located, checked),
        joined=join(predictor, checked.labels),
        fixed=np.log(fixed) if predictor.link.has_ratios else fixed,
    )


def _doubts(predictor: Predictor, located: Located, checked: Checked) -> list[Note]:
    """The warnings that `predict` would give of the fixed part."""
    index = checked.table.frame.index
    index = index if checked.live is None else index[checked.live]
    messages = [doubts.far_values(predictor.design, located.patterns, index)]
    if unseen := predictor.unseen_in_tables(located):
        rows = checked.sums.take(np.logical_or.reduce(list(unseen.values()))).rows()
        labels = doubts.new_labels(predictor.design, located.patterns, list(unseen))
        messages.append(
            f"The fit has not seen the levels of {counted(rows, 'row')} in {preview(unseen)} "
            f"({preview(dict.fromkeys(labels))}). An update does not change a shrunk table, so "
            "they keep the relativity 1 until a refit."
        )
    return [Note(message) for message in messages if message is not None]


def _added(
    record: Record, entries: _NewRows, linear: Floats, leaf: int, old: LeafSums, decay: float
) -> LeafSums:
    """A hierarchy's old sums times ``decay``, plus the new rows' sums at the means ``linear``."""
    joined = entries.joined
    size = len(joined.predictor.terms[leaf].keys)
    with np.errstate(over="ignore", invalid="ignore"):
        actual, information = (
            decay * joined.widened(leaf, before) + sum_by(joined.of_entries[leaf], new, size)
            for before, new in zip(
                (old.actual, old.information), _a_and_b(record, entries.sums, linear), strict=True
            )
        )
    if not (np.isfinite(actual).all() and np.isfinite(information).all()):
        raise DataError(
            "The new rows' sums are not finite. Look for values of extreme size in the response, "
            "the weights and the covariates."
        )
    return replace(old, actual=actual, information=information)


def _a_and_b(record: Record, sums: Sums, linear: Floats) -> tuple[Floats, Floats]:
    weight, response, power = sums.weight, sums.mean, record.statistics.power
    if not record.predictor.link.has_ratios:
        return weight * (response - linear), weight
    if power is None:  # as at power 1, but over the collective, so that b is weight times prior
        collective = record.predictor.intercept - record.balance_shift
        return weight * response / np.exp(collective), weight * np.exp(linear - collective)
    return weight * response * np.exp((1 - power) * linear), weight * np.exp((2 - power) * linear)


def _with_effects(predictor: Predictor, renewed: dict[int, Renewed]) -> Predictor:
    terms = list(predictor.terms)
    for position, term in renewed.items():
        terms[position] = replace(terms[position], values=term.effects[:, None])
    return replace(predictor, terms=tuple(terms))


def _estimate(
    record: Record, predictor: Predictor, renewed: dict[int, Renewed], position: int
) -> TermEstimate:
    """A premium's error adds up each hierarchy's, which takes the others' effects as known."""
    estimate, lineage = renewed[position].estimate, predictor.formula.lineage(position)
    if record.estimates[position].premium_se is None or estimate.premium_se is None:
        return replace(estimate, premium_se=None)
    squares = np.zeros(len(estimate.premium_se))
    for hierarchy in predictor.formula.hierarchies():
        if shared := [t for t in hierarchy if t in lineage]:
            place = levels.place_in(predictor.terms[position], predictor.terms[shared[-1]])
            squares += np.asarray(renewed[shared[-1]].estimate.premium_se)[place] ** 2
    return replace(estimate, premium_se=np.sqrt(squares))


def _totals(
    record: Record, joined: Joined, predictor: Predictor, new: Totals, decay: float
) -> tuple[Totals, list[Totals]]:
    """The experience of old and new rows under the new effects: in all, and for each term."""
    formula = predictor.formula
    sources = [levels.finest_within(formula, t) for t in range(len(predictor.terms))]
    finest, gain = {}, 0.0
    for source in dict.fromkeys(sources):
        size, lineage = len(predictor.terms[source].keys), formula.lineage(source)
        old = (
            Totals.of(record.experience[source]).decayed(decay).pooled(joined.of_old[source], size)
        )
        change = levels.summed_effects(predictor, source, lineage)
        change -= levels.summed_effects(joined.predictor, source, lineage)
        moved = record.moved(old, change)
        finest[source] = moved + new.pooled(joined.of_entries[source], size)
        # Exact if one term refines all the others, and otherwise right to the first order.
        gain += moved.fitted.sum() - old.fitted.sum()
    total = Totals.of(record.total).decayed(decay) + new.pooled(np.zeros(len(new.n), np.intp))
    by_term = [
        finest[source].pooled(levels.place_in(predictor.terms[source], term))
        for term, source in zip(predictor.terms, sources, strict=True)
    ]
    return replace(total, fitted=total.fitted + gain), by_term


def _with_variables(
    record: Record, patterns: Patterns, predictor: Predictor, new: Totals, decay: float
) -> tuple[Predictor, dict[str, Experience]]:
    """Add the new rows to each fixed factor's levels and each number's bands.

    The old rows count with the premiums that they had, since the fit does not keep them.
    """
    variables, experience = dict(predictor.design.variables), {}
    for name, old in record.variable_experience.items():
        variable, size = variables[name], len(old.weight)
        added = new.pooled(_places(variable, patterns), size + 1)
        totals = Totals.of(old).decayed(decay) + Totals(
            **{field: sums[:size] for field, sums in vars(added).items()}
        )
        experience[name] = totals.experience()
        variables[name] = replace(variable, weights=totals.weight)
    return replace(predictor, design=replace(predictor.design, variables=variables)), experience


def _places(variable: Variable, patterns: Patterns) -> Codes:
    """Each entry's level, band or cell. One that the fit lacks gets the number after the last."""
    columns = patterns.select(variable.expression.columns)
    if len(variable.span):
        place = variable.bands(*columns.values())
    elif isinstance(variable, ShrunkVariable):
        place = variable.cells(columns)[0]
    else:
        place = variable.evaluate(columns)[0]
    return patterns.to_rows(patterns.to_patterns(place, columns))


def _remark(record: Record, entries: _NewRows, decay: float) -> str:
    terms = zip(entries.joined.predictor.terms, record.predictor.terms, strict=True)
    joiners = ", ".join(
        f"{counted(len(now.keys) - len(before.keys), 'new level')} of {now.name}"
        for now, before in terms
        if len(now.keys) > len(before.keys)
    )
    remark = (
        f"{_UPDATED} added {counted(entries.sums.rows(), 'row')} with a weight of "
        f"{number(entries.sums.weight.sum())}, and {joiners or 'no new level'}."
    )
    if decay != 1:
        remark += f" The earlier experience was first scaled by a decay of {decay:g}."
    remark += " The coefficients, the base rate and K are unchanged."
    if entries.capping is not None:
        above = counted(entries.capping.rows_above, "row")
        remark += f" So are the cap and its load; the cap held {above} among the new."
    if record.predictor.formula.finest() is None:
        remark += " A level's fitted mean holds the crossed terms as they were when its rows came."
    return remark
