"""The summary, the figures behind it, and the warnings that every model shares."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hiercred as hc
from tests.examples import N, portfolio, quietly

DATA = portfolio()


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_pvalues_and_covariance_are_those_of_statsmodels():
    fit = hc.glm("y ~ area + t", DATA, weights="w", power=1.5, balance=False)
    peer = fit.to_statsmodels(DATA)
    assert_allclose(fit.cov_params(), peer.cov_params(), rtol=1e-5)
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(peer.tvalues)), rtol=1e-3)
    assert f"{fit.pvalues['t']:.4f}" in words(fit)
    assert "<0.0001" in words(fit)
    assert hc.hierarchical("y ~ (1 | a)", DATA, mean=30).pvalues.isna().all()


def test_a_smooth_has_one_line_and_a_factor_its_columns_name():
    fit = hc.glmc("y ~ C(area, Treatment('town')) + s(x) + (1 | a)", DATA, weights="w", power=2)
    tables = fit.summary().tables
    assert list(tables["Fixed effects"].index) == ["Intercept", "area[T.city]", "area[T.rural]"]
    assert list(fit.edf.index) == ["s(x)", "a"]
    assert tables["Smooth terms"].loc["s(x)", "edf"] == fit.edf["s(x)"]
    assert 1 <= fit.edf["s(x)"] < 4  # the truth is a straight line


def test_the_summary_shows_a_variance_as_a_spread_or_a_standard_deviation():
    fit = hc.glmc("y ~ area + (1 | a)", DATA, weights="w", power=1.5, balance=False)
    spread = np.sqrt(fit.variances["a"]) / fit.mean
    assert fit.summary().tables["Variances"].loc["a", "spread"] == f"{spread:.1%}"
    assert fit.variances["Residual"] / fit.mean**1.5 == pytest.approx(fit.scale, rel=0.2)
    assert "K is in units of w times the expected response^0.5" in words(fit)

    additive = hc.hierarchical("y ~ (1 | a)", DATA, weights="w")
    assert_allclose(additive.summary().tables["Variances"]["std. dev."] ** 2, additive.variances)


def test_the_summary_gives_the_range_of_each_penalised_term():
    fit = hc.glm("y ~ s(x) + shrink(a)", DATA, weights="w", power=2)
    parts, tables = fit.explain(DATA), fit.summary().tables
    for heading, term in [("Smooth terms", "s(x)"), ("Shrunk tables", "shrink(a)")]:
        shown = f"{parts[term].min():.2f} to {parts[term].max():.2f}"
        assert tables[heading].loc[term, "relativities"] == shown


def test_the_summary_gives_the_left_out_gain_and_marks_a_bound():
    assert "Left-out gain" in words(hc.glmc("y ~ (1 | a)", DATA, power=2, method="cv"))
    for formula, is_bound in [("y ~ (1 | a)", False), ("y ~ (1 | a) + (1 | b)", True)]:
        fit = hc.glmm(formula, DATA, power=2, approximation="quadrature")
        assert ("Log-likelihood (lower bound)" in words(fit)) == is_bound


def test_a_fit_with_no_random_term_has_every_member_or_says_why_not():
    hc.glm("y ~ area", DATA, weights="w", power=2).save("fit.json")
    fit = hc.load("fit.json")
    for empty in (fit.k, fit.edf, fit.variances, fit.relative_variances, hc.ranef(fit)):
        assert len(empty) == 0
    assert "Variances" not in words(fit)
    assert_allclose(fit.explain(DATA)["premium"], fit.refit(DATA).fittedvalues)
    assert (fit.explain(DATA)["unseen"] == "").all()
    for member in (fit.table, fit.exhibit, lambda: fit.predict(DATA, terms=["a"])):
        with pytest.raises(hc.HiercredError, match="no random term"):
            member()


@pytest.mark.parametrize("name", ["weight", "n", "z", "effect"])
def test_a_grouping_column_may_have_one_of_our_names(name):
    fit = hc.hierarchical(f"y ~ (1 | {name})", DATA.rename(columns={"a": name}), weights="w")
    plain = hc.hierarchical("y ~ (1 | a)", DATA, weights="w")
    for mine, theirs in [(fit.table(), plain.table()), (fit.exhibit(), plain.exhibit())]:
        expected = theirs.reset_index().rename(columns={"a": f"{name} (level)"})
        pd.testing.assert_frame_equal(mine.reset_index(), expected)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_experience_by_variable_is_that_of_the_rows(continuous):
    data = portfolio(periods=300 if continuous else 8)
    data["x"] += np.linspace(0, 1e-3, len(data)) * continuous
    fit = hc.glmc("y ~ area + log(x) + (1 | a)", data, weights="w", power=1.5)
    record = fit._record
    edges = record.predictor.design.variables["log(x)"].edges
    bands = np.searchsorted(edges[1:-1] - 1e-12, data["x"])
    rows = data.assign(y=data["w"] * data["y"], fitted=data["w"] * fit.fittedvalues)
    for name, by in [("area", "area"), ("log(x)", bands)]:
        sums, experience = rows.groupby(by).sum(numeric_only=True), record.variable_experience[name]
        assert_allclose(experience.weight, record.predictor.design.variables[name].weights)
        if name == "area" or continuous:  # rounded values lie on the edges
            assert_allclose(experience.observed, sums["y"] / sums["w"])
            assert_allclose(experience.fitted, sums["fitted"] / sums["w"])


def test_an_uncentred_year_is_named_and_a_centred_one_is_not():
    data = DATA.assign(year=2015 + DATA["t"], y=DATA["y"] * 1.03 ** DATA["t"])
    with pytest.warns(hc.HiercredWarning, match="orders of magnitude below them.* through year"):
        far = hc.glmc("y ~ x + year + (1 | a)", data, weights="w", power=2)
    near = hc.glmc("y ~ x + I(year - 2020) + (1 | a)", data, weights="w", power=2)
    assert_allclose(far.fittedvalues, near.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("longest", [12, 365])
def test_an_offset_without_its_log_is_questioned(longest):
    rng = np.random.default_rng(0)
    days = rng.integers(1, longest + 1, len(DATA))
    data = DATA.assign(days=days, n=rng.poisson(days * DATA["y"] / 100), logged=np.log(days) + 1)
    with quietly(), pytest.warns(hc.HiercredWarning) as caught:
        hc.glmc("n ~ offset(days) + (1 | a)", data, power=1)
    assert any("Was offset(log(days)) meant?" in str(warning.message) for warning in caught)
    for sound in ("log(days)", "logged"):
        hc.glmc(f"n ~ offset({sound}) + (1 | a)", data, power=1)


def test_a_negative_variance_claims_no_test():
    with pytest.warns(hc.BoundaryWarning, match="They may still differ"):
        hc.hierarchical("y ~ (1 | g)", N)


def test_the_warning_for_unseen_groups_states_the_medians_shortfall():
    data = DATA.assign(y=DATA["y"] ** 2 / 30)
    new = DATA[:1].assign(a="new")
    fit = hc.glmm("y ~ (1 | a/b)", data, power=2, approximation="laplace")
    shortfall = 1 - np.exp(-fit.variances.sum() / 2)
    with pytest.warns(hc.HiercredWarning, match=f"under-priced by {shortfall:.0%}"):
        fit.predict(new)
    for sound in (
        hc.glmm("y ~ (1 | a:b)", data, power=2, approximation="quadrature"),
        hc.glmm("sqrt(y) ~ (1 | a)", DATA, power=2, approximation="laplace"),
    ):
        with pytest.warns(hc.HiercredWarning, match="own covariates.$"):
            sound.predict(new)


def test_pricing_a_lazy_source_points_to_the_tariff():
    fit = hc.hierarchical("y ~ (1 | a)", DATA)
    for member in (fit.predict, fit.explain):
        with pytest.raises(hc.DataError, match=r"Tariff\.price"):
            member(pl.LazyFrame({"a": ["a00"]}))
