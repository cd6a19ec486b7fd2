"""Split weighted relativities into the groups that lose least, by dynamic programming."""

from __future__ import annotations

import numpy as np

from hiercred.arrays import Codes, Floats, sum_by


def best_groups(relativity: Floats, stakes: Floats, most: int) -> Codes:
    """Each level's group, numbered from the cheapest. Equal relativities share a group.

    A group's relativity m is the mean of its levels' r, weighted by their stakes. The groups
    minimise the Poisson deviance Σ stake·r·log(r/m), which is nearly the variance of log r within
    the groups, weighted by premium. A level without a stake joins the group that suits it best.
    """
    has_stake = stakes > 0
    values, position = np.unique(relativity[has_stake], return_inverse=True)
    weights = sum_by(position, stakes[has_stake], len(values))
    starts = _best_starts(values, weights / weights.sum(), min(most, len(values)))
    means = np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)
    with np.errstate(divide="ignore"):  # two means suit equally well at their logarithmic mean
        borders = np.diff(means) / np.diff(np.log(means))
    borders = np.fmin(np.fmax(borders, values[starts[1:] - 1]), np.nextafter(values[starts[1:]], 0))
    return np.searchsorted(borders, relativity)


def _best_starts(values: Floats, weights: Floats, groups: int) -> Codes:
    """Where each group begins among the increasing values. The best groups are runs of them."""
    size = len(values)
    if groups == size:
        return np.arange(size)
    sums = np.cumsum(np.pad([weights, weights * values / (weights @ values)], ((0, 0), (1, 0))), 1)
    # best[end] is the greatest worth of the values before `end`, in so many groups.
    best = _worth(sums, np.zeros(size + 1, int), np.arange(size + 1))
    last_starts = []
    for earlier in range(1, groups):
        best, start = _one_more_group(sums, best, earlier, size - (groups - 1 - earlier))
        last_starts.append(start)
    starts = [size]
    for start in reversed(last_starts):
        starts.append(int(start[starts[-1]]))
    return np.array([0, *starts[:0:-1]])


def _worth(sums: Floats, start: Codes, end: Codes) -> Floats:
    """A run's premium times the log of its mean. The more the runs are worth, the less is lost."""
    weight, premium = (np.maximum(own[end] - own[start], 1e-300) for own in sums)
    return premium * np.log(premium / np.maximum(weight, 1e-16))


def _one_more_group(sums: Floats, best: Floats, earlier: int, last: int) -> tuple[Floats, Codes]:
    """For each end up to ``last``, the greatest worth with one more group, and that group's start.

    The best start never falls as the end rises. So the middle end of a range of ends is solved
    first, and limits the search in both halves. All ranges of one depth are solved at once.
    """
    worth, choice = np.zeros(len(best)), np.zeros(len(best), np.int32)
    ranges = np.array([[earlier + 1], [last], [earlier], [last - 1]])
    while ranges.size:
        first_end, last_end, first_start, last_start = ranges
        end = (first_end + last_end) // 2
        counts = np.minimum(last_start, end - 1) - first_start + 1
        offsets, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(end)), counts)
        starts = np.arange(len(owner)) + (first_start - offsets)[owner]
        tried = best[starts] + _worth(sums, starts, end[owner])
        worth[end] = greatest = np.maximum.reduceat(tried, offsets)
        winners = np.where(tried == greatest[owner], starts, len(best))
        choice[end] = start = np.minimum.reduceat(winners, offsets)
        ranges = np.hstack(
            [[first_end, end - 1, first_start, start], [end + 1, last_end, start, last_start]]
        )
        ranges = ranges[:, ranges[0] <= ranges[1]]
    return worth, choice
