"""Which columns a search takes: the dot, select=, and leaks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.interactions import portfolio
from tests.trial_books import TRIALS, error, wide_table

WIDE = wide_table(np.random.default_rng(0), 20_000, useless=6).drop(columns="truth")
LOSSES = portfolio(0, 1.5).drop(columns="truth")
HAS_CLAIM = LOSSES["y"] > 0
COIN = np.random.default_rng(1).random(len(LOSSES))


def search(formula, data=WIDE, **options):
    return hc.search(formula, data, **{"weights": "w", "power": 1, **options})


def used(fit):
    return set(fit._record.predictor.formula.columns) - {"y"}


def test_a_dot_keeps_the_columns_that_the_data_support():
    fit = search("y ~ .")
    assert fit.formula == "y ~ s(age, tail=20) + shrink(area)"
    assert list(fit.left_out) == ["column", "reason", "evidence"]
    assert fit.left_out["column"].tolist() == [f"noise{j}" for j in range(6)]
    assert fit.left_out["evidence"].max() < 0.5 + np.log(8 / 3)
    assert "Columns that the search left out" in str(fit.summary())
    again = hc.glm(fit.formula, WIDE, weights="w", power=1)
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-9)
    assert again.left_out is None and search("y ~ age + area").left_out.empty


@pytest.mark.parametrize(
    ("formula", "select", "columns"),
    [
        ("y ~ . - area - (noise0 + noise1)", None, {"age"}),
        ("y ~ noise1 + .", None, {"noise1", "age", "area"}),
        ("y ~ noise1 + .", True, {"age", "area"}),
        ("y ~ s(noise1) + log(age) + .", True, {"noise1", "age", "area"}),
        ("y ~ noise1 + age", True, {"age"}),
        ("y ~ noise1", True, set()),
        ("y ~ .", False, set(WIDE) - {"y", "w"}),
    ],
)
def test_named_columns_stay_unless_select_says_otherwise(formula, select, columns):
    with quietly(hc.HiercredWarning):
        fit = search(formula, select=select)
    assert used(fit) == columns and "." not in fit.formula


def test_a_number_has_at_least_the_evidence_of_a_line_in_its_rank():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"x": rng.lognormal(0, 3, 4000), "z": rng.random(4000), "w": 1.0})
    rank = book["x"].rank(pct=True)
    book["y"] = rng.poisson(0.2 * np.exp(0.1 * rank))
    with quietly(hc.HiercredWarning):
        evidence = search("y ~ .", book).left_out.set_index("column")["evidence"]["x"]
    square = (len(book) - 1) * rank.corr(book["y"]) ** 2
    assert square > 1 and evidence >= (square - 1 - np.log(square)) / 2 - 1e-6


def test_useless_named_columns_get_one_warning_that_names_select():
    book, quotes = TRIALS["thin_peril"].book(), TRIALS["thin_peril"].quotes()
    formula = "y ~ " + " + ".join(book.filter(like="noise"))
    with pytest.warns(hc.HiercredWarning, match="do not support 'noise.*select=True") as caught:
        named = search(formula, book, power=2)
    assert len(caught) == 1
    with quietly(hc.HiercredWarning):
        selected = search(formula, book, power=2, select=True)
        assert error(selected.predict(quotes), quotes) < error(named.predict(quotes), quotes) / 2


@pytest.mark.parametrize("start", range(0, 120, 20))
def test_a_handful_of_claims_gives_nearly_flat_prices(start):
    cars = hc.datasets.motor()
    rows = pd.concat([cars[start : start + 19], cars[cars["loss"] > 0].iloc[[start]]])
    with quietly(hc.HiercredWarning):
        fit = hc.search("loss_cost ~ driver_age + area", rows, weights="exposure", power=1.5)
    assert fit.fittedvalues.max() < 3 * fit.fittedvalues.min()


def test_a_plain_fit_that_passes_through_its_one_claim_warns():
    with pytest.warns(hc.HiercredWarning, match="on 1 row with claims, so their relativities"):
        formula, rows = "loss_cost ~ shrink(driver_age) + shrink(area)", hc.datasets.motor()[:20]
        hc.glm(formula, rows, weights="exposure", power=1.5)


def test_a_dot_leaves_out_what_would_be_refused_with_one_warning():
    day = pd.Timestamp("2020") + pd.to_timedelta(WIDE.index % 300, "D")
    unusable = {
        "policy": ("an identifier", "P" + WIDE.index.astype(str)),
        "start": ("dates", day),
        "end": ("dates", pd.Series(day.strftime("%Y-%m-%d")).mask(WIDE.index % 2 == 0)),
        "claim_type": ("a leak of the response", pd.Series("glass", WIDE.index).where(WIDE.y > 0)),
        "price": ("numbers as text", WIDE["noise1"].astype(str) + ",5"),
        "ratio": ("infinite values", np.where(WIDE.index == 3, np.inf, WIDE["noise1"])),
        "tags": ("neither numbers nor labels", [[1]] * len(WIDE)),
        "country": ("constant", "BE"),
        "nothing": ("constant", np.nan),
        "zone": ("it repeats area", WIDE["area"].str.lower()),
    }
    book = WIDE.assign(**{name: column for name, (_, column) in unusable.items()})
    with pytest.warns(hc.HiercredWarning, match="'policy' .an identifier., 'start'") as caught:
        fit = search("y ~ .", book)
    assert len(caught) == 1 and fit.formula == search("y ~ .").formula
    reasons = fit.left_out.set_index("column")["reason"]
    assert {name: reasons[name] for name in unusable} == {n: r for n, (r, _) in unusable.items()}
    fit.save("fit.json")
    pd.testing.assert_frame_equal(hc.load("fit.json").left_out, fit.left_out)


def test_blanks_in_a_dot_are_refused_a_level_or_dropped_only_where_they_matter():
    book = WIDE.assign(noise1=WIDE["noise1"].mask(WIDE.index % 3 == 0))
    book["age"] = book["age"].mask(WIDE.index % 50 == 1)
    with pytest.raises(hc.DataError, match='missing="level"'):
        search("y ~ .", book)
    for missing in ("level", "drop"):
        with quietly(hc.HiercredWarning):
            fit = search("y ~ .", book, missing=missing)
            again = hc.glm(fit.formula, book, weights="w", power=1, missing=missing)
        assert used(fit) == {"age", "area"} and fit.nobs == again.nobs >= 19_600
        assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-9)


def test_a_refit_offers_the_same_columns_again_and_no_new_ones():
    fit = search("y ~ . - noise0")
    fit.save("fit.json")
    other = WIDE.assign(price=fit.fittedvalues, noise1=WIDE["age"], age=WIDE["noise1"])
    assert used(hc.load("fit.json").refit(other)) == {"noise1", "area"}
    by_array = fit.refit(WIDE, weights=WIDE["w"].to_numpy())
    assert "w" not in by_array.left_out["column"].tolist()


def test_a_dot_takes_odd_names_any_number_of_columns_and_other_tables():
    polars = pytest.importorskip("polars")
    book = wide_table(np.random.default_rng(0), 20_000, useless=60).drop(columns="truth")
    book = book.rename(columns={"age": "driver's age"})
    assert used(search("y ~ .", polars.from_pandas(book))) >= {"driver's age", "area"}
    with pytest.raises(hc.FormulaError, match="at most 50 columns"):
        search("y ~ .", book, select=False)


def test_the_cap_of_a_dot_is_that_of_the_formula_that_it_found():
    book = TRIALS["trucks"].book().drop(columns=["truth", "size"])
    book["colour"] = np.array(["red", "blue", "green"])[book.index % 3]
    fit = search("y ~ .", book, power=1.6)
    again = hc.glm(fit.formula, book, weights="w", power=1.6, cap="auto")
    assert "colour" not in used(fit) and fit.caps(book).nunique() > 1
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-9)


@settings(max_examples=5)
@given(st.permutations(list(WIDE)), st.integers(0, 9))
def test_the_choice_depends_on_no_order(columns, seed):
    fit = search("y ~ .", WIDE[columns].sample(frac=1, random_state=seed))
    assert_allclose(fit.fittedvalues.sort_index(), search("y ~ .").fittedvalues, rtol=1e-5)


@pytest.mark.parametrize(
    "leak",
    [
        HAS_CLAIM | (COIN < 0.02),
        HAS_CLAIM | (COIN < 0.2),
        HAS_CLAIM & (COIN < 0.1),
        LOSSES["y"] * LOSSES["w"] * COIN * (COIN > 0.4),
        np.where(HAS_CLAIM & (COIN < 0.3), "closed", np.where(COIN < 0.5, "a", "b")),
        HAS_CLAIM + COIN * 0.9,
    ],
    ids=["notified", "often notified", "reopened", "paid to date", "status", "score"],
)
def test_a_partial_leak_is_refused(leak):
    with pytest.raises(hc.DataError, match="response under another name"):
        search("y ~ area + x", LOSSES.assign(x=leak), power=1.5)


def test_a_cover_that_is_not_bought_is_priced_with_a_warning():
    book = LOSSES.assign(covered=COIN < 0.5, y=LOSSES["y"] * (COIN < 0.5))
    with pytest.warns(hc.HiercredWarning, match="'covered' has next to no claims"):
        fit = search("y ~ area + covered", book, power=1.5)
    assert fit.fittedvalues[COIN >= 0.5].max() < 0.01 * fit.fittedvalues.max()


def test_fleets_with_claims_in_every_year_are_no_leak():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"fleet": rng.random(5000) < 0.02, "w": 1.0})
    book["y"] = rng.poisson(np.where(book["fleet"], 8, 0.1))
    assert search("y ~ .", book).fittedvalues.max() == pytest.approx(8, rel=0.1)
    by_weight = book.assign(w=np.where(book["fleet"], 80.0, 1), y=lambda d: d["y"] / d["w"])
    assert search("y ~ fleet", by_weight).fittedvalues.max() < 0.12
