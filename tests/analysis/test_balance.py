import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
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
