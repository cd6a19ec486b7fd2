"""A premium with every step, its quotes, and the same premium worked out in decimals."""

from decimal import ROUND_HALF_UP, Decimal
from functools import cache

import numpy as np
import pandas as pd

import hiercred as hc
from tests.tariff.books import bands

AREA = {"city": 1.3, "rural": 0.7, "town": 1.0}
PERILS = {
    "damage": hc.Tariff(200, {"area": AREA, "age": bands([25, 60], [1.8, 1, 0.55])}),
    "theft": hc.Tariff(31.5, {"area": {"city": 2.1, "suburb": 1.5, None: 0.9}}),
    "glass": hc.Tariff(12, {"screen": {"plain": 1, "heated": 2.25}}),
}
TERMS = {
    "covers": {"glass": "has glass"},
    "trend": {"damage": 1.05, "glass": 1.1},
    "fixed": 45,
    "variable": 0.25,
    "current": "amount",  # The SQL uses this name too.
    "limits": (-0.1, 0.15),
    "minimum": 260,
    "decimals": 2,
}
PREMIUM = hc.Premium(PERILS, **TERMS)


@cache
def quotes(rows=400):
    """Current premiums in tenths put many limited premiums exactly on half a cent."""
    rng = np.random.default_rng(3)
    has_glass = rng.random(rows) < 0.6
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "area": rng.choice(list(AREA), rows),
            "age": rng.integers(18, 80, rows),
            "has glass": has_glass,
            "screen": np.where(has_glass, rng.choice(["plain", "heated"], rows), None),
            "amount": np.where(
                rng.random(rows) < 0.2, np.nan, rng.uniform(150, 700, rows).round(1)
            ),
            "exposure": rng.uniform(0.1, 1, rows),
        }
    )


def by_hand(row, off_balance=1.0, area=AREA, fixed=45):
    """The steps of one quote, in decimal arithmetic."""

    def exact(number):
        return Decimal(repr(float(number)))

    age = 1.8 if row["age"] < 25 else 1 if row["age"] < 60 else 0.55
    screen = {"plain": 1, "heated": 2.25}[row["screen"]] if row["has glass"] else 0
    steps = {
        "damage": 200 * exact(area[row["area"]]) * exact(age) * exact(1.05),
        "theft": exact(31.5) * exact(2.1 if row["area"] == "city" else 0.9),
        "glass": 12 * exact(screen) * exact(1.1),
    }
    steps["risk"] = sum(steps.values())
    steps["technical"] = (steps["risk"] + fixed) / exact(0.75)
    steps["balanced"] = steps["limited"] = steps["technical"] * exact(off_balance)
    if not np.isnan(row["amount"]):
        low, high = (exact(row["amount"]) * exact(factor) for factor in (0.9, 1.15))
        steps["limited"] = sorted([low, steps["balanced"], high])[1]
    steps["floored"] = max(steps["limited"], Decimal(260))
    steps["premium"] = steps["floored"].quantize(Decimal("0.01"), ROUND_HALF_UP)
    return {name: float(value) for name, value in steps.items()}


def steps_by_hand(data, *arguments, **changes):
    return pd.DataFrame([by_hand(row, *arguments, **changes) for row in data.to_dict("records")])
