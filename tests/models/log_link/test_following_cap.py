"""The cap that follows the claim, on simulated books with a known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.trial_books import TRIALS

OPTIONS = {"weights": "w", "power": 1.6, "cap": "auto"}
TRUCKS = TRIALS["trucks"].book().assign(branch=lambda d: d.index % 40, year=lambda d: d.index % 3)
FLEETS = TRIALS["fleets"].book()
IS_TRUCK = TRUCKS["kind"] == "truck"


@cache
def trucks_fit():
    return hc.glm("y ~ s(age) + kind", TRUCKS, **OPTIONS)


def share_of_truth(fit, rows):
    return fit.predict(rows) @ rows["w"] / (rows["truth"] @ rows["w"])


@pytest.mark.parametrize(
    ("function", "terms", "more"),
    [
        (hc.glm, "s(age) + kind", {}),
        (hc.glmc, "s(age) + kind + (1 | branch)", {"method": "cv"}),
        (hc.glmm, "s(age) + kind + (1 | branch)", {}),
        (hc.search, "age + kind + size", {}),
    ],
    ids=["glm", "glmc", "glmm", "search"],
)
def test_a_dear_class_pays_its_cost(function, terms, more):
    with quietly():
        fit = function(f"y ~ {terms}", TRUCKS, **OPTIONS, **more)
    assert share_of_truth(fit, TRUCKS[IS_TRUCK]) == pytest.approx(1, abs=0.2)
    assert share_of_truth(fit, TRUCKS[~IS_TRUCK]) == pytest.approx(1, abs=0.05)
    assert hc.balance_property(fit, TRUCKS).holds


def test_the_fit_is_that_of_the_rows_capped_by_hand():
    fit = trucks_fit()
    caps, claims = fit.caps(TRUCKS), TRUCKS["y"] > 0
    assert caps[IS_TRUCK].median() / caps[~IS_TRUCK].median() == pytest.approx(10, rel=0.25)
    assert (TRUCKS["y"] > caps)[claims].mean() == pytest.approx(0.02, abs=0.001)
    assert fit.cap == pytest.approx(caps[claims].median(), rel=1e-3)
    capped = TRUCKS.assign(y=TRUCKS["y"].clip(upper=caps))
    by_hand = hc.glm(fit.formula, capped, weights="w", power=1.6)
    assert fit.cap_load == pytest.approx(TRUCKS["y"].sum() / capped["y"].sum())
    assert_allclose(fit.fittedvalues, fit.cap_load * by_hand.fittedvalues, rtol=1e-6)
    assert_allclose(fit.influence(TRUCKS)["capped"].sort_index(), capped["y"], rtol=1e-9)


def test_rows_that_are_sums_get_no_cap_and_no_load():
    fit = hc.glm("y ~ s(age) + fleet", FLEETS, **OPTIONS)
    caps, fleets = fit.caps(FLEETS), FLEETS[FLEETS["fleet"]]
    assert np.isinf(caps).equals(FLEETS["fleet"])
    assert fit.predict(fleets).sum() == pytest.approx(fleets["y"].sum(), rel=0.02)
    assert "From a weight of 300 up" in " ".join(str(fit.summary()).split())
    by_array = hc.glm(fit.formula, FLEETS, **{**OPTIONS, "weights": FLEETS["w"].to_numpy()})
    assert_allclose(by_array.fittedvalues, fit.fittedvalues)
    assert by_array.caps(FLEETS[:5], weights=[1, 1, 1, 1, 500]).tolist()[-1] == np.inf


def test_a_severity_follows_its_class():
    book = TRIALS["dear_class"].book()
    fit = hc.glm("y ~ s(age) + luxury", book, weights="w", power=2, cap="auto")
    assert share_of_truth(fit, book[book["luxury"]]) == pytest.approx(1, abs=0.3)


def test_the_flat_cap_stays_to_the_digit_where_it_misprices_nobody():
    book = TRIALS["heavy_tail"].book()
    fit = hc.glm("y ~ s(age) + kind + size", book, **OPTIONS)
    amount = book["y"][book["y"] > 0].quantile(0.98)
    flat = hc.glm(fit.formula, book, **{**OPTIONS, "cap": amount})
    assert_allclose(fit.fittedvalues, flat.fittedvalues, rtol=1e-12)
    assert_allclose(fit.caps(book[:3]), amount)
    assert np.isinf(hc.glm("y ~ kind", book, weights="w", power=1.6).caps(book)).all()


@settings(max_examples=4)
@given(st.sampled_from([1e-3, 7.0, 1e4]), st.sampled_from([1 / 365, 12.0]), st.integers(0, 9))
def test_the_caps_depend_on_no_unit_and_no_order(money, time, seed):
    other = TRUCKS.assign(y=TRUCKS["y"] * money / time, w=time).sample(frac=1, random_state=seed)
    caps = hc.glm("y ~ kind + s(age)", other, **OPTIONS).caps(other).sort_index()
    assert_allclose(caps, money * trucks_fit().caps(TRUCKS), rtol=1e-3)


def test_the_summary_says_what_moves_the_cap_and_a_saved_fit_keeps_it():
    fit = trucks_fit()
    summary = " ".join(str(fit.summary()).split())
    assert "What moves the cap" in summary and "truck" in summary and "typical one" in summary
    fit.save("fit.json")
    loaded = hc.load("fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert_allclose(loaded.caps(TRUCKS), fit.caps(TRUCKS), rtol=1e-12)


def test_an_update_caps_each_row_at_its_own_cap_from_any_source():
    polars = pytest.importorskip("polars")
    old, new = TRUCKS[TRUCKS["year"] < 2], TRUCKS[TRUCKS["year"] == 2]
    fit = hc.glmc("y ~ kind + (1 | branch)", old, **OPTIONS, k={"branch": 5e3})
    updated = fit.update(new)
    assert fit.caps(new).nunique() > 1 and (new["y"] > fit.caps(new)).any()
    with quietly():
        by_hand = fit.update(new.assign(y=new["y"].clip(upper=fit.caps(new))))
        flat = fit.update(new.assign(y=new["y"].clip(upper=fit.cap)))
    assert_allclose(updated.predict(new), by_hand.predict(new), rtol=1e-9)
    assert not np.allclose(updated.predict(new), flat.predict(new), rtol=1e-3)
    lazy = fit.update(polars.from_pandas(new).lazy())
    assert_allclose(lazy.predict(new), updated.predict(new), rtol=1e-9)


def test_a_blank_that_no_claim_had_gets_the_median_cap():
    blank = TRUCKS.index[TRUCKS["y"] == 0][:3]
    book = TRUCKS.assign(kind=TRUCKS["kind"].mask(TRUCKS.index.isin(blank)))
    fit = hc.glm("y ~ shrink(kind)", book, **OPTIONS, missing="level")
    caps = fit.caps(book)
    assert_allclose(caps[blank], fit.cap, rtol=0.1)
    assert caps[IS_TRUCK].median() > 5 * fit.cap


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_cap_that_must_stay_flat_warns_if_it_falls_on_one_class(is_lazy):
    source, cap = TRUCKS, 7000
    if is_lazy:
        source, cap = pytest.importorskip("polars").from_pandas(TRUCKS).lazy(), "auto"
    with pytest.warns(hc.HiercredWarning, match="falls on one class. Where kind is 'truck'"):
        hc.glm("y ~ age + kind", source, **{**OPTIONS, "cap": cap})


def test_one_huge_claim_is_no_crowd():
    book = TRIALS["heavy_tail"].book()
    book.loc[book.index[book["kind"] == "truck"][0], "y"] = 1e9
    assert hc.glm("y ~ kind", book, **{**OPTIONS, "cap": 7000}).cap == 7000


def test_claims_of_fixed_amounts_are_not_cut():
    benefit = pd.Series(np.where(IS_TRUCK, 50_000.0, 1000.0)) * (TRUCKS["y"] > 0)
    benefit[IS_TRUCK & (TRUCKS.index % 2 == 0)] = 0
    fit = hc.glm("y ~ kind", TRUCKS.assign(y=benefit), **OPTIONS)
    assert fit.fittedvalues[IS_TRUCK].mean() == pytest.approx(benefit[IS_TRUCK].mean(), rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_dear_class_with_a_dozen_claims_keeps_them(seed):
    rng = np.random.default_rng(seed)
    is_dear = np.arange(1200) < 36
    losses = (np.arange(1200) % 3 == 0) * np.where(is_dear, 30, 1) * rng.gamma(4, 1, 1200)
    book = pd.DataFrame({"y": losses, "w": 1.0, "kind": np.where(is_dear, "dear", "plain")})
    fit = hc.glm("y ~ kind", book, **OPTIONS)
    # By its rule the flat cap stays unless it moves a price by more than a quarter.
    assert 1 / 1.25 < fit.predict(book[is_dear]).sum() / losses[is_dear].sum() < 1.05
