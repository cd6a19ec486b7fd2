"""Tables merged onto one key, and its levels sorted into groups."""

from functools import cache
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.tariff.partition import best_groups
from tests.tariff.books import book, frequency, located, motor_tariff

BOOK = book()
PLACES, FIT = located()


@cache
def surface_tariff():
    return hc.Tariff.from_fits(FIT, PLACES)


def total(tariff, data=PLACES):
    return data["exposure"] @ tariff.predict(data)


def deviance(relativity, stakes, groups):
    means = {g: np.average(relativity[groups == g], weights=stakes[groups == g]) for g in {*groups}}
    mean = np.array([means[g] for g in groups])
    return stakes @ (relativity * np.log(relativity / mean) - relativity + mean)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_no_assignment_of_levels_to_groups_loses_less(seed, n):
    rng = np.random.default_rng(seed)
    relativity, stakes = rng.lognormal(0, 0.7, 5).round(1) + 0.1, rng.lognormal(0, 2, 5)
    least = min(deviance(relativity, stakes, np.array(g)) for g in product(range(n), repeat=5))
    assert deviance(relativity, stakes, best_groups(relativity, stakes, n)) <= least + 1e-12


@pytest.mark.parametrize("n", [2, 7, 40, 149])
def test_the_fast_search_equals_the_plain_dynamic_programme(n):
    rng = np.random.default_rng(n)
    relativity, stakes = np.sort(rng.lognormal(0, 0.5, 150)), rng.lognormal(0, 2, 150)
    loss = np.full((151, 151), np.inf)
    for start in range(150):
        own, weight = relativity[start:], stakes[start:]
        premium = np.cumsum(weight * own)
        within = np.cumsum(weight * own * np.log(own))
        loss[start, start + 1 :] = within - premium * np.log(premium / np.cumsum(weight))
    least = loss[0]
    for _ in range(n - 1):
        least = (least[:, None] + loss).min(axis=0)
    groups = best_groups(relativity, stakes, n)
    assert len(set(groups)) == n
    assert deviance(relativity, stakes, groups) == pytest.approx(least[-1], abs=1e-10)


def test_twenty_thousand_levels_find_their_own_clusters():
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 12, 20_000)
    levels = pd.DataFrame({"g": np.arange(20_000), "w": rng.lognormal(0, 1, 20_000)})
    table = levels[["g"]].assign(relativity=1.2**truth * rng.uniform(0.98, 1.02, 20_000))
    grouped = hc.Tariff(1, {"g": table}).group("g", 12, data=levels, weights="w")
    assert np.array_equal(grouped.tables["g"]["group"][:-1], truth + 1)


def test_the_levels_are_weighed_by_their_premium():
    tables = {"g": {"a": 1.0, "b": 2.0, "c": 4.0}, "h": {"low": 1.0, "high": 50.0}}
    rows = pd.DataFrame({"g": list("abc"), "h": "low"}).loc[[0, 1, 2, 0, 1]]
    rows = rows.assign(h=["low", "low", "low", "high", "high"], w=[2, 1, 1, 1, 3])
    grouped = hc.Tariff(10, tables).group("g", 2, data=rows, weights="w")
    merged = (151 * 2 + 1 * 4) / 152  # b brings in 1 + 3 * 50 at a relativity of 1, and c only 1
    assert_allclose(grouped.tables["g"]["relativity"], [1, merged, merged, merged])
    assert grouped.tables["g"]["exposure"].tolist() == [3, 4, 1, 0]


def test_without_a_number_the_premiums_stay_and_the_key_is_all_that_is_read():
    tariff = surface_tariff().group("postcode", data=PLACES)
    assert list(tariff.tables) == ["area", "postcode"]
    assert list(tariff.tables["postcode"]) == ["postcode", "relativity", "exposure"]
    premiums = tariff.predict(PLACES[["area", "postcode"]])
    assert_allclose(premiums, surface_tariff().predict(PLACES), rtol=1e-13)
    assert_allclose(premiums, FIT.predict(PLACES), rtol=0.005)
    with pytest.warns(hc.HiercredWarning, match="'long', 'lat', 'district'.*parent="):
        assert total(tariff, PLACES.assign(postcode=1)) == pytest.approx(total(tariff), rel=1e-12)
    assert "the mean relativity" in str(tariff)


def test_zones_keep_each_ones_premium_and_show_their_cost():
    before = surface_tariff()
    after = before.group("postcode", 6, data=pl.from_pandas(PLACES))
    table = after.tables["postcode"]
    by_zone = table.groupby("group")["relativity"].agg(["min", "max"])
    assert by_zone.index.tolist() == [1, 2, 3, 4, 5, 6] and by_zone["min"].equals(by_zone["max"])
    assert by_zone["min"].is_monotonic_increasing
    zone = PLACES["postcode"].map(table[:-1].set_index("postcode")["group"])
    old, new = (t.predict(PLACES) * PLACES["exposure"] for t in (before, after))
    assert_allclose(new.groupby(zone).sum(), old.groupby(zone).sum(), rtol=1e-12)

    shares = abs(after.predict(PLACES) / FIT.predict(PLACES) - 1)
    assert shares.max() <= after.departure["largest"] < shares.max() + 0.01
    mean = np.average(shares, weights=PLACES["exposure"])
    assert after.departure["mean"] == pytest.approx(mean, rel=0.002)
    changes = after.history.set_index("level")
    assert set(changes["reason"]) == {"grouped"}
    assert_allclose(PLACES["postcode"].map(changes["after"] / changes["before"]), new / old)

    with pytest.warns(hc.HiercredWarning, match="parent="):
        unseen = total(after, PLACES.assign(postcode=1)) / total(after)
    others = unseen * by_zone["min"] / table["relativity"].iloc[-1]
    assert abs(others - 1).idxmin() == table["group"].iloc[-1]
    assert f"that of group {table['group'].iloc[-1]}" in str(after)


def test_a_rounded_tariff_stays_rounded_and_balanced_and_runs_in_sql():
    tariff = motor_tariff(2).group("make:model", 5, data=BOOK)
    assert "make" not in tariff.tables
    relativity = tariff.tables["make:model"]["relativity"]
    assert relativity.equals(relativity.round(2)) and relativity.nunique() == 5
    assert total(tariff, BOOK) == pytest.approx(BOOK["loss"].sum(), rel=1e-12)
    quotes = BOOK[:200].assign(model=lambda d: d["model"] + 1).reset_index()
    priced = duckdb.sql(tariff.to_sql("quotes", "duckdb")).df().sort_values("index")
    with pytest.warns(hc.HiercredWarning, match="parent="):
        premiums = tariff.predict(quotes)
    assert_allclose(priced["premium"], premiums, rtol=1e-12)
    assert hc.Tariff(tariff.base_rate, tariff.tables).predict(quotes).equals(premiums)


def test_the_bounds_of_one_table_do_not_bind_its_product_with_others():
    rows = pd.DataFrame({"region": ["N", "N", "S"], "town": ["a", "b", "c"]})
    tariff = hc.Tariff(1, {"town": {"a": 1, "b": 1.2, "c": 1}, "region": {"N": 1, "S": 3}})
    merged = tariff.select("town", bounds=(0.5, 1.5)).group("town", data=rows)
    moved = merged.select("town", values={"a": 1.42}, data=rows)
    assert_allclose(moved.predict(rows), [1.42, 0.9 * 1.2, 0.9 * 3])


def test_selections_before_and_after_keep_their_history():
    first = surface_tariff().select("district", values={0: 1.4}, data=PLACES)
    second = first.group("postcode", 8, data=PLACES)
    third = second.select("postcode", values={1003: 1.0}, bounds=(None, 2), data=PLACES)
    fourth = third.group("postcode", 3, data=PLACES)
    assert total(fourth) == pytest.approx(total(surface_tariff()), rel=1e-12)
    assert fourth.history[: len(third.history)].equals(third.history)
    assert third.history[: len(first.history)].equals(first.history)
    assert set(fourth.history["step"]) == {1, 2, 3, 4}
    assert second.departure["mean"] < fourth.departure["mean"]
    moved = fourth.select("postcode", values={1003: 0.1}, data=PLACES).tables["postcode"]
    assert moved["relativity"].max() <= 2


def test_a_default_that_the_user_chose_is_kept():
    quote = BOOK[:1].assign(make="new")
    before = motor_tariff().select("make", values={None: 1.3})
    after = before.group("make:model", data=BOOK).group("make:model", data=BOOK)
    assert_allclose(after.predict(quote), before.predict(quote), rtol=1e-13)
    assert "the earlier default" in str(after)


def test_levels_without_weight_keep_their_own_relativity():
    few = PLACES.assign(exposure=PLACES["exposure"] * (PLACES["postcode"] % 2))
    tariff = surface_tariff().group("postcode", data=few)
    assert_allclose(tariff.predict(PLACES), surface_tariff().predict(PLACES), rtol=1e-13)
    models = motor_tariff().group("make:model", data=BOOK[BOOK["make"] != "make 3"])
    assert_allclose(models.predict(BOOK), motor_tariff().predict(BOOK), rtol=1e-13)
    zones = surface_tariff().group("postcode", 4, data=few).tables["postcode"][:-1]
    order = tariff.tables["postcode"]["relativity"][:-1].argsort()
    assert zones["group"][order].is_monotonic_increasing


def test_a_table_that_the_data_hold_constant_stays_apart():
    tariff = surface_tariff().group("postcode", data=PLACES[PLACES["area"] == "city"])
    assert list(tariff.tables) == ["area", "postcode"]


def test_a_table_that_a_few_faulty_rows_keep_apart_is_warned_of():
    faulty = PLACES.assign(district=PLACES["district"].mask(PLACES.index == 7, 8))
    with pytest.warns(hc.HiercredWarning, match="stays apart, since 'postcode' nearly"):
        assert "district" in surface_tariff().group("postcode", 5, data=faulty).tables


def test_a_table_of_bands_keeps_its_bands():
    before = hc.Tariff.from_fits(frequency("bs(age, df=4) + area"), BOOK)
    after = before.group("age", 3, data=BOOK)
    assert after.tables["age"]["from"].equals(before.tables["age"]["from"])
    assert after.tables["age"]["relativity"].nunique() == 3
    assert total(after, BOOK) == pytest.approx(total(before, BOOK), rel=1e-12)


def test_more_groups_than_relativities_change_nothing():
    tariff = motor_tariff().group("area", 10, data=BOOK)
    assert_allclose(tariff.predict(BOOK), motor_tariff().predict(BOOK), rtol=1e-13)
    assert "3 levels in 3 groups" in str(tariff)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("maker", 3), "Did you mean 'make'"),
        ((["make"], 3), "neither a column"),
        (("make", 0), "whole number of groups"),
        (("make", 2.5), "whole number of groups"),
        (("zone", 2), "determines none"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        motor_tariff().group(*arguments, data=BOOK)


def test_the_departure_compounds_rounding_and_each_grouping():
    first = motor_tariff(decimals=1)
    second = first.group("make:model", 3, data=BOOK)
    assert abs(second.base_rate / first.base_rate - 1) > 1e-3
    shares = abs(second.predict(BOOK) / first.predict(BOOK) - 1)
    largest = (1 + first.departure["largest"]) * (1 + shares.max()) - 1
    mean = np.hypot(first.departure["mean"], np.average(shares, weights=BOOK["exposure"]))
    assert second.departure.tolist() == pytest.approx([largest, mean], rel=1e-10)


@cache
def contracts():
    """Contracts over three years, of which the large ones are the good ones, and their tariff."""
    rng = np.random.default_rng(5)
    risk, use = rng.gamma(3, 1 / 3, 300), rng.choice(["cars", "vans"], 300)
    rows = pd.DataFrame({"contract": range(300), "use": use, "exposure": 30 / risk, "risk": risk})
    rows = pd.concat([rows] * 3, ignore_index=True)
    mean = rows["exposure"] * rows["risk"] * np.where(rows["use"] == "vans", 0.2, 0.1)
    rows["y"] = rng.poisson(mean) / rows["exposure"]
    fit = hc.glmc("y ~ use + (1 | contract)", rows, weights="exposure", power=1, method="cv")
    return rows.head(300), hc.Tariff.from_fits(fit, rows)


def test_a_key_with_one_row_per_level_warns_that_it_takes_other_tables():
    year, tariff = contracts()
    with pytest.warns(hc.HiercredWarning, match="seems to determine the tables 'use'"):
        assert list(tariff.group("contract", 5, data=year).tables) == ["contract"]
    classes = tariff.group("contract", 5, data=year, tables=["contract"])
    assert classes.tables["use"].equals(tariff.tables["use"])
    assert classes.tables["contract"]["relativity"].nunique() == 5
    assert total(classes, year) == pytest.approx(total(tariff, year))
    for tables in ([], ["uses"]):
        with pytest.raises(hc.HiercredError, match="tables= must name some of"):
            tariff.group("contract", data=year, tables=tables)


def test_a_table_that_is_merged_with_no_other_keeps_its_price_for_a_new_level():
    year, tariff = contracts()
    quote = {"contract": [-1], "use": "vans"}
    merged = tariff.group("contract", data=year, tables="contract")
    assert_allclose(merged.predict(quote), tariff.predict(quote))
