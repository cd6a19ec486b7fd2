"""Every engine gives what pandas gives. These tests run the real engines."""

import os

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.portfolio import collect
from tests.examples import assert_same_fit, for_models, portfolio

DATA = portfolio(periods=12).assign(x=lambda d: d["x"].round(), t=lambda d: d["t"] // 3)
LAZY = ["polars-lazy", "duckdb", "spark"]
lazy = pytest.mark.parametrize("convert", LAZY, indirect=True)
every_engine = pytest.mark.parametrize("convert", ["polars", "arrow", *LAZY], indirect=True)


@pytest.fixture
def convert(request, tmp_path):
    def to_engine(data):
        table = pa.Table.from_pandas(data, preserve_index=False)
        if request.param == "spark":
            data.to_parquet(path := tmp_path / f"{len(os.listdir(tmp_path))}.parquet", index=False)
            return request.getfixturevalue("spark").read.parquet(str(path))
        return {
            "arrow": lambda: table,
            "polars": lambda: pl.from_arrow(table),
            "polars-lazy": lambda: pl.from_arrow(table).lazy(),
            "duckdb": lambda: duckdb.from_arrow(table),
        }[request.param]()

    return to_engine


def assert_same(fit, expected):
    assert_same_fit(fit, expected, rtol=1e-8)
    pd.testing.assert_frame_equal(fit.table("a"), expected.table("a"), rtol=1e-8)
    assert_allclose(fit.predict(DATA), expected.predict(DATA), rtol=1e-8)
    for name in ("llf", "deviance", "scale", "power"):
        assert (getattr(fit, name) or 0) == pytest.approx(getattr(expected, name) or 0, rel=1e-8)


@every_engine
@for_models(lambda model: model.name not in ("lmm-ar1", "glmc-cv"))
def test_the_estimates_are_those_from_pandas(model, convert):
    data = DATA.assign(
        w=DATA["w"].mask(DATA.index % 50 == 0, 0), y=DATA["y"].mask(DATA.index == 50)
    )
    fixed = "area + bs(x, df=4) + center(t) + offset(x / 9)" if model.covariates else None
    assert_same(model.fit(convert(data), fixed), model.fit(data, fixed))


@lazy
@pytest.mark.parametrize("function", [hc.glmc, hc.glmm])
def test_an_estimated_power_with_dropped_rows_and_a_computed_response(function, convert):
    loss = (DATA["y"] * DATA["w"]).mask(DATA.index % 3 == 0, 0)
    data = DATA.assign(**{"total loss": loss, "x": DATA["x"].mask(DATA.index == 1), "y": 0})
    fits = []
    for source in (convert(data), data):
        with pytest.warns(hc.HiercredWarning, match="Dropped 1 row"):
            fits.append(
                function(
                    "I(pmin(`total loss`, 300) / w) ~ x + (1 | a)",
                    source,
                    weights="w",
                    power="estimate",
                    missing="drop",
                )
            )
    assert_same(*fits)


@lazy
def test_true_is_one_in_the_responses_arithmetic(convert):
    data = DATA.assign(count=1.0 * (DATA["y"] > 30) + 1.0 * (DATA["x"] > 3))
    fit = hc.hierarchical("I((y > 30) + (x > 3)) ~ (1 | a)", convert(data))
    assert_allclose(fit.variances, hc.hierarchical("count ~ (1 | a)", data).variances, rtol=1e-8)


@lazy
def test_a_large_mean_costs_no_digits(convert):
    data = DATA.assign(y=DATA["y"] + 1e9)
    assert_allclose(
        hc.hierarchical("y ~ (1 | a/b)", convert(data)).variances,
        hc.hierarchical("y ~ (1 | a/b)", data).variances,
        rtol=1e-7,
    )


@every_engine
def test_errors_are_those_from_pandas(convert):
    def spoil(column, value):
        values = DATA[column].astype(str) if isinstance(value, str) else DATA[column]
        return DATA.assign(**{column: values.mask(DATA.index.isin([5, 90]), value)})

    faults = [
        ("w", -1),
        ("w", np.nan),
        ("w", np.inf),
        ("y", np.nan),
        ("y", np.inf),
        ("y", -1),
        ("y", 0),
    ]
    faults += [("a", None), ("x", np.nan), ("x", 0), ("y", "n/a"), ("w", "1,5"), ("x", "12%")]
    for data in [*(spoil(*fault) for fault in faults), DATA.assign(w=0.0), DATA.drop(columns="w")]:
        messages = []
        for source in (data, convert(data)):
            with pytest.raises(hc.DataError) as caught:
                hc.glmc("y ~ log(x) + (1 | a)", source, weights="w", power=2)
            # A lazy source has no row numbers, so the two point to the rows in different ways.
            messages.append(
                str(caught.value).replace("(index", "(for example").split("(for example")[0]
            )
        assert messages[0] == messages[1]


@lazy
def test_what_needs_the_rows_says_what_to_do(convert):
    source = convert(DATA)
    fit = hc.glmc("y ~ area + (1 | a/b)", source, weights="w", power=1.5)
    with pytest.raises(hc.HiercredError, match="Pass the data"):
        _ = fit.fittedvalues
    for needs_rows in (
        lambda: fit.predict(source),
        lambda: fit.to_statsmodels(source),
        lambda: hc.compare([fit], source),
        lambda: hc.lmm("y ~ (1 | a/b)", source, errors="ar1", period="t"),
    ):
        with pytest.raises(hc.DataError, match="will not collect"):
            needs_rows()
    with pytest.raises(hc.DataError, match="name of a column"):
        hc.hierarchical("y ~ (1 | a)", source, weights=DATA["w"])
    with pytest.raises(hc.FormulaError, match="Compute it as a column"):
        hc.hierarchical("np.tanh(y) ~ (1 | a)", source)
    pd.testing.assert_frame_equal(
        *(hc.balance_property(fit, data, by="t").table for data in (source, DATA))
    )


@lazy
def test_only_cells_come_back(convert, monkeypatch):
    monkeypatch.setattr(collect, "MAX_CELLS", 180)
    source = convert(DATA)
    assert hc.glmc("y ~ area + (1 | a/b)", source, weights="w", power=1.5).nobs == 720
    with pytest.raises(hc.DataError, match="more cells than the limit"):
        hc.glmc("y ~ w + (1 | a/b)", source, power=1.5)


def test_rows_that_do_not_compress_get_a_warning():
    with pytest.warns(hc.HiercredWarning, match="hardly compress"):
        hc.lmm("y ~ w + (1 | a)", pl.from_pandas(portfolio(periods=20)).lazy())


@pytest.mark.parametrize("convert", ["polars", "arrow"], indirect=True)
def test_frames_in_memory_have_fitted_values_and_can_be_priced(convert):
    data = convert(DATA)
    fit = hc.glmc("y ~ area + (1 | a/b)", data, weights=data["w"], power=1.5)
    assert_allclose(fit.predict(data), fit.fittedvalues)
    assert_allclose(fit.explain(data)["premium"], fit.predict(DATA))


def test_the_base_level_of_polars_categories():
    frame, order = pl.from_pandas(DATA[::-1]), ["town", "city", "rural"]
    for dtype, base in ((pl.Categorical, "city"), (pl.Enum(order), "town")):
        data = frame.with_columns(pl.col("area").cast(dtype))
        for source in (data, data.lazy()):
            assert hc.lmm("y ~ area + (1 | a)", source).rating_tables()["area"].index[0] == base


@every_engine
def test_awkward_names_types_and_gaps(convert):
    big = (DATA["a"].str[1:].astype("Int64") + 10**17).mask(DATA.index == 3)
    day = (pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(DATA["t"], "D")).dt.as_unit("us")
    data = DATA.assign(
        **{
            "veh.value": DATA["x"],
            "id": big,
            "cap": DATA["x"].mask(DATA.index < 2) * 20,
            "day": day,
        }
    )
    formula = "pmax(0, pmin(y, cap) - 5) ~ veh.value + C(day) + (1 | id)"
    source = convert(data)
    with pytest.warns(hc.HiercredWarning, match="Dropped 3 rows"):
        fit, expected = (hc.glmc(formula, d, power=1.5, missing="drop") for d in (source, data))
    assert_allclose(fit.params, expected.params, rtol=1e-8)
    pd.testing.assert_frame_equal(fit.table(), expected.table(), rtol=1e-8)
    if hasattr(source, "toPandas"):
        assert_allclose(
            fit.predict(source.drop("id").toPandas()[4:], terms=[]),
            expected.predict(data[4:], terms=[]),
        )


def test_arrow_dictionaries_and_indexes():
    order = ["town", "city", "rural"]
    table = pa.Table.from_pandas(DATA.astype({"area": pd.CategoricalDtype(order)}).set_index("a"))
    as_they_came = pa.table(
        {
            "y": DATA["y"],
            "a": DATA["a"],
            "area": pa.array(["z"] * 9 + list(DATA["area"][9:])).dictionary_encode(),
        }
    )
    enum = duckdb.from_arrow(pa.Table.from_pandas(DATA)).select(
        f"y, a, area::ENUM{tuple(order)} AS area"
    )
    for source, base in ((table, "town"), (as_they_came, "city"), (enum, "town")):
        assert hc.lmm("y ~ area + (1 | a)", source).rating_tables()["area"].index[0] == base
