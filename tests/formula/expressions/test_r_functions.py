"""R's formula functions. The figures are from R 4.2.2 and its package splines."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.columns.labels import encode
from hiercred.formula.design import variables
from hiercred.formula.syntax.parse import parse_expression
from tests.formula.grammar import simulated

DATA = simulated()
X = pd.Series([1.0, 2, 2, 3, 5, 8, 8, 9, 12])
NEW = [0, 2.5, 12, 15]


def learnt(text):
    """Learnt from the distinct values of X and their counts, as from a lazy source."""
    distinct, counts = np.unique(X, return_counts=True)
    columns = {"x": encode(pd.Series(distinct), "x")}
    return variables.learn(parse_expression(text, ["x"]), columns, counts * 1.0, counts).variable


def lmm(fixed, data=DATA, **keywords):
    return hc.lmm(f"y ~ {fixed} + (1 | g)", data, **keywords)


# fmt: off
BASES = [
    ("poly(x, 3)", NEW,
     [-0.5109494496, 0.755937316, -1.520417103, -0.2810221973, -0.008564778031, 0.2937234296,
      0.5927013615, 0.6563386601, 0.3075594464, 0.8686140643, 2.040654021, 3.981860026]),
    ("ns(x, df = 3)", NEW,
     [0.08112901659, -0.2704300553, 0.1893010387, -0.08290599769, 0.3640156633, -0.2548109643,
      -0.1329113924, 0.4430379747, 0.6898734177, -0.8591772152, 0.6139240506, 1.245253165]),
    ("ns(x, knots = c(3, 6), Boundary.knots = c(2, 9), intercept = T)", NEW,
     [-1.521800296, -0.4300237339, 1.290071202, -0.8600474677, 0.1760499466, -0.1471722513,
      0.454909611, -0.303273074, 0, -1.214285714, 0.6428571429, 1.571428571, 0, -2.285714286,
      0.8571428571, 2.428571429]),
    ("bs(x, knots = c(3, 12), degree = 2L)", [1, 2.5, 11.999, 12],
     [0, 0, 0, 0, 0.8352272727, 0.1022727273, 0, 0, 1.01010101e-08, 0.0002221997755,
      0.9997777901, 0, 0, 0, 1, 0]),
    ("bs(x, df = 4, Boundary.knots = c(0, 15))", NEW,
     [0, 0, 0, 0, 0.6805555556, 0.1805555556, 0.01388888889, 0, 0.012, 0.138, 0.507, 0.343,
      0, 0, 0, 1]),
    ("scale(x, center = FALSE)", [1, 2], [0.1421338109, 0.2842676218]),
    ("scale(x, 1, 10)", [1, 2], [0, 0.1]),
    ("scale(x, scale = FALSE)", [0], [-50 / 9]),
]
# fmt: on


@pytest.mark.parametrize(("text", "points", "expected"), BASES)
def test_bases_are_rs(text, points, expected):
    values, flaw = learnt(text).evaluate({"x": np.array(points, float)})
    assert flaw is None
    assert_allclose(values.ravel(), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("cut(x, 3)", ["(0.989,4.67]", "(4.67,8.33]", "(8.33,12]"]),
        ("cut(x, c(1, 3, Inf), include.lowest = TRUE)", ["[1,3]", "(3,Inf]"]),
        ("cut(x, c(1, 3, 12), right = FALSE, include.lowest = TRUE)", ["[1,3)", "[3,12]"]),
        ("interaction(x > 2, x %% 2, sep = '_')", ["FALSE_0", "TRUE_0", "FALSE_1", "TRUE_1"]),
        ("relevel(cut(x, seq(0, 12, 4)), '(4, 8]')", ["(4,8]", "(0,4]", "(8,12]"]),
        ("factor(x > 2, labels = c('young', 'old'))", ["young", "old"]),
    ],
)
def test_levels_are_rs(text, levels):
    assert learnt(text).levels.tolist() == levels


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(t %in% c(1, 4) && z > 0L)", DATA["t"].isin([1, 4]) & (DATA["z"] > 0)),
        ("I(!t %in% 1:3 || flag == T)", ~DATA["t"].isin([1, 2, 3]) | DATA["flag"]),
        ("I(2 * t %% 3 %in% -1:0)", 2.0 * (DATA["t"] % 3 == 0)),
        ("(a %in% 'town')", DATA["a"] == "town"),
        ("(t + z > 2)", DATA["t"] + DATA["z"] > 2),
        ("as.numeric(factor(a))", DATA["a"].map({"city": 1, "rural": 2, "town": 3})),
        ("as.numeric(relevel(a, 'town'))", DATA["a"].map({"city": 2, "rural": 3, "town": 1})),
        ("as.numeric(factor(2 * t))", DATA["t"] + 1),
        ("as.integer(x)", DATA["x"] // 1),
        ("as.factor(t)", DATA["t"].astype("category")),
        ("factor(t, levels = c('0', '1', '2', '3', '4', '5'))", DATA["t"].astype("category")),
        ("relevel(as.factor(t), ref = '3')", pd.Categorical(DATA["t"], [3, 0, 1, 2, 4, 5])),
        ("relevel(factor(a), ref = 2)", pd.Categorical(DATA["a"], ["rural", "city", "town"])),
        ("cut(x, c(0, 3, 6, Inf))", pd.cut(DATA["x"], [0, 3, 6, np.inf])),
        ("cut(x, c(0, 3, 6, 9), labels = FALSE)", np.ceil(DATA["x"] / 3)),
        ("I(cut(x, c(0, 3, 6, 10)) >= '(3, 6]')", DATA["x"] > 3),
        ("interaction(a, b)", DATA["b"] + DATA["a"]),
        ("I(factor(a, c('town', 'city', 'rural'), ordered = TRUE) > 'town')", DATA["a"] != "town"),
        ("I(as.numeric(t) / 2 > 1L)", DATA["t"] > 2),
        ("exp(flag)", np.exp(1.0 * DATA["flag"])),
        ("np.exp(flag)", np.exp(1.0 * DATA["flag"])),
        ("I(ifelse(flag, 10, 2)^20 / 1e20)", np.where(DATA["flag"], 10.0, 2.0) ** 20 / 1e20),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_term_is_the_column_computed_by_hand(term, column):
    fit, expected = lmm(term), lmm("column", DATA.assign(column=column))
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    fit.save("fit.json")
    assert_allclose(hc.load("fit.json").predict(DATA[7:8]), expected.fittedvalues[7:8], 1e-6)


def test_states_come_from_all_rows_of_a_lazy_source_and_reach_the_rating_tables():
    fixed = "poly(t, 2) + ns(x, 3) + cut(z, 3) + interaction(a, b) + as.numeric(factor(h))"
    data = pd.concat([DATA, DATA[:100], DATA[:30]], ignore_index=True)
    fit, lazy = lmm(fixed, data), lmm(fixed, pl.from_pandas(data).lazy())
    assert_allclose(lazy.params, fit.params, rtol=1e-6)
    lazy.save("fit.json")
    loaded = hc.load("fit.json")
    assert_allclose(loaded.predict(data[:3]), fit.fittedvalues[:3], rtol=1e-6)
    tables = loaded.rating_tables()
    assert tables["interaction(a, b)"].index[:2].tolist() == ["city.u", "rural.u"]
    prices = fit.predict(data.iloc[[0, 0]].assign(t=[0, 5]))
    effects = tables["poly(t, 2)"]["effect"]
    assert effects[5] - effects[0] == pytest.approx(prices.iloc[1] - prices.iloc[0], rel=1e-6)


@pytest.mark.parametrize("spline", ["bs(ncd, df=5)", "ns(ncd, df=4)"])
def test_a_knot_on_the_bound_leaves_the_spline_continuous(spline):
    data = DATA.assign(ncd=np.minimum(DATA["x"], 4).round(1))
    with pytest.warns(hc.HiercredWarning, match="aliased"):
        fit = lmm(spline, data.assign(y=data["y"] - 3 * data["ncd"]))
    bottom, near, top = fit.predict(pd.DataFrame({"ncd": [1, 4 - 1e-6, 4], "g": 0}))
    assert top == pytest.approx(near, abs=1e-4)
    assert top < bottom - 8


def test_a_value_outside_the_bands_is_refused_in_the_fit_and_in_predict():
    with pytest.raises(hc.DataError, match="outside its bands.*include.lowest"):
        lmm("cut(t, c(0, 2, 5))")
    for term in ("cut(x, 3)", "as.numeric(cut(x, 3))", "I(cut(x, c(0, 5, 9)) == '(0,5]')"):
        with pytest.raises(hc.DataError, match="outside its bands"):
            lmm(term).predict(DATA.assign(x=20))


def test_an_unseen_label_has_no_position():
    with pytest.raises(hc.DataError, match="has not seen.*'moon'"):
        lmm("as.numeric(factor(a))").predict(DATA.assign(a="moon"))


def test_interaction_keeps_apart_what_r_would_merge():
    data = DATA.assign(
        a=np.where(DATA["flag"], "p.q", "p"), b=DATA["b"].map({"u": "r", "v": "q.r"})
    )
    assert lmm("interaction(a, b)", data, reml=False).llf == pytest.approx(
        lmm("a * b", data, reml=False).llf
    )


def test_an_ordered_factor_gets_polynomial_contrasts():
    fit = lmm("factor(t, ordered=TRUE)")
    assert fit.params.index[1].endswith(".Linear")
    assert_allclose(fit.fittedvalues, lmm("C(t)").fittedvalues, rtol=1e-7)


@pytest.mark.parametrize(
    "name", ["c", "T", "F", "Inf", "pi", "poly", "cut", "s", "ns", "as", "df", "_0_", "Intercept"]
)
def test_a_column_may_share_its_name_with_a_function_or_a_constant(name):
    fit = lmm(f"{name} + I({name} %in% c(1, 2)) + ns(x, df=2)", DATA.rename(columns={"t": name}))
    assert fit.params.index.is_unique
    assert_allclose(fit.params, lmm("t + I(t in [1, 2]) + ns(x, 2)").params)
    fit.save("fit.json")
    assert hc.load("fit.json").params.equals(fit.params)


@pytest.mark.parametrize(
    ("term", "base"),
    [("C(u, Treatment(2))", 30), ("relevel(factor(u), ref = 2)", 20)],
)
def test_a_number_that_counts_the_levels_says_which_it_chose(term, base):
    data = DATA.assign(u=10 * DATA["t"] + 10)
    with pytest.warns(hc.HiercredWarning, match=f"base level is {base}"):
        fit = lmm(term, data)
    assert fit.rating_tables()[term.replace(" = ", "=")].loc[base, "effect"] == 0


@pytest.mark.parametrize("typed", ["'(3, 6]'", "'(3,6]'", "'(3.0, 6.0]'"])
def test_a_band_of_pandas_can_be_named(typed):
    data = DATA.assign(band=pd.cut(DATA["x"], [0, 3, 6, 9]))
    _, table, _ = lmm(f"C(band, Treatment({typed}))", data).rating_tables().values()
    assert table["effect"].to_numpy().nonzero()[0].tolist() == [0, 2]
    assert_allclose(lmm(f"I(band == {typed})", data).params, lmm("I(3 < x <= 6)").params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(t == '2')", "compares numbers with text"),
        ("I(t in [1, '2'])", "compares numbers with text"),
        ("np.isin(t, ['1', '2'])", "compares numbers with text"),
        ("I(a != 2)", "compares text with numbers"),
        ("I(flag == 'TRUE')", "different types"),
        ("I(flag & a)", "true or false"),
        ("I(t == c(1, 2))", "%in%"),
        ("pmin(t, c(1, 2))", "row by row"),
        ("c(x, t)", "constants"),
        ("C(t, '2')", r"Treatment\('2'\)"),
        ("C(t, 2)", r"Treatment\(2\)"),
        ("C(a, Treatment('twon'))", "Did you mean 'town'"),
        ("C(t, Treatment(9))", "not a level"),
        ("relevel(factor(t), 9)", "quotation marks"),
        ("I(factor(t) * 2)", "as.numeric"),
        ("pmin(factor(t), 2)", "a factor"),
        ("factor(a, labels = 1:2)", "each of the 3 levels"),
        ("scale(x, centre = 1)", "Did you mean 'center'"),
        ("scale(x, 1, 0)", "not be zero"),
        ("standardize(x, 1, 10)", "TRUE or FALSE"),
        ("center(x, 3)", "wrong arguments"),
        ("cr(x, df = 7, knots = c(3, 5))", "2 knots give df=4"),
        ("bs(x, df = 4.5)", "whole number"),
        ("bs(x, knots = 20)", "within its bounds"),
        ("pmin(x, 3, na.rm = TRUE)", "no argument 'na.rm'"),
        ("np.log(x, where = flag)", "where"),
        ("poly(t, 6)", "distinct values"),
        ("poly(x, z, degree = 2)", "one column"),
        ("cut(x, c(1, 1))", "distinct"),
        ("poly(x, ^2)", "begins with an operator"),
        ("C(a, Treatment(base = 2))", r"Treatment\(\) got an unexpected"),
        ("as.factor(t)(x)", "operator is missing"),
    ],
)
def test_refusals_are_in_the_formulas_words(term, message):
    with pytest.raises(hc.FormulaError, match=message):
        lmm(term)


@pytest.mark.parametrize(
    ("text", "jumps"),
    [
        ("I(x >= 3)", [3]),
        ("ifelse(x > 3, x, 0)", [np.nextafter(3, 4)]),
        ("I(x == 2.001)", [2.001, np.nextafter(2.001, 3)]),
        ("I(x %in% 5)", [5, np.nextafter(5, 6)]),
        ("factor(x %/% 5)", [5, 10]),
        ("I(floor(x / 8) * x)", [8]),
        ("cut(x, c(0, 2.5, 7, 20), right = FALSE)", [2.5, 7]),
        ("pmin(x, 4)", []),
    ],
)
def test_a_variable_knows_where_it_jumps(text, jumps):
    assert learnt(text).jumps(1, 12).tolist() == jumps


def test_a_spline_knows_the_range_that_it_prices():
    assert learnt("bs(x, df=4, lower_bound=0, upper_bound=20)").bounds == (0, 20)
    assert learnt("bs(log(x), df=4, upper_bound=20)").bounds == (1, 12)
