"""superglm's side of two timings. These functions run in the Python that has superglm."""

import time
from functools import partial
from importlib.metadata import version

import numpy as np

from benchmarks.league_entrants import Model, fit_superglm


def _timed(work):
    """The version, the best time of three runs, and the fit. The first run also compiles."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        fit = work()
        seconds.append(time.perf_counter() - start)
    return f"superglm {version('superglm')}", min(seconds), fit


def counts(data):
    """The Belgian counts with a random effect for each postcode."""
    import superglm

    def work():
        features = {
            "coverage": superglm.Categorical(),
            "fuel": superglm.Categorical(),
            "bm": superglm.Numeric(),
            "postcode": superglm.RandomEffect(),
        }
        model = superglm.SuperGLM("poisson", features=features, n_jobs=1)
        return model.fit_reml(data, data["nclaims"].to_numpy(float), offset=offset)

    offset = np.log(data["expo"].to_numpy())
    name, seconds, fit = _timed(work)
    return name, seconds, fit.predict(data, offset=offset).tolist()


def smooths(data, fields):
    """The Belgian frequency with curves, a surface and nested places."""
    model = Model(**fields)
    table, tiers = model.table(data)
    y, w = data["freq"].to_numpy(), data["expo"].to_numpy()
    name, seconds, fit = _timed(partial(fit_superglm, model, table, tiers, y, w))
    return name, seconds, fit.predict(table).tolist()
