"""Goulet's minimum-variance estimators for the two-way crossed model, in closed form.

Theorems 2 to 4 of Wang (2005) look for the best sum of weighted squared differences of N
statistics x with covariance Σ. Such sums are the quadratic forms that ignore a shift, and the best
of those is known: each theorem's update is b ← b·Q/(N-1), with Q = (x-m)ᵀΣ⁻¹(x-m) and m the
generalised least squares mean. That is (C4) in docs/methods.md; dannenburg.py has the symbols.

That update crawls near zero. So each step here is Newton's on 1/Q = 1/(N-1) in the theorem's own
variance, cut at zero. It has the same fixed points, and stays at zero only where Q ≤ N-1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hiercred.arrays import Floats, sum_by
from hiercred.estimators.base.acceleration import FixedPoint, solve_fixed_point
from hiercred.estimators.credibility.dannenburg import TwoWay

Solver = Callable[[Floats], Floats]  # multiplies an N × 2 matrix by Σ⁻¹


def optimal_variances(
    table: TwoWay, known: Sequence[float | None], start: Floats, tol: float, max_iter: int
) -> FixedPoint:
    """Iterate the three theorems, from Dannenburg's estimates or any others."""
    if table.shape[1] > table.shape[0]:  # the dense systems have the order of the columns
        swap = [1, 0, 2]
        end = optimal_variances(
            table.transposed(), [known[k] for k in swap], start[swap], tol, max_iter
        )
        return FixedPoint(end.value[swap], end.iterations, end.converged)

    free = [k for k in (2, 0, 1) if known[k] is None]
    start = np.maximum(start, 0)
    noise = table.within / table.weight.mean() + start[2]
    unit = start + noise / np.array([*table.shape[::-1], 1])

    def step(x: Floats, damping: float = 1.0) -> Floats:
        variances = x * unit
        for k in free:
            form, slope, freedom = quadratic_form(table, variances, k)
            change = (form / freedom - 1) * form / slope if slope > 0 else -np.inf
            variances[k] = max(variances[k] + change, 0.0)
        return x + damping * (variances / unit - x)

    iterate = partial(solve_fixed_point, tol=tol, admissible=lambda x, _: np.maximum(x, 0))
    end, rounds = iterate(step, start / unit, max_iter=min(max_iter, 30)), 0
    if not end.converged and max_iter > 30:
        # With very uneven weights full steps can circle. Short ones then find the way in.
        short = iterate(partial(step, damping=0.1), end.value, max_iter=max_iter - 30, memory=0)
        end, rounds = replace(short, value=step(short.value)), 30
    return FixedPoint(end.value * unit, rounds + end.iterations, end.converged)


def quadratic_form(table: TwoWay, variances: Floats, which: int) -> tuple[float, float, int]:
    """Q for the rows (0), columns (1) or cells (2); minus its slope in that variance; and N-1."""
    precision = table.precision(variances[2])
    statistics, solve = (_rows, _columns, _cells)[which](table, precision, variances)
    both = np.ones((len(statistics), 2))
    both[:, 0] = statistics - statistics.mean()
    solved = solve(both)
    sums = solved.sum(axis=0)
    score = solved[:, 0] - sums[0] / sums[1] * solved[:, 1]
    return float(score @ both[:, 0]), float(score @ score), len(statistics) - 1


def _rows(table: TwoWay, precision: Floats, variances: Floats) -> tuple[Floats, Solver]:
    """Theorem 3: Σ = D + b⁽²⁾HHᵀ, inverted by Woodbury's identity."""
    total = sum_by(table.row, precision, 0)
    share = precision / total[table.row]
    inverse = 1 / (variances[0] + 1 / total)
    matrix = table.matrix(share)
    core = np.eye(matrix.shape[1]) + variances[1] * table.column_gram(share, inverse)

    def solve(x: Floats) -> Floats:
        columns = np.linalg.solve(core, matrix.T @ (inverse[:, None] * x))
        return inverse[:, None] * (x - variances[1] * (matrix @ columns))

    return sum_by(table.row, share * table.mean, 0), solve


def _columns(table: TwoWay, precision: Floats, variances: Floats) -> tuple[Floats, Solver]:
    """Theorem 4: Σ is small enough to be formed."""
    total = sum_by(table.column, precision, 0)
    share = precision / total[table.column]
    shared = table.column_gram(share, np.full(table.shape[0], variances[0]))
    covariance = np.diag(variances[1] + 1 / total) + shared
    return sum_by(table.column, share * table.mean, 0), lambda x: np.linalg.solve(covariance, x)


def _cells(table: TwoWay, precision: Floats, variances: Floats) -> tuple[Floats, Solver]:
    """Theorem 2: Σ⁻¹x is the precision times what the predicted row and column effects leave."""
    # (1 - z⁽¹⁾)·b⁽¹⁾, the posterior variance of a row's effect given the columns'
    row_variance = variances[0] / (1 + variances[0] * sum_by(table.row, precision, 0))
    matrix = table.matrix(precision)
    reduced = np.diag(sum_by(table.column, precision, 0)) - table.column_gram(
        precision, row_variance
    )
    core = np.eye(len(reduced)) + variances[1] * reduced

    def solve(x: Floats) -> Floats:
        by_row, by_column = (
            np.array([sum_by(codes, precision * values, 0) for values in x.T]).T
            for codes in (table.row, table.column)
        )
        rows = row_variance[:, None] * by_row
        columns = variances[1] * np.linalg.solve(core, by_column - matrix.T @ rows)
        rows -= row_variance[:, None] * (matrix @ columns)
        return precision[:, None] * (x - rows[table.row] - columns[table.column])

    return table.mean, solve
