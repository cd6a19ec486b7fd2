"""Blanks as a level, and special values: in every model, and all the way to a saved file."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import MODELS, every_model, for_models, portfolio, quietly, with_covariates

COUNTS = {"weights": "w", "power": 1, "missing": "level"}
BLANK, CODE, ZERO = 2.5, 0.4, 1.8  # the true relativities of the cells of x


def book(rows=20_000, seed=0):
    """Simulated counts. x has blanks, a code of -1 and a mass at 0, each with a risk of its own."""
    rng = np.random.default_rng(seed)
    u, x, z = rng.random(rows), rng.integers(18, 80, rows), rng.uniform(1, 9, rows)
    x = np.select([u < 0.1, u < 0.2, u < 0.3], [np.nan, -1, 0], x)
    area = rng.choice(np.array(["city", "town", "rural", None], object), rows)
    true = np.select([np.isnan(x), x == -1, x == 0], [BLANK, CODE, ZERO], np.exp((x - 49) / 60))
    true *= 0.5 * np.where(pd.isna(area), 1.5, 1.0)
    w = rng.uniform(0.5, 1.5, rows)
    data = pd.DataFrame({"x": x, "z": z, "area": area, "w": w, "true": true})
    data["z"] = data["z"].mask(rng.random(rows) < 0.05)
    data["grade"] = pd.Categorical.from_codes(rng.integers(-1, 4, rows), list("dcba"), ordered=True)
    data["g"] = pd.Series(rng.integers(0, 30, rows)).mask(rng.random(rows) < 0.1)
    return data.assign(y=rng.poisson(true * w) / w)


BOOK = book()
SMALL = BOOK.head(3_000)
TERMS = [
    "area + x",
    "area * z",
    "log(z) + I(x * z) + C(grade, Sum)",
    "bs(z, df=4) + cut(x, c(-Inf, 30, Inf)) + ordered(grade)",
    "area + s(x, special=c(0, -1)) + s(log(z), tail=20)",
    's(x, special=c(0, -1), shape="increasing") + shrink(z, shape="decreasing")',
    "shrink(area) + shrink(x, special=c(0, -1)) + shrink(grade)",
    "s(x, z, k=4, special=c(0, -1))",
    "s(log(x), special=c(0, -1))",
    "area + s(x, special=c(0, -1)) + shrink(x, area, k=4, special=c(0, -1))",
    "shrink(x, z, k=3, special=[[0, -1], []]) + shrink(x, special=c(0, -1)) + shrink(z, grade)",
]


def with_gaps(data, *columns, seed=1):
    rng = np.random.default_rng(seed)
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < 0.15) for c in columns})


def at_mean(x, weights):
    return x.fillna((x * weights).sum() / (x.notna() * weights).sum())


@every_model
def test_a_blank_group_is_the_same_as_a_label(model):
    data = portfolio()
    blank = data.assign(a=data["a"].mask(data["a"] == "a11"), b=data["b"].mask(data["b"] == "b4"))
    with quietly():
        labelled, fit = model.fit(data), model.fit(blank, missing="level")
    assert_allclose(fit.fittedvalues, labelled.fittedvalues, rtol=1e-9)
    assert_allclose(fit.predict(blank), labelled.fittedvalues, rtol=1e-9)
    assert_allclose(fit.table("a").loc[hc.MISSING], labelled.table("a").loc["a11"], rtol=1e-9)
    assert fit.exhibit("a").index[-1] is hc.MISSING
    assert hc.ranef(fit)["a"].index[-1] is hc.MISSING
    assert "Missing" in str(fit.table("a"))


@with_covariates
def test_blank_covariates_are_the_same_as_a_label_and_an_indicator(model):
    data = with_gaps(portfolio(), "area", "x")
    filled = data.assign(area=data["area"].fillna("zz"), gap=data["x"].isna() * 1.0)
    filled["lx"] = at_mean(np.log(data["x"]), data["w"])
    with quietly():
        fit = model.fit(data, "area * log(x)" + " + t" * ("t" in model.fixed), missing="level")
        by_hand = model.fit(filled, "area * (lx + gap)" + " + t" * ("t" in model.fixed))
    assert_allclose(fit.fittedvalues, by_hand.fittedvalues, rtol=1e-6)
    for own, other in [("log(x)[MISSING]", "gap"), ("area[T.MISSING]:log(x)", "area[T.zz]:lx")]:
        assert fit.params[own] == pytest.approx(by_hand.params[other], rel=1e-4)


def test_a_blank_slope_is_the_same_as_an_indicator():
    data = with_gaps(portfolio(), "x")
    filled = data.assign(x=at_mean(data["x"], 1), gap=data["x"].isna() * 1.0)
    with quietly():
        fit = hc.lmm("y ~ x + (1 + x | a)", data, missing="level")
        by_hand = hc.lmm("y ~ x + gap + (1 + x + gap | a)", filled)
    assert_allclose(fit.predict(data), by_hand.fittedvalues, rtol=1e-6)


def test_a_blank_in_a_shrunk_table_of_labels_is_the_same_as_a_label():
    filled = SMALL.assign(area=SMALL["area"].fillna("zz"), g=SMALL["g"].fillna(99))
    formula = "y ~ shrink(area) + shrink(factor(g)) + shrink(area, factor(g))"
    fit, by_hand = hc.glm(formula, SMALL, **COUNTS), hc.glm(formula, filled, **COUNTS)
    assert_allclose(fit.fittedvalues, by_hand.fittedvalues, rtol=1e-8)


@every_model
def test_without_blanks_the_option_changes_nothing(model):
    with quietly():
        fit, plain = model.fit(portfolio(), missing="level"), model.fit(portfolio())
    assert (fit.fittedvalues == plain.fittedvalues).all()
    with pytest.raises(hc.DataError, match="Values of 'a' are missing.*saw some"):
        fit.predict(portfolio().assign(a=None))


@pytest.mark.parametrize("term", ["s(x, {})", 's(x, {}, shape="increasing")', "shrink(x, {})"])
def test_each_cell_gets_its_own_risk_and_leaves_its_neighbours_alone(term):
    fit = hc.glm(f"y ~ area + {term.format('special=c(0, -1)')}", BOOK, **COUNTS)
    quotes = pd.DataFrame({"x": [np.nan, -1, 0, 20, 49], "area": "city"})
    true = 0.5 * np.array([BLANK, CODE, ZERO, np.exp(-29 / 60), 1])
    assert_allclose(fit.predict(quotes), true, rtol=0.1)


@pytest.mark.parametrize("term", ["s(x, tail=20{})", "shrink(x{})"])
def test_the_knots_and_the_bands_are_those_of_the_ordinary_rows(term):
    special = ", special=c(0, -1)"
    fit = hc.glm(f"y ~ {term.format(special)}", BOOK, **COUNTS)
    ordinary = BOOK[BOOK["x"] > 0]
    alone = hc.glm(f"y ~ {term.format('')}", ordinary, **COUNTS)
    table, own = fit.rating_tables()[term.format(special)], alone.rating_tables()[term.format("")]
    assert table.index.tolist() == [*own.index, -1, 0, hc.MISSING]
    assert_allclose(fit.predict(ordinary), alone.fittedvalues, rtol=5e-3)


@pytest.mark.parametrize("claims", [0, 1, 3])
@pytest.mark.parametrize(
    "term", ["s(x)", "shrink(x)", "s(x, z, k=4)", "shrink(x, shape='increasing')"]
)
def test_one_blank_gets_about_the_average_price(term, claims):
    rng = np.random.default_rng(2)
    x, z = rng.integers(18, 80, (2, 100_000)).astype(float)
    data = pd.DataFrame({"x": x, "z": z // 10, "y": rng.poisson(0.1 * np.exp((x - 49) / 60))})
    data.loc[0, ["x", "y"]] = np.nan, claims
    fit = hc.glm(f"y ~ {term}", data, power=1, missing="level")
    assert fit.fittedvalues[0] == pytest.approx(data["y"].mean(), rel=0.07)


def test_an_unshrunk_blank_without_claims_is_warned_of():
    data = SMALL.dropna().reset_index(drop=True)
    data.loc[0, ["z", "y"]] = np.nan, 0
    with pytest.warns(hc.HiercredWarning, match=r"no claims: z = Missing.*shrink\(\)"):
        hc.glm("y ~ z", data, **COUNTS)


@pytest.mark.parametrize("terms", ["area + z + grade", "area * z", "area + s(z) + shrink(grade)"])
def test_columns_that_are_blank_on_the_same_rows_give_no_warning(terms):
    data = SMALL.dropna().copy()
    data.loc[data.index[:300], ["area", "z", "grade"]] = None
    fit = hc.glm(f"y ~ {terms}", data, **COUNTS)
    blank = data.head(300)
    assert_allclose(fit.predict(blank), np.average(blank["y"], weights=blank["w"]), rtol=1e-6)


def test_other_aliasing_is_still_warned_of():
    with pytest.warns(hc.HiercredWarning, match=r"dropped: 'I\(2 \* z\)'\. "):
        hc.glm("y ~ z + I(2 * z)", SMALL, **COUNTS)


@pytest.mark.parametrize("terms", TERMS)
def test_the_level_goes_all_the_way(terms, tmp_path):
    with quietly():
        fit = hc.glmc(f"y ~ {terms} + (1 | g)", SMALL, **COUNTS)
    assert_allclose(fit.predict(SMALL), fit.fittedvalues, rtol=1e-10)
    alone = SMALL[SMALL["x"].isna()].head(1)
    assert_allclose(fit.predict(alone.assign(x=None)), fit.fittedvalues[alone.index], rtol=1e-10)
    parts = fit.explain(SMALL)
    assert (parts["unseen"] == "").all()
    assert_allclose(parts.iloc[:, :-2].prod(axis=1), fit.fittedvalues, rtol=1e-10)
    fit.save(tmp_path / "fit.json")
    loaded = hc.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(SMALL), fit.fittedvalues, rtol=1e-10)
    assert str(loaded.summary()) == str(fit.summary())
    for name, table in fit.rating_tables().items():
        pd.testing.assert_frame_equal(loaded.rating_tables()[name], table)
        assert name == "base" or hc.MISSING in table.index.get_level_values(0)
    with quietly():
        assert_allclose(loaded.refit(SMALL).fittedvalues, fit.fittedvalues, rtol=1e-10)


@pytest.mark.parametrize(
    "term", ["s(x, special=c(0, -1))", "shrink(x, special=c(0, -1))", "area", "x", "bs(x, df=4)"]
)
def test_the_rating_table_has_the_prices_of_the_cells(term):
    fit = hc.glm(f"y ~ {term}", SMALL, **COUNTS)
    tables = fit.rating_tables()
    keys = [-1, 0, hc.MISSING] if "special" in term else [hc.MISSING]
    quotes = pd.DataFrame({"x": [-1, 0, None], "area": None}).tail(len(keys))
    by_table = tables["base"]["rate"].item() * tables[term]["relativity"].loc[keys]
    assert_allclose(by_table, fit.predict(quotes), rtol=1e-10)


@for_models(lambda model: model.function in (hc.hierarchical, hc.glmc), MODELS)
def test_an_update_takes_blanks_as_it_takes_a_label(model):
    data = portfolio()
    data = data[(data["t"] > 4) | ((data["b"] != "b4") & (data["a"] != "a03"))]
    blank = data.assign(a=data["a"].mask(data["a"] == "a11"), b=data["b"].mask(data["b"] == "b4"))
    with quietly():
        fits = [
            model.fit(own[own["t"] <= 4], missing="level").update(own[own["t"] > 4])
            for own in (data, blank)
        ]
    assert_allclose(fits[1].predict(blank), fits[0].predict(data), rtol=1e-9)
    assert fits[1].table("a").index.tolist() == [*fits[0].table("a").index[:-1], hc.MISSING]


def test_an_update_adds_to_the_weights_of_the_cells():
    term = "shrink(x, special=c(0, -1))"
    with quietly():
        fit = hc.glmc(f"y ~ {term} + s(z) + area + (1 | g)", SMALL, **COUNTS)
    both = BOOK.head(6_000)
    tables = fit.update(both.tail(3_000)).rating_tables()
    for name, column in [(term, "x"), ("area", "area"), ("g", "g")]:
        weight = both["w"][both[column].isna()].sum()
        assert tables[name]["weight"].loc[hc.MISSING] == pytest.approx(weight)


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
def test_a_lazy_source_gives_the_same_fit(engine):
    pl, duckdb = pytest.importorskip("polars"), pytest.importorskip("duckdb")
    data = SMALL.drop(columns="grade").assign(z=SMALL["z"].round())
    frame = pl.from_pandas(data)
    nans = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.col("x").fill_null(float("nan")))
    frame = frame.with_columns(x=nans.otherwise("x"))  # NaN beside NULL
    source = frame.lazy() if engine == "polars" else duckdb.from_arrow(frame.to_arrow())
    options = {"weights": "w", "power": 1.5, "missing": "level", "cap": 3}
    formula = "y ~ shrink(area) + s(x, special=c(0, -1), tail=20) + z"
    with pytest.warns(hc.HiercredWarning, match="Where x is Missing, it cuts|hardly compress"):
        lazy, fit = hc.glm(formula, source, **options), hc.glm(formula, data, **options)
    assert (lazy.nobs, lazy.deviance) == (len(data), pytest.approx(fit.deviance))
    assert_allclose(lazy.predict(data), fit.fittedvalues, rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    number=st.sampled_from(["float64", "float32", "Float64", "Int64", "object", "double[pyarrow]"]),
    label=st.sampled_from(["object", "string", "category", "string[pyarrow]"]),
    seed=st.integers(0, 99),
)
def test_neither_the_types_nor_the_order_of_the_rows_matter(number, label, seed):
    data = SMALL.head(600)
    stored = data.astype({"x": number, "area": label}).sample(frac=1, random_state=seed)
    formula = "y ~ area + shrink(x, special=c(0, -1))"
    fit, other = hc.glm(formula, data, **COUNTS), hc.glm(formula, stored, **COUNTS)
    assert_allclose(other.fittedvalues.sort_index(), fit.fittedvalues, rtol=1e-7)
    assert_allclose(fit.predict(stored).sort_index(), fit.fittedvalues, rtol=1e-10)


def test_dates_and_truth_values_can_be_blank():
    data = SMALL.assign(
        day=pd.Timestamp("1970-01-01") + pd.to_timedelta(SMALL["x"], "D"),
        flag=(SMALL["z"] > 5).astype("boolean").mask(SMALL["z"].isna()),
        label=np.select([SMALL["z"] > 5, SMALL["z"] <= 5], ["b", "a"], "c"),
    )
    fit = hc.glm("y ~ as.numeric(day) + flag", data, **COUNTS)
    assert_allclose(fit.fittedvalues, hc.glm("y ~ x + label", data, **COUNTS).fittedvalues)


def test_an_empty_string_and_the_word_are_labels():
    area = SMALL["area"].replace({"city": "", "town": "MISSING"})
    fit = hc.glm("y ~ area", SMALL.assign(area=area), **COUNTS)
    assert fit.rating_tables()["area"].index.tolist() == ["", "MISSING", "rural", hc.MISSING]
    assert fit.params.index.is_unique


def test_a_long_column_of_distinct_numbers_can_be_blank():
    """It takes other paths: chunks of rows, and terms that share an index."""
    data = book(70_000)
    formula = "y ~ s(z) + shrink(z, area) + area + s(x, special=c(0, -1)) + (1 | g)"
    with quietly():
        fit = hc.glmc(formula, data, **COUNTS, method="cv")
    assert_allclose(fit.predict(data.head(500)), fit.fittedvalues.head(500), rtol=1e-10)
    assert np.sqrt(np.mean(np.log(fit.fittedvalues / data["true"]) ** 2)) < 0.04


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ area", {"missing": "raise"}, r"index [^.]*\.\.\.\)\. Pass missing=\"level\""),
        ("z ~ area", {}, "'z' .* are missing.*not for 'z'"),
        ("y ~ area + offset(log(z))", {}, "'z' .* are missing.*not for 'z'"),
        ("y ~ area", {"weights": "z"}, "weights in column 'z' are negative, missing"),
        ("y ~ s(nothing)", {}, "blank in every row"),
        ("y ~ s(log(x), special=0)", {}, "undefined or infinite"),
        ("y ~ shrink(area, special=0)", {}, "special= is for a number"),
        ("y ~ shrink(factor(x), special=0)", {}, "special= is for a number"),
        ("y ~ s(I(x / z), special=0)", {}, "does not read just one"),
        ("y ~ s(x, special='a')", {}, "special must be finite numbers"),
        ("y ~ s(x, special=Inf)", {}, "special must be finite numbers"),
        ("y ~ shrink(x, z, special=[[0]])", {}, "a list for each axis"),
        ("y ~ s(x, special=1:300)", {}, "limit of 200"),
    ],
)
def test_what_is_refused(formula, options, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.glm(formula, SMALL.assign(nothing=np.nan), **COUNTS | options)


@pytest.mark.parametrize("term", ["flag", "C(flag, Sum)", "shrink(flag)", "I(z > 0)"])
def test_a_factor_of_one_label_and_the_blank(term):
    data = SMALL.assign(flag=SMALL["x"].notna().map({True: "yes"}), z=SMALL["x"] + 2)
    means = data.groupby(data["x"].isna()).apply(lambda d: np.average(d["y"], weights=d["w"]))
    fit = hc.glm(f"y ~ {term}", data, **COUNTS)
    assert_allclose(fit.predict({"flag": ["yes", None], "z": [1, None]}), means, rtol=0.01)


def test_a_fold_cannot_be_blank():
    with pytest.raises(hc.DataError, match="fold or a period cannot be blank"):
        hc.glmc("y ~ (1 | g)", SMALL, **COUNTS, method="cv", folds="area")


def test_a_special_value_is_not_far_and_one_without_rows_gets_the_average():
    fit = hc.glm("y ~ s(x, special=c(-1, 0, 9999))", SMALL, **COUNTS)
    assert fit.predict({"x": 9999}).item() == pytest.approx(fit.mean)


def test_a_number_that_is_constant_but_for_its_blanks():
    data = SMALL.assign(x=SMALL["x"] * 0 + 1)
    means = data.groupby(data["x"].isna()).apply(lambda d: np.average(d["y"], weights=d["w"]))
    for term in ("s(x)", "shrink(x)"):
        fit = hc.glm(f"y ~ {term}", data, **COUNTS)
        assert_allclose(fit.predict({"x": [1, None]}), means, rtol=0.01)
