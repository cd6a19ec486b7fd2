"""Simulated curves and surfaces with a known truth, for the tests and the benchmarks."""

import numpy as np
import pandas as pd


def _uniform(rng, rows):
    return rng.uniform(size=rows)


def _normal(rng, rows):
    return rng.normal(size=rows)


def _hill(x, z, at, width):
    return np.exp(-((x - at[0]) ** 2 + (z - at[1]) ** 2) / width)


# name -> (how x is drawn, the log relativity)
CURVES = {
    "line": (_uniform, lambda x: x - 0.5),
    "wave": (_uniform, lambda x: 0.6 * np.sin(2 * np.pi * x)),
    "young drivers": (_uniform, lambda x: 1.2 * np.exp(-8 * x) + 0.5 * x**2),
    "bump": (_uniform, lambda x: np.exp(-(((x - 0.4) / 0.1) ** 2))),
    "wave, normal x": (_normal, lambda x: 0.5 * np.sin(1.5 * x)),
    "wave, skewed x": (lambda rng, rows: rng.exponential(size=rows), lambda x: 0.5 * np.sin(x)),
    "logarithm, skewed x": (lambda rng, rows: rng.lognormal(size=rows), lambda x: 0.4 * np.log(x)),
}
SURFACES = {
    "plane": lambda x, z: 0.8 * x - 0.5 * z,
    "hill and hollow": lambda x, z: (
        _hill(x, z, (0.3, 0.6), 0.05) - 0.7 * _hill(x, z, (0.75, 0.25), 0.03)
    ),
    "ridges": lambda x, z: 0.5 * np.sin(5 * (x + z)),
}


def sample(name, seed, rows=2000):
    """Poisson counts `y`, with their true log mean."""
    rng = np.random.default_rng(seed)
    if name in CURVES:
        draw, curve = CURVES[name]
        data = pd.DataFrame({"x": draw(rng, rows), "z": 0.0})
        data["truth"] = curve(data["x"]) - 0.5
    else:
        data = pd.DataFrame({"x": _uniform(rng, rows), "z": _uniform(rng, rows)})
        data["truth"] = SURFACES[name](data["x"], data["z"]) - 0.5
    return data.assign(y=rng.poisson(np.exp(data["truth"])))


def formula(name):
    return "y ~ s(x)" if name in CURVES else "y ~ s(x, z)"


def error(fit_to, name, samples):
    """The root mean squared error of the log mean. ``fit_to`` gives a sample's fitted values."""
    data = (sample(name, seed) for seed in range(samples))
    return float(np.sqrt(np.mean([(np.log(fit_to(d)) - d["truth"]) ** 2 for d in data])))
