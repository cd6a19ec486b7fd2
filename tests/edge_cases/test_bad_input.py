"""Input that would give a wrong price is refused, with its cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import assert_same_fit, every_model, for_models, portfolio, with_covariates

DATA = portfolio()


def with_value(column, value, rows=(5, 9)):
    data = (
        DATA.astype({column: object}) if isinstance(value, str) or value is pd.NA else DATA.copy()
    )
    data.loc[list(rows), column] = value
    return data


@every_model
def test_an_unseen_group_gets_its_parents_premium_with_one_warning(model):
    fit = model.fit(DATA)
    new = DATA.iloc[:3].assign(a=["a00", "new", "new"], b=["new", "new", "new"])
    with pytest.warns(hc.HiercredWarning, match="[23] rows") as caught:
        premiums = fit.predict(new)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert premiums[0] == pytest.approx(fit.predict(new[:1], terms=["a"])[0])
    assert_allclose(premiums[1:], fit.predict(new[1:].drop(columns=["a", "b"]), terms=[]))
    with pytest.raises(hc.DataError, match="not seen"):
        fit.predict(new, unseen="raise")


@with_covariates
def test_what_the_fixed_part_cannot_price(model):
    fit = model.fit(DATA, "area + bs(x, df=4) + t")
    with pytest.raises(hc.DataError, match=r"area .*'moon'.* 2 rows \(index 5, 9\)"):
        fit.predict(with_value("area", "moon"))
    with pytest.raises(hc.DataError, match="2 rows.*spline covers 1"):
        fit.predict(with_value("x", 99.0))
    with pytest.raises(hc.DataError, match="'t' has another type"):
        fit.predict(DATA.astype({"t": str}))
    with pytest.raises(hc.DataError, match="no column 'area'"):
        fit.predict(DATA.drop(columns="area"))


@every_model
def test_a_missing_column_or_label_in_predict(model):
    fit = model.fit(DATA)
    with pytest.raises(hc.DataError, match="no column 'a'"):
        fit.predict(DATA.drop(columns="a"))
    with pytest.raises(hc.DataError, match="'a' are missing in 2 rows"):
        fit.predict(with_value("a", None))


@every_model
def test_numbers_against_text_is_an_error_of_type(model):
    numbers = DATA.assign(a=DATA["a"].str[1:].astype(int))
    text = numbers.astype({"a": str})
    for fitted, new in (
        (numbers, text),
        (text, numbers),
        (numbers, text.astype({"a": "category"})),
    ):
        with pytest.raises(hc.DataError, match="'a' has another type"):
            model.fit(fitted).predict(new)


@every_model
@pytest.mark.parametrize("text", ["1.234,56", "12%", "n/a"])
def test_numbers_read_as_text(model, text):
    covariates = [name for name in model.fixed.split(" + ") if name in ("x", "t")]
    for column in ["y", "w", *covariates]:
        for data in (with_value(column, text), with_value(column, text).astype({column: str})):
            with pytest.raises(hc.DataError, match=f"'{column}'.*'{text}'"):
                model.fit(data)


@with_covariates
def test_c_says_that_a_factor_is_meant(model):
    data = DATA.assign(code=DATA["area"].map({"city": "01", "rural": "02", "town": "03"}))
    for fixed in ("code", "log(code)", "I(code * 2)"):
        with pytest.raises(hc.DataError, match=r"C\(code\)"):
            model.fit(data, fixed)
    assert_allclose(model.fit(data, "C(code) + t").params, model.fit(data, "area + t").params)


@every_model
def test_bad_weights(model):
    for value in (-1.0, np.nan, np.inf):
        with pytest.raises(hc.DataError, match=r"'w'.*2 rows \(index 5, 9\)"):
            model.fit(with_value("w", value), missing="drop")
    with pytest.raises(hc.DataError, match="one weight per row"):
        model.fit(DATA, weights=np.ones(5))
    with pytest.raises(hc.DataError, match="another index"):
        model.fit(DATA, weights=DATA["w"][::-1])
    with pytest.raises(hc.DataError, match="Did you mean 'weight'"):
        model.fit(DATA.rename(columns={"w": "weight"}), weights="wieght")
    for weights in (DATA["w"], DATA["w"].tolist()):
        assert_same_fit(model.fit(DATA, weights=weights), model.fit(DATA))


@every_model
def test_missing_values(model):
    clean = model.fit(DATA.drop([5, 9]))
    gaps = [("y", np.nan), ("y", pd.NA), ("a", None), ("a", pd.NA)]
    for column, value in gaps + [("x", np.nan), ("area", None)] * model.covariates:
        data = with_value(column, value)
        with pytest.raises(hc.DataError, match=rf"'{column}'.*index 5, 9.*missing=\"drop\""):
            model.fit(data)
        with pytest.warns(hc.HiercredWarning, match="Dropped 2 rows"):
            fit = model.fit(data, missing="drop")
        assert_same_fit(fit, clean)
        assert "Dropped 2 rows" in str(fit.summary())
        assert fit.fittedvalues.index.equals(data.index)
        assert_allclose(fit.fittedvalues.dropna(), clean.fittedvalues)


@every_model
def test_responses_outside_the_support(model):
    with pytest.raises(hc.DataError, match="infinite in 2 rows"):
        model.fit(with_value("y", np.inf))
    if model.log_link:
        with pytest.raises(hc.DataError, match="negative in 2 rows"):
            model.fit(with_value("y", -1.0))
    else:
        assert model.fit(DATA.assign(y=-DATA["y"])).mean == pytest.approx(-model.fit(DATA).mean)
    if "power" in model.options:
        with pytest.raises(hc.DataError, match="zero in 2 rows.*Gamma"):
            model.fit(with_value("y", 0.0), power=2)


@with_covariates
def test_a_transform_that_is_undefined(model):
    for fixed in ("log(x)", "offset(log(x))"):
        with pytest.raises(hc.DataError, match=r"log\(x\) is undefined or infinite in 2 rows"):
            model.fit(with_value("x", 0.0), fixed)


@every_model
def test_misspelt_keywords_and_choices(model):
    with pytest.raises(hc.HiercredError, match="Did you mean 'weights'.*choices") as caught:
        model.fit(DATA, weigths="w")
    assert isinstance(caught.value, TypeError)
    with pytest.raises(hc.HiercredError, match="'raise', 'drop'"):
        model.fit(DATA, missing="omit")
    if model.function not in (hc.lmm, hc.glmm):
        with pytest.raises(hc.HiercredError, match="choices are"):
            model.fit(DATA, method="olson")
    with pytest.raises(hc.HiercredError, match="'parent', 'raise'"):
        model.fit(DATA).predict(DATA, unseen="mean")


@for_models(lambda model: "power" in model.options)
def test_impossible_powers(model):
    for power in (0.5, -1, np.nan, "estimat", None, True):
        with pytest.raises(hc.HiercredError, match="Poisson.*Gamma.*estimate"):
            model.fit(DATA, power=power)
    with pytest.raises(TypeError, match="needs power="):
        model.function(model.formula(), DATA)


@every_model
def test_a_faulty_formula_is_pointed_at(model):
    data = DATA.rename(columns={"y": "loss"})
    with pytest.raises(hc.FormulaError, match=r"(?s)Did you mean 'loss'.*\n    \^\^\^\^$"):
        model.fit(data, formula=model.formula(response="lsos"))
    with pytest.raises(hc.FormulaError, match=r"(?s)Unbalanced.*\^"):
        model.fit(DATA, formula=model.formula()[:-1])


@every_model
def test_data_that_are_no_table(model):
    with pytest.raises(hc.DataError, match="not ndarray"):
        model.fit(DATA.to_numpy())
    with pytest.raises(hc.DataError, match="several columns named 'y'"):
        model.fit(pd.concat([DATA, DATA["y"]], axis=1))


@with_covariates
def test_too_large_a_fixed_factor_is_refused(model):
    data = portfolio(periods=400).assign(policy=lambda d: np.arange(len(d)))
    with pytest.raises(hc.DataError, match="24,000 levels.*limit is 2,000"):
        model.fit(data, "C(policy)")


@for_models(lambda model: "(1 | b)" in model.random and model.function is not hc.glmc)
def test_too_large_a_crossed_table_is_refused(model):
    rng = np.random.default_rng(0)
    data = portfolio(periods=500)
    data = data.assign(a=rng.integers(0, 9000, len(data)), b=rng.integers(0, 9000, len(data)))
    options = {"approximation": "laplace"} if model.function is hc.glmm else {}
    with pytest.raises(hc.DataError, match="limit is 6,000"):
        model.fit(pd.concat([data, data.assign(y=data["y"] + 1)]), **options)


@with_covariates
def test_measures_with_units_and_dates_are_never_a_large_factor(model):
    number = (DATA["x"] * 30).astype(int)
    days = pd.to_timedelta(number, "D")
    gaps = DATA["t"].map(dict(enumerate(["0", "1", "n/a", "?", "-", "0", "1", "0", "1"])))
    for values in (
        number.map("{},50 kr".format),
        number.map("A${}".format),
        (pd.Timestamp(0) + days).astype(str),
        days,
        gaps,
    ):
        with pytest.raises(hc.DataError, match=r"C\(z\)"):
            model.fit(DATA.assign(z=values), "z")


@every_model
def test_mixed_labels_that_come_back_as_text(model):
    data = DATA.assign(a=DATA["a"].astype(object).replace({"a00": 0, "a01": 1}))
    with pytest.raises(hc.DataError, match="another type.*'0', '1'"):
        model.fit(data).predict(data.astype({"a": str}))


@every_model
def test_the_warning_shows_the_unseen_labels(model):
    with pytest.warns(hc.HiercredWarning, match="new labels are 'A00 '"):
        model.fit(DATA).predict(with_value("a", "A00 "))
