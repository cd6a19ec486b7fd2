"""The tails of curves, and the warnings for curves and values that the data do not bear out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc


def old_cars(rows=20_000, seed=0):
    """Simulated counts that fall with a car's age, which has a long thin tail."""
    rng = np.random.default_rng(seed)
    age, w = rng.exponential(8, rows).round(), rng.uniform(0.5, 1, rows)
    y = rng.poisson(0.3 * w * np.exp(-0.05 * age)) / w
    return pd.DataFrame({"age": age, "other": rng.uniform(size=rows), "w": w, "y": y})


def glm(terms, data, power=1):
    return hc.glm(f"y ~ {terms}", data, weights="w", power=power)


@pytest.mark.parametrize("power", [1, 1.5])
def test_a_tail_is_the_curve_of_the_covariate_clipped_by_hand(power):
    data = old_cars()
    ages = np.sort(data.loc[data["y"] > 0, "age"])
    fit = glm("s(age, tail=20)", data, power)
    by_hand = glm(
        "s(clipped, tail=1)", data.assign(clipped=data["age"].clip(*ages[[19, -20]])), power
    )
    assert_allclose(fit.fittedvalues, by_hand.fittedvalues, rtol=1e-7)
    before, at, beyond = fit.predict({"age": [ages[-20] - 1, ages[-20], data["age"].max()]})
    assert before > at == beyond


def test_a_tail_needs_claims_at_both_ends():
    with pytest.raises(hc.DataError, match="too few for a curve"):
        glm("s(age, tail=20)", old_cars(200))


def test_a_curve_that_runs_on_in_a_thin_tail_is_warned_of():
    with pytest.warns(hc.HiercredWarning, match=r"fewer than 20 claims remain.*s\(age, tail=20\)"):
        glm("s(age)", old_cars())


def test_a_curve_with_too_few_splines_is_warned_of():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"m": rng.integers(0, 60, 50_000), "w": 1.0})
    truth = 0.2 * np.exp(0.4 * np.sin(2 * np.pi * data["m"] / 12))
    data["y"] = rng.poisson(truth)
    with pytest.warns(hc.HiercredWarning, match=r"cannot follow its data.*s\(m, k=36\)"):
        glm("s(m)", data)
    assert_allclose(glm("s(m, k=36)", data).fittedvalues, truth, rtol=0.2)


def test_a_curve_on_a_few_summed_rows_is_warned_of():
    data = pd.DataFrame({"x": [1, 2, 3, 4], "y": [0.2, 0.1, 0.09, 0.15], "w": 10_000})
    with pytest.warns(hc.HiercredWarning, match="only 4 rows, s.x. is limited to 2 splines"):
        glm("s(x)", data)


@pytest.mark.parametrize("terms", ["s(driver_age)", "shrink(driver_age)"])
@pytest.mark.parametrize("age", [-1, 1985])
def test_a_value_far_outside_the_data_gets_the_end_value_and_one_warning(terms, age):
    cars = hc.datasets.motor()
    fit = hc.glm(f"I(claims / exposure) ~ {terms}", cars, weights="exposure", power=1)
    ends = cars["driver_age"].agg(["min", "max"])
    with pytest.warns(hc.HiercredWarning, match=f"driver_age is {age}.0 in 1 row") as caught:
        premium = fit.predict({"driver_age": [age, 40]})[0]
    assert len(caught) == 1
    assert premium == fit.predict({"driver_age": np.clip(age, *ends)})[0]
    fit.predict({"driver_age": [ends["min"] - 2, ends["max"] + 10]})  # near enough


def test_swapped_coordinates_get_one_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"long": rng.uniform(2, 6, 900), "lat": rng.uniform(49, 52, 900), "w": 1})
    fit = glm("s(long, lat, k=4)", data.assign(y=rng.poisson(1.0, 900)))
    with pytest.warns(hc.HiercredWarning, match="long is 50.0.*lat is 4.0.*swapped") as caught:
        fit.predict({"long": 50.0, "lat": 4.0})
    assert len(caught) == 1


def test_the_next_largest_value_of_a_long_tail_is_seldom_far():
    from hiercred.columns.ranges import usual_range_of

    old, new = np.random.default_rng(0).lognormal(9, 1, (2, 300, 2000))
    limits = np.array([usual_range_of(values, np.ones(2000)) for values in old])
    assert ((new < limits[:, :1]) | (new > limits[:, 1:])).any(axis=1).mean() < 0.02


def test_an_aliased_column_names_its_twin():
    data = old_cars(2000).assign(months=lambda d: 12 * d["age"] + 6)
    with pytest.warns(hc.HiercredWarning, match=r"'months' follows from 'age'\.$"):
        glm("age + other + months", data)


@pytest.mark.parametrize("group", ["cut(age, 4):other", "factor(age, levels=c(1, 2))"])
def test_a_computed_group_is_shown_the_call_that_works(group):
    with pytest.raises(hc.FormulaError, match=r"data.assign\(band=.*shrink\((cut|factor)\(age"):
        hc.glmc(f"y ~ (1 | {group})", old_cars(100), power=1)


def test_glmc_without_a_random_term_is_shown_the_call_that_works():
    with pytest.raises(hc.FormulaError, match=r"glm\('y ~ age', data, power="):
        hc.glmc("y ~ age", old_cars(100), power=1)


@pytest.mark.parametrize("other", ["driver_age", "log(driver_age)", "area:driver_age"])
def test_a_term_that_only_the_level_tails_determine_gets_a_warning(other):
    formula = f"I(claims / exposure) ~ area + {other} + s(driver_age, tail=20)"
    with pytest.warns(hc.HiercredWarning) as caught:
        hc.glm(formula, hc.datasets.motor(), weights="exposure", power=1)
    assert any("goes on moving in the tails" in str(warning.message) for warning in caught)
