"""A price does not depend on how a column is stored, in the fit or in predict."""

import decimal
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.columns.dtypes import written_decimals
from hiercred.portfolio import collect

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": RNG.integers(0, 20, 600), "t": RNG.integers(0, 6, 600)})
DATA["y"] = 5 + 0.3 * DATA["t"] + DATA["g"] % 4 + RNG.normal(size=600)
SIZES = ["low", "medium", "high"]
SIZE = pd.cut(DATA["t"], [-1, 1, 3, 5], labels=SIZES)
DAY = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"] * 40, "D")


def pandas_as(dtype):
    return lambda values: DATA.assign(v=values.astype(dtype))


def polars_as(dtype):
    return lambda values: pl.from_pandas(DATA.assign(v=values)).cast({"v": dtype})


def arrow_as(kind):
    def store(values):
        listed = values.tolist()
        array = pa.array(listed, kind) if kind == pa.string_view() else pa.array(listed).cast(kind)
        return DATA.assign(v=pd.arrays.ArrowExtensionArray(array))

    return store


def as_decimals(values):
    return DATA.assign(v=[decimal.Decimal(str(value)) for value in values])


FLOATS = [*map(pandas_as, ("float64", "float32", "Float32", object)), as_decimals]
FLOATS += [arrow_as(pa.float32()), polars_as(pl.Float32)]
TEXTS = [*map(pandas_as, (object, "string", "category")), polars_as(pl.Categorical)]
TEXTS += [arrow_as(pa.string_view()), arrow_as(pa.dictionary(pa.int8(), pa.string()))]
ORDERED = [pandas_as(SIZE.dtype), polars_as(pl.Enum(SIZES))]
DATES = [pandas_as(f"datetime64[{unit}]") for unit in ("s", "us", "ns")]
DATES += [polars_as(pl.Date), arrow_as(pa.date32()), lambda values: DATA.assign(v=values.dt.date)]
# name -> the values, terms of them, the types for the fit, and further ones for predict
CASES = {
    "decimals": (
        (DATA["t"] * 0.1 + 0.55).round(2),
        ["I(v <= 0.85)", "cut(v, c(0.5, 0.65, 0.85, 2))", "C(v, Treatment(0.85))", "bs(v, df=3)"],
        FLOATS,
        [pandas_as("category"), pandas_as(str)],
    ),
    "counts": (
        DATA["t"],
        ["I(v %in% 2:3)", "interaction(v, v > 9, drop=T)", "as.numeric(factor(v^2))", "poly(v, 2)"],
        [*FLOATS, pandas_as("int8"), pandas_as("UInt64"), polars_as(pl.Int128)],
        [pandas_as("category"), pandas_as(str)],
    ),
    "text": (
        SIZE.astype(str),
        ["v", "I(v == 'low')", "I(v > 'low')", "as.numeric(factor(v))"],
        TEXTS,
        ORDERED,
    ),
    "ordered": (SIZE.astype(str), ["I(v > 'low')", "as.numeric(v)"], ORDERED, TEXTS),
    "dates": (
        DAY,
        ["scale(v)", "cr(v, df=3, constraints='center')", "as.numeric(v)", "I(v > '2024-03-21')"],
        DATES,
        [pandas_as(str), lambda values: DATA.assign(v=values.dt.tz_localize("UTC"))],
    ),
}


@cache
def fitted(case, term, stored):
    values, _, types, _ = CASES[case]
    return hc.lmm(f"y ~ {term} + (1 | g)", types[stored](values))


@settings(max_examples=120)
@given(st.sampled_from(list(CASES)), st.data())
def test_any_type_for_the_fit_and_any_for_predict_give_one_price_or_a_refusal(case, draws):
    values, terms, types, others = CASES[case]
    term = draws.draw(st.sampled_from(terms))
    fit = fitted(case, term, draws.draw(st.integers(0, len(types) - 1)))
    store = draws.draw(st.sampled_from([*types, *others]))
    fit.save("fit.json")
    try:
        prices = hc.load("fit.json").predict(store(values)[:4])
    except hc.DataError as error:
        assert store in others and case not in ("text", "ordered")
        assert "another type" in str(error)
    else:
        assert_allclose(prices, fitted(case, term, 0).fittedvalues[:4], rtol=1e-6)


@pytest.mark.parametrize(
    "source",
    [
        DATA.assign(s=SIZE),
        DATA.assign(s=SIZE.cat.as_unordered()),
        pl.from_pandas(DATA.assign(s=SIZE.astype(str))).cast({"s": pl.Enum(SIZES)}).lazy(),
    ],
    ids=["ordered", "category", "enum"],
)
def test_categories_compare_in_their_own_order(source):
    fit = hc.lmm("y ~ I(s > 'low') + (1 | g)", source)
    assert fit.params.iloc[1] == pytest.approx(0.673, abs=5e-4)
    with pytest.raises(hc.DataError, match="has not seen"):
        fit.predict({"s": "huge", "g": 1})
    with pytest.raises(hc.FormulaError, match="Did you mean 'low'"):
        hc.lmm("y ~ I(s > 'lwo') + (1 | g)", source)


def test_a_smooth_keeps_the_order_and_the_unit_of_its_argument():
    data = DATA.assign(s=pd.Categorical(DATA["t"], [5, 0, 1, 2, 3, 4]), day=DAY.dt.as_unit("ns"))
    new = data.assign(s=DATA["t"], day=DAY.dt.as_unit("s"))
    for term in ("s(as.numeric(s))", "s(scale(day))"):
        fit = hc.glm(f"y ~ {term}", data, power=2)
        fit.save("fit.json")
        assert_allclose(hc.load("fit.json").predict(new), fit.fittedvalues)


def test_numpys_dates_and_durations_can_be_compared():
    data = DATA.assign(day=DAY, age=DAY - DAY.min())
    for term in ("day > np.datetime64('2024-03-21')", "age > np.timedelta64(80, 'D')"):
        assert (
            hc.lmm(f"y ~ I({term}) + (1 | g)", data).llf
            == hc.lmm("y ~ I(t > 2) + (1 | g)", data).llf
        )


def test_hours_are_read_in_the_time_zone_of_the_fit():
    times = (pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"], "h")).dt.tz_localize("UTC")
    fit = hc.lmm("y ~ I(time.dt.hour) + (1 | g)", DATA.assign(time=times))
    assert_allclose(
        fit.predict(DATA.assign(time=times.dt.tz_convert("Asia/Tokyo"))), fit.fittedvalues
    )


@given(st.integers(-999_999, 999_999), st.integers(0, 12))
def test_a_single_gives_back_the_decimal_that_was_written(digits, places):
    written = float(f"{digits}e-{places}")
    assert written_decimals(np.array([written], np.float32))[0] == written


def test_a_threshold_holds_in_a_long_column_of_singles():
    b = np.append(0.85, RNG.uniform(0, 1, 19_999).round(6))
    data = pd.DataFrame({"b": b, "y": 1 + (b <= 0.85) + RNG.random(len(b))})
    fit = hc.glm("y ~ I(b <= 0.85)", data, power=2)
    assert fit.predict(data.astype({"b": "float32"})).equals(fit.fittedvalues)


def test_nan_in_an_arrow_column_of_labels_is_missing():
    groups = pa.array(DATA["g"].mask(DATA.index < 3).to_numpy(), from_pandas=False)
    data = DATA.assign(g=pd.arrays.ArrowExtensionArray(groups))
    with pytest.raises(hc.DataError, match=r"'g' \(3\) are missing"):
        hc.hierarchical("y ~ (1 | g)", data)


def test_a_frame_with_arrow_categories_and_views_fits():
    DATA.assign(s=SIZE, w=1.0 * (DATA.index > 0)).to_parquet("data.parquet")
    data = pd.read_parquet("data.parquet", dtype_backend="pyarrow")
    views = pd.arrays.ArrowExtensionArray(pa.array(map(str, DATA["g"]), pa.string_view()))
    fit = hc.lmm("y ~ s + (1 | h)", data.assign(h=views, unused=views), weights="w")
    expected = hc.lmm("y ~ s + (1 | g)", DATA.assign(s=SIZE)[1:])
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.fittedvalues[1:], expected.fittedvalues, rtol=1e-6)


def test_int128_labels_keep_every_digit():
    frame = pl.from_pandas(DATA).cast({"g": pl.Int128})
    frame = frame.with_columns(pl.col("g") + pl.lit(str(10**30)).cast(pl.Int128))
    for source in (frame, frame.lazy()):
        assert hc.hierarchical("y ~ (1 | g)", source).table().index[1] == 10**30 + 1


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP"])
def test_an_infinite_date_is_refused_by_its_name(kind):
    source = duckdb.from_df(DATA).select(f"y, if(t > 2, 'infinity', '2024-01-01')::{kind} AS ends")
    with pytest.raises(hc.DataError, match="'ends' holds a date that is infinite"):
        hc.hierarchical("y ~ (1 | ends)", source)


ENGINES = pytest.mark.parametrize(
    "store",
    [pd.DataFrame, pl.from_pandas, lambda data: pl.from_pandas(data).lazy(), duckdb.from_df],
    ids=["pandas", "polars", "lazy", "duckdb"],
)


@ENGINES
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:The fitted value is NaN for 3 rows")
def test_only_rows_that_are_empty_in_every_column_are_left_out(store, weights):
    data = DATA.assign(w=DATA["t"] + 1.0).reindex(range(-1, 602))
    fit = hc.hierarchical("y ~ (1 | g)", store(data), weights=weights)
    expected = hc.hierarchical("y ~ (1 | g)", data.dropna(), weights=weights)
    assert_allclose([fit.nobs, *fit.variances], [600, *expected.variances])
    data.loc[601, "t"] = 1
    with pytest.raises(hc.DataError, match="missing.* in 1 row"):
        hc.hierarchical("y ~ (1 | g)", store(data), weights=weights)


@pytest.mark.parametrize("store", [lambda data: pl.from_pandas(data).lazy(), duckdb.from_df])
@pytest.mark.parametrize(("rows", "is_too_many"), [(2000, True), (1001, True), (1000, False)])
def test_cells_are_counted_before_they_are_collected(store, rows, is_too_many, monkeypatch):
    monkeypatch.setattr(collect, "MAX_CELLS", 1000)
    monkeypatch.setattr(collect, "_SAMPLE", 100)
    counts, count = [], collect._has_too_many
    monkeypatch.setattr(
        collect, "_has_too_many", lambda keys: counts.append(count(keys)) or counts[-1]
    )
    groups = np.repeat(np.arange(rows), 2)
    source = store(pd.DataFrame({"g": groups, "y": groups % 7 + RNG.random(2 * rows)}))
    if is_too_many:
        with pytest.raises(hc.DataError, match="more cells than the limit of 1,000"):
            hc.hierarchical("y ~ (1 | g)", source)
    else:
        assert hc.hierarchical("y ~ (1 | g)", source).nobs == 2000
    assert counts == [is_too_many]
