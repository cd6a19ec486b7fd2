"""A fit's terms and a tariff's tables in one form: a plot, listings and the range of effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.levels import name_of
from hiercred.analysis.plots.effects import plot_ranef
from hiercred.analysis.plots.map import plot_map
from hiercred.analysis.plots.relativities import fixed_panels, plot_relativities
from hiercred.analysis.relativities import tariff_lines
from hiercred.analysis.relativities.fit_terms import columns_by_term
from hiercred.analysis.relativities.readings import special_values
from hiercred.arrays import Floats, Mask, sum_by
from hiercred.columns import bands
from hiercred.results.fit import Fit, record_of
from hiercred.results.tables.explain import part_names
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan
from hiercred.tariff.tariff import Tariff

ALPHA = 0.05
MOST_LINES = 25  # of a table on the page
_MOST_COLUMNS = 12  # of a grid
_ALONG_A_CURVE = 15  # lines that stand for a longer curve
_TAILS = (0.05, 0.95)  # the shares of the exposure between which a table's range is given
_FLAT = 1e-3  # a table whose effects differ by less than this share is flat


@dataclass(frozen=True)
class CutTable:
    """A table, cut to fit the page."""

    frame: pd.DataFrame
    caption: str
    cut: str = ""  # which lines it has, if not all
    rule: str = ""


@dataclass(frozen=True, kw_only=True)
class RatingItem:
    name: str
    columns: list[str]
    draw: Callable[..., Any] | None  # it takes ``ax``
    listings: list[CutTable]
    low: float  # the range of its effects, for most of the exposure
    high: float
    spread: float  # their standard deviation on the scale of the link; 0 if it is flat
    bins: dict[str, Any] = field(default_factory=dict)  # for the one-way table
    named_lines: int = 0  # that its plot lists from top to bottom


def rating_items(
    model: Fit | Tariff, fits: Mapping[str, Fit], rows: pd.DataFrame, weights: Floats
) -> list[RatingItem]:
    if isinstance(model, Fit):
        return _of_fit(model, rows, weights)
    return _of_tariff(model, fits, rows, weights)


def effect_range(effects: Floats, weights: Floats, is_relative: bool = True) -> dict[str, Any]:
    """An item's ``low``, ``high`` and ``spread``, from its effect on each row."""
    codes, values = pd.factorize(effects, sort=True)
    shares = sum_by(codes, weights, 0) / weights.sum()
    low, high = values[np.searchsorted(np.cumsum(shares), _TAILS)]
    linear = np.log(np.maximum(values, np.finfo(float).tiny)) if is_relative else values
    spread = np.sqrt(shares @ (linear - shares @ linear) ** 2)
    is_flat = np.ptp(linear) <= (_FLAT if is_relative else 0)
    return {"low": float(low), "high": float(high), "spread": 0.0 if is_flat else float(spread)}


def cut(
    frame: pd.DataFrame, weights: Any, is_along: Mask | None = None
) -> tuple[pd.DataFrame, str]:
    """Some lines of a long table, in their order, and the words that say which.

    They are the heaviest. Along a curve they run from end to end, closer where it is heavy.
    """
    if len(frame) <= MOST_LINES:
        return frame, ""
    if is_along is not None and is_along.sum() > _ALONG_A_CURVE:
        own = np.ones(len(frame)) if weights is None else np.asarray(weights)
        places = np.cumsum(np.sqrt(own[is_along]))
        steps = np.searchsorted(places, np.linspace(places[0], places[-1], _ALONG_A_CURVE))
        steps[-1] = len(places) - 1
        lines = np.union1d(np.flatnonzero(is_along)[steps], np.flatnonzero(~is_along)[:MOST_LINES])
        return frame.iloc[lines], f"{len(lines)} of {len(frame):,} lines"
    if weights is None:
        return frame.head(MOST_LINES), f"the first {MOST_LINES} of {len(frame):,} lines"
    lines = np.sort(np.argsort(-np.asarray(weights), kind="stable")[:MOST_LINES])
    return frame.iloc[lines], f"the {MOST_LINES} heaviest of {len(frame):,} lines"


def with_names(frame: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The table, with its levels as a reader writes them."""
    levels = []
    for place, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(place)
        has_bands = any(isinstance(label, pd.Interval) for label in labels)
        is_whole = has_bands and name in rows and bands.is_whole(rows[name])
        levels.append(pd.Index([name_of(label, is_whole) for label in labels], object, name=name))
    return frame.set_axis(levels if len(levels) > 1 else levels[0])


def _as_grid(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame | None:
    """The relativities of two keys in rows and columns, if they fit the page so."""
    if table.index.nlevels != 2 or "relativity" not in table or len(table) > MOST_LINES**2:
        return None
    index = with_names(table, rows).index
    sides = [pd.factorize(index.get_level_values(place)) for place in (0, 1)]
    first = int(len(sides[1][1]) > len(sides[0][1]))
    (down, lines), (across, columns) = sides[first], sides[1 - first]
    if len(lines) > MOST_LINES or len(columns) > _MOST_COLUMNS or index.has_duplicates:
        return None
    grid = np.full((len(lines), len(columns)), np.nan)
    grid[down, across] = table["relativity"]
    corner = f"{index.names[first]} ↓ {index.names[1 - first]} →"
    return pd.DataFrame(grid, pd.Index(lines, object, name=corner), pd.Index(columns, object))


def _of_fit(fit: Fit, rows: pd.DataFrame, weights: Floats) -> list[RatingItem]:
    record = record_of(fit)
    predictor, design = record.predictor, record.predictor.design
    has_errors = not np.isnan(record.statistics.covariance).any()  # an old file may lack them
    parts, plain_tables = fit.explain(rows), fit.rating_tables()
    tables = fit.rating_tables(alpha=ALPHA) if has_errors else plain_tables
    (fixed, random), columns = part_names(predictor), columns_by_term(design)

    def listing(heading: str, own_columns: list[str]) -> CutTable:
        table = tables[heading]
        if (grid := _as_grid(table, rows)) is not None:
            return CutTable(grid, heading, rule=plain_tables[heading].attrs["rule"])
        is_along, line_weights = None, table.get("weight")
        if line_weights is None and [table.index.name] == own_columns:
            column = rows[own_columns[0]]
            points = pd.to_numeric(table.index.to_series(), errors="coerce").to_numpy(float)
            is_along = np.isfinite(points) & ~np.isin(points, special_values([fit], column.name))
            line_weights = np.zeros(len(table))
            if bands.is_numeric(column) and is_along.any():
                line = np.searchsorted(
                    points[is_along][:-1], column.to_numpy(float, na_value=np.nan)
                )
                line_weights[is_along] = sum_by(line, weights * column.notna(), is_along.sum())
        shown, remark = cut(table, line_weights, is_along)
        return CutTable(with_names(shown, rows), heading, remark, table.attrs["rule"])

    def item(name: str, headings: list[str], columns: list[str], **others: Any) -> RatingItem:
        own = parts[headings].to_numpy()
        effects = own.prod(axis=1) if predictor.link.has_ratios else own.sum(axis=1)
        return RatingItem(
            name=name,
            columns=columns,
            listings=[listing(heading, columns) for heading in headings],
            **effect_range(effects, weights, predictor.link.has_ratios),
            **others,
        )

    items, panels = [], fixed_panels(design)
    for panel in panels:
        first = panel.terms[0]
        draw = partial(plot_relativities, fit, first)
        headings = [fixed[term] for term in panel.terms]
        items.append(item(panel.title, headings, columns=columns[first], draw=draw))
    for term in (term for term in fixed if not any(term in panel.terms for panel in panels)):
        is_surface = term in design.smooths and len(columns[term]) == 2
        on_map = partial(plot_map, fit, rows, *columns[term], terms=[term]) if is_surface else None
        items.append(item(term, [fixed[term]], columns=columns[term], draw=on_map))
    for effects, heading in zip(predictor.terms, random, strict=True):
        items.append(
            item(
                effects.name,
                [heading],
                columns=list(effects.grouping),
                draw=partial(plot_ranef, fit, effects.name),
                named_lines=len(effects.keys),
            )
        )
    return items


def _of_tariff(
    tariff: Tariff, fits: Mapping[str, Fit], rows: pd.DataFrame, weights: Floats
) -> list[RatingItem]:
    plan, frames, items = tariff._plan, tariff.tables, []
    for name, effects in table_effects(tariff, rows).items():
        table = plan.tables[name]
        key, *others = table.keys
        cuts = list(key.cuts) if isinstance(key, Bands) and not others else []
        items.append(
            RatingItem(
                name=name,
                columns=table.columns,
                draw=partial(plot_relativities, tariff, name, fits=fits or None),
                listings=[_tariff_listing(plan, table, frames[name], rows)],
                bins={key.column: cuts} if 0 < len(cuts) < MOST_LINES else {},
                **effect_range(effects, weights),
            )
        )
    return items


def _tariff_listing(plan: Plan, table: Lookup, frame: pd.DataFrame, rows: pd.DataFrame) -> CutTable:
    caption = f"Relativities of {' and '.join(table.columns)}"
    lines, (key, *others) = np.flatnonzero(table.listed()), table.keys
    frame, keyed = frame.loc[:, "relativity":].set_axis(lines), lines[lines < table.size]
    if len(others) == 1 and 0 < len(keyed) <= MOST_LINES**2:
        index = pd.MultiIndex.from_tuples(
            tariff_lines.line_names(plan, table, keyed), names=table.columns
        )
        if (grid := _as_grid(frame.loc[keyed].set_axis(index), rows)) is not None:
            remark = f"the default is {table.relativity[-1]:.3f}" if table.has_default else ""
            return CutTable(grid, caption, remark)
    is_along = None
    if isinstance(key, Bands) and not others:
        is_along = np.isin(lines, np.flatnonzero(table.first[:, 0] < key.band_count))
    has_exposure = tariff_lines.exposures(table) is not None
    shown, remark = cut(frame, frame["exposure"] if has_exposure else None, is_along)
    names = tariff_lines.line_names(plan, table, shown.index.to_numpy())
    index = pd.Index(names, object, name=" / ".join(table.columns), tupleize_cols=False)
    return CutTable(shown.set_axis(index), caption, remark)


def table_effects(tariff: Tariff, rows: pd.DataFrame) -> dict[str, Floats]:
    """Each table's relativity for each row. A table per unit of exposure rates nothing."""
    parts = tariff.explain(rows)
    return {
        name: parts.iloc[:, place].to_numpy()
        for place, (name, table) in enumerate(tariff._plan.tables.items(), 1)
        if not table.is_per_unit
    }
