"""A simulated book with a known truth, and the tariff that prices it exactly."""

import numpy as np
import pandas as pd

import hiercred as hc

AREA = {"A": 1.0, "B": 1.3, "C": 0.8, "D": 1.1, "E": 0.9}
KIND = {"car": 1.0, "truck": 1.0}
CUTS, AGE = [25, 35, 50, 65], np.array([1.6, 1.2, 1.0, 0.9, 0.8])
READ = {"response": "y", "weights": "w"}


def bands(cuts, relativities):
    return pd.DataFrame({"from": [None, *cuts], "to": [*cuts, None], "relativity": relativities})


def true_tariff(trucks=1.0, **tables):
    own = {"area": AREA, "age": bands(CUTS, AGE), "kind": KIND | {"truck": trucks}}
    return hc.Tariff(0.1, own | tables)


def book(seed, rows=30_000, drift=None, tail=None, trucks=1.0):
    """``drift`` gives the rows' factors. Claims count 1, or are lognormal with this ``tail``."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "area": rng.choice(list(AREA), rows),
            "age": rng.integers(18, 80, rows),
            "kind": np.where(rng.random(rows) < 0.03, "truck", "car"),
            "broker": rng.choice(list("pqr"), rows),
            "town": rng.integers(0, 2_000, rows),
            "w": rng.uniform(0.2, 1.8, rows).round(2),
        }
    )
    frequency = true_tariff().predict(data).to_numpy() * (1 if drift is None else drift(data))
    row = np.repeat(np.arange(rows), rng.poisson(data["w"] * frequency))
    severity = np.where(data["kind"] == "truck", trucks, 1.0)
    claims = severity[row] * (rng.lognormal(-(tail**2) / 2, tail, len(row)) if tail else 1)
    return data.assign(y=np.bincount(row, claims, rows) / data["w"], truth=frequency * severity)


def times(factor, query):
    return lambda data: np.where(data.eval(query), factor, 1.0)


def error(model, data):
    """The root mean square of the log of price over truth."""
    return np.sqrt(np.average(np.log(model.predict(data) / data["truth"]) ** 2, weights=data["w"]))
