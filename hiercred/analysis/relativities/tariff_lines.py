"""The lines of a tariff's table as a reader sees them, with the errors that the fits give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import name_of
from hiercred.analysis.relativities import fit_terms
from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.missing import MISSING
from hiercred.errors import HiercredError, preview
from hiercred.results.fit import Fit, record_of
from hiercred.results.record import Record
from hiercred.tariff.building.parts import read_parts
from hiercred.tariff.keys import Bands, Key
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

DEFAULT = "Default"


def read_fits(plan: Plan, fits: Any) -> dict[str, Fit]:
    """The parts of a tariff. With one left out, the intervals would be too narrow."""
    parts = {} if fits is None else read_parts(fits)
    if parts and plan.origin is not None:
        made_from = sorted(plan.origin.formulas.values())
        if sorted(fit.formula for fit in parts.values()) != made_from:
            raise HiercredError(
                "fits must be those that Tariff.from_fits was given, whose formulas are "
                f"{preview(made_from)}."
            )
    return parts


def exposures(table: Lookup) -> Floats | None:
    """Each relativity's exposure, if the table states it."""
    if "exposure" not in table.details or table.details["exposure"].dtype.kind not in "iuf":
        return None
    weights = table.details["exposure"].fillna(0).to_numpy(float)
    return weights if weights.max() > 0 else None


def is_whole(plan: Plan, key: Key) -> bool:
    """Whether the key's bands were made for whole numbers."""
    coverage = plan.coverage.get(key.column)
    if not isinstance(key, Bands) or coverage is None:
        return False
    return bool((np.append(key.cuts, coverage.data) % 1 == 0).all())


def line_names(plan: Plan, table: Lookup, lines: Codes) -> list[Any]:
    wholes = [is_whole(plan, key) for key in table.keys]

    def name(level: Any) -> Any:
        if level is None:
            return DEFAULT
        return name_of(level, *wholes) if len(wholes) == 1 else tuple(map(name_of, level, wholes))

    return [name(level) for level in table.levels(lines)]


def selected_lines(plan: Plan, name: str) -> Mask:
    """Which relativities were set or bounded, and so are no estimates."""
    is_selected = plan.set_lines(name)
    for each in plan.selections:
        if each.table == name and each.reason == "bounded" and each.former is None:
            is_selected[each.lines] = True
    return is_selected


def line_errors(plan: Plan, name: str, fits: Mapping[str, Fit], lines: Codes) -> Floats:
    """The standard errors of some lines' log relativities, against the table's base line.

    The parts count as independent. An error is NaN where the fits say nothing of it.
    """
    table, sources = plan.tables[name], _sources(plan, name, fits)
    errors = np.full(len(lines), np.nan)
    is_keyed = lines < table.size
    if not sources or not is_keyed.any():
        return errors
    base = _base_line(table)
    rows = _rows_of(table, np.append(lines[is_keyed], min(base, table.size - 1)))
    variance = sum(source.variances(rows, against_last=base < table.size) for source in sources)
    errors[is_keyed] = np.sqrt(variance)[:-1]
    errors[selected_lines(plan, name)[lines]] = np.nan
    return errors


def is_shrunk_to_nothing(plan: Plan, name: str, fits: Mapping[str, Fit]) -> bool:
    sources = _sources(plan, name, fits)
    return bool(sources) and all(source.is_shrunk_to_nothing for source in sources)


@dataclass(frozen=True)
class _PartTerms:
    """The terms of one part that went into a table."""

    record: Record
    fixed: list[str]
    random: list[int]  # their positions

    @property
    def is_shrunk_to_nothing(self) -> bool:
        random = [self.record.predictor.terms[position].name for position in self.random]
        return fit_terms.are_shrunk_to_nothing(self.record, [*self.fixed, *random])

    def variances(self, rows: pd.DataFrame, against_last: bool) -> Floats:
        predictor = self.record.predictor
        columns = fit_terms.columns_at_rows(predictor.design, self.fixed, rows)
        columns = columns - columns[-1] if against_last else columns
        variance = fit_terms.standard_errors(self.record, columns) ** 2
        for position in self.random:
            effects = predictor.terms[position]
            keys = rows[list(effects.grouping)].astype(object).fillna(MISSING)
            known = predictor.index(effects).to_frame(index=False).astype(object)
            level = pd.MultiIndex.from_frame(known).get_indexer(pd.MultiIndex.from_frame(keys))
            own = np.append(fit_terms.effect_errors(self.record, position)[:, 0] ** 2, np.nan)[
                level
            ]
            variance += np.where(level == level[-1], 0, own + own[-1]) if against_last else own
        return variance


def _sources(plan: Plan, name: str, fits: Mapping[str, Fit]) -> list[_PartTerms]:
    """There are none if `group` has made the table of others, or `rerate` has replaced the fits."""
    is_rerated = any(selection.reason == "rerated" for selection in plan.selections)
    if is_rerated or any(grouping.table == name for grouping in plan.groupings):
        return []
    sources = []
    for record in map(record_of, fits.values()):
        design, fixed = record.predictor.design, []
        for term, columns in fit_terms.columns_by_term(design).items():
            banded = None
            if term in design.shrunk:
                axes = [axis for axis in design.shrunk[term].axes if axis.cuts is not None]
                banded = {column for axis in axes for column in axis.variable.expression.columns}
            if _table_of(plan, columns, banded) == name:
                fixed.append(term)
        terms = enumerate(record.predictor.terms)
        random = [k for k, term in terms if _table_of(plan, term.grouping, set()) == name]
        if fixed or random:
            sources.append(_PartTerms(record, fixed, random))
    return sources


def _table_of(plan: Plan, columns: Sequence[str], banded: set[str] | None) -> str | None:
    """The table that holds a term of these columns.

    Plain terms are in the first such table. A shrunk or random term says which columns it has in
    bands, and is in the last table that agrees.
    """
    names = [name for name, table in plan.tables.items() if set(table.columns) == set(columns)]
    for name in reversed(names):
        if {key.column for key in plan.tables[name].keys if isinstance(key, Bands)} == banded:
            return name
    return next(iter(names), None)


def _base_line(table: Lookup) -> int:
    """The default if that is 1, or else the heaviest of the lines that are nearest to 1."""
    distance = abs(table.relativity - 1).round(9)
    if table.has_default and distance[-1] == 0:
        return table.size
    weights = exposures(table)
    return int(np.lexsort((distance if weights is None else -weights, distance))[0])


def _rows_of(table: Lookup, lines: Codes) -> pd.DataFrame:
    """A row of data that falls in each line."""
    levels = table.levels(lines)
    by_key = [levels] if len(table.keys) == 1 else zip(*levels, strict=True)
    return pd.DataFrame(
        {
            key.column: pd.Series([_value_in(level, key) for level in own])
            for key, own in zip(table.keys, by_key, strict=True)
        }
    )


def _value_in(level: Any, key: Key) -> Any:
    if level is MISSING:
        return None
    if not (isinstance(key, Bands) and isinstance(level, pd.Interval)):
        return level
    if np.isinf(level.left):
        return 0.0 if np.isinf(level.right) else np.nextafter(level.right, -np.inf)
    return level.left if np.isinf(level.right) or level.length == 1 else level.mid
