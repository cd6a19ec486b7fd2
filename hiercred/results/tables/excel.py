"""A fit's rating tables as an Excel workbook, with each random term's exhibit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.formula.design.names import plain_names
from hiercred.io.files import Destination
from hiercred.io.headings import distinct
from hiercred.io.sheets import AMOUNT, RATIO, Section, Sheet, sheet_names, write_workbook
from hiercred.results.intervals.table_intervals import rating_tables
from hiercred.results.record import Record
from hiercred.results.tables import levels
from hiercred.results.tables.exhibit import exhibit
from hiercred.results.tables.explain import part_names
from hiercred.results.tables.rating import keys_apart
from hiercred.results.tables.summary import facts

_FORMATS = {"n": "#,##0", "weight": AMOUNT, "relativity": RATIO, "z": RATIO}


def to_excel(record: Record, path: Destination, alpha: float | None = None) -> None:
    tables = rating_tables(record, alpha)
    fixed, random = part_names(record.predictor)
    exhibits = {name: _filed_exhibit(record, position) for position, name in enumerate(random)}
    plain = {fixed[term]: name for term, name in plain_names(record.predictor.design).items()}
    wanted = [name if plain.get(name) in tables else plain.get(name, name) for name in tables]
    names = dict(zip(tables, sheet_names(wanted), strict=True))

    rules = [(names[name], name, rating.rule) for name, rating in tables.items()]
    readings = [(names[name], name, table.attrs["rule"]) for name, table in exhibits.items()]
    overview = [
        Section([record.statistics.title], list(facts(record).items())),
        Section(["Sheet", "Term", "How to apply it"], rules),
        Section(["Sheet", "Term", "How to read its credibility exhibit (grey headings)"], readings),
        Section(["Term", "Variance"], list(levels.raw_variances(record).clip(lower=0).items())),
        Section(["Warnings"], [(note.message,) for note in record.notes] or [("None",)]),
    ]
    sheets = [
        _sheet(names[name], rating.table, exhibits.get(name)) for name, rating in tables.items()
    ]
    write_workbook(path, [section for section in overview if section.lines], sheets)


def _filed_exhibit(record: Record, position: int) -> pd.DataFrame:
    """Add to the exhibit each level's observed and fitted rate, which a filing quotes."""
    table, experience = exhibit(record, position), record.experience[position]
    filed = table.assign(observed=experience.observed, fitted=experience.fitted)
    rates = "observed and fitted are the level's mean response and mean premium."
    filed.attrs["rule"] = f"{table.attrs['rule']} {rates}"
    return filed


def _sheet(name: str, table: pd.DataFrame, beside: pd.DataFrame | None) -> Sheet:
    """Lay out a rating table, with its exhibit's other columns to the right."""
    formats, support = dict(_FORMATS), {}
    if "relativity" in table:
        formats |= {"lower": RATIO, "upper": RATIO}
    for limit in {"lower", "upper"} & set(table):  # a cell cannot hold infinity
        if (is_open := np.isinf(table[limit])).any():
            table = table.assign(**{limit: table[limit].astype(object).mask(is_open, "no limit")})
    if beside is not None:
        shown = {"weight", "effect"} & set(table)
        added = [c for c in beside.columns if c not in shown and not c.startswith("effect[")]
        support = distinct(added, table.columns, "exhibit")
        table = table.assign(**{new: beside[old].to_numpy() for old, new in support.items()})
        formats |= {
            new: _format(beside[old]) for old, new in support.items() if old not in _FORMATS
        }
        if "k" in support and np.isinf(beside["k"]).any():
            table[support["k"]] = "infinite"
    table = keys_apart(table).reset_index()
    return Sheet(name=name, table=table, formats=formats, support=list(support.values()))


def _format(values: pd.Series) -> str:
    """Choose a format with enough decimals for a reader to repeat the arithmetic."""
    typical = values.abs().median()
    return AMOUNT if typical >= 100 else "#,##0.0000" if typical >= 0.01 else "General"
