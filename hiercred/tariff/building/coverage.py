"""Find the values of each numeric column for which the bands follow the fits."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hiercred.arrays import Floats
from hiercred.columns.ranges import usual_range
from hiercred.errors import warn
from hiercred.tariff.building.banding import Axis
from hiercred.tariff.building.domains import Domains, Range
from hiercred.tariff.building.parts import Bundle
from hiercred.tariff.building.profile import Sections
from hiercred.tariff.keys import Bands, Columns
from hiercred.tariff.plan import TOLERANCE, Coverage, Limits

_CURVES = 128  # along which a column is followed beyond its data
_STEPS = np.geomspace(1e-4, 1e3, 120)  # beyond each end, as multiples of the column's range
_TIME_WORD = re.compile(r"(?:.*[\W_])?(?:year|yr|quarter|qtr|month|period|time|date)\d*", re.I)
_FIRST_YEAR, _LAST_YEAR = 1900, 2200  # numbers between these are taken for years
_MOST_YEARS = 30  # of experience; a longer range is a year of birth or of building
_FAR = 10  # ranges of the data; fits that stay level so far beyond them have no trend


def find_coverage(
    domain: Range, bundles: Sequence[Bundle], axes: Sequence[Axis], domains: Domains, rows: Columns
) -> Coverage:
    """``axes`` are the column's own, from every table that has it."""
    own = [bundle for bundle in bundles if domain.column in bundle.columns]
    curves = Sections.across(own, domain, domains, _CURVES)
    of_bands = [np.asarray(axis.points)[: len(axis.key) - len(domain.apart)] for axis in axes]
    points = np.concatenate([[domain.low, domain.high], *of_bands])
    low, high = float(points.min()), float(points.max())  # the user's bands may reach further
    x = rows.numbers(domain.column)
    middle = float(np.nanmedian(x[~np.isin(x, domain.special)]))
    by_user = any(axis.is_given for axis in axes)
    cuts = np.concatenate([axis.key.cuts for axis in axes if isinstance(axis.key, Bands)])
    span = high - low or max(abs(low), 1.0)
    return Coverage(
        data=Limits(domain.low, domain.high),
        usual=Limits(*usual_range(low, high, middle, domain.whole)),
        followed=Limits(_last_level(curves, low, -span), _last_level(curves, high, span)),
        whole_only=_steep_steps(curves, np.unique(cuts)) if domain.whole and not by_user else None,
        by_number=domain.is_few and not by_user,
    )


def _last_level(curves: Sections, end: float, span: float) -> float:
    """The furthest value beyond an end up to which the fits stay near their price at that end."""
    x = np.append(end, end + span * _STEPS)
    heights = curves(x)
    heights = heights[:, ~np.isnan(heights[0])]
    has_moved = ~(abs(heights - heights[0]) <= np.log1p(TOLERANCE)).all(axis=1)
    return float(x[has_moved.argmax() - 1]) if has_moved.any() else float(np.sign(span) * np.inf)


def _steep_steps(curves: Sections, cuts: Floats) -> Limits | None:
    """The range in which the fits move too far between a whole number and the next cut."""
    edges = np.union1d(np.ceil(cuts) - 1, cuts)
    start, end = edges[:-1], np.minimum(edges[1:], np.floor(edges[:-1]) + 1)
    has_width = end - start > 1e-7 * np.maximum(abs(start), 1)  # [25, 25.00000001) has none
    start, end = start[has_width], end[has_width]
    if not len(start):
        return None
    changes = abs(curves(start + 0.99 * (end - start)) - curves(start))
    is_steep = (changes > np.log1p(TOLERANCE)).any(axis=1)
    return Limits(float(start[is_steep][0]), float(end[is_steep][-1])) if is_steep.any() else None


def warn_of_trend(column: str, coverage: Coverage, given: Floats | None) -> None:
    """Every future quote lies beyond the data of a trend in time, and SQL cannot warn of it."""
    low, high = coverage.data
    has_years = low >= _FIRST_YEAR and high <= _LAST_YEAR
    is_time = high - low <= _MOST_YEARS if has_years else bool(_TIME_WORD.fullmatch(column))
    is_carried_on = given is not None and bool((given > high).any())
    has_trend = coverage.followed.high < high + _FAR * max(high - low, 1)
    if is_time and has_trend and not is_carried_on:
        first, last = int(np.floor(low)) + 1, int(np.ceil(high)) + 3
        warn(
            f"The fits have a trend in {column!r}, but its table stops at {high:g}, so later "
            "periods get the same premium. To carry the trend on, give them bands, as in "
            f"bands={{{column!r}: range({first}, {last})}}."
        )
