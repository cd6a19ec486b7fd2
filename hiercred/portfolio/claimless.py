"""Fixed levels without claims, whose log relativity would run to minus infinity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hiercred.arrays import Codes, sum_by
from hiercred.columns.keys import combine
from hiercred.errors import Note, preview
from hiercred.portfolio.cells import Cells
from hiercred.portfolio.read import Portfolio

TOKEN_SHARE = 1e-6  # of the portfolio's mean response


def with_token_claims(portfolio: Portfolio) -> tuple[Cells, list[Note]]:
    """Give each claimless level a token response, so that the fit has a finite optimum.

    Its rows are fitted exactly, so they do not count toward the degrees of freedom of a variance.
    """
    cells, patterns = portfolio.cells, portfolio.patterns
    totals = cells.totals.per_pattern(np.ones(cells.shape[1]))
    if patterns.continuous:
        totals = sum_by(patterns.line, totals, patterns.lines)
    if totals.all():
        return cells, []
    claimless = np.zeros(patterns.lines, bool)
    found: list[str] = []
    for names in portfolio.fixed.design.terms().values():
        factors = [f for name in names if (f := _as_levels(portfolio, name)) is not None]
        if len(factors) < len(names):
            continue
        level, keys = combine([(codes, len(labels)) for codes, labels in factors], patterns.lines)
        lines = (sum_by(level, totals, len(keys)) == 0)[level]
        found += [
            " and ".join(
                f"{name} = {preview([labels[code]])}"
                for name, (_, labels), code in zip(names, factors, key, strict=True)
            )
            for key in keys[np.unique(level[lines & ~claimless])[:11]]
        ]
        claimless |= lines
    if not found:
        return cells, []
    in_cell = (claimless[patterns.line] if patterns.continuous else claimless)[cells.pattern]
    token = TOKEN_SHARE * totals.sum() / cells.sums.weight.sum()
    listed = "; ".join(found[:10] + ["..."] * (len(found) > 10))
    note = Note(
        f"These fixed levels have no claims: {listed}. Their price is next to zero, which is no "
        "estimate of their risk. Merge them with other levels, or make the factor a random term."
    )
    count = np.where(in_cell, 0.0, 1.0 if cells.sums.count is None else cells.sums.count)
    sums = replace(cells.sums, count=count, mean=np.where(in_cell, token, cells.sums.mean))
    return replace(cells, sums=sums), [note]


def _as_levels(portfolio: Portfolio, name: str) -> tuple[Codes, list[object]] | None:
    """A factor's level in each line. A number that takes just two values counts as a factor."""
    factor, values = portfolio.fixed.design.factors[name], portfolio.fixed.values[name]
    if portfolio.patterns.by_row(factor.expression.columns):
        return None
    if factor.levels is not None:
        return values, factor.levels.tolist()
    low, high = values.min(), values.max()
    if factor.width == 1 and ((values == low) | (values == high)).all():
        return (values[:, 0] > low).astype(np.int32), [f"{low:g}", f"{high:g}"]
    return None
