"""A fit in a saved file, which docs/format.md describes.

The formula is the only code in a file. It is parsed without being run, and checked against the
listed syntax and functions, before anything else is built.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.keys import locate
from hiercred.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    FormulaError,
    HiercredWarning,
    Note,
    OverfitWarning,
)
from hiercred.estimators.base.families import BINOMIAL, NEGATIVE_BINOMIAL
from hiercred.estimators.base.links import Link
from hiercred.estimators.credibility.recursion import LeafSums
from hiercred.formula.design.design import Design
from hiercred.formula.syntax.complement import with_complement
from hiercred.formula.syntax.dot import without_dot
from hiercred.formula.syntax.parse import Formula, RandomTerm, parse_leniently, parse_saved
from hiercred.io import envelope
from hiercred.io.files import File
from hiercred.io.values import Fields, read_keywords, write_array, write_keywords, write_labels
from hiercred.results.following_cap import Drivers, FollowingCap
from hiercred.results.predictor import Effects, Predictor
from hiercred.results.record import (
    Experience,
    LeftOutColumns,
    Record,
    Searched,
    Statistics,
    TermEstimate,
)
from hiercred.results.storage import schema
from hiercred.results.storage.designs import read_design, write_design
from hiercred.results.storage.migrations import migrate
from hiercred.results.tables.levels import place_in

_WARNINGS = {
    "HiercredWarning": HiercredWarning,
    "BoundaryWarning": BoundaryWarning,
    "ConvergenceWarning": ConvergenceWarning,
    "OverfitWarning": OverfitWarning,
}


def save(record: Record, path: File) -> None:
    predictor, sums = record.predictor, record.sums
    _check_formula(predictor.formula, "saved")
    terms = zip(predictor.terms, record.estimates, record.experience, strict=True)
    fit = {
        **_write_fixed_part(predictor),
        **schema.write(schema.RECORD, record),
        "keywords": None if record.keywords is None else write_keywords(record.keywords),
        "statistics": schema.write(schema.STATISTICS, record.statistics),
        "warnings": [[note.category.__name__, note.message] for note in record.notes],
        "total": schema.write(schema.EXPERIENCE, record.total),
        "variable_experience": {
            name: schema.write(schema.EXPERIENCE, experience)
            for name, experience in record.variable_experience.items()
        },
        "labels": {name: write_labels(labels) for name, labels in predictor.labels.items()},
        "terms": [_write_term(*term) for term in terms],
        "sums": None if sums is None else [schema.write(schema.SUMS, each) for each in sums],
        "search": record.search and _write_search(record.search),
        "following_cap": record.following_cap and _write_cap(record.following_cap),
    }
    envelope.write(path, envelope.FIT, fit)


def _write_fixed_part(predictor: Predictor) -> dict[str, Any]:
    return {
        "formula": predictor.formula.text,
        "columns": predictor.formula.columns,
        "link": predictor.link.value,
        "design": write_design(predictor.design),
        **schema.write(schema.PREDICTOR, predictor),
    }


def _write_search(search: Searched) -> dict[str, Any]:
    left_out = schema.write(schema.LEFT_OUT, search.left_out)
    return {**schema.write(schema.SEARCH, search), "left_out": left_out}


def _write_cap(cap: FollowingCap) -> dict[str, Any]:
    return {
        **schema.write(schema.FOLLOWING_CAP, cap),
        "typical": {**_write_fixed_part(cap.typical), "labels": {}, "terms": []},
        "drivers": schema.write(schema.DRIVERS, cap.drivers),
    }


def _write_term(term: Effects, estimate: TermEstimate, experience: Experience) -> dict[str, Any]:
    return {
        "factors": list(term.grouping),
        "keys": write_array(term.keys),
        "effects": write_array(term.values),
        "designs": list(map(write_design, term.designs)),
        "estimate": schema.write(schema.ESTIMATE, estimate),
        "experience": schema.write(schema.EXPERIENCE, experience),
    }


def _check_formula(formula: Formula, action: str) -> None:
    for expression in (formula.response, *formula.expressions):
        if (part := expression.unsafe_part()) is not None:
            raise FormulaError(
                f"A model with {expression.name} in its formula cannot be {action}: {part} is not "
                "on the list of syntax and functions that are safe to run from a file. Compute a "
                "column instead, and fit again."
            )


def read(content: Fields, version: int) -> Record:
    """The record in a file whose checksum has passed."""
    fit = migrate(content, version)
    settings = schema.read(schema.RECORD, fit)
    predictor = _read_predictor(fit, settings["complement"])
    terms = list(zip(fit.sections("terms"), predictor.terms, strict=True))
    return Record(
        **settings,
        predictor=predictor,
        statistics=_read_statistics(fit.section("statistics"), predictor),
        estimates=tuple(_read_estimate(written.section("estimate"), t) for written, t in terms),
        experience=tuple(
            _read_experience(written.section("experience"), len(t.keys)) for written, t in terms
        ),
        total=_read_experience(fit.section("total"), 1),
        variable_experience=_read_by_variable(fit.section("variable_experience"), predictor.design),
        notes=_read_notes(fit),
        keywords=None if fit.raw("keywords") is None else read_keywords(fit.section("keywords")),
        sums=None if fit.raw("sums") is None else _read_sums(fit, predictor),
        search=None if fit.raw("search") is None else _read_search(fit, predictor),
        following_cap=None if fit.raw("following_cap") is None else _read_cap(fit, predictor),
    )


def _read_predictor(fit: Fields, complement: str | None) -> Predictor:
    link = Link(fit.text("link", [link.value for link in Link]))
    formula = parse_saved(fit.text("formula"), fit.items("columns", str))
    formula = with_complement(formula, complement, link is Link.LOG)
    _check_formula(formula, "loaded")
    written = fit.sections("terms")
    if len(written) != len(formula.random):
        raise fit.damage("terms", "does not match the formula")
    labels = {name: fit.section("labels").labels(name) for name in formula.grouping}
    terms = tuple(
        _read_effects(fields, term, formula, labels)
        for fields, term in zip(written, formula.random, strict=True)
    )
    for position, term in enumerate(terms):
        if any((place_in(term, terms[above]) < 0).any() for above in formula.lineage(position)):
            raise written[position].damage("keys", "has a level whose parent is not listed")
    design = read_design(fit.section("design").written, formula)
    return Predictor(
        **schema.read(schema.PREDICTOR, fit, coefficients=len(design.names)),
        formula=formula,
        link=link,
        design=design,
        labels=labels,
        terms=terms,
    )


def _read_effects(
    written: Fields, term: RandomTerm, formula: Formula, labels: dict[str, pd.Index]
) -> Effects:
    if tuple(written.items("factors", str)) != term.grouping:
        raise written.damage("factors", "does not match the formula")
    keys = written.array("keys", (None, len(term.grouping)), np.int32)
    if not len(keys) or ((keys < 0) | (keys >= [len(labels[n]) for n in term.grouping])).any():
        raise written.damage("keys", "is empty, or points outside the labels")
    if (locate(keys, keys) != np.arange(len(keys))).any():
        raise written.damage("keys", "lists a level twice")
    designs = tuple(read_design(design.written, formula) for design in written.sections("designs"))
    if len(designs) != len(term.blocks) * term.has_slopes:
        raise written.damage("designs", "does not match the formula")
    width = sum(len(design.names) for design in designs) or 1
    values = written.array("effects", (len(keys), width))
    return Effects(grouping=term.grouping, keys=keys, values=values, designs=designs)


def _read_statistics(written: Fields, predictor: Predictor) -> Statistics:
    count = len(predictor.coefficients)
    statistics = Statistics(**schema.read(schema.STATISTICS, written, coefficients=count))
    if (statistics.family == BINOMIAL) != (predictor.link is Link.LOGIT):
        raise written.damage("family", "does not match the link")
    if statistics.family == NEGATIVE_BINOMIAL and not (statistics.theta or 0) > 0:
        raise written.damage("theta", "is not above zero")
    return statistics


def _read_estimate(written: Fields, term: Effects) -> TermEstimate:
    levels, width = term.values.shape
    estimate = TermEstimate(**schema.read(schema.ESTIMATE, written, levels=levels, width=width))
    if estimate.k is not None and estimate.k < 0:
        raise written.damage("k", "is negative")
    return estimate


def _read_experience(written: Fields, levels: int) -> Experience:
    return Experience(**schema.read(schema.EXPERIENCE, written, levels=levels))


def _read_by_variable(written: Fields, design: Design) -> dict[str, Experience]:
    return {
        name: _read_experience(written.section(name), len(variable.weights))
        for name, variable in design.variables.items()
        if written.has(name)
    }


def _read_sums(fit: Fields, predictor: Predictor) -> tuple[LeafSums, ...]:
    written, hierarchies = fit.sections("sums"), predictor.formula.hierarchies()
    if len(written) != len(hierarchies):
        raise fit.damage("sums", "does not match the formula")
    return tuple(
        LeafSums(**schema.read(schema.SUMS, sums, levels=len(predictor.terms[hierarchy[-1]].keys)))
        for sums, hierarchy in zip(written, hierarchies, strict=True)
    )


def _read_search(fit: Fields, predictor: Predictor) -> Searched:
    written = fit.section("search")
    terms = written.items("terms", str)
    if not set(terms) <= set(predictor.design.shrunk):
        raise written.damage("terms", "names one that the formula does not have")
    left_out = LeftOutColumns(**_read_by_column(schema.LEFT_OUT, written.section("left_out")))
    search = Searched(**schema.read(schema.SEARCH, written, terms=len(terms)), left_out=left_out)
    # `refit` runs this formula. It may name a column that the search left out.
    columns = predictor.formula.columns
    _check_formula(parse_leniently(without_dot(search.formula, columns, []), columns), "loaded")
    return search


def _read_cap(fit: Fields, predictor: Predictor) -> FollowingCap:
    written = fit.section("following_cap")
    cap = FollowingCap(
        **schema.read(schema.FOLLOWING_CAP, written),
        typical=_read_predictor(written.section("typical"), None),
        drivers=Drivers(**_read_by_column(schema.DRIVERS, written.section("drivers"))),
    )
    if not set(cap.typical.design.columns) <= {*predictor.formula.columns, cap.weight_column}:
        raise written.damage("typical", "reads a column that the formula does not have")
    return cap


def _read_by_column(keys: schema.Schema, written: Fields) -> dict[str, Any]:
    return schema.read(keys, written, columns=len(written.items("columns", str)))


def _read_notes(fit: Fields) -> tuple[Note, ...]:
    pairs = fit.items("warnings", list)
    if any(list(map(type, pair)) != [str, str] or pair[0] not in _WARNINGS for pair in pairs):
        raise fit.damage("warnings", "holds an item that is not a warning's class and message")
    return tuple(Note(message, _WARNINGS[category]) for category, message in pairs)
