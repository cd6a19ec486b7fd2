"""The saved-model format, which docs/format.md describes.

The formula is the only code in a file. It is parsed without being run, and checked against the
listed syntax and functions, before anything else is built.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hiercred.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    FormulaError,
    HiercredError,
    HiercredWarning,
    Note,
)
from hiercred.formula.design import Block, Design
from hiercred.formula.factors import Factor
from hiercred.formula.parse import Formula, parse
from hiercred.results.files import FilePath, write_atomically
from hiercred.results.record import Experience, Record, Statistics, TermEstimate
from hiercred.results.tariff import Effects, Tariff
from hiercred.results.values import read_array, read_labels, write_array, write_labels, write_number

FORMAT = "hiercred-fit"
VERSION = 1

_WARNINGS = {c.__name__: c for c in (HiercredWarning, BoundaryWarning, ConvergenceWarning)}


def save(record: Record, path: FilePath) -> None:
    tariff = record.tariff
    _check_formula(tariff.formula, "saved")
    fit = {
        "formula": tariff.formula.text,
        "columns": tariff.formula.columns,
        "link": "log" if tariff.log_link else "identity",
        "weights": record.weights,
        "weights_were_array": record.weights_were_array,
        "missing": record.missing,
        "balance_shift": record.balance_shift,
        "statistics": _write_fields(record.statistics),
        "warnings": [[note.category.__name__, note.message] for note in record.notes],
        "design": _write_design(tariff.design),
        "coefficients": write_array(tariff.coefficients),
        "labels": {name: write_labels(labels) for name, labels in tariff.labels.items()},
        "terms": [
            {
                "factors": list(term.factors),
                "keys": write_array(term.keys),
                "effects": write_array(term.values),
                "designs": list(map(_write_design, term.designs)),
                "estimate": _write_fields(estimate),
                "experience": _write_fields(experience),
            }
            for term, estimate, experience in zip(
                tariff.terms, record.estimates, record.experience, strict=True
            )
        ],
    }
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(fit), "fit": fit}
    write_atomically(path, (json.dumps(document, allow_nan=False) + "\n").encode())


def checksum(fit: Any) -> str:
    """Catches damage that leaves valid JSON, such as one changed digit. Layout does not count."""
    return hashlib.sha256(
        json.dumps(fit, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


def load(path: FilePath) -> Record:
    content = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        cause = (
            "is truncated or damaged"
            if FORMAT.encode() in content[:80]
            else "is not a saved hiercred model"
        )
        raise HiercredError(f"{path} {cause}: it is not complete JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise HiercredError(f"{path} is not a saved hiercred model: it has no format {FORMAT!r}.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise HiercredError(f"{path} is damaged: {version!r} is no format version.")
    if version > VERSION:
        raise HiercredError(
            f"{path} has format version {version}, which is newer than this hiercred reads "
            f"(up to {VERSION}). Upgrade hiercred."
        )
    try:
        fit = document["fit"]
        formula = parse(fit["formula"], fit["columns"])
        _check_formula(formula, "loaded")
        if checksum(fit) != document["sha256"]:
            raise ValueError("its checksum does not match, so it was changed after it was saved")
        return _read_record(fit, formula)
    except HiercredError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        MemoryError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise HiercredError(f"{path} is damaged: {cause}.") from None


def _check_formula(formula: Formula, action: str) -> None:
    for expression in (formula.response, *formula.predictors):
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


def _write_design(design: Design) -> dict[str, Any]:
    return {
        "names": list(design.all_names),
        "kept": design.kept.tolist(),
        "null": write_array(design.null),
        "offsets": list(design.offsets),
        "factors": {
            name: {
                "kinds": factor.kinds,
                "states": factor.states,
                "levels": None if factor.levels is None else write_labels(factor.levels),
                "width": factor.width,
                "weights": write_array(factor.weights),
                "span": write_array(factor.span),
                "whole": factor.whole,
            }
            for name, factor in design.factors.items()
        },
        "blocks": [
            {
                "term": block.term,
                "factors": list(block.factors),
                "contrasts": [None if c is None else write_array(c) for c in block.contrasts],
                "start": block.start,
                "stop": block.stop,
            }
            for block in design.blocks
        ],
    }


def _read_design(written: dict[str, Any], formula: Formula) -> Design:
    expressions = {expression.name: expression for expression in formula.predictors}
    factors = {
        name: Factor(
            expressions[name],
            factor["kinds"],
            factor["states"],
            None if factor["levels"] is None else read_labels(factor["levels"]),
            factor["width"],
            read_array(factor["weights"]),
            read_array(factor["span"]),
            factor["whole"],
        )
        for name, factor in written["factors"].items()
    }
    blocks = tuple(
        Block(
            block["term"],
            tuple(block["factors"]),
            tuple(None if c is None else read_array(c) for c in block["contrasts"]),
            block["start"],
            block["stop"],
        )
        for block in written["blocks"]
    )
    names, kept = tuple(written["names"]), np.array(written["kept"], bool)
    return Design(
        factors, blocks, tuple(written["offsets"]), names, kept, read_array(written["null"])
    )


def _read_record(fit: dict[str, Any], formula: Formula) -> Record:
    terms = tuple(
        Effects(
            tuple(term["factors"]),
            read_array(term["keys"], np.int32),
            read_array(term["effects"]),
            tuple(_read_design(design, formula) for design in term["designs"]),
        )
        for term in fit["terms"]
    )
    tariff = Tariff(
        formula,
        {"log": True, "identity": False}[fit["link"]],
        _read_design(fit["design"], formula),
        read_array(fit["coefficients"]),
        {name: read_labels(labels) for name, labels in fit["labels"].items()},
        terms,
    )
    if (
        [term.factors for term in terms] != [term.factors for term in formula.random]
        or tariff.coefficients.shape != (len(tariff.design.names),)
        or any(term.values.shape != (len(term.keys), len(term.columns)) for term in terms)
    ):
        raise ValueError("its estimates do not match its formula")
    return Record(
        tariff,
        _read_fields(Statistics, fit["statistics"]),
        tuple(_read_fields(TermEstimate, term["estimate"]) for term in fit["terms"]),
        tuple(_read_fields(Experience, term["experience"]) for term in fit["terms"]),
        fit["weights"],
        fit["weights_were_array"],
        fit["missing"],
        tuple(Note(message, _WARNINGS[category]) for category, message in fit["warnings"]),
        fit["balance_shift"],
    )
