"""Split weighted relativities into the groups or runs that lose least, by dynamic programming.

A run's relativity m is the mean of its members' r, weighted by their stakes. It loses the Poisson
deviance Σ stake·r·log(r/m), which is nearly the variance of log r in the run, weighted by premium.
"""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.errors import HiercredError

MOST_WORK = 200_000_000  # distinct relativities times groups. It takes minutes, and a gigabyte
_SLACK = 1e-12  # so that a third of the weight is a third, whatever the rounding


def best_groups(
    relativity: Floats,
    stakes: Floats,
    most: int,
    exposure: Floats | None = None,
    min_share: float = 0.0,
) -> Codes:
    """Each level's group, numbered from the cheapest. Equal relativities share a group.

    Each group has at least ``min_share`` of the exposure, so there may be fewer than ``most``.
    A level without a stake joins the group that suits it best.
    """
    has_stake = stakes > 0
    values, position = np.unique(relativity[has_stake], return_inverse=True)
    weights = sum_by(position, stakes[has_stake], len(values))
    latest = np.arange(-1, len(values))
    if exposure is not None and min_share:
        reached = np.append(0, np.cumsum(sum_by(position, exposure[has_stake], len(values))))
        furthest = reached - (min_share - _SLACK) * exposure.sum()
        latest = np.minimum(latest, np.searchsorted(reached, furthest, "right") - 1)
    starts = _best_starts(values, weights / weights.sum(), min(most, len(values)), latest)
    means = np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)
    lowest, highest = values[starts[1:] - 1], np.nextafter(values[starts[1:]], 0)
    return np.searchsorted(np.fmin(np.fmax(borders(means), lowest), highest), relativity)


def borders(means: Floats) -> Floats:
    """Where two neighbouring groups suit a level equally well, which is their logarithmic mean."""
    with np.errstate(divide="ignore"):
        return np.diff(means) / np.diff(np.log(means))


def worth(stakes: Floats, premiums: Floats) -> Floats:
    """A run's premium times the log of its mean. The more the runs are worth, the less is lost."""
    premiums = np.maximum(premiums, 1e-300)
    return premiums * np.log(premiums / np.maximum(stakes, 1e-16))


def best_runs(gain: Floats, cost: Floats, is_held: Mask) -> tuple[Mask, Floats]:
    """Cut sequences of pieces into the runs that gain most, after the cost of the cuts.

    The pieces keep their order, so the search of `best_groups`, which sorts them, does not apply.

    gain : ends × starts × sequences, the worth of the pieces from the start to before the end
    cost : pieces, that of a run which starts there
    is_held : pieces × sequences, where a run must start

    Returns where the runs start (pieces × sequences), and each sequence's net gain.
    """
    pieces, sequences = is_held.shape
    places, each = np.arange(pieces)[:, None], np.arange(sequences)
    earliest = np.maximum.accumulate(places * is_held)
    best, choice = np.zeros((pieces + 1, sequences)), np.zeros((pieces + 1, sequences), int)
    for end in range(1, pieces + 1):
        tried = best[:end] + gain[end, :end] - cost[:end, None]
        tried[places[:end] < earliest[end - 1]] = -np.inf
        choice[end] = end - 1 - tried[::-1].argmax(axis=0)  # in a gap, cut where the rows resume
        best[end] = tried[choice[end], each]
    is_start, start = np.zeros(is_held.shape, bool), np.full(sequences, pieces)
    while start.any():
        start = choice[start, each]
        is_start[start, each] = True
    return is_start, best[-1]


def _best_starts(values: Floats, weights: Floats, groups: int, latest: Codes) -> Codes:
    """Where each group begins among the increasing values. The best groups are runs of them.

    ``latest`` has, for each end of a group, the last start that leaves it large enough.
    """
    size = len(values)
    is_free = np.array_equal(latest, np.arange(-1, size))
    if is_free and groups == size:
        return np.arange(size)
    _check_work(size, groups, size - groups + 1 if is_free else size)
    sums = np.cumsum(np.pad([weights, weights * values / (weights @ values)], ((0, 0), (1, 0))), 1)
    # best[end] is the greatest worth of the values before `end`, in so many groups.
    best, first_end = worth(*sums), int(np.searchsorted(latest, 0))
    totals, last_starts = [best[size]], []
    for earlier in range(1, groups):
        first_start, first_end = first_end, int(np.searchsorted(latest, first_end))
        if first_end > size:
            break
        last_end = size - (groups - 1 - earlier) if is_free else size
        ranges = np.array([[first_end], [last_end], [first_start], [last_end - 1]])
        best, start = _one_more_group(sums, best, ranges, latest)
        totals.append(best[size])
        last_starts.append(start)
    if not is_free:  # one more group may have to be so large that it loses more
        last_starts = last_starts[: np.argmax(totals)]
    starts = [size]
    for start in reversed(last_starts):
        starts.append(int(start[starts[-1]]))
    return np.array([0, *starts[:0:-1]])


def _check_work(size: int, groups: int, ends: int) -> None:
    if groups * ends > MOST_WORK:
        raise HiercredError(
            f"Sorting {size:,} distinct relativities into {groups:,} groups would take too long. "
            f"Ask for at most {MOST_WORK // size:,} groups, or round the relativities with "
            "decimals= in from_fits."
        )


def _one_more_group(
    sums: Floats, best: Floats, ranges: Codes, latest: Codes
) -> tuple[Floats, Codes]:
    """For each end in a range, the greatest worth with one more group, and that group's start.

    The best start never falls as the end rises. So the middle end of a range of ends is solved
    first, and limits the search in both halves. All ranges of one depth are solved at once.
    """
    improved, choice = np.zeros(len(best)), np.zeros(len(best), np.int32)
    while ranges.size:
        first_end, last_end, first_start, last_start = ranges
        end = (first_end + last_end) // 2
        counts = np.minimum(last_start, latest[end]) - first_start + 1
        offsets, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(end)), counts)
        starts = np.arange(len(owner)) + (first_start - offsets)[owner]
        tried = best[starts] + worth(*(own[end[owner]] - own[starts] for own in sums))
        improved[end] = greatest = np.maximum.reduceat(tried, offsets)
        winners = np.where(tried == greatest[owner], starts, len(best))
        choice[end] = start = np.minimum.reduceat(winners, offsets)
        ranges = np.hstack(
            [[first_end, end - 1, first_start, start], [end + 1, last_end, start, last_start]]
        )
        ranges = ranges[:, ranges[0] <= ranges[1]]
    return improved, choice
