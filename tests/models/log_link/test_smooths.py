"""Smooth terms as a user meets them."""

import pickle
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import hiercred as hc
from hiercred.formula.design import penalised
from hiercred.formula.matrices import indexed, smooth_columns
from tests import smooth_cases

pytestmark = pytest.mark.filterwarnings("ignore::hiercred.BoundaryWarning")

MODELS = {
    "glm": lambda terms, data: hc.glm(f"y ~ {terms}", data, weights="w", power=1),
    **{
        name: lambda terms, data, function=function: function(
            f"y ~ {terms} + (1 | g)", data, weights="w", power=1
        )
        for name, function in {
            "ohlsson": hc.glmc,
            "buhlmann-gisler": partial(hc.glmc, method="buhlmann-gisler"),
            "iterative": partial(hc.glmc, method="iterative"),
            "cv": partial(hc.glmc, method="cv"),
            "laplace": partial(hc.glmm, approximation="laplace"),
            "quadrature": partial(hc.glmm, approximation="quadrature"),
        }.items()
    },
}
glm = MODELS["glm"]


def curve(x):
    return 0.8 * np.sin(5 * x)


def portfolio(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    x, u, v, w = rng.uniform(0.1, 1, (4, rows)).round(2)
    data = pd.DataFrame({"x": x, "u": u, "v": v, "w": 5 * w, "g": rng.integers(0, 30, rows)})
    log_mean = curve(x) + 0.4 * np.sin(4 * u) * v + rng.normal(0, 0.15, 30)[data["g"]]
    counts = rng.poisson(data["w"] * np.exp(log_mean))
    return data.assign(f=rng.choice(list("abc"), rows), y=counts / data["w"])


DATA = portfolio()


def along(fit, x, **others):
    """Log premiums along x, with all else as in the first row."""
    return np.log(fit.predict(pd.DataFrame({**DATA.iloc[0], "x": x, **others}))).to_numpy()


def curve_error(fit, x=DATA["x"], truth=curve(DATA["x"])):  # noqa: B008
    return np.std(along(fit, x) - truth)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_finds_the_curve_and_prices_saves_and_explains_it(model, tmp_path):
    fit = MODELS[model]("f + s(x) + s(u, v, k=6)", DATA)
    assert fit.converged and curve_error(fit) < 0.03
    assert 4 < fit.edf["s(x)"] < 10 and 2 < fit.edf["s(u, v, k=6)"] < 25
    assert_allclose(fit.predict(DATA), fit.fittedvalues)
    parts = fit.explain(DATA)
    assert_allclose(parts.drop(columns=["premium", "unseen"]).prod(axis=1), parts["premium"])
    assert abs(np.average(np.log(parts["s(x)"]), weights=DATA["w"])) < 1e-12
    fit.save(tmp_path / "fit.json")
    for copy in (hc.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(copy.predict(DATA), fit.predict(DATA))


@pytest.mark.parametrize("model", ["glm", "ohlsson", "cv", "laplace", "quadrature"])
@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_a_monotone_curve_never_turns_even_in_the_last_digit(model, shape, sign):
    data = DATA.assign(x=1.1 - DATA["x"]) if sign > 0 else DATA
    fit = MODELS[model](f"f + s(x, shape='{shape}') + s(u)", data)
    steps = sign * np.diff(along(fit, np.linspace(0, 1.1, 5003)))
    assert fit.converged and steps.min() == 0 and steps.sum() > 1


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=9), st.integers(3, 25))
def test_no_data_make_a_monotone_curve_turn(heights, k):
    data = DATA.head(600)
    truth = np.interp(data["x"], np.linspace(0.1, 1, len(heights)), heights)
    data = data.assign(y=np.random.default_rng(k).poisson(np.exp(truth)))
    fit = glm(f"s(x, k={k}, shape='increasing')", data)
    assert fit.converged and np.diff(along(fit, np.linspace(0, 1, 1001))).min() >= 0


def test_a_straight_line_is_found_to_be_straight():
    samples = [smooth_cases.sample("line", seed) for seed in range(15)]
    fits = [hc.glm("y ~ s(x)", data, power=1) for data in samples]
    edf = np.array([fit.edf["s(x)"] for fit in fits])
    assert np.median(edf) < 1.001 and edf.mean() < 1.6
    line = hc.glm("y ~ x", samples[edf.argmin()], power=1)
    assert_allclose(fits[edf.argmin()].fittedvalues, line.fittedvalues, rtol=1e-4)


# From benchmarks.smooths.mgcv_error, with mgcv 1.8-41: 8 samples of a curve, 4 of a surface.
MGCV_ERRORS = {
    "line": 0.04897,
    "wave": 0.05946,
    "young drivers": 0.04467,
    "bump": 0.09296,
    "wave, normal x": 0.06708,
    "wave, skewed x": 0.07436,
    "logarithm, skewed x": 0.10299,
    "plane": 0.06516,
    "hill and hollow": 0.11791,
    "ridges": 0.10742,
}


@pytest.mark.parametrize("name", MGCV_ERRORS)
def test_the_error_is_within_a_tenth_of_mgcvs(name):
    def fit_to(data):
        with warnings.catch_warnings():  # some of these curves truly move in their thin tails
            warnings.filterwarnings("ignore", ".*claims remain")
            return hc.glm(smooth_cases.formula(name), data, power=1).fittedvalues

    samples = 8 if name in smooth_cases.CURVES else 4
    assert smooth_cases.error(fit_to, name, samples) < 1.1 * MGCV_ERRORS[name]


def test_a_weak_surface_over_thick_groups_is_neither_lost_nor_overrated():
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"g": np.arange(300), "u": rng.random(300), "v": rng.random(300)})
    truth = 0.15 * np.sin(5 * places["u"]) * np.cos(4 * places["v"])
    data = places.assign(mean=np.exp(truth + rng.normal(0, 0.2, 300)), w=20.0)
    data = data.loc[data.index.repeat(5)]
    data["y"] = rng.poisson(data["w"] * data["mean"]) / data["w"]
    fit = MODELS["ohlsson"]("s(u, v)", data)
    # With one row per place, the places' own effects are plain noise to a GLM.
    pooled = glm("s(u, v)", data.groupby("g").mean())
    assert pooled.edf.iloc[0] > 3
    assert_allclose(fit.edf.iloc[0], pooled.edf.iloc[0], rtol=0.25)
    assert_allclose(fit.predict(places, terms=[]), pooled.predict(places), rtol=0.03)


def test_beyond_the_range_a_smooth_holds_its_end_value():
    fit = glm("s(x) + s(u, v, k=5)", DATA)
    with pytest.warns(hc.HiercredWarning, match="far outside the fitted data"):
        assert_array_equal(along(fit, [-1e9, 0, 5, 1e9]), along(fit, [0.1, 0.1, 1, 1]))
        assert_array_equal(along(fit, [0.5], u=7.0, v=-3.0), along(fit, [0.5], u=1.0, v=0.1))
    assert len(fit.predict(DATA.head(0))) == 0
    with pytest.raises(hc.DataError, match=r"undefined or infinite in 1 row \(index 1\)"):
        along(fit, [0.5, np.inf])


@pytest.mark.parametrize("model", ["glm", "ohlsson"])
def test_prices_depend_on_no_unit_and_not_on_the_order_of_the_rows(model):
    fit = partial(MODELS[model], "s(x) + s(u, v, k=6)")
    changed = DATA.assign(x=2000 - 1e5 * DATA["x"], u=DATA["u"] / 1e8, w=DATA["w"] * 365)
    changed = changed.assign(y=DATA["y"] * 1e4).sample(frac=1, random_state=0)
    assert_allclose(fit(changed).fittedvalues.sort_index() / 1e4, fit(DATA).fittedvalues, rtol=1e-7)


def test_exposure_may_be_an_offset_or_the_weights():
    counts = DATA.assign(y=DATA["y"] * DATA["w"])
    with_offset = hc.glm("y ~ s(x) + offset(log(w))", counts, power=1)
    assert_allclose(
        along(with_offset, DATA["x"], w=1.0), along(glm("s(x)", DATA), DATA["x"]), 0, 1e-6
    )


@pytest.mark.parametrize("model", ["glm", "ohlsson", "laplace"])
def test_a_lazy_source_gives_the_same_fit(model):
    polars = pytest.importorskip("polars")
    data = DATA.round({"x": 1, "u": 1, "v": 1}).assign(g=DATA["g"] % 4)
    fit = partial(MODELS[model], "s(x) + s(u, v, k=4)")
    lazy, eager = fit(polars.from_pandas(data).lazy()), fit(data)
    assert_allclose(lazy.predict(data), eager.predict(data), rtol=1e-6)
    assert_allclose(lazy.edf, eager.edf, rtol=1e-5)


def test_the_rating_table_and_scikit_learn_give_the_same_curve():
    pytest.importorskip("sklearn")
    fit = glm("s(x)", DATA)
    base, table = fit.rating_tables().values()
    assert_allclose(
        np.log(base["rate"].item() * table["relativity"]), along(fit, table.index), 0, 1e-12
    )
    regressor = hc.sklearn.CredibilityRegressor("~ s(x)", "glm", weights="w", power=1)
    assert_allclose(regressor.fit(DATA, DATA["y"]).predict(DATA), fit.fittedvalues)


@pytest.mark.parametrize("values", [2, 3, 4, 7])
def test_few_distinct_values_get_about_their_own_rates(values):
    data = DATA.assign(x=np.ceil(DATA["x"] * values))
    fit = glm("s(x, k=5000)", data)
    assert len(fit.params) == values
    assert_allclose(fit.fittedvalues, glm("C(x)", data).fittedvalues, rtol=0.05)


@pytest.mark.parametrize("term", ["s(c)", "s(c, shape='increasing')", "s(c, log(c))"])
def test_a_constant_covariate_is_dropped(term):
    with pytest.warns(hc.HiercredWarning, match="constant"):
        fit = glm(f"{term} + s(x)", DATA.assign(c=3.0))
    assert_allclose(fit.fittedvalues, glm("s(x)", DATA).fittedvalues)


def test_values_that_differ_by_rounding_count_as_one():
    noise = 1 + 2e-16 * (DATA.index % 5)
    banded = DATA.assign(x=np.ceil(4 * DATA["x"]) * 0.3)
    fit = glm("s(x)", banded.assign(x=banded["x"] * noise))
    assert_allclose(fit.fittedvalues, glm("s(x)", banded).fittedvalues)
    with pytest.warns(hc.HiercredWarning, match="constant"):
        glm("s(x)", DATA.assign(x=0.3 * noise))


def test_a_far_outlier_is_named_and_leaves_the_curve_alone():
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 7, 1e9))
    with pytest.warns(hc.HiercredWarning, match=r"far outliers, such as 1e\+09, in 1 row"):
        fit = glm("s(x)", data)
    assert curve_error(fit) < 0.03


def test_a_common_code_for_unknown_gets_its_own_rate():
    is_unknown = DATA.index < 300
    fit = glm("s(x)", DATA.assign(x=DATA["x"].mask(is_unknown, 99)))
    assert curve_error(fit) < 0.04
    observed = np.average(DATA["y"][is_unknown], weights=DATA["w"][is_unknown])
    assert_allclose(fit.fittedvalues[0], observed, rtol=0.01)


@pytest.mark.parametrize("stray_claims", [0, 1])
def test_a_range_without_claims_does_not_spoil_the_rest(stray_claims):
    data = DATA.assign(y=DATA["y"].where(DATA["x"] < 0.8, 0.0))
    data.loc[data.index[data["x"] == 0.95][:stray_claims], "y"] = 1.0
    with pytest.warns(hc.HiercredWarning, match="tail=20"):
        fit, low = glm("s(x, k=20)", data), np.linspace(0.1, 0.7, 50)
    assert fit.converged and curve_error(fit, low, curve(low)) < 0.04


@pytest.mark.parametrize("terms", ["x + s(x)", "s(x) + x", "s(x) + s(x, k=5)", "s(x) + f * x"])
def test_a_line_that_is_there_twice_is_dropped_once(terms):
    with pytest.warns(hc.HiercredWarning, match="already hold the straight line"):
        fit = glm(terms, DATA)
    assert curve_error(fit) < 0.04 and np.isfinite(along(fit, [1.2]))


def test_a_curve_beside_a_surface_of_the_same_covariate():
    fit = glm("s(x) + s(x, u, k=6)", DATA)
    assert fit.converged and curve_error(fit) < 0.04


def test_arguments_may_be_expressions_and_a_column_may_be_called_s():
    fit = glm("s(log(x / w)) + s(center(u))", DATA)
    plain = glm("s(s) + s(k)", DATA.assign(s=np.log(DATA["x"] / DATA["w"]), k=DATA["u"]))
    assert_allclose(fit.predict(DATA.head(5)), plain.fittedvalues.head(5))
    assert "s" in glm("s + s(x)", DATA.assign(s=DATA["u"])).params


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, k=2)", "whole number from 3"),
        ("s(x, k=u)", "whole number from 3"),
        ("s(log(x / w), k=1000)", "at most 200"),
        ("s(x, u, k=40)", "at most 30"),
        ("s(x, 5)", "one covariate or two"),
        ("s(x, u, v)", "one covariate or two"),
        ("s(x, x)", "same covariate twice"),
        ("s(x, by=f)", "no option by="),
        ("s(x, shape='up')", '"increasing" or "decreasing"'),
        ("s(x, u, shape='increasing')", "no direction"),
        ("x + s(x, shape='increasing')", "undo its shape"),
        ("s(x) * f", "part of an interaction"),
        ("offset(s(x))", "term of its own"),
        ("I(2 * s(x))", "term of its own"),
        ("s(s(x))", "term of its own"),
        ("s(f)", "f is a factor"),
        ("s(bs(x, df=4))", "several columns"),
        ("s(x - x.mean())", "row by row"),
        ("s(log(x - 0.5))", "undefined or infinite"),
    ],
)
def test_a_misuse_is_named(terms, message):
    with pytest.raises(hc.HiercredError, match=message):
        glm(terms, DATA)


def test_no_matrix_of_rows_by_columns_is_formed(monkeypatch):
    for module in (penalised, indexed, smooth_columns):
        monkeypatch.setattr(module, "CHUNK", 2048)  # so that these rows are many
    data = smooth_cases.sample("ridges", 0, rows=30_000)
    glm("s(x)", DATA)  # imports
    tracemalloc.start()
    try:
        fit = hc.glm("y ~ s(x, z, k=12) + s(x, k=60)", data, power=1, tol=0.1)
        fit.predict(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) * len(fit.params) / 2
