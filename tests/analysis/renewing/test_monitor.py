"""monitor, on simulated books whose drift is known."""

import duckdb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import hiercred as hc
from hiercred.errors import held_back
from tests.analysis.renewing.books import CUTS, READ, book, times, true_tariff
from tests.examples import every_model, portfolio


def drifted(model, data, **options):
    return hc.monitor(model, data, **READ, **options).table.query("supported")["column"].tolist()


def test_the_figures_are_plain_sums_with_poissons_limits():
    data, tariff = book(1), true_tariff()
    result = hc.monitor(tariff, data, **READ, alpha=0.1)
    sums = pd.DataFrame({"actual": data["y"], "expected": tariff.predict(data)}).mul(
        data["w"], axis=0
    )
    assert_allclose(result.overall[["actual", "expected"]], sums.sum())
    for column, key in (("area", data["area"]), ("age", np.digitize(data["age"], CUTS))):
        levels, own = result.levels(column), sums.groupby(key).sum()
        assert_allclose(levels[["actual", "expected"]], own)
        assert_allclose(levels["ratio"], own["actual"] / own["expected"])
        assert_allclose(
            levels["lower"], chi2.ppf(0.05, 2 * own["actual"]) / 2 / own["expected"], 0.01
        )
        assert_allclose(
            levels["upper"], chi2.ppf(0.95, 2 * own["actual"] + 2) / 2 / own["expected"], 0.01
        )


def test_a_shift_of_the_level_is_told_from_the_drift_of_a_column():
    higher = hc.monitor(true_tariff(), book(2, drift=lambda data: 1.3), **READ)
    assert higher.overall["lower"] > 1.2 and not higher.table["supported"].any()
    assert "above the expected" in str(higher)
    result = hc.monitor(true_tariff(), book(2, drift=times(1.5, "area == 'C'")), **READ)
    assert result.table["supported"].tolist() == [True, False, False]
    assert result.table["column"][0] == "area" and "Where area departs most" in result._repr_html_()
    assert result.levels("area")["ratio"].idxmax() == "C"


@pytest.mark.parametrize("options", [{}, {"tail": 1.5}, {"tail": 1, "trucks": 30}])
def test_sound_books_are_seldom_flagged_and_drift_is_found(options):
    tariff = true_tariff(options.get("trucks", 1.0))
    assert sum(bool(drifted(tariff, book(seed, 12_000, **options))) for seed in range(20)) <= 2
    for query, column in (("age < 25", "age"), ("kind == 'truck'", "kind")):
        assert drifted(tariff, book(0, drift=times(3, query), **options)) == [column]


def test_a_giant_claim_raises_no_alarm_and_hides_none():
    for drift, found in ((None, []), (times(2, "area == 'C'"), ["area"])):
        data = book(3, drift=drift, tail=1)
        data.loc[data.query("kind == 'truck' and area == 'A'").index[0], "y"] = 1e5
        result = hc.monitor(true_tariff(), data, **READ)
        assert result.table.query("supported")["column"].tolist() == found
        assert result.levels("kind").loc["truck", "lower"] < 1


def test_the_years_of_one_policy_are_one_piece_of_evidence():
    def panel(seed):
        rng, policies = np.random.default_rng(seed), book(seed, 1_000)
        own = np.repeat(10 * policies["truth"].to_numpy() * rng.gamma(1, 1, 1_000), 6)
        return policies.loc[policies.index.repeat(6)].assign(w=1.0, y=rng.poisson(own))

    tariff = true_tariff(town=pd.DataFrame({"from": [None], "to": [None], "relativity": [10.0]}))
    assert sum(bool(drifted(tariff, panel(seed))) for seed in range(20)) <= 3


def test_one_city_with_a_risk_of_its_own_raises_no_alarm():
    def towns(seed):
        rng, data = np.random.default_rng(seed), book(seed, 600)
        w = rng.lognormal(6, 1.7, 600)
        return data.assign(w=w, y=rng.poisson(w * data["truth"] * rng.gamma(4, 1 / 4, 600)) / w)

    assert sum(bool(drifted(true_tariff(), towns(seed))) for seed in range(20)) <= 3


def test_the_error_of_a_fit_on_few_rows_is_no_drift():
    flags = 0
    for seed in range(10):
        fit = hc.glm("y ~ area + s(age)", book(seed, 3_000), weights="w", power=1)
        flags += bool(drifted(fit, book(100 + seed, 20_000)))
    assert flags <= 2


def test_further_columns_may_have_blanks_and_dates():
    data = book(4, drift=times(2, "broker == 'p'"))
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(data.index % 365, "D")
    data = data.assign(broker=data["broker"].mask(data["broker"] == "p"), day=days)
    result = hc.monitor(true_tariff(), data, columns=["broker", "day", "area"], **READ)
    assert result.table.query("supported")["column"].tolist() == ["broker"]
    assert (
        result.levels("broker")["ratio"].idxmax() is hc.MISSING and len(result.levels("day")) == 12
    )
    figure = result.plot()
    assert_allclose(
        figure.axes[0].collections[1].get_offsets()[:, 1], result.levels("broker")["ratio"]
    )
    plt.close(figure)


def raw_book(seed):
    policies, claims = hc.simulate.extracts(8_000, 2, seed=seed)
    dated = {"date": "date", "period": ("start", "end"), "claim": "claim", "peril": "peril"}
    return hc.attach_claims(policies, claims, on="policy", amount="paid", **dated)


@pytest.fixture(scope="module")
def raw_fit():
    terms = "area + s(mileage) + shrink(second_age, special=0, k=4) + (1 | region)"
    with held_back():
        return hc.glmc(
            f"I(loss / exposure) ~ {terms}",
            raw_book(1),
            weights="exposure",
            power=1.5,
            missing="level",
        )


@pytest.mark.parametrize("lazy", [lambda data: pl.from_pandas(data).lazy(), duckdb.from_df])
def test_a_lazy_source_gives_what_its_rows_give(lazy, raw_fit):
    data = raw_book(2)
    for model in (raw_fit, hc.Tariff.from_fits(raw_fit, raw_book(1))):
        with held_back():
            rows, cells = (hc.monitor(model, each, columns=["year"]) for each in (data, lazy(data)))
        pd.testing.assert_frame_equal(cells.table, rows.table, rtol=1e-6)
        for column in rows.table["column"]:
            pd.testing.assert_frame_equal(cells.levels(column), rows.levels(column), rtol=1e-6)
        assert rows.levels("mileage").index[-1] is hc.MISSING
        assert rows.levels("second_age").index[-1] == 0


def test_a_premium_is_judged_by_its_risk_alone():
    cars = hc.simulate.perils(20_000, seed=1)
    fits = {
        p: hc.glm(f"{p} ~ area", cars, weights="exposure", power=1.5) for p in ("damage", "theft")
    }
    perils = {peril: hc.Tariff.from_fits(fit, cars) for peril, fit in fits.items()}
    premium = hc.Premium(perils, fixed=200, variable=0.2, current="last_premium", limits=(0, 0.01))
    result = hc.monitor(premium, cars.drop(columns="last_premium"))
    assert result.overall["actual"] == pytest.approx(cars.eval("exposure * (damage + theft)").sum())
    assert result.overall["ratio"] == pytest.approx(1) and not result.table["supported"].any()


def test_an_offset_is_no_column_and_counts_the_exposure_once():
    data = book(5).assign(claims=lambda d: (d["y"] * d["w"]).round())
    fit = hc.glm("claims ~ area + offset(log(w))", data, power=1)
    for model in (fit, hc.Tariff.from_fits(fit, data)):
        for read in ({}, {"response": "I(claims / w)", "weights": "w"}):
            result = hc.monitor(model, data, **read)
            assert result.table["column"].tolist() == ["area"]
            assert_allclose(result.overall[["actual", "expected"]], data["claims"].sum())


@every_model
def test_every_model_finds_a_doubled_level(model):
    data = portfolio()
    with held_back():
        fit = model.fit(data)
        assert not hc.monitor(fit, data).table["supported"].any()
        table = hc.monitor(fit, data.assign(y=data["y"] * times(2, "a < 'a03'")(data))).table
    assert table["column"][0] == "a" and table["supported"][0]


def test_refusals():
    data, tariff = book(6, 500), true_tariff()
    for call, message in (
        (lambda: hc.monitor("truth", data), "takes a Fit, a Tariff or a Premium"),
        (lambda: hc.monitor(tariff, data), "Pass response="),
        (lambda: hc.monitor(tariff, data.assign(y=0.0), **READ), "no losses"),
        (lambda: hc.monitor(tariff, data, columns=["y"], **READ), "part of the response"),
        (lambda: hc.monitor(tariff, data, columns=["brokr"], **READ), "Did you mean 'broker'"),
        (lambda: hc.monitor(tariff, data, **READ).levels("broker"), "was not monitored"),
        (lambda: hc.monitor(true_tariff(0.0), data.assign(y=1.0), **READ), "zero beside a loss"),
    ):
        with pytest.raises(hc.HiercredError, match=message):
            call()


def test_a_binomial_fit_is_monitored_at_low_and_high_chances():
    def lapses(seed, shift=0.0):
        data = book(seed, 6_000)
        logit = (data["age"] - 45) / 12 + (data["area"] == "B") + shift * (data["area"] == "C")
        chance = 1 / (1 + np.exp(-logit))
        return data.assign(y=1.0 * (np.random.default_rng([seed, 1]).random(6_000) < chance))

    fit = hc.glm("y ~ age + area", pd.concat(map(lapses, range(50, 60))), family="binomial")
    assert sum(hc.monitor(fit, lapses(seed)).table["supported"].any() for seed in range(20)) <= 2
    assert hc.monitor(fit, lapses(0, 0.7)).table.query("supported")["column"].tolist() == ["area"]


def test_a_level_with_only_a_recovery_has_the_limits_of_no_claims_less_that_amount():
    data = book(1)
    data.loc[:39, ["broker", "w", "y"]] = "new", 1.0, 0.0
    data.loc[0, "y"] = -2.0
    line = hc.monitor(true_tariff(), data, columns=["broker"], **READ).levels("broker").loc["new"]
    limits = line[["lower", "upper"]] * line["expected"]
    assert_allclose(limits, [-2, chi2.ppf(0.975, 2) / 2 - 2], atol=0.3)
