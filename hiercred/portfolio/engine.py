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
from hiercred.portfolio.rows import Claims
from hiercred.portfolio.table import Support, Table, check_columns, to_pandas

MAX_CELLS = 20_000_000

_FUNCTIONS: dict[str, Any] = {
    "log": lambda x: x.log(),
    "log1p": lambda x: (x + 1).log(),
    "exp": lambda x: x.exp(),
    "sqrt": lambda x: x.sqrt(),
    "abs": lambda x: x.abs(),
    "minimum": lambda x, cap: nw.when(x.is_nan()).then(x).otherwise(x.clip(upper_bound=cap)),
    "maximum": lambda x, floor: nw.when(x.is_nan()).then(x).otherwise(x.clip(lower_bound=floor)),
}
_FUNCTIONS |= {
    "np": SimpleNamespace(**_FUNCTIONS),
    "pmin": _FUNCTIONS["minimum"],
    "pmax": _FUNCTIONS["maximum"],
}

# Faulty rows are grouped apart by these codes, and come back as entries with the same fault.
# So the one data check finds them, and words its errors as it does for rows in memory.
_SOUND, _BAD_WEIGHT, _MISSING, _INFINITE, _NEGATIVE, _ZERO = range(6)
_STAND_IN = np.array([0.0, 1.0, np.nan, np.inf, -1.0, 0.0])


@dataclass(frozen=True)
class Query:
    """The rows of weight other than zero, as keys k0, k1, ..., then y, w and fault."""

    rows: Any
    keys: dict[str, str]  # the name in the query -> the user's

    @classmethod
    def of(
        cls, source: Any, response: Expression, weights: Any, keys: Sequence[str], support: Support
    ) -> Query:
        if not (weights is None or isinstance(weights, str)):
            raise DataError("With a lazy source, weights must be the name of a column.")
        check_columns(source, [*response.columns, *keys, *([weights] if weights else [])])
        try:
            y = response.evaluate(
                lambda name: _number(source, name, f"Column {name!r}"), functions=_FUNCTIONS
            )
        except FormulaError:
            y = None
        if not isinstance(y, nw.Expr):
            raise FormulaError(
                f"The engine cannot evaluate the response {response.name}. Compute it as a column."
            )
        w = _number(source, weights, f"The weights column {weights!r}") if weights else nw.lit(1.0)
        aliases = {f"k{position}": name for position, name in enumerate(keys)}
        rows = source.select(
            *(nw.col(name).alias(alias) for alias, name in aliases.items()),
            y=y.cast(nw.Float64),
            w=w.cast(nw.Float64),
        )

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
        return cls(rows, aliases)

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
            sums[list(self.keys)].rename(columns=self.keys),
            np.where(fault == _SOUND, totals / weights, _STAND_IN[fault]),
            np.where(fault == _BAD_WEIGHT, np.nan, weights),
            counts,
            np.where(counts > 1, squares, 0.0),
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
        return float(self._live().select(nw.col("w").log().sum()).collect().item())

    def claims(self) -> Claims:
        """The distinct pairs of response and weight among the rows with claims."""
        pairs = self._claim_rows().group_by("y", "w").agg(nw.len().alias("count"))
        frame = _collect(pairs, "distinct rows with claims", "Use glmc with a fixed power")
        return Claims(*(frame[name].to_numpy(float) for name in ("y", "w", "count")))

    def power_sums(self, exponent: float) -> Floats:
        """As Claims.power_sums, without fetching the claims."""
        log = nw.col("y").log()
        term = nw.col("w") * (log * exponent).exp()
        sums = self._claim_rows().select(plain=term.sum(), logged=(term * log).sum()).collect()
        return np.array(sums.row(0), float)


def _number(source: Any, name: str, what: str) -> Any:
    dtype = source.collect_schema()[name]
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        sample = source.select(name).unique().head(10_000).collect()
        as_numbers(to_pandas(sample, [name])[name], what)  # raises, unless all are missing
    return nw.col(name).cast(nw.Float64)


def _collect(query: Any, what: str, remedy: str) -> pd.DataFrame:
    result = query.head(MAX_CELLS + 1).collect()
    if len(result) > MAX_CELLS:
        raise DataError(
            f"The source has more {what} than the limit of {MAX_CELLS:,}. {remedy}, or collect "
            "the table yourself and pass it in memory."
        )
    return to_pandas(result, result.columns)
