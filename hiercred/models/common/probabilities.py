"""The warning for a yes-or-no response whose premiums cannot be probabilities."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import Note, counted
from hiercred.portfolio.read import Portfolio

_ROUNDING = 1e-6


def probability_notes(portfolio: Portfolio, premiums: Floats) -> list[Note]:
    """``premiums`` are those of the portfolio's entries."""
    cells = portfolio.cells.sums
    if cells.mean.max() > 1 + _ROUNDING or cells.mean.min() < -_ROUNDING or portfolio.capping:
        return []
    outside = (premiums > 1 + _ROUNDING) | (premiums < -_ROUNDING)
    if not outside.any():
        return []
    # Only zeros and ones have the variance m(1 - m) about their mean m, in every cell.
    sums = portfolio.entries.sums
    squares = 0.0 if sums.squares is None else sums.squares / sums.weight
    if not np.allclose(squares, sums.mean * (1 - sums.mean), rtol=0, atol=1e-9):
        return []
    extreme = premiums.max() if premiums.max() > 1 + _ROUNDING else premiums.min()
    message = (
        f"The response {portfolio.formula.response.name} is always 0 or 1, but the premiums of "
        f"{counted(sums.take(outside).rows(), 'row')} lie outside that range, as far as "
        f"{extreme:.3g}. This is no model of probabilities: nothing holds its premiums between 0 "
        "and 1. For probabilities, use a logistic regression."
    )
    return [Note(message)]
