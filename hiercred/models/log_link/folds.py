"""What `glmc(method="cv")` leaves out in turn: single rows, or whole folds."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from hiercred.arrays import is_nested
from hiercred.columns.keys import combine
from hiercred.errors import DataError, HiercredError
from hiercred.estimators.glmc.units import Units, UnitsAt
from hiercred.models.common.known import Known
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.table import is_lazy, open_source

# Each fold costs a refit. Of more folds than both of these allow, several leave together.
_FOLDS, _REFITTED_GROUPS = 20, 500_000


def fold_columns(folds: Any, data: Any, is_tuned: bool) -> list[str]:
    """The column to read beside the formula's, if any."""
    if folds is None:
        if is_tuned and is_lazy(open_source(data)):
            raise HiercredError(
                'With a lazy source, method="cv" needs folds=: the name of a column, such as the '
                "year or the policy number modulo 10. Rows with the same value are left out "
                "together."
            )
        return []
    if not is_tuned:
        raise HiercredError('folds= belongs with method="cv".')
    if not isinstance(folds, str):
        raise HiercredError(
            f"folds must be the name of a column, not {folds!r}. Without it each row is left out "
            "in turn, which needs no split."
        )
    return [folds]


def left_out_units(portfolio: Portfolio, folds: str | None, known: Known) -> UnitsAt:
    rows = portfolio.entries
    if folds is None:
        return partial(Units.of_rows, rows)
    fold, groups = portfolio.extra[folds].trimmed(), rows.shape[1]
    for name, levels, variance, k in zip(
        portfolio.names, portfolio.groups.levels, known.terms, known.constants, strict=True
    ):
        is_tuned = variance is None and k is None
        if is_tuned and is_nested(levels.of_group[rows.group], fold.codes, len(levels)):
            raise DataError(
                f"Each level of {name} lies in one fold of {folds!r}, so no level has experience "
                "left when its fold is left out. Use a column that varies within the levels, or "
                "give that term's constant in k=."
            )
    # With one term, a fold's rows in a level are one unit, which can be left out in closed form.
    is_refitted = len(portfolio.names) > 1
    codes, size = fold.codes.astype(np.intp), len(fold.labels)
    if is_refitted:
        size = min(size, max(_FOLDS, _REFITTED_GROUPS // groups))
    unit, parts = combine([(rows.group, groups), (codes % size, size)], len(codes))
    return partial(Units.of_folds, rows, unit, parts[:, 1].astype(np.intp) if is_refitted else None)
