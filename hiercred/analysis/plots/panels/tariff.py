"""Draw one table of a tariff."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hiercred.analysis.plots import canvas
from hiercred.analysis.plots.canvas import COLOURS, LIGHT
from hiercred.analysis.plots.panels.curves import draw_apart, number_axis
from hiercred.analysis.plots.panels.factors import draw_levels
from hiercred.analysis.plots.panels.fixed_part import Relativities
from hiercred.analysis.plots.panels.shrunk import MOST_LINES, PairSide, draw_pair
from hiercred.analysis.relativities import tariff_lines
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.formula.design.subdesign import crossing
from hiercred.results.fit import Fit, normal_quantile
from hiercred.tariff.keys import Bands, Key, Labels
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan

_MOST_LEVELS = 25  # of more labels the heaviest are shown, and more bands are drawn as steps
_MOST_CELLS = 250_000  # of a heat map
_BARS = 20  # of exposure, under steps
# A log axis needs ends in this ratio, and half the exposure in this share of the range.
_WIDE, _LOPSIDED = 50, 0.1


@dataclass(frozen=True)
class TariffTable:
    """A table, with the fits that give it its intervals."""

    plan: Plan
    name: str
    fits: Mapping[str, Fit]
    alpha: float

    @property
    def table(self) -> Lookup:
        return self.plan.tables[self.name]

    def at(self, lines: Codes, with_errors: bool = True) -> Relativities:
        """The relativities of these lines. A negative line stands for a cell that has none."""
        values = np.where(lines < 0, np.nan, self.table.relativity[lines])
        errors = np.full(len(lines), np.nan)
        if with_errors:
            errors[lines >= 0] = tariff_lines.line_errors(
                self.plan, self.name, self.fits, lines[lines >= 0]
            )
        linear = np.log(np.maximum(values, np.finfo(float).tiny))
        margin = normal_quantile(self.alpha) * errors
        return Relativities(linear, margin, canvas.interval_name(self.alpha))

    def draw(self, ax: Any) -> list[Any]:
        first, *others = self.table.keys
        if tariff_lines.is_shrunk_to_nothing(self.plan, self.name, self.fits):
            canvas.remark(ax, canvas.SHRUNK_TO_NOTHING)
        if isinstance(first, Bands) and not others and len(first.cuts) >= _MOST_LEVELS:
            return self._draw_steps(ax, first)
        return self._draw_grid(ax) if _is_grid(self.table) else self._draw_lines(ax)

    def _draw_lines(self, ax: Any) -> list[Any]:
        table, weights = self.table, tariff_lines.exposures(self.table)
        lines = shown_lines(table, _MOST_LEVELS)
        if len(lines) < (listed := int(table.listed().sum())):
            which = "first" if weights is None else "heaviest"
            canvas.remark(ax, f"the {len(lines)} {which} of {listed:,} lines")
        x, levels = np.arange(len(lines)), self.at(lines)
        legend = draw_levels(ax, levels, None, "Relativity")
        canvas.name_levels(ax, tariff_lines.line_names(self.plan, table, lines))
        if weights is not None:
            canvas.draw_exposure(ax, x, weights[lines], 0.7)
        return legend + self._mark_selected(ax, lines, x)

    def _mark_selected(self, ax: Any, lines: Codes, x: np.ndarray) -> list[Any]:
        is_selected = tariff_lines.selected_lines(self.plan, self.name)[lines]
        if not is_selected.any():
            return []
        y, size = self.table.relativity[lines[is_selected]], 1.2 * canvas.marker_size(len(x))
        marks = ax.scatter(x[is_selected], y, size, COLOURS[1], marker="D", linewidths=0, zorder=4)
        return [(marks, "Selected")]

    def _draw_steps(self, ax: Any, key: Bands) -> list[Any]:
        """The bands along their column, and beside them the lines that are no bands."""
        table, weights = self.table, tariff_lines.exposures(self.table)
        lines = table.lines_of(np.arange(len(key))[:, None])
        every, count = self.at(lines), key.band_count
        steps, edges = every.take(slice(count)), _closed_edges(self.plan, key)
        centres = (edges[:-1] + edges[1:]) / 2
        (line,) = ax.step(edges, np.append(steps.fitted, steps.fitted[-1]), where="post", zorder=3)
        line.set_color(COLOURS[0])
        legend = [(line, "Relativity")]
        if steps.has_interval:
            ends = np.column_stack([steps.interval, steps.interval[:, -1]])
            band = ax.fill_between(edges, *ends, step="post", color=LIGHT, alpha=0.5, linewidth=0)
            legend.append((band, steps.interval_name))
        every.set_scale(ax)

        shares = np.cumsum(np.ones(count) if weights is None else weights[lines[:count]])
        middle = centres[np.searchsorted(shares, shares[-1] / 2)]
        is_wide = 0 < _WIDE * edges[0] < edges[-1]
        is_log = is_wide and middle - edges[0] < _LOPSIDED * np.ptp(edges)
        number_axis(ax, edges, tariff_lines.is_whole(self.plan, key), is_log)
        names = tariff_lines.line_names(self.plan, table, lines[count:])
        places, width = draw_apart(ax, every.take(slice(count, None)), names, edges)
        if weights is not None:
            bars = (np.geomspace if is_log else np.linspace)(edges[0], edges[-1], _BARS + 1)
            heights = np.diff(np.interp(bars, edges, np.append(0, shares)))
            canvas.draw_exposure(
                ax,
                np.append((bars[:-1] + bars[1:]) / 2, places),
                np.append(heights, weights[lines[count:]]),
                np.append(0.9 * np.diff(bars), width),
            )
        return legend + self._mark_selected(ax, lines, np.append(centres, places))

    def _draw_grid(self, ax: Any) -> list[Any]:
        table, weights = self.table, tariff_lines.exposures(self.table)
        sizes = [len(key) for key in table.keys]
        lines = table.lines_of(crossing(sizes))
        if weights is not None:  # a line that covers several cells shares its exposure among them
            weights = np.where(lines < 0, 0, weights[lines] / sum_by(lines + 1, None, 0)[lines + 1])
        cells = self.at(lines, with_errors=min(sizes) <= MOST_LINES)
        return draw_pair(ax, cells, weights, *map(self._side, table.keys))

    def _side(self, key: Key) -> PairSide:
        codes = np.arange(len(key))
        alone = Lookup(
            keys=(key,),
            first=codes[:, None],
            last=codes[:, None],
            relativity=np.ones(len(key)),
            details=self.table.details.iloc[:0],
        )
        names = tariff_lines.line_names(self.plan, alone, codes)
        return PairSide(key.column, names, key.band_count if isinstance(key, Bands) else 0)


def shown_lines(table: Lookup, most: int) -> Codes:
    """The listed lines in their order, or of too many the heaviest."""
    lines, weights = np.flatnonzero(table.listed()), tariff_lines.exposures(table)
    if len(lines) > most and weights is not None:
        lines = lines[np.argsort(-weights[lines], kind="stable")]
    return lines[:most]


def _is_grid(table: Lookup) -> bool:
    """Whether it has two keys whose levels are crossed, and not nested as models are in makes."""
    sizes = [len(key) for key in table.keys]
    if len(sizes) != 2 or sizes[0] * sizes[1] > _MOST_CELLS:
        return False
    labels = [len(key) for key in table.keys if isinstance(key, Labels)]
    is_full = 2 * len(table.slots.line) > sizes[0] * sizes[1]
    return is_full and max(labels, default=0) <= canvas.MAX_LABELS


def _closed_edges(plan: Plan, key: Bands) -> Floats:
    """The outer bands end where the data did, or else are as wide as their neighbours."""
    low, high = 2 * key.cuts[[0, -1]] - key.cuts[[1, -2]]
    if (coverage := plan.coverage.get(key.column)) is not None:
        low = coverage.data.low if coverage.data.low < key.cuts[0] else low
        high = coverage.data.high if coverage.data.high > key.cuts[-1] else high
    return np.concatenate([[low], key.cuts, [high]])
