"""The design against patsy's own, built on all the rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

SMALL = portfolio().assign(flag=lambda d: d["w"] > 2)
# Long enough, and with x distinct enough, for x to be kept per row.
LONG = portfolio(periods=300).assign(
    t=lambda d: d["t"] % 8,
    y=lambda d: d["w"] * d["x"],
    x=lambda d: d["x"] + np.arange(len(d)) * 1e-8,
    flag=lambda d: d["w"] > 2,
)


@pytest.mark.parametrize("data", [SMALL, LONG], ids=["small", "continuous"])
@pytest.mark.parametrize(
    "fixed",
    [
        "area * b + flag",
        "x:area + area:b + t",
        "C(t) + I(x ** 2) + np.log(x):t",
        "C(area, Treatment('town')) + C(b, Sum) + C(t, Helmert)",
        "C(area, levels=['town', 'city', 'rural'])",
        "bs(x, df=6):flag + bs(t, knots=[3], degree=2)",
        "cr(x, df=4, constraints='center') + cc(t, df=3, constraints='center')",
        "center(x) + standardize(np.log(t + 1)) + I(center(x) ** 2)",
    ],
)
def test_without_random_effects_it_is_statsmodels_on_patsys_design(data, fixed):
    fit = hc.glmc(
        f"y ~ {fixed} + (1 | a)", data, weights="w", power=1.5, variances={"a": 0}, balance=False
    )
    design = patsy.dmatrix(fixed, data, return_type="dataframe")
    glm = sm.GLM(data["y"], design, sm.families.Tweedie(var_power=1.5), var_weights=data["w"]).fit(
        tol=1e-13, tol_criterion="params"
    )
    assert list(fit.params.index) == list(design.columns)
    assert_allclose(fit.params, glm.params, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.bse, glm.bse, rtol=1e-7)
    assert_allclose([fit.scale, fit.deviance], [glm.scale, glm.deviance], rtol=1e-8)
    assert_allclose(fit.predict(data[5:40]), glm.fittedvalues[5:40], rtol=1e-8)
    assert_allclose(fit.predict(data), glm.fittedvalues, rtol=1e-8)


def test_r_spellings_mean_what_they_do_in_r():
    data = SMALL.assign(**{"total loss": SMALL["y"] * SMALL["w"], "big": SMALL["t"] * 10**7})
    r = "I(`total loss` / w) ~ factor(b) + I(big^3) + sqrt(x) + ifelse(t>4,1,0) + pmin(x,3) + (1|a)"
    python = (
        "y ~ C(b) + I((t * 1e7) ** 3) + np.sqrt(x) + I(1.0 * (t > 4)) + x.clip(upper=3) + (1 | a)"
    )
    assert_allclose(
        hc.lmm(r, data, weights="w").params, hc.lmm(python, data, weights="w").params, rtol=1e-6
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "np.cumsum(x)",
        "I(x > np.median(x))",
        "np.isin(t, t + 3)",
        "np.isin(t, test_elements=t + 3)",
        "np.digitize(x, t)",
        "I(x * (1 in t))",
        "I(x @ t * x)",
    ],
)
def test_an_expression_that_looks_at_other_rows_is_refused(term):
    with pytest.raises(hc.FormulaError, match="row by row"):
        hc.lmm(f"y ~ {term} + (1 | a)", SMALL)


@pytest.mark.parametrize("term", ["pmin(size, size.quantile(0.9))", "pmax(size, size.median())"])
def test_a_cap_taken_from_the_rows_is_refused_though_it_touches_one_row(term):
    data = SMALL.assign(size=2.0)
    data.loc[data["x"].rank(method="first").isin([20, 30]), "size"] = [1.0, 9.0]
    with pytest.raises(hc.FormulaError, match="row by row"):
        hc.lmm(f"y ~ x + {term} + (1 | a)", data)


@pytest.mark.parametrize("term", ["np.where(t > 3)", "I([x, t])", "C([x, t])", "I(x is None)"])
def test_an_expression_must_give_a_value_for_each_row(term):
    with pytest.raises(hc.FormulaError, match="for each row"):
        hc.lmm(f"y ~ {term} + (1 | a)", SMALL)


@pytest.mark.parametrize(
    ("term", "flag"),
    [
        ("I(2 < t <= 5)", SMALL["t"].between(3, 5)),
        ("I(t in [1, 4])", SMALL["t"].isin([1, 4])),
        ("I(area not in ('town', 'city'))", SMALL["area"] == "rural"),
    ],
    ids=["range", "in", "not in"],
)
def test_ranges_and_membership_work_row_by_row(term, flag):
    fit = hc.lmm(f"y ~ {term} + (1 | a)", SMALL)
    expected = hc.lmm("y ~ flag + (1 | a)", SMALL.assign(flag=flag))
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    fit.save("model.json")
    assert_allclose(hc.load("model.json").predict(SMALL[3:4]), expected.fittedvalues[3:4], 1e-6)


def test_dates_are_a_factor_only_on_request():
    data = SMALL.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(SMALL["t"], "D"))
    with pytest.raises(hc.DataError, match=r"C\(day\)"):
        hc.lmm("y ~ day + (1 | a)", data)
    assert_allclose(
        hc.lmm("y ~ C(day) + (1 | a)", data).params, hc.lmm("y ~ C(t) + (1 | a)", data).params
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(flag & t == 2)", SMALL["flag"] & (SMALL["t"] == 2)),
        ("I(t < 2 | t > 6 & !flag)", (SMALL["t"] < 2) | ((SMALL["t"] > 6) & ~SMALL["flag"])),
        ("I(area == 'a|b' | ~flag)", ~SMALL["flag"]),
        ("I(flag + (t > 4))", 1 * SMALL["flag"] + 1 * (SMALL["t"] > 4)),
        ("I(-flag)", -1 * SMALL["flag"]),
        ("pmin(x, 4, t)", np.minimum(SMALL[["x", "t"]].min(axis=1), 4)),
        ("log(x, 10)", np.log10(SMALL["x"])),
        ("I(t %/% 3 + t %% 2)", SMALL["t"] // 3 + SMALL["t"] % 2),
        ("I(3 * t %/% 3)", 3 * (SMALL["t"] // 3)),
        ("I(x * -t^2 %% 7 %/% 2 - t)", SMALL["x"] * (-(SMALL["t"] ** 2) % 7 // 2) - SMALL["t"]),
        (
            "pmin(x * abs(t - 1) %% 3 * 2, 5)",
            np.minimum(SMALL["x"] * (abs(SMALL["t"] - 1) % 3) * 2, 5),
        ),
        ("I(3 * t // 2)", (3 * SMALL["t"]) // 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_logic_and_arithmetic_follow_r(term, column):
    hc.lmm(f"y ~ {term} + (1 | a)", SMALL).save("fit.json")
    expected = hc.lmm("y ~ column + (1 | a)", SMALL.assign(column=column))
    assert_allclose(hc.load("fit.json").params, expected.params)
    assert_allclose(hc.load("fit.json").predict(SMALL), expected.fittedvalues)


@pytest.mark.parametrize("term", ["np.minimum(x, 4, t)", "sqrt(x, t)"])
def test_an_extra_argument_is_not_taken_as_numpys_output(term):
    with pytest.raises(hc.FormulaError, match="argument"):
        hc.lmm(f"y ~ {term} + (1 | a)", SMALL)


def test_a_computed_response_does_not_hide_a_missing_value():
    with pytest.raises(hc.DataError, match="missing"):
        hc.hierarchical("I(y > 30) ~ (1 | a)", SMALL.assign(y=SMALL["y"].mask(SMALL.index == 3)))
    with pytest.raises(hc.DataError, match="one number for each row"):
        hc.hierarchical("factor(t) ~ (1 | a)", SMALL)
