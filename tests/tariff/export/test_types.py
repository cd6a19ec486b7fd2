"""One rule for types in all engines, which is that of `predict`."""

import datetime
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyspark.errors import PySparkException

import hiercred as hc
from tests.engines import EVERY, LAZY, SQL
from tests.tariff.books import bands

pytestmark = pytest.mark.filterwarnings("ignore:Some labels get a table's default")

REFUSALS = (duckdb.Error, sqlite3.Error, psycopg.Error, PySparkException, hc.DataError)
DAY = datetime.datetime(2025, 1, 1)
ZONED = DAY.replace(tzinfo=datetime.UTC)


def listing(*labels):
    """A tariff that prices the labels at 2, 3 and so on, and any other at 1."""
    relativities = [*range(2, len(labels) + 2), 1]
    table = {"g": pd.Series([*labels, None], dtype=object), "relativity": relativities}
    return hc.Tariff(1, {"g": pd.DataFrame(table)})


def quotes(*values):
    return pa.table({"id": range(len(values)), "g": list(values)})


BANDED = hc.Tariff(1, {"g": bands([0.5], [2, 3])})
PER_UNIT = hc.Tariff(2, {"per g": pd.DataFrame({"per unit of": ["g"], "relativity": 1})})
MISMATCHES = {
    "text on integers": (listing("01", "1"), [1, 2]),
    "text on doubles": (listing("1"), [1.0, 2.0]),
    "text on Booleans": (listing("True"), [True, False]),
    "numbers on text": (listing(1), ["1", "01", "x"]),
    "bands on text": (BANDED, ["1", "0,5", ""]),
    "units on text": (PER_UNIT, ["", "0,5", "1"]),
    "dates on zoned times": (listing(DAY), [ZONED]),
}


@pytest.mark.parametrize("run", [*LAZY, *SQL], indirect=True)
def test_a_column_of_another_kind_has_no_price(run, request):
    engine = request.node.callspec.params["run"]
    for name, (tariff, values) in MISMATCHES.items():
        with pytest.raises(hc.DataError):
            tariff.predict(quotes(*values))
        if "zoned" in name and (engine.startswith("spark") or engine.endswith("ansi")):
            continue  # Spark's times are on the session's clock, and ANSI cannot ask for a type.
        if engine in LAZY:
            with pytest.raises(hc.DataError, match="another type"):
                run(tariff, quotes(*values))
        else:
            try:
                premiums = run(tariff, quotes(*values))
            except REFUSALS:
                continue
            assert np.isnan(premiums).all(), name


def test_text_in_a_numeric_column_of_sqlite_has_no_price():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("CREATE TABLE quotes (g REAL)")
        connection.execute("INSERT INTO quotes VALUES (''), ('0,5'), (0.5)")
        for tariff, premium in [(PER_UNIT, 1), (BANDED, 3), (listing(0.5), 2)]:
            priced = connection.execute(tariff.to_sql("quotes")).fetchall()
            assert [row[-1] for row in priced] == [None, None, premium]


@pytest.mark.parametrize("run", LAZY, indirect=True)
def test_lazy_prices_are_those_of_predict_for_unusual_labels(run):
    mixed = listing(1, 2.5, "many")
    cases = [
        (listing(1.5, np.inf), [np.inf, 1.5, -np.inf, np.nan], [3, 2, 1, np.nan]),
        (BANDED, [True, False, None], [3, 2, np.nan]),
        (PER_UNIT, [True, False], [2, 0]),
        (mixed, [1.0, 2.5, 7.0], [2, 3, 1]),
        (mixed, [1, 7], [2, 1]),
        (mixed, ["many", "few", "1"], [4, 1, np.nan]),
        (listing(True, "unknown"), [True, False], [2, 1]),
        (listing(), [1.0, np.nan], [1, np.nan]),
        (listing(ZONED), [ZONED, ZONED.replace(hour=1)], [2, 1]),
    ]
    for tariff, values, expected in cases:
        table, has_price = quotes(*values), ~np.isnan(expected)
        assert_allclose(tariff.predict(table.filter(has_price)), np.array(expected)[has_price])
        if not has_price.all():
            with pytest.raises(hc.DataError):
                tariff.predict(table.filter(~has_price))
        assert_allclose(run(tariff, table), expected)


@pytest.mark.parametrize("run", ["duckdb-sql", "sqlite", "postgresql"], indirect=True)
def test_infinite_and_mixed_labels_in_sql(run):
    assert_allclose(run(listing(1.5, np.inf), quotes(np.inf, 1.5, 2.0)), [3, 2, 1])
    assert_allclose(run(listing(1, "many"), quotes("many", "few")), [3, 1])
    assert_allclose(run(listing(1, "many"), quotes(1, 7)), [2, np.nan])


@pytest.mark.parametrize("dialect", ["postgresql", "ansi"])
@pytest.mark.parametrize("labels", [["city  ", "rural ", "suburb"], ["city", "rural", "suburb"]])
def test_a_char_column_matches_its_labels_with_or_without_padding(postgresql, dialect, labels):
    with postgresql.transaction(force_rollback=True):
        postgresql.execute("CREATE TABLE quotes (g CHAR(6))")
        postgresql.execute("INSERT INTO quotes VALUES ('city'), ('rural'), ('suburb'), ('moon')")
        priced = dict(postgresql.execute(listing(*labels).to_sql("quotes", dialect)).fetchall())
    assert priced == {"city  ": 2, "rural ": 3, "suburb": 4, "moon  ": 1}


def test_enums_are_text_and_a_domain_is_its_base_type(postgresql):
    with postgresql.transaction(force_rollback=True):
        postgresql.execute("CREATE TYPE area AS ENUM ('1'); CREATE DOMAIN zone AS integer")
        postgresql.execute("CREATE VIEW areas AS SELECT '1'::area AS g")
        postgresql.execute("CREATE VIEW zones AS SELECT 1::zone AS g")
        for view, premium in [("areas", 2), ("zones", None)]:
            assert (
                postgresql.execute(listing("1").to_sql(view, "postgresql")).fetchone()[1] == premium
            )


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_trailing_spaces_count_in_ordinary_text(run):
    assert_allclose(run(listing("a ", "b"), quotes("a ", "b", "a", "b ")), [2, 3, 1, 1])


@pytest.mark.parametrize("run", SQL, indirect=True)
def test_a_table_that_has_the_new_column_fails(run):
    table = quotes(1.0).append_column("premium", pa.array([1.0]))
    with pytest.raises(REFUSALS, match="(?i)ambiguous"):
        run(BANDED, table)


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_line_breaks_in_names_and_labels(run):
    names = ["two\nlines", "a\r\nb", "form\x0cfeed\u2028"]
    tables = {names[0]: bands([1], [2, 3]), names[1]: {"x\ry": 5}, names[2]: bands([1], [1, 7])}
    table = pa.table({"id": [0], names[0]: [1], names[1]: ["x\ry"], names[2]: [2.0]})
    assert_allclose(run(hc.Tariff(1, tables), table), [105])


@pytest.mark.parametrize("run", ["polars-lazy", "duckdb", "postgresql", "spark"], indirect=True)
def test_single_precision_units_are_the_decimals_that_they_stand_for(run):
    table = pa.table({"id": [0], "g": pa.array([0.7], pa.float32())})
    assert run(PER_UNIT, table).tolist() == PER_UNIT.predict(table).tolist() == [1.4]


def test_sql_for_many_bands_amends_each_cut_that_single_precision_falls_short_of():
    cuts = np.arange(1, 40_000) / 1000
    query = hc.Tariff(1, {"g": bands(cuts, np.arange(40_000))}).to_sql("quotes")
    assert query.count("<>") == (cuts.astype(np.float32) < cuts).sum()
