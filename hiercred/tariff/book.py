"""The book of business on which a tariff is banded and balanced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import warn
from hiercred.formula.expressions.patterns import read_covariate
from hiercred.portfolio.checks import screen
from hiercred.portfolio.table import (
    Table,
    from_rows,
    open_source,
    read_weights,
    require_rows,
    to_pandas,
)
from hiercred.results.sample import parse_response
from hiercred.tariff.keys import Columns


@dataclass(frozen=True)
class Book:
    """The rows that count: those with a weight, less any that missing="drop" leaves out."""

    rows: Columns
    weights: Floats
    response: Floats  # zeros if none was asked for


def read_book(
    data: Any,
    columns: Sequence[str],
    *,
    weights: Any,
    missing: str,
    purpose: str,
    response: str | None = None,
) -> Book:
    source = open_source(data)
    require_rows(source, purpose)
    wanted = [*columns, *([weights] if isinstance(weights, str) else [])]
    if response is None:
        frame = to_pandas(source, wanted)
        table = Table(
            frame=frame, response=np.zeros(len(frame)), weights=read_weights(frame, weights)
        )
    else:
        expression = parse_response(response, source).response
        frame = to_pandas(source, [*wanted, *expression.columns])
        table = from_rows(frame, expression, weights)
    coded = [(name, read_covariate(frame[name], name)) for name in columns]
    screened = screen(table, response or "", weights, coded, "any", missing)
    for note in screened.notes:
        warn(note.message, note.category)
    live = slice(None) if screened.live is None else screened.live
    return Book(Columns(frame[list(columns)][live]), table.weights[live], table.response[live])
