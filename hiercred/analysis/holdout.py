"""Price the same rows with several fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, warn
from hiercred.formula.parse import parse
from hiercred.portfolio.table import column_names, from_rows, open_source, require_rows, to_pandas
from hiercred.results.fit import Fit
from hiercred.results.sample import read_sample


def is_glm(fit: Any) -> bool:
    """Whether it is a fitted statsmodels GLM."""
    return hasattr(getattr(fit, "model", None), "family") and hasattr(fit, "fittedvalues")


def named(fits: Any) -> dict[str, Any]:
    """One fit, several, or a mapping of them, as a mapping."""
    if not isinstance(fits, Mapping):
        listed = list(fits) if isinstance(fits, list | tuple) else [fits]
        names = [fit.model if isinstance(fit, Fit) else "GLM" for fit in listed]
        names = [n if names.count(n) == 1 else f"{n} {k}" for k, n in enumerate(names, 1)]
        fits = dict(zip(names, listed, strict=True))
    for name, fit in fits.items():
        if not (isinstance(fit, Fit) or is_glm(fit)):
            raise HiercredError(
                f"{name!r} is a {type(fit).__name__}, not a Fit or a statsmodels GLM result."
            )
    if not any(isinstance(fit, Fit) for fit in fits.values()):
        raise HiercredError("Pass at least one hiercred Fit.")
    return dict(fits)


@dataclass(frozen=True)
class Priced:
    response: Floats
    weights: Floats
    premiums: dict[str, Floats]


def price(fits: Mapping[str, Any], data: Any, weights: Any) -> Priced:
    """Each fit's premiums for the rows that count. The fits must agree on those rows."""
    source = open_source(data)
    require_rows(source, "Scoring")
    if any(map(is_glm, fits.values())):
        source = to_pandas(source, column_names(source))
    samples = {
        n: read_sample(f._record, f._rows, source, weights)
        for n, f in fits.items()
        if isinstance(f, Fit)
    }
    first_name, first = next(iter(samples.items()))
    premiums = {}
    for name, fit in fits.items():
        sample = samples.get(name, first)
        if is_glm(fit):
            response = parse(f"{fit.model.endog_names} ~ 1", first.frame.columns).response
            sample = replace(first, response=from_rows(first.frame, response, None).response)
        elif fit._record.predictor.design.offsets and np.ptp(sample.weights) == 0:
            warn(
                f"{name!r} has an offset and no weights. If the offset is the exposure, it alone "
                "ranks the rows, which inflates Gini and lift. Fit the ratio with weights instead."
            )
        mine, theirs = ([s.response, s.weights] for s in (sample, first))
        if len(sample.weights) != len(first.weights) or not np.allclose(
            mine, theirs, rtol=1e-9, atol=0
        ):
            raise HiercredError(
                f"{name!r} and {first_name!r} cannot be scored together: they read different "
                "responses, weights or rows from these data."
            )
        premiums[name] = (
            _glm_premiums(name, fit, sample.frame)
            if is_glm(fit)
            else fit.predict(sample.frame).to_numpy()
        )
    return Priced(first.response, first.weights, premiums)


def _glm_premiums(name: str, fit: Any, frame: Any) -> Floats:
    model = fit.model
    has_offset = any(getattr(model, kind, None) is not None for kind in ("offset", "exposure"))
    if has_offset or not hasattr(model, "formula"):
        raise HiercredError(
            f"To be scored, the GLM {name!r} must come from a formula, and have no offset or "
            "exposure."
        )
    premiums = np.asarray(fit.predict(frame.reset_index(drop=True)), float)
    if len(premiums) != len(frame) or not np.isfinite(premiums).all():
        raise DataError(f"The GLM {name!r} cannot price every row. Look for missing values.")
    return premiums
