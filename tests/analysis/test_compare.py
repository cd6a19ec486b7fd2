import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import mean_tweedie_deviance

import hiercred as hc
from hiercred.analysis.scoring.scores import gini
from tests.examples import CROSSED, portfolio

DATA = portfolio()
TRAIN, HOLDOUT = DATA[DATA["t"] < 7], DATA[DATA["t"] >= 7]


def test_log_link_fits_are_compared_as_relativities():
    fits = {
        "glmc": hc.glmc("y ~ x + (1 | a/b)", DATA, weights="w", power=2),
        "glmm": hc.glmm("y ~ x + area + (1 | a) + (1 | b:a)", DATA, weights="w", power=2),
        "jewell": hc.hierarchical("y ~ (1 | a)", DATA, weights="w", kind="multiplicative"),
    }
    comparison = hc.compare(fits)
    assert list(comparison.variances.index) == ["a", "a:b"]
    assert_allclose(comparison.variances["glmm"], np.expm1(fits["glmm"].variances))
    assert_allclose(comparison.variances["glmc"], comparison.variances["glmm"], rtol=0.4)
    assert comparison.fixef.loc["x"].isna().tolist() == [False, False, True]
    effects = comparison.ranef("a:b")
    assert effects.shape == (60, 2)
    assert (
        effects.loc[("a03", "b1"), "glmm"]
        == hc.ranef(fits["glmm"])["b:a"].loc[("b1", "a03"), "Intercept"]
    )
    assert "Relative variances" in str(comparison)
    assert "<table" in comparison._repr_html_()
    with pytest.raises(hc.HiercredError, match="data=holdout"):
        _ = comparison.scores


def test_fits_that_cannot_be_compared_say_why():
    additive = hc.hierarchical("y ~ (1 | a)", TRAIN, weights="w")
    mixed = {"sum": additive, "product": hc.glmc("y ~ (1 | a)", TRAIN, weights="w", power=1)}
    with pytest.raises(hc.HiercredError, match="'sum' is additive and 'product' is multiplicative"):
        hc.compare(mixed)
    scored = hc.compare(mixed, HOLDOUT)
    assert_allclose(scored.scores.loc["sum"], scored.scores.loc["product"])
    assert "cannot be compared" in str(scored)
    with pytest.raises(hc.HiercredError, match="different responses"):
        hc.compare({"y": additive, "t": hc.hierarchical("I(y * t) ~ (1 | a)", TRAIN, weights="w")})
    with pytest.raises(hc.HiercredError, match="cannot be scored together"):
        hc.compare({"weighted": additive, "plain": hc.hierarchical("y ~ (1 | a)", TRAIN)}, HOLDOUT)
    with pytest.raises(hc.HiercredError, match="not a Fit"):
        hc.compare({"fit": additive, "other": 3})


@pytest.mark.parametrize("power", [None, 0, 1, 1.2, 2, 3])
def test_scores_agree_with_scikit_learn(power):
    fits = {
        "glm": smf.glm(
            "y ~ area", TRAIN, family=sm.families.Poisson(), var_weights=TRAIN["w"]
        ).fit(),
        "glmc": hc.glmc("y ~ area + (1 | a/b)", TRAIN, weights="w", power=1.5),
        "glmm": hc.glmm("y ~ area + (1 | a/b)", TRAIN, weights="w", power=1.8),
    }
    holdout = HOLDOUT.assign(y=HOLDOUT["y"].mask((HOLDOUT["x"] < 2) & ((power or 0) < 2), 0))
    scores = hc.compare(fits, holdout, power=power).scores
    y, w = holdout["y"], holdout["w"]
    for name, fit in fits.items():
        premiums = fit.predict(holdout)
        deviance = mean_tweedie_deviance(
            y, premiums, sample_weight=w, power=1.5 if power is None else power
        )
        assert scores.loc[name, "deviance"] == pytest.approx(deviance, rel=1e-10)
        assert scores.loc[name, "actual_over_expected"] == pytest.approx((w @ y) / (w @ premiums))
    assert scores.loc["glmc", "gini"] > scores.loc["glm", "gini"] > 0


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0.1, 5), st.integers(1, 4)), max_size=25))
def test_gini_is_the_sum_over_pairs(rows):
    y, w, premium = np.array([*rows, (1.0, 1.0, 2)]).T
    pairs = np.outer(w * y, w) * np.sign(np.subtract.outer(premium, premium))
    assert gini(y, w, premium) == pytest.approx(pairs.sum() / (w @ y) / w.sum(), abs=1e-12)


@pytest.mark.parametrize(
    ("formula", "moments"),
    [
        ("y ~ (1 | a/b)", ["ohlsson", "buhlmann-gisler", "iterative"]),
        (f"y ~ {CROSSED}", ["dannenburg", "goulet"]),
        ("y ~ t + (t | a)", ["origin", "barycenter"]),
        ("y ~ x + (1 | a)", []),
    ],
)
def test_crosscheck_fits_what_applies(formula, moments):
    check = hc.crosscheck(formula, DATA, weights="w")
    assert (
        list(check.variances.columns) == list(check.ranef("a").columns) == [*moments, "reml", "ml"]
    )
    assert check.variances.index[-1] == "Residual"
    assert_allclose(check.fixef["ml"], hc.lmm(formula, DATA, weights="w", reml=False).params)
    if "t" in check.fixef.index:
        assert_allclose(check.variances.loc["a[t]"], check.variances.loc["a[t]", "reml"], rtol=0.2)


def test_crosscheck_passes_the_errors_on():
    check = hc.crosscheck(f"y ~ {CROSSED}", DATA, weights="w", errors="ar1", period="t")
    assert check.fits["reml"].correlation > 0
    assert check.fits["goulet"].correlation is None


def test_crosscheck_goes_on_without_an_estimator_that_the_data_do_not_suit():
    data = DATA.assign(b=DATA["a"] + DATA["b"])
    with pytest.warns(hc.HiercredWarning) as caught:
        check = hc.crosscheck(f"y ~ {CROSSED}", data)
    assert list(check.fits) == ["reml", "ml"]
    assert any("'dannenburg' is left out" in str(warning.message) for warning in caught)


def test_a_slope_is_not_set_beside_an_intercept():
    fits = {slopes: hc.lmm(f"y ~ t + ({slopes} | a)", DATA) for slopes in ("0 + t", "1 + t")}
    variances = hc.compare(fits).variances["0 + t"].dropna()
    assert variances.to_dict() == {
        "a[t]": fits["0 + t"].covariances["a"].loc["t", "t"],
        "Residual": fits["0 + t"].scale,
    }


def test_other_responses_labels_and_offsets_are_not_passed_over():
    fit = hc.glmc("y ~ (1 | a)", DATA, power=1)
    with pytest.raises(hc.HiercredError, match="different responses"):
        hc.compare([fit, smf.glm("x ~ 1", DATA, family=sm.families.Poisson()).fit()], DATA)
    with pytest.raises(hc.DataError, match="another type"):
        hc.compare(
            [fit, hc.glmc(fit.formula, DATA.assign(a=DATA["a"].str[1:].astype(int)), power=1)]
        )
    with pytest.warns(hc.HiercredWarning, match="inflates Gini"):
        hc.compare([hc.glmc("y ~ offset(log(w)) + (1 | a)", DATA, power=1)], DATA)


def test_the_gain_and_its_error_come_from_the_rows_differences():
    plain = hc.glm("y ~ area", TRAIN, weights="w", power=2)
    fit = hc.glmc("y ~ area + (1 | a/b)", TRAIN, weights="w", power=2)
    comparison = hc.compare([plain, fit], HOLDOUT)
    ratios = [HOLDOUT["y"] / model.predict(HOLDOUT) for model in (plain, fit)]
    first, second = (2 * HOLDOUT["w"] * (ratio - 1 - np.log(ratio)) for ratio in ratios)
    error = (first - second).std(ddof=0) / np.sqrt(len(first)) / first.mean()
    assert_allclose(
        comparison.scores[["gain", "gain_se"]],
        [[0, 0], [100 * (1 - second.sum() / first.sum()), 100 * error]],
    )
    assert comparison.variances["glm"].isna().all()
    assert list(comparison.ranef("a").columns) == ["glmc"]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_columns_and_arrays_score_as_the_fit_that_made_them(library):
    fit = hc.glmc("y ~ x + (1 | a)", TRAIN, weights="w", power=1.5, missing="drop")
    rows = HOLDOUT.assign(weight=fit.predict(HOLDOUT)).reset_index(drop=True)
    rows.loc[3, "x"], rows.loc[5, ["w", "weight"]] = np.nan, [0, np.nan]
    premiums = rows["weight"]
    members = ["weight", fit, premiums.to_numpy(), list(premiums), premiums.rename("series")]
    with pytest.warns(hc.HiercredWarning, match="Dropped 1 row") as caught:
        scores = hc.compare(members, library(rows)).scores
    assert len(caught) == 1
    assert list(scores.index) == ["weight", "glmc", "premiums 3", "premiums 4", "series"]
    assert_allclose(scores, np.tile(hc.compare(fit, rows.drop([3, 5])).scores, (5, 1)))


def test_a_response_can_be_named():
    rows = HOLDOUT.assign(**{"loss cost": HOLDOUT["y"], "loss": HOLDOUT["y"] * HOLDOUT["w"]})
    fits = {
        "plain": hc.glm("y ~ 1", TRAIN, power=1),
        "capped": hc.glm("I(pmin(y, 40)) ~ area", TRAIN, weights="w", power=1),
    }
    with pytest.raises(hc.HiercredError, match="different responses.*response="):
        hc.compare(fits, rows, weights="w")
    with pytest.raises(hc.HiercredError, match="different weights.*weights="):
        hc.compare(fits, rows, response="y")
    premiums = fits["capped"].predict(rows)
    expected = mean_tweedie_deviance(rows["y"], premiums, sample_weight=rows["w"], power=1)
    for response in ("loss cost", "I(loss / w)"):
        with pytest.warns(hc.HiercredWarning, match="totals differ"):
            scores = hc.compare(fits, rows, response=response, weights="w").scores
        assert scores.loc["capped", "deviance"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("member", "keywords", "message"),
    [
        ("x", {"response": None}, "Pass response="),
        ("x", {"response": "y / w"}, "inside I"),
        ("x", {"data": None, "response": None}, "no estimates"),
        ("z", {}, "no column 'z'"),
        ("area", {}, "should hold numbers"),
        (np.ones(3), {}, "has 3 premiums"),
        (np.full(len(HOLDOUT), np.nan), {}, "cannot price every row"),
        (HOLDOUT["x"][::-1], {}, "another index"),
        (np.ones((len(HOLDOUT), 2)), {}, "not a Fit"),
    ],
)
def test_premiums_that_cannot_be_scored(member, keywords, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.compare({"current": member}, **{"data": HOLDOUT, "response": "y", **keywords})


def test_a_printed_comparison_leaves_out_the_coefficients_of_smooths():
    comparison = hc.compare([hc.glm("y ~ area + s(x)", DATA, power=2)])
    assert "s(x)[1]" in comparison.fixef.index
    assert "area[T.town]" in str(comparison)
    assert "s(x)[" not in str(comparison)


def test_the_print_leads_with_the_scores_and_a_warning_names_its_members():
    def fit(rows):
        return hc.glmc("y ~ x + (1 | a)", rows, weights="w", power=2)

    stale = fit(TRAIN[TRAIN["a"] != "a00"])
    with pytest.warns(hc.HiercredWarning) as caught:
        text = str(hc.compare({"old": stale, "new": fit(TRAIN), "copy": stale}, HOLDOUT))
    assert [str(w.message)[:31] for w in caught] == ["old, copy: The fit has not seen"]
    assert text.index("Scores") < text.index("Fixed effects")
