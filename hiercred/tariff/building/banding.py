"""Choose the bands of all tables, so that together they stay close to the fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.columns.labels import Coded
from hiercred.errors import HiercredError, nearest, preview
from hiercred.formula.design.subdesign import FEW, crossing
from hiercred.formula.expressions.patterns import Column, take
from hiercred.tariff.building.domains import Range
from hiercred.tariff.building.parts import Bundle
from hiercred.tariff.building.profile import Profile, follow
from hiercred.tariff.keys import Bands, Labels

TOLERANCE = 0.005  # the share by which a premium may depart from the product of the fits
MAX_LINES = 250_000  # the most lines of a table whose bands are chosen here
_CURVES = 64  # the most combinations of a table's other keys at which a column is followed

Domains = Mapping[str, Labels | Range]


@dataclass(frozen=True, kw_only=True)
class Axis:
    """A key of a table, with one value of its column for each code."""

    key: Labels | Bands
    points: Column
    is_given: bool = False  # the user chose its cuts
    is_smooth: bool = False  # the cuts were chosen here, and the fits vary between them


def read_bands(bands: Any, domains: Domains) -> dict[str, Floats]:
    if bands is None:
        return {}
    if not isinstance(bands, Mapping):
        raise HiercredError('bands must map columns to their cuts, as in {"age": [25, 40, 60]}.')
    numeric = [name for name, domain in domains.items() if isinstance(domain, Range)]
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


def choose_axes(
    bundles: Sequence[Bundle], domains: Domains, given: Mapping[str, Floats]
) -> list[list[Axis]]:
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
    chosen = []
    for bundle, axes, own, count, error in zip(
        bundles, settled, profiles, smooth, allowed, strict=True
    ):
        # A mean of rows may lie at one end of its band, and a grid's value is at the centre.
        change = error if count < 2 else 2 * error / count
        room = MAX_LINES // prod(len(axis.key) for axis in axes.values())
        for column, cuts in _cuts(own, change, room).items():
            axes[column] = replace(
                _axis(own[column].domain, cuts), is_smooth=not own[column].is_stepwise
            )
        chosen.append([axes[column] for column in bundle.columns])
    return chosen


def _settled_axes(bundle: Bundle, domains: Domains, given: Mapping[str, Floats]) -> dict[str, Axis]:
    """The axes that need no search: labels, the user's bands, and a few whole numbers."""
    axes, few = {}, {}
    for column in bundle.columns:
        domain = domains[column]
        if isinstance(domain, Labels):
            axes[column] = Axis(key=domain, points=Coded(np.arange(len(domain)), domain.labels))
        elif column in given:
            axes[column] = replace(_axis(domain, given[column]), is_given=True)
        elif domain.whole and domain.high - domain.low < FEW:
            few[column] = _axis(domain, np.arange(domain.low, domain.high) + 1)
    every = axes | few
    return every if prod(len(axis.key) for axis in every.values()) <= MAX_LINES else axes


def _cuts(profiles: Mapping[str, Profile], change: float, room: int) -> dict[str, Floats]:
    """Cuts as fine as ``change`` asks, or coarser ones if those would not fit in ``room`` lines."""
    travel = max((profile.travel[-1] for profile in profiles.values()), default=0.0)
    change = max(change, travel / MAX_LINES)
    while True:
        cuts = {column: profile.cuts(change) for column, profile in profiles.items()}
        if prod(len(own) + 1 for own in cuts.values()) <= room or change >= travel:
            return cuts
        change *= 1.2


def _axis(domain: Range, cuts: Floats) -> Axis:
    """Each band stands at the middle of what it has of the range, or else at its nearest end."""
    if domain.whole:
        first, last = np.ceil(cuts), np.ceil(cuts) - 1
    else:
        first, last = cuts, np.nextafter(cuts, -np.inf)
    first, last = np.append(-np.inf, first), np.append(last, np.inf)
    low, high = np.clip(domain.low, first, last), np.clip(domain.high, first, last)
    is_sliver = high - low < 1e-8 * np.maximum(abs(low), 1)  # it ends just after x <= low fails
    middle = np.where(is_sliver, low, low / 2 + high / 2)
    return Axis(key=Bands(domain.column, cuts), points=np.floor(middle) if domain.whole else middle)


def _profile(bundle: Bundle, domain: Range, domains: Domains) -> Profile:
    others: dict[str, Column] = {}
    sizes = []
    for column in bundle.columns:
        if isinstance(other := domains[column], Labels):
            others[column] = Coded(np.arange(len(other)), other.labels)
            sizes.append(len(other))
        elif other is not domain:
            places = np.linspace(0, len(other.values) - 1, 16).astype(int)
            points = np.union1d(np.linspace(other.low, other.high, 33), other.values[places])
            others[column] = np.unique(np.round(points)) if other.whole else points
            sizes.append(len(others[column]))  # type: ignore[arg-type]
    probes = crossing(sizes)

    def curves(x: Floats) -> Floats:
        columns = {
            name: take(values, np.tile(codes, len(x)))
            for (name, values), codes in zip(others.items(), probes.T, strict=True)
        }
        logs = bundle.logs(columns | {domain.column: np.repeat(x, len(probes))})
        return logs.sum(axis=1).reshape(len(x), len(probes))

    if len(probes) > _CURVES:  # keep those that are the steepest somewhere, and the next in line
        probes = probes[:: len(probes) // 10_000 + 1]
        changes = np.nan_to_num(
            abs(np.diff(curves(np.linspace(domain.low, domain.high, 17)), axis=0))
        )
        closeness = (changes / np.maximum(changes.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
        probes = probes[np.argsort(-closeness, kind="stable")[:_CURVES]]
    return follow(curves, domain)
