"""Tables that a user brings in, and tariffs that are saved."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hiercred as hc
from hiercred.io.envelope import checksum
from hiercred.tariff import storage
from hiercred.tariff.keys import Bands
from tests.tariff.books import awkward_quotes, awkward_tariff, bands, book, motor_tariff


def labels(keys="abc", relativity=(1, 2, 3)):
    return pd.DataFrame({"g": list(keys), "relativity": relativity})


def edges(start, end):
    return pd.DataFrame({"from": start, "to": end, "relativity": 1.0})


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (edges([0, 10, 19], [10, 20, 30]), "overlapping bands in rows 1, 2"),
        (edges([0, 10, 21], [10, 20, 30]), "gap in its bands after row 1"),
        (edges([0, 10, 30], [10, 30, 20]), "runs backward in row 2"),
        (edges([None, None], [5, None]), "overlapping bands in rows 0, 1"),
        (edges([0, "10"], [10, 20]), "text in place of a number for 'from' .* in row 1"),
        (
            edges([0, 10, 0], [10, None, 10]).assign(h=list("aab")).iloc[:, [3, 0, 1, 2]],
            "gap .* row 2",
        ),
        (edges([0], [1]).drop(columns="to"), "both 'from' and 'to'"),
        (labels("aba"), "repeated key in rows 0, 2: 'a'"),
        (labels(["a", None, None]), "repeated default .* rows 1, 2"),
        (labels([1, "2", 3]), "number read as text for 'g' in row 1"),
        (labels(relativity=[1, None, 3]), "missing relativity in row 1"),
        (labels(relativity=[1, 2, -3]), "negative relativity in row 2"),
        (labels(relativity=[np.inf, 2, 3]), "infinite relativity in row 0"),
        (labels(relativity=["1", "2,5", "3"]), r"text .* \('2,5'\) in row 1"),
        (labels(relativity=["1", "2", "3"]), "text .* rows 0, 1, 2"),
        (labels().assign(h=["x", None, "y"])[["g", "h", "relativity"]], "blank key in row 1"),
        (labels().rename(columns={"relativity": "Relativity"}), "Did you mean 'Relativity'"),
        (labels()[["relativity"]], "which columns it reads"),
        (labels()[:0], "no rows"),
        (3, "cannot be read"),
    ],
)
def test_a_faulty_table_is_named_with_its_row(table, cause):
    with pytest.raises(hc.DataError, match=f"The table 'g' .*{cause}"):
        hc.Tariff(100, {"g": table})


@pytest.mark.parametrize("base_rate", [0, -1, np.nan, np.inf, "100", None, True])
def test_the_base_rate_is_a_positive_number(base_rate):
    with pytest.raises(hc.HiercredError, match="base_rate"):
        hc.Tariff(base_rate, {})


@pytest.mark.parametrize(
    "tables",
    [
        {"g": labels()},
        {"Territory": labels()},
        {"g": labels().set_index("g")},
        {"g": labels().assign(exposure=5, note="x")[["exposure", "relativity", "g", "note"]]},
        {"g": pl.from_pandas(labels())},
        {"g": pd.Series({"c": 3, "a": 1})},
    ],
)
def test_the_usual_forms_of_a_table(tables):
    assert hc.Tariff(10, tables).predict({"g": ["c", "a"]}).tolist() == [30, 10]


def test_bands_may_come_in_any_order_and_the_outer_ones_are_open():
    table = pd.DataFrame({"from": [25, 18, 60], "to": [60, 25, 99], "relativity": [2, 1, 3]})
    tariff = hc.Tariff(1, {"age": table})
    assert tariff.predict({"age": [0, 24.9, 25, 60, 200]}).tolist() == [1, 1, 2, 3, 3]
    assert tariff.tables["age"]["from"].tolist() == [25, -np.inf, 60]


def test_a_tariff_shares_nothing_with_its_tables():
    table = labels(relativity=[1.0, 2.0, 3.0])
    tariff = hc.Tariff(1, {"g": table})
    for outside in (table, tariff.tables["g"]):
        outside.loc[0] = ["z", 9.0]
    pd.testing.assert_frame_equal(tariff.tables["g"], labels(relativity=[1.0, 2.0, 3.0]))


@given(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=30, unique=True))
def test_the_search_by_buckets_is_the_plain_search(cuts):
    key = Bands("x", np.unique(cuts))
    x = np.concatenate([key.edges, np.nextafter(key.cuts, -np.inf), key.cuts.astype("float32")])
    assert np.array_equal(key.of(np.resize(x, 70_000))[: len(x)], key.of(x))


def selected():
    return motor_tariff(decimals=2).select("make", bounds=(0.9, 1.1), data=book())


def grouped():
    tariff = selected().select("area", values={"city": 1.1}).group("make:model", 4, data=book())
    return tariff.select("make:model", values={None: 1.2}, bounds=(None, 1.3), data=book())


def annotated():
    table = bands([1], [1, 2]).assign(note=["young", None], n=[3, 4])
    return hc.Tariff(1, {"x": table})


@pytest.mark.parametrize(
    ("make", "data"),
    [(selected, book), (grouped, book), (awkward_tariff, awkward_quotes), (annotated, book)],
)
@pytest.mark.filterwarnings("ignore:Some labels get a table's default")
def test_a_saved_tariff_comes_back_whole(make, data):
    tariff = make()
    tariff.save("tariff.json")
    loaded = hc.load("tariff.json")
    assert loaded.predict(data()).equals(tariff.predict(data()))
    assert (str(loaded), loaded.to_sql("t")) == (str(tariff), tariff.to_sql("t"))
    assert loaded.history.equals(tariff.history) and loaded._target() == tariff._target()
    assert storage.write(loaded._plan) == storage.write(tariff._plan)
    for name, table in tariff.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name].fillna(np.nan), table.fillna(np.nan))


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (["base_rate"], None),
        (["base_rate"], -1),
        (["origin", "load"], "high"),
        (["tables", 0, "relativity", "values", 0], -1),
        (["tables", 0, "relativity", "shape"], [2]),
        (["tables", 0, "first", "values", 0], 7),
        (["tables", 0, "first", "values", 0], 1),
        (["tables", 0, "keys", 0, "kind"], "code"),
        (["tables", 1, "keys", 0, "cuts", "values", 0], 1e9),
        (["tables", 1, "name"], "area"),
        (["selections", 0, "lines", "values", 0], 99),
        (["coverage", 0, "data", "values", 0], 1e9),
        (["bounds", 0, "table"], "nothing"),
    ],
)
def test_a_damaged_file_is_refused_even_with_a_fresh_checksum(place, value):
    selected().save(path := Path("tariff.json"))
    document = json.loads(path.read_text())
    holder = document["tariff"]
    for step in place[:-1]:
        holder = holder[step]
    holder[place[-1]] = value
    path.write_text(json.dumps(document | {"sha256": checksum(document["tariff"])}))
    with pytest.raises(hc.HiercredError, match="damaged|repeated key"):
        hc.load(path)


def test_a_dict_of_relativities_is_a_table():
    tariff = hc.Tariff(100, {"area": {"city": 1.5, "rural": 0.5, None: 2}})
    assert tariff.predict({"area": ["rural", "city", "sea"]}).tolist() == [50, 150, 200]


@pytest.mark.parametrize("make", [dict, lambda d: pd.Series(d.values(), pd.Index(d, dtype=object))])
def test_a_long_integer_stays_exact_beside_the_default(make):
    tariff = hc.Tariff(100, {"fleet": make({20240000000000017: 1.5, None: 1})})
    assert tariff.predict({"fleet": [20240000000000017, 20240000000000016]}).tolist() == [150, 100]
    again = hc.Tariff(100, tariff.tables)
    assert again.predict({"fleet": [20240000000000017]}).tolist() == [150]


def test_a_long_integer_that_has_become_a_float_is_refused():
    table = pd.DataFrame({"fleet": [20240000000000017, None], "relativity": [1.5, 1]})
    with pytest.raises(hc.DataError, match="too long for a float.* row 0"):
        hc.Tariff(100, {"fleet": table})
    with pytest.raises(hc.DataError, match="too long to be exact"):
        hc.Tariff(100, {"fleet": {20240000000000017: 1.5, None: 1}}).predict(table[:1])


@pytest.mark.parametrize("weights", [["light", "heavy"], [1000, 2000]])
def test_a_column_named_weight_is_a_key(weights):
    table = pd.DataFrame({"body": ["van", "bus"], "weight": weights, "relativity": [2, 3]})
    tariff = hc.Tariff(1, {"vehicle": table})
    assert tariff.predict(table).tolist() == [2, 3]
    with pytest.raises(hc.DataError, match="has not seen"):
        tariff.predict(table.assign(weight=weights[::-1]))
    named = hc.Tariff(1, {"body:weight": table[["body", "relativity", "weight"]]})
    assert list(named.tables["body:weight"]) == ["body", "weight (level)", "relativity"]
    alone = hc.Tariff(1, {"vehicle": table.drop(columns="body").assign(weight=[0.5, 1.5])})
    assert alone.predict({"weight": [1.5]}).tolist() == [3]


def test_a_weight_that_is_an_amount_stays_a_detail():
    table = labels().assign(weight=[10.5, 3.25, 7.0])[["g", "weight", "relativity"]]
    assert hc.Tariff(1, {"g": table}).predict({"g": ["b"]}).tolist() == [2]


def test_the_errors_say_how_to_read_a_level_called_none():
    text = "g,relativity\nNone,2\nNA,3\n,1\n"
    with pytest.raises(hc.DataError, match="keep_default_na=False"):
        hc.Tariff(1, {"g": pd.read_csv(io.StringIO(text))})
    table = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    tariff = hc.Tariff(1, {"g": table})
    assert tariff.predict({"g": ["None", "NA", "new"]}).tolist() == [2, 3, 1]
    with pytest.raises(hc.DataError, match="keep_default_na=False"):
        tariff.predict(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("start", ["2024-01-01", pd.Timestamp("2024-01-01"), 20240101, None])
@pytest.mark.parametrize("table", [labels(), bands([1, 2], [1, 2, 3])])
def test_dates_of_validity_after_the_relativity_are_details(table, start):
    name, quote = ("g", "b") if "g" in table else ("x", 1.5)
    tariff = hc.Tariff(1, {name: table.assign(valid_from=start, valid_to=None)})
    assert tariff.predict({name: [quote]}).tolist() == [2]
    assert list(tariff.tables[name])[-2:] == ["valid_from", "valid_to"]


def test_bands_after_the_relativity_are_keys_if_the_table_needs_them():
    table = labels("aab").assign(x_from=[None, 5, None], x_to=[5, None, None])
    assert hc.Tariff(1, {"g": table}).predict({"g": "a", "x": [4, 5]}).tolist() == [1, 2]


@pytest.mark.parametrize(
    "text", ["g,relativity\n1,2\n,\n2,3\n,\n,\n", "g,,relativity\n1,,2\n2,,3\n"]
)
def test_empty_rows_and_columns_are_skipped(text):
    tariff = hc.Tariff(1, {"g": pd.read_csv(io.StringIO(text))})
    assert tariff.predict({"g": [2, 1]}).tolist() == [3, 2]


@pytest.mark.parametrize("right", [True, False])
@pytest.mark.parametrize("form", [lambda s: s, lambda s: s.to_frame(), lambda s: s.reset_index()])
def test_the_intervals_of_pandas_cut_are_bands(form, right):
    ages = pd.Series([19, 25, 25.5, 40, 41, 70], name="age")
    cut = pd.cut(ages, [18, 25, 40, 99], right=right)
    relativity = pd.Series([3.0, 2, 1], cut.cat.categories.rename("age"), name="relativity")
    by_band = cut.map(relativity).astype(float).rename("relativity")
    tariff = hc.Tariff(1, {"age": form(by_band.groupby(cut, observed=True).mean())})
    assert tariff.predict({"age": ages}).tolist() == by_band.tolist()
    assert tariff.predict({"age": cut}).tolist() == by_band.tolist()
    assert tariff.select("age", values={cut[2]: 9}).predict({"age": [30]}).tolist() == [9]
    with pytest.raises(hc.DataError, match="has not seen"):
        tariff.predict({"age": pd.cut(ages, [18, 99])})


def test_each_level_has_its_own_outer_edges():
    table = pd.DataFrame(
        {
            "g": list("aabb"),
            "from": [18, 25, 21, 30],
            "to": [25, 99, 30, 80],
            "relativity": [1, 2, 3, 4],
        }
    )
    quotes = {"g": list("aaabbbb"), "age": [5, 25, 120, 19, 29, 30, 90]}
    assert hc.Tariff(1, {"g:age": table}).predict(quotes).tolist() == [1, 2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize(
    "table", [pd.read_csv(io.StringIO(labels().to_csv())), labels().reset_index()]
)
def test_a_stray_index_is_named(table):
    with pytest.raises(hc.DataError, match=f"{table.columns[0]!r} .* looks like an index"):
        hc.Tariff(1, {"g": table})
