"""Premiums in another unit, or at another level, than the response."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly

CARS = hc.datasets.motor()[:6000].eval("frequency = claims / exposure")
RATE = {"response": "I(claims / exposure)", "weights": "exposure"}
FIT = hc.glm("I(claims / exposure) ~ area + driver_age", CARS, weights="exposure", power=1)
CARS = CARS.assign(gross=FIT.fittedvalues / 0.6, written=FIT.fittedvalues * CARS["exposure"])


def test_a_loading_is_warned_of_and_neutral_takes_it_out():
    members = {"gross": "gross", "fit": FIT}
    for score in (hc.compare, hc.cross_validate):
        with pytest.warns(hc.HiercredWarning, match="'fit' charges 0.6.* times.*neutral=True"):
            assert "The totals differ" in str(score(members, CARS))
    result = hc.compare(members, CARS, neutral=True)
    assert_allclose(result.scores.loc["gross"], result.scores.loc["fit"], atol=1e-12)
    assert_allclose(result.premiums["gross"], FIT.fittedvalues)
    assert "gross by 0.6, fit by 1" in str(result)


def test_neutral_scales_to_the_total_of_the_rows_that_are_scored():
    rows = CARS[:900]
    w, premiums = rows["exposure"], rows["gross"]
    scaled = premiums * rows["claims"].sum() / (w @ premiums)
    expected = hc.compare(scaled, rows, power=1.3, **RATE).scores
    assert_allclose(hc.compare("gross", rows, power=1.3, neutral=True, **RATE).scores, expected)
    for plot, more in ((hc.plot_lift, []), (hc.plot_actual_expected, ["area"])):
        ours = plot("gross", rows, *more, neutral=True, **RATE).axes[0].lines[1]
        assert_allclose(
            ours.get_ydata(), plot(scaled, rows, *more, **RATE).axes[0].lines[1].get_ydata()
        )


@pytest.mark.parametrize(
    ("data", "neutral", "message"),
    [
        (CARS, "yes", "True or False"),
        (None, True, "with data="),
        (CARS[:9].assign(claims=0), True, "above zero"),
    ],
)
def test_neutral_is_checked(data, neutral, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.compare(FIT, data, neutral=neutral)


def test_written_premiums_are_warned_of_and_an_expression_mends_them():
    advice = r'rise with the weights.*"I\(written / exposure\)"'
    with pytest.warns(hc.HiercredWarning, match=advice):
        assert "count twice" in str(hc.impact(FIT, "written", CARS))
    with pytest.warns(hc.HiercredWarning, match=advice):
        hc.compare("written", CARS, **RATE)
    with pytest.warns(hc.HiercredWarning, match="divide them by the exposure"):
        hc.plot_lift([FIT, CARS["written"].to_numpy()], CARS)
    member = "I(written / exposure)"
    for data in (CARS, pl.from_pandas(CARS)):
        assert_allclose(hc.impact(FIT, member, data).changes, 0, atol=1e-12)
        assert_allclose(hc.compare([FIT, member], data).premiums[member], FIT.fittedvalues)
    assert hc.balance_property(member, pl.from_pandas(CARS).lazy(), **RATE).holds


def test_a_column_goes_before_an_expression_and_mistakes_are_named():
    data = CARS.assign(**{"rate (net)": FIT.fittedvalues})
    assert_allclose(hc.impact(FIT, "rate (net)", data).changes, 0, atol=1e-12)
    for member, message in [
        ("I(writen / exposure)", "Did you mean 'written'"),
        ("written / exposure", "inside I"),
        ("I(written / (exposure - exposure))", "cannot price every row"),
    ]:
        with pytest.raises(hc.HiercredError, match=message):
            hc.compare([FIT, member], data)


def test_a_rate_that_truly_rises_with_the_weights_is_not_taken_for_a_total():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.uniform(1, 9, 500)})
    data["y"] = rng.poisson(data["w"] ** 2) / data["w"]
    fit = hc.glm("y ~ log(w)", data, weights="w", power=1)
    assert hc.compare([fit, "w"], data).scores.loc["w", "actual_over_expected"] == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.parametrize("offset", ["log(exposure)", "log_exposure"])
@pytest.mark.parametrize("response", ["I(claims / exposure)", "frequency"])
def test_an_exposure_in_an_offset_counts_once(offset, response):
    data = CARS.assign(log_exposure=np.log(CARS["exposure"]))
    counts = hc.glm(f"claims ~ area + driver_age + offset({offset})", data, power=1)
    members, options = {"rate": FIT, "counts": counts}, {**RATE, "response": response}
    for score in (hc.compare, hc.cross_validate):
        result = score(members, pl.from_pandas(data), **options)
        assert_allclose(result.premiums["counts"], result.premiums["rate"], rtol=1e-6)
        assert result.scores.loc["counts", "gain"] == pytest.approx(0, abs=1e-5)
    assert_allclose(hc.impact(counts, FIT, data, **options).changes, 0, atol=1e-6)
    assert hc.balance_property(counts, data, **options).holds
    with pytest.raises(hc.HiercredError, match="pass the rows in memory"):
        hc.balance_property(counts, pl.from_pandas(data).lazy(), **options)


def test_an_offset_that_is_no_exposure_stays():
    data = CARS.assign(manual=FIT.fittedvalues)
    fit = hc.glm("frequency ~ offset(log(manual))", data, weights="exposure", power=1)
    assert_allclose(hc.compare(fit, data, **RATE).premiums["glm"], fit.fittedvalues)
    counts = hc.glm("claims ~ offset(log(exposure))", data, power=1)
    with pytest.warns(hc.HiercredWarning, match="count twice"):
        hc.impact(counts, "manual", data, weights="exposure")


def test_two_approximations_are_not_set_side_by_side_without_a_word():
    with quietly(hc.HiercredWarning):
        fits = {
            name: hc.glmm("claims ~ (1 | make)", CARS, power=1, approximation=name)
            for name in ("laplace", "quadrature")
        }
    assert "different approximations" in str(hc.compare(fits))
    assert "different approximations" not in str(hc.compare([fits["laplace"]] * 2))
