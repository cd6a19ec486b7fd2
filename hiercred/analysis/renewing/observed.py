"""New experience as entries: the rows in memory, or what a lazy source's engine has summed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import DataError, HiercredError, counted, preview, warn
from hiercred.formula.expressions.expression import Expression
from hiercred.portfolio.table import check_columns, is_lazy
from hiercred.results.pricer import Target
from hiercred.results.sample import parse_response, read_entries
from hiercred.results.totals import exposure_in_premiums
from hiercred.searching.repeats import FEWEST_PATTERNS, MOST_PER_ROW
from hiercred.tariff.keys import Columns

_CLASS_WIDTH = np.log(2) / 2  # rows are classed by half-doublings of their weight


@dataclass(frozen=True, kw_only=True)
class Observed:
    """The rows of one entry have the same columns, response and class of weight."""

    frame: pd.DataFrame
    rows: Floats
    weight: Floats
    loss: Floats  # Σwy
    concentration: Floats  # Σw² / (Σw)², which turns the square of a sum into the sum of squares
    log_size: Floats  # the log of a row's weight, to the nearest class
    unit: Floats  # what to divide a premium by, if an offset has made it a total

    # Each entry's set of rows that agree in the model's columns, as a policy's years do. All are
    # zero if the sets are too few to be policies, or too many to repeat.
    pattern: Codes

    def take(self, chosen: Mask) -> Observed:
        if chosen.all():
            return self
        return Observed(**{name: values[chosen] for name, values in vars(self).items()})

    def priced(self, premiums: Floats) -> Mask:
        """Which entries have a premium. The others, such as covers not bought, have no loss."""
        is_priced = premiums > 0
        if (is_wrong := ~is_priced & ((self.loss != 0) | (premiums != 0))).any():
            raise DataError(
                f"The premium is negative, or is zero beside a loss, in "
                f"{counted(int(self.rows[is_wrong].sum()), 'row')}. Actual over expected has no "
                "meaning there. Correct those rows, or leave them out."
            )
        if not is_priced.any():
            raise DataError("No row has a premium above zero.")
        return is_priced


def read_names(keyword: str, given: Any) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (pd.api.types.is_list_like(names) and all(isinstance(name, str) for name in names)):
        raise HiercredError(f"{keyword} must be a name or a list of names, not {given!r}.")
    return list(dict.fromkeys(names))


def observe(
    target: Target, source: Any, response: str | None, weights: Any, more: Sequence[str]
) -> Observed:
    """Read the data as the model read its own. The ``more`` columns may have blanks."""
    own = list(dict.fromkeys(target.columns or ()))
    check_columns(source, [*own, *more])
    weights = target.weights_for(source) if weights is None else weights
    sample = read_entries(target, source, weights=weights, response=response, carried=more)
    sample = sample.counted()
    expression = parse_response(response or target.response, source).response
    if leaks := [name for name in more if name in expression.columns and name != weights]:
        raise DataError(
            f"{preview(leaks)} is part of the response {expression.name}, so it will not be known "
            "when a risk is priced. Leave it out of columns=."
        )
    columns = list(dict.fromkeys([*own, *more]))
    if not is_lazy(source):
        ones = np.ones(len(sample.weights))
        unit = exposure_in_premiums(target, expression, sample.frame, sample.weights)
        observed = Observed(
            frame=sample.frame[columns],
            rows=ones,
            weight=sample.weights,
            loss=sample.weights * sample.response,
            concentration=ones,
            log_size=np.round(np.log(sample.weights) / _CLASS_WIDTH) * _CLASS_WIDTH,
            unit=ones if unit is None else unit,
            pattern=np.zeros(len(ones), int),
        )
    elif target.offsets and response not in (None, target.response):
        raise HiercredError(
            "The premiums have an offset, which may hold an exposure that another response does "
            "not. Leave out response=, or pass the rows in memory."
        )
    else:
        observed = _summed_in_engine(source, expression, weights, columns)
    if target.missing == "drop":
        observed = _without_blanks(observed, own, target)
    pattern, sets = Columns(observed.frame).distinct([c for c in own if c not in target.offsets])
    are_policies = FEWEST_PATTERNS < len(sets) < MOST_PER_ROW * observed.rows.sum()
    return replace(observed, pattern=pattern) if are_policies else observed


def _without_blanks(observed: Observed, columns: list[str], target: Target) -> Observed:
    is_blank = observed.frame[columns].isna().any(axis=1).to_numpy()
    if is_blank.all():
        raise DataError(f"Every row has a missing value in {preview(columns)}.")
    if is_blank.any() and target.formula is None:  # a fit's data check has said so already
        rows = counted(int(observed.rows[is_blank].sum()), "row")
        warn(f"Dropped {rows} with missing values in the columns that set the price.")
    return observed.take(~is_blank)


def _summed_in_engine(
    source: Any, response: Expression, weights: str | None, columns: list[str]
) -> Observed:
    """The rows without a loss are summed by cell. The others keep their amounts, for the cap."""
    import narwhals.stable.v2 as nw

    from hiercred.portfolio.collect import collect_sums
    from hiercred.portfolio.engine import Query

    query = Query.of(source, response, weights, columns, "any")
    y, w = nw.col("y"), nw.col("w")
    rows = query.rows.filter(nw.col("fault") == 0).with_columns(
        loss_weight=nw.when(y != 0).then(w).otherwise(0.0),
        size=(w.log() / _CLASS_WIDTH).round(),
        square=w * w,
    )
    sums = collect_sums(
        rows,
        [*query.keys, "y", "loss_weight", "size"],
        [nw.len().alias("count"), nw.col("w", "square").sum()],
        query.keys,
        "cells and distinct losses",
        "Band or round the continuous columns",
    )
    weight = sums["w"].to_numpy(float)
    return Observed(
        frame=sums[list(query.keys)].rename(columns=query.keys),
        rows=sums["count"].to_numpy(float),
        weight=weight,
        loss=weight * sums["y"].to_numpy(float),
        concentration=sums["square"].to_numpy(float) / weight**2,
        log_size=sums["size"].to_numpy(float) * _CLASS_WIDTH,
        unit=np.ones(len(weight)),
        pattern=np.zeros(len(weight), int),
    )
