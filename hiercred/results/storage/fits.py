"""The saved-model format, which docs/format.md describes.

The formula is the only code in a file. It is parsed without being run, and checked against the
listed syntax and functions, before anything else is built.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from hiercred.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    FormulaError,
    HiercredWarning,
    Note,
    OverfitWarning,
)
from hiercred.formula.parse import Formula, parse
from hiercred.results.files import FilePath
from hiercred.results.predictor import Effects, Predictor
from hiercred.results.record import Experience, Record, Statistics, TermEstimate
from hiercred.results.storage import envelope
from hiercred.results.storage.designs import read_design, write_design
from hiercred.results.storage.values import (
    Fields,
    read_array,
    read_labels,
    write_array,
    write_labels,
    write_number,
)

_WARNINGS = {
    c.__name__: c for c in (HiercredWarning, BoundaryWarning, ConvergenceWarning, OverfitWarning)
}


def save(record: Record, path: FilePath) -> None:
    predictor = record.predictor
    _check_formula(predictor.formula, "saved")
    fit = {
        "formula": predictor.formula.text,
        "columns": predictor.formula.columns,
        "link": "log" if predictor.log_link else "identity",
        "weights": record.weights,
        "weights_were_array": record.weights_were_array,
        "missing": record.missing,
        "balance_shift": record.balance_shift,
        "total": _write_fields(record.total),
        "statistics": _write_fields(record.statistics),
        "warnings": [[note.category.__name__, note.message] for note in record.notes],
        "design": write_design(predictor.design),
        "coefficients": write_array(predictor.coefficients),
        "labels": {name: write_labels(labels) for name, labels in predictor.labels.items()},
        "terms": [
            {
                "factors": list(term.grouping),
                "keys": write_array(term.keys),
                "effects": write_array(term.values),
                "designs": list(map(write_design, term.designs)),
                "estimate": _write_fields(estimate),
                "experience": _write_fields(experience),
            }
            for term, estimate, experience in zip(
                predictor.terms, record.estimates, record.experience, strict=True
            )
        ],
    }
    envelope.write(path, envelope.FIT, fit)


def read(fit: Fields, version: int) -> Record:
    formula = parse(fit.text("formula"), fit.items("columns", str))
    _check_formula(formula, "loaded")
    return _read_record(fit.written, formula)


def _check_formula(formula: Formula, action: str) -> None:
    for expression in (formula.response, *formula.expressions):
        if (part := expression.unsafe_part()) is not None:
            raise FormulaError(
                f"A model with {expression.name} in its formula cannot be {action}: {part} is not "
                "on the list of syntax and functions that are safe to run from a file. Compute a "
                "column instead, and fit again."
            )


def _write_fields(item: Any) -> dict[str, Any]:
    def write(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return write_array(value)
        value = value.item() if isinstance(value, np.generic) else value
        return write_number(value) if isinstance(value, float) else value

    return {field.name: write(getattr(item, field.name)) for field in fields(item)}


def _read_fields(kind: Any, written: dict[str, Any]) -> Any:
    def read(value: Any) -> Any:
        if isinstance(value, dict):
            return read_array(value)
        if isinstance(value, list):
            return tuple(value)
        return float(value) if value in ("nan", "inf", "-inf") else value

    return kind(**{name: read(value) for name, value in written.items()})


def _read_record(fit: dict[str, Any], formula: Formula) -> Record:
    terms = tuple(
        Effects(
            grouping=tuple(term["factors"]),
            keys=read_array(term["keys"], np.int32),
            values=read_array(term["effects"]),
            designs=tuple(read_design(design, formula) for design in term["designs"]),
        )
        for term in fit["terms"]
    )
    predictor = Predictor(
        formula=formula,
        log_link={"log": True, "identity": False}[fit["link"]],
        design=read_design(fit["design"], formula),
        coefficients=read_array(fit["coefficients"]),
        labels={name: read_labels(labels) for name, labels in fit["labels"].items()},
        terms=terms,
    )
    if (
        [term.grouping for term in terms] != [term.grouping for term in formula.random]
        or predictor.coefficients.shape != (len(predictor.design.names),)
        or any(term.values.shape != (len(term.keys), len(term.columns)) for term in terms)
    ):
        raise ValueError("its estimates do not match its formula")
    statistics = dict(fit["statistics"])
    if "bse" in statistics:
        errors = read_array(statistics.pop("bse"))
        statistics["covariance"] = write_array(np.where(np.eye(len(errors)), errors**2, np.nan))
        statistics["variances_on_log_scale"] = statistics["model"] == "glmm"
        statistics["contains_glm"] = statistics["model"] == "glmc"
        top = _read_fields(Experience, fit["terms"][0]["experience"])
        weight = top.weight.sum(keepdims=True)
        total = Experience(
            n=top.n.sum(keepdims=True),
            weight=weight,
            observed=top.weight @ top.observed / weight,
            fitted=top.weight @ top.fitted / weight,
        )
    else:
        total = _read_fields(Experience, fit["total"])
    return Record(
        total=total,
        predictor=predictor,
        statistics=_read_fields(Statistics, statistics),
        estimates=tuple(_read_fields(TermEstimate, term["estimate"]) for term in fit["terms"]),
        experience=tuple(_read_fields(Experience, term["experience"]) for term in fit["terms"]),
        weights=fit["weights"],
        weights_were_array=fit["weights_were_array"],
        missing=fit["missing"],
        notes=tuple(Note(message, _WARNINGS[category]) for category, message in fit["warnings"]),
        balance_shift=fit["balance_shift"],
    )
