"""The exposure counts once, and a load far from 1 is warned of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.tariff.books import book, frequency, severity

BOOK = book().eval("cost = loss / exposure")
COUNTS = hc.glm("claims ~ area + offset(log(exposure))", BOOK, power=1)
PARTS = {"frequency": COUNTS, "severity": severity("area")}
PERILS = BOOK.assign(glass=BOOK["cost"] * BOOK["x"], theft=BOOK["cost"] * (1 - BOOK["x"]))


@pytest.mark.parametrize(
    ("response", "weights"),
    [
        ("loss", None),
        ("loss", "exposure"),
        ("cost", "exposure"),
        ("I(loss / exposure)", None),
        ("I(loss / exposure)", "exposure"),
        ("I(loss / exposure)", BOOK["exposure"].to_numpy()),
        ("I(pmin(loss, 1e9) / exposure)", None),
    ],
)
def test_an_offset_counts_the_exposure_once(response, weights):
    tariff = hc.Tariff.from_fits(PARTS, BOOK, response=response, weights=weights)
    product = COUNTS.predict(BOOK) * severity("area").predict(BOOK)
    assert tariff.load == pytest.approx(BOOK["loss"].sum() / product.sum(), rel=1e-12)
    assert_allclose(tariff.predict(BOOK), tariff.load * product, rtol=1e-12)
    assert tariff.tables["area"]["exposure"].sum() == pytest.approx(BOOK["exposure"].sum())
    scores = hc.compare(
        {"tariff": tariff}, BOOK, response="cost", weights="exposure", power=1.5
    ).scores
    assert scores.loc["tariff", "actual_over_expected"] == pytest.approx(1)


def test_a_rate_in_a_plain_column_is_not_silently_taken_for_a_total():
    with pytest.warns(hc.HiercredWarning) as caught:
        hc.Tariff.from_fits(PARTS, BOOK, response="cost")
    assert "cost is taken as a total, but" in str(caught[0].message)


@pytest.mark.parametrize("weights", [None, "exposure"])
def test_select_and_group_count_the_exposure_once(weights):
    tariff = hc.Tariff.from_fits(PARTS, BOOK, response="loss")
    for after in (
        tariff.select("area", values={"city": 2}, data=BOOK, weights=weights),
        tariff.group("area", 2, data=BOOK, weights=weights),
    ):
        assert after.predict(BOOK).sum() == pytest.approx(BOOK["loss"].sum(), rel=1e-12)
        assert after.tables["area"]["exposure"].sum() == pytest.approx(BOOK["exposure"].sum())


def test_an_exposure_in_two_parts_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match="Several parts have offset"):
        hc.Tariff.from_fits({"a": COUNTS, "b": COUNTS}, BOOK)


@pytest.mark.parametrize("response", ["cost", None])
def test_perils_as_parts_are_sent_to_premium(response):
    parts = {
        name: hc.glm(f"{name} ~ area", PERILS, weights="exposure", power=1.5)
        for name in ("glass", "theft")
    }
    with pytest.warns(hc.HiercredWarning, match="hiercred.Premium"):
        hc.Tariff.from_fits(parts, PERILS, response=response)


@pytest.mark.parametrize("factor", [12, 1 / 12])
def test_any_load_far_from_one_is_warned_of(factor):
    parts = {"frequency": frequency("area"), "severity": severity("area")}
    with pytest.warns(hc.HiercredWarning, match="need a load of .* Check that the response"):
        tariff = hc.Tariff.from_fits(parts, BOOK, response=f"I({factor} * cost)")
    assert np.log(tariff.load / factor) == pytest.approx(0, abs=0.1)
