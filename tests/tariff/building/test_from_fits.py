import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests import public_data
from tests.examples import for_models, portfolio, quietly
from tests.tariff.books import book, by_hand, frequency, motor_tariff, severity

BOOK = book()


def tariff_of(terms, **options):
    return hc.Tariff.from_fits(frequency(terms), BOOK, **options)


def departure(tariff, fit, data):
    return abs(tariff.predict(data) / fit.predict(data) - 1).max()


@for_models(lambda model: model.log_link and "slopes" not in model.name)
def test_every_multiplicative_model_becomes_a_tariff(model):
    data = portfolio()
    fit = model.fit(data, "area + t" if model.covariates else None)
    assert departure(hc.Tariff.from_fits(fit, data), fit, data) < 1e-13


@pytest.mark.parametrize(
    ("terms", "tables"),
    [
        ("1", []),
        ("C(area, Sum) + C(zone)", ["area", "zone"]),
        ("area * C(zone)", ["area", "zone", "area:zone"]),
        ("area * bs(age, df=4)", ["area", "age", "area:age"]),
        ("age + I(age**2) + I(age > 60) + log(age)", ["age"]),
        ("s(age) + age:zone", ["age", "age:zone"]),
        ("C(zone) + zone:age", ["zone", "zone:age"]),
        ("I(area == 'city') + C(pmin(zone, 3))", ["area", "zone"]),
        ("I(bonus <= 0.85) + I(bonus >= 0.7) + I(bonus == 1)", ["bonus"]),
        ("ifelse(log(value) > 3, 2, 1) + C(floor(4 * x)):area", ["x:area", "value"]),
        ("cut(bonus, c(0, 0.7, 0.85, 2)) + cut(age, 4)", ["bonus", "age"]),
        ("poly(age, 2) + ns(zone, df=2) + relevel(area, 'town')", ["area", "age", "zone"]),
        ("interaction(area, zone)", ["area:zone"]),
        ("I((bonus > 0.8) & (x < 0.3))", ["bonus:x"]),
        ("model + (1 | make/model)", ["model", "make", "make:model"]),
        ("model + (1 | make) + (1 | model)", ["model", "make", "model (groups)"]),
    ],
)
def test_without_banding_the_tariff_is_the_fit(terms, tables):
    with quietly():
        tariff = tariff_of(terms)
    assert list(tariff.tables) == tables
    assert departure(tariff, frequency(terms), BOOK) < 1e-12
    assert tariff.departure["largest"] < 1e-12
    again = hc.Tariff(tariff.base_rate, tariff.tables)
    assert again.predict(BOOK).equals(tariff.predict(BOOK))


def test_jumps_are_cut_where_they_happen_and_on_their_side():
    terms = "I(bonus <= 0.85) + I(bonus >= 0.7) + I(age > 60)"
    tariff = tariff_of(terms)
    assert tariff.tables["bonus"]["from"].tolist() == [-np.inf, 0.7, 0.850000001]
    assert tariff.tables["age"]["to"].tolist() == [60.0000001, np.inf]
    quotes = pd.DataFrame(
        {"bonus": [0.45, 0.6999, 0.7, 0.85, 0.8501, 1.3], "age": [20, 60, 60.5] * 2}
    )
    assert departure(tariff, frequency(terms), quotes) < 1e-13
    assert tariff.predict(quotes.astype("float32")).equals(tariff.predict(quotes))


def test_a_step_that_the_data_do_not_reach_is_in_the_table():
    fit = frequency("I(age > 60) + cut(bonus, c(0, 0.7, 0.85, 2))")
    assert (
        departure(hc.Tariff.from_fits(fit, BOOK.query("age < 40 and bonus > 1")), fit, BOOK) < 1e-13
    )


@pytest.mark.parametrize(
    "terms",
    [
        "log(value) + bs(x, df=5) + bonus",
        "s(value) + s(x, shape='increasing') + area:bonus",
        "value + I(value > 20) + pmin(x, 0.4)",
        "s(x, bonus) + log(value)",
        "x:bonus + age",
    ],
)
def test_bands_stay_within_half_a_percent_between_the_rows_too(terms):
    tariff, rng = tariff_of(terms), np.random.default_rng(0)
    ends = {name: BOOK[name].agg(["min", "max"]) for name in ("value", "x", "bonus")}
    quotes = BOOK.assign(**{name: rng.uniform(*pair, len(BOOK)) for name, pair in ends.items()})
    assert 1e-5 < departure(tariff, frequency(terms), quotes) < 0.005
    assert tariff.departure["largest"] == pytest.approx(departure(tariff, frequency(terms), BOOK))
    assert tariff.departure["largest"] < 0.005


def test_a_wide_range_of_whole_numbers_gets_whole_cuts():
    data = BOOK.assign(price=(1000 * BOOK["value"]).round())
    fit = hc.glm(
        "frequency ~ log(price) + bonus:I(price > 9000)", data, weights="exposure", power=1
    )
    tariff = hc.Tariff.from_fits(fit, data)
    assert (tariff.tables["price"]["from"][1:] % 1 == 0).all()
    assert set(tariff.tables["bonus:price"]["price_from"]) == {-np.inf, 9000.00001}
    assert departure(tariff, fit, data) < 0.005


def test_a_term_that_no_grid_can_follow_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match="depart from the fits by"):
        tariff_of("I(x > value / 30)")


def test_parts_multiply_and_the_load_restores_the_uncapped_losses():
    tariff = motor_tariff()
    product = frequency().predict(BOOK) * severity().predict(BOOK)
    premiums = tariff.predict(BOOK)
    assert_allclose(premiums, tariff.load * product, rtol=0.005)
    assert BOOK["exposure"] @ premiums == pytest.approx(BOOK["loss"].sum(), rel=1e-12)
    unloaded = hc.Tariff.from_fits({"frequency": frequency(), "severity": severity()}, BOOK)
    assert_allclose(premiums, tariff.load * unloaded.predict(BOOK), rtol=1e-13)
    assert tariff.load > 1.01
    for table in tariff.tables.values():
        parts = table.filter(["frequency", "severity"])
        assert_allclose(parts.prod(axis=1), table["relativity"], rtol=1e-12)
        assert table["exposure"].sum() == pytest.approx(BOOK["exposure"].sum())
    assert_allclose(by_hand(tariff.base_rate, tariff.tables, BOOK), premiums, rtol=1e-13)


def test_the_weights_are_those_of_the_frequency_in_either_order():
    parts = {"severity": severity(), "frequency": frequency()}
    tariff = hc.Tariff.from_fits(parts, pl.from_pandas(BOOK), response="I(loss / exposure)")
    assert_allclose(tariff.predict(BOOK), motor_tariff().predict(BOOK), rtol=1e-12)


def test_rounding_comes_before_the_balance():
    tariff = motor_tariff(decimals=1)
    for table in tariff.tables.values():
        assert table["relativity"].equals(table["relativity"].round(1))
    assert BOOK["exposure"] @ tariff.predict(BOOK) == pytest.approx(BOOK["loss"].sum(), rel=1e-12)
    assert tariff.departure["largest"] > 0.05
    *listed, default = tariff.tables["make:model"]["relativity"]
    assert default == 1 and 1 not in listed and len(listed) < 32
    assert set(tariff.explain(BOOK)["unseen"]) == {""}


def test_a_band_has_the_exposure_weighted_mean_of_its_rows():
    parts = {"frequency": frequency("bs(age, df=4)"), "severity": severity("bs(age, df=5)")}
    tariff = hc.Tariff.from_fits(parts, BOOK, bands={"age": [25, 40, 60]})
    product = parts["frequency"].predict(BOOK) * parts["severity"].predict(BOOK)
    band = pd.cut(BOOK["age"], [0, 25, 40, 60, 200], right=False)
    sums = pd.DataFrame({"premium": product, "w": 1.0}).mul(BOOK["exposure"], axis=0)
    sums = sums.groupby(band, observed=True).sum()
    table = tariff.tables["age"]
    assert_allclose(tariff.base_rate * table["relativity"], sums["premium"] / sums["w"], rtol=1e-12)
    assert_allclose(table["exposure"], sums["w"])


def test_the_mean_departure_is_weighted_by_the_exposure():
    data = BOOK.assign(exposure=np.where(BOOK["age"] < 40, 5.0, 0.2) * BOOK["exposure"])
    fit = hc.glm("frequency ~ bs(age, df=4)", data, weights="exposure", power=1.5)
    tariff = hc.Tariff.from_fits(fit, data, bands={"age": [40, 45, 50, 55, 60, 65, 70]})
    shares = abs(by_hand(tariff.base_rate, tariff.tables, data) / fit.predict(data) - 1)
    mean = (data["exposure"] * shares).sum() / data["exposure"].sum()
    assert tariff.departure.tolist() == pytest.approx([shares.max(), mean], rel=1e-10)
    assert mean > 1.5 * shares.mean()


def test_bands_beyond_the_data_carry_a_trend_on():
    tariff = tariff_of("zone", bands={"zone": [2, 3, 4, 5, 6]})
    assert departure(tariff, frequency("zone"), {"zone": [1, 4, 5, 6]}) < 1e-13
    with pytest.warns(hc.HiercredWarning, match="do not stay level"):
        assert tariff_of("zone").predict({"zone": [4, 9]}).nunique() == 1
    assert (
        tariff_of("bs(age, df=4)", bands={"age": [0, 10, 50, 200]})
        .tables["age"]
        .notna()
        .all(axis=None)
    )


def test_the_base_is_the_most_exposed_level_or_the_one_named():
    terms = "area * age + (1 | make/model)"
    plain = tariff_of(terms)
    named = tariff_of(terms, base={"area": "rural", "age": 30, "make": "make 2"})
    assert_allclose(named.predict(BOOK), plain.predict(BOOK), rtol=1e-13)
    age = BOOK.groupby("age")["exposure"].sum().idxmax()
    quotes = pd.DataFrame(
        {"area": ["town", "rural"], "age": [age, 30], "make": ["new", "make 2"], "model": 9}
    )
    for row, tariff in enumerate([plain, named]):
        assert (tariff.explain(quotes)[list(tariff.tables)].iloc[row] == 1).all()
    with pytest.warns(hc.HiercredWarning, match="has not seen"):
        assert departure(named, frequency(terms), quotes) < 1e-13


def test_unseen_groups_fall_to_their_parent_and_unseen_factor_levels_are_refused():
    tariff = motor_tariff()
    quotes = BOOK.iloc[[0, 0]].assign(make=["make 1", "new"], model=99)
    assert tariff.explain(quotes)["unseen"].tolist() == ["make:model", "make, make:model"]
    ratio = hc.ranef(frequency())["make"].loc["make 1", "Intercept"]
    assert np.divide(*tariff.predict(quotes)) == pytest.approx(ratio)
    with pytest.raises(hc.DataError, match="table 'make' has not seen.*'new'"):
        tariff.predict(quotes, unseen="raise")
    with pytest.raises(hc.DataError, match="table 'area' has not seen.*'moon'"):
        tariff.predict(BOOK.assign(area="moon"))
    with pytest.raises(hc.DataError, match="another type"):
        tariff.predict(BOOK.astype({"model": str}))
    assert tariff.predict(BOOK[:0]).empty and tariff.explain(BOOK[:0]).empty


def test_random_terms_of_several_parts_join_each_other_and_a_factor():
    few = BOOK[BOOK["make"] != "make 0"]
    parts = {
        "a": frequency("(1 | make) + (1 | make:model)"),
        "b": hc.glmc("frequency ~ (1 | model:make)", few, weights="exposure", power=1),
        "c": severity("make"),
    }
    tariff = hc.Tariff.from_fits(parts, BOOK[:500])
    with pytest.warns(hc.HiercredWarning, match="has not seen"):
        product = np.prod([fit.predict(BOOK) for fit in parts.values()], axis=0)
    assert_allclose(tariff.predict(BOOK), product, rtol=1e-13)
    assert list(tariff.tables) == ["make", "make:model"]
    assert tariff.tables["make"]["make"].notna().all()


def test_a_logged_offset_is_a_multiplier():
    fit = hc.glm("claims ~ area + offset(log(exposure))", BOOK, power=1)
    tariff = hc.Tariff.from_fits(fit, BOOK, response="claims")
    assert departure(tariff, fit, BOOK.assign(exposure=7.0)) < 1e-9
    assert tariff.tables["area"]["exposure"].sum() == pytest.approx(BOOK["exposure"].sum())


def test_what_the_fit_cannot_price_gets_no_silent_price():
    data = BOOK.query("area != 'city' or age > 30")
    with quietly(hc.HiercredWarning):
        data = data.assign(young=data["age"] <= 30)
        fits = [
            hc.glm(f"frequency ~ area * {young}", data, weights="exposure", power=1)
            for young in ("young", "I(age <= 30)")
        ]
    with pytest.raises(hc.DataError, match="has not seen"):
        hc.Tariff.from_fits(fits[0], data).predict({"area": ["city"], "young": [True]})
    with pytest.warns(hc.HiercredWarning, match="do not determine .* 'area:age'"):
        assert departure(hc.Tariff.from_fits(fits[1], data), fits[1], data) < 1e-13


def test_rows_without_weight_and_dropped_rows_do_not_count():
    data = BOOK.assign(area=BOOK["area"].mask(BOOK.index < 9), exposure=1.0 * (BOOK.index > 4))
    with pytest.raises(hc.DataError, match="'area' .* missing in 4 rows"):
        hc.Tariff.from_fits(frequency("area"), data)
    fit = hc.glm("frequency ~ area", BOOK, weights="exposure", power=1, missing="drop")
    with pytest.warns(hc.HiercredWarning, match="Dropped 4 rows"):
        tariff = hc.Tariff.from_fits(fit, data, response="claims")
    assert tariff.predict(data[9:]).sum() == pytest.approx(data["claims"][9:].sum())


@pytest.mark.parametrize("name", ["relativity", "from", "to", "exposure", "base", "a:b", "x_from"])
def test_a_column_may_have_the_name_of_a_heading(name):
    for column in ("area", "age"):
        data = BOOK[["frequency", "zone", column]].rename(columns={column: name})
        fit = hc.glm(f"frequency ~ `{name}` * C(zone)", data, power=1)
        tariff = hc.Tariff.from_fits({"relativity": fit, "exposure": fit, "zone": fit}, data)
        assert all(table.columns.is_unique for table in tariff.tables.values())
        parts = hc.Tariff(tariff.base_rate, tariff.tables).explain(data)
        assert_allclose(parts.iloc[:, :-2].prod(axis=1), fit.predict(data) ** 3, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bands": {"agee": [30]}}, "Did you mean 'age'"),
        ({"bands": {"area": [30]}}, "no fit uses as a number"),
        ({"bands": {"age": [30, 20]}}, "increasing numbers"),
        ({"bands": {"age": 5}}, "increasing numbers"),
        ({"base": {"area": "City"}}, "Did you mean 'city'"),
        ({"base": {"zone": 1}}, "in no table"),
        ({"decimals": 2.5}, "whole number"),
        ({"response": "los"}, "Did you mean 'loss'"),
        ({"response": "I(0 * loss)"}, "not above zero"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(hc.HiercredError, match=cause):
        tariff_of("area + age", **options)


def test_fits_that_no_tariff_can_hold_are_named():
    with pytest.raises(hc.HiercredError, match="'trend'.* is additive"):
        hc.Tariff.from_fits({"trend": hc.hierarchical("frequency ~ (1 | make)", BOOK)}, BOOK)
    with pytest.raises(hc.FormulaError, match=r"offset\(x\)"):
        tariff_of("area + offset(x)")
    with pytest.raises(hc.HiercredError, match="not a list"):
        hc.Tariff.from_fits([frequency()], BOOK)
    with pytest.raises(hc.DataError, match="part 'severity' cannot price"):
        hc.Tariff.from_fits({"severity": severity()}, BOOK.assign(area="moon"))


def test_it_prints_its_load_and_departure_and_joins_a_comparison():
    tariff = motor_tariff()
    assert f"{tariff.load:.6g}" in str(tariff) and "make:model" in tariff._repr_html_()
    assert f"at most {tariff.departure['largest']:.3%}" in str(tariff)
    scores = hc.compare({"tariff": tariff}, BOOK, power=1.5).scores
    assert scores.loc["tariff", "actual_over_expected"] == pytest.approx(1)


def test_french_motor_from_the_file_to_the_workbook():
    cars = public_data.load("french_motor")
    fixed = "claims ~ coverage + fuel + s(car_age, tail=20)"
    counts = hc.glmc(f"{fixed} + (1 | dept/commune)", cars, power=1, method="cv")
    fits = {"GLM": hc.glm(fixed, cars, power=1), "credibility": counts}
    scores = hc.cross_validate(fits, cars, folds=3).scores
    sizes = hc.glm("I(pmin(loss / claims, 20000)) ~ coverage", cars, weights="claims", power=2)
    parts = {"frequency": counts, "severity": sizes}
    tariff = hc.Tariff.from_fits(parts, cars, response="loss", decimals=3)
    tariff = tariff.select("dept", bounds=(0.95, 1.05), data=cars)
    tariff.to_excel("tariff.xlsx", quotes=cars.head(10))
    assert scores.loc["credibility", "gain"] > 2 * scores.loc["credibility", "gain_se"]
    assert tariff.predict(cars).sum() == pytest.approx(cars["loss"].sum(), rel=1e-12)


def test_a_severity_does_not_give_the_weights_however_many_rows_it_has():
    cells = BOOK.groupby("area", as_index=False)[["claims", "exposure"]].sum()
    counts = hc.glm("I(claims / exposure) ~ 1", cells, weights="exposure", power=1)
    parts = {"severity": severity("area"), "frequency": counts}
    tariff = hc.Tariff.from_fits(parts, BOOK, response="I(loss / exposure)")
    assert tariff.predict(BOOK) @ BOOK["exposure"] == pytest.approx(BOOK["loss"].sum())


@pytest.mark.parametrize(
    "call",
    [
        lambda: hc.Tariff.from_fits({"f": frequency(), "s": severity()}, BOOK, response="loss"),
        lambda: hc.compare(severity(), BOOK, response="loss"),
        lambda: hc.impact(motor_tariff(), motor_tariff(2), BOOK, response="loss"),
        lambda: hc.balance_property(motor_tariff(), BOOK, response="loss"),
    ],
)
def test_a_total_in_place_of_a_rate_is_warned_of(call):
    with pytest.warns(hc.HiercredWarning, match="treats that column as a total"):
        call()


@pytest.mark.filterwarnings("error")
def test_a_total_is_right_where_every_weight_is_one():
    years = BOOK.assign(exposure=1.0)
    tariff = hc.Tariff.from_fits({"f": frequency(), "s": severity()}, years, response="loss")
    assert tariff.predict(years).sum() == pytest.approx(years["loss"].sum())


@pytest.mark.parametrize(("terms", "unread"), [([], ["make", "model"]), (["make"], ["model"])])
def test_terms_choose_the_random_tables_as_for_a_fit(terms, unread):
    fit, quotes = frequency("area + (1 | make/model)"), BOOK.drop(columns=unread)
    tariff = hc.Tariff.from_fits(fit, BOOK, base={"make": "make 1"})
    assert_allclose(tariff.predict(quotes, terms=terms), fit.predict(quotes, terms=terms), 1e-12)
    with pytest.raises(hc.HiercredError, match="'area' is not one"):
        tariff.predict(BOOK, terms=["area"])


def test_the_default_has_the_exposure_of_the_levels_that_are_left_out():
    tariff = tariff_of("area + (1 | make/model)", decimals=1)
    assert len(tariff.tables["make:model"]) < 33
    for table in tariff.tables.values():
        assert table["exposure"].sum() == pytest.approx(BOOK["exposure"].sum())


def test_a_bands_severity_is_weighted_by_its_expected_claims():
    parts = {"frequency": frequency("bs(age, df=4)"), "severity": severity("bs(age, df=5)")}
    table = hc.Tariff.from_fits(parts, BOOK, bands={"age": [40]}, base={"age": 20}).tables["age"]
    claims = parts["frequency"].predict(BOOK) * BOOK["exposure"]
    sums = BOOK[["exposure"]].assign(claims=claims, loss=claims * parts["severity"].predict(BOOK))
    young, old = (rows.sum() for _, rows in sums.groupby(BOOK["age"] >= 40))
    ratio = old / young
    assert table["frequency"][1] == pytest.approx(ratio["claims"] / ratio["exposure"], rel=1e-12)
    assert table["severity"][1] == pytest.approx(ratio["loss"] / ratio["claims"], rel=1e-12)


def test_a_band_that_the_fit_cannot_price_takes_the_band_below():
    data = BOOK.query("area != 'city' or not 40 < age <= 50")
    with quietly(hc.HiercredWarning):
        fit = hc.glm("frequency ~ area:cut(age, c(0, 40, 50, 99))", data, power=1)
    with pytest.warns(hc.HiercredWarning, match="do not determine"):
        tariff = hc.Tariff.from_fits(fit, data)
    below, gap, above = tariff.predict({"area": "city", "age": [35, 45, 55]})
    assert gap == below != above
