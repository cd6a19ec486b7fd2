"""How soon a formula or a source that is over a limit is refused."""

from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks.timing import Row, peer, timed
from hiercred.portfolio.collect import MAX_CELLS


def _refusal(formula, data):
    try:
        hc.glmc(formula, data, power=1)
    except hc.HiercredError as error:
        assert "limit" in str(error), error
    else:
        raise AssertionError(f"{formula} was not refused")


def formula_limits(rows=200_000):
    names = [f"v{i}" for i in range(20)]
    data = pd.DataFrame(np.random.default_rng(0).random((rows, 21)), columns=["y", *names])
    data["g"] = data.index % 20
    for work, fixed in {
        "a spline of 3,000 columns": "bs(v0, df=3000)",
        "all interactions of 20 columns": f"({' + '.join(names)})^20",
    }.items():
        seconds, _ = timed(partial(_refusal, f"y ~ {fixed} + (1 | g)", data), 1)
        yield Row(f"Refusing {work}", seconds, most=5)


def cell_limit():
    (polars, polars_name), (duckdb, duckdb_name) = peer("polars"), peer("duckdb")
    cells, x = MAX_CELLS + 100, polars.col("x")
    frame = polars.LazyFrame().select(x=polars.int_range(cells)).with_columns(g=x % 50, y=x % 7)
    relation = duckdb.sql(f"SELECT range AS x, range % 50 AS g, range % 7 AS y FROM range({cells})")
    for name, source in ((polars_name, frame), (duckdb_name, relation)):
        seconds, _ = timed(partial(_refusal, "y ~ x + (1 | g)", source), 1)
        yield Row(f"Refusing {cells:,} cells from {name}", seconds, most=30)


ALL = [formula_limits, cell_limit]
