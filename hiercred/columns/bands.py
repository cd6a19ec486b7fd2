"""Cut rows into bands, and total them by level."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, sum_by
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, HiercredError, preview

_BUCKETS = 1 << 16
ROUNDING = 1e-13  # numbers that differ by this share are one number


def find_bands(cuts: Floats, x: Floats) -> Codes:
    """Each value's band, which is the number of cuts at or below it. NaN gets any band."""
    if len(x) < _BUCKETS or len(cuts) < 2:
        return np.searchsorted(cuts, x, "right").astype(np.int32)

    def buckets(values: Floats) -> Codes:
        with np.errstate(all="ignore"):
            place = values - cuts[0]
            place *= (_BUCKETS - 3) / (cuts[-1] - cuts[0])
            place += 1.5
        return np.fmin(np.fmax(place, 0, out=place), _BUCKETS - 1, out=place).astype(np.uint16)

    # The range is split into many equal buckets. Only those that hold a cut need a search.
    with_cut = buckets(cuts)
    of_bucket = np.searchsorted(with_cut, np.arange(_BUCKETS)).astype(np.int32)
    of_bucket[with_cut] = -1
    bands = of_bucket[buckets(x)]
    doubtful = np.flatnonzero(bands < 0)
    bands[doubtful] = np.searchsorted(cuts, x[doubtful], "right")
    return bands


def roundest(low: Floats, high: Floats) -> Floats:
    """In each interval, the number with the fewest digits."""
    chosen, is_open = low.copy(), np.ones(len(low), bool)
    for digits in range(-15, 23):  # powers of ten that are exact as doubles
        unit = 10.0 ** abs(digits)
        near = np.floor(low * unit if digits > 0 else low / unit)
        for whole in (near, near + 1):
            candidate = whole / unit if digits > 0 else whole * unit
            fits = is_open & (low <= candidate) & (candidate <= high)
            chosen[fits] = candidate[fits] + 0.0  # never -0.0
            is_open &= ~fits
    return chosen


def just_above(x: Floats) -> Floats:
    """The cuts that leave each value in the band below, and that a sheet can show: 25.00000001."""
    with np.errstate(all="ignore"):
        cuts = roundest(np.nextafter(x, np.inf), x + 2e-9 * np.maximum(abs(x), 1e-3))
    return np.where(np.isfinite(x), cuts, x)


def ranks(values: Floats) -> Codes:
    """Number the distinct values from the lowest. Values equal but for rounding are ties."""
    order = np.argsort(values)
    ordered = values[order]
    rank = np.empty(len(values), np.intp)
    rank[order] = np.cumsum(np.diff(ordered, prepend=ordered[0]) > ROUNDING * abs(ordered))
    return rank


def is_count(bins: Any) -> bool:
    return isinstance(bins, Integral) and not isinstance(bins, bool) and int(bins) >= 1


def equal_weight_bands(rank: Codes, weights: Floats, bins: int) -> Codes:
    """Each row's band, from the lowest rank up. Ties stay together, so there may be fewer."""
    weight = sum_by(rank, weights, 0)
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    return np.unique(np.minimum(middle * bins, bins - 1).astype(int), return_inverse=True)[1][rank]


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def banded(by: pd.DataFrame, weights: Floats, bins: Any) -> list[pd.Series]:
    """The columns as keys to group by. With ``bins``, the numeric ones are cut into bands."""
    keys = [column.reset_index(drop=True) for _, column in by.items()]
    if bins is None:
        return keys
    if not any(map(is_numeric, keys)):
        raise DataError(
            "bins= cuts a numeric column into bands, but by= names "
            f"{preview(by.columns) + ', which holds no numbers' if keys else 'none'}."
        )
    return [_cut(key, weights, bins) if is_numeric(key) else key for key in keys]


def _cut(column: pd.Series, weights: Floats, bins: Any) -> pd.Series:
    """A band includes its lower edge. The outer ones are open, so that no row is lost."""
    values = as_numbers(column, f"Column {column.name!r}")
    cuts = _equal_weight_cuts(values, weights, bins) if is_count(bins) else _checked_cuts(bins)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    band = np.where(np.isnan(values), -1, find_bands(cuts, values))
    bands = pd.IntervalIndex.from_breaks(edges, closed="left")
    return pd.Series(pd.Categorical.from_codes(band, bands, ordered=True), name=column.name)


def _equal_weight_cuts(values: Floats, weights: Floats, bins: int) -> Floats:
    """The least value of each band."""
    finite = np.isfinite(values)
    if not finite.any():
        return np.zeros(0)
    distinct, rank = np.unique(values[finite], return_inverse=True)
    band = equal_weight_bands(np.arange(len(distinct)), sum_by(rank, weights[finite], 0), bins)
    return distinct[np.diff(band, prepend=-1) > 0]


def _checked_cuts(bins: Sequence[float]) -> Floats:
    try:
        cuts = np.asarray(bins, float)
    except (TypeError, ValueError):
        cuts = np.zeros(0)
    if cuts.ndim != 1 or not len(cuts) or np.isnan(cuts).any() or (cuts[1:] <= cuts[:-1]).any():
        raise HiercredError(
            f"bins must be a positive whole number of bands or their rising edges, not {bins!r}."
        )
    return cuts[np.isfinite(cuts)]


def totals_by(keys: list[pd.Series], amounts: dict[Any, Floats]) -> pd.DataFrame:
    """Sum the amounts by level. A missing label is a level too."""
    return pd.DataFrame(amounts).groupby(keys, observed=True, dropna=False).sum()


def is_whole(column: pd.Series) -> bool:
    return is_numeric(column) and bool((column.dropna() % 1 == 0).all())


def level_name(label: Any, whole: bool) -> Any:
    """A level as a reader writes it. A band of whole numbers shows the first and the last."""
    if not isinstance(label, pd.Interval):
        return "missing" if pd.isna(label) else int(label) if whole else label
    low, high = (_rounded(edge) for edge in (label.left, label.right))
    if np.isinf(label.left) or np.isinf(label.right):
        return f"< {high}" if np.isinf(label.left) else f"≥ {low}"
    if whole and label.closed == "left":
        low, high = _rounded(np.ceil(label.left)), _rounded(np.ceil(label.right) - 1)
    return low if low == high else f"{low} – {high}"


def _rounded(edge: float) -> str:
    return f"{edge:.0f}" if abs(edge) >= 1000 else f"{edge:.4g}"
