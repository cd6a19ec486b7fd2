"""Price simulated books with a tariff of six factors, a banded number and 10,000 groups.

The premium has six such tariffs, two of them optional, with expenses, limits and a minimum.
"""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

import hiercred as hc
from benchmarks.memory import in_fresh_process, peak_memory
from benchmarks.scaling import FACTORS, glmc, portfolio
from benchmarks.timing import Row, gap, peer, timed

FILES = 50


def _tariff(seed=0):
    data = portfolio(500_000, seed=seed)
    return hc.Tariff.from_fits(glmc(data, [*FACTORS, "x"]), data, response="y")


@cache
def _premium():
    return hc.Premium(
        {f"peril {seed}": _tariff(seed) for seed in range(6)},
        covers={"peril 4": "has_4", "peril 5": "has_5"},
        trend=1.04,
        fixed=45,
        variable=0.25,
        current="current",
        limits=(-0.1, 0.15),
        minimum=900,
        decimals=2,
    )


def _renewals(rows, seed):
    """A fifth of the rows are new business, and each optional peril is bought by most."""
    rng = np.random.default_rng([2, seed])
    current = np.where(rng.random(rows) < 0.2, np.nan, rng.lognormal(7.3, 0.4, rows).round(2))
    covers = {"has_4": rng.random(rows) < 0.6, "has_5": rng.random(rows) < 0.9}
    return portfolio(rows, seed=seed).assign(current=current, **covers)


def price_in_memory(rows=10_000_000):
    seconds, _ = timed(partial(_tariff().price, portfolio(rows, seed=1)), 3)
    yield Row(f"`Tariff.price`, {rows:,} rows in memory", seconds, most=2)


def premium_in_memory(rows=10_000_000):
    premium, data = _premium(), _renewals(rows, 1)
    ours, _ = timed(partial(premium.predict, data), 2)
    theirs = sum(timed(partial(tariff.predict, data), 2)[0] for tariff in premium.perils.values())
    work = f"`Premium.predict` of six perils, {rows:,} rows in memory"
    yield Row(work, ours, "its six tariffs", theirs, least_ratio=1 / 1.2)


def _price_files(folder):
    duckdb, _ = peer("duckdb")
    duckdb.execute("SET enable_progress_bar = false")
    priced = hc.load(f"{folder}/model.json").price(duckdb.read_parquet(f"{folder}/in/*.parquet"))
    seconds, _ = timed(partial(priced.write_parquet, f"{folder}/priced.parquet"), 1)
    memory = peak_memory()
    return (
        seconds,
        memory,
        duckdb.read_parquet(f"{folder}/priced.parquet").sum("premium").fetchall()[0][0],
    )


def _through_duckdb(model, simulate, rows, most):
    expected = 0.0
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.json")
        Path(folder, "in").mkdir()
        for seed in range(FILES):
            data = simulate(rows // FILES, seed=seed)
            data.to_parquet(f"{folder}/in/{seed}.parquet")
            expected += model.predict(data).sum()
        seconds, memory, total = in_fresh_process(_price_files, folder)
    work = f"`{type(model).__name__}.price`, {rows:,} rows from Parquet to Parquet in DuckDB"
    yield Row(work, seconds, check=("total premium", gap(total, expected), 1e-9))
    yield Row("the same, whole process", memory, most=most, unit="GB")


def price_parquet(rows=100_000_000):
    peer("duckdb")
    yield from _through_duckdb(_tariff(), portfolio, rows, most=4)


def premium_parquet(rows=100_000_000):
    peer("duckdb")
    yield from _through_duckdb(_premium(), _renewals, rows, most=2)


ALL = [price_in_memory, price_parquet, premium_in_memory, premium_parquet]
