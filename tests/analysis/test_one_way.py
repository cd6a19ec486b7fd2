"""One-way tables, against pandas' sums and statsmodels' robust errors."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio()
ROWS = {"response": "y", "weights": "w"}


def mean_by(values, *keys):
    return (DATA["w"] * values).groupby(list(keys)).sum() / DATA["w"].groupby(list(keys)).sum()


def test_the_experience_alone():
    table = hc.one_way([], DATA, "area", alpha=0.1, **ROWS)
    assert list(table.columns) == ["weight", "observed", "lower", "upper"]
    assert_allclose(table["weight"], DATA.groupby("area")["w"].sum())
    for area, rows in DATA.groupby("area"):
        mean = smf.wls("y ~ 1", rows, weights=rows["w"]).fit(cov_type="HC1")
        assert_allclose(table.loc[area].iloc[1:], [*mean.params, *mean.conf_int(0.1).iloc[0]])
    for members, data in ((None, DATA), ({}, pl.from_pandas(DATA))):
        assert_allclose(hc.one_way(members, data, "area", alpha=0.1, **ROWS), table)


def test_members_by_two_columns():
    fit = hc.glm("y ~ x", DATA, weights="w", power=1)
    table = hc.one_way({"fit": fit, "weight": "x"}, DATA, ["t", "area"], bins={"t": [4]})
    keys = DATA["t"] >= 4, DATA["area"]
    assert table.index[0] == (pd.Interval(-np.inf, 4, "left"), "city")
    for column, values in (("observed", "y"), ("weight (member)", "x")):
        assert_allclose(table[column], mean_by(DATA[values], *keys))
    assert_allclose(table["fit"], mean_by(fit.fittedvalues, *keys))
    city = table.plot().axes[0].lines[0]
    assert_allclose(city.get_ydata(), table.xs("city", level="area")["observed"])
    neutral = hc.one_way("x", DATA, "area", neutral=True, **ROWS)
    assert neutral["weight"] @ neutral["x"] == pytest.approx(DATA["w"] @ DATA["y"])


@pytest.mark.parametrize(
    "column",
    [
        DATA["x"],
        DATA["t"].astype("Int64"),
        DATA["area"],
        DATA["area"].astype("category"),
        DATA["a"] + DATA["b"],
        (DATA["t"] > 4).astype("boolean"),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.index.to_series(), unit="D"),
    ],
    ids=["floats", "integers", "text", "category", "many", "flags", "dates"],
)
def test_blanks_are_the_last_level(column):
    is_blank = DATA.index % 7 == 0
    data = DATA.assign(c=column.mask(is_blank))
    table = hc.one_way([], data, "c", **ROWS)
    assert table.index[-1] is hc.MISSING
    assert table.loc[hc.MISSING, "observed"] == pytest.approx(mean_by(DATA["y"], is_blank)[True])
    assert table.plot().axes[0].get_xticklabels()[-1].get_text() == "Missing"
    both = hc.one_way([], data, ["area", "c"], **ROWS)
    assert both.xs(hc.MISSING, level="c")["weight"].sum() == pytest.approx(table["weight"].iloc[-1])
    assert "Missing" in [text.get_text() for text in both.plot().axes[0].get_legend().get_texts()]


def test_an_empty_string_is_a_label_and_bands_of_text_have_their_order():
    rows = {"y": [1, 2, 3, 4], "g": ["", None, "a", ""], "age": ["10+", "2", "6-7", "3"]}
    assert list(hc.one_way([], rows, "g", response="y").index) == ["", "a", hc.MISSING]
    assert list(hc.one_way([], rows, "age", response="y")["observed"]) == [2, 4, 3, 1]


@pytest.mark.parametrize(("days", "period"), [(1, "M"), (3, "Q"), (10, "Y")])
def test_dates_go_by_the_finest_period_that_gives_few_levels(days, period):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days * DATA.index.to_series(), unit="D")
    for column in (dates, dates.dt.strftime("%Y-%m-%d"), dates.dt.tz_localize("UTC")):
        table = hc.one_way([], DATA.assign(day=column), "day", **ROWS)
        pd.testing.assert_series_equal(
            table["observed"], mean_by(DATA["y"], dates.dt.to_period(period)), check_names=False
        )


def test_a_thin_level_does_not_set_the_scale():
    data = DATA.assign(area=DATA["area"].mask(DATA.index == 0, "moon"))
    data.loc[0, ["y", "w"]] = 1e4, 0.01
    ax = hc.one_way([], data, "area", **ROWS).plot().axes[0]
    assert ax.get_ylim()[1] < 100
    assert ax.collections[-1].get_offsets()[:, 0].tolist() == [1]


def test_it_behaves_as_a_dataframe():
    table = hc.one_way([], DATA, "area", **ROWS)
    assert type(table.table) is type(table.round(2)) is pd.DataFrame
    assert pickle.loads(pickle.dumps(table)).plot().axes[0].get_title("left") == "Observed by area"


@given(
    st.lists(
        st.tuples(
            st.none() | st.integers(-40, 40),
            st.sampled_from([None, "", "a", "b"]),
            st.floats(0, 1e3),
            st.floats(0.01, 10),
        ),
        min_size=1,
        max_size=60,
    ),
    st.sampled_from([["x"], ["g"], ["x", "g"], ["g", "x"]]),
)
def test_no_exposure_and_no_loss_is_lost(rows, by):
    data = pd.DataFrame(rows, columns=["x", "g", "y", "w"]).astype({"x": float})
    table = hc.one_way([], data, by, **ROWS)
    assert table.index.is_unique
    assert table["weight"].sum() == pytest.approx(data["w"].sum())
    assert table["weight"] @ table["observed"] == pytest.approx(data["w"] @ data["y"])
    assert ((table["lower"] <= table["observed"]) & (table["observed"] <= table["upper"])).all()


@pytest.mark.parametrize(
    ("by", "options", "message"),
    [
        (["a", "b", "t"], ROWS, "one column or two"),
        ("aera", ROWS, "Did you mean 'area'"),
        ("area", {}, "Pass response="),
        ("area", {"bins": 3, **ROWS}, "holds no numbers"),
        ("x", {"bins": {"t": 3}, **ROWS}, "bins names 't'"),
    ],
)
def test_bad_input(by, options, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.one_way([], DATA, by, **options)
