"""Price an Arrow table in a real engine, with a tariff or a premium."""

import sqlite3
import uuid
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

LAZY = ["polars-lazy", "duckdb", "spark"]  # These call `price`, which knows the columns' types.
SQL = ["duckdb-sql", "duckdb-ansi", "sqlite", "postgresql", "postgresql-ansi", "spark-sql"]
EVERY = [*LAZY[:-1], *SQL]  # Spark's `price` runs the same SQL.
TYPED = [*LAZY, "duckdb-sql", "duckdb-ansi", "postgresql"]  # These have dates and decimals.

_POSTGRESQL_TYPES = {
    "bool": "boolean",
    "int8": "smallint",
    "int16": "smallint",
    "int32": "integer",
    "int64": "bigint",
    "float": "real",
    "double": "double precision",
    "date32": "date",
    "timestamp": "timestamp",
    "decimal128": "numeric",
}


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def premiums(engine, model, table, *, request=None):
    """The premiums in the order of the table's ``id``, with NaN for NULL."""
    result = _priced(engine, model, table, request)
    assert list(result.columns) == [*table.column_names, "premium"]
    assert sorted(result["id"]) == table["id"].to_pylist()
    return result.sort_values("id").iloc[:, -1].to_numpy(float, na_value=np.nan)


def _priced(engine, model, table, request):
    program, _, form = engine.partition("-")
    if program == "polars":
        return model.price(pl.from_arrow(table).lazy()).collect().to_pandas()
    dialect = "ansi" if form == "ansi" or program == "sqlite" else program
    if program == "sqlite":
        with closing(sqlite3.connect(":memory:")) as connection:
            table.to_pandas().to_sql("order", connection, index=False)
            return _fetch(connection.execute(model.to_sql("order", dialect)))
    if program == "duckdb":
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.register("order", table)
            if form:
                return connection.sql(model.to_sql("order", dialect)).df()
            return model.price(connection.sql('FROM "order"')).df()
    server = request.getfixturevalue(program)
    if program == "postgresql":
        with server.transaction(force_rollback=True):
            _create(server, table)
            return _fetch(server.execute(model.to_sql("order", dialect)))
    pq.write_table(table, path := request.getfixturevalue("tmp_path") / f"{uuid.uuid4()}.parquet")
    source = server.read.parquet(str(path))
    source.createOrReplaceTempView("order")
    result = server.sql(model.to_sql("order", dialect)) if form else model.price(source)
    return pd.DataFrame(result.collect(), columns=result.columns)


def _fetch(cursor):
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def _create(connection, table):
    def declared(field):
        kind = _POSTGRESQL_TYPES.get(str(field.type).split("[")[0].split("(")[0], "text")
        name = field.name.replace('"', '""')
        return f'"{name}" {"timestamptz" if getattr(field.type, "tz", None) else kind}'

    connection.execute(f'CREATE TABLE "order" ({", ".join(map(declared, table.schema))})')
    with connection.cursor().copy('COPY "order" FROM STDIN') as copy:
        for row in table.to_pylist():
            copy.write_row(list(row.values()))
