"""Join a table's pieces into the lines that are worth their price."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.partition import best_runs, worth
from hiercred.tariff.reducing.candidates import add_up_to
from hiercred.tariff.reducing.pieces import ABSENT, WORK, Pieces, by_stratum, log_steps

_FIRST_BANDS = (4, 16)  # A grid's search starts from so many bands on each axis, in turn.
_ROUNDS = 3  # through all its axes
_MOST_RUNS = 10 * WORK  # A table whose held cuts make more than this is left as it is.
_ROUNDING_ERROR = 1e-12


@dataclass(frozen=True)
class Version:
    """A table in the place of the old one, on the same base and without its details."""

    table: Lookup
    of_case: Codes  # the line of each case of `Pieces`
    of_line: Codes  # the line that has the lower edge of each old line, or its default

    @classmethod
    def unchanged(cls, pieces: Pieces) -> Version:
        return cls(pieces.table, pieces.case_line, np.arange(len(pieces.table.relativity)))


class Joiner:
    """Finds one table's best version at any price of a line, which is a share of the premium.

    With one key of bands each stratum gets its own cuts, and they are the best that there are.
    With several the strata share them, and the keys are cut in turn.
    """

    def __init__(self, pieces: Pieces, may_unlist: bool, tolerance: float) -> None:
        self._pieces, self._tolerance = pieces, tolerance
        self._keys = list(pieces.keys.values())
        self._may_unlist = may_unlist and pieces.table.has_default and len(self._keys) < 2

    def at(self, price: float) -> Version:
        pieces = self._pieces
        if pieces.line.size * max(pieces.line.shape[1:], default=1) > _MOST_RUNS:
            return Version.unchanged(pieces)
        if len(self._keys) > 1:
            return self._version(self._shared_starts(price), np.zeros(len(pieces.line), bool))
        starts, net = [], worth(pieces.stakes, pieces.premiums) - price
        if self._keys:
            is_start, net = best_runs(self._gain, price * pieces.costs[0], self._own_held)
            starts = [self._with_apart(is_start, self._keys[0]).T]
        return self._version(starts, self._gain_at_default >= net)

    @cached_property
    def _gain(self) -> Floats:
        """Of each run of pieces in each stratum, where there is one key of bands."""
        bands = self._keys[0].band_count
        return _gains(self._pieces.stakes.T[:bands], self._pieces.premiums.T[:bands])

    @cached_property
    def _own_held(self) -> Mask:
        """Pieces × strata. A stratum without rows keeps its shape, as nothing judges it."""
        pieces = self._pieces
        is_held = self._held(0)
        steps = log_steps(pieces.relativity.T[: len(is_held)])
        is_held[1:] |= add_up_to(steps, self._tolerance) & ~pieces.has_rows
        return is_held

    def _held(self, key: int) -> Mask:
        """Pieces of that key × all other places: where a band must start."""
        pieces = self._pieces
        line = by_stratum(np.moveaxis(pieces.line, key + 1, 0))[: self._keys[key].band_count]
        is_fixed = pieces.is_fixed[line] & (line != ABSENT)
        is_held = np.repeat(pieces.held[key][:, None], line.shape[1], axis=1)
        is_held[1:] |= (line[1:] != line[:-1]) & (is_fixed[1:] | is_fixed[:-1])
        return is_held

    @cached_property
    def _gain_at_default(self) -> Floats:
        """What each stratum is worth if it takes the default, or -inf if it may not."""
        pieces, table = self._pieces, self._pieces.table
        default, strata = table.relativity[-1], len(pieces.line)
        if not (self._may_unlist and default and all(len(k) == k.band_count for k in self._keys)):
            return np.full(strata, -np.inf)
        is_far = abs(table.relativity[:-1] / default - 1) > self._tolerance
        stays = pieces.is_fixed[:-1] | table.is_missing.any(axis=1)
        stays |= is_far & ~pieces.has_rows[pieces.stratum]
        stakes, premiums = (by_stratum(own).sum(axis=1) for own in (pieces.stakes, pieces.premiums))
        gain = premiums * (np.log(default) + 1) - stakes * default
        if self._keys:
            gain[self._own_held[1:].any(axis=0)] = -np.inf
        return np.where(sum_by(pieces.stratum[stays], None, strata) > 0, -np.inf, gain)

    def _shared_starts(self, price: float) -> list[Mask]:
        """The best of a few searches, each of which cuts one key at a time."""
        found = []
        for bands in _FIRST_BANDS:
            starts = [self._even_starts(key, bands) for key in range(len(self._keys))]
            for _ in range(_ROUNDS):
                earlier = list(starts)
                for key in range(len(starts)):
                    starts[key] = self._best_starts(key, starts, price)
                if all(map(np.array_equal, earlier, starts)):
                    break
            stakes, premiums = self._summed(starts)
            found.append((worth(stakes, premiums).sum() - price * stakes.size, starts))
        return [is_start[None] for is_start in max(found, key=lambda pair: pair[0])[1]]

    def _even_starts(self, key: int, bands: int) -> Mask:
        """Bands of about equal premium."""
        own = self._keys[key]
        premiums = by_stratum(np.moveaxis(self._pieces.premiums, key + 1, 0)).sum(axis=1)
        band = np.floor((np.cumsum(premiums) - premiums / 2)[: own.band_count] * bands)
        return self._with_apart(np.diff(band, prepend=-1) > 0, own)

    def _best_starts(self, key: int, starts: list[Mask], price: float) -> Mask:
        own = self._keys[key]
        others = [np.ones(len(own), bool) if k == key else s for k, s in enumerate(starts)]
        stakes, premiums = (
            by_stratum(np.moveaxis(sums, key + 1, 0))[: own.band_count]
            for sums in self._summed(others)
        )
        gain = _gains(stakes, premiums).sum(axis=2, keepdims=True)
        cost = price * stakes.shape[1] * self._pieces.costs[key]
        is_start, _ = best_runs(gain, cost, np.max(self._held(key), axis=1, keepdims=True))
        return self._with_apart(is_start[:, 0], own)

    def _summed(self, starts: list[Mask]) -> tuple[Floats, Floats]:
        stakes, premiums = self._pieces.stakes, self._pieces.premiums
        for axis, is_start in enumerate(starts, 1):
            at = np.flatnonzero(is_start)
            stakes, premiums = (
                np.add.reduceat(stakes, at, axis),
                np.add.reduceat(premiums, at, axis),
            )
        return stakes, premiums

    @staticmethod
    def _with_apart(is_start: Mask, key: Bands) -> Mask:
        """Each special value and the blank keep a line of their own."""
        apart = np.ones((len(key) - key.band_count, *is_start.shape[1:]), bool)
        return np.concatenate([is_start, apart])

    def _version(self, starts: list[Mask], is_unlisted: Mask) -> Version:
        """``starts`` has, for each key of bands, strata × pieces or one row for all strata."""
        pieces, old = self._pieces, self._pieces.table
        is_covered = pieces.line != ABSENT
        stratum, *places = np.nonzero(is_covered)
        keys, firsts, codes = list(old.keys), [], []
        for (position, key), is_start, place in zip(
            pieces.keys.items(), starts, places, strict=True
        ):
            is_start = np.repeat(is_start, len(is_covered) // len(is_start), axis=0)
            is_start[is_unlisted, 1:] = False
            is_used: Mask = np.logical_or.reduce(is_start)
            code = np.cumsum(is_used) - 1
            keys[position] = replace(key, cuts=key.cuts[is_used[1 : key.band_count]])
            firsts.append(np.maximum.accumulate(code * is_start, axis=1)[stratum, place])
            codes.append(code[place])
        sizes = is_covered.shape
        line, corners = combine(list(zip([stratum, *firsts], sizes, strict=True)), len(stratum))
        first = old.first[map_levels(line, pieces.line[is_covered], len(corners))]
        first[:, list(pieces.keys)] = corners[:, 1:]
        last = first.copy()
        for position, code in zip(pieces.keys, codes, strict=True):
            np.maximum.at(last[:, position], line, code.astype(last.dtype))

        relativity = self._means(line, is_covered, len(corners))
        relativity[is_unlisted[corners[:, 0]]] = old.relativity[-1]
        of_piece = np.full(is_covered.size + 1, len(corners))
        of_piece[np.flatnonzero(is_covered)] = line
        of_line = of_piece[np.append(pieces.corners(), -1)[: len(old.relativity)]]
        # A key with one band tells nothing apart, so the table need not read its column.
        read = [k for k, key in enumerate(keys) if k not in pieces.keys or len(key) > 1] or [0]
        table = replace(
            old,
            keys=tuple(keys[k] for k in read),
            first=first[:, read],
            last=last[:, read],
            relativity=np.append(relativity, old.relativity[old.size :]),
            is_terse=old.is_terse or bool(is_unlisted.any()),
            named=np.unique(of_line[old.named]),
        )
        return Version(table, of_piece[pieces.case_piece], of_line)

    def _means(self, line: Codes, is_covered: Mask, size: int) -> Floats:
        """The relativity that keeps each line's premium, or the plain mean if it has no rows."""
        pieces = self._pieces
        before, stakes = (
            pieces.relativity[is_covered],
            sum_by(line, pieces.stakes[is_covered], size),
        )
        means = sum_by(line, before, size) / sum_by(line, None, size)
        premiums = sum_by(line, pieces.premiums[is_covered], size)
        np.divide(premiums, stakes, out=means, where=stakes > 0)
        if len(self._keys) > 1:
            grid = np.full(is_covered.shape, np.nan)
            grid[is_covered] = means[line]
            means[line] = self._kept_monotone(grid)[is_covered]
        is_same = abs(means[line] - before) <= _ROUNDING_ERROR * before
        is_same |= pieces.is_fixed[pieces.line[is_covered]]
        means[line[is_same]] = before[is_same]
        return means

    def _kept_monotone(self, grid: Floats) -> Floats:
        """A monotone grid's means need not be monotone, if the exposure shifts within its cells.

        The mean of the highest value so far and the lowest to come is. It leaves a monotone row as
        it is, and keeps the order along the other axes.
        """
        for key, (rises, falls) in enumerate(self._pieces.directions):
            bands = np.moveaxis(grid, key + 1, 0)[: self._keys[key].band_count]
            for view, strata in ((bands, rises), (bands[::-1], falls)):
                own = view[:, strata]
                highest, lowest = np.fmax.accumulate(own), np.fmin.accumulate(own[::-1])[::-1]
                view[:, strata] = (highest + lowest) / 2
        return grid


def _gains(stakes: Floats, premiums: Floats) -> Floats:
    """Ends × starts × sequences: the worth of each run of pieces, from pieces × sequences."""
    sums = np.cumsum(np.pad([stakes, premiums], ((0, 0), (1, 0), (0, 0))), axis=1)
    end, start = np.tril_indices(len(stakes) + 1, -1)
    gain = np.zeros((len(stakes) + 1, *stakes.shape))
    gain[end, start] = worth(*(own[end] - own[start] for own in sums))
    return gain
