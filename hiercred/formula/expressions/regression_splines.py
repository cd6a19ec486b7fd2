"""Spline bases: R's ``bs`` and ``ns``, and mgcv's ``cr`` and ``cc`` as patsy has them.

Each learns from distinct values ``x`` and their row ``counts``, so that it needs no rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import patsy
import scipy

from hiercred.arrays import Floats
from hiercred.formula.expressions.limits import MAX_COLUMNS, MAX_DEGREE
from hiercred.formula.expressions.scope import State
from hiercred.formula.expressions.values import finite, flag, listed_numbers, whole

_SINGLE_PRECISION = 2.0**-23  # a value this close to a bound, relative to it, is on the bound


def _quantiles(x: Floats, counts: Floats, inner: int) -> Floats:
    """Evenly spaced inner quantiles of the rows, as numpy.quantile(numpy.repeat(x, counts))."""
    if not len(x):
        raise ValueError("no value lies within its bounds")
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    position = np.linspace(0, 1, inner + 2)[1:-1] * (ends[-1] - 1)
    low = x[order[np.searchsorted(ends, np.floor(position), side="right")]]
    high = x[order[np.searchsorted(ends, np.ceil(position), side="right")]]
    return low + (high - low) * (position - np.floor(position))


def _bounds(x: Floats, lower: Any, upper: Any, boundary_knots: Any = None) -> State:
    if boundary_knots is not None:
        ends = np.sort(listed_numbers("Boundary.knots", boundary_knots))
        if len(ends) != 2 or lower is not None or upper is not None:
            raise ValueError("Boundary.knots must be two numbers, in place of the two bounds")
        lower, upper = ends
    lower = finite("lower_bound", x.min() if lower is None else lower)
    upper = finite("upper_bound", x.max() if upper is None else upper)
    if lower > upper:
        raise ValueError("its lower bound lies above its upper bound")
    return {"lower_bound": lower, "upper_bound": upper}


def _inside(x: Floats, state: State) -> np.ndarray:
    low, high = state["lower_bound"], state["upper_bound"]
    return (x >= low - _SINGLE_PRECISION * abs(low)) & (x <= high + _SINGLE_PRECISION * abs(high))


def _knots(x: Floats, counts: Floats, bounds: State, df: Any, knots: Any, fewest: int) -> State:
    """The given inner knots, or as many quantiles as ``df`` leaves beyond the ``fewest``."""
    low, high = bounds["lower_bound"], bounds["upper_bound"]
    inner = 0 if df is None else whole("df", df, max(fewest, 1), MAX_COLUMNS) - fewest
    if knots is None:
        inside = _inside(x, bounds)
        return {"knots": _quantiles(x[inside], counts[inside], inner).clip(low, high).tolist()}
    knots = np.sort(listed_numbers("knots", knots))
    if df is not None and inner != len(knots):
        raise ValueError(f"{len(knots)} knots give df={fewest + len(knots)}")
    if len(knots) and (knots[0] < low or knots[-1] > high):
        raise ValueError(f"its knots must lie within its bounds, {low:g} and {high:g}")
    return {"knots": knots.tolist()}


def _b_splines(state: State, degree: int) -> Any:
    """All B-splines on the knots, as one function of x that is continuous up to both bounds."""
    low, high = state["lower_bound"], state["upper_bound"]
    # A knot on the upper bound would leave an empty last interval, where every spline is zero.
    inner = [knot for knot in state["knots"] if knot < high]
    high = high if high > low else low + max(abs(low), 1)
    knots = np.array([*[low] * (degree + 1), *inner, *[high] * (degree + 1)], float)
    columns = np.eye(len(inner) + degree + 1, len(state["knots"]) + degree + 1)
    return scipy.interpolate.BSpline(knots, columns, degree)


def learn_bs(
    counts: Floats,
    /,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    *,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> State:
    degree = whole("degree", degree, 0, MAX_DEGREE)
    has_intercept = flag("include_intercept", include_intercept) | flag("intercept", intercept)
    bounds = _bounds(x, lower_bound, upper_bound, Boundary_knots)
    return {
        **_knots(x, counts, bounds, df, knots, degree + has_intercept),
        "degree": degree,
        "include_intercept": has_intercept,
        **bounds,
    }


def apply_bs(x: Floats, state: State) -> Floats:
    """The basis, and NaN outside the outer knots, where a B-spline says nothing."""
    basis = _b_splines(state, state["degree"])(x.clip(state["lower_bound"], state["upper_bound"]))
    basis[~_inside(x, state)] = np.nan
    return basis if state["include_intercept"] else basis[:, 1:]


def learn_ns(
    counts: Floats,
    /,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> State:
    has_intercept = flag("intercept", intercept)
    bounds = _bounds(x, None, None, Boundary_knots)
    knots = _knots(x, counts, bounds, df, knots, 1 + has_intercept)
    return {**knots, "include_intercept": has_intercept, **bounds}


def apply_ns(x: Floats, state: State) -> Floats:
    """Cubic B-splines, combined so as to have no curvature at the bounds, and straight beyond.

    A knot on a bound adds no freedom. Its column is zero, and is dropped as aliased.
    """
    ends = np.array([state["lower_bound"], state["upper_bound"]])
    inner = [knot for knot in state["knots"] if ends[0] < knot < ends[1]]
    splines = _b_splines({**state, "knots": inner}, 3)
    first = 0 if state["include_intercept"] else 1
    rotation = np.linalg.qr(splines(ends, nu=2)[:, first:].T, mode="complete")[0]
    combinations = np.pad(rotation[:, 2:], ((first, 0), (0, len(state["knots"]) - len(inner))))
    natural = scipy.interpolate.BSpline(splines.t, combinations, 3)
    within = x.clip(*ends)
    basis, beyond = natural(within), x != within
    basis[beyond] += (x - within)[beyond, None] * natural(within[beyond], nu=1)
    return basis


def learn_cubic(
    spline: Callable[..., Floats],
    counts: Floats,
    /,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
) -> State:
    if not isinstance(constraints, str | None) or constraints not in (None, "center"):
        raise ValueError("constraints must be 'center' or left out")
    if df is None and knots is None:
        raise ValueError("give df or knots")
    state = _bounds(x, lower_bound, upper_bound)
    distinct = np.unique(x[(x >= state["lower_bound"]) & (x <= state["upper_bound"])])
    fewest = 2 - (constraints is not None) - (spline is patsy.cc)
    state |= _knots(distinct, np.ones(len(distinct)), state, df, knots, fewest)
    if constraints:
        state["constraints"] = [np.average(spline(x, **state), 0, counts).tolist()]
    return state


def apply_cubic(spline: Callable[..., Floats], x: Floats, state: State) -> Floats:
    return spline(x, **state)
