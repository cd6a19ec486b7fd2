"""Cap the new losses and screen the new columns as a fit of the same rows would."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from hiercred.analysis.renewing.claim_sizes import ClaimSizes, claim_sizes
from hiercred.analysis.renewing.observed import Observed
from hiercred.analysis.renewing.watched import uses_of
from hiercred.arrays import Floats
from hiercred.columns.labels import encode
from hiercred.formula.syntax.parse import parse
from hiercred.models.main_effects.columns import ColumnValues
from hiercred.models.main_effects.typical_claim import following_cap
from hiercred.portfolio.cells import Sums
from hiercred.portfolio.large_claims import Cap
from hiercred.portfolio.read import Reading, check
from hiercred.portfolio.rows import RowsInMemory
from hiercred.searching.objections import Screen
from hiercred.tariff.plan import Plan


def capped_sizes(
    plan: Plan, observed: Observed, premiums: Floats, power: float, cap: Cap | None
) -> ClaimSizes:
    """The sizes that `monitor` finds, with the losses under the cap that a fit would take."""
    frame, weight, uses = observed.frame, observed.weight, uses_of([plan])
    cells = [use.levels(frame[name], weight)[1] for name, use in uses.items()]
    sizes = claim_sizes(observed, premiums, cells, power)
    response: Floats = observed.loss / weight
    is_automatic = cap is not None and cap.amount is None
    if cap is not None and is_automatic:
        columns = [_values(observed, name, use.by_label) for name, use in uses.items()]
        columns = [column for column in columns if column.count > 1]
        following = following_cap(frame, columns, response, weight, None, cap.per_unit)
        cap = following or cap.settled(RowsInMemory(response, weight))
    if cap is not None:
        response, _ = cap.apply(frame, Sums(count=None, weight=weight, mean=response, squares=None))
    capped = weight * response
    return replace(sizes, capped=capped, trimmed=sizes.trimmed if is_automatic else capped)


def _values(observed: Observed, name: str, as_labels: bool = False) -> ColumnValues:
    column = encode(observed.frame[name], name).with_blank_level()
    values = ColumnValues.of(name, column, observed.weight)
    return values.as_labels() if as_labels else values


def refuse_unfit(observed: Observed, names: list[str], power: float) -> None:
    """Refuse a new column that `search` would refuse: a leak, an identifier or a date."""
    if names:
        response = pd.DataFrame({"y": observed.loss / observed.weight})
        checked = check(parse("y ~ 1", ["y"]), response, Reading(observed.weight, "raise", "any"))
        screen = Screen(checked, None, power)
        for name in names:
            screen.refuse(_values(observed, name))
