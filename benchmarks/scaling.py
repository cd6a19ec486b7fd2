"""Whole-company portfolios, simulated: six factors and a 20 / 500 / 10,000 hierarchy."""

import ctypes
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import hiercred as hc
from benchmarks.memory import added_memory, in_fresh_process, peak_memory
from benchmarks.timing import Row, gap, peer, timed

FACTORS = {"f1": 4, "f2": 5, "f3": 6, "f4": 7, "f5": 8, "f6": 10}
KEYS, HIERARCHY = ["sector", "branch", "firm"], "(1 | sector/branch/firm)"


def portfolio(rows, factors=FACTORS, seed=0):
    """Loss costs. The factors are categories, and the groups are whole numbers."""
    truth, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    firm = rng.integers(0, 10_000, rows)
    data = pd.DataFrame(
        {"sector": firm // 500, "branch": firm // 20, "firm": firm, "x": rng.normal(size=rows)}
    )
    log_mean = 0.1 * data["x"].to_numpy() + sum(
        truth.normal(0, 0.2, 10_000)[data[key]] for key in KEYS
    )
    for name, levels in factors.items():
        codes = rng.integers(0, levels, rows)
        data[name] = pd.Categorical.from_codes(codes, [f"level {k}" for k in range(levels)])
        log_mean += truth.normal(0, 0.15, levels)[codes]
    w = rng.uniform(0.1, 1, rows)
    return data.assign(w=w, y=rng.gamma(rng.poisson(0.2 * w * np.exp(log_mean)), 1500) / w)


def glmc(data, covariates=FACTORS):
    return hc.glmc(f"y ~ {' + '.join(covariates)} + {HIERARCHY}", data, weights="w", power=1.5)


def _cost(rows, covariates):
    data = portfolio(rows)
    hc.glmc("ratio ~ time + (1 | state)", hc.datasets.hachemeister(), power=1.5)  # imports
    ctypes.CDLL(None).malloc_trim(0)  # lest the fit hide in memory that is freed but still held
    memory = added_memory(partial(glmc, data, covariates))
    return timed(partial(glmc, data, covariates), 3)[0], memory


def ten_million():
    data = portfolio(10_000_000)

    def group_by(data, keys):
        return timed(lambda: data.groupby(keys, observed=True)[["w", "y"]].sum(), 2)

    ours, fit = timed(partial(glmc, data), 3)
    assert fit.converged
    theirs, sums = group_by(data, [*FACTORS, *KEYS])
    check = ("weights", gap(fit.table()["weight"], sums["w"].groupby(KEYS).sum()), 1e-10)
    yield Row("`glmc`, 10 million rows", ours, "pandas group-by", theirs, 2, check=check)
    seconds, premiums = timed(partial(fit.predict, data), 3)
    yield Row(
        "`predict`, those rows",
        seconds,
        "that fit",
        ours,
        1,
        check=("premiums", gap(premiums, fit.fittedvalues), 1e-10),
    )

    ours, fit = timed(lambda: hc.hierarchical(f"y ~ {HIERARCHY}", data, weights="w"), 3)
    theirs, sums = group_by(data, KEYS)
    yield Row(
        "`hierarchical`, those rows",
        ours,
        "pandas group-by",
        theirs,
        0.5,
        check=("weights", gap(fit.table()["weight"], sums["w"]), 1e-10),
    )

    data = data.astype(dict.fromkeys(FACTORS, str))
    yield Row(
        "`glmc`, the factors as text",
        timed(partial(glmc, data), 2)[0],
        "pandas group-by",
        group_by(data, [*FACTORS, *KEYS])[0],
        2,
    )


def growth():
    for label, covariates in (
        ("", list(FACTORS)),
        (", with a continuous covariate", [*FACTORS, "x"]),
    ):
        small, large = (
            in_fresh_process(_cost, rows, covariates) for rows in (1_000_000, 10_000_000)
        )
        yield Row(
            f"`glmc`, 10 million rows{label}: added memory",
            large[1],
            most=None if label else 1.5,
            unit="GB",
        )
        yield Row(
            f"its growth in time from 1 million ({small[0]:.2f} s to {large[0]:.2f} s)",
            large[0] / small[0],
            most=12,
            unit="",
        )
        yield Row("its growth in memory", large[1] / small[1], most=12, unit="")


def _fit_parquet(folder, covariates):
    duckdb, _ = peer("duckdb")
    duckdb.execute("SET enable_progress_bar = false")
    seconds, fit = timed(lambda: glmc(duckdb.read_parquet(f"{folder}/*.parquet"), covariates), 1)
    assert fit.converged
    return seconds, peak_memory(), fit.nobs, hc.balance_property(fit).observed


def parquet():
    _, name = peer("duckdb")
    factors, total = {"f1": 4, "f2": 5, "f3": 5}, 0.0  # with the firms, a million cells
    with tempfile.TemporaryDirectory() as folder:
        for part in range(20):
            data = portfolio(5_000_000, factors, part).drop(columns="x")
            data.to_parquet(f"{folder}/{part}.parquet")
            total += data["w"] @ data["y"]
        seconds, memory, rows, observed = in_fresh_process(_fit_parquet, folder, list(factors))
    yield Row(
        f"`glmc`, {rows:,} rows in Parquet, through {name}",
        seconds,
        check=("losses", gap(observed, total), 1e-10),
    )
    yield Row("the same, whole process", memory, most=4, unit="GB")


ALL = [ten_million, growth, parquet]
