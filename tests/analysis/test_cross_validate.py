import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.metrics import mean_tweedie_deviance

import hiercred as hc
from tests.examples import every_model, portfolio, quietly

DATA = portfolio().assign(half=lambda d: (d["t"] > 4) * 1)
PLAIN = hc.glm("y ~ area + x", DATA, weights="w", power=1.5)


def by_hand(fit_to, data, fold):
    parts = [fit_to(data[fold != k]).predict(data[fold == k]) for k in fold.unique()]
    return pd.concat(parts).loc[data.index]


@every_model
def test_each_row_is_priced_by_a_fit_to_the_other_folds(model):
    with quietly(hc.HiercredWarning):
        result = hc.cross_validate({"fit": model.fit(DATA)}, DATA, folds="half", power=0)
        expected = by_hand(model.fit, DATA, DATA["half"])
    assert_allclose(result.premiums["fit"], expected, rtol=1e-9)
    squares = np.average((DATA["y"] - expected) ** 2, weights=DATA["w"])
    assert result.scores.loc["fit", "deviance"] == pytest.approx(squares)


def test_random_folds_are_equal_in_size_and_follow_the_seed():
    data = DATA.set_axis(DATA.index[::-1] // 2)  # repeated labels, out of order
    first, again, other = (hc.cross_validate(PLAIN, data, seed=seed) for seed in (4, 4, 5))
    assert first.folds.value_counts().to_dict() == dict.fromkeys(range(5), 96)
    assert first.premiums.index.equals(data.index)
    assert first.folds.equals(again.folds)
    assert not first.folds.equals(other.folds)
    expected = by_hand(PLAIN.refit, DATA, first.folds.set_axis(DATA.index))
    assert_allclose(first.premiums["glm"], expected)
    assert_allclose(hc.cross_validate(PLAIN, pl.from_pandas(DATA), seed=4).scores, first.scores)


def test_every_kind_of_member():
    data = DATA.assign(current=30.0, w=DATA["w"].mask(DATA.index == 7, 0))
    family = sm.families.Tweedie(var_power=1.5)
    settings = {"power": 1.5, "balance": False}
    members = {
        "current": "current",
        "named": hc.glm("y ~ area", data, weights="w", **settings),
        "array": hc.glm("y ~ area", data, weights=data["w"].to_numpy(), **settings),
        "statsmodels": smf.glm("y ~ area", DATA, family=family, var_weights=DATA["w"]).fit(),
    }
    result = hc.cross_validate(members, data, folds=3)
    for name in ("array", "statsmodels"):
        assert_allclose(result.premiums[name], result.premiums["named"], rtol=1e-6)
    flat = mean_tweedie_deviance(data["y"], data["current"], sample_weight=data["w"], power=1.5)
    assert result.scores.loc["current", "deviance"] == pytest.approx(flat)
    assert_allclose(
        result.plot().axes[0].collections[1].get_offsets()[:, 0], result.scores["gain"][1:]
    )


def test_rows_that_one_fit_cannot_price_are_in_no_score():
    data = DATA.assign(area=DATA["area"].mask(DATA.index.isin([0, 2]), "island"))
    fits = {
        "flat": hc.glm("y ~ 1", data, weights="w", power=1),
        "area": hc.glm("y ~ area", data, weights="w", power=1),
        "peer": smf.glm("y ~ area", data, family=sm.families.Poisson()).fit(),
    }
    with pytest.warns(hc.HiercredWarning, match=r"2 rows \(index 0, 2\) that 'area', 'peer'"):
        result = hc.cross_validate(fits, data, folds="half")
    assert result.unpriced == 2
    assert result.premiums.isna().sum().tolist() == [0, 2, 2]
    rest = data.drop([0, 2])
    expected = hc.compare(result.premiums.dropna(), rest, response="y", weights="w", power=1)
    assert_allclose(result.scores, expected.scores)
    assert "478 rows in 2 folds" in str(result)


def test_new_groups_get_their_parents_premium_without_a_warning():
    fit = hc.hierarchical("y ~ (1 | a)", DATA, weights="w")
    premiums = hc.cross_validate(fit, DATA, folds="a").premiums["hierarchical"]
    assert_allclose(premiums[DATA["a"] == "a03"], fit.refit(DATA[DATA["a"] != "a03"]).mean)


def test_a_warning_of_the_folds_is_given_once():
    with pytest.warns(hc.ConvergenceWarning):
        hasty = hc.glm("y ~ area + x", DATA, power=2, max_iter=1)
    with pytest.warns(hc.ConvergenceWarning, match="hasty, in 5 of 5 folds") as caught:
        hc.cross_validate({"hasty": hasty}, DATA)
    assert len(caught) == 1

    twice = DATA.assign(copy=DATA["x"])
    with pytest.warns(hc.HiercredWarning, match="aliased"):
        known = hc.glm("y ~ x + copy", twice, power=2)
    assert "in 5 of 5 folds: These columns are aliased" in str(hc.cross_validate(known, twice))
    unknown = hc.glm("y ~ x + copy", DATA.assign(copy=DATA["t"]), power=2)
    with pytest.warns(hc.HiercredWarning, match="in 5 of 5 folds: These columns are aliased"):
        hc.cross_validate(unknown, twice)


def test_the_progress_bar_counts_the_refits(capsys):
    hc.cross_validate([PLAIN, PLAIN], DATA, folds=3, progress=True)
    assert "/6 " in capsys.readouterr().err
    hc.cross_validate(PLAIN, DATA, folds=2)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "from 2 to 480"),
        ({"folds": 481}, "from 2 to 480"),
        ({"folds": 2.5}, "whole number"),
        ({"folds": "hal"}, "Did you mean 'half'"),
        ({"folds": "half", "data": DATA.assign(half=1)}, "not 1"),
        ({"folds": "half", "data": DATA.assign(half=np.nan)}, "missing in 480 rows"),
        ({"folds": "area"}, "can price no row"),
        ({"folds": "half", "data": DATA.eval("y = y * half")}, "without fold 1.*zero in every row"),
        ({"seed": -1}, "seed"),
        ({"data": pl.from_pandas(DATA).lazy()}, "needs the rows"),
        ({"fits": "x", "response": "y"}, "could be refitted"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.cross_validate(**{"fits": PLAIN, "data": DATA, **keywords})


def test_a_tariff_is_scored_as_it_is():
    fit = hc.glm("y ~ area", DATA, weights="w", power=1)
    tariff = hc.Tariff.from_fits(fit, DATA, weights="w", response="y")
    in_sample = hc.compare([tariff, fit], DATA).scores
    assert_allclose(in_sample.iloc[0], in_sample.iloc[1], atol=1e-9)
    with pytest.warns(hc.HiercredWarning, match="'Tariff' is scored as it is"):
        scores = hc.cross_validate([tariff, fit], DATA).scores
    assert_allclose(scores.loc["Tariff"], in_sample.loc["Tariff"])
    assert scores.loc["glm", "gain"] < 0
