"""Every public function gives these fits a right answer, or refuses them by name."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import hiercred as hc
from hiercred.sklearn import CredibilityRegressor
from tests.examples import quietly
from tests.models.families.books import BINOMIAL, BOOK, COUNTS, book

CALLS = {
    "lapses": (hc.glm, "lapsed ~ area + x + log(change)", BINOMIAL),
    "shares": (hc.glmm, "cbind(yes, no) ~ shrink(area) + s(x) + log(change) + (1 | g)", BINOMIAL),
    "counts": (hc.glm, "frequency ~ area + x", COUNTS),
    "fleets": (hc.glmm, "frequency ~ area + s(x) + (1 | g)", COUNTS),
    "trends": (hc.glmm, "trending ~ x + (1 + x | g)", {"power": 1, "weights": "exposure"}),
}
every_fit = pytest.mark.parametrize("name", CALLS)


@cache
def fitted(name):
    function, formula, keywords = CALLS[name]
    return function(formula, BOOK, **keywords)


@cache
def peer(name):
    if name == "lapses":
        return smf.glm(
            "lapsed ~ area + x + np.log(change)", BOOK, family=sm.families.Binomial()
        ).fit(tol=1e-12)
    family = sm.families.NegativeBinomial(alpha=1 / fitted(name).theta)
    return smf.glm("claims ~ area + x", BOOK, family=family, exposure=BOOK["exposure"]).fit()


@every_fit
def test_the_parts_make_the_price(name):
    fit = fitted(name)
    parts = fit.explain(BOOK)
    product = parts.drop(columns=["premium", "unseen"]).prod(axis=1)
    assert_allclose(product / (1 + product * (fit.family == "binomial")), fit.fittedvalues)
    assert_allclose(parts["premium"], fit.predict(BOOK))
    assert hc.balance_property(fit, BOOK).holds and hc.balance_property(fit).holds


@every_fit
def test_a_saved_fit_is_the_same(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.json")
    loaded = hc.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert (loaded.family, loaded.theta) == (fit.family, fit.theta)
    pd.testing.assert_frame_equal(loaded.predict_interval(BOOK), fit.predict_interval(BOOK))
    assert_allclose(loaded.refit(BOOK).params, fit.params)


def test_the_tables_of_a_logit_are_odds_ratios():
    fit = fitted("shares")
    tables, effects = fit.rating_tables(alpha=0.05), hc.ranef(fit, log=True)["g"]["Intercept"]
    assert_allclose(tables["base"]["rate"], fit.mean / (1 - fit.mean))
    assert "odds / (1 + odds)" in tables["base"].attrs["rule"]
    assert_allclose(tables["g"]["relativity"], np.exp(effects))
    assert_allclose(fit.table()["premium"], expit(np.log(tables["base"]["rate"].item()) + effects))
    assert all(((t["lower"] > 0) & (t["lower"] < t["upper"])).all() for t in tables.values())
    assert "expected" not in fit.exhibit()
    assert "odds ratios" in str(fit.summary())


def test_the_table_of_slopes_has_a_rule_that_gives_the_price():
    fit = fitted("trends")
    tables = fit.rating_tables(alpha=0.05)
    lines, x = tables["g"].loc[BOOK["g"]], BOOK["x"].to_numpy()
    by_hand = tables["base"]["rate"].item() * tables["x"]["relativity"].item() ** x
    assert_allclose(by_hand * lines["Intercept"] * lines["x"] ** x, fit.fittedvalues)
    assert "to the power of" in tables["g"].attrs["rule"]
    assert ((lines["lower[x]"] < lines["x"]) & (lines["x"] < lines["upper[x]"])).all()


def test_a_logits_intervals_and_tests_are_those_of_statsmodels():
    fit, theirs = fitted("lapses"), peer("lapses")
    limits = theirs.get_prediction(BOOK).conf_int()
    assert_allclose(fit.predict_interval(BOOK)[["lower", "upper"]], limits, rtol=1e-6)
    wald = theirs.wald_test_terms(scalar=True).table
    assert_allclose(
        hc.drop1(fit, BOOK).loc["area", "statistic"], wald.loc["area", "statistic"] / 2, 1e-6
    )


@pytest.mark.parametrize("name", ["lapses", "counts"])
def test_pearsons_statistic_and_the_deviance_are_the_familys(name):
    function, formula, keywords = CALLS[name]
    fit, theirs = function(formula, BOOK, **keywords, balance=False), peer(name)
    assert_allclose(fit.influence(BOOK)["pearson"].sum(), theirs.pearson_chi2, 1e-5)
    assert_allclose(fit.deviance, theirs.deviance, 1e-6)
    assert_allclose(fit.to_statsmodels(BOOK).bse, fit.bse, 1e-5)
    weights = 1.0 if name == "lapses" else BOOK["exposure"]
    deviance = theirs.family.deviance(theirs.model.endog, fit.fittedvalues * weights)
    comparison = hc.compare([fit], BOOK)
    total = np.broadcast_to(weights, len(BOOK)).sum()
    assert_allclose(comparison.scores["deviance"], deviance / total)
    assert "binomial deviance" in str(comparison) and comparison.power is None


def test_a_logit_is_compared_only_on_its_own_scale():
    fit = fitted("lapses")
    assert_allclose(*hc.compare([fit, peer("lapses")]).fixef.dropna().T.to_numpy(), 1e-6)
    with pytest.raises(hc.HiercredError, match="logit scale"):
        hc.compare([fit, hc.glm("lapsed ~ area", BOOK, power=1)])
    with pytest.raises(hc.HiercredError, match="binomial"):
        hc.compare([fit], BOOK, neutral=True)
    with pytest.warns(hc.HiercredWarning, match="not probabilities"):
        scores = hc.compare({"fit": fit, "wide": 1.09 * fit.fittedvalues}, BOOK).scores
    assert scores["deviance"].isna().tolist() == [False, True]


def test_cross_validation_scores_the_trials_of_cbind():
    with quietly(hc.HiercredWarning):
        flat = hc.glm("cbind(yes, no) ~ 1", BOOK, **BINOMIAL)
        result = hc.cross_validate({"flat": flat, "full": fitted("shares")}, BOOK, folds=3)
    law = stats.binom(BOOK["trials"], result.premiums["full"])
    best = stats.binom(BOOK["trials"], BOOK["yes"] / BOOK["trials"])
    deviance = 2 * (best.logpmf(BOOK["yes"]) - law.logpmf(BOOK["yes"])).sum()
    assert_allclose(result.scores.loc["full", "deviance"], deviance / BOOK["trials"].sum())
    assert result.scores.loc["full", "gain"] > 20


@pytest.mark.parametrize("name", ["shares", "fleets", "trends"])
def test_drop1_finds_the_terms_that_matter(name):
    function, formula, keywords = CALLS[name]
    with quietly():
        pvalues = hc.drop1(function(f"{formula} + (1 | h)", BOOK, **keywords), BOOK)["pvalue"]
    assert pvalues["g"] < 1e-4 and pvalues["h"] > 0.02


@every_fit
def test_the_plots_and_the_workbook_are_made(name, tmp_path):
    fit = fitted(name)
    figures = [hc.plot_relativities(fit), hc.plot_lift(fit, BOOK), hc.compare([fit]).plot()]
    if fit.model == "glmm":
        figures.append(hc.plot_ranef(fit))
    labels = {text for ax in figures[0].axes for text in (ax.get_xlabel(), ax.get_ylabel())}
    assert ("Odds ratio" in labels) == (fit.family == "binomial")
    if name == "shares":
        axes = hc.compare([fit]).plot("x").axes + hc.plot_shrinkage(fit).axes
        assert {ax.get_ylabel() for ax in axes} == {"Odds ratio"}
    fit.to_excel(tmp_path / "fit.xlsx")
    assert (tmp_path / "fit.xlsx").stat().st_size


def test_the_report_of_a_logit_says_that_its_effects_multiply_the_odds(tmp_path):
    hc.report(fitted("lapses"), BOOK, tmp_path / "review.html")
    page = (tmp_path / "review.html").read_text("utf-8")
    assert "odds / (1 + odds)" in page and "binomial deviance" in page


def test_a_tariff_takes_counts_and_refuses_odds_and_slopes():
    fit = fitted("fleets")
    with pytest.warns(hc.HiercredWarning, match="median group"):
        tariff = hc.Tariff.from_fits(fit, BOOK)
    assert_allclose(tariff.predict(BOOK), fit.fittedvalues, rtol=0.02)
    with pytest.raises(hc.HiercredError, match="binomial"):
        hc.Tariff.from_fits(fitted("lapses"), BOOK)
    with pytest.raises(hc.HiercredError, match="random slopes of g"):
        hc.Tariff.from_fits(fitted("trends"), BOOK)


@pytest.mark.parametrize("name", ["shares", "fleets", "trends"])
def test_update_is_refused(name):
    with pytest.raises(hc.HiercredError, match=r"(binomial|random slopes).*refit"):
        fitted(name).update(BOOK)


def test_impact_shows_the_business_that_stays():
    lapse, data = fitted("lapses"), BOOK.assign(old=100.0, new=100 * BOOK["change"])
    result = hc.impact("new", "old", data.drop(columns="change"), lapse=lapse, by="area")
    staying = 1 - peer("lapses").predict(BOOK)
    assert_allclose(result.table["retained"], staying.groupby(data["area"]).sum(), 1e-6)
    assert_allclose(result.total["retained_premium"], staying @ data["new"], 1e-6)
    assert_allclose(result.total["retention"], staying.mean(), 1e-6)
    at_current = 1 - peer("lapses").predict(BOOK.assign(change=1.0))
    assert_allclose(result.total["lost"], (at_current - staying).sum(), 1e-5)
    assert "Expected retention" in str(result)
    with pytest.warns(hc.HiercredWarning, match=r"from 0\.8 to 1\.3"):
        hc.impact("I(2 * old)", "old", data, lapse=lapse)
    with pytest.raises(hc.HiercredError, match="does not read the column 'rise'"):
        hc.impact("new", "old", data, lapse=lapse, change="rise")
    with pytest.raises(hc.HiercredError, match='family="binomial"'):
        hc.impact("new", "old", data, lapse=fitted("counts"))


def test_impact_warns_of_a_lapse_fit_by_which_a_rise_keeps_business():
    data = BOOK.assign(old=100.0, change=2.1 - BOOK["change"])
    backward = hc.glm("lapsed ~ log(change)", data, **BINOMIAL)
    for new in ("I(1.1 * old)", "I(0.9 * old)"):
        with pytest.warns(hc.HiercredWarning, match="stay more often when their premium rises"):
            hc.impact(new, "old", data, lapse=backward)


def test_monitor_takes_a_shift_of_all_the_odds_for_no_drift():
    data, rng = book(20_000), np.random.default_rng(0)
    fit = hc.glmm("lapsed ~ area + s(x) + log(change) + (1 | g)", data, **BINOMIAL)
    odds = data["chance"] / (1 - data["chance"])
    for factor, drifted in ((2, []), (np.where(data["area"] == "town", 2, 1), ["area"])):
        later = data.assign(lapsed=rng.binomial(1, 1 - 1 / (1 + factor * odds)))
        result = hc.monitor(fit, later)
        assert result.table.query("supported")["column"].tolist() == drifted
        assert result.overall["lower"] > 1


def test_the_estimator_takes_a_family():
    regressor = CredibilityRegressor("~ area + x + log(change)", "glm", family="binomial")
    regressor.fit(BOOK, BOOK["lapsed"] == 1)
    assert_allclose(regressor.predict(BOOK), peer("lapses").fittedvalues, 1e-6)
