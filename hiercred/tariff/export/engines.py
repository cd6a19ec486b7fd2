"""Add the premium to a table of any library. A lazy source is priced by its own engine."""

from __future__ import annotations

import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.labels import kinds
from hiercred.columns.numbers import NUMERIC_KINDS
from hiercred.errors import DataError, HiercredError, choose
from hiercred.portfolio.table import (
    check_columns,
    column_names,
    is_lazy,
    open_source,
    to_pandas,
)
from hiercred.tariff import pricing
from hiercred.tariff.export import sql
from hiercred.tariff.export.arithmetic import Arithmetic, Calculation
from hiercred.tariff.export.dialects import DIALECTS
from hiercred.tariff.export.listing import BLANKS, BOOLEANS, DATES, NUMBERS, TEXT, ZONED, Held
from hiercred.tariff.keys import Columns, Key, Labels
from hiercred.tariff.plan import Plan


@dataclass(frozen=True)
class OneTariff:
    """The `Calculation` of a tariff on its own."""

    plan: Plan

    @property
    def plans(self) -> list[Plan]:
        return [self.plan]

    @property
    def columns(self) -> list[str]:
        return self.plan.columns

    @property
    def other_keys(self) -> list[Key]:
        return []

    @property
    def optional(self) -> set[str]:
        return set(self.plan.columns) - columns_without_blanks(self.plan)

    def premiums(self, rows: Columns) -> Floats:
        return pricing.premiums(self.plan, rows)

    def express(self, arithmetic: Arithmetic) -> Any:
        return arithmetic.tariff("", self.plan)


def columns_without_blanks(plan: Plan) -> set[str]:
    """The columns that some table reads without a Missing line."""
    return {key.column for t in plan.tables.values() for key in t.keys if not key.has_missing}


def price(calculation: Calculation, data: Any, name: str) -> Any:
    source = open_source(data)
    _check_name(name, column_names(source), ignore_case=is_lazy(source))
    if is_lazy(source):
        return _price_lazily(calculation, source, name)
    premiums = calculation.premiums(Columns(to_pandas(source, calculation.columns)))
    if isinstance(source, pd.DataFrame):
        return source.assign(**{name: premiums})
    import narwhals.stable.v2 as nw

    column = nw.new_series(name, premiums, backend=source.implementation)
    return source.with_columns(column).to_native()


def to_sql(calculation: Calculation, table: str | Sequence[str], dialect: str, name: str) -> str:
    choose("dialect", dialect, DIALECTS)
    _check_name(name, calculation.columns, ignore_case=True)
    chosen = DIALECTS[dialect]
    return sql.select(calculation, sql.table_name(table, chosen), name, chosen)


def _check_name(name: str, columns: list[Any], ignore_case: bool) -> None:
    if not isinstance(name, str) or not name:
        raise HiercredError(f"name must be the name of the new column, not {name!r}.")
    fold = str.casefold if ignore_case else str
    if taken := [column for column in columns if fold(str(column)) == fold(name)]:
        raise DataError(
            f"The data have a column {taken[0]!r} already. Call the new one something else, as in "
            'name="new_premium".'
        )


def _price_lazily(calculation: Calculation, source: Any, name: str) -> Any:
    check_columns(source, calculation.columns)
    held = _check_types(calculation, source)
    engine, native = source.implementation, source.to_native()
    if engine.is_polars():
        from hiercred.tariff.export.polars_query import add_premium

        return add_premium(calculation, native, name, held)
    # SQL can name a source only as a view. Each call makes a new view, so that it replaces none.
    view = f"hiercred_{uuid.uuid4().hex}"
    if engine.is_duckdb():
        dialect = DIALECTS["duckdb"]
        schema = source.collect_schema()
        if not any(schema[column].is_decimal() for column in calculation.columns):
            dialect = replace(dialect, exact="{0}")  # A shorter query is quicker to plan.
        return native.query(view, sql.select(calculation, view, name, dialect, held))
    if engine.is_spark_like():
        native.createTempView(view)  # Spark Connect reads the view later, so it is not dropped.
        return native.sparkSession.sql(sql.select(calculation, view, name, DIALECTS["spark"], held))
    raise DataError(
        f"price cannot run in {engine}. Its engines are Polars, DuckDB and Spark; for another, use "
        "to_sql."
    )


def _check_types(calculation: Calculation, source: Any) -> Held:
    """Refuse a column that `predict` would refuse for its type, and give the columns' kinds."""
    schema, is_spark = source.collect_schema(), source.implementation.is_spark_like()
    held = {column: kind for column in calculation.columns if (kind := _kind(schema[column]))}

    def check(column: str, wanted: Collection[str], reader: str) -> None:
        if is_spark and held.get(column) == ZONED and ZONED not in wanted:
            held[column] = DATES  # Spark's toPandas() gives the session's clock, without a zone.
        if not wanted or held.get(column, BLANKS) in (*wanted, BLANKS):
            return
        if column in calculation.optional and _is_all_blank(source, column):
            held[column] = BLANKS
        else:
            raise DataError(
                f"Column {column!r} has another type than {reader}: that takes "
                f"{' or '.join(sorted(wanted))}, and the column holds {held[column]}. Cast the "
                "column."
            )

    for plan in calculation.plans:
        for name, table in plan.tables.items():
            for key in table.keys:
                check(key.column, _wanted(key), f"in the table {name!r}")
    for key in calculation.other_keys:
        check(key.column, _wanted(key), "the premium's formula needs")
    return held


def _is_all_blank(source: Any, name: str) -> bool:
    """This reads the column, so it is asked only of one that would otherwise be refused."""
    import narwhals.stable.v2 as nw

    column = nw.nth(column_names(source).index(name))
    values = source.select(column.alias("value")).drop_nulls()
    if values.collect_schema()["value"].is_float():
        values = values.filter(~nw.col("value").is_nan())
    return not len(values.head(1).collect())


def _wanted(key: Key) -> Collection[str]:
    """No engine has a type for labels such as intervals, so a column must hold them as text."""
    if not isinstance(key, Labels):
        return NUMERIC_KINDS
    typed = (NUMBERS, BOOLEANS, DATES, ZONED)
    return {kind if kind in typed else TEXT for kind in kinds(key.labels)}


def _kind(dtype: Any) -> str | None:
    """Name a column's type as `kind_of` names its values."""
    import narwhals.stable.v2 as nw

    if dtype.is_numeric():
        return NUMBERS
    if dtype == nw.Boolean:
        return BOOLEANS
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        return TEXT
    if dtype in (nw.Date, nw.Datetime):
        return ZONED if getattr(dtype, "time_zone", None) else DATES
    # The engine must judge a type that narwhals does not know, such as a column of nulls.
    return None if dtype == nw.Unknown else str(dtype)
