"""Bring the content of an older saved fit up to the present version, one version at a time.

A step works on the file's own values and knows nothing of today's classes, so it stays right.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hiercred.io.envelope import VERSION
from hiercred.io.values import Fields, write_array


def migrate(fit: Fields, version: int) -> Fields:
    for older in range(version, VERSION):
        fit = Fields(_STEPS[older](fit), fit.where)
    return fit


def _from_1(fit: Fields) -> dict[str, Any]:
    """Version 1 had standard errors for a covariance, and no totals, keywords, sums or K."""
    statistics, terms = fit.section("statistics"), fit.sections("terms")
    if not terms:
        raise fit.damage("terms", "is empty")
    model = statistics.text("model")
    count = len(fit.array("coefficients", (None,)))
    errors = statistics.array("bse", (count,), finite=False)
    added = {
        "covariance": write_array(np.where(np.eye(count), errors**2, np.nan)),
        "column_edf": None,
        "covariance_is_conditional": model == "glmc",
        "variances_on_log_scale": model == "glmm",
        "contains_glm": model == "glmc",
        "approximation": "laplace" if model == "glmm" else None,
        "llf_is_bound": False,
        "left_out_gain": None,
        "left_out_gain_se": None,
    }
    return fit.written | {
        "statistics": statistics.written | added,
        "terms": [
            term.written | {"estimate": term.section("estimate").written | {"k": None, "edf": None}}
            for term in terms
        ],
        "total": _pooled(terms[0].section("experience")),
        "base_shift": 0.0,
        "complement": None,
        "keywords": None,
        "sums": None,
        "variable_experience": {},
    }


def _pooled(experience: Fields) -> dict[str, Any]:
    weight = experience.array("weight", (None,))
    n, observed, fitted = (
        experience.array(key, weight.shape, finite=False) for key in ("n", "observed", "fitted")
    )
    total = weight.sum(keepdims=True)
    if not total > 0:
        raise experience.damage("weight", "does not add up to a positive number")
    return {
        "n": write_array(n.sum(keepdims=True)),
        "weight": write_array(total),
        "observed": write_array(weight @ observed / total),
        "fitted": write_array(weight @ fitted / total),
    }


def _from_2(fit: Fields) -> dict[str, Any]:
    """Version 2 had no cap on large claims, and no search."""
    return fit.written | {"cap": None, "cap_load": 1.0, "capped_rows": 0, "search": None}


def _from_3(fit: Fields) -> dict[str, Any]:
    """Version 3 had no families, θ, cap by row, left-out columns or covariances of slopes."""
    search = None
    if fit.raw("search") is not None:
        left_out = {"columns": [], "reasons": [], "evidence": write_array(np.zeros(0))}
        search = fit.section("search").written | {"dot_columns": [], "left_out": left_out}
    family = None if fit.section("statistics").raw("power") is None else "tweedie"
    statistics = fit.section("statistics").written | {"family": family, "theta": None}
    terms = [
        term.written | {"estimate": term.section("estimate").written | {"effect_covariances": None}}
        for term in fit.sections("terms")
    ]
    return fit.written | {
        "statistics": statistics,
        "search": search,
        "following_cap": None,
        "is_yes_or_no": False,
        "terms": terms,
    }


_STEPS: dict[int, Callable[[Fields], dict[str, Any]]] = {1: _from_1, 2: _from_2, 3: _from_3}
