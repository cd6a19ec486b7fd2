"""Tables that a user brings in, and tariffs that are saved."""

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
            edges([0, 10, 0], [10, 20, 10]).assign(h=list("aab")).iloc[:, [3, 0, 1, 2]],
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


def annotated():
    table = bands([1], [1, 2]).assign(note=["young", None], n=[3, 4])
    return hc.Tariff(1, {"x": table})


@pytest.mark.parametrize(
    ("make", "data"), [(selected, book), (awkward_tariff, awkward_quotes), (annotated, book)]
)
def test_a_saved_tariff_comes_back_whole(make, data):
    tariff = make()
    tariff.save("tariff.json")
    loaded = hc.load("tariff.json")
    assert loaded.predict(data()).equals(tariff.predict(data()))
    assert (str(loaded), loaded.to_sql("t")) == (str(tariff), tariff.to_sql("t"))
    assert loaded.history.equals(tariff.history) and loaded._target() == tariff._target()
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
