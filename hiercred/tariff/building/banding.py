"""Choose the bands of all tables, so that together they stay close to the fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.bands import roundest
from hiercred.columns.labels import Coded
from hiercred.errors import HiercredError, nearest, preview
from hiercred.formula.expressions.patterns import Column
from hiercred.tariff.building.domains import Domains, Range
from hiercred.tariff.building.parts import Bundle
from hiercred.tariff.building.profile import Profile, Sections, follow
from hiercred.tariff.keys import Bands, Columns, Labels
from hiercred.tariff.plan import TOLERANCE

LARGE = 25_000  # the most lines of a grid that is chosen here. A larger table of bands is warned of
_HEAVY = 0.4 * LARGE  # lines, from which a table is worth flattening
_MOST_EXACT = 250_000  # lines of a table in which each whole number has its own band
_LEAST_ROOM = 200  # bands for each label of a table, however many labels it has
_SPARSE = 5000  # a coarse grid gets further cuts between the data's points, if they are this few
_CURVES = 64  # the most combinations of a table's other keys at which a column is followed


@dataclass(frozen=True, kw_only=True)
class Axis:
    """A key of a table, with one value of its column for each code."""

    key: Labels | Bands
    points: Column
    is_given: bool = False  # the user chose its cuts
    is_smooth: bool = False  # the cuts were chosen here, and the fits vary between them


@dataclass(frozen=True)
class TableLayout:
    """The axes of one table."""

    axes: list[Axis]
    coarseness: float  # as in Lookup

    @property
    def is_heavy(self) -> bool:
        """Whether its automatic bands make so many lines that it is worth flattening."""
        lines = prod(len(axis.key) for axis in self.axes)
        return any(axis.is_smooth for axis in self.axes) and lines > _HEAVY


def read_bands(bands: Any, numeric: list[str]) -> dict[str, Floats]:
    if bands is None:
        return {}
    if not isinstance(bands, Mapping):
        raise HiercredError('bands must map columns to their cuts, as in {"age": [25, 40, 60]}.')
    cuts = {}
    for column, given in bands.items():
        if column not in numeric:
            raise HiercredError(
                f"bands names {column!r}, which no fit uses as a number. The numeric columns are: "
                f"{preview(numeric, 10) or 'none'}.{nearest(column, numeric)}"
            )
        edges = np.asarray(given)
        if (
            edges.ndim != 1
            or edges.dtype.kind not in "iuf"
            or not (edges[1:] > edges[:-1]).all()
            or np.isnan(edges).any()
        ):
            raise HiercredError(
                f"The bands of {column!r} must be a list of increasing numbers, not {given!r}."
            )
        cuts[column] = edges[np.isfinite(edges)].astype(str).astype(float)
    return cuts


def choose_layouts(
    bundles: Sequence[Bundle], domains: Domains, given: Mapping[str, Floats], rows: Columns
) -> list[TableLayout]:
    """Each bundle's axes. The tables that vary within their bands share the tolerance."""
    settled = [_settled_axes(bundle, domains, given) for bundle in bundles]
    profiles = [
        {
            column: _profile(bundle, domain, domains)
            for column in bundle.columns
            if column not in axes and isinstance(domain := domains[column], Range)
        }
        for bundle, axes in zip(bundles, settled, strict=True)
    ]
    smooth = [sum(not profile.is_stepwise for profile in own.values()) for own in profiles]
    shares = np.square(smooth)  # a grid's lines grow with the square of the accuracy
    allowed = 0.95 * np.log1p(TOLERANCE) * shares / max(shares.sum(), 1)
    return [
        _layout(bundle, axes, own, error, rows)
        for bundle, axes, own, error in zip(bundles, settled, profiles, allowed, strict=True)
    ]


def _layout(
    bundle: Bundle,
    settled: dict[str, Axis],
    profiles: dict[str, Profile],
    error: float,
    rows: Columns,
) -> TableLayout:
    """Bands that keep a table's log relativities within ``error``, if there is room for them."""
    count = sum(not profile.is_stepwise for profile in profiles.values())
    # A mean of rows may lie at one end of its band, and a grid's value is at the centre.
    error_per_change = max(count / 2, 1)
    room = max(LARGE // prod(len(axis.key) for axis in settled.values()), _LEAST_ROOM)
    cuts, change = _cuts(profiles, error / error_per_change, room)
    is_cramped = bool(count) and change > error / error_per_change
    if is_cramped:
        cuts, change = _cuts(profiles, change, 0.85 * room)  # the rest is for further cuts
        cuts = _parted(bundle, settled, profiles, cuts, error, room, rows)
    axes = settled | {
        column: replace(_axis(profile.domain, cuts[column]), is_smooth=not profile.is_stepwise)
        for column, profile in profiles.items()
    }
    coarseness = float(np.expm1(change * error_per_change)) if is_cramped else 0.0
    ordered = [axes[column] for column in bundle.columns]
    return TableLayout(ordered, coarseness if coarseness > TOLERANCE else 0.0)


def _settled_axes(bundle: Bundle, domains: Domains, given: Mapping[str, Floats]) -> dict[str, Axis]:
    """The axes that need no search: labels, the user's bands, and a few whole numbers."""
    axes, few = {}, {}
    for column in bundle.columns:
        domain = domains[column]
        if isinstance(domain, Labels):
            axes[column] = Axis(key=domain, points=Coded(np.arange(len(domain)), domain.levels))
        elif column in given:
            axes[column] = replace(_axis(domain, given[column]), is_given=True)
        elif domain.is_few and not bundle.is_shrunk:
            cuts = np.arange(domain.low, domain.high) + 1
            if any(variable.expression.has_steps for variable in bundle.variables):
                cuts = np.union1d(cuts, _profile(bundle, domain, domains).jumps)
            few[column] = _axis(domain, cuts)
    every = axes | few
    most = _MOST_EXACT if len(every) == len(bundle.columns) else LARGE // _LEAST_ROOM
    return every if prod(len(axis.key) for axis in every.values()) <= most else axes


def _cuts(
    profiles: Mapping[str, Profile], change: float, room: float
) -> tuple[dict[str, Floats], float]:
    """Cuts as fine as ``change`` asks or as fit in ``room`` lines, and the change between them."""
    travel = max((profile.travel[-1] for profile in profiles.values()), default=0.0)
    change = max(change, travel / _MOST_EXACT)
    while True:
        cuts = {column: profile.cuts(change) for column, profile in profiles.items()}
        if prod(len(own) + 1 for own in cuts.values()) <= room or change >= 2 * travel:
            return cuts, change
        change *= 1.1


def _parted(
    bundle: Bundle,
    settled: Mapping[str, Axis],
    profiles: Mapping[str, Profile],
    cuts: dict[str, Floats],
    error: float,
    room: int,
    rows: Columns,
) -> dict[str, Floats]:
    """Add cuts between the data's points that share a cell, but differ by more than ``error``.

    So a coarse grid still gives each postcode the height of a surface at its own coordinates.
    """
    _, points = rows.distinct(bundle.columns)
    if len(points) > _SPARSE:
        return cuts
    logs = pd.Series(bundle.logs({c: points.coded(c) for c in bundle.columns}).sum(axis=1))
    x = np.nan_to_num(np.column_stack([points.numbers(column) for column in cuts]))
    widths = np.array(
        [profile.domain.high - profile.domain.low or 1.0 for profile in profiles.values()]
    )
    while True:
        keys = [axis.key for axis in settled.values()]
        keys += [profiles[column].domain.bands(own) for column, own in cuts.items()]
        cells = logs.groupby([key.code(points) for key in keys])
        is_uneven = cells.max() - cells.min() > error
        low, high = np.sort([x[cells.idxmin()[is_uneven]], x[cells.idxmax()[is_uneven]]], axis=0)
        along = ((high - low) / widths).argmax(axis=1)  # each pair is parted where it is widest
        finer = {}
        for position, (column, profile) in enumerate(profiles.items()):
            start, end = low[along == position, position], high[along == position, position]
            new = roundest(0.75 * start + 0.25 * end, end)
            finer[column] = np.union1d(cuts[column], np.ceil(new) if profile.domain.whole else new)
        before, after = (prod(len(own) + 1 for own in c.values()) for c in (cuts, finer))
        if not before < after <= room:
            return cuts
        cuts = finer


def _axis(domain: Range, cuts: Floats) -> Axis:
    """Each band stands at the middle of what it has of the range, or else at its nearest end."""
    first, last = np.append(-np.inf, cuts), np.append(np.nextafter(cuts, -np.inf), np.inf)
    is_whole = domain.whole & (np.ceil(first) <= last)  # the band has one of the whole numbers
    first, last = np.where(is_whole, [np.ceil(first), np.floor(last)], [first, last])
    low, high = np.clip(domain.low, first, last), np.clip(domain.high, first, last)
    is_sliver = high - low < 1e-8 * np.maximum(abs(low), 1)  # it ends just after x <= low fails
    middle = np.where(is_sliver, low, low / 2 + high / 2)
    points = domain.ordinary(np.where(is_whole, np.floor(middle), middle))
    return Axis(key=domain.bands(cuts), points=np.append(points, domain.apart))


def _profile(bundle: Bundle, domain: Range, domains: Domains) -> Profile:
    curves = Sections.across([bundle], domain, domains, 10_000)
    if len(curves.probes) > _CURVES:  # keep those that are the steepest somewhere, or nearly so
        heights = curves(np.linspace(domain.low, domain.high, 17))
        changes = np.nan_to_num(abs(np.diff(heights, axis=0)))
        closeness = (changes / np.maximum(changes.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
        steepest = np.argsort(-closeness, kind="stable")[:_CURVES]
        curves = replace(curves, probes=curves.probes[steepest])
    return follow(curves, domain)
