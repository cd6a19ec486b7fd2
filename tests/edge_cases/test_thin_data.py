"""Data that cannot show all that the formula asks for, and data of awkward shape."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests import public_data
from tests.examples import N2, N, every_model, for_models, portfolio, quietly, with_covariates

DATA = portfolio()
TAKES_NESTED = for_models(
    lambda model: model.random == "(1 | a/b)" and model.name not in ("lmm-ar1", "glmc-cv")
)
tweedie_models = for_models(lambda model: "power" in model.options)


@TAKES_NESTED
def test_a_negative_variance_becomes_zero(model):
    with pytest.warns(hc.BoundaryWarning, match="-99" if model.function is not hc.glmm else "zero"):
        fit = model.fit(N, formula="y ~ (1 | g)", weights=None)
    assert fit.variances["g"] == 0
    assert fit.on_boundary
    assert_allclose(fit.fittedvalues, 11)
    assert "zero" in str(fit.summary())
    if model.function is not hc.glmm:
        assert fit.raw_variances["g"] == pytest.approx(-99)


@for_models(
    lambda model: (
        model.function in (hc.hierarchical, hc.glmc)
        and "/" in model.random
        and model.name != "glmc-cv"
    )
)
def test_a_zero_variance_leaves_the_other_levels_intact(model):
    with pytest.warns(hc.BoundaryWarning, match="s:g"):
        fit = model.fit(N2, formula="y ~ (1 | s/g)", weights=None)
    assert_allclose(fit.variances, [4966.667, 0, 200], rtol=1e-6)
    assert_allclose(fit.table("s")["premium"], [11.33333, 110.66667], rtol=1e-6)
    with pytest.warns(hc.HiercredWarning, match="2 rows"):
        new = fit.predict(pd.DataFrame({"s": ["S", "new"], "g": "new"}))
    assert_allclose(new, [11.33333, 61], rtol=1e-6)


# Dannenburg's equations mix the three variances, so his estimate here need not be zero.
@for_models(lambda model: model.name != "dannenburg")
@pytest.mark.filterwarnings("ignore:.*cannot follow its data")  # copied rows repeat their noise
def test_a_term_that_does_not_matter_is_reported(model):
    # Every level of a gets the same rows.
    first = DATA[DATA["a"] == "a00"]
    data = pd.concat([first.assign(a=label) for label in "pqrs"], ignore_index=True)
    with pytest.warns(hc.BoundaryWarning):
        fit = model.fit(data)
    assert fit.variances["a"] == 0
    assert fit.converged
    assert_allclose(fit.table("a")["effect"], float(model.log_link), atol=1e-9)


def test_the_belgian_case_on_which_actuare_stops():
    formula = "pp ~ coverage * fuel + log(power) + (1 | region/district)"
    with pytest.warns(hc.BoundaryWarning, match="estimated at -"):
        fit = hc.glmc(formula, public_data.load("belgian_mtpl"), weights="expo", power=1.3)
    assert fit.converged
    assert (fit.variances == 0).sum() == (fit.raw_variances < 0).sum() == 1


@every_model
def test_one_row_per_group(model):
    data = DATA.drop_duplicates(["a"] if model.function is hc.regression else ["a", "b"])
    with pytest.raises(hc.DataError, match="within variance cannot be estimated"):
        model.fit(data)
    with quietly():
        if model.function in (hc.hierarchical, hc.crossed, hc.glmc):
            fit = model.fit(data, variances={"Residual": 3.0})
            assert fit.variances["Residual"] == pytest.approx(3.0)
            assert np.isfinite(fit.table()).all(axis=None)
        if model.function is hc.glmm and "slopes" not in model.name:  # t is constant here
            assert model.fit(data, power=1).variances["a:b"] > 0


@every_model
def test_degenerate_data_give_an_error_or_the_obvious_answer(model):
    for data in (DATA.iloc[:0], DATA.assign(w=0)):
        with pytest.raises(hc.DataError, match="no rows"):
            model.fit(data)
    for constant in (7.3, 0.0):
        if model.log_link and not constant:
            with pytest.raises(hc.DataError, match="zero"):
                model.fit(DATA.assign(y=constant))
        elif model.function in (hc.hierarchical, hc.glmc):
            with quietly():
                fit = model.fit(DATA.assign(y=constant))
            assert_allclose(fit.fittedvalues, constant)
            assert np.isfinite(fit.table()).all(axis=None)
        else:
            with pytest.raises(hc.DataError, match="constant"):
                model.fit(DATA.assign(y=constant))


@for_models(lambda model: "slopes" not in model.name)
def test_one_group(model):
    data = DATA.iloc[:8]
    with pytest.warns(hc.BoundaryWarning):
        fit = model.fit(data, "t" if model.function is hc.regression else "1")
    assert fit.variances["a"] == 0
    assert np.isfinite(fit.table()).all(axis=None)
    if model.name != "lmm-ar1":
        assert hc.balance_property(fit).holds


@every_model
def test_lone_children_lone_rows_and_groups_without_claims(model):
    data = DATA[(DATA["a"] != "a00") | (DATA["b"] == "b0")]
    data = data[(data["a"] != "a01") | (data.index == 40)]
    if model.options.get("power") != 2:
        data = data.assign(y=data["y"].where(data["a"] != "a02", 0.0))
    with quietly():
        fit = model.fit(data)
    assert fit.converged
    assert np.isfinite(fit.table()).all(axis=None)
    if model.log_link:
        tops = fit.table("a")
        claimless, others = tops.loc["a02"], tops["fitted"].drop("a02")
        if claimless["observed"] == 0:
            assert claimless["fitted"] < others.min()
            if model.function is not hc.glmm and model.name != "glmc-cv":  # theirs has no floor
                assert claimless["fitted"] > 0.001 * others.median()


@tweedie_models
@pytest.mark.parametrize("level", ["city", "town"])
@pytest.mark.parametrize("power", [1, 1.5])
@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_a_fixed_level_without_claims(model, level, power):
    data = DATA.assign(y=DATA["y"].where(DATA["area"] != level, 0.0))
    # Bands of equal weight would be cut elsewhere without the level's rows.
    model = replace(model, fixed=model.fixed.replace("x, area, k=4", "ordered(round(x)), area"))
    with pytest.warns(hc.HiercredWarning, match=f"no claims: area = '{level}'"):
        fit = model.fit(data, power=power)
    assert fit.converged
    assert np.isfinite([*fit.params, *fit.bse, *fit.variances, fit.deviance]).all()
    assert 0 < fit.fittedvalues[data["area"] == level].max() < 1e-3
    others = data["area"] != level
    assert_allclose(
        fit.fittedvalues[others], model.fit(data[others], power=power).fittedvalues, rtol=0.01
    )


@with_covariates
def test_aliased_columns_are_named_and_dropped(model):
    unused = DATA["area"].astype(pd.CategoricalDtype(["abroad", "city", "rural", "town"]))
    data = DATA.assign(twice=2 * DATA["x"] + 1, one=0.1, same="k", area=unused)
    with pytest.warns(hc.HiercredWarning) as caught:
        fit = model.fit(data, "area + x + twice + one + same + t")
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(name in messages for name in ("'twice'", "'one'", "same", "abroad"))
    assert_allclose(fit.predict(data), model.fit(DATA, "area + x + t").fittedvalues, rtol=1e-6)
    for change in ({"twice": 0.0}, {"one": 0.2}, {"same": "other"}, {"area": "abroad"}):
        with pytest.raises(hc.DataError, match="has not seen"):
            fit.predict(data.assign(**change))


@with_covariates
@pytest.mark.parametrize("level", ["city", "town"])
def test_an_empty_interaction_cell_has_no_price(model, level):
    data = DATA.assign(old=np.where(DATA["x"] > 3, "yes", "no"))
    empty = (data["area"] == level) & (data["old"] == "yes")
    with pytest.warns(hc.HiercredWarning) as caught:
        fit = model.fit(data.assign(w=data["w"].mask(empty, 0)), "area * old + t")
    assert ["aliased" in str(w.message) or "NaN" in str(w.message) for w in caught] == [True, True]
    assert fit.fittedvalues.isna().equals(empty.rename(None))
    assert_allclose(fit.predict(data[~empty]), fit.fittedvalues[~empty])
    with pytest.raises(hc.DataError, match=f"do not determine.* {empty.sum()} rows"):
        fit.predict(data)
    table = fit.rating_tables()["area:old"]
    assert table.index[table.iloc[:, 0].isna()].tolist() == [(level, "yes")]


@for_models(
    lambda model: model.name not in ("additive", "multiplicative", "dannenburg", "barycenter")
)
def test_no_convergence_is_reported(model):
    with pytest.warns(hc.ConvergenceWarning):
        fit = model.fit(DATA, max_iter=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def large(levels, rows, seed=0):
    """Rows spread evenly over the finest of nested levels, with an effect at each."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: np.arange(rows) * size // rows for name, size in levels.items()})
    effect = sum(rng.normal(0, 0.2, size)[data[name]] for name, size in levels.items())
    return data.assign(y=rng.gamma(20, np.exp(effect) / 20), w=1.0)


@for_models(lambda model: model.name in ("additive", "glmc", "lmm", "glmm"))
@pytest.mark.parametrize(
    "levels", [{"a": 125_000}, {"a": 40, "b": 200, "c": 1000, "d": 5000, "e": 25_000}]
)
def test_many_groups_and_many_levels(model, levels):
    data = large(levels, 2 * max(levels.values()))
    fit = model.fit(data, formula=f"y ~ (1 | {'/'.join(levels)})")
    variances = fit.relative_variances if model.log_link else fit.variances[:-1] / fit.mean**2
    assert fit.converged
    assert_allclose(variances, 0.045, rtol=0.6)


@for_models(lambda model: "(1 | b)" in model.random)
def test_a_large_sparse_crossed_table(model):
    data = hc.simulate.crossed(2000, 200, 2, mean=50, filled=0.03, seed=1)
    fit = model.fit(data.rename(columns={"x": "y"}), "1")
    variances = fit.relative_variances * fit.mean**2 if model.log_link else fit.variances
    assert fit.converged
    assert_allclose(variances[["a", "b"]], [2, 1.5], rtol=0.35)


@tweedie_models
@pytest.mark.parametrize(
    ("fixed", "named"),
    [
        ("I(value > 3)", r"I\(value > 3\) = True"),
        ("count", "only count"),
        ("value:high", r"only value:high\[True\]"),
    ],
)
def test_other_ways_to_single_out_rows_without_claims(model, fixed, named):
    data = portfolio(periods=300).assign(
        value=lambda d: 1 + d["w"], y=lambda d: np.minimum(d["y"], 99)
    )
    data = data.assign(high=data["value"] > 3, count=(data["value"] > 3) * (1 + data["t"] % 2))
    with pytest.warns(hc.HiercredWarning, match=f"no claims.*{named}"), quietly():
        fit = model.fit(data.assign(y=data["y"].mask(data["high"], 0)), fixed, power=1.5)
    assert fit.converged
    assert np.isfinite(fit.bse).all()
    # A count of 2 gets the token millionth, so a count of 1 gets its square root.
    assert 0 < fit.fittedvalues[data["high"]].max() < 1e-3 * fit.fittedvalues.max()


@for_models(lambda model: model.covariates and "slopes" not in model.name)
def test_a_term_that_others_hide_is_reported(model):
    with pytest.warns(hc.BoundaryWarning, match="a cannot be estimated, as the fixed part"):
        assert model.fit(DATA, "a").variances["a"] == 0
    if "errors" not in model.options:
        with pytest.warns(hc.BoundaryWarning, match="twin cannot be estimated"):
            fit = model.fit(
                DATA.assign(twin=DATA["a"].str[::-1]), formula="y ~ (1 | a) + (1 | twin)"
            )
        assert_allclose(
            fit.fittedvalues, model.fit(DATA, formula="y ~ (1 | a)").fittedvalues, rtol=1e-6
        )


@with_covariates
def test_a_saturated_fixed_part(model):
    with pytest.raises(hc.DataError, match="as many fixed coefficients as rows"):
        model.fit(DATA, "a:b:C(t)")


@for_models(lambda model: model.function in (hc.lmm, hc.glmm) or model.name == "crossed-reml")
def test_a_likelihood_with_no_noise_within_groups(model):
    with pytest.raises(hc.DataError, match="zero"):
        model.fit(DATA.assign(y=DATA.groupby(["a", "b"])["y"].transform("mean")), "1")


@tweedie_models
def test_a_base_level_far_from_the_data_is_reported(model):
    data = DATA.assign(year=DATA["t"] + 2020, y=DATA["y"] * 0.6 ** DATA["t"])
    with pytest.warns(hc.HiercredWarning, match="Centre the covariates"):
        fit = model.fit(data, "year")
    assert "Centre" in str(fit.summary())
    assert_allclose(fit.predict(data), model.fit(data, "t").fittedvalues, rtol=1e-6)


def test_glmc_points_out_nesting_that_the_formula_does_not_state():
    with pytest.warns(hc.HiercredWarning, match=r"Write \(1 \| a/cell\)"), quietly():
        hc.glmc("y ~ (1 | cell) + (1 | a)", DATA.assign(cell=DATA["a"] + DATA["b"]), power=1)
