"""`search` on simulated portfolios with a known truth."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly
from tests.interactions import FORMULA, added, portfolio

DATA = portfolio(0, 1.5, strength=1.0)


def search(formula=FORMULA, data=DATA, **options):
    return hc.search(formula, data, **{"weights": "w", "power": 1.5, **options})


@cache
def found():
    return search()


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_clear_interaction_is_found_and_a_false_one_seldom(power):
    seeds = range(10)
    assert sum(bool(added(seed, power, 0.0)) for seed in seeds) <= 1
    assert sum("shrink(age, area)" in added(seed, power, 1.0) for seed in seeds) >= 9


def test_the_found_model_is_nearer_the_truth_than_the_one_without_pairs():
    def error(fit):
        return np.std(np.log(fit.fittedvalues / DATA["truth"]))

    plain = search(pairs=False)
    assert plain.selection.empty and list(plain.selection) == ["term", "evidence", "edf"]
    assert error(found()) < 0.8 * error(plain)


def test_a_value_that_stands_out_gets_its_own_relativity():
    data = portfolio(1, 1, rows=30_000)
    fit = search(data=data.assign(y=data["y"] * np.where(data["age"] % 9 == 0, 2, 1)), power=1)
    assert fit.selection["term"].tolist() == ["shrink(factor(age))"]


def test_the_formula_is_an_ordinary_one_that_gives_the_same_prices():
    fit = found()
    assert fit.formula == (
        "y ~ s(age, tail=20) + s(value, tail=20) + shrink(area) + shrink(fuel) + shrink(age, area)"
    )
    again = hc.glm(fit.formula, DATA, weights="w", power=1.5, cap="auto")
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-6)
    assert (again.selection, again.cap) == (None, fit.cap) and hc.balance_property(fit).holds
    assert fit.selection["edf"].tolist() == [fit.edf["shrink(age, area)"]]


def test_a_large_search_starts_its_last_fit_warm_and_ends_at_the_same_prices():
    data = portfolio(3, 1, strength=0.5, rows=60_000)
    fit = search(data=data, power=1)
    again = hc.glm(fit.formula, data, weights="w", power=1)
    assert "shrink(age, area)" in fit.formula and fit.iterations < again.iterations
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-6)


def test_other_terms_stay_as_written_and_a_small_grouping_can_interact():
    data = DATA.rename(columns={"age": "driver age"})
    with quietly():
        fit = search(
            "y ~ (`driver age` + w) + log(value)*fuel + (1 | area) + (1|fleet)", data, folds=None
        )
        again = hc.glmc(fit.formula, data, weights="w", power=1.5, method="cv", cap="auto")
    assert fit.formula == (
        "y ~ s(`driver age`, tail=20) + s(w, tail=20) + log(value)*fuel + (1 | area) + (1|fleet)"
        " + shrink(area, `driver age`)"
    )
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-12)


def test_pairs_may_list_the_columns_that_interact():
    assert search(pairs=["age", "fuel"]).selection.empty
    assert search(pairs=("area", "age")).formula == found().formula


def test_it_depends_on_no_order_and_no_unit():
    other = DATA.assign(age=DATA["age"] * 12, value=DATA["value"] / 1000, y=DATA["y"] * 1.1)
    other = other.assign(w=other["w"] * 365).sample(frac=1, random_state=1).iloc[:, ::-1]
    fit = search("y ~ fuel + area + value + age", other)
    pd.testing.assert_frame_equal(fit.selection, found().selection, rtol=1e-4)
    assert_allclose(fit.fittedvalues.sort_index(), 1.1 * found().fittedvalues, rtol=1e-5)
    assert search().fittedvalues.equals(found().fittedvalues)


def test_a_refit_searches_again_also_after_loading():
    fit = search(pairs=["age", "area"])
    fit.save("fit.json")
    loaded = hc.load("fit.json")
    pd.testing.assert_frame_equal(loaded.selection, fit.selection)
    assert str(loaded.summary()) == str(fit.summary())
    assert "shrink(age, area)" not in loaded.refit(portfolio(1, 1.5)).formula
    assert loaded.refit(DATA).formula == fit.formula


def test_the_summary_says_what_was_added_and_why():
    summary = " ".join(str(found().summary()).split())
    assert "Terms that the search added" in summary and "optimistic" in summary
    assert f"{found().selection.loc[0, 'evidence']:.1f}"[:3] in summary


def test_the_power_may_be_estimated_and_the_data_come_from_polars():
    polars = pytest.importorskip("polars")
    fit = search(data=polars.from_pandas(DATA), power="estimate", cap=None)
    assert fit.formula == found().formula and fit.power == pytest.approx(1.5, abs=0.03)
    with pytest.raises(hc.DataError, match=r"lazy source.*sample.*fit\.formula"):
        search(data=polars.from_pandas(DATA).lazy())


def test_an_offset_and_weights_find_the_same_model_for_counts():
    data = portfolio(0, 1, strength=1.0)
    counts = FORMULA.replace("y", "I(y * w)", 1) + " + offset(log(w))"
    by_offset, by_weights = search(counts, data, weights=None, power=1), search(data=data, power=1)
    assert by_offset.selection["term"].tolist() == by_weights.selection["term"].tolist()
    assert_allclose(by_offset.fittedvalues / data["w"], by_weights.fittedvalues, rtol=0.15)


def test_a_table_of_sums_is_not_given_a_cell_for_each_row():
    sums = DATA.groupby(["area", "fleet"], as_index=False)[["y", "w"]].mean()
    fit = search("y ~ area + fleet", sums[sums["fleet"] < 8])
    assert hc.add1(fit, sums[sums["fleet"] < 8])["term"].tolist() == ["shrink(factor(fleet))"]


def test_a_bare_factor_with_very_many_levels_becomes_a_random_term():
    with quietly():
        fit = search("y ~ area + model", DATA.assign(model="m" + (DATA.index % 400).astype(str)))
    assert fit.formula == "y ~ shrink(area) + (1 | model)"


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (DATA.index * 7 + 1000, "looks like an identifier"),
        ("P" + DATA.index.astype(str), "looks like an identifier"),
        (DATA["y"] * DATA["w"], "response under another name"),
        (np.where(DATA["y"] > 0, "claim", "none"), "response under another name"),
        (DATA["age"].mask(DATA.index == 3), r'missing in 1 row.*missing="drop"'),
        (DATA["value"].astype(str), "should hold numbers"),
        (pd.Timestamp("2020") + pd.to_timedelta(DATA["age"], "D"), r"as\.numeric\(x\)"),
    ],
    ids=["number", "code", "loss", "flag", "missing", "text", "date"],
)
def test_a_column_that_cannot_rate_is_refused(column, message):
    with pytest.raises(hc.DataError, match=message):
        search("y ~ area + x", DATA.assign(x=column))


def test_a_severity_under_another_name_is_refused():
    data = portfolio(0, 2).assign(x=lambda d: np.log(d["y"]))
    with pytest.raises(hc.DataError, match="response under another name"):
        search("y ~ area + x", data, power=2)


def test_missing_rows_are_dropped_on_request_with_one_warning():
    data = DATA.assign(age=DATA["age"].mask(DATA.index < 3))
    with pytest.warns(hc.HiercredWarning, match="Dropped 3 rows") as caught:
        fit = search(data=data, missing="drop")
    assert len(caught) == 1
    assert_allclose(fit.fittedvalues[3:], search(data=DATA[3:]).fittedvalues, rtol=1e-7)


def test_a_constant_is_left_out_with_a_warning():
    with pytest.warns(hc.HiercredWarning, match="left out constant columns: 'c', 'd'"):
        fit = search("y ~ c + d", DATA.assign(c=1, d="all"))
    assert fit.formula == "y ~ 1" and "constant" in str(fit.summary())


def test_too_few_claims_give_a_table_in_the_place_of_a_curve():
    with pytest.warns(hc.HiercredWarning, match="too few claims for a curve of 'age'"):
        assert search("y ~ age", DATA[:100]).formula == "y ~ shrink(age)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": "age"}, "True, False or a list"),
        ({"pairs": ["age", "aera"]}, "Did you mean 'area'"),
        ({"pairs": [("age", "area")]}, "columns that may interact"),
        ({"folds": "fleet"}, "the formula has none"),
        ({"cap": "none"}, "cap must be"),
        ({"formula": "y ~ 0 + age"}, "without an intercept"),
        ({"formula": "y ~ (age | fleet)"}, "random slopes"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(hc.HiercredError, match=message):
        search(**options)


def test_a_hundred_columns_are_refused_before_any_row_is_read():
    names = [f"x{number}" for number in range(100)]
    data = pd.DataFrame(np.nan, range(3), ["y", "w", *names])
    with pytest.raises(hc.FormulaError, match="at most 50 columns, and the formula has 100"):
        search("y ~ " + " + ".join(names), data)


def test_memory_grows_in_proportion_to_the_rows():
    def peak(rows):
        data = portfolio(0, 1, 1.0, rows)
        tracemalloc.start()
        try:
            search(data=data, power=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    found()  # the imports
    small, large = peak(20_000), peak(80_000)
    assert large < 4.4 * small and large < 1000 * 80_000
