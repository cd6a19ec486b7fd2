"""Data with a response, read as a model read its own: for the balance, scores and plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.errors import DataError, HiercredError, Note, warn
from hiercred.estimators.base.links import Link
from hiercred.formula.syntax.parse import Formula, columns_of, parse
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.large_claims import Capping
from hiercred.portfolio.read import Reading, check
from hiercred.portfolio.table import column_names, from_rows, is_lazy, to_pandas
from hiercred.results.pricer import GrandTotals, Target
from hiercred.results.record import Record, Rows, Totals
from hiercred.results.totals import notes_on_total


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Rows, or a lazy source's cells. An entry counts if it has a weight and was not dropped."""

    frame: pd.DataFrame
    response: Floats
    weights: Floats
    counts: Mask
    notes: Sequence[Note]

    def counted(self) -> Sample:
        """Give the warnings of the reading, and keep only the entries that count."""
        for note in dict.fromkeys(self.notes):
            warn(note.message, note.category)
        if self.counts.all():
            return replace(self, notes=())
        return Sample(
            frame=self.frame[self.counts],
            response=self.response[self.counts],
            weights=self.weights[self.counts],
            counts=self.counts[self.counts],
            notes=(),
        )


def totals_of_entries(sums: Sums, capping: Capping | None, charged: Floats) -> Totals:
    """Each entry's own totals, with its response before any cap."""
    response = sums.mean if capping is None else capping.uncapped
    n = np.ones(len(charged)) if sums.count is None else sums.count
    return Totals(n=n, weight=sums.weight, actual=sums.weight * response, fitted=charged)


def target_of(record: Record, rows: Rows | None) -> Target:
    formula = record.predictor.formula
    may_hold_exposure = not record.complement and record.predictor.link is not Link.LOGIT
    return Target(
        response=formula.response.name,
        weights=record.weights,
        missing=record.missing,
        power=record.statistics.power,
        family=record.statistics.family,
        theta=record.statistics.theta,
        columns=(*formula.covariates, *formula.grouping),
        offsets=tuple(columns_of(formula.offsets)) if may_hold_exposure else (),
        formula=formula,
        totals=GrandTotals(*record.totals()),
        recall_weights=partial(_array_weights, record, rows) if record.weights_were_array else None,
    )


def read_sample(record: Record, rows: Rows | None, source: Any, weights: Any) -> Sample:
    """The entries that count, read as the fit read its own. ``weights`` defaults to the fit's."""
    target = target_of(record, rows)
    weights = target.weights_for(source) if weights is None else weights
    return read_entries(target, source, weights=weights).counted()


def read_entries(
    target: Target,
    source: Any,
    *,
    weights: Any,
    response: str | None = None,
    carried: Sequence[str] = (),
) -> Sample:
    """Read the response, by default the target's, and these weights through the data check."""
    formula = _formula(target, response, source)
    checked = check(
        formula,
        source,
        Reading(weights, target.missing, "any"),
        carried=[*(target.columns or ()), *carried],
    )
    table, notes = checked.table, list(checked.notes)
    if response is not None and not is_lazy(source):  # the weights of cells are sums
        notes += notes_on_total(formula.response, table.weights, [target], column_names(source))
    return Sample(
        frame=table.frame,
        response=table.response,
        weights=table.weights,
        counts=np.ones(len(table.weights), bool) if checked.live is None else checked.live,
        notes=notes,
    )


def _formula(target: Target, response: str | None, source: Any) -> Formula:
    if target.formula is not None and response is None:
        return target.formula
    alone = parse_response(target.response if response is None else response, source)
    return alone if target.formula is None else replace(target.formula, response=alone.response)


def parse_response(response: str | None, source: Any) -> Formula:
    """The formula of a column's name or an expression, with nothing on its right."""
    if response is None:
        raise HiercredError(
            "Premiums alone do not say what they estimate. Pass response=, a column's name or an "
            'expression such as "I(loss / exposure)", and weights= if the rows have any.'
        )
    if not isinstance(response, str):
        raise HiercredError(
            'response must be a column\'s name or an expression such as "I(loss / exposure)", not '
            f"a {type(response).__name__}."
        )
    names = column_names(source)
    needs_quotes = response in names and not response.isidentifier()
    return parse(f"`{response}` ~ 1" if needs_quotes else f"{response} ~ 1", names)


def default_weights(record: Record, rows: Rows | None, source: Any) -> Any:
    """The fit's weights, for these data."""
    return target_of(record, rows).weights_for(source)


def _array_weights(record: Record, rows: Rows | None, source: Any) -> Floats:
    """The weights that the fit was given, if these are the rows that it was given."""
    if rows is not None and rows.weights is not None and not is_lazy(source):
        response = record.predictor.formula.response
        table = from_rows(to_pandas(source, response.columns), response, None)
        if table.frame.index.equals(rows.index) and np.array_equal(
            table.response, rows.response, equal_nan=True
        ):
            return rows.weights
    raise DataError(
        "The fit's weights were an array, so the weights of these data are not known. Pass "
        "weights=."
    )
