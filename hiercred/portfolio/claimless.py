"""Fixed levels without claims, whose log relativity would run to minus infinity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.keys import combine
from hiercred.columns.missing import MISSING
from hiercred.errors import Note, preview
from hiercred.formula.matrices.matrix import aliased_columns
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.read import Portfolio

TOKEN_SHARE = 1e-6  # of the portfolio's mean response
_SHOWN = 10  # of the levels without claims


def with_token_claims(portfolio: Portfolio) -> tuple[Cells, list[Note]]:
    """The cells of `token_claims`, with its warning."""
    cells, listed = token_claims(portfolio)
    for_blanks = " In s() or shrink(), a few blanks get about the average price."
    note = Note(
        f"These fixed levels have no claims: {listed}. Their price is next to zero, which is no "
        "estimate of their risk. Merge them with other levels, or make the factor a random term."
        + (for_blanks if f"= {MISSING}" in listed else "")
    )
    return cells, [note] if listed else []


def token_claims(portfolio: Portfolio) -> tuple[Cells, str]:
    """Give a token response wherever the claims alone do not fix the price, so that it is finite.

    Rows that are then priced at next to zero do not count toward a variance's degrees of freedom.
    The text lists their levels.
    """
    cells, basis = portfolio.cells, portfolio.fixed.basis
    matrix = basis.matrix
    totals = cells.totals.per_pattern(np.ones(cells.shape[1]))
    if totals.all():
        return cells, ""
    kept, null = aliased_columns(matrix, np.sign(totals), basis.penalties)
    if kept.all():
        return cells, ""

    claimless, found = _levels_without_claims(portfolio, totals)
    loose = claimless.copy()
    for name, direction in zip(np.array(portfolio.fixed.design.names)[~kept], null.T, strict=True):
        move = matrix.dot(direction)
        moves = (abs(move) > 1e-6) & (totals == 0)
        loose |= moves
        others = moves & ~claimless
        if others.any() and np.ptp(np.sign(move[others])) == 0:  # their prices can all fall at once
            claimless |= others
            found.append(f"the rows that only {name} prices")

    token = TOKEN_SHARE * totals.sum() / cells.sums.weight.sum()
    sums = replace(
        cells.sums,
        count=np.where(
            claimless[cells.pattern], 0.0, 1.0 if cells.sums.count is None else cells.sums.count
        ),
        mean=np.where(loose[cells.pattern], token, cells.sums.mean),
    )
    listed = "; ".join([*found[:_SHOWN], "..."] if len(found) > _SHOWN else found)
    return replace(cells, sums=sums), listed


def _levels_without_claims(portfolio: Portfolio, totals: Floats) -> tuple[Mask, list[str]]:
    """Find the patterns of the levels without claims, and name the first few of each term."""
    claimless = np.zeros(len(totals), bool)
    found: list[str] = []
    for names in portfolio.fixed.design.terms().values():
        variables = [f for name in names if (f := _as_levels(portfolio, name)) is not None]
        if len(variables) < len(names):
            continue
        level, keys = combine([(codes, len(labels)) for codes, labels in variables], len(totals))
        patterns = (sum_by(level, totals, len(keys)) == 0)[level]
        found += [
            " and ".join(
                f"{name} = {preview([labels[code]])}"
                for name, (_, labels), code in zip(names, variables, key, strict=True)
            )
            for key in keys[np.unique(level[patterns & ~claimless])[:11]]
        ]
        claimless |= patterns
    return claimless, found


def _as_levels(portfolio: Portfolio, name: str) -> tuple[Codes, list[object]] | None:
    """A factor's level in each pattern. A number that takes just two values counts as a factor."""
    variable = portfolio.fixed.design.variables[name]
    if variable.expression.is_penalised:
        return None
    values = portfolio.patterns.to_patterns(
        portfolio.fixed.values[name], variable.expression.columns
    )
    if variable.levels is not None:
        return values, variable.levels.tolist()
    if variable.apart:
        return values[:, -1].astype(np.int32), ["a number", MISSING]
    low, high = values.min(), values.max()
    if variable.width == 1 and ((values == low) | (values == high)).all():
        return (values[:, 0] > low).astype(np.int32), [f"{low:g}", f"{high:g}"]
    return None
