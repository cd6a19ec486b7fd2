"""Every engine and every dialect gives the premiums of `predict`. These run the real engines."""

import datetime
import decimal
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.engines import EVERY, TYPED, arrow
from tests.tariff.books import BONUS, MAKE, awkward_quotes, awkward_tariff, bands, by_hand

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Some labels get a table's default",
    "ignore:.*Values of .* the tariff's data",
    "ignore:.*The bands of .* whole numbers",
)


def test_predict_is_a_search_of_the_tables():
    tariff, quotes = awkward_tariff(), awkward_quotes()
    expected = by_hand(tariff.base_rate, tariff.tables, quotes)
    assert_allclose(tariff.predict(quotes), expected, rtol=1e-14, equal_nan=False)
    many = pd.concat([quotes] * 60)  # enough for the search by buckets
    assert_allclose(tariff.predict(many), np.tile(expected, 60), rtol=1e-14)


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_engines_agree_with_predict_and_give_null_where_it_refuses(run):
    tariff, quotes = awkward_tariff(), awkward_quotes()
    faults = [(name, None) for name in quotes.columns[1:]]
    faults += [("area", "moon"), ("from", 0.3), ("years", -1.0), ("x", np.inf), (BONUS, -np.inf)]
    faults += [(BONUS, np.nan), ("years", np.nan)]
    faulty = [quotes.iloc[:1].to_dict("records")[0] | {name: value} for name, value in faults]
    for row in faulty:
        with pytest.raises(hc.DataError):
            tariff.predict(pd.DataFrame([row]))
    table = pa.concat_tables([arrow(quotes), pa.Table.from_pylist(faulty, arrow(quotes).schema)])
    table = table.set_column(0, "id", pa.array(range(len(table))))
    expected = np.append(tariff.predict(quotes), [np.nan] * len(faults))
    assert_allclose(run(tariff, table), expected, rtol=1e-14)


@pytest.mark.parametrize("run", [name for name in EVERY if name != "spark-sql"], indirect=True)
def test_single_precision_and_small_integers_keep_their_side_of_an_edge(run):
    tariff = awkward_tariff()
    quotes = awkward_quotes().round({BONUS: 2, "x": 2})
    narrow = {
        BONUS: "float32",
        "x": "float32",
        "from": "float32",
        "age": "int8",
        "select": "float32",
    }
    expected = tariff.predict(quotes)
    assert_allclose(tariff.predict(quotes.astype(narrow)), expected, rtol=1e-14)
    assert_allclose(run(tariff, arrow(quotes.astype(narrow))), expected, rtol=1e-14)


@pytest.mark.parametrize("run", TYPED, indirect=True)
def test_dates_decimals_categories_and_large_numbers_match(run):
    days = [datetime.date(2025, 1, 1), datetime.date(2025, 7, 1)]
    tables = {
        "day": pd.DataFrame({"day": days, "relativity": [1, 2]}),
        "time": pd.DataFrame({"time": pd.to_datetime(days), "relativity": [1, 3]}),
        "excess": pd.DataFrame({"excess": [0.1, 2.5], "relativity": [1, 5]}),
        "area": pd.DataFrame({"area": ["a", "b", "unused"], "relativity": [1, 7, 9]}),
        "client": pd.DataFrame({"client": [2**60, 2**60 + 1], "relativity": [1, 11]}),
        "bonus": bands([0.7], [1, 13]),
        "flat": pd.DataFrame({"flat": [None], "relativity": [2]}),
    }
    quotes = {
        "id": [0, 1, 2],
        "day": [*days, days[0]],
        "time": [*days, days[0]],
        "excess": list(map(decimal.Decimal, ["0.10", "2.50", "0.10"])),
        "area": pa.array(["a", "b", "a"]).dictionary_encode(),
        "client": [2**60, 2**60 + 1, 2**60],
        "bonus": list(map(decimal.Decimal, ["0.69", "0.70", "0.69"])),
        "flat": [1.0, 2.0, None],
    }
    tariff, table = hc.Tariff(0.5, tables), pa.table(quotes)
    assert tariff.predict(table[:2]).tolist() == [1, 30030]
    assert_allclose(run(tariff, table), [1, 30030, np.nan])


@pytest.mark.parametrize("run", ["polars-lazy", "duckdb", "sqlite"], indirect=True)
def test_tens_of_thousands_of_levels(run):
    levels = np.arange(20_000)
    table = pd.DataFrame({"g": levels.astype(str), "h": levels % 7, "relativity": 1 + levels / 1e5})
    quotes = table[["g", "h"]].assign(id=levels).iloc[::199]
    premiums = run(hc.Tariff(1, {"g:h": table}), arrow(quotes))
    assert_allclose(premiums, table["relativity"].iloc[::199], rtol=1e-15)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame.copy, pl.from_pandas, arrow], ids=["pandas", "polars", "arrow"]
)
def test_a_table_in_memory_comes_back_in_its_kind_and_order(convert):
    tariff, quotes = awkward_tariff(), awkward_quotes()
    source = convert(quotes)
    priced = tariff.price(source, "rate")
    assert type(priced) is type(source) and source.shape == quotes.shape
    assert np.array_equal(priced["rate"].to_numpy(), tariff.predict(quotes))
    with pytest.raises(hc.DataError, match="column 'rate' already"):
        tariff.price(priced, "rate")
    with pytest.raises(hc.DataError, match="table 'area:age' has not seen.*moon"):
        tariff.price(convert(quotes.assign(area="moon")))


def test_a_lazy_source_is_not_read_until_it_is_asked():
    tariff, reads = awkward_tariff(), []

    def note(frame):
        reads.append(len(frame))
        return frame

    source = pl.from_pandas(awkward_quotes()).lazy().map_batches(note)
    priced = tariff.price(source)
    assert isinstance(priced, pl.LazyFrame) and not reads
    assert priced.collect()["id"].is_sorted()
    with pytest.raises(hc.DataError, match=r"price\(source\)"):
        tariff.predict(source)


def test_two_prices_on_one_connection_stay_apart():
    connection, tariff = duckdb.connect(), hc.Tariff(1, {"x": bands([5], [2, 3])})
    low, high = (tariff.price(connection.sql(f"SELECT {x} AS x")) for x in (1, 9))
    assert hc.Tariff(7, {}).price(low, "old").fetchall() == [(1, 2.0, 7.0)]
    assert high.fetchall() == [(9, 3.0)]


@pytest.mark.parametrize("lazily", [lambda d: pl.from_pandas(d).lazy(), duckdb.from_df])
@pytest.mark.parametrize("change", [{"select": "1"}, {MAKE: 7}, {"age": "25"}])
def test_a_column_of_another_type_is_refused(lazily, change):
    with pytest.raises(hc.DataError, match="another type"):
        awkward_tariff().price(lazily(awkward_quotes().assign(**change)))


@pytest.mark.parametrize(
    ("connect", "dialect"), [(sqlite3.connect, "ansi"), (duckdb.connect, "duckdb")]
)
def test_a_collation_that_ignores_case_repeats_no_row(connect, dialect):
    with pytest.warns(hc.HiercredWarning, match="differ only in case"):
        tariff = hc.Tariff(1, {"g": pd.Series({"a": 2, "A": 3})})
    with closing(connect(":memory:")) as connection:
        connection.execute("CREATE TABLE quotes (g VARCHAR COLLATE NOCASE)")
        connection.execute("INSERT INTO quotes VALUES ('A')")
        assert connection.execute(tariff.to_sql("main.quotes", dialect)).fetchall() == [("A", 3)]


def test_what_sql_cannot_say_is_refused():
    with pytest.raises(hc.HiercredError, match="'postgresql'"):
        awkward_tariff().to_sql("quotes", "postgres")
    with pytest.raises(hc.HiercredError, match="null character"):
        hc.Tariff(1, {"g": pd.Series({"a\0": 2})}).to_sql("quotes")
    assert "E'back\\\\slash'" in awkward_tariff().to_sql("quotes", "postgresql")
