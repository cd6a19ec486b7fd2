"""The pass over the rows of a lazy source, run by the engine that holds them.

narwhals turns the one query here into Polars, DuckDB or Spark.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, FormulaError
from hiercred.formula.expression import Expression
from hiercred.portfolio.convert import convert
from hiercred.portfolio.rows import Claims
from hiercred.portfolio.table import Support, Table, check_columns

MAX_CELLS = 20_000_000


def _extreme(function: Any) -> Any:
    return lambda *values: function(
        *(v if isinstance(v, nw.Expr) else nw.lit(float(v)) for v in values)
    )


_FUNCTIONS: dict[str, Any] = {
    "log": lambda x: x.log(),
    "log1p": lambda x: (x + 1).log(),
    "exp": lambda x: x.exp(),
    "sqrt": lambda x: x.sqrt(),
    "abs": lambda x: x.abs(),
    "_as_number": lambda x: x.cast(nw.Float64) if isinstance(x, nw.Expr) else x,
    "pmin": _extreme(nw.min_horizontal),
    "pmax": _extreme(nw.max_horizontal),
}
_FUNCTIONS["np"] = SimpleNamespace(
    **_FUNCTIONS, minimum=_FUNCTIONS["pmin"], maximum=_FUNCTIONS["pmax"]
)

# Faulty rows are grouped apart by these codes, and come back as entries with the same fault.
# So the one data check finds them, and words its errors as it does for rows in memory.
_SOUND, _BAD_WEIGHT, _MISSING, _INFINITE, _NEGATIVE, _ZERO = range(6)
_STAND_IN = np.array([0.0, 1.0, np.nan, np.inf, -1.0, 0.0])


@dataclass(frozen=True)
class Query:
    """The rows of weight other than zero, as keys c0, c1, ..., then y, w and fault."""

    rows: Any
    keys: dict[str, str]  # the name in the query -> the user's

    @classmethod
    def of(
        cls, source: Any, response: Expression, weights: Any, keys: Sequence[str], support: Support
    ) -> Query:
        if not (weights is None or isinstance(weights, str)):
            raise DataError("With a lazy source, weights must be the name of a column.")
        names = list(dict.fromkeys([*keys, *response.columns, *([weights] if weights else [])]))
        check_columns(source, names)
        aliases = {name: f"c{position}" for position, name in enumerate(names)}
        source = _renamed(source, aliases)
        inputs = {n: _number(source, aliases[n], f"Column {n!r}") for n in response.columns}
        try:
            y = response.evaluate(inputs.__getitem__, functions=_FUNCTIONS)
        except FormulaError:
            y = None
        if not isinstance(y, nw.Expr):
            raise FormulaError(
                f"The engine cannot evaluate the response {response.name}. Compute it as a column."
            )
        y = y.cast(nw.Float64)
        for value in () if response.is_column else inputs.values():
            y = nw.when(~value.is_null() & ~value.is_nan()).then(y)  # pmin would hide a gap
        w = nw.lit(1.0)
        if weights:
            w = _number(source, aliases[weights], f"The weights column {weights!r}")
        rows = source.select(*(aliases[name] for name in keys), y=y, w=w.cast(nw.Float64))

        y, w = nw.col("y"), nw.col("w")
        tests = {
            _BAD_WEIGHT: w.is_null() | ~w.is_finite() | (w < 0),
            _MISSING: y.is_null() | y.is_nan(),
            _INFINITE: ~y.is_finite(),
            **({_NEGATIVE: y < 0} if support != "any" else {}),
            **({_ZERO: y == 0} if support == "positive" else {}),
        }
        fault: Any = nw.lit(_SOUND)
        for code, test in reversed(tests.items()):
            fault = nw.when(test).then(nw.lit(code)).otherwise(fault)
        sound = nw.col("fault") == _SOUND
        rows = rows.filter(w.is_null() | (w != 0)).with_columns(fault=fault)
        rows = rows.with_columns(
            y=nw.when(sound).then(y).otherwise(0.0), w=nw.when(sound).then(w).otherwise(1.0)
        )
        return cls(rows, {aliases[name]: name for name in keys})

    def cells(self) -> Table:
        """Sum the rows by cell."""
        y, w, keys = nw.col("y"), nw.col("w"), [*self.keys, "fault"]
        rows = self.rows.with_columns(total=w * y)
        sums = self._sum(rows.with_columns(squares=w * y * y), keys)
        raw = sums["squares"].to_numpy(float)
        squares = np.maximum(raw - (sums["total"] ** 2 / sums["w"]).to_numpy(float), 0)
        shared = sums["count"].to_numpy() > 1
        if squares[shared].sum() < 1e-5 * raw[shared].sum():
            # The subtraction lost its digits. Go over the rows again, about each cell's mean.
            rows = rows.with_columns(
                above=nw.col("total").sum().over(keys), below=w.sum().over(keys)
            )
            gap = y - nw.col("above") / nw.col("below")
            sums = self._sum(rows.with_columns(squares=w * gap * gap), keys)
            squares = sums["squares"].to_numpy(float)

        fault, counts = sums["fault"].to_numpy(int), sums["count"].to_numpy(float)
        weights, totals = sums["w"].to_numpy(float), sums["total"].to_numpy(float)
        return Table(
            frame=sums[list(self.keys)].rename(columns=self.keys),
            response=np.where(fault == _SOUND, totals / weights, _STAND_IN[fault]),
            weights=np.where(fault == _BAD_WEIGHT, np.nan, weights),
            counts=counts,
            squares=np.where(counts > 1, squares, 0.0),
        )

    def _sum(self, rows: Any, keys: list[str]) -> pd.DataFrame:
        sums = rows.group_by(keys).agg(
            nw.len().alias("count"), nw.col("w", "total", "squares").sum()
        )
        return _collect(sums, "cells", "Band or round the continuous covariates and offsets")

    def _live(self) -> Any:
        """The rows, less those that missing="drop" leaves out."""
        wanted = nw.col("fault") == _SOUND
        for name, dtype in self.rows.select(list(self.keys)).collect_schema().items():
            wanted &= ~nw.col(name).is_null()
            if dtype.is_float():
                wanted &= ~nw.col(name).is_nan()
        return self.rows.filter(wanted)

    def _claim_rows(self) -> Any:
        return self._live().filter(nw.col("y") > 0)

    def log_weights(self) -> float:
        return float(self._live().select(nw.col("w").log().sum()).collect().to_numpy()[0, 0])

    def claims(self) -> Claims:
        """The distinct pairs of response and weight among the rows with claims."""
        pairs = self._claim_rows().group_by("y", "w").agg(nw.len().alias("count"))
        frame = _collect(pairs, "distinct rows with claims", "Use glmc with a fixed power")
        return Claims(*(frame[name].to_numpy(float) for name in ("y", "w", "count")))

    def power_sums(self, exponent: float) -> Floats:
        """As Claims.power_sums, without fetching the claims."""
        log = nw.col("y").log()
        term = nw.col("w") * (log * exponent).exp()
        sums = self._claim_rows().select(plain=term.sum(), logged=(term * log).sum())
        return sums.collect().to_numpy()[0].astype(float)


def _renamed(source: Any, aliases: dict[str, str]) -> Any:
    """Just these columns, under plain names."""
    engine = source.implementation
    if not (engine.is_spark_like() or engine.is_duckdb()):
        return source.select(nw.col(name).alias(alias) for name, alias in aliases.items())
    # SQL reads a dot as a field of a table or a struct, unless the name is quoted.
    mark, native = '"' if engine.is_duckdb() else "`", source.to_native()
    columns = [
        f"{mark}{n.replace(mark, 2 * mark)}{mark} AS {alias}" for n, alias in aliases.items()
    ]
    return nw.from_native(
        native.project(", ".join(columns)) if engine.is_duckdb() else native.selectExpr(*columns)
    )


def _number(source: Any, name: str, what: str) -> Any:
    dtype = source.collect_schema()[name]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        sample = source.select(name).unique().head(10_000).collect()
        as_numbers(convert(sample)[name], what)  # raises, unless all are missing
    return nw.col(name).cast(nw.Float64)


def _collect(query: Any, what: str, remedy: str) -> pd.DataFrame:
    result = query.head(MAX_CELLS + 1).collect()
    if len(result) > MAX_CELLS:
        raise DataError(
            f"The source has more {what} than the limit of {MAX_CELLS:,}. {remedy}, or collect "
            "the table yourself and pass it in memory."
        )
    # What DuckDB returns as a dictionary was an ENUM.
    frame = convert(result, dictionaries_have_order=query.implementation.is_duckdb())
    if query.implementation.is_spark_like():  # give times as its toPandas() does
        zone = query.to_native().sparkSession.conf.get("spark.sql.session.timeZone")
        for name in frame.select_dtypes("datetimetz"):
            frame[name] = frame[name].dt.tz_convert(zone).dt.tz_localize(None)
    return frame
