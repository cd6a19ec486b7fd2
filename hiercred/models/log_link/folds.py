"""What `glmc(method="cv")` leaves out in turn: single rows, or a group's rows in one fold."""

from __future__ import annotations

from functools import partial
from typing import Any

from hiercred.columns.keys import combine
from hiercred.errors import DataError, HiercredError
from hiercred.estimators.glmc.units import Units, UnitsAt
from hiercred.models.common.known import Known
from hiercred.portfolio.read import Portfolio
from hiercred.portfolio.table import is_lazy, open_source


def fold_columns(folds: Any, data: Any, is_tuned: bool) -> list[str]:
    """The column to read beside the formula's, if any."""
    if folds is None:
        if is_tuned and is_lazy(open_source(data)):
            raise HiercredError(
                'With a lazy source, method="cv" needs folds=: the name of a column, such as the '
                "year or the policy number modulo 10. A group's rows with the same value are left "
                "out together."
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
    fold = portfolio.extra[folds]
    unit, parts = combine(
        [(rows.group, rows.shape[1]), (fold.codes, len(fold.labels))], len(rows.group)
    )
    for name, levels, variance, k in zip(
        portfolio.names, portfolio.groups.levels, known.terms, known.constants, strict=True
    ):
        if variance is None and k is None and len(levels) == len(parts):
            raise DataError(
                f"Each level of {name} lies in one fold of {folds!r}, so no level has experience "
                "left when its fold is left out. Use a column that varies within the levels."
            )
    return partial(Units.of_folds, rows, unit)
