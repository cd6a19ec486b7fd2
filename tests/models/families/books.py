"""A simulated book with lapses and overdispersed claims, whose truth is known."""

import numpy as np
import pandas as pd
from scipy.special import expit


def book(rows=3000, seed=4, groups=30):
    rng = np.random.default_rng(seed)
    group, area = rng.integers(0, groups, rows), rng.integers(0, 3, rows)
    x, change = rng.uniform(0, 1, rows).round(2), rng.uniform(0.8, 1.3, rows).round(2)
    effect, slope = rng.normal(0, 0.4, groups), rng.normal(0, 0.8, groups)
    chance = expit(0.6 + 0.4 * area + np.sin(5 * x) + 3 * np.log(change) + effect[group])
    rate = np.exp(0.3 * area + 0.5 * np.sin(5 * x) + effect[group])
    exposure, trials = rng.choice([0.25, 1.0, 4.0], rows), rng.integers(1, 9, rows)
    claims, yes = (
        rng.poisson(exposure * rate * rng.gamma(2, 0.5, rows)),
        rng.binomial(trials, chance),
    )
    trend = np.exp(0.3 * x + effect[group] + slope[group] * x)
    return pd.DataFrame(
        {
            "g": [f"g{k:02d}" for k in group],
            "h": rng.choice(list("pqrstu"), rows),
            "area": np.array(["city", "rural", "town"], object)[area],
            "x": x,
            "change": change,
            "lapsed": rng.binomial(1, chance),
            "chance": chance,
            "yes": yes,
            "no": trials - yes,
            "trials": trials,
            "exposure": exposure,
            "claims": claims,
            "frequency": claims / exposure,
            "rate": rate,
            "trending": rng.poisson(exposure * trend) / exposure,
        }
    )


BOOK = book()
BINOMIAL = {"family": "binomial"}
COUNTS = {"family": "negative-binomial", "weights": "exposure"}
