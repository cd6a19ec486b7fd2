"""Lines for the blank and for special values."""

import io
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hiercred as hc
from hiercred.columns.missing import MISSING
from tests.tariff.books import reloaded

AGE = pd.DataFrame(
    {
        "from": [None, 25, 0, -1, MISSING],
        "to": [25, None, 0, -1, MISSING],
        "relativity": [1.5, 1.0, 2.0, 3.0, 5.0],
    }
)
AREA = {"a": 1.0, "b": 1.1, MISSING: 1.3, None: 1.7}
GRID = pd.DataFrame(
    [
        ("a", None, 10, 1.0),
        ("a", 10, None, 2.0),
        ("a", 10, 10, 3.0),
        ("a", MISSING, MISSING, 4.0),
        (MISSING, None, None, 5.0),
        (MISSING, 10, 10, 6.0),
    ],
    columns=["area", "age_from", "age_to", "relativity"],
)
UNITS = pd.DataFrame({"per unit of": [MISSING, "cars"], "relativity": [3.0, 2.0]})


def forms(tariff):
    """The tariff, and what comes back from its tables and from its file."""
    return [tariff, hc.Tariff(tariff.base_rate, tariff.tables), reloaded(tariff)]


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, pd.NaT, MISSING])
def test_every_blank_takes_the_missing_line_and_not_the_default(blank):
    quotes = pd.DataFrame({"area": ["b", blank, "new", ""], "age": [blank, 30, 30, 30]})
    for tariff in forms(hc.Tariff(1, {"area": AREA, "age": AGE})):
        assert tariff.predict(quotes).tolist() == [5.5, 1.3, 1.7, 1.7]
        assert tariff.explain(quotes)["unseen"].tolist() == ["", "", "area", "area"]


@pytest.mark.parametrize(
    "labels", [[1, 2], [True, False], [0.5, 1.5], pd.to_datetime(["2020", "2021"]).tolist()]
)
def test_labels_of_any_type_may_have_a_missing_line(labels):
    for tariff in forms(hc.Tariff(1, {"x": {labels[0]: 2, MISSING: 3, labels[1]: 4}})):
        assert tariff.predict({"x": [labels[1], None, labels[0]]}).tolist() == [4, 3, 2]
        assert tariff.predict({"x": [np.nan]}).tolist() == [3]


def test_a_special_value_is_priced_apart_from_its_neighbours():
    quotes = {"age": [-2, -1, -0.5, -0.0, 1e-300, 25]}
    for tariff in forms(hc.Tariff(1, {"age": AGE})):
        assert tariff.predict(quotes).tolist() == [1.5, 3, 1.5, 2, 1.5, 1]
        assert tariff.tables["age"]["from"].tolist() == [-np.inf, 25, 0, -1, MISSING]
        assert "age = -1, age = 0" in repr(tariff)


def test_a_special_value_is_found_in_single_precision():
    table = pd.DataFrame({"from": [None, 0.1], "to": [None, 0.1], "relativity": [1, 2]})
    singles = np.array([0.1, 0.2], np.float32)
    for x in (singles, singles.astype(float)):
        assert hc.Tariff(1, {"x": table}).predict({"x": x}).tolist() == [2, 1]


def test_a_table_of_bands_comes_back_from_a_csv_file():
    text = hc.Tariff(1, {"age": AGE}).tables["age"].to_csv(index=False)
    tariff = hc.Tariff(1, {"age": pd.read_csv(io.StringIO(text))})
    assert tariff.predict({"age": [None, 0, 20, 30]}).tolist() == [5, 2, 1.5, 1]


def test_a_grid_has_lines_for_blanks_and_special_values():
    quotes = {"area": ["a"] * 4 + [None] * 2, "age": [9, 11, 10, None, 11, 10]}
    for tariff in forms(hc.Tariff(1, {"area:age": GRID})):
        assert tariff.predict(quotes).tolist() == [1, 2, 3, 4, 5, 6]
        with pytest.raises(hc.DataError, match="has not seen"):
            tariff.predict({"area": [None], "age": [None]})


def test_a_blank_counts_as_one_unit_at_its_own_relativity():
    for tariff in forms(hc.Tariff(1, {"per cars": UNITS})):
        assert tariff.predict({"cars": [4, None]}).tolist() == [8, 3]
        selected = tariff.select("per cars", values={MISSING: 7})
        assert selected.predict({"cars": [4, None]}).tolist() == [8, 7]
        with pytest.raises(hc.DataError, match="negative or infinite"):
            tariff.predict({"cars": [-1, None]})


def test_a_blank_has_no_price_without_its_line():
    tariff = hc.Tariff(1, {"area": {"a": 1, None: 2}, "age": AGE[:4]})
    for quote in ({"area": [None], "age": 30}, {"area": "a", "age": [None]}):
        with pytest.raises(hc.DataError, match=r"are missing.*hc\.MISSING"):
            tariff.predict(quote)
    with pytest.raises(hc.DataError, match="no level"):
        tariff.select("area", values={MISSING: 1.0})


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        (GRID[:5], "no line for the special value 10"),
        (pd.concat([GRID, GRID[3:4]]), "overlapping"),
        (GRID[2:4], "no band"),
        (GRID.assign(age_to=[10, None, 10, 3, None, 10]), "has an edge too"),
    ],
)
def test_faulty_lines_are_refused(table, problem):
    with pytest.raises(hc.DataError, match=problem):
        hc.Tariff(1, {"area:age": table})


def test_select_names_these_lines():
    tariff = hc.Tariff(1, {"area:age": GRID, "age": AGE})
    values = {("a", 10): 7, ("a", (10, np.inf)): 8, ("a", MISSING): 9, (MISSING, 3): 10}
    selected = tariff.select("area:age", values=values)
    assert selected.tables["area:age"]["relativity"].tolist() == [1, 8, 7, 9, 10, 6]
    assert selected.history["level"].tolist()[1:3] == [("a", 10.0), ("a", MISSING)]
    with pytest.raises(hc.DataError, match="no level"):
        tariff.select("age", values={None: 1.0})

    book = pd.DataFrame({"area": ["a", "a", None], "age": [None, 0, 30]})
    balanced = tariff.select("age", values={MISSING: 4.0}, data=book)
    assert balanced.predict(book).sum() == pytest.approx(27)
    assert balanced.predict(book)[0] == 16


def test_group_takes_the_blank_as_a_level():
    book = pd.DataFrame({"region": ["N", "N", "S", None], "town": [1, 2, 3, None]})
    tables = {"region": {"N": 1, "S": 2, MISSING: 3}, "town": {1: 1, 2: 1.2, MISSING: 2, None: 1}}
    for tariff in forms(hc.Tariff(1, tables).group("town", 3, data=book)):
        assert tariff.predict(book).tolist() == pytest.approx([1.1, 1.1, 2, 6])
    ages = pd.DataFrame({"age": [20, 30, 0, -1, None]})
    grouped = hc.Tariff(1, {"age": AGE}).group("age", 2, data=ages)
    assert grouped.predict(ages).tolist() == pytest.approx([1.5, 1.5, 1.5, 4, 4])


def test_a_near_miss_is_found_beside_a_blank():
    pairs = pd.DataFrame({"u": ["x", "x", None], "v": ["y", MISSING, None], "relativity": 2.0})
    with pytest.warns(hc.HiercredWarning, match="'X' resembles 'x'"):
        hc.Tariff(1, {"u:v": pairs}).predict({"u": ["X"], "v": [None]})


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sets(st.integers(-4, 4)), st.sets(st.integers(-4, 4)), st.randoms())
def test_lines_in_any_order_follow_the_written_rule(cuts, special, random):
    edges = [-np.inf, *sorted(cuts), np.inf]
    lines = [*pairwise(edges), *((v, v) for v in special), (MISSING, MISSING)]
    random.shuffle(lines)
    table = pd.DataFrame(lines, columns=["from", "to"]).assign(relativity=range(len(lines)))

    def by_hand(x):
        if x is None:
            return lines.index((MISSING, MISSING))
        if x in special:
            return lines.index((x, x))
        return lines.index((max(e for e in edges if e <= x), min(e for e in edges if e > x)))

    quotes = [None, *np.arange(-5, 5, 0.5)]
    for tariff in forms(hc.Tariff(1, {"x": table})):
        assert tariff.predict({"x": quotes}).tolist() == list(map(by_hand, quotes))
