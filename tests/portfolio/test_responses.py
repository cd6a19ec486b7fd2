"""A computed response means the same in every engine, whatever gaps and zeros it meets."""

import duckdb
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.formula.syntax.parse import parse
from hiercred.portfolio.response import with_response
from hiercred.portfolio.table import evaluate_response
from tests.examples import quietly

UNARY = ["-({})", "!({})", "{} %in% c(0, 2)", "round({})", "round({}, 1)", "log({}, 2)"]
UNARY += ["log({})", "log1p({})", "log10({})", "exp({})", "sqrt({})", "abs({})", "sign({})"]
UNARY += ["floor({})", "ceiling({})", "trunc({})"]
SIGNS = ["+", "-", "*", "/", "/", "^", "%%", "%/%", ">", "<=", "==", "!=", "&", "|"]
BINARY = [f"({{}}) {sign} ({{}})" for sign in SIGNS]
BINARY += ["pmin({}, {})", "pmax({}, {})", "ifelse({}, {}, 3)", "np.minimum({}, {})"]
EXPRESSIONS = st.recursive(
    st.sampled_from(["u", "v", "n", "u / v", "0", "2", "0.1", "log(2)", "Inf"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=4,
)
VALUES = [0.0, 0.0, 1.0, -1.0, 2.0, 0.5, -2.5, 1000.0, None, np.nan]
DOUBLES, COUNTS = (
    st.lists(st.sampled_from(values), min_size=12, max_size=12)
    for values in (VALUES, [0, 0, 1, 2, 3, None])
)
EDGES = [0.0, 1.0, -1.0, 0.1, 0.5, 2.5, -3.0, 1000.0, 1e300, np.inf, -np.inf, np.nan, None]
PAIRS = pa.table(
    {
        "row": range(len(EDGES) ** 2),
        "u": pa.array([u for u in EDGES for _ in EDGES], pa.float64()),
        "v": pa.array(EDGES * len(EDGES), pa.float64()),
    }
)


def outcome(formula, source, missing):
    """The rows, the collective and the premiums; or the refusal, up to where it points to rows."""
    try:
        with quietly(hc.HiercredWarning), np.errstate(all="ignore"):
            fit = hc.hierarchical(
                formula, source, missing=missing, variances={"g": 1.0, "Residual": 1.0}
            )
    except hc.HiercredError as error:
        return type(error), str(error).replace("(index", "(for example").split("(for example")[0]
    return [fit.nobs, fit.mean, *fit.table()["observed"]]


def assert_same_outcome(formula, table, sources, missing="drop"):
    expected = outcome(formula, table.to_pandas(), missing)
    for source in sources:
        actual = outcome(formula, source, missing)
        if isinstance(expected, list) and isinstance(actual, list):
            assert_allclose(actual, expected, rtol=1e-9, atol=1e-9, err_msg=formula)
        else:
            assert actual == expected, formula


@settings(max_examples=30)
@given(EXPRESSIONS, DOUBLES, DOUBLES, COUNTS, st.sampled_from(["drop", "drop", "raise"]))
def test_engines_give_the_same_fit_or_the_same_refusal(expression, u, v, n, missing):
    doubles = {"u": pa.array(u, pa.float64()), "v": pa.array(v, pa.float64())}
    table = pa.table({"g": list("abc") * 4, **doubles, "n": pa.array(n, pa.int64())})
    sources = [pl.from_arrow(table), pl.from_arrow(table).lazy(), duckdb.from_arrow(table)]
    assert_same_outcome(f"I({expression}) ~ (1 | g)", table, sources, missing)


def in_spark(spark, table, path):
    pq.write_table(table, path)
    return spark.read.parquet(str(path))


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("operation", [*UNARY, *dict.fromkeys(BINARY)])
def test_each_operation_on_awkward_numbers(engine, operation):
    source = pl.from_arrow(PAIRS).lazy() if engine == "polars" else duckdb.from_arrow(PAIRS)
    assert_as_in_memory(source, operation)


def assert_as_in_memory(source, operation):
    response = parse(f"I({operation.format('u', 'v')}) ~ 1", ["u", "v"]).response
    inputs = {name: nw.col(name) for name in response.columns}
    rows, y = with_response(nw.from_native(source), response, inputs)
    actual = rows.select("row", y=y).collect().sort("row")["y"].to_numpy()
    assert_allclose(
        actual, evaluate_response(PAIRS.to_pandas(), response), 1e-13, 0, True, operation
    )


@pytest.mark.parametrize("engine", ["spark"])
def test_spark_gives_the_same_in_ansi_mode(engine, spark, tmp_path):
    table = pa.table(
        {
            "g": list("abc") * 4,
            "u": pa.array([*VALUES, 3.0, 7.0], pa.float64()),
            "v": pa.array([0.0, 2.0, 0.0, 0.1, 0.0, 3.0, -2.0, 1.0, 1.0, 1.0, None, 2.0]),
        }
    )
    source, before = (
        in_spark(spark, table, tmp_path / "t"),
        spark.conf.get("spark.sql.ansi.enabled"),
    )
    spark.conf.set("spark.sql.ansi.enabled", "true")
    try:
        for response in (
            "pmin(u / v, 5000) * log(2)",
            "u %% v + u %/% v",
            "pmax(log(u), -3) + (sqrt(v) > 1) + floor(pmin(1 / v, 9))",
        ):
            assert_same_outcome(f"I({response}) ~ (1 | g)", table, [source])
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)


@pytest.mark.parametrize("engine", ["spark"])
def test_spark_times_in_a_zone_that_only_java_names(engine, spark, tmp_path):
    days = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(np.arange(12) % 3, "D")
    table = pa.table({"day": days.as_unit("us"), "y": np.arange(12.0) % 3 * 9 + np.arange(12) % 2})
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "GMT+1")
    try:
        fit = hc.hierarchical("y ~ (1 | day)", in_spark(spark, table, tmp_path / "t"))
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    assert fit.table().index[0] == pd.Timestamp("2024-01-01 01:00")


@pytest.mark.parametrize("lazily", [lambda t: pl.from_arrow(t).lazy(), duckdb.from_arrow])
def test_a_capped_severity_leaves_out_the_policies_without_claims(lazily):
    cars = hc.datasets.motor()
    with pytest.warns(hc.HiercredWarning, match="Dropped 26,652 rows"):
        fit, expected = (
            hc.glmc("pmin(loss/claims, 5000) ~ area + (1 | make)", data, power=2, missing="drop")
            for data in (lazily(pa.Table.from_pandas(cars)), cars)
        )
    assert (fit.nobs, round(fit.mean)) == (3348, 1984)
    assert_allclose(fit.params, expected.params, rtol=1e-8)


def test_a_threshold_in_the_response_takes_singles_as_written():
    table = pa.table({"g": list("aabb"), "b": pa.array([0.85, 0.85, 0.9, 0.85], pa.float32())})
    for source in (table, pl.from_arrow(table).lazy(), duckdb.from_arrow(table)):
        assert outcome("I(b <= 0.85) ~ (1 | g)", source, "raise")[-2:] == [1.0, 0.5]
