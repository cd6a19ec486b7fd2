"""The rows that weigh most in Pearson's statistic."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.estimators.base.links import Link
from hiercred.portfolio.table import open_source, require_rows
from hiercred.results.record import Record, Rows
from hiercred.results.sample import read_sample


def influence(record: Record, rows: Rows | None, data: Any, weights: Any) -> pd.DataFrame:
    source = open_source(data)
    require_rows(source, "influence")
    predictor, power = record.predictor, record.statistics.power
    sample = read_sample(record, rows, source, weights)
    located = predictor.locate(sample.frame, list(predictor.terms))
    predictor.check_unseen(located, sample.frame.index, "parent")
    fitted = predictor.price(located)
    capped, mean = (
        record.capped(sample.frame, sample.response, sample.weights),
        fitted / record.cap_load,
    )
    pearson = record.reduced(sample.weights, fitted) * (capped - mean) ** 2
    if predictor.link is Link.LOGIT:
        pearson /= predictor.link.slope(mean)
    elif power is not None:
        pearson /= mean**power
    elif (
        predictor.link.has_ratios
    ):  # a row's variance is proportional to its prior rate, if it has one
        pearson /= np.exp(located.patterns.to_rows(located.offset))
    ours = {
        "observed": sample.response,
        **({} if record.cap is None else {"capped": capped}),
        "fitted": fitted,
        "weight": sample.weights,
        "pearson": pearson,
        "share": pearson / (pearson.sum() or 1.0),
    }
    table = sample.frame.rename(columns=_set_apart(list(sample.frame), list(ours))).assign(**ours)
    return table.iloc[np.argsort(-pearson, kind="stable")]


def _set_apart(theirs: list[Any], ours: list[str]) -> dict[str, str]:
    """New names for the data's columns that share a name with one of ours."""
    renamed = {}
    for name in set(ours).intersection(theirs):
        renamed[name] = f"{name} (data)"
        while renamed[name] in theirs:
            renamed[name] += " (data)"
    return renamed
