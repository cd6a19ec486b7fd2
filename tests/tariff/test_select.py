import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.tariff.keys import Bands
from tests.tariff.books import bands, book, frequency, motor_tariff

BOOK = book()
TABLE = pd.DataFrame({"g": list("abcd"), "relativity": [0.5, 1.0, 1.4, 3.0]})
SMALL = hc.Tariff(100, {"g": TABLE})


def total(tariff):
    return BOOK["exposure"] @ tariff.predict(BOOK)


def relativities(tariff, name="g"):
    return tariff.tables[name]["relativity"]


def test_without_data_only_the_named_relativities_change():
    tariff = SMALL.select("g", values={"b": 1.1}, bounds=(None, 2))
    assert relativities(tariff).tolist() == [0.5, 1.1, 1.4, 2]
    assert tariff.history.to_numpy().tolist() == [
        ["g", "b", 1.0, 1.1, 1, "set"],
        ["g", "d", 3.0, 2.0, 1, "bounded"],
    ]
    assert SMALL.history.empty and relativities(SMALL).equals(TABLE["relativity"])


def test_the_others_move_by_one_factor_until_they_meet_a_bound():
    # Of 5.9, two at the upper bound take 3.6, and a and b share 2.3 as one to two.
    tariff = SMALL.select("g", bounds=(0.6, 1.8), data=TABLE)
    assert_allclose(relativities(tariff), [2.3 / 3, 4.6 / 3, 1.8, 1.8])
    weighted = SMALL.select("g", values={"d": 2}, data=TABLE, weights=[2, 1, 0, 1])
    assert_allclose(relativities(weighted), [0.75, 1.5, 2.1, 2])


@given(low=st.floats(0.1, 1.47), high=st.floats(1.48, 4))
def test_bounds_around_the_mean_keep_the_total_and_the_order(low, high):
    after = relativities(SMALL.select("g", bounds=(low, high), data=TABLE))
    assert after.sum() == pytest.approx(5.9, rel=1e-11)
    assert after.between(low, high).all() and after.is_monotonic_increasing


@pytest.mark.parametrize("decimals", [None, 2])
def test_the_total_premium_stays(decimals):
    before = motor_tariff(decimals)
    after = before.select("make", values={"make 1": 1.0}, bounds=(0.8, 1.15), data=BOOK)
    after = after.select("make:model", bounds=(0.9, 1.1), data=BOOK)
    assert total(after) == pytest.approx(total(before), rel=1e-12)
    own = relativities(after, "make")
    assert own.between(0.8, 1.15).all() and own.equals(own.round(2)) == bool(decimals)
    assert after.base_rate == pytest.approx(before.base_rate, rel=0.01 if decimals else 0, abs=0)
    assert after.tables["area"].equals(before.tables["area"])
    assert set(after.history["step"]) == {1, 2}


def test_levels_are_labels_values_in_bands_tuples_or_the_default():
    tariff = motor_tariff().select("age", values={30.5: 5, -np.inf: 6, (40, 41): 7})
    tariff = tariff.select("make:model", values={("make 1", 2): 8, None: 9})
    quotes = BOOK[:3].assign(age=[30, 18, 40], make="make 1", model=[2, 99, 99])
    assert tariff.explain(quotes)[["age", "make:model"]].values.tolist() == [[5, 8], [6, 9], [7, 9]]
    replayed = motor_tariff()
    for name, lines in tariff.history.groupby("table"):
        replayed = replayed.select(
            name, values=dict(zip(lines["level"], lines["after"], strict=True))
        )
    assert replayed.predict(quotes).equals(tariff.predict(quotes))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0.5, 1.18), "data": TABLE}, "impossible.* at most 80.00%"),
        ({"bounds": (2.95, 5), "data": TABLE}, "impossible.* at least 200.00%"),
        ({"values": {"a": 11.8}, "data": TABLE}, "impossible.* at least 200.00%"),
        ({"values": dict.fromkeys("abcd", 1), "data": TABLE}, "impossible"),
        ({"values": {"A": 1}}, "no level 'A'. Did you mean 'a'"),
        ({"values": {None: 1}}, "no level None"),
        ({"values": {"a": -1}}, "not negative"),
        ({"values": {"a": 3}, "bounds": (1, 2)}, "outside the bounds"),
        ({"bounds": (2, 1)}, "the least and the greatest"),
        ({"bounds": 2}, "the least and the greatest"),
        ({}, "nothing to select"),
    ],
)
def test_what_cannot_be_done_is_said(options, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        SMALL.select("g", **options)


def test_an_unknown_table_or_band_is_named():
    with pytest.raises(hc.HiercredError, match="Did you mean 'make'"):
        motor_tariff().select("maker", bounds=(1, 2))
    with pytest.raises(hc.HiercredError, match="no band"):
        motor_tariff().select("age", values={(30, 40): 1})
    with pytest.raises(hc.HiercredError, match="same line"):
        motor_tariff().select("age", values={30: 1, 30.5: 2})


def test_earlier_bounds_and_values_hold():
    table = pd.DataFrame({"g": list("abcd"), "relativity": [0.8, 1.0, 1.1, 1.5]})
    bounded = hc.Tariff(100, {"g": table}).select("g", bounds=(0.8, 1.3), data=table)
    # Of 4.4, c is set to 0.9 and d stays at its bound, so a and b share 2.2 as four to five.
    first = bounded.select("g", values={"c": 0.9}, data=table)
    assert_allclose(relativities(first), [2.2 * 4 / 9, 2.2 * 5 / 9, 0.9, 1.3])
    second = first.select("g", values={"b": 1.0}, data=table)
    assert_allclose(relativities(second), [1.2, 1.0, 0.9, 1.3])
    with pytest.raises(hc.HiercredError, match="impossible.*earlier selections"):
        second.select("g", values={"a": 1.0}, data=table)


def test_a_later_call_overrules_only_what_it_names():
    tariff = SMALL.select("g", bounds=(0.9, 2)).select("g", bounds=(None, 4))
    after = tariff.select("g", values={"d": 2.4}, data=TABLE)
    assert_allclose(relativities(after), [0.9, 0.9, 1.1, 2.4])  # of 5.3, with a and b held at 0.9


def test_a_value_in_a_joined_band_gets_the_band_named():
    tariff = hc.Tariff.from_fits(frequency("pmin(age, 53)"), BOOK)
    with pytest.warns(hc.HiercredWarning, match="70 lies in the band of 'age' from 53 to inf"):
        by_value = tariff.select("age", values={70: 1.5})
    by_ends = tariff.select("age", values={(53, np.inf): 1.5})
    assert by_ends.predict(BOOK).equals(by_value.predict(BOOK))
    one_age = tariff.select("age", values={52: 1.5})
    assert set(BOOK["age"][one_age.predict(BOOK) != tariff.predict(BOOK)]) == {52}
    given = hc.Tariff.from_fits(frequency("pmin(age, 53)"), BOOK, bands={"age": [30, 53]})
    assert len(given.select("age", values={70: 1.5}).history) == 1


@pytest.mark.parametrize("data", [None, BOOK])
def test_tariffs_with_equal_tables_price_alike_after_a_selection(data):
    tariff = motor_tariff(decimals=1)
    level = tuple(tariff.tables["make:model"].iloc[0, :2])
    tariff = tariff.select("make:model", values={level: 1.0})
    assert len(tariff.tables["make:model"]) < 33
    after = tariff.select("make:model", values={None: 1.05})
    twin = hc.Tariff(tariff.base_rate, tariff.tables).select("make:model", values={None: 1.05})
    assert after.predict(BOOK).equals(twin.predict(BOOK))
    after = tariff.select("make:model", values={None: 1.05}, data=data)
    assert after.tables["make:model"].iloc[:, :2].equals(tariff.tables["make:model"].iloc[:, :2])
    assert after.history["level"].tolist().count(level) == 1


def test_the_summary_says_what_the_balance_has_become():
    before = motor_tariff()
    after = before.select("make", values={"make 1": 2.0}).select("make", bounds=(0.9, None))
    assert f"about {total(after) / BOOK['loss'].sum():.2%} of I(loss / exposure)" in str(after)
    assert "Balanced to" not in str(after)
    assert "Balanced to" in str(before.select("make", values={"make 1": 2.0}, data=BOOK))


def test_bands_are_named_by_their_ends_without_a_pass_over_all_edges_for_each(monkeypatch):
    cuts, passes, edges = np.arange(1.0, 500), [], Bands.edges.fget
    monkeypatch.setattr(Bands, "edges", property(lambda key: passes.append(1) or edges(key)))
    values = {(cut, cut + 1): cut for cut in cuts[:-1]}
    tariff = hc.Tariff(1, {"x": bands(cuts, np.ones(500))}).select("x", values=values)
    assert len(passes) < 10
    assert tariff.predict({"x": cuts[:-1] + 0.5}).tolist() == cuts[:-1].tolist()


def test_rounding_again_does_not_pass_a_bound_that_has_more_decimals():
    after = motor_tariff(1).select("make", bounds=(0.93, 1.17), data=BOOK)
    assert relativities(after, "make").agg(["min", "max"]).tolist() == [0.93, 1.17]


def test_a_balancing_that_reshapes_the_table_is_warned_of():
    levels = pd.DataFrame({"kind": ["a", "b"], "relativity": [1.0, 1.0]})
    tariff, book = hc.Tariff(100, {"kind": levels}), pd.DataFrame({"kind": ["a", "b"]})
    with pytest.warns(hc.HiercredWarning, match=r'multiplied by 0\.2,.*balance="base"'):
        tariff.select("kind", values={"a": 1.8}, data=book)
    tariff.select("kind", values={"a": 1.8}, data=book, balance="base")
