"""Intervals for the expected value of each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.results.intervals.fixed_errors import FixedErrors, load_variance
from hiercred.results.intervals.limits import limits
from hiercred.results.intervals.random_errors import premium_variances
from hiercred.results.record import Record

_ENTRIES = 1 << 21  # the most numbers of the design matrix that are written out at a time


def around(premiums: pd.Series, record: Record, data: Any, quantile: float) -> pd.DataFrame:
    """``premiums`` are the fit's for these data, so every row can be priced."""
    predictor, fixed = record.predictor, FixedErrors.of(record)
    rows = predictor.locate(*predictor.read(data, None, "predict_interval"))
    matrix = rows.matrix.select(predictor.design.kept)
    patterns, step = matrix.shape[0], max(_ENTRIES // max(matrix.shape[1], 1), 1)
    chunks = np.split(np.arange(patterns), range(step, patterns, step))
    variance = np.concatenate([fixed.variances(matrix.take(chunk)) for chunk in chunks])
    variance = rows.patterns.to_rows(variance) + premium_variances(record, fixed, rows)
    for term, is_new in predictor.unseen_in_tables(rows).items():
        variance += is_new * fixed.table_variances.get(term, 0.0)
    finest = predictor.formula.finest() if predictor.terms else None
    if finest is not None and (errors := record.estimates[finest].premium_se) is not None:
        # Without covariates the model has worked out each level's error itself.
        own = np.append(errors**2, 0.0)[rows.levels[finest]][rows.group]
        variance = np.maximum(variance, own)
    premium = premiums.to_numpy()
    linear = predictor.link.linear(premium)
    lower, upper = predictor.link.price(limits(linear, variance + load_variance(record), quantile))
    return pd.DataFrame({"premium": premium, "lower": lower, "upper": upper}, premiums.index)
