import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.io.checksums import checksum
from tests.premium.cases import PERILS, PREMIUM, TERMS, quotes, steps_by_hand
from tests.tariff.books import book

FLAT = hc.Tariff(100, {})


def test_each_step_equals_a_computation_in_decimals():
    data = quotes().set_axis(quotes().index[::-1] // 2)
    steps, expected = PREMIUM.explain(data), steps_by_hand(data)
    assert list(steps) == [*expected, "held", "unseen"] and steps.index.equals(data.index)
    assert_allclose(steps[list(expected)], expected, rtol=1e-14)
    assert PREMIUM.predict(data).tolist() == expected["premium"].tolist()
    assert (expected["floored"].round(2) != expected["premium"]).sum() > 10  # Halves matter here.

    moved = np.sign(expected["limited"] - expected["balanced"])
    held = moved.map({1: "lower limit", -1: "upper limit", 0: ""})
    held[expected["floored"] > expected["limited"]] = "minimum"
    assert steps["held"].tolist() == held.tolist() and held.nunique() == 4
    assert steps["unseen"].tolist() == np.where(data["area"] == "city", "", "theft: area").tolist()


def test_one_tariff_without_terms_is_that_tariff():
    assert hc.Premium(PERILS["damage"]).predict(quotes()).equals(PERILS["damage"].predict(quotes()))
    assert hc.Premium(FLAT, trend=1.1, fixed=7, decimals=-1).predict({"x": 1}).tolist() == [120]
    assert PREMIUM.explain(quotes()[:0]).shape == (0, 11)


def test_terms_and_unseen_apply_to_every_peril():
    premium = hc.Premium({name: PERILS[name] for name in ("damage", "theft")})
    quote = {"area": "city", "age": 30}
    assert premium.predict(quote, terms=["area"])[0] == pytest.approx(260 + 31.5 * 2.1)
    assert premium.predict(quote, terms=[])[0] == pytest.approx(260 + 31.5 * 0.9)
    with pytest.raises(hc.HiercredError, match="'age' is not one"):
        premium.predict(quote, terms="age")
    with pytest.raises(hc.DataError, match="peril 'theft'.*rural"):
        premium.predict(quote | {"area": "rural"}, unseen="raise")


def test_a_doubtful_quote_gets_each_warning_once_however_many_perils_share_it():
    fit = hc.glmc("frequency ~ log(age) + (1 | make)", book(), weights="exposure", power=1)
    perils = {f"peril {n}": hc.Tariff.from_fits(fit, book()[:n]) for n in (500, 2000, 4000)}
    premium = hc.Premium(perils, covers={"peril 500": "bought"})
    data = {"age": [1985, 30.5], "make": "MAKE 1", "bought": [True, False]}
    for call in (premium.predict, premium.explain, premium.predict):
        with pytest.warns(hc.HiercredWarning) as caught:
            call(data)
        text = " ".join(str(warning.message) for warning in caught)
        assert [text.count(sign) for sign in ("such as 1985", "resembles", "such as 30.5")] == [
            1
        ] * 3


def test_perils_may_have_the_names_of_steps():
    steps = hc.Premium({"risk": FLAT, "premium": FLAT}).explain({"x": 1}).iloc[0]
    assert steps[["risk (peril)", "premium (peril)", "risk"]].tolist() == [100, 100, 200]


def test_the_attributes_are_the_arguments_and_cannot_be_set():
    assert {name: getattr(PREMIUM, name) for name in TERMS} == TERMS | {
        "trend": {"damage": 1.05, "theft": 1, "glass": 1.1}
    }
    assert PREMIUM.off_balance == 1 and PREMIUM.perils["glass"].base_rate == 12
    with pytest.raises(AttributeError):
        PREMIUM.fixed = 3


@pytest.mark.parametrize(
    "flags",
    [
        [1, 0],
        [1.0, 0.0],
        ["Yes", "no "],
        pd.Categorical(["Y", "N"], ["Y", "N", "unused"]),
        pd.array([True, False], "boolean"),
    ],
)
def test_a_cover_flag_of_any_usual_type(flags):
    data = {"flag": flags, "screen": ["heated", "no such screen"]}
    premium = hc.Premium(PERILS["glass"], covers={"peril": "flag"}, fixed=1)
    assert premium.predict(data).tolist() == [28, 1]


def test_an_unbought_peril_may_have_text_for_a_number_and_nobody_need_buy_it():
    premium = hc.Premium(PERILS["damage"], covers={"peril": "flag"})
    data = pd.DataFrame({"flag": [True, False], "area": ["town", 7], "age": [30, "n/a"]})
    assert premium.predict(data).tolist() == [200, 0]
    assert premium.explain(data[1:])["premium"].tolist() == [0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"has glass": None}, "'has glass' is missing in 1 row"),
        ({"has glass": 2}, "neither yes nor no"),
        ({"has glass": "maybe"}, "neither yes nor no.*'maybe'"),
        ({"amount": 0.0}, "'amount' is zero"),
        ({"amount": -5.0}, "negative"),
        ({"amount": np.inf}, "infinite"),
        ({"amount": "300"}, "should hold numbers"),
        ({"has glass": True, "screen": None}, "peril 'glass' has no price.*'screen' are missing"),
        ({"area": "moon"}, "peril 'damage'.*moon"),
    ],
)
def test_a_faulty_row_gets_no_price(change, message):
    data = quotes()[:1].assign(**change)
    for call in (PREMIUM.predict, PREMIUM.explain, PREMIUM.price, PREMIUM.balance):
        with pytest.raises(hc.DataError, match=message):
            call(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"variable": 1}, "below 1"),
        ({"variable": 25}, "below 1"),
        ({"variable": -0.1}, "variable"),
        ({"fixed": -1}, "fixed"),
        ({"fixed": "fee"}, "fixed"),
        ({"minimum": np.nan}, "minimum"),
        ({"limits": (0.15, -0.1)}, "wrong order"),
        ({"limits": (-10, 15)}, "from -1"),
        ({"limits": (np.nan, 0.1)}, "A limit"),
        ({"limits": 0.1}, "limits must be"),
        ({"limits": (None, None)}, "limits must be"),
        ({"limits": None}, "go together"),
        ({"current": None}, "go together"),
        ({"current": np.ones(3)}, "name of a column"),
        ({"decimals": 1.5}, "decimals"),
        ({"decimals": True}, "decimals"),
        ({"trend": 0}, "above zero"),
        ({"trend": {"glas": 1.1}}, "Did you mean 'glass'"),
        ({"covers": {"fire": "x"}}, "covers names 'fire'"),
        ({"covers": "has glass"}, "mapping"),
        ({"covers": {"glass": True}}, "name of a column"),
        ({"perils": {}}, "perils must be"),
        ({"perils": [FLAT]}, "perils must be"),
        ({"perils": {"damage": 200}}, "perils must be"),
    ],
)
def test_faulty_arguments_are_refused(change, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.Premium(**{"perils": PERILS} | TERMS | change)


@pytest.mark.parametrize("change", [{"limits": (0.9, 1.15)}, {"limits": (0, 15)}, {"trend": 0.05}])
def test_a_number_in_the_wrong_unit_gets_a_warning(change):
    with pytest.warns(hc.HiercredWarning, match="factor"):
        hc.Premium(PERILS, **TERMS | change)


def test_perils_for_whole_rows_and_per_unit_of_exposure_do_not_mix():
    data = book()
    whole = hc.Tariff.from_fits(
        hc.glm("claims ~ area + offset(log(exposure))", data, power=1), data
    )
    rate = hc.Tariff.from_fits(hc.glm("frequency ~ area", data, weights="exposure", power=1), data)
    with pytest.raises(hc.HiercredError, match="cannot be added"):
        hc.Premium({"a": whole, "b": rate})
    with pytest.warns(hc.HiercredWarning, match="apply in full"):
        hc.Premium(whole, fixed=1)
    balanced = hc.Premium(whole).balance(data, weights="exposure", total=2 * data["claims"].sum())
    assert balanced.off_balance == pytest.approx(2)


@pytest.mark.parametrize("share", [None, 1.02])
def test_balance_meets_the_total_under_the_limits(share):
    data, weights = quotes(), quotes()["exposure"]
    total = (share or 1) * weights @ steps_by_hand(data)["technical"]
    given_total = total if share else None
    unrounded = hc.Premium(PERILS, **TERMS | {"decimals": None})
    unrounded = unrounded.balance(data, weights="exposure", total=given_total)
    assert weights @ steps_by_hand(data, unrounded.off_balance)["floored"] == pytest.approx(
        total, rel=1e-12
    )
    rounded = PREMIUM.balance(data, weights=weights.to_numpy(), total=given_total)
    steps = steps_by_hand(data, rounded.off_balance)
    assert rounded.predict(data).tolist() == steps["premium"].tolist()
    assert abs(weights @ steps["premium"] - total) < 0.01 * weights.sum() / 20
    assert PREMIUM.off_balance == 1 != rounded.off_balance
    assert rounded.balance(data, weights="exposure", total=total).off_balance == pytest.approx(
        rounded.off_balance, rel=1e-6
    )


@given(
    current=st.lists(st.floats(20, 500), min_size=1, max_size=6),
    low=st.floats(-1, 0),
    high=st.floats(0, 2),
    minimum=st.floats(0, 200),
    total=st.floats(10, 3000),
)
def test_balance_succeeds_exactly_when_the_limits_allow(current, low, high, minimum, total):
    premium = hc.Premium(FLAT, current="last", limits=(low, high), minimum=minimum)
    least, most = (np.maximum(np.multiply(current, 1 + x), minimum).sum() for x in (low, high))
    if least <= total <= most:
        balanced = premium.balance({"last": current}, total=total)
        assert balanced.predict({"last": current}).sum() == pytest.approx(total, rel=1e-9)
    elif not least * (1 - 1e-8) < total < most * (1 + 1e-8):
        nearest = f"at least {least:.6g}" if total < least else f"at most {most:.6g}"
        with pytest.raises(hc.HiercredError, match=nearest[:-2]):
            premium.balance({"last": current}, total=total)


def test_balance_leaves_out_rows_without_weight_and_refuses_bad_totals():
    data = pd.DataFrame({"last": [80, 200, 0], "w": [1, 3, 0]})
    premium = hc.Premium(FLAT, current="last", limits=(None, 0.1))
    assert premium.balance(data, weights="w").off_balance == pytest.approx((400 - 88) / 300)
    for total in (0, -1, np.nan, "all"):
        with pytest.raises(hc.HiercredError, match="total must be"):
            premium.balance(data, weights="w", total=total)
    with pytest.raises(hc.DataError, match="weights .* negative"):
        premium.balance(data.assign(w=-1), weights="w")


@pytest.mark.filterwarnings("ignore:The limits and the minimum hold")
def test_balance_warns_of_written_premiums():
    data = quotes().eval("amount = amount * exposure")
    with pytest.warns(hc.HiercredWarning, match="written premium"):
        PREMIUM.balance(data, weights="exposure")


def test_the_summary_counts_what_each_limit_holds_and_costs():
    data, weights = quotes(), quotes()["exposure"]
    balanced = PREMIUM.balance(data, weights="exposure")
    steps = steps_by_hand(data, balanced.off_balance)
    limited, floored = steps["limited"] - steps["balanced"], steps["floored"] - steps["limited"]
    table = balanced.summary().tables["Held by a limit"]
    moves = {
        "lower limit": limited.clip(0),
        "upper limit": limited.clip(None, 0),
        "minimum": floored,
    }
    for name, move in moves.items():
        expected = [(move != 0).sum(), weights[move != 0].sum(), -weights @ move]
        assert_allclose(table.loc[name, ["policies", "exposure", "cost"]], expected, rtol=1e-12)
        assert f"{name} {expected[0]} " in " ".join(repr(balanced).split())
    assert repr(balanced.summary(data, weights="exposure")) == repr(balanced)
    assert "call balance" in repr(PREMIUM) and "upper limit" in balanced._repr_html_()


def test_a_saved_premium_opens_whole():
    balanced = PREMIUM.balance(quotes(), weights="exposure")
    balanced.save("premium.json")
    for copy in (hc.load("premium.json"), pickle.loads(pickle.dumps(balanced))):
        assert isinstance(copy, hc.Premium) and repr(copy) == repr(balanced)
        assert copy.explain(quotes()).equals(balanced.explain(quotes()))
        assert copy.to_sql("quotes") == balanced.to_sql("quotes")


@pytest.mark.parametrize(
    "change",
    [{"variable": 1}, {"limits": [1, 0]}, {"off_balance": 0}, {"perils": []}, {"outcome": 1}],
)
def test_a_damaged_premium_is_refused_even_with_a_fresh_checksum(change):
    PREMIUM.save(buffer := io.StringIO())
    document = json.loads(buffer.getvalue())
    assert (document["format"], document["version"]) == ("hiercred-premium", 4)
    document["premium"] |= change
    with pytest.raises(hc.HiercredError, match="is damaged"):
        hc.load(io.StringIO(json.dumps(document | {"sha256": checksum(document["premium"])})))


def test_compare_and_impact_take_a_premium_with_its_perils_weights():
    data = (
        book()
        .eval("small = (loss < 900) * loss / exposure")
        .eval("large = loss / exposure - small")
    )
    fits = {
        p: hc.glm(f"{p} ~ area", data, weights="exposure", power=1.5) for p in ("small", "large")
    }
    perils = {name: hc.Tariff.from_fits(fit, data) for name, fit in fits.items()}
    data["last"] = np.where(data["age"] > 30, 2000, np.nan)
    premium = hc.Premium(perils, variable=0.2, current="last", limits=(-0.5, 0.5)).balance(data)
    prices = premium.predict(data)
    loss = "I(loss / exposure)"
    total = hc.impact(premium, hc.Tariff(2000, {}), data, response=loss).total
    assert_allclose(total[["new", "loss"]], [data["exposure"] @ prices, data["loss"].sum()])
    scores = hc.compare(
        {"premium": premium, "array": prices}, data, response=loss, power=1.5
    ).scores
    assert_allclose(scores.loc["premium", "deviance"], scores.loc["array", "deviance"])
    alone = hc.impact(hc.Premium(perils["small"], fixed=9), perils["small"], data).total
    assert alone["loss"] == pytest.approx(data["exposure"] @ data["small"])


def test_perils_with_different_weights_need_the_exposure_named():
    data = book().assign(years=1.0)
    fits = {w: hc.glm("frequency ~ area", data, weights=w, power=1) for w in ("exposure", "years")}
    premium = hc.Premium({name: hc.Tariff.from_fits(fit, data) for name, fit in fits.items()})
    for call in (premium.balance, lambda rows: hc.impact(premium, FLAT, rows)):
        with pytest.raises(hc.DataError, match="different weights"):
            call(data)
    assert premium.balance(data, weights="years").off_balance == 1


def test_an_off_balance_that_the_limits_have_driven_far_gets_a_warning():
    premium = hc.Premium(FLAT, current="last", limits=(-0.1, 0.1))
    with pytest.warns(hc.HiercredWarning, match="off-balance is 5.05.*new business"):
        balanced = premium.balance({"last": [50] * 9 + [None]})
    assert balanced.off_balance == pytest.approx((1000 - 9 * 55) / 100)
    assert premium.balance({"last": [None, None]}, total=600).off_balance == pytest.approx(3)
