import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import hiercred as hc
from benchmarks.calibration import Scenario
from hiercred.estimators.base.uneven import complements_for_testing
from hiercred.estimators.lmm import variance_score
from tests.examples import every_model, portfolio, quietly

DATA = portfolio()


def test_a_glm_has_the_f_tests_of_statsmodels():
    formula = "y ~ area * x + C(t)"
    table = hc.drop1(hc.glm(formula, DATA, weights="w", power=1.5), DATA)
    assert list(table.index) == ["C(t)", "area:x"]  # area and x are parts of an interaction
    family = families.Tweedie(var_power=1.5)
    peer = smf.glm(formula, DATA, family=family, var_weights=DATA["w"]).fit(use_t=True, tol=1e-12)
    tests = peer.wald_test_terms(scalar=True).table.loc[table.index]
    assert_allclose(table["statistic"], tests["statistic"].astype(float), rtol=1e-5)
    assert_allclose(table["pvalue"], tests["pvalue"].astype(float), rtol=1e-4)
    assert table["df"].tolist() == [7, 2]


def test_a_factor_between_groups_gets_the_analysis_of_variance_of_their_means():
    data = DATA.assign(kind=DATA["a"].str[1:].astype(int) % 3)
    row = hc.drop1(hc.lmm("y ~ C(kind) + (1 | a)", data), data).loc["C(kind)"]
    means = data.groupby(["kind", "a"])["y"].mean()
    exact = scipy.stats.f_oneway(*(means[kind] for kind in range(3)))
    assert_allclose([row["statistic"], row["pvalue"]], exact, rtol=1e-4)


@every_model
def test_real_terms_are_found_and_a_loaded_fit_agrees(model):
    with quietly(hc.HiercredWarning):
        fit = model.fit(DATA)
    table = hc.drop1(fit, DATA)
    assert list(table.columns) == ["df", "statistic", "pvalue", "test"]
    assert table.loc["a", "pvalue"] < 0.05  # the analysis of variance of the cells gives 0.005
    assert not model.covariates or table.loc["area", "pvalue"] < 1e-6
    assert ("a:b" in table.index) == ("b" in model.random and fit.correlation is None)
    fit.save("fit.json")
    pd.testing.assert_frame_equal(hc.drop1(hc.load("fit.json"), DATA), table)


def test_the_conditional_covariance_is_not_used():
    fits = [
        hc.glmc("y ~ area + (1 | a/b)", DATA, weights="w", power=1.5, covariance=covariance)
        for covariance in ("conditional", "joint")
    ]
    pd.testing.assert_frame_equal(*(hc.drop1(fit, DATA) for fit in fits))


def test_useless_terms_have_uniform_pvalues_with_overdispersed_counts(monkeypatch):
    monkeypatch.setattr(variance_score, "_SIMULATED_ROWS", 0)
    scenario = Scenario(name="", rows=600, levels=25, frequency=3, overdispersed=True)
    pvalues = []
    for seed in range(60):
        data = scenario.portfolio(seed)
        with quietly(hc.HiercredWarning):
            fit = scenario.fit("ohlsson", "between + useless + useless_a", data, "(1|a) + (1|c)")
        pvalues.append(hc.drop1(fit, data)["pvalue"])
    for term in ("useless", "useless_a", "c"):
        assert scipy.stats.kstest(pd.DataFrame(pvalues)[term], "uniform").pvalue > 0.01


def test_a_poisson_mixed_model_allows_for_overdispersion():
    data = Scenario(name="", frequency=5, overdispersed=True).portfolio(0)
    with quietly(hc.HiercredWarning):
        fit = hc.glmm("y ~ within + (1 | a)", data, weights="w", power=1)
    mean = fit.fittedvalues
    pearson = (data["w"] * (data["y"] - mean) ** 2 / mean).sum() / (len(data) - 2 - fit.edf.sum())
    assert pearson > 3  # so that the test would be far off without it
    wald = (fit.params / fit.bse)["within"] ** 2
    assert hc.drop1(fit, data).loc["within", "statistic"] == pytest.approx(wald / pearson, rel=0.01)


def test_a_smooth_is_tested_whole():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 2000), "z": rng.uniform(-1, 1, 2000)})
    data["y"] = rng.poisson(np.exp(data["x"] ** 2))  # no straight line would show it
    fit = hc.glm("y ~ s(x) + s(z)", data, power=1)
    table = hc.drop1(fit, data)
    assert table.loc["s(x)", "pvalue"] < 1e-20 < 0.05 < table.loc["s(z)", "pvalue"]
    assert_allclose(table["df"], fit.edf)


def test_many_crossed_levels_are_solved_by_iteration(monkeypatch):
    fit = hc.lmm("y ~ x + (1 | a) + (1 | b) + (1 | a:b)", DATA, weights="w")
    direct = hc.drop1(fit, DATA)
    monkeypatch.setattr(variance_score, "MAX_DENSE", 0)
    assert_allclose(hc.drop1(fit, DATA)["statistic"], direct["statistic"], rtol=1e-3)


def test_other_rows_are_refused():
    fit = hc.glm("y ~ area", DATA, power=1)
    for other in (DATA.iloc[1:], DATA.assign(y=2 * DATA["y"])):
        with pytest.raises(hc.DataError, match="rows that the fit was made on"):
            hc.drop1(fit, other)


@pytest.mark.parametrize("power", [1.6, 2])
def test_the_score_test_weighs_the_rows_by_the_power(power):
    """The dense formula has the exact mean under the null, where the test simulates it."""
    rng = np.random.default_rng(0)
    g, x, w = np.arange(900) % 60, rng.normal(size=900), rng.uniform(0.5, 4, 900)
    mean = np.exp(2 * x + rng.normal(0, 0.2, 60)[g])
    shape = 8 * w * mean ** (2 - power)
    data = pd.DataFrame({"g": g, "x": x, "w": w, "y": rng.gamma(shape, mean / shape)})
    fit = hc.glmc("y ~ x + (1 | g)", data, weights="w", power=power, balance=False)

    mu, design = fit.predict(data, terms=[]).to_numpy(), np.c_[np.ones(900), x]
    working = w * mu ** (2 - power)
    weighted = design * working[:, None]
    projection = np.diag(working) - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    scale = np.sqrt(complements_for_testing(np.bincount(g, working)))[g]
    scores = scale * (projection @ (data["y"].to_numpy() / mu - 1))
    covariance, pairs = projection * np.outer(scale, scale), (g[:, None] == g) - np.eye(900)
    expected = (pairs * covariance).sum() * (scores @ scores) / covariance.trace()
    statistic = (scores @ pairs @ scores - expected) / np.sqrt(2 * scores**2 @ pairs @ scores**2)
    assert hc.drop1(fit, data).loc["g", "statistic"] == pytest.approx(statistic, rel=0.1)


@pytest.mark.parametrize("formula", ["region + a", "a + region", "region + shifted + a"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_term_is_tested_only_for_what_the_others_cannot_take_over(formula, seed):
    number = DATA["a"].str[1:].astype(int)
    labels = np.random.default_rng(seed).permutation(list("ABCDEFGHIJKL"))[number]
    data = DATA.assign(
        region=np.array(list("NSW"))[number % 3], a=labels, shifted=1e7 * (number % 2)
    )
    with quietly(hc.HiercredWarning):
        table = hc.drop1(hc.glm(f"y ~ {formula} + x", data, weights="w", power=1.5), data)
    assert table.loc["region", "df"] == 0
    assert np.isnan(table.loc["region", "pvalue"])
    assert table.loc["a", "df"] == 9 - ("shifted" in formula)


@pytest.mark.parametrize("formula", ["group + kind", "kind + group"])
def test_partly_aliased_terms_get_the_f_test_of_the_two_models(formula):
    """The two factors share one level. With a normal likelihood, Wald's F is the exact one."""
    is_shared = DATA["t"] == 1
    data = DATA.assign(
        group=DATA["b"].mask(is_shared, "new"), kind=DATA["area"].mask(is_shared, "z")
    )
    with quietly(hc.HiercredWarning):
        fit = hc.lmm(f"y ~ {formula} + (1 | one)", data.assign(one=1), weights="w")
    table = hc.drop1(fit, data.assign(one=1))
    full = smf.wls("y ~ group + kind", data.replace({"z": "city"}), weights=data["w"]).fit()
    for term, other in (("group", "kind"), ("kind", "group")):
        exact = full.compare_f_test(smf.wls(f"y ~ {other}", data, weights=data["w"]).fit())
        assert_allclose(table.loc[term, ["statistic", "pvalue", "df"]].astype(float), exact, 1e-5)


@pytest.mark.parametrize("method", ["cv", "ohlsson"])
def test_an_updated_fit_is_refused_also_after_loading(method):
    old = hc.glmc("y ~ area + (1 | a)", DATA[DATA["t"] < 6], power=1.5, method=method)
    old.update(DATA[DATA["t"] >= 6]).save("fit.json")
    with pytest.raises(hc.HiercredError, match="cannot test an updated fit"):
        hc.drop1(hc.load("fit.json"), DATA)
    assert hc.drop1(hc.load("fit.json").refit(DATA), DATA).loc["area", "pvalue"] < 1e-4
