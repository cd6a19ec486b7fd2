"""The credible move of each cell, given its sums A and B.

Drift tends to strike a few levels and spare the rest. So the prior is Student's: each coefficient
has a variance of its own, drawn toward a common one. A level that has clearly changed then moves
far, and does not loosen the others. A thin level keeps the normal prior, since a few claims would
pass for such a change.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hiercred.analysis.renewing.residuals import THICK
from hiercred.arrays import Floats
from hiercred.estimators.base.irls import solve_scaled

_FREEDOM = 2.0  # of the prior
_PRIOR_ROUNDS = 30
_FEWEST = 3  # coefficients, to tell one that stands out
_WIDEST = 60  # coefficients; more of them keep one variance for all
_NEWTON_STEPS, _LONGEST_STEP, _CLOSE = 20, 1.0, 1e-9

# From the coefficients' prior variances to the log moves and the coefficients' mean squares.
Posterior = Callable[[Floats], tuple[Floats, Floats]]


def credible_moves(
    actual: Floats,
    expected: Floats,
    root: Floats | None,
    dispersion: float,
    variance: float,
    power: float,
    *,
    is_known: bool,
) -> Floats:
    """Each cell's log move, apart from a level that all share.

    ``variance`` is that of a normal prior. Unless it ``is_known``, it is only where to start.
    """
    sums = actual / dispersion, expected / dispersion
    posterior = _independent(*sums) if root is None else _with_root(*sums, root, power)
    is_informed = sums[1] >= THICK if root is None else root[expected > 0].any(axis=0)
    variances = np.full(is_informed.size, variance)
    moves, squares = posterior(variances)
    if is_known or is_informed.sum() < _FEWEST or len(variances) > _WIDEST:
        return moves
    for _ in range(_PRIOR_ROUNDS):
        variance *= float(np.mean((squares / variances)[is_informed]))
        variances[is_informed] = (_FREEDOM * variance + squares[is_informed]) / (_FREEDOM + 1)
        moves, squares = posterior(variances)
    return moves


def _independent(actual: Floats, expected: Floats) -> Posterior:
    """Bühlmann's credibility, toward the credibility-weighted mean."""
    indicated = np.divide(actual, expected, out=np.ones(len(actual)), where=expected > 0)

    def posterior(variances: Floats) -> tuple[Floats, Floats]:
        complement = 1 / (1 + variances * expected)
        mean = np.average(indicated, weights=expected * complement)
        moves = np.log(complement + (1 - complement) * indicated / mean)
        return moves, moves**2 + complement * variances

    return posterior


def _with_root(actual: Floats, expected: Floats, root: Floats, power: float) -> Posterior:
    """The mode of the penalised quasi-likelihood. Each call starts from the last one's."""
    has_rows = expected > 0
    design = np.column_stack([np.ones(len(root)), root])[has_rows]
    actual, expected, coefficients = actual[has_rows], expected[has_rows], np.zeros(design.shape[1])

    def posterior(variances: Floats) -> tuple[Floats, Floats]:
        penalty = np.append(0.0, 1 / variances)
        for _ in range(_NEWTON_STEPS):
            linear = design @ coefficients
            a, b = actual * np.exp((1 - power) * linear), expected * np.exp((2 - power) * linear)
            information = (design.T * b) @ design + np.diag(penalty)
            step = solve_scaled(information, (a - b) @ design - penalty * coefficients)
            longest = abs(design @ step).max()
            coefficients[:] += step / max(longest / _LONGEST_STEP, 1.0)
            if longest < _CLOSE:
                break
        errors = solve_scaled(information, np.eye(len(penalty))).diagonal()
        return root @ coefficients[1:], (coefficients**2 + errors)[1:]

    return posterior
