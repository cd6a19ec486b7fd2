"""`Fit.update`, against refits with everything but the effects held."""

from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests import public_data
from tests.examples import CROSSED, D, portfolio, quietly

DATA = portfolio().assign(prior=lambda d: 10 + 4 * d["x"])
# Some levels of both tiers are first seen after period 4, and sort before the others.
LATE = DATA["a"].isin(["a00", "a05"]) | ((DATA["a"] == "a03") & (DATA["b"] == "b0"))
DATA = DATA[~LATE | (DATA["t"] > 4 + (DATA["a"] == "a00"))]
OLD, NEW = DATA[DATA["t"] <= 4], DATA[DATA["t"] > 4]
COVARIATES = "y ~ area + x + offset(log(prior)) + (1 | a/b)"
FITS = {
    "additive": (hc.hierarchical, "y ~ (1 | a/b)", {}),
    "multiplicative": (hc.hierarchical, "y ~ (1 | a/b)", {"kind": "multiplicative"}),
    "complement": (
        hc.hierarchical,
        "y ~ (1 | a/b)",
        {"kind": "multiplicative", "complement": "prior", "mean": "estimate"},
    ),
    "glmc": (hc.glmc, COVARIATES, {"power": 1.5}),
    "laplace": (hc.glmm, COVARIATES, {"power": 1.6, "approximation": "laplace"}),
    "quadrature": (hc.glmm, COVARIATES, {"power": 2, "approximation": "quadrature"}),
}


@pytest.fixture(scope="module", params=FITS)
def old(request):
    function, formula, options = FITS[request.param]
    return function(formula, OLD, weights="w", **options)


def assert_same_tables(fit, other, columns=slice(None), rtol=1e-7):
    for term in hc.ranef(fit):
        mine, theirs = (f.table(term).loc[:, columns] for f in (fit, other))
        pd.testing.assert_frame_equal(mine, theirs, rtol=rtol, atol=1e-9)


def test_year_by_year_is_all_at_once_and_the_old_fit_stays(old):
    before = old.table().copy()
    stepwise = old
    for _, year in NEW.groupby("t"):
        stepwise.save("fit.json")
        stepwise = hc.load("fit.json").update(year)
    at_once = old.update(NEW)
    assert_same_tables(stepwise, at_once)
    assert old.table().equals(before)
    assert (at_once.mean, at_once.nobs) == (old.mean, len(DATA))
    assert at_once.params.equals(old.params)
    assert at_once.k.equals(old.k)


def test_the_tables_cover_the_old_rows_and_the_new(old):
    new = old.update(NEW)
    rows = DATA.assign(n=1, actual=DATA["w"] * DATA["y"], fitted=DATA["w"] * new.predict(DATA))
    for term in hc.ranef(new):
        sums, table = rows.groupby(term.split(":")).sum(numeric_only=True), new.table(term)
        assert table.index.tolist() == sums.index.tolist()
        assert_allclose(table[["n", "weight"]], sums[["n", "w"]])
        assert_allclose(table["observed"], sums["actual"] / sums["w"])
        assert_allclose(table["fitted"], sums["fitted"] / sums["w"])
    assert hc.balance_property(hc.rebalance(new), DATA).holds


def test_forgetting_the_rows_and_adding_them_again_gives_the_fit_back(old):
    again = old.update(OLD, decay=0)
    assert_same_tables(again, old, ["weight", "fitted", "effect", "effect_se"], rtol=1e-4)
    assert_allclose(again.exhibit()["z"], old.exhibit()["z"], rtol=1e-4)
    assert_allclose(again.edf, old.edf, rtol=1e-4)


def test_lazy_sources_give_what_rows_in_memory_do(old):
    rows = pd.concat([NEW, NEW.assign(y=NEW["y"] / 2)])  # so that a cell has several rows
    frame = pl.DataFrame(rows.to_dict("list"))
    for source in (frame.lazy(), duckdb.from_arrow(frame.to_arrow())):
        assert_same_tables(old.update(source), old.update(rows))


@settings(max_examples=12)
@given(st.sampled_from(["additive", "multiplicative"]), st.floats(0.05, 1), st.integers(2, 7))
def test_an_update_is_a_refit_with_the_collective_and_k_held(kind, decay, last):
    is_old, options = DATA["t"] <= last, {"weights": "w", "kind": kind}
    with quietly():
        old = hc.hierarchical("y ~ (1 | a/b)", DATA[is_old], **options)
    decayed = DATA.assign(w=DATA["w"] * np.where(is_old, decay, 1))
    held = hc.hierarchical("y ~ (1 | a/b)", decayed, mean=old.mean, k=old.k, **options)
    new = old.update(DATA[~is_old], decay=decay)
    assert_same_tables(new, held, ["n", "weight", "observed", "fitted", "z", "effect", "premium"])


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_glmc_is_credibility_on_all_rows_over_the_held_fixed_part(power):
    options = {"weights": "w", "power": power, "collective": "glm"}
    with quietly(hc.HiercredWarning):  # of that collective's under-pricing
        old = hc.glmc(COVARIATES, OLD, **options)
        mu = hc.glmc(COVARIATES, OLD, balance=False, **options).predict(DATA, terms=[])
    held = hc.hierarchical(
        "ratio ~ (1 | a/b)",
        DATA.assign(ratio=DATA["y"] / mu),
        weights=DATA["w"] * mu ** (2 - power),
        mean=1,
        k=old.k,
    )
    expected = old.predict(DATA, terms=[]) * held.fittedvalues
    assert_allclose(old.update(NEW).predict(DATA), expected, rtol=1e-9)


def test_a_mixed_models_new_effects_are_the_posterior_mode():
    fit = hc.glmm(COVARIATES, OLD, weights="w", power=1.6, balance=False, approximation="laplace")
    new = fit.update(NEW)
    mu = new.predict(DATA)
    score = DATA["w"] * (DATA["y"] - mu) * mu ** (1 - 1.6) / new.scale
    for term, effects in hc.ranef(new, log=True).items():
        pull = score.groupby([DATA[name] for name in term.split(":")]).sum()
        assert_allclose(pull * new.variances[term], effects["Intercept"], atol=1e-6)


def test_crossed_hierarchies_take_the_new_rows_in_turn():
    old = hc.glmc("y ~ area + (1 | a) + (1 | b)", OLD, weights="w", power=1)
    new = old.update(NEW)
    with quietly(hc.HiercredWarning):  # b has fewer levels, so it goes first
        given = {
            "b": old.predict(DATA, terms=["a"]),
            "a": pd.concat([old.predict(OLD, terms=["b"]), new.predict(NEW, terms=["b"])]),
        }
    for term, mu in given.items():
        sums = (
            DATA.assign(A=DATA["w"] * DATA["y"], B=DATA["w"] * mu).groupby(term)[["A", "B"]].sum()
        )
        relativity = (sums["A"] + old.k[term]) / (sums["B"] + old.k[term])
        assert_allclose(new.table(term)["effect"], relativity, rtol=1e-6)
    assert_allclose(new.exhibit("a")["expected"], sums["B"])


def test_a_rise_that_all_rows_share_is_charged_once():
    old = hc.glmc(f"y ~ area + {CROSSED}", DATA, weights="w", power=1)
    dearer = DATA.assign(y=1.3 * DATA["y"])
    premiums = old.update(dearer, decay=0).predict(dearer)
    assert DATA["w"] @ premiums == pytest.approx(DATA["w"] @ dearer["y"], rel=0.01)


def test_the_summary_says_what_was_added():
    old = hc.glmc(COVARIATES, OLD, weights="w", power=1.5)
    new = old.update(NEW, decay=0.9)
    text = " ".join(str(new.summary()).split())
    assert f"added {len(NEW)} rows" in text
    assert "2 new levels of a, 11 new levels of a:b" in text
    assert "decay of 0.9" in text
    assert new.deviance is None


def test_levels_whose_experience_has_decayed_pay_the_collective_and_can_be_saved():
    old = hc.hierarchical("y ~ (1 | g)", D, weights="w")
    old.update(D[D["g"] == "A"], decay=0).save("fit.json")
    table = hc.load("fit.json").exhibit()
    assert (table.loc[["B", "C"], ["actual", "z", "indicated", "effect"]] == 0).all(axis=None)


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: g.map({"A": 5, "B": 1, "C": 3}),
        lambda g: pd.Categorical(g, ["C", "B", "A"]),
        lambda g: pd.to_datetime(g.map({"A": "2021-01-01", "B": "2019-01-01", "C": "2020-01-01"})),
        lambda g: g.map({"A": 1, "B": "one", "C": 2.5}),
    ],
    ids=["numbers", "category", "dates", "mixed"],
)
def test_new_labels_of_any_type_join(labels):
    data = D.assign(g=labels(D["g"]))
    old = hc.hierarchical("y ~ (1 | g)", data[:6], weights="w")
    held = hc.hierarchical("y ~ (1 | g)", data, weights="w", mean=old.mean, k=old.k)
    assert_allclose(old.update(data[6:]).predict(data), held.fittedvalues)


def test_dropped_rows_are_reported_and_whole_labels_stay_whole():
    old = hc.hierarchical("y ~ (1 | g)", D.assign(g=D["g"].map(ord)), missing="drop")
    with pytest.warns(hc.HiercredWarning, match="Dropped 1 row"):
        new = old.update(pd.DataFrame({"g": [7, np.nan, 65], "y": 20}))
    assert list(map(str, new.table().index)) == ["7", "65", "66", "67"]


def test_what_cannot_be_added_is_refused():
    old = hc.glmc(COVARIATES, OLD, weights="w", power=2)
    for rows, options, message in [
        (NEW, {"decay": -0.1}, "decay.*negative"),
        (NEW, {"decay": np.nan}, "decay"),
        (NEW.assign(y=0), {}, "is zero"),
        (NEW.assign(area="moon"), {}, "has not seen"),
        (NEW.assign(a=1), {}, "another type"),
        (NEW.drop(columns="y"), {}, "no column 'y'"),
        (NEW[:0], {}, "no rows"),
    ]:
        with pytest.raises(hc.HiercredError, match=message):
            old.update(rows, **options)
    with pytest.warns(hc.HiercredWarning, match="differ only in case"):
        old.update(NEW.assign(a=NEW["a"].str.upper()))


def test_fits_that_cannot_be_updated_say_why():
    version_1 = Path(__file__).parents[2] / "saved" / "v1" / "glmc.json"
    compat = {"power": 1.5, "compat": "actuaRE-0.1.5"}
    for fit, message in [
        (hc.load(version_1), "version 1.*refit"),
        (hc.lmm("y ~ (1 | a)", OLD), "not for this lmm fit"),
        (hc.glm("y ~ area", OLD, power=1), "not for this glm fit"),
        (hc.glmc("y ~ area + (1 | a)", OLD, **compat), "refit without compat"),
        (hc.hierarchical("y ~ (1 | a)", OLD, weights=OLD["w"]), "Pass weights="),
        (hc.hierarchical("y ~ (1 | a)", OLD, variances={"Residual": 0}), "K is zero"),
    ]:
        with pytest.raises(hc.HiercredError, match=message):
            fit.update(NEW)


def test_a_year_more_prices_the_french_panel_better():
    panel = public_data.load("french_panel")
    formula = "I(claims / exposure) ~ power + (1 | policy)"
    stale = hc.glmc(formula, panel[panel["year"] <= 2005], weights="exposure", power=1)
    fits = {"stale": stale, "updated": stale.update(panel[panel["year"] == 2006])}
    with quietly(hc.HiercredWarning):  # of the new policies
        scores = hc.compare(fits, panel[panel["year"] == 2007]).scores
    assert scores.loc["updated", "gain"] > 2 * scores.loc["updated", "gain_se"]


@pytest.mark.parametrize("factor", [1 / 12, 12])
def test_a_response_in_another_unit_is_warned_of(old, factor):
    rows = NEW.assign(y=NEW["y"] * factor, w=NEW["w"] / factor)
    for source in (rows, pl.from_pandas(rows).lazy()):
        with pytest.warns(hc.HiercredWarning, match="times their expected.*not months"):
            assert "times their expected" in str(old.update(source).summary())
    assert "their expected" not in str(old.update(NEW.assign(y=1.25 * NEW["y"])).summary())


def test_a_few_rows_may_be_far_from_their_expected_by_chance():
    cars = hc.datasets.motor()[:5000]
    fit = hc.glmc("loss_cost ~ area + (1 | make)", cars, weights="exposure", power=1.5)
    for rows in (cars[cars["loss"] == 0][:20], cars[cars["loss"] > 0][:1]):
        assert "their expected" not in str(fit.update(rows).summary())


def test_the_fixed_factors_tables_cover_the_new_rows_too():
    old = hc.glmc("y ~ area + t + (1 | a/b)", OLD, weights="w", power=1.5)
    old.update(NEW, decay=0.5).save("fit.json")
    tables = hc.load("fit.json").rating_tables()
    weights = DATA["w"] * np.where(DATA["t"] <= 4, 0.5, 1)
    for name in ("area", "a"):
        assert_allclose(tables[name]["weight"], weights.groupby(DATA[name]).sum())
    assert_allclose(tables["area"]["relativity"], old.rating_tables()["area"]["relativity"])


def test_the_totals_decay_with_the_levels():
    new = hc.glmc(COVARIATES, OLD, weights="w", power=1.5).update(NEW, decay=0.4)
    weights = DATA["w"] * np.where(DATA["t"] <= 4, 0.4, 1)
    assert weights @ hc.rebalance(new).predict(DATA) == pytest.approx(weights @ DATA["y"])


@pytest.mark.parametrize(("random", "collective"), [(CROSSED, "credibility"), ("(1 | a/b)", "glm")])
def test_the_premiums_errors_come_back_with_the_rows(random, collective):
    with quietly(hc.HiercredWarning):
        fit = hc.glmc(f"y ~ {random}", DATA, weights="w", power=1.5, collective=collective)
    assert_same_tables(fit.update(DATA, decay=0), fit, ["effect_se", "premium_se"], rtol=1e-4)
