"""Simulated portfolios with and without an interaction, for the tests and the benchmarks."""

import numpy as np
import pandas as pd

import hiercred as hc

FORMULA = "y ~ age + value + area + fuel"


def portfolio(seed, power=1, strength=0.0, rows=10_000):
    """Young drivers' log relativity is higher by ``strength`` in two of the six areas."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "value": rng.lognormal(9.5, 0.5, rows).round(-1),
            "area": np.array(list("ABCDEF"))[rng.integers(0, 6, rows)],
            "fuel": rng.choice(["diesel", "petrol"], rows),
            "fleet": rng.integers(0, 40, rows),
            "w": rng.uniform(0.2, 1, rows),
        }
    )
    log_mean = 0.7 * np.exp((18 - data["age"]) / 12) + 0.2 * np.log(data["value"] / 15_000)
    log_mean += data["area"].map(dict(zip("ABCDEF", np.linspace(-0.3, 0.3, 6), strict=True)))
    log_mean += strength * (data["age"] < 35) * data["area"].isin(["A", "E"])
    mean = np.exp(log_mean + 0.1 * (data["fuel"] == "diesel")).to_numpy()
    if power == 2:
        shape = 0.5 * data["w"]
        return data.assign(y=rng.gamma(shape, 1000 * mean / shape), truth=1000 * mean)
    counts = rng.poisson(0.3 * data["w"] * mean ** (2 - power))
    if power == 1:
        return data.assign(y=counts / data["w"], truth=0.3 * mean)
    shape = (2 - power) / (power - 1)  # of a claim's Gamma law, which makes the total Tweedie
    totals = rng.gamma(shape * counts, 1000 * mean ** (power - 1) / shape)
    return data.assign(y=totals / data["w"], truth=300 * mean)


def added(seed, power, strength, formula=FORMULA, rows=10_000):
    """The terms that a search adds to one portfolio."""
    fit = hc.search(formula, portfolio(seed, power, strength, rows), weights="w", power=power)
    return fit.selection["term"].tolist()
