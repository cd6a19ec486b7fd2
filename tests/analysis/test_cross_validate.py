import pickle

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
    data = DATA.assign(current=37.0, w=DATA["w"].mask(DATA.index == 7, 0))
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
        ({"groups": "b", "folds": 6}, "from 2 to 5"),
        ({"groups": "a", "folds": "half"}, "some groups have rows with several"),
        ({"groups": DATA["a"]}, "must name a column"),
        ({"groups": "a", "data": DATA.assign(a=None)}, "group 'a' is missing"),
        ({"groups": "a", "data": DATA.assign(a=1)}, "one value"),
        ({"forward": True}, "orders the rows in time"),
        ({"forward": "yes"}, "True or False"),
        ({"forward": True, "folds": "area"}, "order in time"),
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


def test_groups_stay_in_one_fold_and_count_once_in_the_error():
    flat = hc.glm("y ~ 1", DATA, weights="w", power=1.5)
    result = hc.cross_validate({"flat": flat, "glm": PLAIN}, DATA, groups="a", folds=4)
    by_group = result.folds.groupby(DATA["a"])
    assert (by_group.nunique() == 1).all()
    assert by_group.first().value_counts().tolist() == [3] * 4
    assert_allclose(result.premiums["glm"], by_hand(PLAIN.refit, DATA, result.folds))
    shuffled = hc.cross_validate(PLAIN, DATA.sample(frac=1, random_state=0), groups="a", folds=4)
    assert shuffled.folds.sort_index().equals(result.folds)
    assert not hc.cross_validate(PLAIN, DATA, groups="a", folds=4, seed=1).folds.equals(
        result.folds
    )

    y, w, roots = DATA["y"], DATA["w"], np.sqrt(result.premiums)
    first, second = (4 * w * (np.sqrt(y) - root) ** 2 / root for _, root in roots.items())
    saved = 100 * (first - second).groupby(DATA["a"]).sum() / first.sum()
    assert result.scores.loc["glm", "gain_se"] == pytest.approx(saved.std(ddof=0) * np.sqrt(12))


@pytest.mark.parametrize(
    "period",
    [
        lambda t: t,
        lambda t: t.map("2024-{:02d}".format),
        lambda t: pd.to_datetime(t, unit="D"),
        lambda t: pd.Categorical(t, range(8, 0, -1)),
        lambda t: pd.Categorical.from_codes(t - 1, list("hgfedcba"), ordered=True),
    ],
    ids=["numbers", "text", "dates", "category", "ordered"],
)
def test_going_forward_each_period_is_priced_from_the_earlier_ones(period):
    data = DATA.assign(when=period(DATA["t"]))
    result = hc.cross_validate(PLAIN, data, folds="when", forward=True)
    parts = [PLAIN.refit(data[data["t"] < t]).predict(data[data["t"] == t]) for t in range(2, 9)]
    expected = pd.concat(parts).reindex(data.index)
    assert_allclose(result.premiums["glm"], expected)
    later = data[data["t"] > 1]
    deviance = mean_tweedie_deviance(
        later["y"], expected.dropna(), sample_weight=later["w"], power=1.5
    )
    assert result.scores.loc["glm", "deviance"] == pytest.approx(deviance)
    assert result.unpriced == 0
    again = hc.compare(result.premiums, data, response="y", weights="w", power=1.5)
    assert_allclose(again.scores, result.scores)


def test_going_forward_the_scores_start_once_there_is_enough_to_fit():
    fit = hc.hierarchical("y ~ (1 | a:b)", DATA, weights="w")
    with pytest.warns(hc.HiercredWarning) as caught:
        result = hc.cross_validate(fit, DATA, folds="t", forward=True)
    assert "in 1 of 7 folds: The earlier folds are too few to fit" in str(caught[0].message)
    assert result.premiums["hierarchical"].isna().equals(DATA["t"] <= 2)
    assert (result.unpriced, len(caught)) == (60, 1)


def test_rows_are_ranked_within_their_fold():
    flat = hc.glm("y ~ 1", DATA, weights="w", power=1.5)
    result = hc.cross_validate({"flat": flat, "glm": PLAIN}, DATA, folds="a")
    ginis, losses = [], (DATA["w"] * DATA["y"]).groupby(DATA["a"]).sum()
    for _, rows in DATA.assign(p=result.premiums["glm"]).groupby("a"):
        pairs = np.outer(rows["w"] * rows["y"], rows["w"]) * np.sign(
            np.subtract.outer(*[rows["p"].to_numpy()] * 2)
        )
        ginis.append(pairs.sum() / (rows["w"] @ rows["y"]) / rows["w"].sum())
    assert_allclose(result.scores["gini"], [0, np.average(ginis, weights=losses)], atol=1e-12)

    options = {"response": "y", "weights": "w"}
    observed, _ = hc.plot_lift(result.premiums["flat"], DATA, **options).axes[0].lines
    assert_allclose(observed.get_ydata(), [np.average(DATA["y"], weights=DATA["w"])])
    curves = hc.plot_lorenz(result.premiums, DATA, **options).axes[0].lines[1:]
    areas = [np.diff(x) @ (y[1:] + y[:-1]) for x, y in (curve.get_data() for curve in curves)]
    assert_allclose(1 - np.array(areas), result.scores["gini"], atol=1e-4)


def test_the_premiums_are_still_an_ordinary_table():
    premiums = hc.cross_validate(PLAIN, DATA, folds=2).premiums
    premiums.to_parquet("premiums.parquet")
    copies = [pd.read_parquet("premiums.parquet"), pickle.loads(pickle.dumps(premiums))]
    assert pd.concat([premiums, *copies, DATA], axis=1).shape == (480, 3 + DATA.shape[1])


def test_new_groups_at_the_median_are_warned_of_as_in_predict():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) % 60})
    data["y"] = rng.poisson(3 * np.exp(rng.normal(0, 1, 60))[data["g"]])
    fit = hc.glmm("y ~ (1 | g)", data, power=1, approximation="laplace")
    with pytest.warns(hc.HiercredWarning, match="in 3 of 3 folds.*median.*under-priced") as caught:
        hc.cross_validate(fit, data, groups="g", folds=3)
    assert len(caught) == 1
    assert "median" not in str(hc.cross_validate(fit, data, folds=3))
