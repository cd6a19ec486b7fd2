"""How large each entry's claims tend to be, and its loss with the largest claims cut.

It needs only the entries with a loss and the sums of the others, so it serves a lazy source.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hiercred.analysis.renewing.cells import Partition
from hiercred.analysis.renewing.observed import Observed
from hiercred.arrays import Floats, Mask, sum_by
from hiercred.estimators.glm.evidence import table_evidence
from hiercred.estimators.glm.own_risk import estimate_own_risk

_CAPPED_SHARE = 0.02  # of the rows with a loss
_FEWEST_SUMS = 3  # by so many, the rows with a loss must outnumber the others to be taken for sums
_FEWEST_CLAIMS = 10  # to tell how their size differs between levels
# The log size of a claim is a line in the log premium and the log weight. These are the prior
# means and standard deviations of its two slopes, and their limits.
_SLOPES, _SLOPE_ERRORS = np.array([0.5, 0.0]), np.array([0.5, 0.3])
_SLOPE_LIMITS = np.array([-1.0, 0.0]), np.array([2.0, 1.0])
_LEAST_SPREAD = 1e-4  # of the log sizes, as where every claim counts 1
_SWEEPS = 2
_SOME_EVIDENCE = 1.0  # from which a column may move the size of the claims
_MOST_CLASSES = 100  # a column with more levels may name contracts


@dataclass(frozen=True, kw_only=True)
class ClaimSizes:
    """A loss has the variance φ · expected loss · premium^(power - 1) · factor."""

    power: float
    factor: Floats
    capped: Floats  # the loss under a cap that follows the claim, loaded to the next one's total
    trimmed: Floats  # the loss with only the very largest claims cut


def claim_sizes(
    observed: Observed, premiums: Floats, columns: Sequence[Partition], power: float | None = None
) -> ClaimSizes:
    """Without a ``power``, the sizes of the claims give one."""
    loss, rows = observed.loss / observed.rows, observed.rows
    expected = premiums * observed.weight / rows
    is_sum = _are_sums(observed, premiums)
    sums, singles = is_sum & (loss > 0), ~is_sum & (loss > 0)
    if sums.any():
        ratios = loss / expected
        usual = is_sum & (ratios <= _after_the_largest(ratios[sums], rows[sums])[0])
        expected = expected * abs(observed.loss[usual].sum() / (rows @ (expected * usual)))

    # A single claim shows its size. A sum shows it by its squared residual over its expected value.
    shown = singles if rows @ singles >= rows @ sums else sums
    sizes = loss if shown is singles else (loss - expected) ** 2 / expected + 1e-9 * expected
    lines = np.column_stack([np.log(premiums), observed.log_size])
    slopes = _slopes(lines[shown], np.log(sizes[shown]), rows[shown])
    if power is not None:
        slopes[0] = power - 1
    if shown is sums:  # a risk of each row's own does this better
        slopes[1] = 0.0
    log_scale = lines @ slopes
    if rows @ singles >= _FEWEST_CLAIMS:
        log_scale += _by_column(np.log(loss[singles]) - log_scale[singles], singles, rows, columns)
    scale = np.exp(log_scale - np.average(log_scale, weights=rows))
    # Where levels have only a few rows each, a row's own risk is the experience that rates them.
    most_levels = max(_MOST_CLASSES, float(rows @ sums) / _FEWEST_CLAIMS)
    has_contracts = any(column.size > most_levels for column in columns)
    if rows @ sums >= _FEWEST_CLAIMS and not has_contracts:
        a, b = (
            np.repeat((each / scale)[sums], rows[sums].astype(int)) for each in (loss, expected)
        )
        if (own_risk := estimate_own_risk(a, b, 1.0)) is not None:
            scale = scale / own_risk.kept(_row_expected(observed, expected) / scale)

    capped, trimmed = observed.loss.copy(), observed.loss.copy()
    for own, centre, unit in ((singles, 0.0, scale), (sums, expected, np.sqrt(expected * scale))):
        if own.any():
            low, high = _after_the_largest(((loss - centre) / unit)[own], rows[own])
            for cut, limit in ((capped, max(low, 0)), (trimmed, max(high, 0))):
                cut[own] = (rows * np.minimum(loss, centre + limit * unit))[own]
            capped[own] *= trimmed[own].sum() / capped[own].sum()
    factor = scale / premiums ** slopes[0]
    return ClaimSizes(power=1 + float(slopes[0]), factor=factor, capped=capped, trimmed=trimmed)


def _row_expected(observed: Observed, expected: Floats) -> Floats:
    """A row's expected loss at its class of weight, which is the same however rows are summed."""
    return expected * np.exp(observed.log_size) * observed.rows / observed.weight


def _are_sums(observed: Observed, premiums: Floats) -> Mask:
    """The heaviest entries, down to where most rows no longer have a loss.

    If all have one weight, any exposure is in the premiums, which then tell the heavy ones.
    """
    sizes = observed.log_size if np.ptp(observed.log_size) else np.log(premiums).round(1)
    from_top = np.unique(-sizes, return_inverse=True)[1]
    majority = np.cumsum(sum_by(from_top, np.where(observed.loss > 0, 1, -1) * observed.rows, 0))
    return (from_top <= majority.argmax()) & (majority.max() >= _FEWEST_SUMS)


def _after_the_largest(values: Floats, rows: Floats) -> Floats:
    """The greatest value once the capped share is set aside, and once only a few of those are."""
    order, count = np.argsort(-values), rows.sum()
    many = min(max(np.floor(_CAPPED_SHARE * count), 1), count - 1)
    few = min(many, np.ceil(np.sqrt(many)) + 2)
    return values[order[np.searchsorted(np.cumsum(rows[order]), [many, few], "right")]]


def _slopes(lines: Floats, log_sizes: Floats, rows: Floats) -> Floats:
    if rows.sum() < _FEWEST_CLAIMS:
        return _SLOPES.copy()
    x, y = (values - np.average(values, 0, rows) for values in (lines, log_sizes))
    precision = rows / max(float(np.average(y**2, weights=rows)), _LEAST_SPREAD)
    information = (x.T * precision) @ x + np.diag(_SLOPE_ERRORS**-2)
    slopes = np.linalg.solve(information, (precision * y) @ x + _SLOPES / _SLOPE_ERRORS**2)
    return slopes.clip(*_SLOPE_LIMITS)


def _by_column(
    log_sizes: Floats, claims: Mask, rows: Floats, columns: Sequence[Partition]
) -> Floats:
    """What the columns add to every entry's log size. Each level is shrunk by its credibility."""
    rows, own = rows[claims], [Partition(c.codes[claims], c.size, c.root) for c in columns]
    residual = log_sizes - np.average(log_sizes, weights=rows)
    effects = [np.zeros(column.size) for column in columns]
    for _ in range(_SWEEPS):
        for column, effect in zip(own, effects, strict=True):
            spread = max(float(np.average(residual**2, weights=rows)), _LEAST_SPREAD)
            residual += effect[column.codes]
            count, score = column.sums(rows), column.sums(rows * residual)
            evidence = table_evidence(count + score, count, None, spread)
            shrunk = score / (count + spread / evidence.variance)
            effect[:] = shrunk if evidence.value > _SOME_EVIDENCE else 0.0
            residual -= effect[column.codes]
    total = np.zeros(len(claims))
    for column, effect in zip(columns, effects, strict=True):
        total += effect[column.codes]
    return total
