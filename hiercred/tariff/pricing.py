"""Price rows in memory."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.keys import combine
from hiercred.errors import DataError, HiercredError, nearest, preview
from hiercred.io.headings import distinct
from hiercred.portfolio.table import describe_rows, is_lazy, open_source, to_pandas
from hiercred.tariff.cautions import Cautions, Told, shown_levels
from hiercred.tariff.export.arithmetic import Calculation
from hiercred.tariff.frames import HOW_TO_READ
from hiercred.tariff.keys import UNLISTED, UNUSABLE, Columns, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan


def read_rows(plan: Plan | Calculation, data: Any, purpose: str) -> Columns:
    source = open_source(data)
    if is_lazy(source):
        raise DataError(
            f"{purpose} needs the rows, and will not collect a lazy source unasked. Pass rows in "
            "memory, or call price(source), which leaves the work to the engine."
        )
    return Columns(to_pandas(source, plan.columns))


def with_terms(plan: Plan, terms: Iterable[str]) -> Plan:
    """The plan in which any other table that has a default gives it to every row."""
    wanted = [terms] if isinstance(terms, str) else list(terms)
    optional = [name for name, table in plan.tables.items() if table.has_default]
    for name in wanted:
        if name not in optional:
            raise HiercredError(
                f"terms= chooses among the tables with a default ({preview(optional, 10) or 'none'}"
                f"), and {name!r} is not one.{nearest(name, optional)}"
            )
    defaults = {name: plan.tables[name].relativity[-1] for name in optional if name not in wanted}
    return replace(
        plan,
        base_rate=plan.base_rate * float(np.prod(list(defaults.values()))),
        tables={name: table for name, table in plan.tables.items() if name not in defaults},
    )


def find_lines(name: str, table: Lookup, rows: Columns, unseen: str = "parent") -> Codes:
    """Each row's line. A row that the table cannot price is refused."""
    lines = table.lines(rows)
    if len(lines) and lines.min() < 0:
        if (lines == UNUSABLE).any():
            _refuse_unusable(name, table, rows)
        remedy = "It has no default. Map them to listed levels, or add lines for them."
        _refuse_unlisted(name, table, rows, lines == UNLISTED, remedy)
    if unseen == "raise" and (lines == table.size).any():
        remedy = 'With unseen="parent" they get its default.'
        _refuse_unlisted(name, table, rows, lines == table.size, remedy)
    return lines


def _refuse_unusable(name: str, table: Lookup, rows: Columns) -> None:
    for key in table.keys:
        if (where := key.code(rows) == UNUSABLE).any():
            problem = (
                "missing, negative or infinite" if table.is_per_unit else "missing or infinite"
            )
            if rows.frame[key.column][where].isna().all():
                problem = "missing"
            remedy = "Fill them in or leave those rows out."
            if key.has_missing:
                problem = "negative or infinite" if table.is_per_unit else "infinite"
            elif rows.frame[key.column].isna().any():
                remedy += (
                    f" To price blanks, the table {name!r} needs a line with the key hc.MISSING, "
                    'which a fit with missing="level" gives it.'
                )
                if isinstance(key, Labels):
                    remedy += f" {HOW_TO_READ}"
            raise DataError(
                f"Values of {key.column!r} are {problem} in "
                f"{describe_rows(rows.frame.index, where)}. {remedy}"
            )


def _refuse_unlisted(name: str, table: Lookup, rows: Columns, where: Mask, remedy: str) -> NoReturn:
    key = table.keys[0]
    if len(table.keys) == 1 and isinstance(key, Labels):
        remedy += nearest(rows.frame[key.column][where].iloc[0], key.labels)
    raise DataError(
        f"The table {name!r} has not seen the levels of "
        f"{describe_rows(rows.frame.index, where)}: {shown_levels(table, rows, where)}. {remedy}"
    )


def premiums(
    plan: Plan,
    rows: Columns,
    unseen: str = "parent",
    *,
    quiet: bool = False,
    told: Told | None = None,
) -> Floats:
    """Each row's premium. Unless it is ``quiet``, it warns of the premiums that may be wrong."""
    premium, cautions = np.full(len(rows), plan.base_rate), Cautions(plan, rows, told)
    for name, table in plan.tables.items():
        lines = find_lines(name, table, rows, unseen)
        premium *= table.multipliers(rows, lines)
        if not quiet:
            cautions.read(name, lines)
    if not quiet:
        cautions.give()
    return premium


def stakes(plan: Plan, name: str, rows: Columns, weights: Floats) -> Floats:
    """The premium that each line of a table would bring in with a relativity of 1."""
    table = plan.tables[name]
    neutral = replace(table, relativity=np.ones(len(table.relativity)))
    others = premiums(replace(plan, tables={**plan.tables, name: neutral}), rows, quiet=True)
    return sum_by(table.lines(rows), weights * others, len(table.relativity))


def with_stakes(table: Lookup, rows: Columns, brought_in: Floats) -> Lookup:
    """The table with its stakes, from the premium that each row brings in. A zero has none."""
    of_lines = sum_by(table.lines(rows), brought_in, len(table.relativity))
    return replace(table, stakes=of_lines / np.where(table.relativity > 0, table.relativity, 1))


def explain(plan: Plan, rows: Columns, told: Told | None = None) -> pd.DataFrame:
    headings = distinct(plan.tables, {"base", "premium", "unseen"}, "table")
    parts = {"base": np.full(len(rows), plan.base_rate)}
    premium, defaulted, cautions = parts["base"].copy(), [], Cautions(plan, rows, told)
    for name, table in plan.tables.items():
        lines = find_lines(name, table, rows)
        parts[headings[name]] = table.multipliers(rows, lines)
        premium *= parts[headings[name]]
        defaulted.append(((lines == table.size).astype(np.int8), 2))
        cautions.read(name, lines)
    cautions.give()
    case, cases = combine(defaulted, len(rows))
    names = np.array(list(plan.tables), object)
    unseen = np.array([", ".join(names[flags == 1]) for flags in cases], object)[case]
    return pd.DataFrame(parts | {"premium": premium, "unseen": unseen}, rows.frame.index.copy())
