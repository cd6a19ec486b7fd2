"""Transforms that learn from the data: splines, polynomials, centring and scaling.

Each learns from distinct values ``x`` and their row ``counts``, so that it needs no rows, and its
state is plain numbers, so that it can be saved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hiercred.arrays import Floats
from hiercred.formula.expressions import regression_splines as splines
from hiercred.formula.expressions.limits import MAX_DEGREE, check_entries
from hiercred.formula.expressions.scope import Scope, State
from hiercred.formula.expressions.values import as_column, call, finite, flag, is_number, whole


@dataclass(frozen=True, kw_only=True)
class Transform:
    name: str
    learn: Callable[..., State]  # takes the counts, the values, and the formula's arguments
    apply: Callable[[Floats, State], Floats]
    width: Callable[[State], int]
    keys: tuple[str, ...]  # those that its state always has
    optional_keys: tuple[str, ...] = ()

    def __call__(self, scope: Scope, /, x: Any, *args: Any, **keywords: Any) -> Floats:
        x = as_column(x)
        is_finite = np.isfinite(x)
        width = self.least_width(*args, **keywords)
        check_entries(scope.name, width, width * len(x))

        def learn(counts: Floats) -> State:
            if not is_finite.any():
                raise ValueError(f"{self.name}() gets no finite value")
            if any(isinstance(argument, pd.Series) for argument in args):
                raise TypeError(f"{self.name}() takes one column, and constants after it")
            return call(self.name, self.learn, counts[is_finite], x[is_finite], *args, **keywords)

        state = scope.state(self.name, learn)
        if not self.width(state):
            raise ValueError("it has no column")
        check_entries(scope.name, self.width(state), self.width(state) * len(x))
        result = self.apply(np.where(is_finite, x, 0.0), state)
        result[~is_finite] = np.nan
        return result

    def least_width(self, /, *args: Any, **keywords: Any) -> int:
        """Its columns as far as the arguments after the first tell, before a value is looked at."""
        if "knots" not in self.keys:
            return 1
        arguments = dict(zip(("df", "knots"), args, strict=False)) | keywords
        df, knots = arguments.get("df", 1), arguments.get("knots")
        if isinstance(knots, list | tuple):
            return len(knots)
        return int(df) if is_number(df) and np.isfinite(df) else 1


def _learn_poly(counts: Floats, /, x: Floats, degree: Any = 1, *, raw: Any = False) -> State:
    """The recurrence of polynomials that are orthonormal over the rows (Stieltjes's procedure).

    p₀ = 1 / norms[0], and pₖ₊₁ = ((x − centres[k]) pₖ − norms[k] pₖ₋₁) / norms[k + 1].
    """
    degree = whole("degree", degree, 1, MAX_DEGREE)
    if flag("raw", raw):
        return {"powers": degree}
    if degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"degree must be less than the number of distinct values, {distinct}")
    centres, norms = [], [float(np.sqrt(counts.sum()))]
    earlier, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for _ in range(degree):
        centres.append(float(counts @ (x * current**2)))
        following = (x - centres[-1]) * current - norms[-1] * earlier
        norms.append(float(np.sqrt(counts @ following**2)))
        earlier, current = current, following / norms[-1]
    return {"powers": degree, "centres": centres, "norms": norms}


def _apply_poly(x: Floats, state: State) -> Floats:
    if "norms" not in state:
        return x[:, None] ** np.arange(1, state["powers"] + 1)
    centres, norms = state["centres"], state["norms"]
    basis = np.empty((len(x), state["powers"]), order="F")
    earlier, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for k, column in enumerate(basis.T):
        column[:] = ((x - centres[k]) * current - norms[k] * earlier) / norms[k + 1]
        earlier, current = current, column
    return basis


def _spread(counts: Floats, x: Floats, about: float, ddof: Any) -> float:
    """The root mean square about a point; 1 for a constant, which is then dropped as aliased."""
    freedom = counts.sum() - finite("ddof", ddof)
    if freedom <= 0:
        raise ValueError("there are too few rows to scale it")
    return float(np.sqrt(counts @ (x - about) ** 2 / freedom)) or 1.0


def _learn_center(counts: Floats, /, x: Floats) -> State:
    return {"mean": float(np.average(x, weights=counts)), "sd": 1.0}


def _learn_standardize(
    counts: Floats, /, x: Floats, center: Any = True, rescale: Any = True, ddof: Any = 0
) -> State:
    """patsy's, which divides by n."""
    mean = float(np.average(x, weights=counts))
    return {
        "mean": mean if flag("center", center) else 0.0,
        "sd": _spread(counts, x, mean, ddof) if flag("rescale", rescale) else 1.0,
    }


def _learn_scale(
    counts: Floats,
    /,
    x: Floats,
    center: Any = True,
    scale: Any = True,
    *,
    rescale: Any = True,
    ddof: Any = 1,
) -> State:
    """R's, which divides by n − 1, and takes a number as the centre or the scale itself."""
    if isinstance(center, bool):
        center = np.average(x, weights=counts) if center else 0.0
    center = finite("center", center)
    if not flag("rescale", rescale):
        if not isinstance(scale, bool):
            raise TypeError("give scale or rescale, not both")
        scale = False
    if isinstance(scale, bool):
        scale = _spread(counts, x, center, ddof) if scale else 1.0
    if not finite("scale", scale):
        raise ValueError("scale must not be zero")
    return {"mean": center, "sd": float(scale)}


def _scaling(name: str, learn: Callable[..., State]) -> Transform:
    return Transform(
        name=name,
        learn=learn,
        apply=lambda x, state: (x - state["mean"]) / state["sd"],
        width=lambda state: 1,
        keys=("mean", "sd"),
    )


def _cubic(name: str, spline: Callable[..., Floats], beyond_knots: int) -> Transform:
    def width(state: State) -> int:
        inner = set(state["knots"]) - {state["lower_bound"], state["upper_bound"]}
        return len(inner) + beyond_knots - ("constraints" in state)

    return Transform(
        name=name,
        learn=partial(splines.learn_cubic, spline),
        apply=partial(splines.apply_cubic, spline),
        width=width,
        keys=_SPLINE,
        optional_keys=("constraints",),
    )


_SPLINE = ("knots", "lower_bound", "upper_bound")
TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform(
            name="bs",
            learn=splines.learn_bs,
            apply=splines.apply_bs,
            width=lambda state: len(state["knots"]) + state["degree"] + state["include_intercept"],
            keys=(*_SPLINE, "degree", "include_intercept"),
        ),
        Transform(
            name="ns",
            learn=splines.learn_ns,
            apply=splines.apply_ns,
            width=lambda state: len(state["knots"]) + 1 + state["include_intercept"],
            keys=(*_SPLINE, "include_intercept"),
        ),
        Transform(
            name="poly",
            learn=_learn_poly,
            apply=_apply_poly,
            width=lambda state: state["powers"],
            keys=("powers",),
            optional_keys=("centres", "norms"),
        ),
        _cubic("cr", patsy.cr, 2),
        _cubic("cc", patsy.cc, 1),
        _scaling("center", _learn_center),
        _scaling("standardize", _learn_standardize),
        _scaling("scale", _learn_scale),
    )
}
