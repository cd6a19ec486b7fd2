"""The saved tariff, which docs/format.md describes. It holds numbers and labels, and no code."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats
from hiercred.io import envelope
from hiercred.io.files import File
from hiercred.io.values import Fields, write_array, write_labels
from hiercred.tariff.checks import check_cover
from hiercred.tariff.keys import Bands, Key, Labels, PerUnit
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import (
    REASONS,
    Coverage,
    Grouping,
    Limits,
    Origin,
    Plan,
    Reduction,
    Selection,
)

_RANGES = ("data", "usual", "followed", "whole_only")


def save(plan: Plan, path: File) -> None:
    envelope.write(path, envelope.TARIFF, write(plan))


def write(plan: Plan) -> dict[str, Any]:
    origin = None
    if plan.origin is not None:  # lists keep their order, whatever a tool does to a JSON object
        formulas = plan.origin.formulas
        origin = asdict(plan.origin) | {"parts": [*formulas], "formulas": [*formulas.values()]}
    return {
        "base_rate": plan.base_rate,
        "origin": origin,
        "tables": [_write_table(name, table) for name, table in plan.tables.items()],
        "selections": [
            {"step": s.step, "table": s.table, "reason": s.reason}
            | {key: write_array(getattr(s, key)) for key in ("lines", "before", "after")}
            | {"former": None if s.former is None else _write_table(s.table, s.former)}
            for s in plan.selections
        ],
        "groupings": [asdict(g) | {"merged": list(g.merged)} for g in plan.groupings],
        "reductions": [asdict(r) | {"removed": list(r.removed)} for r in plan.reductions],
        "coverage": [
            {"column": column, "by_number": coverage.by_number}
            | {key: _write_limits(getattr(coverage, key)) for key in _RANGES}
            for column, coverage in plan.coverage.items()
        ],
        "bounds": [{"table": name, "limits": _write_limits(b)} for name, b in plan.bounds.items()],
        "workbook_weights": plan.workbook_weights,
        "workbook_has_offsets": plan.workbook_has_offsets,
    }


def _write_limits(limits: Limits | None) -> dict[str, Any] | None:
    return None if limits is None else write_array(np.array(limits))


def _write_table(name: str, table: Lookup) -> dict[str, Any]:
    return {
        "name": name,
        "keys": list(map(_write_key, table.keys)),
        "first": write_array(table.first),
        "last": None if np.array_equal(table.first, table.last) else write_array(table.last),
        "relativity": write_array(table.relativity),
        "has_default": table.has_default,
        "is_terse": table.is_terse,
        "named": write_array(table.named),
        "stakes": None if table.stakes is None else write_array(table.stakes),
        "log_variance": table.log_variance,
        "coarseness": table.coarseness,
        "is_shrunk": table.is_shrunk,
        "lost_parents": list(table.lost_parents),
        "details": [_write_detail(heading, values) for heading, values in table.details.items()],
    }


def _write_key(key: Key) -> dict[str, Any]:
    written = {"column": key.column, "has_missing": key.has_missing}
    if isinstance(key, Labels):
        return written | {"kind": "labels", "labels": write_labels(key.labels)}
    if isinstance(key, Bands):
        numbers = {"cuts": write_array(key.cuts), "special": write_array(key.special)}
        return written | {"kind": "bands"} | numbers
    return written | {"kind": "units"}


def _write_detail(heading: str, values: pd.Series) -> dict[str, Any]:
    if values.dtype == float:
        return {"heading": heading, "numbers": write_array(values.to_numpy())}
    codes, labels = pd.factorize(values)
    return {"heading": heading, "labels": write_labels(labels), "codes": write_array(codes)}


def read(content: Fields, version: int) -> Plan:
    sections = content.sections("tables")
    tables = {section.text("name"): _read_table(section) for section in sections}
    if len(tables) < len(sections):
        raise content.damage("tables", "has a name twice")
    if (base_rate := content.number("base_rate")) <= 0:
        raise content.damage("base_rate", "is not above zero")
    return Plan(
        base_rate=base_rate,
        tables=tables,
        origin=_read_origin(content.section("origin")) if content.has("origin") else None,
        selections=tuple(_read_selection(s, tables) for s in content.sections("selections")),
        groupings=tuple(map(_read_grouping, _newer(content, "groupings"))),
        reductions=tuple(map(_read_reduction, _newer(content, "reductions"))),
        coverage={s.text("column"): _read_coverage(s) for s in _newer(content, "coverage")},
        bounds={
            s.text("table", tables): _read_limits(s, "limits") for s in _newer(content, "bounds")
        },
        workbook_weights=(
            content.text("workbook_weights") if content.has("workbook_weights") else None
        ),
        workbook_has_offsets=_newer_flag(content, "workbook_has_offsets"),
    )


def _newer(content: Fields, key: str) -> list[Fields]:
    """Sections that older files do not have."""
    return content.sections(key) if content.has(key) else []


def _newer_flag(content: Fields, key: str) -> bool:
    return content.has(key) and content.flag(key)


def _read_limits(written: Fields, key: str) -> Limits:
    low, high = written.array(key, (2,), finite=False).tolist()
    if not low <= high:
        raise written.damage(key, "is not in order")
    return Limits(low, high)


def _read_coverage(written: Fields) -> Coverage:
    return Coverage(
        data=_read_limits(written, "data"),
        usual=_read_limits(written, "usual"),
        followed=_read_limits(written, "followed"),
        whole_only=_read_limits(written, "whole_only") if written.has("whole_only") else None,
        by_number=written.flag("by_number"),
    )


def _read_grouping(written: Fields) -> Grouping:
    return Grouping(
        table=written.text("table"),
        merged=tuple(written.items("merged", str)),
        levels=written.integer("levels"),
        groups=written.integer("groups") if written.has("groups") else None,
        default_group=written.integer("default_group") if written.has("default_group") else None,
        keeps_default=written.flag("keeps_default"),
        largest_departure=written.number("largest_departure"),
        mean_departure=written.number("mean_departure"),
        parent_table=written.text("parent_table") if written.has("parent_table") else None,
    )


def _read_reduction(written: Fields) -> Reduction:
    return Reduction(
        step=written.integer("step"),
        reason=written.text("reason", ("simplified", "dropped")),
        removed=tuple(written.items("removed", str)),
        lines_before=written.integer("lines_before"),
        lines_after=written.integer("lines_after"),
        largest_departure=written.number("largest_departure"),
        mean_departure=written.number("mean_departure"),
    )


def _read_lines(written: Fields, key: str, table: Lookup) -> Codes:
    lines = written.array(key, (None,), np.int32)
    if not ((lines >= 0) & (lines < len(table.relativity))).all():
        raise written.damage(key, "points outside the table")
    return lines


def _read_table(written: Fields) -> Lookup:
    keys = tuple(map(_read_key, written.sections("keys")))
    if not keys or (len(keys) > 1 and any(isinstance(key, PerUnit) for key in keys)):
        raise written.damage("keys", "are none that a table can have")
    first = written.array("first", (None, len(keys)), np.int32)
    last = written.array("last", first.shape, np.int32) if written.has("last") else first
    if not ((first >= 0) & (first <= last) & (last < list(map(len, keys)))).all():
        raise written.damage("first", "points outside the keys")
    bands = [key.band_count if isinstance(key, Bands) else 0 for key in keys]
    if ((first < last) & (last >= bands)).any():
        raise written.damage("last", "joins codes that are not bands")
    has_default = written.flag("has_default")
    size = len(first) + has_default
    relativity = written.array("relativity", (size,))
    if not size or relativity.min() < 0:
        raise written.damage("relativity", "is empty or negative")
    details = {d.text("heading"): _read_detail(d, size) for d in written.sections("details")}
    table = Lookup(
        keys=keys,
        first=first,
        last=last,
        relativity=relativity,
        has_default=has_default,
        details=pd.DataFrame(details, pd.RangeIndex(size)),
        is_terse=written.flag("is_terse"),
    )
    check_cover(written.text("name"), pd.RangeIndex(table.size), table)
    if not written.has("named"):  # version 2 has none of the following
        return table
    parents = written.items("lost_parents", str) if written.has("lost_parents") else []
    return replace(
        table,
        named=_read_lines(written, "named", table),
        stakes=written.array("stakes", (size,)) if written.has("stakes") else None,
        log_variance=written.number("log_variance"),
        coarseness=written.number("coarseness"),
        is_shrunk=_newer_flag(written, "is_shrunk"),
        lost_parents=tuple(parents),
    )


def _read_key(written: Fields) -> Key:
    column, kind = written.text("column"), written.text("kind", ("labels", "bands", "units"))
    has_missing = _newer_flag(written, "has_missing")
    if kind == "labels":
        return Labels(column, written.labels("labels"), has_missing=has_missing)
    if kind == "units":
        return PerUnit(column, has_missing=has_missing)
    special = _read_increasing(written, "special") if written.has("special") else np.zeros(0)
    cuts = _read_increasing(written, "cuts")
    return Bands(column, cuts, special=special, has_missing=has_missing)


def _read_increasing(written: Fields, key: str) -> Floats:
    numbers: Floats = written.array(key, (None,))
    if (np.diff(numbers) <= 0).any():
        raise written.damage(key, "do not increase")
    return numbers


def _read_detail(written: Fields, size: int) -> Any:
    if written.has("numbers"):
        return written.array("numbers", (size,), finite=False)
    codes = written.array("codes", (size,), np.int32)
    return pd.Series(written.labels("labels")).reindex(codes).reset_index(drop=True)


def _read_origin(written: Fields) -> Origin:
    parts, formulas = written.items("parts", str), written.items("formulas", str)
    return Origin(
        formulas=dict(zip(parts, formulas, strict=True)),
        response=written.text("response") if written.has("response") else None,
        is_balanced=written.flag("is_balanced"),
        weights=written.text("weights") if written.has("weights") else None,
        weights_were_array=written.flag("weights_were_array"),
        missing=written.text("missing", ("raise", "drop", "level")),
        decimals=written.integer("decimals") if written.has("decimals") else None,
        load=written.number("load"),
        largest_departure=written.number("largest_departure"),
        mean_departure=written.number("mean_departure"),
        drift=written.number("drift") if written.has("drift") else 1.0,
    )


def _read_selection(written: Fields, tables: dict[str, Lookup]) -> Selection:
    former = _read_table(written.section("former")) if written.has("former") else None
    name = written.text("table", None if former else tables)
    lines = _read_lines(written, "lines", former or tables[name])
    return Selection(
        step=written.integer("step"),
        table=name,
        reason=written.text("reason", REASONS),
        lines=lines,
        before=written.array("before", lines.shape),
        after=written.array("after", lines.shape),
        former=former,
    )
