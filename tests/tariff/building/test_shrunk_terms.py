"""Each shrunk term is one exact table."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.tariff.books import book, by_hand

BOOK = book()


def fitted(terms, data=BOOK):
    with quietly(hc.HiercredWarning):
        return hc.glm(f"frequency ~ {terms}", data, weights="exposure", power=1.3)


@pytest.mark.parametrize(
    ("terms", "tables"),
    [
        ("shrink(make)", ["make"]),
        ("shrink(age) + shrink(log(value), k=5)", ["age", "value"]),
        ("shrink(age, cuts=c(10, 30.5, 60, 90), shape='increasing')", ["age"]),
        ("area + shrink(area, make) + shrink(bonus, area)", ["area", "area:make", "bonus:area"]),
        ("I(age > 30) + shrink(factor(age)) + shrink(age, x)", ["age", "age (shrunk)", "age:x"]),
        ("shrink(factor(bonus)) + shrink(bonus)", ["bonus", "bonus (shrunk)"]),
        ("shrink(I(area == 'city'), cut(x, c(-1, 0.3, 2)))", ["area:x"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The tariff has not seen")
def test_a_shrunk_term_is_exact_between_the_rows_and_for_new_levels(terms, tables):
    fit, rng = fitted(terms), np.random.default_rng(0)
    tariff = hc.Tariff.from_fits(fit, BOOK)
    assert list(tariff.tables) == tables
    assert max(map(len, tariff.tables.values())) <= 12 * 12 + 1
    quotes = BOOK[:300].assign(
        make=lambda d: d["make"].mask(d.index % 3 == 0, "new"),
        age=rng.integers(34, 162, 300) / 2,
        bonus=rng.integers(50, 120, 300) / 100,
        x=rng.integers(0, 101, 300) / 100,
    )
    with quietly(hc.HiercredWarning):
        expected = fit.predict(quotes)
    assert_allclose(tariff.predict(quotes), expected, rtol=1e-12)
    assert_allclose(hc.Tariff(tariff.base_rate, tariff.tables).predict(quotes), expected, 1e-12)
    priced = tariff.price(duckdb.from_df(quotes.reset_index())).df().sort_values("index")
    assert_allclose(priced["premium"], expected, rtol=1e-12)


def test_a_new_level_gets_the_relativity_one_and_rounding_leaves_no_gap_in_the_bands():
    fit = fitted("shrink(make) + shrink(age) + shrink(age, make)")
    tariff = hc.Tariff.from_fits(fit, BOOK, decimals=1)
    with pytest.warns(hc.HiercredWarning, match="has not seen 'new'"):
        parts = tariff.explain(BOOK[:1].assign(make="new"))
    assert parts[["make", "age:make", "unseen"]].values.tolist() == [[1, 1, "make, age:make"]]
    assert len(tariff.tables["make"]) == 9
    assert hc.Tariff(tariff.base_rate, tariff.tables).predict(BOOK).equals(tariff.predict(BOOK))


def test_the_shrunk_terms_of_two_parts_share_a_table():
    parts = {
        "a": fitted("shrink(make) + shrink(age, k=4)", BOOK[BOOK["make"] != "make 0"]),
        "b": fitted("shrink(make) + shrink(age, k=7)"),
    }
    tariff = hc.Tariff.from_fits(parts, BOOK)
    with quietly(hc.HiercredWarning):
        product = parts["a"].predict(BOOK) * parts["b"].predict(BOOK)
    assert list(tariff.tables) == ["make", "age"]
    assert_allclose(by_hand(tariff.base_rate, tariff.tables, BOOK), product, rtol=1e-12)


def test_rating_tables_list_each_cell_with_its_weight():
    fit = fitted("shrink(make) + shrink(age) + shrink(age, area)")
    tables, parts = fit.rating_tables(), fit.explain(BOOK)
    for term, keys in {"shrink(make)": ["make"], "shrink(age, area)": ["age", "area"]}.items():
        lines = tables[term].reset_index()
        rows = BOOK.assign(age=pd.cut(BOOK["age"], tables["shrink(age)"].index).astype(object))
        joined = rows.merge(lines.astype(dict.fromkeys(keys, object)), how="left", on=keys)
        assert_allclose(joined["relativity"], parts[term], rtol=1e-12)
        assert_allclose(joined["weight"], joined.groupby(keys)["exposure"].transform("sum"))
        assert "not listed" in tables[term].attrs["rule"]
