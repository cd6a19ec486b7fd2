"""The cap on large claims, against capping the column by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiercred as hc

CARS = hc.datasets.motor()
MODELS = pytest.mark.parametrize(
    ("function", "terms", "options"),
    [(hc.glm, "area", {}), (hc.glmc, "area + (1 | make)", {"method": "cv", "folds": "year"})],
    ids=["glm", "glmc"],
)


def fit(function, terms, data=CARS, response="loss_cost", **options):
    options = {"weights": "exposure", "power": 1.5, **options}
    return function(f"{response} ~ {terms}", data, **options)


@MODELS
@pytest.mark.parametrize("balance", [True, False])
def test_a_capped_fit_is_that_of_the_capped_losses_times_the_load(
    function, terms, options, balance
):
    capped = fit(function, terms, cap=5000, balance=balance, **options)
    by_hand = fit(
        function, terms, response="I(pmin(loss, 5000) / exposure)", balance=balance, **options
    )
    load = CARS["loss"].sum() / CARS["loss"].clip(upper=5000).sum()
    assert (capped.cap, by_hand.cap, by_hand.cap_load) == (5000, None, 1)
    assert capped.cap_load == pytest.approx(load, rel=1e-6) and load > 1.05
    assert_allclose(capped.fittedvalues, load * by_hand.fittedvalues, rtol=1e-5)
    assert_allclose(capped.bse, by_hand.bse, rtol=1e-4)
    assert_allclose(capped.resid, CARS["loss_cost"] - capped.fittedvalues)
    if balance:
        assert hc.balance_property(capped).holds and hc.balance_property(capped, CARS).holds
    summary = str(capped.summary())
    assert f"{(CARS['loss'] > 5000).sum():,} rows above it" in summary and f"{load:.4}" in summary


@MODELS
def test_the_automatic_cap_is_the_98th_percentile_from_any_source(function, terms, options):
    polars = pytest.importorskip("polars")
    capped = fit(function, terms, cap="auto", **options)
    assert capped.cap == pytest.approx(CARS.loc[CARS["loss"] > 0, "loss"].quantile(0.98), rel=1e-6)
    lazy = fit(function, terms, polars.from_pandas(CARS).lazy(), cap="auto", **options)
    assert (lazy.cap, lazy.cap_load) == pytest.approx((capped.cap, capped.cap_load))
    assert_allclose(lazy.predict(CARS), capped.fittedvalues, rtol=1e-6)

    capped.save("fit.json")
    loaded = hc.load("fit.json")
    assert (loaded.cap, loaded.cap_load) == (capped.cap, capped.cap_load)
    assert loaded.refit(CARS[:10_000]).cap != capped.cap


def test_counts_and_sums_get_no_automatic_cap():
    assert fit(hc.glm, "area", response="I(claims / exposure)", power=1, cap="auto").cap is None
    sums = CARS.groupby(["area", "make"], as_index=False)[["loss", "exposure"]].sum()
    assert fit(hc.glm, "area", sums, "I(loss / exposure)", cap="auto").cap is None


@pytest.mark.parametrize("power", [2, 3])
def test_a_severity_is_capped_per_claim(power):
    options = {"weights": "claims", "power": power}
    capped = fit(hc.glm, "area", response="I(loss / claims)", cap=4000, **options)
    by_hand = fit(hc.glm, "area", response="I(pmin(loss / claims, 4000))", **options)
    assert_allclose(capped.fittedvalues, capped.cap_load * by_hand.fittedvalues, rtol=1e-7)


def test_statsmodels_refits_the_capped_model():
    capped = fit(hc.glm, "area", cap=5000)
    refitted = capped.to_statsmodels(CARS)
    assert_allclose(refitted.params[1:], capped.params[1:], atol=1e-6)


@pytest.mark.parametrize("cap", [0, -1, np.inf, np.nan, "Auto", True, [1]])
def test_a_bad_cap_is_refused(cap):
    with pytest.raises(hc.HiercredError, match="cap must be an amount above zero"):
        fit(hc.glm, "area", cap=cap)
