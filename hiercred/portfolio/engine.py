"""The pass over the rows of a lazy source, run by the engine that holds them.

narwhals turns the one query here into Polars, DuckDB or Spark.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError
from hiercred.formula.expressions.expression import Expression, Share
from hiercred.portfolio.collect import collect_sums
from hiercred.portfolio.convert import convert, is_gap
from hiercred.portfolio.large_claims import Cap
from hiercred.portfolio.response import with_response
from hiercred.portfolio.rows import Claims
from hiercred.portfolio.table import Support, Table, check_columns, column_names

# Faulty rows are grouped apart by these codes, and come back as entries with the same fault.
# So the one data check finds them, and words its errors as it does for rows in memory.
_SOUND, _BAD_WEIGHT, _MISSING, _INFINITE, _NEGATIVE, _ZERO, _WEIGHTLESS_LOSS, _OVER_ONE = range(8)
_STAND_IN = np.array([0.0, 1.0, np.nan, np.inf, -1.0, 0.0, np.inf, 2.0])


@dataclass(frozen=True)
class Query:
    """The rows that have a weight or a loss, as keys c0, c1, ..., then y, w and fault."""

    rows: Any
    keys: dict[str, str]  # the name in the query -> the user's
    cap: Cap | None = None  # if there is one, y is capped, and two more columns say how
    keeps_blanks: bool = False  # a row counts even if a key is blank
    apart: tuple[str, ...] = ()  # further columns by which the cells differ

    @classmethod
    def of(
        cls, source: Any, response: Expression, weights: Any, keys: Sequence[str], support: Support
    ) -> Query:
        if not (weights is None or isinstance(weights, str)):
            raise DataError("With a lazy source, weights must be the name of a column.")
        names = list(dict.fromkeys([*keys, *response.columns, *([weights] if weights else [])]))
        check_columns(source, names)
        aliases = {name: f"c{position}" for position, name in enumerate(names)}
        source = _with_local_times(_renamed(source, aliases))
        inputs = {
            name: _number(source, aliases[name], f"Column {name!r}", response.has_steps)
            for name in response.columns
        }
        w = nw.lit(1.0)
        if weights:
            w = _number(source, aliases[weights], f"The weights column {weights!r}")
        elif isinstance(response, Share):
            source, trials = with_response(source, response.trials, inputs)
            source = source.with_columns(trials=trials.fill_null(1.0))
            source, w = source.select(*aliases.values(), "trials"), nw.col("trials")
        source, y = with_response(source, response, inputs)
        rows = source.select(*(aliases[name] for name in keys), y=y, w=w.cast(nw.Float64))

        y, w = nw.col("y"), nw.col("w")
        tests = {
            _BAD_WEIGHT: w.is_null() | ~w.is_finite() | (w < 0),
            _WEIGHTLESS_LOSS: w == 0,
            _MISSING: y.is_null() | y.is_nan(),
            _INFINITE: ~y.is_finite(),
            **({_NEGATIVE: y < 0} if support != "any" else {}),
            **({_ZERO: y == 0} if support == "positive" else {}),
            **({_OVER_ONE: y > 1} if support == "share" else {}),
        }
        fault: Any = nw.lit(_SOUND)
        for code, test in reversed(tests.items()):
            fault = nw.when(test).then(nw.lit(code)).otherwise(fault)
        sound = nw.col("fault") == _SOUND
        is_infinite = (~y.is_finite() & ~y.is_nan()).fill_null(False)
        rows = rows.filter(w.is_null() | (w != 0) | is_infinite).with_columns(fault=fault)
        rows = rows.with_columns(
            y=nw.when(sound).then(y).otherwise(0.0), w=nw.when(sound).then(w).otherwise(1.0)
        )
        return cls(rows, {aliases[name]: name for name in keys})

    def capped(self, cap: Cap | None) -> Query:
        """The same rows after `Cap.apply`."""
        if cap is None or (cap := cap.settled(self)) is None:
            return self
        y, w, amount = nw.col("y"), nw.col("w"), nw.lit(repr(cap.amount)).cast(nw.Float64)
        size, limit = (y, amount) if cap.per_unit else (w * y, amount / w)
        rows = self.rows.with_columns(uncapped=w * y, above=(size > amount).cast(nw.Int32))
        rows = rows.with_columns(y=nw.when(nw.col("above") == 1).then(limit).otherwise(y))
        return replace(self, rows=rows, cap=cap)

    def with_claims_apart(self) -> Query:
        """The same rows, of which those with claims share a cell only if they are alike."""
        claim_weight = nw.when(nw.col("y") > 0).then(nw.col("w")).otherwise(0.0)
        rows = self.rows.with_columns(claim=nw.col("y"), claim_weight=claim_weight)
        return replace(self, rows=rows, apart=("claim", "claim_weight"))

    def cells(self, counts_claims: bool) -> Table:
        """Sum the rows by cell."""
        y, w, keys = nw.col("y"), nw.col("w"), [*self.keys, *self.apart, "fault"]
        rows, further = self.rows.with_columns(total=w * y), []
        if counts_claims:
            rows, further = rows.with_columns(claims=(y > 0).cast(nw.Int32)), ["claims"]
        if self.cap is not None:
            further += ["uncapped", "above"]
        sums = self._sum(rows.with_columns(squares=w * y * y), keys, further)
        raw = sums["squares"].to_numpy(float)
        squares = np.maximum(raw - (sums["total"] ** 2 / sums["w"]).to_numpy(float), 0)
        shared = sums["count"].to_numpy() > 1
        if squares[shared].sum() < 1e-5 * raw[shared].sum():
            # The subtraction lost its digits. Go over the rows again, about each cell's mean.
            rows = rows.with_columns(
                cell_total=nw.col("total").sum().over(keys), cell_weight=w.sum().over(keys)
            )
            gap = y - nw.col("cell_total") / nw.col("cell_weight")
            sums = self._sum(rows.with_columns(squares=w * gap * gap), keys, further)
            squares = sums["squares"].to_numpy(float)

        fault, counts = sums["fault"].to_numpy(int), sums["count"].to_numpy(float)
        weights, totals = sums["w"].to_numpy(float), sums["total"].to_numpy(float)
        more = {name: sums[name].to_numpy(float) for name in further}
        response = more.get("uncapped", totals) / weights
        return Table(
            frame=sums[list(self.keys)].rename(columns=self.keys),
            response=np.where(fault == _SOUND, response, _STAND_IN[fault]),
            weights=np.where(fault == _BAD_WEIGHT, np.nan, weights * (fault != _WEIGHTLESS_LOSS)),
            counts=counts,
            squares=np.where(counts > 1, squares, 0.0),
            claims=more.get("claims"),
            capped=None if self.cap is None else totals / weights,
            above=more.get("above"),
        )

    def _sum(self, rows: Any, keys: list[str], further: list[str]) -> pd.DataFrame:
        sums = [nw.len().alias("count"), nw.col("w", "total", "squares", *further).sum()]
        remedy = "Band or round the continuous covariates and offsets"
        return collect_sums(rows, keys, sums, self.keys, "cells", remedy)

    def _live(self) -> Any:
        """The rows, less those that missing="drop" leaves out."""
        wanted, schema = nw.col("fault") == _SOUND, self.rows.collect_schema()
        for name in () if self.keeps_blanks else self.keys:
            wanted &= ~is_gap(name, schema[name])
        return self.rows.filter(wanted)

    def _claim_rows(self) -> Any:
        return self._live().filter(nw.col("y") > 0)

    def count(self) -> int:
        return int(self._live().select(nw.len()).collect().item())

    def log_weights(self) -> float:
        return float(self._live().select(nw.col("w").log().sum()).collect().to_numpy()[0, 0])

    def claims(self) -> Claims:
        """The distinct pairs of response and weight among the rows with claims."""
        what, remedy = "distinct rows with claims", "Use glmc with a fixed power"
        count = nw.len().alias("count")
        frame = collect_sums(self._claim_rows(), ["y", "w"], [count], {}, what, remedy)
        return Claims(*(frame[name].to_numpy(float) for name in ("y", "w", "count")))

    def power_sums(self, exponent: float) -> Floats:
        """As Claims.power_sums, without fetching the claims."""
        log = nw.col("y").log()
        term = nw.col("w") * (log * exponent).exp()
        sums = self._claim_rows().select(plain=term.sum(), logged=(term * log).sum())
        return sums.collect().to_numpy()[0].astype(float)


def without_empty_rows(source: Any) -> Any:
    """The rows that have a value in some column. It costs a scan of all the columns."""
    names = column_names(source)
    aliases = {name: f"c{position}" for position, name in enumerate(names)}
    source = _renamed(source, aliases)
    gaps = [is_gap(name, dtype) for name, dtype in source.collect_schema().items()]
    source = source.filter(~nw.all_horizontal(*gaps, ignore_nulls=True))
    return _renamed(source, {alias: name for name, alias in aliases.items()})


def _renamed(source: Any, aliases: dict[str, str]) -> Any:
    """Just these columns, under other names."""
    engine = source.implementation
    if not (engine.is_spark_like() or engine.is_duckdb()):
        return source.select(nw.col(name).alias(alias) for name, alias in aliases.items())
    # SQL reads a dot as a field of a table or a struct, unless the name is quoted.
    mark, native = '"' if engine.is_duckdb() else "`", source.to_native()
    columns = [
        " AS ".join(f"{mark}{name.replace(mark, 2 * mark)}{mark}" for name in pair)
        for pair in aliases.items()
    ]
    return nw.from_native(
        native.project(", ".join(columns)) if engine.is_duckdb() else native.selectExpr(*columns)
    )


def _with_local_times(source: Any) -> Any:
    """Spark's times as its toPandas() gives them: on the session's clock, without a zone."""
    if not source.implementation.is_spark_like():
        return source
    native = source.to_native()
    columns = [
        f"CAST({name} AS TIMESTAMP_NTZ) AS {name}" if dtype == "timestamp" else name
        for name, dtype in native.dtypes
    ]
    return nw.from_native(native.selectExpr(*columns))


def _number(source: Any, name: str, what: str, as_written: bool = False) -> Any:
    """The column as doubles. Text is refused in the words of `as_numbers`."""
    dtype, column = source.collect_schema()[name], nw.col(name)
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        sample = source.select(name).unique().head(10_000).collect()
        as_numbers(convert(sample)[name], what)  # raises, unless all are missing
    return (column.cast(nw.String) if as_written and dtype == nw.Float32 else column).cast(
        nw.Float64
    )
