"""What must not change a fit: order, index, label types, units, and rows of weight zero."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import assert_same_fit, every_model, for_models, portfolio, with_covariates

DATA = portfolio()


@every_model
def test_shuffled_rows_on_a_duplicated_index(model):
    order = np.random.default_rng(0).permutation(len(DATA))
    shuffled = DATA.iloc[order].set_axis([f"p{i % 7}" for i in order])
    plain, fit = model.fit(DATA), model.fit(shuffled)
    assert_same_fit(fit, plain)
    for values in (fit.fittedvalues, fit.predict(shuffled), shuffled["y"] - fit.resid):
        assert values.index.equals(shuffled.index)
        assert_allclose(values, plain.fittedvalues.iloc[order], rtol=1e-7)


@every_model
def test_reordered_terms(model):
    random = {
        "(1 | a/b)": "(1 | b:a) + (1 | a)",
        "(1 | a) + (1 | b) + (1 | a:b)": "(1 | b:a) + (1 | b) + (1 | a)",
        "(1 + t | a)": "(t + 1 | a)",
        "(1 + t | a) + (1 | a:b)": "(1 | b:a) + (t | a)",
    }[model.random]
    fixed = " + ".join(reversed(model.fixed.split(" + ")))
    fit, plain = model.fit(DATA, formula=f"y ~ {random} + {fixed}"), model.fit(DATA)
    assert_same_fit(fit, plain, rtol=1e-6)
    assert_allclose(fit.fittedvalues, plain.fittedvalues, rtol=1e-6)


@every_model
def test_predict_equals_fittedvalues(model):
    rich = (
        "area * t + bs(x, df=4) + center(log(x)):t + offset(log(w))" if model.covariates else None
    )
    fit = model.fit(DATA, rich)
    reordered = DATA.astype(
        {c: pd.CategoricalDtype(sorted(set(DATA[c]), reverse=True)) for c in ("a", "b", "area")}
    )
    assert fit.predict().equals(fit.predict(DATA))
    assert fit.predict(DATA).equals(fit.fittedvalues)
    assert_allclose(fit.predict(reordered), fit.fittedvalues, rtol=1e-10)
    assert_allclose(
        fit.predict(DATA.iloc[[77]].drop(columns="y")), fit.fittedvalues[[77]], rtol=1e-10
    )
    assert fit.predict(DATA.iloc[:0]).empty


NUMBER = DATA["a"].str[1:].astype(int)
LABELS = {
    "object": DATA["a"].astype(object),
    "str": DATA["a"].astype(str),
    "string": DATA["a"].astype("string"),
    "category": DATA["a"].astype("category"),
    "Int64": NUMBER.astype("Int64"),
    "int8": (NUMBER * 20 - 110).astype("int8"),
    "float": NUMBER / 4,
    "timestamps": pd.Timestamp("2020-01-01") + pd.to_timedelta(NUMBER, "D"),
    "dates": NUMBER.map(lambda day: datetime.date(2020, 1, day + 1)),
    "intervals": pd.cut(NUMBER, np.arange(-1, 12)),
}


@every_model
def test_label_types(model):
    plain = model.fit(DATA)
    for labels in LABELS.values():
        data = DATA.assign(a=labels)
        fit = model.fit(data)
        assert_allclose(fit.predict(data), plain.fittedvalues, rtol=1e-7)
        assert hc.ranef(fit)["a"].index.tolist() == sorted(set(labels))


@every_model
def test_equal_labels_of_another_storage_type_match(model):
    fit = model.fit(DATA.assign(a=NUMBER))
    for labels in (
        NUMBER.astype(float),
        NUMBER.astype("Int64"),
        NUMBER.astype("category"),
        NUMBER.astype(object),
    ):
        assert_allclose(fit.predict(DATA.assign(a=labels)), fit.fittedvalues)
    fit = model.fit(DATA.assign(a=LABELS["dates"]))
    assert_allclose(fit.predict(DATA.assign(a=LABELS["timestamps"])), fit.fittedvalues)


@every_model
def test_labels_that_only_look_alike_stay_distinct(model):
    a = DATA["a"].replace({"a00": "01", "a01": "1", "a02": "a:b", "a03": "a"})
    data = DATA.assign(a=a, b=DATA["b"].replace({"b0": "c", "b1": "b:c"}))
    assert_allclose(model.fit(data).predict(data), model.fit(DATA).fittedvalues, rtol=1e-6)


@every_model
def test_labels_that_differ_in_case_or_spaces_get_a_warning(model):
    data = DATA.assign(a=DATA["a"].replace({"a00": "A01", "a02": "a03 "}))
    with pytest.warns(hc.HiercredWarning, match="'A01', 'a01', 'a03', 'a03 '"):
        fit = model.fit(data)
    assert_allclose(fit.fittedvalues, model.fit(DATA).fittedvalues, rtol=1e-6)


@every_model
def test_rows_of_weight_zero_are_as_if_absent(model):
    idle = DATA.iloc[:4].assign(
        w=0.0, y=[np.nan, 0, -5, 1e9], a=["a00", "a00", "a00", "new"], x=3.0
    )
    fixed = "area + bs(x, df=5) + t" if model.covariates else None
    fit, plain = (
        model.fit(pd.concat([idle, DATA], ignore_index=True), fixed),
        model.fit(DATA, fixed),
    )
    assert_same_fit(fit, plain, rtol=1e-10)
    with pytest.warns(hc.HiercredWarning, match="not seen"):
        assert_allclose(fit.fittedvalues[:4], plain.predict(idle))
    pd.testing.assert_frame_equal(fit.table(), plain.table())


@every_model
@pytest.mark.parametrize(("weight", "unit"), [(1000, 1), (1, 1e6), (1e-6, 1e-7)])
def test_units_of_weight_and_response(model, weight, unit):
    fit, plain = model.fit(DATA.assign(w=DATA["w"] * weight, y=DATA["y"] * unit)), model.fit(DATA)
    assert_allclose(fit.fittedvalues / unit, plain.fittedvalues, rtol=1e-6)
    if "z" in plain.table():
        assert_allclose(fit.table()["z"], plain.table()["z"], rtol=1e-6)
    if model.log_link:
        assert_allclose(fit.relative_variances, plain.relative_variances, rtol=1e-6)


@for_models(lambda model: model.fixed != "1")
@pytest.mark.filterwarnings("ignore:The base level is so far")
def test_units_and_origin_of_a_covariate(model):
    name = "x" if model.name == "lmm-ar1" or "t" not in model.fixed.split(" + ") else "t"
    plain = model.fit(DATA)
    for values in (DATA[name] * 1e9, DATA[name] * 1e-9, DATA[name] + 2020):
        data = DATA.assign(**{name: values})
        assert_allclose(model.fit(data).predict(data), plain.fittedvalues, rtol=1e-6)


@for_models(lambda model: not model.log_link)
def test_a_large_constant_in_an_additive_response(model):
    fit, plain = model.fit(DATA.assign(y=DATA["y"] + 1e9)), model.fit(DATA)
    assert_allclose(fit.fittedvalues - 1e9, plain.fittedvalues, atol=1e-5)
    assert_allclose(fit.variances, plain.variances, rtol=1e-6)


@every_model
def test_the_fit_and_the_callers_data_are_independent(model):
    data, weights = DATA.copy(), DATA["w"].to_numpy(copy=True)
    fit = model.fit(data, weights=weights)
    fit.predict(data), fit.explain(data), hc.balance_property(fit, data, by="b")
    pd.testing.assert_frame_equal(data, DATA)

    def state():
        return [fit.fittedvalues, fit.resid, fit.params, fit.bse, fit.table(), hc.ranef(fit)["a"]]

    before = [item.copy() for item in state()]
    data.loc[:, "y"], data.loc[:, "a"], data.index.name, weights[:] = 0.0, "gone", "renamed", 0
    for item in state():
        item.iloc[:] = 0
    for item, expected in zip(state(), before, strict=True):
        assert item.equals(expected)
        assert item.index.names == expected.index.names


@with_covariates
def test_nullable_covariates(model):
    data = DATA.assign(flag=DATA["x"] > 3)
    nullable = data.astype(
        {
            "flag": "boolean",
            "x": "Float64",
            "t": "Int64",
            "area": "string",
            "y": "Float64",
            "w": "Float64",
        }
    )
    assert_same_fit(
        model.fit(nullable, "area + x + t + flag"), model.fit(data, "area + x + t + flag")
    )


@every_model
def test_a_fraction_is_one_label_as_decimal_single_or_double(model):
    forms = [
        NUMBER / 10,
        (NUMBER / 10).astype("float32"),
        NUMBER.map(lambda n: decimal.Decimal(n) / 10),
    ]
    for fitted in forms:
        fit = model.fit(DATA.assign(a=fitted))
        for new in forms:
            assert_allclose(fit.predict(DATA.assign(a=new)), fit.fittedvalues)


@with_covariates
def test_one_bad_row_of_weight_zero_does_not_spoil_the_others(model):
    idle = DATA.iloc[:3].assign(w=0.0, x=pd.Series([2.0, "n/a", np.inf], dtype=object))
    with pytest.warns(hc.HiercredWarning, match="NaN for 2 rows"):
        fit = model.fit(pd.concat([idle, DATA], ignore_index=True))
    assert fit.fittedvalues[0] == pytest.approx(fit.predict(DATA[:1].assign(x=2.0))[0])
