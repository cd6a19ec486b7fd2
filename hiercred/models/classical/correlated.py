"""Set up the correlated errors of `lmm`, the one model that needs the rows themselves."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import decode_numbers
from hiercred.errors import DataError
from hiercred.estimators.lmm.reml import Correlated
from hiercred.estimators.lmm.whitening import Whitener
from hiercred.formula.design.variables import Flaw
from hiercred.models.common.linear import Residuals
from hiercred.models.common.random_effects import RandomEffects
from hiercred.portfolio.checks import refuse
from hiercred.portfolio.read import Portfolio


def correlated_errors(
    random: RandomEffects, residuals: Residuals, structure: str, period: str | None
) -> Correlated:
    portfolio = random.portfolio
    entries, term = residuals.cells(portfolio.entries), portfolio.names[-1]
    weight, size = entries.sums.weight, len(entries.group)
    time = np.arange(size, dtype=float) if period is None else _periods(portfolio, period)
    order = np.lexsort((time, entries.group))
    group, pattern = entries.group[order], entries.pattern[order]
    gap = np.where(np.diff(group, prepend=-1) == 0, np.diff(time[order], prepend=0), np.inf)

    if structure != "exchangeable" and (gap == 0).any():
        repeated = np.zeros(size, bool)
        repeated[order[gap == 0]] = True
        problem = f"A level of {term} has a period ({period!r}) twice"
        flaw = Flaw(repeated, problem, "Sum them to one row per period.")
        refuse(portfolio.table, portfolio.live, flaw)
    if structure != "exchangeable" and not (gap == 1).any():
        raise DataError(
            f"No two rows of a level of {term} are one period apart. Number the periods in "
            f"{period!r} in steps of 1; gaps are allowed."
        )
    if structure == "exchangeable" and np.ptp(weight) <= 1e-12 * weight[0]:
        raise DataError(
            f"With equal weights, exchangeable errors cannot be told from the effect of {term}: "
            'both add one constant to every covariance in a level. Use errors="independent", which '
            "is then the same model."
        )

    z = [np.ones(size) if values is None else values[pattern] for values in random.values]
    rows = np.column_stack([*z, residuals.design.take(pattern), entries.sums.mean[order]])
    rows *= np.sqrt(weight[order])[:, None]
    return Correlated(Whitener(structure, group, gap), rows, portfolio.rows.log_weights())


def _periods(portfolio: Portfolio, name: str) -> Floats:
    column = portfolio.extra[name].trimmed()
    if isinstance(column.labels, pd.PeriodIndex):
        return column.labels.asi8[column.codes].astype(float)
    time = decode_numbers(column, f"The period column {name!r}")
    with np.errstate(invalid="ignore"):
        if (time % 1 != 0).any():
            raise DataError(
                f"The period column {name!r} must hold whole numbers or pandas Periods."
            )
    return time
