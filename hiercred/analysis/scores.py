"""How well premiums predict and rank losses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.analysis.holdout import Priced
from hiercred.arrays import Codes, Floats, sum_by
from hiercred.errors import DataError, warn
from hiercred.estimators.deviance import unit_deviance


def ranks(values: Floats) -> Codes:
    """Number the distinct values from the lowest. Values equal but for rounding are ties."""
    order = np.argsort(values)
    ordered = values[order]
    rank = np.empty(len(values), np.intp)
    rank[order] = np.cumsum(np.diff(ordered, prepend=ordered[0]) > 1e-13 * abs(ordered))
    return rank


def lorenz_curve(response: Floats, weights: Floats, premiums: Floats) -> tuple[Floats, Floats]:
    """The shares of weight and of losses, from the lowest premium up. Ties go in together."""
    rank = ranks(premiums)
    weight, loss = (
        np.append(0, np.cumsum(sum_by(rank, v, 0))) for v in (weights, weights * response)
    )
    return weight / weight[-1], loss / (loss[-1] or np.nan)


def gini(response: Floats, weights: Floats, premiums: Floats) -> float:
    """Twice the area between the diagonal and the Lorenz curve."""
    weight, loss = lorenz_curve(response, weights, premiums)
    return float(1 - np.diff(weight) @ (loss[1:] + loss[:-1]))


def score_table(priced: Priced, power: float) -> pd.DataFrame:
    y, w = priced.response, priced.weights
    if power and (y.min() < 0 or (power >= 2 and y.min() == 0)):
        raise DataError(
            f"The deviance at power {power:g} is not defined for a response of {y.min():g}. Pass "
            "another power=."
        )
    rows = {}
    for name, premiums in priced.premiums.items():
        deviance = np.nan
        if power and premiums.min() <= 0:
            warn(
                f"{name!r} has premiums that are not positive, so it has no deviance at power "
                f"{power:g}."
            )
        else:
            deviance = float(np.average(unit_deviance(y, premiums, power), weights=w))
        rows[name] = [deviance, gini(y, w, premiums), (w @ y) / ((w @ premiums) or np.nan)]
    return pd.DataFrame(
        list(rows.values()), list(rows), ["deviance", "gini", "actual_over_expected"]
    )
