"""How well premiums predict and rank losses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.scoring.holdout import Priced
from hiercred.analysis.scoring.members import Member
from hiercred.arrays import Floats, sum_by
from hiercred.columns.bands import ranks
from hiercred.errors import DataError, HiercredError, warn
from hiercred.estimators.base.deviance import unit_deviance
from hiercred.models.common.arguments import check_power

_ROUNDING = 1e-10  # deviances that differ by less than this share are equal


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


def scoring_power(members: Mapping[str, Member], power: Any) -> float:
    """The power of the deviance: by default that of the first member that has one, or else 0."""
    if power is None:
        powers = (member.target.power for member in members.values())
        power = next((own for own in powers if own is not None), 0.0)
    if (checked := check_power(power, beyond=True)) is None:
        raise HiercredError("The power of the scores must be a number.")
    return checked


def check_deviance(response: Floats, power: float) -> None:
    least = response.min()
    if power and (least < 0 or (power >= 2 and least == 0)):
        raise DataError(
            f"The deviance at power {power:g} is not defined for a response of {least:g}. Pass "
            "another power=."
        )


def score_table(priced: Priced, power: float) -> pd.DataFrame:
    """A line per member. The gains are over the first."""
    y, w = priced.response, priced.weights
    check_deviance(y, power)
    deviances = {name: _deviances(priced, name, power) for name in priced.premiums}
    first = next(iter(deviances.values()))
    lines = []
    for name, premiums in priced.premiums.items():
        removed = _shares_removed(first, deviances[name])
        lines.append(
            {
                "deviance": deviances[name].sum() / w.sum(),
                "gini": gini(y, w, premiums),
                "actual_over_expected": (w @ y) / ((w @ premiums) or np.nan),
                "gain": removed.sum(),
                "gain_se": removed.std() * np.sqrt(len(removed)),
            }
        )
    return pd.DataFrame(lines, list(priced.premiums))


def _deviances(priced: Priced, name: str, power: float) -> Floats:
    """Each row's weighted deviance."""
    premiums = priced.premiums[name]
    if power and premiums.min() <= 0:
        warn(
            f"{name!r} has premiums that are not positive, so it has no deviance at power "
            f"{power:g}."
        )
        return np.full(len(premiums), np.nan)
    return priced.weights * unit_deviance(priced.response, premiums, power)


def _shares_removed(first: Floats, other: Floats) -> Floats:
    """What the other member saves on each row, as a percentage of the first's whole deviance."""
    saved = first - other
    if abs(saved).sum() <= _ROUNDING * first.sum():
        return np.zeros(len(saved))
    return 100 * saved / (first.sum() or np.nan)
