"""One table, cut into the pieces from which a simpler one is put together.

A stratum is one combination of the table's labels. The arrays here have the strata on their first
axis, and then one axis for each key of bands, with its special values and its blank at the end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.columns.keys import combine
from hiercred.tariff.keys import Bands, Columns, half_open, holds_intervals
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Limits, Plan
from hiercred.tariff.reducing import candidates

WORK = 2_000_000  # The cuts are thinned out until a search tries about so many runs of pieces.
_FEWEST_CUTS = 8
ABSENT = -1  # a piece that no line covers


@dataclass(frozen=True, kw_only=True)
class Pieces:
    """Stakes and premiums are shares of the book's total premium."""

    table: Lookup
    keys: dict[int, Bands]  # by position among the table's keys, with the candidates as their cuts
    stratum: Codes  # of each line
    line: Codes  # the table's line at the lower edge of each piece, or ABSENT
    stakes: Floats
    premiums: Floats
    held: list[Mask]  # for each key of bands, the pieces that must start a band in every stratum
    is_fixed: Mask  # the table's relativities that must stay as they are
    unseen: Floats  # the relativities of which the data say nothing
    # For each key of bands, the strata where the table never falls, and where it never rises.
    directions: list[tuple[Mask, Mask]]
    # A case is the rows that share a piece and a line. Rows that take the default are in no piece.
    case: Codes  # of each row
    case_piece: Codes
    case_line: Codes

    @cached_property
    def relativity(self) -> Floats:
        """The relativity at the lower edge of each piece."""
        return np.where(self.line == ABSENT, np.nan, self.table.relativity[self.line])

    @cached_property
    def has_rows(self) -> Mask:
        """Of each stratum."""
        return by_stratum(self.stakes).sum(axis=1) > 0

    @cached_property
    def costs(self) -> list[Floats]:
        """For each key of bands, that of a band which starts at each piece."""
        return [np.append(1.0, candidates.costs(key.cuts)) for key in self.keys.values()]

    def corners(self) -> Codes:
        """The piece at the lower edge of each of the table's lines."""
        codes = [self.stratum]
        for position, key in self.keys.items():
            old, first = _bands(self.table)[position], self.table.first[:, position]
            bands = np.searchsorted(key.cuts, old.edges[:-1], "right")
            codes.append(np.append(bands, np.arange(key.band_count, len(key)))[first])
        return np.ravel_multi_index(codes, self.line.shape)


def by_stratum(array: np.ndarray) -> np.ndarray:
    return array.reshape(len(array), -1)


def cut_up(plan: Plan, name: str, rows: Columns, shares: Floats, tolerance: float) -> Pieces:
    """``shares`` has each row's share of the total premium."""
    table = plan.tables[name]
    old, lines = _bands(table), table.lines(rows)
    stratum, grid = _grid(table)
    relativity = np.where(grid == ABSENT, np.nan, table.relativity[grid])
    is_fixed = plan.set_lines(name) | (table.relativity == 0)  # a zero says that there is no cover
    has_rows = sum_by(lines, shares, table.size + 1)[: table.size] > 0
    is_unseen = ~_any_along(np.append(has_rows, False)[grid], 0)
    most = max(int((WORK / max(len(grid), 1)) ** (1 / (len(old) + 1))), _FEWEST_CUTS)

    keys, held, directions, line, codes = {}, [], [], grid, [np.append(stratum, 0)[lines]]
    for axis, (position, key) in enumerate(old.items(), 1):
        bands = np.moveaxis(relativity, axis, 0)[: key.band_count]
        steps = log_steps(bands).max(axis=tuple(range(1, bands.ndim)))
        seen = _seen(plan, key, rows)
        is_beyond = candidates.are_beyond(key.cuts, seen)
        is_held = is_beyond & candidates.add_up_to(steps * is_beyond, tolerance)
        fixed = np.flatnonzero(is_fixed[: table.size] & (table.first[:, position] < key.band_count))
        edges = np.concatenate(key.ends(table.first[fixed, position], table.last[fixed, position]))
        needed = key.cuts[is_held | np.isin(key.cuts, edges)]
        cuts = np.union1d(_choose_cuts(key, steps, rows, shares, most), needed)
        keys[position] = new = replace(key, cuts=cuts)
        held.append(np.append(True, np.isin(cuts, key.cuts[is_held])))
        codes.append(new.code(rows))
        apart = np.arange(key.band_count, len(key))
        line = line.take(np.append(np.searchsorted(key.cuts, new.edges[:-1], "right"), apart), axis)
        changes = np.moveaxis(np.diff(bands, axis=0), 1, 0)
        directions.append(
            (~_any_along(changes < 0, 0).ravel(), ~_any_along(changes > 0, 0).ravel())
        )
        is_unseen = is_unseen | _is_unseen(key, seen, np.append(has_rows, False)[grid], axis)

    piece = np.where(lines == table.size, line.size, np.ravel_multi_index(codes, line.shape))
    case, cases = combine([(piece, line.size + 1), (lines, table.size + 1)], len(rows))
    case_piece, case_line = cases.T
    premiums = sum_by(case, shares, len(cases))
    stakes = premiums / np.where(premiums > 0, table.relativity[case_line], 1)
    return Pieces(
        table=table,
        keys=keys,
        stratum=stratum,
        line=line,
        stakes=sum_by(case_piece, stakes, line.size + 1)[:-1].reshape(line.shape),
        premiums=sum_by(case_piece, premiums, line.size + 1)[:-1].reshape(line.shape),
        held=held,
        is_fixed=is_fixed,
        unseen=np.append(relativity[is_unseen & (grid != ABSENT)], table.relativity[table.size :]),
        directions=directions,
        case=case.astype(np.intp),
        case_piece=case_piece,
        case_line=case_line,
    )


def log_steps(bands: Floats) -> Floats:
    """The size of each step along the first axis. One from or to zero counts as 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(abs(np.diff(np.log(bands), axis=0)), posinf=1.0)


def _bands(table: Lookup) -> dict[int, Bands]:
    return {position: key for position, key in enumerate(table.keys) if isinstance(key, Bands)}


def _grid(table: Lookup) -> tuple[Codes, Codes]:
    """Each line's stratum, in the order of the lines, and the line at each of the table's codes."""
    banded, slots = _bands(table), table.slots
    labels = [(table.first[:, k], len(key)) for k, key in enumerate(table.keys) if k not in banded]
    stratum, strata = pd.factorize(combine(labels, table.size)[0])
    grid = np.full([len(strata), *map(len, banded.values())], ABSENT, np.int32)
    grid[(stratum[slots.line], *slots.codes[:, list(banded)].T)] = slots.line
    return stratum, grid


def _any_along(mask: Mask, axis: int) -> Mask:
    """Whether each place along the axis has any, in a shape that broadcasts against the mask."""
    others = tuple(k for k in range(mask.ndim) if k != axis)
    return np.asarray(mask.any(axis=others, keepdims=True))


def _is_unseen(key: Bands, seen: Limits, has_rows: Mask, axis: int) -> Mask:
    """The bands beyond the data, and the special values and the blank if they have no rows."""
    is_unseen = ~_any_along(has_rows, axis)
    beyond = (key.edges[1:] <= seen.low) | (key.edges[:-1] > seen.high)
    is_unseen.flat[: key.band_count] = beyond
    return is_unseen


def _seen(plan: Plan, key: Bands, rows: Columns) -> Limits:
    """Where the book's values end, or those of the tariff's own data if these go further."""
    if holds_intervals(rows.frame[key.column]):
        x = half_open(rows.coded(key.column).labels[rows.used(key.column)])[0]
    else:
        x = rows.numbers(key.column)
        x = x[~np.isnan(x) & ~np.isin(x, key.special)]
    if key.column in plan.coverage:
        x = np.append(x, plan.coverage[key.column].data)
    return Limits(x.min(initial=np.inf), x.max(initial=-np.inf))


def _choose_cuts(key: Bands, steps: Floats, rows: Columns, shares: Floats, most: int) -> Floats:
    cuts = key.cuts
    if not holds_intervals(rows.frame[key.column]):  # a new cut might split an interval
        cuts = candidates.with_round_cuts(cuts, steps)
    if len(cuts) <= most:
        return cuts
    own_steps = np.zeros(len(cuts))
    own_steps[np.searchsorted(cuts, key.cuts)] = steps
    below = np.cumsum(sum_by(replace(key, cuts=cuts).code(rows), shares, len(cuts)))[: len(cuts)]
    return cuts[candidates.shortlist(cuts, own_steps, below, most)]
