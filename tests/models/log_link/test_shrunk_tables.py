"""Shrunk tables as a user meets them, against dense formulas and simulations."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import quietly

CLASSES = ["low", "middle", "high", "top"]


@cache
def book(rows=6000, seed=1):
    """Simulated loss costs, in which young drivers are worse in the north."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 70, rows),
            "area": rng.choice(["north", "east", "south", "west"], rows, p=[0.4, 0.3, 0.2, 0.1]),
            "use": rng.choice(["private", "work", "taxi"], rows),
            "grade": pd.Categorical.from_codes(rng.integers(0, 4, rows), CLASSES, ordered=True),
            "g": rng.integers(0, 30, rows),
            "year": rng.integers(0, 3, rows),
            "w": rng.uniform(0.2, 2, rows),
        }
    )
    young, north = data["age"] < 30, data["area"] == "north"
    log_mean = 0.3 * young + 0.2 * north + 0.5 * young * north + 0.2 * data["grade"].cat.codes
    log_mean += 0.4 * (data["use"] == "taxi") * (data["area"] == "east")
    log_mean += rng.normal(0, 0.2, 30)[data["g"]]
    claims = rng.poisson(0.5 * data["w"] * np.exp(log_mean))
    return data.assign(n=claims / data["w"], y=rng.gamma(3 * claims, 30) / data["w"])


def glm(terms, data=None, power=1.5, **options):
    data = book() if data is None else data
    return hc.glm(f"y ~ {terms}", data, weights="w", power=power, **options)


def axis_root(codes, weights, is_walk):
    """The prior root of the manual, with one row for each row of the data."""
    size = codes.max() + 1
    root = np.tril(np.ones((size, size)))[:, 1:] if is_walk else np.eye(size)
    rows = root[codes] - np.average(root[codes], axis=0, weights=weights)
    return rows / np.sqrt(np.average((rows**2).sum(axis=1), weights=weights))


def row_products(left, right):
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def dense_blocks(data):
    w = data["w"].to_numpy()
    area, use = (pd.factorize(data[name], sort=True)[0] for name in ("area", "use"))
    band = np.searchsorted([25, 30, 45], data["age"], side="right")
    grade = data["grade"].cat.codes.to_numpy()
    return [
        axis_root(area, w, False),
        axis_root(band, w, True),
        axis_root(grade, w, True),
        row_products(axis_root(band, w, True), axis_root(area, w, False)),
        row_products(np.eye(3)[use], np.eye(4)[area]),
    ]


TERMS = (
    "shrink(area) + shrink(age, cuts=c(25, 30, 45)) + shrink(grade)"
    " + shrink(cut(age, c(0, 25, 30, 45, 99), right=FALSE), area) + shrink(use, area)"
)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_fit_is_the_dense_penalised_glm_with_the_penalty_that_it_chose(power):
    data, fit = book(), glm(TERMS, power=power, balance=False, tol=1e-10)
    blocks = dense_blocks(data)
    design = np.hstack([np.ones((len(data), 1)), *blocks])
    term = np.repeat(np.arange(-1, len(blocks)), [1, *(block.shape[1] for block in blocks)])
    y, w, beta = data["y"].to_numpy(), data["w"].to_numpy(), fit.params.to_numpy()
    mean = np.exp(design @ beta)
    assert_allclose(fit.fittedvalues, mean, rtol=1e-10)

    # At the minimum, each table's score is one constant times its coefficients.
    score = design.T @ (w * (y - mean) * mean ** (1 - power))
    penalty = np.zeros(len(beta))
    for own in (term == number for number in range(len(blocks))):
        penalty[own] = score[own] @ beta[own] / (beta[own] @ beta[own])
    dense = np.append(np.log(np.average(y, weights=w)), np.zeros(len(beta) - 1))
    for _ in range(60):
        mean = np.exp(design @ dense)
        information = (design.T * w * mean ** (2 - power)) @ design
        score = design.T @ (w * (y - mean) * mean ** (1 - power)) - penalty * dense
        dense += np.linalg.solve(information + np.diag(penalty), score)
    assert_allclose(beta, dense, atol=1e-7)
    edf = np.linalg.solve(information + np.diag(penalty), information).diagonal()
    assert_allclose(fit.edf, np.bincount(term[1:], edf[1:]), atol=1e-4)


def test_a_pair_finds_the_interaction_and_leaves_the_main_effects_alone():
    fit = glm("shrink(age) + shrink(area) + shrink(grade) + shrink(age, area)", book(40_000))
    data = book(40_000)
    means = np.log(fit.fittedvalues).groupby([data["age"] < 30, data["area"] == "north"]).mean()
    assert means @ np.array([1, -1, -1, 1]) == pytest.approx(0.5, abs=0.12)

    pair = np.log(fit.explain(data)["shrink(age, area)"])
    grid = pd.crosstab(data["age"], data["area"], pair, aggfunc="mean")
    assert_allclose(grid @ data.groupby("area")["w"].sum() / data["w"].sum(), 0, atol=1e-10)


def test_a_useless_table_is_shrunk_to_next_to_nothing():
    fit = glm("shrink(grade) + shrink(year) + shrink(year, grade)", book(40_000))
    assert fit.edf["shrink(grade)"] > 2.5
    assert np.ptp(np.log(fit.explain(book())["shrink(year, grade)"])) < 0.05


@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
@pytest.mark.parametrize("column", ["age", "grade", "ordered(g)"])
def test_a_monotone_table_never_turns(column, shape, sign):
    fit, name = glm(f"shrink({column}, shape='{shape}')"), column.strip(")").split("(")[-1]
    premiums = fit.predict(book().sort_values(name))
    assert (sign * np.diff(premiums) >= -1e-12).all()
    if (column, sign) in [("age", -1), ("grade", 1)]:
        assert premiums.max() > 1.4 * premiums.min()


def test_an_ordered_level_without_rows_lies_between_its_neighbours():
    fit = glm("shrink(grade)", book()[book()["grade"] != "high"])
    _, middle, high, top = fit.predict({"grade": CLASSES})
    assert high == pytest.approx(np.sqrt(middle * top), rel=1e-6)


def test_a_new_level_gets_the_relativity_one_and_a_warning():
    fit = glm("shrink(age) + shrink(area) + shrink(age, area)")
    quotes = pd.DataFrame({"age": [22, 22], "area": ["north", "abroad"]})
    with pytest.warns(hc.HiercredWarning, match=r"1 row \(index 1\).*'abroad'.*relativity 1"):
        premiums = fit.predict(quotes)
    parts = fit.explain(quotes)
    assert premiums[1] == pytest.approx(parts.loc[1, "base"] * parts.loc[1, "shrink(age)"])
    assert parts["unseen"].tolist() == ["", "shrink(area), shrink(age, area)"]
    with pytest.raises(hc.DataError, match="has not seen"):
        fit.predict(quotes, unseen="raise")
    with pytest.raises(hc.DataError, match="another type"):
        fit.predict({"age": 22, "area": 1})


def test_a_new_value_of_a_number_that_has_a_curve_is_no_news():
    fit = glm("s(age) + shrink(factor(age))")
    assert fit.explain({"age": 30.5}).loc[0, "shrink(factor(age))"] == 1
    assert fit.predict({"age": 30.5}, unseen="raise")[0] > 0


def test_the_prices_depend_on_no_unit_and_no_order():
    terms, data = "shrink(age) + shrink(area) + shrink(age, area)", book()
    other = data.assign(age=data["age"] * 1.609 + 7, y=data["y"] * 100, w=data["w"] * 12)
    other = other.sample(frac=1, random_state=0)
    moved = glm("shrink(area, age) + shrink(area) + shrink(age)", other).fittedvalues
    assert_allclose(moved.sort_index() / 100, glm(terms).fittedvalues, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "options"),
    [(hc.glm, {}), (hc.glmc, {"method": "cv", "folds": "year"}), (hc.glmm, {})],
    ids=["glm", "glmc", "glmm"],
)
def test_every_log_link_model_fits_one_lazily_and_saves_it(function, options):
    polars = pytest.importorskip("polars")
    formula = "y ~ s(age, tail=20) + shrink(area) + shrink(age, area) + shrink(use, area)"
    formula += "" if function is hc.glm else " + (1 | g)"
    data = book().drop(columns="grade")
    with quietly(hc.HiercredWarning):  # the rows hardly compress
        lazy = function(formula, polars.from_pandas(data).lazy(), weights="w", power=1.5, **options)
    fit = function(formula, data, weights="w", power=1.5, **options)
    assert_allclose(lazy.predict(data), fit.fittedvalues, rtol=1e-5)
    assert fit.edf["shrink(age, area)"] > 2

    fit.save("fit.json")
    for copy in (hc.load("fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(copy.predict(data), fit.fittedvalues, rtol=1e-13)
        assert str(copy.summary()) == str(fit.summary())


def test_a_level_without_claims_is_shrunk_and_needs_no_warning():
    data = book().assign(y=lambda d: d["y"].mask(d["g"] == 0, 0.0))[:600]
    premiums = glm("shrink(factor(g))", data).predict({"g": [0, 1]})
    assert 0.01 < premiums[0] / premiums[1] < 1


def test_sums_may_have_more_coefficients_than_rows_but_not_a_cell_for_each():
    data = book(40_000).assign(loss=lambda d: d["y"] * d["w"])
    sums = data.groupby(["area", "use", "grade"], observed=True)[["loss", "w"]].sum().reset_index()
    sums["y"] = sums["loss"] / sums["w"]
    terms = "shrink(area) + shrink(use) + shrink(grade) + shrink(use, area) + shrink(use, grade)"
    terms += " + shrink(area, grade) + shrink(interaction(area, use))"
    fit = glm(terms, sums)
    assert len(fit.params) > len(sums) > 2 * fit.edf.sum()
    assert_allclose(fit.fittedvalues, glm(terms, data).predict(sums), rtol=0.1)
    with pytest.raises(hc.DataError, match="has one row only"):
        glm("shrink(interaction(area, use), grade)", sums)


def test_tables_that_together_fit_every_row_are_warned_of():
    rows = np.arange(20)
    sums = pd.DataFrame({"a": rows // 2, "b": (rows + 1) // 2, "w": 3.0 ** (rows % 5)})
    sums["y"] = np.exp(np.sin(sums["a"] ** 2) + np.cos(sums["b"] ** 2))
    with pytest.warns(hc.HiercredWarning, match="hardly shrunk"):
        glm("shrink(factor(a)) + shrink(factor(b))", sums)


def test_a_pair_without_its_main_effect_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match=r"no term prices grade.*Add shrink\(grade\)"):
        glm("shrink(area) + shrink(grade, area)")


def test_a_constant_is_dropped_with_a_warning():
    with pytest.warns(hc.HiercredWarning, match=r"shrink\(c, age\) is dropped as aliased"):
        fit = glm("s(age) + shrink(c, age)", book().assign(c="all"))
    assert_allclose(fit.fittedvalues, glm("s(age)").fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("shrink(age):area", r"Write shrink\(x, z\)"),
        ("shrink(age, area, use)", "one covariate or two"),
        ("shrink(age, age)", "same covariate twice"),
        ("shrink(age, tail=20)", "no option tail="),
        ("shrink(age, k=1)", "from 2 up"),
        ("shrink(age, cuts=c(40, 30))", "numbers that rise"),
        ("shrink(age, cuts=w)", "numbers that rise"),
        ("shrink(age, area, cuts=30)", "for one column"),
        ("shrink(area, k=4)", "no number to cut"),
        ("shrink(area, shape='increasing')", r"no order.*ordered\(area"),
        ("shrink(age, grade, shape='increasing')", "no direction"),
        ("shrink(factor(age), factor(w))", r"random term, \(1 \| age:w\)"),
        ("shrink(poly(age, 2))", "several columns"),
        ("shrink(s(age))", "term of its own"),
        ("log(shrink(age))", "term of its own"),
        ("offset(shrink(age))", "term of its own"),
        ("s(grade)", r"write shrink\(grade\).*s\(as.numeric\(grade\)\)"),
    ],
)
def test_a_misuse_is_named(terms, message):
    with pytest.raises(hc.HiercredError, match=message):
        glm(terms)


def test_the_other_models_name_the_ones_that_can():
    with pytest.raises(hc.FormulaError, match="shrunk tables .* Use glm, glmc or glmm"):
        hc.lmm("y ~ shrink(age) + (1 | g)", book())


def test_bands_have_equal_weight_and_not_equal_counts():
    x = np.repeat(np.arange(40.0), 5)
    y = np.random.default_rng(0).gamma(5, 1, len(x))
    data = pd.DataFrame({"x": x, "y": y, "w": np.where(x < 10, 3.0, 1.0)})
    table = hc.glm("y ~ shrink(x, k=2)", data, weights="w", power=2).rating_tables()
    assert table["shrink(x, k=2)"]["weight"].tolist() == [150, 150]
