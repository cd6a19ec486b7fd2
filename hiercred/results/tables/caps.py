"""A fit's cap on large claims: each row's, and what the summary says of it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import counted
from hiercred.io.report import number
from hiercred.portfolio.large_claims import PERCENTILE
from hiercred.portfolio.table import open_source, read_weights, require_rows, to_pandas
from hiercred.results.record import Record, Rows
from hiercred.results.sample import default_weights


def caps(record: Record, rows: Rows | None, data: Any, weights: Any) -> pd.Series:
    source, following = open_source(data), record.following_cap
    require_rows(source, "caps")
    columns = []
    if following is not None:
        columns = [n for n in following.typical.design.columns if n != following.weight_column]
    if following is None or not following.reads_weights:
        weights = None
    elif weights is None:
        weights = default_weights(record, rows, source)
    frame = to_pandas(source, [*columns, weights] if isinstance(weights, str) else columns)
    values = record.cap_rule.of_rows(frame, read_weights(frame, weights))
    return pd.Series(values, frame.index.copy())


def facts(record: Record) -> dict[str, str]:
    if record.cap is None:
        return {}
    above = counted(record.capped_rows, "row")
    cap = f"{number(record.cap)}, with {above} above it"
    if record.following_cap is not None:
        cap = f"by row, {number(record.cap)} for the median claim, with {above} above theirs"
    return {"Cap on large claims": cap, "Load for the cap": number(record.cap_load)}


def tables(record: Record) -> dict[str, pd.DataFrame]:
    if record.following_cap is None or not (drivers := record.following_cap.drivers).columns:
        return {}
    columns = {
        "lowest factor": drivers.lowest.round(2),
        "lowest at": drivers.lowest_at,
        "highest factor": drivers.highest.round(2),
        "highest at": drivers.highest_at,
    }
    return {"What moves the cap": pd.DataFrame(columns, list(drivers.columns))}


def remarks(record: Record) -> list[str]:
    """A cap that follows the claim, in words for a reviewer."""
    if (following := record.following_cap) is None:
        return []
    what = "average claim" if record.cap_rule.per_unit else "loss"
    sentences = [
        "One cap for all rows would have taken the ordinary claims of some classes for large ones, "
        "and priced those classes too low.",
        f"So each row's {what} is capped at {following.multiple:.3g} times the typical one of rows "
        f"like it, which leaves {1 - PERCENTILE:.0%} of the claims above their cap.",
        f"The excess is shared out in proportion to the premiums, as a load of "
        f"{record.cap_load - 1:.1%}.",
    ]
    if following.sums_from < np.inf:
        sentences.append(
            f"From a weight of {number(following.sums_from)} up, most rows have a loss. Those rows "
            "are sums of many claims, so their losses count in full and get no load."
        )
    return [" ".join(sentences)]
