"""Add the premium to a table of any library. A lazy source is priced by its own engine."""

from __future__ import annotations

import uuid
from typing import Any

import pandas as pd

from hiercred.columns.labels import kinds
from hiercred.errors import DataError, HiercredError
from hiercred.portfolio.table import check_columns, column_names, is_lazy, open_source
from hiercred.tariff import pricing
from hiercred.tariff.export import sql
from hiercred.tariff.export.dialects import DIALECTS
from hiercred.tariff.export.listing import plain_labels
from hiercred.tariff.keys import Key, Labels
from hiercred.tariff.plan import Plan


def price(plan: Plan, data: Any, name: str) -> Any:
    source = open_source(data)
    check_name(name, column_names(source), ignore_case=is_lazy(source))
    if is_lazy(source):
        return _price_lazily(plan, source, name)
    premiums = pricing.premiums(plan, pricing.read_rows(plan, data, "price"))
    if isinstance(source, pd.DataFrame):
        return source.assign(**{name: premiums})
    import narwhals.stable.v2 as nw

    column = nw.new_series(name, premiums, backend=source.implementation)
    return source.with_columns(column).to_native()


def check_name(name: str, columns: list[Any], ignore_case: bool) -> None:
    if not isinstance(name, str) or not name:
        raise HiercredError(f"name must be the name of the new column, not {name!r}.")
    fold = str.casefold if ignore_case else str
    if taken := [column for column in columns if fold(str(column)) == fold(name)]:
        raise DataError(
            f"The data have a column {taken[0]!r} already. Call the new one something else, as in "
            'name="new_premium".'
        )


def _price_lazily(plan: Plan, source: Any, name: str) -> Any:
    check_columns(source, plan.columns)
    schema = source.collect_schema()
    for table_name, table in plan.tables.items():
        for key in table.keys:
            _check_type(table_name, key, schema[key.column])
    engine, native = source.implementation, source.to_native()
    if engine.is_polars():
        from hiercred.tariff.export.polars_query import add_premium

        return add_premium(plan, native, name)
    # SQL can name a source only as a view. Each call makes a new view, so that it replaces none.
    view = f"hiercred_{uuid.uuid4().hex}"
    if engine.is_duckdb():
        return native.query(view, sql.select(plan, view, name, DIALECTS["duckdb"]))
    if engine.is_spark_like():
        native.createTempView(view)  # Spark Connect reads the view later, so it is not dropped.
        return native.sparkSession.sql(sql.select(plan, view, name, DIALECTS["spark"]))
    raise DataError(
        f"price cannot run in {engine}. Its engines are Polars, DuckDB and Spark; for another, use "
        "to_sql."
    )


def _check_type(table: str, key: Key, dtype: Any) -> None:
    """Refuse a column of another kind than the key's: 1 and "1" would quietly not match."""
    import narwhals.stable.v2 as nw

    if dtype.is_numeric():
        held = "numbers"
    elif dtype == nw.Boolean:
        held = "true or false"
    elif dtype in (nw.String, nw.Categorical, nw.Enum):
        held = "text"
    elif dtype in (nw.Date, nw.Datetime):
        held = "dates"
    elif dtype == nw.Unknown:  # such as a column of nulls, or a UUID: the engine will judge
        return
    else:
        held = str(dtype)
    wanted = kinds(plain_labels(key)) if isinstance(key, Labels) else {"numbers"}
    if wanted and held not in wanted:
        raise DataError(
            f"Column {key.column!r} has another type than in the table {table!r}: that has "
            f"{wanted.pop()}, and the column holds {held}. Cast the column."
        )
