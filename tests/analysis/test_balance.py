import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import every_model, portfolio

DATA = portfolio()


def totals(premiums, by):
    amounts = DATA.assign(observed=DATA["w"] * DATA["y"], predicted=DATA["w"] * premiums)
    return amounts.groupby(by)[["observed", "predicted"]].sum()


@every_model
def test_overall_and_by_level(model):
    fit = model.fit(DATA)
    for by, data in (("t", DATA), (["area", "b"], DATA), ("a", None)):
        balance, expected = hc.balance_property(fit, data, by=by), totals(fit.fittedvalues, by)
        assert balance.table.index.tolist() == expected.index.tolist()
        assert_allclose(balance.table[["observed", "predicted"]], expected)
        assert_allclose(balance.table["ratio"], expected["observed"] / expected["predicted"])
        assert balance.ratio == pytest.approx(
            expected["observed"].sum() / expected["predicted"].sum()
        )
    # The weighted mean, a diagonal approximation and correlated errors each cost the balance.
    assert balance.holds == (model.name not in ("dannenburg", "goulet", "barycenter", "lmm-ar1"))
    assert ("does not hold" in str(balance)) != balance.holds


@pytest.mark.parametrize("power", [1, 2])
def test_a_statsmodels_result(power):
    glm = smf.glm(
        "y ~ area + x", DATA, family=sm.families.Tweedie(var_power=power), var_weights=DATA["w"]
    ).fit()
    assert hc.balance_property(glm).holds == (power == 1)
    table = hc.balance_property(glm, DATA[::-1], by="b").table
    assert_allclose(table[["observed", "predicted"]], totals(glm.fittedvalues, "b"))
    with pytest.raises(hc.DataError, match="fitted on"):
        hc.balance_property(glm, DATA[:100])


def test_weights_that_were_an_array_are_never_guessed():
    fit = hc.hierarchical("y ~ (1 | a)", DATA, weights=DATA["w"].to_numpy())
    assert hc.balance_property(fit, DATA, by="t").holds
    other = DATA[::-1].reset_index(drop=True)
    with pytest.raises(hc.DataError, match="Pass weights="):
        hc.balance_property(fit, other)
    assert hc.balance_property(fit, other, weights="w").holds
    with pytest.raises(hc.HiercredError, match="pass the data"):
        hc.balance_property(fit, by="t")


def test_a_total_of_zero():
    data = DATA.assign(y=DATA["y"] - np.average(DATA["y"], weights=DATA["w"]))
    assert hc.balance_property(hc.hierarchical("y ~ (1 | a)", data, weights="w")).holds


def test_a_missing_label_is_a_level_of_its_own():
    data = DATA.assign(channel=DATA["area"].mask(DATA["t"] == 1))
    balance = hc.balance_property(
        hc.hierarchical("y ~ (1 | a)", data, missing="drop"), data, by="channel"
    )
    assert balance.holds
    assert balance.table["weight"].iloc[-1] == 60


COUNTS = DATA.assign(n=(DATA["y"] / 9).round(), trials=DATA["t"] + 30).eval("rest = trials - n")
BY_STATSMODELS = {  # each with the column that its mean is multiplied by, and that of its total
    "binomial": (
        lambda d: smf.glm("n + rest ~ x", d, family=sm.families.Binomial()),
        "trials",
        "n",
    ),
    "gee": (
        lambda d: smf.gee("y ~ x", "a", d, family=sm.families.Poisson(), weights=d["w"]),
        "w",
        "w * y",
    ),
    "poisson": (lambda d: smf.poisson("n ~ x", d, exposure=d["w"]), "w", "n"),
    "wls": (lambda d: smf.wls("y ~ x", d, weights=d["w"]), "w", "w * y"),
}


@pytest.mark.parametrize("kind", BY_STATSMODELS)
def test_other_statsmodels_models(kind):
    model, volume, total = BY_STATSMODELS[kind]
    result = model(COUNTS).fit(**{"disp": False} if kind == "poisson" else {})
    amounts = COUNTS.assign(
        observed=COUNTS.eval(total), predicted=COUNTS[volume] * result.predict(COUNTS[["x"]])
    )
    balance = hc.balance_property(result, COUNTS, by="area")
    columns = ["observed", "predicted"]
    assert_allclose(balance.table[columns], amounts.groupby("area")[columns].sum())
    assert balance.holds  # each has its canonical link


def test_a_statsmodels_result_is_not_split_by_other_rows():
    family, shuffled = sm.families.Poisson(), DATA[::-1].reset_index(drop=True)
    by_formula = smf.glm("y ~ x", DATA, family=family, var_weights=DATA["w"]).fit()
    by_frames = sm.GLM(DATA["y"], sm.add_constant(DATA[["x"]]), family=family).fit()
    for result in (by_formula, by_frames):
        with pytest.raises(hc.DataError, match="fitted on"):
            hc.balance_property(result, shuffled, by="a")
    table = hc.balance_property(by_formula, shuffled, by="a", weights="w").table
    assert_allclose(table[["observed", "predicted"]], totals(by_formula.fittedvalues, "a"))
    assert len(hc.balance_property(by_formula, DATA.assign(x=DATA["x"] > 3), by="x").table) == 2
    by_arrays = sm.GLM(DATA["y"].to_numpy(), np.ones(len(DATA)), family=family).fit()
    assert hc.balance_property(by_arrays, DATA, by="a").holds
    with pytest.warns(hc.HiercredWarning, match="nothing shows"):
        hc.balance_property(by_arrays, shuffled, by="a")
    with pytest.raises(hc.HiercredError, match="MNLogit is not supported"):
        hc.balance_property(smf.mnlogit("t ~ x", DATA).fit(disp=False))


def test_a_fit_without_random_terms():
    fit = hc.glm("y ~ x", DATA, weights="w", power=2, balance=False)
    balance = hc.balance_property(fit)
    assert balance.observed == pytest.approx(DATA["w"] @ DATA["y"])
    assert balance.predicted == pytest.approx(DATA["w"] @ fit.fittedvalues)
    assert not balance.holds


@pytest.mark.parametrize("library", [pd.DataFrame, lambda d: pl.from_pandas(d).lazy()])
def test_bins_at_given_edges_lose_no_row(library):
    fit = hc.glm("y ~ area", DATA, weights="w", power=1)
    table = hc.balance_property(fit, library(DATA), by=["area", "t"], bins=[3, 5, 8]).table
    band = pd.cut(DATA["t"], [-np.inf, 3, 5, 8, np.inf], right=False)
    expected = totals(fit.fittedvalues, ["area", band.astype(object)])
    assert table.index.tolist() == expected.index.tolist()
    assert_allclose(table[["observed", "predicted"]], expected)


@given(st.lists(st.tuples(st.integers(-9, 9), st.floats(0.1, 5)), min_size=1), st.integers(1, 8))
def test_a_number_of_bins_shares_out_the_weight(rows, bins):
    data = pd.DataFrame(rows, columns=["x", "w"]).assign(y=1.0)
    table = hc.balance_property("y", data, by="x", bins=bins, response="y", weights="w").table
    assert len(table) <= bins
    inside = [data["w"][[x in band for x in data["x"]]].sum() for band in table.index]
    assert_allclose(table["weight"], inside)
    assert sum(inside) == pytest.approx(data["w"].sum())
    assert max(inside) <= sum(inside) / bins + data.groupby("x")["w"].sum().max() + 1e-9


@pytest.mark.parametrize(
    ("by", "bins"), [("area", 3), (None, 3), ("x", 0), ("x", 2.5), ("x", [3, 2]), ("x", "auto")]
)
def test_bad_bins(by, bins):
    with pytest.raises(hc.HiercredError, match="bins"):
        hc.balance_property("y", DATA, by=by, bins=bins, response="y")


@pytest.mark.parametrize("name", ["weight", "observed", "ratio"])
def test_a_column_may_be_named_like_one_of_the_tables(name):
    fit = hc.glm("y ~ x", DATA, weights="w", power=1)
    table = hc.balance_property(fit, DATA.assign(**{name: DATA["t"]}), by=name).table.reset_index()
    assert table[f"{name} (level)"].tolist() == list(range(1, 9))
    assert_allclose(table[["observed", "predicted"]], totals(fit.fittedvalues, "t"))
