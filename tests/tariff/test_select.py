import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import book, motor_tariff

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
    quotes = BOOK[:3].assign(age=[30, 3, 40], make="make 1", model=[2, 99, 99])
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
