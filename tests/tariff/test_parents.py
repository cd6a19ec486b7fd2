"""A grouped table's new levels and warnings, and the least size of a group."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.columns.missing import MISSING
from hiercred.tariff.partition import best_groups
from tests.tariff.books import bands, book, located, motor_tariff, reloaded
from tests.tariff.test_group import deviance, surface_tariff

TOWNS = pd.DataFrame({"dept": list("NNSSS"), "town": list("abcde"), "w": [1, 1, 3, 3, 3]})
TABLES = {
    "dept": {"N": 0.5, "S": 2.0, "E": 0.6, None: 1.0},
    "town": {"a": 0.9, "b": 1.1, "c": 1.0, "d": 1.4, "e": 0.3, None: 1.0},
}
TARIFF = hc.Tariff(100, TABLES)
CHEAP, DEAR = 100 * (0.45 + 0.55 + 3 * 0.6) / 5, 240


def test_a_new_town_is_warned_of_unless_its_parent_prices_it():
    quotes = pd.DataFrame({"dept": list("NSE"), "town": "new"})
    plain = TARIFF.group("town", 2, data=TOWNS, weights="w")
    for tariff in (plain, reloaded(plain), plain.group("town", 1, data=TOWNS)):
        with pytest.warns(hc.HiercredWarning, match="whatever their 'dept'.*parent="):
            assert tariff.predict(quotes).nunique() == 1
    assert plain.select("town", values={None: 3}).predict(quotes).tolist() == [300] * 3

    grouped = TARIFF.group("town", 2, data=TOWNS, weights="w", parent="dept")
    for tariff in (grouped, reloaded(grouped), hc.Tariff(grouped.base_rate, grouped.tables)):
        assert_allclose(tariff.predict(quotes), [CHEAP, DEAR, CHEAP])
        assert_allclose(tariff.predict(TOWNS), [CHEAP, CHEAP, DEAR, DEAR, CHEAP])
        assert_allclose(tariff.predict({"dept": ["new"], "town": "new"}), [CHEAP])
    assert grouped.tables["town"]["group"].tolist()[:-1] == [1, 1, 2, 2, 1]
    assert grouped.tables["dept"]["group"].tolist() == [1, 1, 2, 1]
    assert "its line in dept" in str(reloaded(grouped))


def test_without_groups_a_new_level_gets_its_parents_mean():
    tariff = TARIFF.group("town", data=TOWNS, weights="w", parent="dept")
    assert_allclose(tariff.predict(TOWNS), TARIFF.predict(TOWNS))
    assert_allclose(tariff.predict({"dept": ["N", "S"], "town": "new"}), [50, 180])
    uneven = TOWNS.assign(w=[9, 1, 1, 6, 3])
    premiums = (TARIFF.predict(uneven) * uneven["w"]).groupby(uneven["dept"]).sum()
    tariff = TARIFF.group("town", data=uneven, weights="w", parent="dept")
    assert_allclose(tariff.predict({"dept": ["N", "S"], "town": "new"}), premiums / 10)


@pytest.mark.parametrize(
    ("tariff", "data", "key", "parent"),
    [
        (surface_tariff, lambda: located()[0], "postcode", "district"),
        (lambda: motor_tariff(2), book, "make:model", "make"),
    ],
)
def test_a_parent_changes_no_listed_price_and_adds_no_relativity(tariff, data, key, parent):
    tariff, data = tariff(), data()
    plain, grouped = (tariff.group(key, 4, data=data, parent=p) for p in (None, parent))
    assert_allclose(grouped.predict(data), plain.predict(data), rtol=1e-13)
    of_groups = plain.tables[key].groupby("group")["relativity"].first()
    assert_allclose(
        grouped.tables[parent]["relativity"], of_groups[grouped.tables[parent]["group"]]
    )
    simple = grouped.simplify(data, 0.05)
    for name in (key, parent):
        assert simple.tables[name]["relativity"].equals(grouped.tables[name]["relativity"])
    with pytest.warns(hc.HiercredWarning, match="applies to those ratios"):
        grouped.select(key, bounds=(0.9, 1.1))


def test_a_blank_parent_is_a_parent():
    towns = TOWNS.assign(dept=[None, None, "S", "S", "S"])
    tariff = hc.Tariff(100, TABLES | {"dept": {MISSING: 0.5, "S": 2.0}})
    grouped = tariff.group("town", 2, data=towns, weights="w", parent="dept")
    assert_allclose(grouped.predict({"dept": [None, "S"], "town": "new"}), [CHEAP, DEAR])


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"parent": "depts"}, "Did you mean 'dept'"),
        ({"parent": "town"}, "coarser"),
        ({"parent": "dept", "data": TOWNS.assign(town=list("abade"))}, "one parent.*index 0, 2"),
        ({"min_share": 5}, "0.05 for 5%"),
        ({"min_share": None}, "share from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(keywords, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        TARIFF.group("town", 2, **{"data": TOWNS} | keywords)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.01, 0.6))
def test_no_groups_of_the_least_size_lose_less(seed, n, share):
    rng = np.random.default_rng(seed)
    relativity = np.sort(rng.lognormal(0, 0.7, 9))
    stakes, exposure = rng.lognormal(0, 1, (2, 9))

    def is_allowed(groups):
        return np.bincount(groups, exposure).min() >= share * exposure.sum()

    cuts = (own for count in range(n) for own in combinations(range(1, 9), count))
    every = filter(is_allowed, (np.searchsorted(own, np.arange(9), "right") for own in cuts))
    groups = best_groups(relativity, stakes, n, exposure, share)
    assert is_allowed(groups) and groups.max() < n
    least = min(deviance(relativity, stakes, own) for own in every)
    assert deviance(relativity, stakes, groups) == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize("n", [8, None])
def test_no_group_has_less_than_its_share_of_the_weight(n):
    places = located()[0]
    table = surface_tariff().group("postcode", n, data=places, min_share=0.11).tables["postcode"]
    shares = table.groupby("group")["exposure"].sum() / places["exposure"].sum()
    assert shares.min() >= 0.11 and len(shares) >= 7


def test_too_many_groups_are_refused_at_once():
    levels = pd.DataFrame({"g": range(100_000), "relativity": np.linspace(1, 2, 100_000)})
    with pytest.raises(hc.HiercredError, match="at most 2,000 groups"):
        hc.Tariff(1, {"g": levels}).group("g", 50_000, data=levels)


def test_a_flat_surface_is_merged_too():
    towns = TOWNS.assign(x=range(5), age=[1, 2, 1, 2, 1]).pipe(
        lambda rows: pd.concat([rows, rows.assign(age=3)])
    )
    tariff = hc.Tariff(1, {"town": TABLES["town"], "x": bands([], [2]), "age": bands([], [1])})
    grouped = tariff.group("town", data=towns)
    assert list(grouped.tables) == ["town", "age"]
    assert grouped.predict({"town": ["d", "new"], "age": 1}).tolist() == [2.8, 2]


def test_a_new_label_is_warned_of_after_every_step_and_beside_a_near_miss():
    rows = book()
    fit = hc.glm("frequency ~ shrink(area) + shrink(make)", rows, weights="exposure", power=1)
    tariff, quotes = hc.Tariff.from_fits(fit, rows), rows[:2].assign(area=["City", "sea"])
    later = [tariff.group("area", 2, data=rows), tariff.simplify(rows), tariff.drop("make", rows)]
    for own in (tariff, *later, *map(reloaded, later)):
        with pytest.warns(hc.HiercredWarning) as caught:
            own.predict(quotes)
        near_miss, new = (str(warning.message) for warning in caught)
        assert "'City' resembles 'city'" in near_miss
        assert "has not seen 'sea' as 'area', in 1 row" in new


def test_a_label_that_was_refused_is_warned_of_once_it_has_a_default():
    grouped = motor_tariff().group("area", 2, data=book())
    with pytest.warns(hc.HiercredWarning, match="has not seen 'sea'"):
        grouped.predict(book()[:1].assign(area="sea"))
