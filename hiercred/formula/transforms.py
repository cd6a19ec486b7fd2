"""Transforms that learn from the data: splines, centring and scaling.

They give patsy's results. But each learns from distinct values and their row counts, so that it
needs no rows, and its state is plain numbers, so that it can be saved.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import patsy

from hiercred.arrays import Floats

State = dict[str, Any]


def _quantiles(x: Floats, counts: Floats, inner: int) -> Floats:
    """Evenly spaced inner quantiles of the rows, as numpy.quantile(numpy.repeat(x, counts))."""
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    position = np.linspace(0, 1, inner + 2)[1:-1] * (ends[-1] - 1)
    low = x[order[np.searchsorted(ends, np.floor(position), side="right")]]
    high = x[order[np.searchsorted(ends, np.ceil(position), side="right")]]
    return low + (high - low) * (position - np.floor(position))


def _bounds(x: Floats, lower: float | None, upper: float | None) -> State:
    return {
        "lower_bound": float(x.min() if lower is None else lower),
        "upper_bound": float(x.max() if upper is None else upper),
    }


def _learn_bs(
    x: Floats,
    counts: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    fewest = degree + bool(include_intercept)
    if knots is None:
        if df is not None and df < fewest:
            raise ValueError(f"df must be at least {fewest}")
        knots = _quantiles(x, counts, 0 if df is None else df - fewest)
    elif df is not None and df != fewest + len(knots):
        raise ValueError(f"{len(knots)} knots give df={fewest + len(knots)}")
    return {
        "knots": np.sort(np.asarray(knots, float)).tolist(),
        "degree": int(degree),
        "include_intercept": bool(include_intercept),
        **_bounds(x, lower_bound, upper_bound),
    }


def _apply_bs(x: Floats, state: State) -> Floats:
    """The basis, and NaN outside the outer knots, where a B-spline says nothing."""
    inside = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
    basis = patsy.bs(np.where(inside, x, state["lower_bound"]), **state)
    basis[~inside] = np.nan
    return basis


def _learn_cubic(
    spline: Callable[..., Floats],
    x: Floats,
    counts: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
) -> State:
    if constraints not in (None, "center") or (df is None and knots is None):
        raise ValueError("give df or knots, and constraints='center' or none")
    state = _bounds(x, lower_bound, upper_bound)
    if df is not None and knots is None:
        inner = df - 2 + (constraints is not None) + (spline is patsy.cc)
        distinct = np.unique(x[(x >= state["lower_bound"]) & (x <= state["upper_bound"])])
        knots = np.quantile(distinct, np.linspace(0, 1, inner + 2)[1:-1])
    state["knots"] = np.asarray(knots, float).tolist()
    if constraints:
        state["constraints"] = [np.average(spline(x, **state), 0, counts).tolist()]
    return state


def _apply_cubic(spline: Callable[..., Floats], x: Floats, state: State) -> Floats:
    return spline(x, **state)


def _learn_standardize(
    x: Floats, counts: Floats, center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    mean = float(np.average(x, weights=counts))
    spread = float(np.sqrt(counts @ (x - mean) ** 2 / (counts.sum() - ddof)))
    return {"mean": mean if center else 0.0, "sd": spread if rescale and spread else 1.0}


def _apply_standardize(x: Floats, state: State) -> Floats:
    return (x - state["mean"]) / state["sd"]


# name -> (learn the state, apply it). R's scale divides by n - 1, patsy's standardize by n.
TRANSFORMS: dict[str, tuple[Callable[..., State], Callable[[Floats, State], Floats]]] = {
    "bs": (_learn_bs, _apply_bs),
    "cr": (partial(_learn_cubic, patsy.cr), partial(_apply_cubic, patsy.cr)),
    "cc": (partial(_learn_cubic, patsy.cc), partial(_apply_cubic, patsy.cc)),
    "center": (partial(_learn_standardize, rescale=False), _apply_standardize),
    "standardize": (_learn_standardize, _apply_standardize),
    "scale": (partial(_learn_standardize, ddof=1), _apply_standardize),
}
