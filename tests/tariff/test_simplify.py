"""Tariffs with fewer lines."""

from functools import cache
from itertools import pairwise, product

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.columns.missing import MISSING
from hiercred.tariff.partition import best_runs
from tests.tariff.books import (
    awkward_quotes,
    awkward_tariff,
    bands,
    book,
    frequency,
    located,
    motor_tariff,
    reloaded,
)

BOOK = book()


def lines(tariff):
    return sum(map(len, tariff.tables.values()))


def check_promises(tariff, simple, data, tolerance=0.01, weights="exposure"):
    old, new = tariff.predict(data), simple.predict(data)
    w = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    assert w @ new == pytest.approx(w @ old, rel=1e-12)
    assert np.average(abs(new / old - 1).fillna(0), weights=w) <= tolerance + 1e-11
    assert w @ abs(new - old) / (w @ old) <= tolerance + 1e-11
    assert lines(simple) <= lines(tariff)
    for copy in (reloaded(simple), hc.Tariff(simple.base_rate, simple.tables)):
        assert copy.predict(data).equals(new)
    assert reloaded(simple).history.equals(simple.history)
    assert str(reloaded(simple)) == str(simple)


@given(st.integers(0, 10**6))
def test_no_runs_gain_more(seed):
    rng = np.random.default_rng(seed)
    gain, cost, is_held = rng.normal(size=(7, 6, 2)), rng.random(6), rng.random((6, 2)) < 0.2
    is_start, best = best_runs(gain, cost, is_held)
    for k in range(2):

        def net(starts, k=k):
            return sum(gain[b, a, k] - cost[a] for a, b in pairwise([*np.flatnonzero(starts), 6]))

        every = np.array([(True, *rest) for rest in product([False, True], repeat=5)])
        allowed = every[(every >= is_held[:, k]).all(axis=1)]
        assert net(is_start[:, k]) == pytest.approx(max(map(net, allowed))) == best[k]
        assert (is_start[:, k] >= is_held[:, k]).all()


@pytest.mark.parametrize("decimals", [None, 1, 3])
def test_the_tolerance_is_kept_and_spent(decimals):
    tariff, counts = motor_tariff(decimals), []
    for tolerance in (0, 0.003, 0.01, 0.05):
        simple = tariff.simplify(BOOK, tolerance)
        check_promises(tariff, simple, BOOK, tolerance)
        counts.append(lines(simple))
        for table in simple.tables.values() if decimals else ():
            assert table["relativity"].equals(table["relativity"].round(decimals))
    assert counts == sorted(counts, reverse=True)
    moved = np.average(abs(simple.predict(BOOK) / tariff.predict(BOOK) - 1), weights=BOOK.exposure)
    assert moved > 0.04 and counts[-1] < 60
    assert simple.departure["mean"] == pytest.approx(np.hypot(tariff.departure["mean"], moved))


def test_the_cuts_are_round_and_a_monotone_table_stays_so():
    tariff = motor_tariff()
    table = tariff.simplify(BOOK, 0.02).tables["value"]
    assert len(tariff.tables["value"]) > 400 and 5 < len(table) < 25
    assert all(float(f"{cut:.2g}") == cut for cut in table["from"][1:])
    assert table["relativity"].is_monotonic_increasing


def test_the_lines_go_where_the_premium_is():
    x = np.arange(100)
    rows = pd.DataFrame({"x": np.tile(x, 100), "y": np.repeat(x, 100)})
    steep, gentle = (bands(x[1:], np.exp(slope * x)) for slope in (0.01, 0.001))
    weights = np.where(rows["x"] < 50, 1000.0, 1.0)
    tables = hc.Tariff(1, {"x": steep, "y": gentle}).simplify(rows, weights=weights).tables
    assert (tables["x"]["from"] < 50).sum() > 3 * (tables["x"]["from"] > 50).sum()
    assert len(tables["x"]) > 2 * len(tables["y"]) > 2


def test_five_deductibles_get_five_bands_and_flat_tables_go():
    rows = BOOK.assign(deductible=np.resize([500, 1000, 2500, 10_000, 100_000], len(BOOK)))
    rows["y"] = rows["frequency"] * rows["deductible"] ** -0.3
    fit = hc.glm("y ~ log(deductible) + shrink(C(zone))", rows, weights="exposure", power=1)
    tariff = hc.Tariff.from_fits(fit, rows)
    simple = tariff.simplify(rows)
    assert len(tariff.tables["deductible"]) > 100 and list(simple.tables) == ["deductible"]
    assert simple.tables["deductible"]["to"].tolist()[:3] == [1000, 2000, 10_000]
    assert len(simple.tables["deductible"]) == 5
    assert "without zone" in str(simple)
    gone = simple.history.query("table == 'zone'")
    assert gone["level"].tolist() == [1, 2, 3, 4, None] and set(gone["after"]) == {1}


def test_the_history_leads_from_the_old_relativities_to_the_new():
    tariff = hc.Tariff(1, {"x": bands([1, 2, 3], [2.0, 2.02, 4.0, 4.0])})
    simple = tariff.simplify({"x": [0, 1, 2, 3, 3]})
    assert simple.base_rate == pytest.approx(4)
    history = simple.history
    assert history["reason"].tolist() == ["simplified"] * 2 + ["rebased"] * 2
    assert_allclose(history[["before", "after"]], [[2, 2.01], [2.02, 2.01], [2.01, 0.5025], [4, 1]])
    assert history["level"][2] == pd.Interval(-np.inf, 2.0, "left")


def test_the_most_exposed_line_becomes_one_unless_the_base_was_chosen():
    fit = frequency("shrink(area) + C(zone) + (1 | make)")
    tariff = hc.Tariff.from_fits(fit, BOOK, base={"zone": BOOK["zone"].value_counts().idxmin()})
    before, after = tariff.tables, tariff.simplify(BOOK, 0).tables
    most_exposed = before["area"]["exposure"].idxmax()
    assert before["area"]["relativity"][most_exposed] != 1
    assert after["area"]["relativity"][most_exposed] == 1
    assert after["zone"].equals(before["zone"]) and after["make"].equals(before["make"])


def test_selections_hold_then_and_later():
    tariff = motor_tariff(3).select("age", values={47: 1.23456}, bounds=(0.9, 2.0), data=BOOK)
    tariff = tariff.select("make", values={"make 1": 1.0001, "make 2": 1.0})
    simple = tariff.simplify(BOOK, 0.05)
    check_promises(tariff, simple, BOOK, 0.05)
    assert simple.history[: len(tariff.history)].equals(tariff.history)
    for own in (simple, reloaded(simple).simplify(BOOK, 0.08)):
        first = tuple(own.tables["age"].loc[0, ["from", "to"]])
        later = own.select("age", values={first: 1.5}, data=BOOK)
        for ages in (own.tables["age"], later.tables["age"]):
            assert ages.set_index(["from", "to"])["relativity"][47, 48] == 1.23456
            assert ages["relativity"].between(0.9, 2.0).all() and len(ages) < 20
        makes = own.tables["make"].set_index("make")["relativity"]
        assert makes[["make 1", "make 2"]].tolist() == [1.0001, 1.0]


def test_what_the_data_do_not_reach_keeps_its_price():
    years = bands([2021, 2022, 2023, 2024], [1, 1.001, 1.03, 1.06, 1.09])
    tables = {
        "year": years,
        "make": {"a": 1.001, "b": 0.999, "rare": 3.0, None: 1.0},
        "fuel": {"diesel": 1.0, "petrol": 1.0, None: 1.5},
        "x": pd.DataFrame({"from": [None, MISSING], "to": [None, MISSING], "relativity": [1, 2]}),
    }
    rows = pd.DataFrame({"year": [2020, 2021], "make": ["a", "b"], "fuel": "petrol", "x": 1})
    tariff = hc.Tariff(1, tables)
    simple = tariff.simplify(rows)
    assert simple.tables["year"]["to"].tolist() == [2022, 2023, 2024, np.inf]
    assert simple.tables["make"]["make"].tolist()[:-1] == ["rare"]
    quotes = {"year": [2022, 2023, 2024], "make": "rare", "fuel": "gas", "x": np.nan}
    assert_allclose(simple.predict(quotes), tariff.predict(quotes), rtol=0.002)


def test_a_written_cut_does_not_move_and_a_zero_stays():
    tariff = hc.Tariff(1, {"x": bands([23, 37, 41, 42], [2, 1, 1, 0, 1])})
    table = tariff.simplify({"x": [18, 31, 39, 50]}).tables["x"]
    assert table["to"].tolist() == [23, 41, 42, np.inf]
    assert table["relativity"].tolist() == [2, 1, 0, 1]


def test_intervals_in_the_data_are_not_split():
    cuts = np.arange(1, 40) * 1.37
    rows = pd.DataFrame({"x": pd.cut(cuts[:-1], cuts, right=False, precision=15)})
    tariff = hc.Tariff(1, {"x": bands(rows["x"].cat.categories.left, np.linspace(1, 1.2, 39))})
    simple = tariff.simplify(rows)
    check_promises(tariff, simple, rows, weights=None)
    assert lines(simple) < 10


def test_a_grid_stays_monotone_where_the_exposure_shifts_within_its_cells():
    x, y = (own.ravel() for own in np.meshgrid(np.arange(6), np.arange(30), indexing="ij"))
    grid = pd.DataFrame({"x_from": x, "x_to": x + 1, "y_from": y, "y_to": y + 1})
    grid["relativity"] = np.exp(0.5 * (x >= 3) * (y >= 15) + 0.01 * y)
    rows = pd.DataFrame({"x": x, "y": y, "w": np.exp(np.where(x < 3, 0.3, -0.3) * (y % 15 - 7))})
    tariff = hc.Tariff(1, {"x:y": grid})
    simple = tariff.simplify(rows, 0.05, weights="w")
    check_promises(tariff, simple, rows, 0.05, "w")
    prices = simple.predict(rows).to_numpy().reshape(6, 30)
    assert lines(simple) == 4
    assert (np.diff(prices, axis=0) >= 0).all() and (np.diff(prices, axis=1) >= 0).all()


@cache
def grids():
    places, fit = located()
    return [
        (hc.Tariff.from_fits(fit, places), places),
        (
            hc.Tariff.from_fits(frequency("area * bs(age, df=4) + make + shrink(make, x)"), BOOK),
            BOOK,
        ),
    ]


@pytest.mark.parametrize("case", [0, 1])
def test_grids_shrink_and_price_alike_in_every_engine(case, tmp_path):
    tariff, rows = grids()[case]
    simple = tariff.simplify(rows, 0.03)
    check_promises(tariff, simple, rows, 0.03)
    assert lines(simple) < lines(tariff) / 4
    quotes, premiums = rows[:300].reset_index(), simple.predict(rows[:300])
    in_sql = duckdb.sql(simple.to_sql("quotes", "duckdb")).df().sort_values("index")
    assert_allclose(in_sql["premium"], premiums, rtol=1e-12)
    lazy = simple.price(pl.from_pandas(quotes).lazy()).collect()
    assert_allclose(lazy["premium"], premiums, rtol=1e-12)
    simple.to_excel(tmp_path / "tariff.xlsx")
    assert_allclose(hc.Tariff.read_excel(tmp_path / "tariff.xlsx").predict(quotes), premiums)


def test_the_awkward_tariff_is_simplified():
    quotes = awkward_quotes().loc[lambda rows: rows.iloc[:, 1] != "o'neil"]
    simple = awkward_tariff().simplify(quotes, 0.2)
    check_promises(awkward_tariff(), simple, quotes, 0.2, None)
    assert lines(simple) < lines(awkward_tariff()) / 2 and "per year" in simple.tables


def random_table(rng, columns):
    """It rises along its bands. Each key has a line for the blank, and bands a special value."""
    axes = []
    for column in columns:
        if column in "ab":
            levels = [{column: label} for label in ("p", "q", "r", MISSING)]
        else:
            cuts = np.unique(rng.integers(1, 300, rng.integers(0, 40 // len(columns))) / 10)
            ends = [*pairwise([-np.inf, *cuts, np.inf]), (7.0, 7.0), (MISSING, MISSING)]
            levels = [{f"{column}_from": low, f"{column}_to": high} for low, high in ends]
        axes.append(levels)
    logs = rng.exponential(rng.choice([0, 1e-4, 3e-3, 0.03]), list(map(len, axes)))
    for axis in range(len(axes)):
        logs = logs.cumsum(axis)
    frame = pd.DataFrame(
        [dict(kv for own in line for kv in own.items()) for line in product(*axes)]
    )
    frame["relativity"] = np.exp(logs.ravel() / max(logs.max(), 1))
    if set(columns) & set("ab") and rng.random() < 0.5:
        frame.loc[len(frame), "relativity"] = 1.0
    return frame


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.002, 0.01, 0.1]))
def test_any_tariff_keeps_the_promises(seed, tolerance):
    rng = np.random.default_rng(seed)
    names = rng.choice(["a", "x", "y", "a:b", "a:x", "y:b", "x:y", "x:a:y"], 3, replace=False)
    tariff = hc.Tariff(50, {str(name): random_table(rng, name.split(":")) for name in names})
    size = rng.choice([1, 20, 500])
    labels, numbers = ["p", "q", "r", None], [*np.arange(0, 30, 0.25), *[7.0, np.nan] * 9]
    rows = pd.DataFrame({c: rng.choice(labels if c in "ab" else numbers, size) for c in "abxy"})
    rows["exposure"] = rng.lognormal(0, 1, size)
    simple = tariff.simplify(rows, tolerance, weights="exposure")
    check_promises(tariff, simple, rows, tolerance)
    along = np.arange(0.05, 31, 0.1)
    for column, other, label in product("xy", (3.3, 7, 29, np.nan), ("p", None)):
        quotes = {"a": label, "b": label, "x": other, "y": other} | {column: along}
        assert np.diff(simple.predict(quotes)).min() >= -1e-12
    for name, table in simple.tables.items():  # the lines apart stay apart
        for column in set(name.split(":")) & set("xy"):
            starts = table.get(f"{column}_from", table.get("from"))
            assert {7.0, MISSING} <= set(starts)


@pytest.mark.parametrize("tolerance", [-0.1, 1, 5, None, "1%", np.nan])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(hc.HiercredError, match="tolerance must be a share"):
        motor_tariff().simplify(BOOK, tolerance)


def test_a_tariff_with_nothing_to_simplify_stays_as_it_is():
    assert hc.Tariff(5, {}).simplify(BOOK).base_rate == 5
    assert hc.Tariff(5, {"area": {None: 2.0}}).simplify(BOOK).base_rate == 10
