"""Tables taken out, and selections that the base rate balances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import book, frequency, motor_tariff, reloaded

BOOK = book()


def total(tariff, data=BOOK):
    return data["exposure"] @ tariff.predict(data)


def test_a_table_goes_and_the_total_stays():
    tariff = motor_tariff(2).select("make:model", bounds=(0.8, 1.2), data=BOOK)
    dropped = reloaded(tariff.drop("make:model", data=BOOK))
    assert list(dropped.tables) == [name for name in tariff.tables if name != "make:model"]
    assert all(table.equals(tariff.tables[name]) for name, table in dropped.tables.items())
    assert total(dropped) == pytest.approx(total(tariff), rel=1e-12)
    assert dropped.history[: len(tariff.history)].equals(tariff.history)
    gone = dropped.history.query("reason == 'dropped'")
    assert gone["before"].tolist() == tariff.tables["make:model"]["relativity"].tolist()
    shares = abs(dropped.predict(BOOK) / tariff.predict(BOOK) - 1)
    assert shares.max() <= dropped.departure["largest"]
    assert f"moved by {np.average(shares, weights=BOOK['exposure']):.3%}" in str(dropped)


def test_a_column_takes_every_table_that_reads_it():
    tariff = hc.Tariff.from_fits(frequency("area * age + shrink(area, make) + make"), BOOK)
    dropped = tariff.drop("area", data=BOOK)
    assert set(dropped.tables) == {"age", "make"}
    assert total(dropped, BOOK.drop(columns="area")) == pytest.approx(total(tariff), rel=1e-12)
    assert "covered" not in str(tariff.drop("age", data=BOOK))


def test_a_column_that_goes_with_another_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match="only ones to read 'model'"):
        motor_tariff().drop("make", data=BOOK)


def test_the_exposure_of_an_offset_counts_once():
    fit = hc.glm("claims ~ area + make + offset(log(exposure))", BOOK, power=1)
    tariff = hc.Tariff.from_fits(fit, BOOK)
    for weights in (None, "exposure"):
        for smaller in (
            tariff.drop("area", BOOK, weights=weights),
            tariff.simplify(BOOK, 0.15, weights=weights),
        ):
            assert smaller.predict(BOOK).sum() == pytest.approx(BOOK["claims"].sum())


def test_an_unknown_table_is_named():
    with pytest.raises(hc.HiercredError, match="Did you mean 'area'"):
        motor_tariff().drop("aera", data=BOOK)


def test_a_protected_column_leaves_no_trace_in_its_proxy():
    """Simulated: men cost 1.5 times as much, and drive 80% of the vans and 20% of the cars."""
    rng = np.random.default_rng(0)
    is_van = rng.random(200_000) < 0.5
    is_man = rng.random(len(is_van)) < np.where(is_van, 0.8, 0.2)
    rows = pd.DataFrame({"body": np.where(is_van, "van", "car"), "sex": np.where(is_man, "m", "f")})
    rows["claims"] = rng.poisson(0.5 * 1.2**is_van * 1.5**is_man)
    unaware = hc.Tariff.from_fits(hc.glm("claims ~ body", rows, power=1), rows)
    control = hc.Tariff.from_fits(hc.glm("claims ~ body + sex", rows, power=1), rows)
    neutral = control.drop("sex", data=rows)
    car, van = neutral.predict({"body": ["car", "van"]})
    assert van / car == pytest.approx(1.2, rel=0.015)

    # Without the control, a car pays 1.1 times a woman's cost in it, and a van 1.4 times.
    stood_in, direct = np.array([1.1, 1.2 * 1.4]), np.array([1, 1.2])
    direct = direct * stood_in.sum() / direct.sum()
    mix = np.array([[0.8, 0.2], [0.2, 0.8]])
    table = hc.impact(neutral, unaware, rows, by="sex").table
    assert_allclose(table["change"][["f", "m"]], mix @ direct / (mix @ stood_in) - 1, atol=0.004)


@pytest.mark.parametrize("decimals", [None, 2])
def test_the_base_rate_can_balance_a_selection(decimals):
    tariff = motor_tariff(decimals)
    keywords = {"values": {"make 1": 1.5}, "bounds": (0.9, None)}
    selected = tariff.select("make", **keywords, data=BOOK, balance="base")
    assert selected.tables["make"].equals(tariff.select("make", **keywords).tables["make"])
    assert total(selected) == pytest.approx(total(tariff), rel=1e-12)
    assert set(selected.history["reason"]) == {"set", "bounded"}
    assert "Balanced to" in str(selected)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"balance": "base"}, "data=, which is missing"),
        ({"balance": "rate", "data": BOOK}, "The choices are"),
        ({"balance": "base", "data": BOOK.assign(area="city")}, "no premium"),
    ],
)
def test_a_balance_that_cannot_be_is_refused(keywords, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        motor_tariff().select("area", values={"city": 0}, **keywords)
