"""Every engine gives a blank its Missing line, and a special value its own."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.engines import EVERY, LAZY, TYPED
from tests.tariff.books import bands
from tests.tariff.export.blank_cases import QUOTES, TARIFF, expected_premiums


def table_of(**columns):
    return pa.table({"id": range(len(next(iter(columns.values())))), **columns})


@pytest.mark.parametrize("run", EVERY, indirect=True)
def test_blanks_and_special_values_get_their_lines(run):
    rows = [
        row | {name: np.nan for name in ("age", "years") if row[name] is None and k % 2}
        for k, row in enumerate(QUOTES)
    ]
    table = pa.Table.from_pylist([{"id": k} | row for k, row in enumerate(rows)])
    expected = expected_premiums()
    has_price = ~np.isnan(expected)
    assert_allclose(TARIFF.predict(table.filter(has_price)), expected[has_price], rtol=1e-14)
    assert_allclose(run(TARIFF, table), expected, rtol=1e-14)


@pytest.mark.parametrize("run", TYPED, indirect=True)
def test_a_blank_is_found_among_labels_of_each_type(run):
    day = datetime.date(2025, 1, 31)
    labels = {"day": day, "flag": False, "share": 0.1, "count": 0}
    tables = {name: {label: 1, hc.MISSING: 2, None: 100} for name, label in labels.items()}
    tables |= {"alone": {hc.MISSING: 3, None: 1}}
    apart = pd.DataFrame({"from": [0.1], "to": [0.1], "relativity": [5]})
    tables["single"] = pd.concat([bands([0.5], [1, 7]).astype(float), apart])
    quotes = table_of(
        day=[day, None, None],
        flag=[False, None, None],
        share=pa.array([0.1, np.nan, None], pa.float32()),
        count=pa.array([0, None, None], pa.int8()),
        alone=["", None, None],
        single=pa.array([0.1, 0.11, 0.5], pa.float32()),
    )
    assert hc.Tariff(1, tables).predict(quotes).tolist() == [5, 48, 336]
    assert run(hc.Tariff(1, tables), quotes).tolist() == [5, 48, 336]


@pytest.mark.parametrize("run", LAZY, indirect=True)
def test_a_column_that_is_all_blank_may_have_any_type(run):
    blanks = table_of(
        make=[np.nan, None],
        area=pa.array([None, None], pa.int32()),
        age=pa.array([None, None], pa.string()),
        years=pa.array([None, None], pa.string()),
        doors=[3, 5],
    )
    assert_allclose(run(TARIFF, blanks), TARIFF.predict(blanks), rtol=1e-14)
    with pytest.raises(hc.DataError, match="'make' has another type"):
        run(TARIFF, blanks.set_column(1, "make", pa.array([np.nan, 1.0])))


@pytest.mark.parametrize("run", ["polars-lazy", "duckdb", "duckdb-sql", "spark"], indirect=True)
def test_a_long_decimal_on_an_edge_is_in_the_band_that_starts_there(run):
    edges = [Decimal(k) / 100 for k in range(9_990, 10_090)]
    cuts, steps = list(map(float, edges)), np.arange(1, len(edges) + 1)
    tables = {"x": bands(cuts, [0, *steps]), "y": dict(zip(cuts, steps, strict=True))}
    column = pa.array(edges, pa.decimal128(38, 18))
    assert_allclose(run(hc.Tariff(1, tables), table_of(x=column, y=column)), steps**2)
