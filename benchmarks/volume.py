"""Many fits, and wide tables, on simulated data."""

import time
from functools import partial

import numpy as np
import pandas as pd
from tqdm import tqdm

import hiercred as hc
from benchmarks.memory import in_fresh_process, peak_memory
from benchmarks.timing import Row, timed

TWO_WAY = "x ~ (1 | a) + (1 | b) + (1 | a:b)"


def panel(groups):
    """Ten periods per group, each group with a line of its own."""
    rng = np.random.default_rng(0)
    g, t = np.indices((groups, 10)).reshape(2, -1)
    sector, w = g // 1000, rng.uniform(1, 3, len(g))
    line = (
        100
        + rng.normal(0, 3, groups)[sector]
        + rng.normal(0, 5, groups)[g]
        + rng.normal(1, 1, groups)[g] * t
    )
    return pd.DataFrame(
        {"sector": sector, "g": g, "t": t + 1, "w": w, "y": rng.normal(line, 6 / np.sqrt(w))}
    )


def goulet():
    tables = [hc.simulate.crossed(10, 10, seed=seed) for seed in range(5000)]
    start = time.perf_counter()
    for table in tqdm(tables, disable=None, leave=False):
        assert hc.crossed(TWO_WAY, table, weights="w", method="goulet").converged
    yield Row("5,000 Goulet fits of a 10 × 10 table", time.perf_counter() - start, most=60)


def _fit_sparse_table():
    data = hc.simulate.crossed(1000, 200, filled=0.05, seed=0)
    fits = [partial(hc.crossed, method=method) for method in ("dannenburg", "goulet", "reml", "ml")]
    return max(
        timed(partial(fit, TWO_WAY, data, weights="w"), 1)[0] for fit in [*fits, hc.lmm]
    ), peak_memory()


def sparse_table():
    seconds, memory = in_fresh_process(_fit_sparse_table)
    yield Row("1,000 × 200 table, 5% filled, slowest method", seconds, most=10)
    yield Row("the same, whole process", memory, most=1, unit="GB")


def regression():
    data = panel(100_000)
    yield Row(
        "`regression`, 100,000 groups of 10",
        timed(lambda: hc.regression("y ~ t + (t | g)", data, weights="w"), 2)[0],
        most=10,
    )


def simulation():
    frequency = {
        "contract": lambda rng, _, w: rng.gamma(2, 0.1, len(w)),
        "year": lambda rng, mean, w: rng.poisson(w * mean),
    }
    severity = {
        "contract": lambda rng, _, w: rng.normal(7, 0.3, len(w)),
        "year": lambda rng, mean, w: rng.lognormal(mean),
    }
    work = partial(
        hc.simulate.portfolio, {"contract": 100_000, "year": 10}, frequency, severity, seed=0
    )
    yield Row("`simulate.portfolio`, a million contract-years", timed(work)[0], most=10)


ALL = [goulet, sparse_table, regression, simulation]
