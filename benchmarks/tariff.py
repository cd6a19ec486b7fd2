"""Price simulated books with a tariff of six factors, a banded number and 10,000 groups."""

import tempfile
from functools import partial
from pathlib import Path

import hiercred as hc
from benchmarks.memory import in_fresh_process, peak_memory
from benchmarks.scaling import FACTORS, glmc, portfolio
from benchmarks.timing import Row, gap, peer, timed

FILES = 50


def _tariff():
    data = portfolio(500_000)
    return hc.Tariff.from_fits(glmc(data, [*FACTORS, "x"]), data, response="y")


def price_in_memory(rows=10_000_000):
    seconds, _ = timed(partial(_tariff().price, portfolio(rows, seed=1)), 3)
    yield Row(f"`Tariff.price`, {rows:,} rows in memory", seconds, most=2)


def _price_files(folder):
    duckdb, _ = peer("duckdb")
    duckdb.execute("SET enable_progress_bar = false")
    priced = hc.load(f"{folder}/tariff.json").price(duckdb.read_parquet(f"{folder}/in/*.parquet"))
    seconds, _ = timed(partial(priced.write_parquet, f"{folder}/priced.parquet"), 1)
    memory = peak_memory()
    return (
        seconds,
        memory,
        duckdb.read_parquet(f"{folder}/priced.parquet").sum("premium").fetchall()[0][0],
    )


def price_parquet(rows=100_000_000):
    peer("duckdb")
    tariff, expected = _tariff(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        tariff.save(f"{folder}/tariff.json")
        Path(folder, "in").mkdir()
        for seed in range(FILES):
            data = portfolio(rows // FILES, seed=seed)
            data.to_parquet(f"{folder}/in/{seed}.parquet")
            expected += tariff.predict(data).sum()
        seconds, memory, total = in_fresh_process(_price_files, folder)
    work = f"`Tariff.price`, {rows:,} rows from Parquet to Parquet in DuckDB"
    yield Row(work, seconds, check=("total premium", gap(total, expected), 1e-9))
    yield Row("the same, whole process", memory, most=4, unit="GB")


ALL = [price_in_memory, price_parquet]
