"""What `monitor` needs of a fit, a tariff or a premium: its expected losses, and its columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import Split, split
from hiercred.analysis.renewing.cells import Partition, walk_root
from hiercred.arrays import Floats, sum_by
from hiercred.columns.bands import is_numeric
from hiercred.columns.labels import kinds
from hiercred.columns.numbers import as_numbers
from hiercred.errors import HiercredError
from hiercred.formula.design.cuts import equal_cuts
from hiercred.formula.syntax.tokens import quoted
from hiercred.portfolio.table import column_names
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit, record_of
from hiercred.results.pricer import Pricer, Target
from hiercred.tariff.keys import Bands, Labels
from hiercred.tariff.plan import Plan
from hiercred.tariff.tariff import Tariff

_BANDS = 20  # of a number, and at most so many periods of a date


@dataclass(frozen=True, kw_only=True)
class ColumnUse:
    """How a model reads a column. One that it does not read is taken as it comes."""

    by_label: bool = False  # even numbers are labels, as postcodes are
    cuts: Floats | None = None  # a tariff's own
    special: tuple[float, ...] = ()

    def levels(self, column: pd.Series, weights: Floats) -> tuple[Split, Partition]:
        if column.dtype == object and kinds(pd.Index(column.dropna().unique())) == {"numbers"}:
            numbers = as_numbers(column, f"Column {column.name!r}")  # such as decimals
            column = column if self.by_label else pd.Series(numbers, name=column.name)
        cuts = None
        if is_numeric(column) and not self.by_label:
            cuts = self._cuts(as_numbers(column, f"Column {column.name!r}"), weights)
        most = len(column) if self.by_label else _BANDS
        levels = split(column, weights, cuts, most, self.special)
        if self.by_label and not isinstance(column.dtype, pd.CategoricalDtype):
            levels = replace(levels, ordered=0)
        size, root = len(levels.labels), None
        if levels.ordered > 2:
            root = walk_root(sum_by(levels.codes, weights, size), levels.ordered)
        return levels, Partition(levels.codes, size, root)

    def _cuts(self, x: Floats, weights: Floats) -> Any:
        """A tariff's own bands if they are few, and else some of them. None for single values."""
        if self.cuts is not None and 0 < len(self.cuts) < _BANDS:
            return self.cuts
        is_plain = np.isfinite(x) & ~np.isin(x, self.special)
        if len(pd.unique(x[is_plain])) <= _BANDS:
            return None
        cuts = equal_cuts(x[is_plain], weights[is_plain], _BANDS)
        if self.cuts is not None and len(self.cuts):
            cuts = np.unique(
                self.cuts[np.searchsorted(self.cuts, cuts).clip(0, len(self.cuts) - 1)]
            )
        return cuts if len(cuts) else 1


@dataclass(frozen=True, kw_only=True)
class Watched:
    pricer: Pricer  # of the expected losses
    target: Target
    uses: dict[str, ColumnUse] = field(default_factory=dict)
    volume: float  # the expected losses of the rows that it was made from; infinite if unknown


def watched(model: Any, source: Any) -> Watched:
    if isinstance(model, Fit):
        return _of_fit(model)
    if isinstance(model, Tariff):
        plan = model._plan
        return Watched(
            pricer=model, target=model._target(), uses=uses_of([plan]), volume=volume_of(plan)
        )
    if isinstance(model, Premium):
        return _of_premium(model, source)
    raise HiercredError(
        f"monitor takes a Fit, a Tariff or a Premium, not a {type(model).__name__}. For a column "
        "of premiums, use one_way or compare."
    )


def _of_fit(fit: Fit) -> Watched:
    record, target = record_of(fit), fit._target()
    design, uses = record.predictor.design, dict[str, ColumnUse]()
    variables = [v for name, v in design.variables.items() if name not in design.offsets]
    variables += [argument for term in design.penalised.values() for argument in term.arguments]
    variables += [
        v for t in record.predictor.terms for d in t.designs for v in d.variables.values()
    ]
    for name in dict.fromkeys(column for v in variables for column in v.expression.columns):
        own = [v for v in variables if name in v.expression.columns]
        plain = [v for v in own if not v.expression.is_penalised]
        uses[name] = ColumnUse(
            by_label=all(v.levels is not None and not v.expression.has_steps for v in plain),
            special=tuple(sorted({x for v in own for x in v.apart.special})),
        )
    for name in record.predictor.formula.grouping:
        uses.setdefault(name, ColumnUse(by_label=True))
    return Watched(pricer=fit, target=target, uses=uses, volume=record.totals()[1])


def _of_premium(premium: Premium, source: Any) -> Watched:
    """Its risk alone. Expenses and limits are not meant to follow the losses."""
    recipe = replace(premium._recipe, fixed=0.0, variable=0.0, off_balance=1.0, decimals=None)
    risk = Premium._of(replace(recipe, current=None, limits=None, minimum=None, outcome=None))
    target, names = risk._target(), column_names(source)
    responses = [tariff._target().response for tariff in risk.perils.values()]
    if len(responses) > 1 and all(responses) and len(set(responses)) == len(responses):
        terms = [quoted(each) if each in names else f"({each})" for each in map(str, responses)]
        target = replace(target, response=f"I({' + '.join(terms)})")
    volume = sum(volume_of(plan) for plan in recipe.plans)
    return Watched(pricer=risk, target=target, uses=uses_of(recipe.plans), volume=volume)


def uses_of(plans: Sequence[Plan]) -> dict[str, ColumnUse]:
    keys = [key for plan in plans for table in plan.tables.values() for key in table.keys]
    uses = {}
    for name in dict.fromkeys(key.column for key in keys if isinstance(key, Labels | Bands)):
        bands = [key for key in keys if key.column == name and isinstance(key, Bands)]
        uses[name] = ColumnUse(
            by_label=not bands,
            cuts=np.unique(np.concatenate([key.cuts for key in bands])) if bands else None,
            special=tuple(sorted({float(x) for key in bands for x in key.special})),
        )
    return uses


def volume_of(plan: Plan) -> float:
    tables = plan.tables.values() if plan.origin is not None else ()
    totals = [t.stakes @ t.relativity for t in tables if t.stakes is not None]
    return float(max(totals, default=0.0)) or np.inf
