"""The binomial, the negative binomial and random slopes, against peers and known truths."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import hiercred as hc
from tests.examples import assert_same_fit, quietly
from tests.models.families.books import BINOMIAL, BOOK, COUNTS, book


def test_the_glms_are_those_of_statsmodels():
    fit, peer = hc.glm("lapsed ~ area + x", BOOK, **BINOMIAL), smf.logit("lapsed ~ area + x", BOOK)
    peer = peer.fit(disp=0)
    assert_allclose([*fit.params, *fit.bse], [*peer.params, *peer.bse], rtol=1e-6)
    assert_allclose([fit.llf, fit.aic, fit.deviance], [peer.llf, peer.aic, -2 * peer.llf])
    assert (fit.family, fit.power, fit.theta, fit.scale) == ("binomial", None, None, 1)

    fit = hc.glm("frequency ~ area + x", BOOK, **COUNTS, balance=False)
    peer = smf.negativebinomial("claims ~ area + x", BOOK, exposure=BOOK["exposure"])
    peer = peer.fit(method="newton", disp=0)
    assert_allclose([*fit.params, 1 / fit.theta], peer.params, rtol=1e-6)
    assert_allclose([fit.llf, fit.aic], [peer.llf, peer.aic])
    assert (fit.family, fit.power) == ("negative-binomial", None)
    assert hc.glm("frequency ~ area", BOOK, power=1).family == "tweedie"


@pytest.mark.parametrize("function", [hc.glm, hc.glmm])
def test_every_way_to_write_a_response_gives_one_fit(function):
    terms = "area + s(x)" + " + (1 | g)" * (function is hc.glmm)
    with quietly(hc.HiercredWarning):  # the formula leaves some of the variation out
        counted = function(f"cbind(yes, no) ~ {terms}", BOOK, **BINOMIAL)
        shares = function(f"I(yes / trials) ~ {terms}", BOOK, weights="trials", **BINOMIAL)
    assert_same_fit(counted, shares)
    flags = function(f"lapsed ~ {terms}", BOOK.astype({"lapsed": bool}), **BINOMIAL)
    assert_same_fit(flags, function(f"lapsed ~ {terms}", BOOK, **BINOMIAL))
    terms = terms.replace("s(x)", "x")
    totals = function(f"claims ~ {terms} + offset(log(exposure))", BOOK, family="negative-binomial")
    rates = function(f"frequency ~ {terms}", BOOK, **COUNTS)
    assert_same_fit(totals, rates, 1e-4)
    assert_allclose([totals.theta, totals.llf], [rates.theta, rates.llf], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("cbind(yes, no) ~ area + s(x) + log(change) + (1 | g)", BINOMIAL),
        ("frequency ~ area + (1 | g)", COUNTS),
        ("trending ~ x + (1 + x | g)", {"power": 1, "weights": "exposure"}),
    ],
)
def test_a_lazy_source_gives_the_fit_of_its_rows(formula, keywords):
    with quietly(hc.HiercredWarning):  # its rows hardly compress
        lazy = hc.glmm(formula, pl.DataFrame(BOOK.to_dict("list")).lazy(), **keywords)
    fit = hc.glmm(formula, BOOK, **keywords)
    assert_same_fit(lazy, fit, 1e-4)
    assert_allclose([lazy.llf, lazy.deviance], [fit.llf, fit.deviance], rtol=1e-7)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["laplace", "quadrature"]))
def test_swapping_the_outcomes_turns_every_sign(seed, approximation):
    data, terms = book(500, seed, 10), "area + s(x, k=5, tail=10) + (1 | g)"
    keywords = {**BINOMIAL, "approximation": approximation}
    with quietly(hc.HiercredWarning):
        fit = hc.glmm(f"cbind(yes, no) ~ {terms}", data, **keywords)
        swapped = hc.glmm(f"cbind(no, yes) ~ {terms}", data, **keywords)
    assert_allclose(swapped.fittedvalues, 1 - fit.fittedvalues, atol=1e-6)
    assert_allclose(swapped.llf, fit.llf, rtol=1e-7)


def test_curves_tables_and_random_terms_find_the_truth():
    data = book(20_000)
    data.loc[data.index[:200], "area"] = None
    terms = "shrink(area) + s(x) + log(change) + (1 | g)"
    lapses = hc.glmm(f"lapsed ~ {terms}", data, **BINOMIAL, missing="level")
    assert abs(lapses.fittedvalues - data["chance"]).mean() < 0.015
    counts = hc.glmm(f"frequency ~ {terms}", data, **COUNTS, missing="level")
    assert abs(np.log(counts.fittedvalues / data["rate"])).mean() < 0.05
    assert counts.theta == pytest.approx(2, rel=0.08)
    assert 3 < counts.edf["s(x)"] < 9


def test_uncorrelated_slopes_have_no_covariance():
    keywords = {"weights": "exposure", "power": 1}
    whole = hc.glmm("trending ~ x + (1 + x | g)", BOOK, **keywords)
    apart = hc.glmm("trending ~ x + (1 + x || g)", BOOK, **keywords)
    assert apart.covariances["g"].iloc[0, 1] == 0 != whole.covariances["g"].iloc[0, 1]
    assert apart.covariances["g"].iloc[1, 1] == pytest.approx(0.64, rel=0.5)
    assert 0 < whole.llf - apart.llf < 3
    assert whole.aic + 2 * whole.llf == pytest.approx(apart.aic + 2 * apart.llf + 2)


def thin_groups(groups=1500, size=3):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(groups), size)
    y = rng.binomial(1, expit(0.3 + rng.normal(0, 1.5, groups)[g]))
    return pd.DataFrame({"y": y, "g": g, "h": rng.integers(0, 8, len(g))})


def test_thin_binary_groups_get_quadrature_or_a_warning():
    data = thin_groups()
    fit = hc.glmm("y ~ (1 | g)", data, **BINOMIAL, balance=False)
    assert fit.approximation == "quadrature"
    assert fit.variances["g"] == pytest.approx(2.25, rel=0.15)
    assert fit.fittedvalues.mean() == pytest.approx(data["y"].mean(), rel=1e-5)
    assert fit.mean == pytest.approx(data["y"].mean(), abs=2e-3)  # a new group pays the mean
    with pytest.warns(hc.HiercredWarning, match='too small.*approximation="quadrature"'):
        rough = hc.glmm("y ~ (1 | g)", data, **BINOMIAL, approximation="laplace")
    assert rough.variances["g"] < 0.8 * fit.variances["g"]
    with pytest.warns(hc.HiercredWarning, match="levels of g have too little"), quietly():
        hc.glmm("y ~ (1 | g) + (1 | h)", data, **BINOMIAL)
    with pytest.raises(hc.HiercredError, match="a single random intercept"):
        hc.glmm("y ~ (1 | g) + (1 | h)", data, **BINOMIAL, approximation="quadrature")


def test_balancing_moves_the_log_odds_alike():
    formula, keywords = "lapsed ~ area + x + (1 | g)", {**BINOMIAL, "approximation": "laplace"}
    plain, fit = (
        hc.glmm(formula, BOOK, **keywords, balance=False),
        hc.glmm(formula, BOOK, **keywords),
    )
    moves = logit(fit.fittedvalues) - logit(plain.fittedvalues)
    assert np.ptp(moves) < 1e-12 < 1e-4 < abs(moves[0])
    assert fit.fittedvalues.sum() == pytest.approx(BOOK["lapsed"].sum(), rel=1e-12)
    for balanced in (fit, hc.rebalance(plain), hc.rebalance(hc.rebalance(plain))):
        assert_allclose(balanced.predict(BOOK), fit.fittedvalues)
        assert_allclose(balanced.fittedvalues, fit.fittedvalues)
        assert_allclose(balanced.table()["fitted"], fit.fittedvalues.groupby(BOOK["g"]).mean())


def changed(**values):
    return BOOK.assign(
        **{name: BOOK[name].astype(float).mask(BOOK.index == 7, v) for name, v in values.items()}
    )


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("response", "data", "keywords", "message"),
    [
        ("lapsed", changed(lapsed=2), BINOMIAL, "above 1.* 1 row"),
        ("lapsed", changed(lapsed=-1), BINOMIAL, "negative in 1 row.*0 or 1"),
        ("cbind(yes, trials - yes)", changed(yes=9), BINOMIAL, "more successes than trials"),
        ("cbind(yes, no)", changed(yes=3, no=-3), BINOMIAL, "more successes than trials"),
        ("cbind(yes, no)", changed(yes=-1, no=-2), BINOMIAL, "negative in 1 row"),
        ("cbind(yes, no)", changed(no=np.nan), BINOMIAL, "missing in 1 row"),
        ("cbind(yes, no)", BOOK, {**BINOMIAL, "weights": "trials"}, "counts the trials itself"),
        ("cbind(yes, no)", BOOK, {"power": 1}, 'is for family="binomial"'),
        ("cbind(yes)", BOOK, BINOMIAL, "two counts"),
        ("lapsed", BOOK.assign(lapsed=1), BINOMIAL, "no failures"),
        (
            "claims",
            changed(claims=1.5),
            {"family": "negative-binomial"},
            "not a whole number in 1 row",
        ),
        ("frequency", BOOK, {"family": "negative-binomial"}, "exposure as weights="),
        ("lapsed", BOOK, {**BINOMIAL, "power": 1}, "takes no power="),
        ("claims", BOOK, {**COUNTS, "cap": 3}, "takes no cap="),
        ("claims", BOOK, {**COUNTS, "theta": 3}, "takes no theta="),
        ("claims", BOOK, {"family": "tweedie"}, "needs power="),
        ("claims", BOOK, {"family": "poisson"}, "Write power=1"),
        ("claims", BOOK, {"family": "nbinom2"}, "mean 'negative-binomial'"),
    ],
)
def test_bad_input_is_refused_by_its_cause(response, data, keywords, message, is_lazy):
    source = pl.DataFrame(data.to_dict("list")).lazy() if is_lazy else data
    with pytest.raises(hc.HiercredError, match=message):
        hc.glm(f"{response} ~ area", source, **keywords)


def test_other_models_name_glmm():
    with pytest.raises(hc.HiercredError, match="glmm"):
        hc.glmc("lapsed ~ area + (1 | g)", BOOK, **BINOMIAL)
    with pytest.raises(hc.HiercredError, match=r"random slopes.*glmm"):
        hc.glmc("claims ~ (1 + x | g)", BOOK, power=1)
    with pytest.raises(hc.HiercredError, match="one trial only"):
        hc.glmm("lapsed ~ (1 | row)", BOOK.assign(row=BOOK.index), **BINOMIAL)


def test_a_share_without_its_trials_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match="not whole numbers.*trials as weights="):
        assert hc.glm("I(yes / trials) ~ area", BOOK, **BINOMIAL).llf is None


@pytest.mark.parametrize("function", [hc.glm, hc.glmm])
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_level_that_separates_the_outcomes_is_named(function, outcome):
    is_town, terms = BOOK["area"] == "town", "area + x" + " + (1 | g)" * (function is hc.glmm)
    data = BOOK.assign(lapsed=BOOK["lapsed"].mask(is_town, outcome))
    with pytest.warns(hc.HiercredWarning, match="separate the outcomes.*area = 'town'"):
        fit = function(f"lapsed ~ {terms}", data, **BINOMIAL)
    others = function(f"lapsed ~ {terms}", data[~is_town], **BINOMIAL)
    assert fit.converged
    assert_allclose(fit.fittedvalues[is_town], outcome, atol=1e-4)
    assert_allclose(fit.fittedvalues[~is_town], others.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("tied", [False, True])
def test_a_number_that_separates_the_outcomes_is_warned_of(tied):
    data = BOOK.assign(
        lapsed=(BOOK["x"] > 0.5) | (tied & (BOOK["x"] == 0.5) & (BOOK["lapsed"] == 1))
    )
    with pytest.warns(hc.HiercredWarning, match="covariates separate the outcomes"):
        fit = hc.glm("lapsed ~ x", data, **BINOMIAL)
    assert fit.converged
    assert (abs(fit.resid[data["x"] != 0.5]) < 0.01).all()


@pytest.mark.parametrize("function", [hc.glm, hc.glmm])
def test_counts_without_overdispersion_get_poissons_fit(function):
    data = BOOK.assign(even=np.random.default_rng(0).binomial(4, BOOK["chance"]))
    formula = "even ~ area" + " + (1 | g)" * (function is hc.glmm)
    with pytest.warns(hc.BoundaryWarning, match="theta is infinite"):
        fit = function(formula, data, family="negative-binomial")
    assert fit.theta == np.inf
    assert_allclose(fit.fittedvalues, function(formula, data, power=1).fittedvalues, rtol=1e-5)


def test_a_singular_covariance_is_warned_of():
    rng, effects = np.random.default_rng(2), np.linspace(-1, 1, 8)
    half = pd.DataFrame({"g": np.repeat(np.arange(8), 20)})
    half["y"] = rng.poisson(np.exp(1 + effects[half["g"]]))
    data = pd.concat([half.assign(x=-1.0), half.assign(x=1.0)])  # no level has a slope
    with pytest.warns(hc.BoundaryWarning, match="singular"):
        fit = hc.glmm("y ~ x + (1 + x | g)", data, power=1)
    plain = hc.glmm("y ~ x + (1 | g)", data, power=1, approximation="laplace")
    assert_allclose([fit.llf, fit.variances["g"]], [plain.llf, plain.variances["g"]], rtol=1e-5)


def test_overdispersed_shares_are_warned_of():
    sums = BOOK.groupby(["g", "area"], as_index=False)[["yes", "no"]].sum()
    with pytest.warns(hc.HiercredWarning, match="overdispersed"):
        hc.glm("cbind(yes, no) ~ area", sums, **BINOMIAL)


def test_a_poisson_fit_of_a_flag_names_the_binomial(tmp_path):
    data = BOOK.assign(rare=BOOK["lapsed"] * (BOOK["h"] == "p"))
    hc.glm("rare ~ change", data, power=1).save(tmp_path / "fit.json")
    fit = hc.load(tmp_path / "fit.json")
    assert fit.predict(data).max() < 1
    with pytest.warns(hc.HiercredWarning, match='family="binomial"'):
        assert fit.predict({"change": 9.0}).item() > 1
    with pytest.warns(hc.HiercredWarning, match='family="binomial"'):
        hc.glm("lapsed ~ area + s(x) + change", BOOK, power=1)


def test_a_random_term_that_separates_the_outcomes_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match="levels of g separate the outcomes"):
        hc.glmm("lapsed ~ (1 | g)", BOOK.assign(lapsed=BOOK["g"] < "g12"), **BINOMIAL)


def test_named_outcomes_are_refused_with_their_coding():
    with pytest.raises(hc.HiercredError, match=r"map\({'no': 0, 'yes': 1}\)"):
        hc.glm("y ~ x", BOOK.assign(y=np.where(BOOK["lapsed"], "yes", "no")), **BINOMIAL)


def test_a_table_with_a_cell_per_row_cannot_be_told_from_theta():
    sums = BOOK.groupby("g", as_index=False)["claims"].sum()
    with pytest.raises(hc.HiercredError, match="one row only"):
        hc.glm("claims ~ shrink(g)", sums, family="negative-binomial")


def test_a_new_groups_shortfall_follows_its_slope():
    data = BOOK.assign(year=2010 + 10 * BOOK["x"])
    fit = hc.glmm("trending ~ year + (1 + year | g)", data, weights="exposure", power=1)
    variance = np.array([1, 2020]) @ fit.covariances["g"].to_numpy() @ [1, 2020]
    with pytest.warns(hc.HiercredWarning, match=f"under-priced by {-np.expm1(-variance / 2):.0%}"):
        fit.predict({"year": 2020, "g": "new"})


@pytest.mark.filterwarnings("ignore:PySpark does not yet")
def test_spark_counts_the_trials_of_cbind(spark):
    data, formula = BOOK[["yes", "trials", "area", "x"]], "cbind(yes, trials - yes) ~ area + s(x)"
    source = spark.createDataFrame(data.astype(object).to_numpy().tolist(), list(data))
    with quietly(hc.HiercredWarning):  # the formula leaves some of the variation out
        assert_same_fit(hc.glm(formula, source, **BINOMIAL), hc.glm(formula, data, **BINOMIAL))
