"""glmc(method="cv"), known constants, and the joint covariance."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.estimators.base.deviance import unit_deviance
from hiercred.estimators.glmc import units
from tests import public_data
from tests.examples import CROSSED, NESTED, portfolio, quietly

DATA = portfolio()


def cv(formula, data=DATA, **options):
    with quietly():
        return hc.glmc(formula, data, **{"weights": "w", "method": "cv", "power": 1.5, **options})


def counts(seed, levels=150, rows=1500, variance=0.25):
    rng = np.random.default_rng(seed)
    g, w = rng.integers(0, levels, rows), rng.uniform(0.3, 1, rows)
    mean = 0.8 * rng.gamma(1 / variance, variance, levels)[g]
    return pd.DataFrame({"g": g, "w": w, "y": rng.poisson(w * mean) / w, "t": np.arange(rows) % 4})


def left_out_deviance(data, mean, k, power, by):
    """Really leave out each level's rows with one value of ``by``, and price them from the rest."""
    a, b = data["w"] * data["y"] * mean ** (1 - power), data["w"] * mean ** (2 - power)
    same = np.equal.outer(data["g"].to_numpy(), data["g"].to_numpy())
    rest = same & np.not_equal.outer(by, by)
    premium = mean * (k + rest @ a.to_numpy()) / (k + rest @ b.to_numpy())
    return data["w"] @ unit_deviance(data["y"].to_numpy(), premium, power)


@pytest.mark.parametrize(("power", "folds"), [(1, None), (1.6, None), (1, "t")])
def test_the_constant_prices_left_out_rows_best_and_the_gain_is_theirs(power, folds):
    data = counts(1)
    fit = cv("y ~ (1 | g)", data, power=power, folds=folds)
    by = data["t"].to_numpy() if folds else np.arange(len(data))
    k = fit.k["g"]
    deviances = [left_out_deviance(data, fit.mean, k * f, power, by) for f in (0.85, 1, 1.15)]
    assert np.argmin(deviances) == 1
    plain = left_out_deviance(data, np.average(data["y"], weights=data["w"]), 1e15, power, by)
    gain = fit._record.statistics.left_out_gain
    assert gain == pytest.approx(100 * (1 - deviances[1] / plain), rel=0.01)
    assert "cross-validated" in str(fit.summary())
    assert f"{gain:.3g}"[:3] in str(fit.summary())


def test_it_recovers_the_variance_and_the_dispersion():
    fit = cv("y ~ (1 | g)", counts(0, levels=3000, rows=30_000), power=1)
    assert fit.relative_variances["g"] == pytest.approx(0.25, rel=0.1)
    assert fit.variances["Residual"] / fit.mean == pytest.approx(1, rel=0.03)


def test_pooling_the_rows_of_a_large_table_hardly_moves_the_constants(monkeypatch):
    cars, formula = hc.datasets.motor(), "loss_cost ~ area + (1 | make/model)"
    pooled = cv(formula, cars, weights="exposure")
    monkeypatch.setattr(units, "EXACT_UP_TO", np.inf)
    exact = cv(formula, cars, weights="exposure")
    assert not pooled.k.equals(exact.k)
    assert_allclose(pooled.k, exact.k, rtol=0.05)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([0, 1, 1.4, 2, 2.5, "estimate"]))
def test_neither_order_nor_units_matter(seed, power):
    data = portfolio(seed, rows=7, columns=4, periods=5)
    fit = cv(f"y ~ area + x + {CROSSED}", data, power=power)
    other = data.sample(frac=1, random_state=seed).eval("y = y * 1000").eval("w = w / 365")
    again = cv("y ~ (1 | a:b) + x + (1 | b) + (1 | a) + area", other, power=power)
    assert_allclose(again.fittedvalues.sort_index(), 1000 * fit.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("random", [NESTED, CROSSED])
@pytest.mark.parametrize("power", [1, 1.5])
def test_its_constants_reproduce_it_at_any_base_level_and_with_any_method(random, power):
    fit = cv(f"y ~ area + x + {random}", power=power)
    formula = f"y ~ C(area, Treatment('town')) + I(x - 50) + {random}"
    for method in ("ohlsson", "cv"):
        frozen = cv(formula, power=power, method=method, k=fit.k)
        assert_allclose(frozen.fittedvalues, fit.fittedvalues, rtol=1e-7)
        assert_allclose(frozen.k, fit.k, rtol=1e-7)


def test_given_variances_are_kept_and_the_others_tuned():
    formula = f"y ~ area + {NESTED}"
    free, partly = cv(formula), cv(formula, variances={"a": 3.0})
    assert partly.variances["a"] == pytest.approx(3.0)
    assert partly.variances["a:b"] > 1.2 * free.variances["a:b"]  # it takes up what a may not
    for method in ("cv", "ohlsson"):
        whole = cv(formula, variances=free.variances, method=method)
        assert_allclose(whole.fittedvalues, free.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("power", [1.5, "estimate"])
@pytest.mark.parametrize("lazy", [lambda d: pl.from_pandas(d).lazy(), duckdb.from_df])
def test_a_lazy_source_with_folds_gives_the_same_fit(lazy, power):
    data = DATA.assign(fold=DATA["t"] % 3).astype({"a": object, "b": object, "area": object})
    fits = [cv(f"y ~ area + {CROSSED}", d, folds="fold", power=power) for d in (data, lazy(data))]
    assert_allclose(fits[1].predict(data), fits[0].fittedvalues, rtol=1e-6)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-5)
    with pytest.raises(hc.HiercredError, match="needs folds="):
        cv("y ~ (1 | a)", lazy(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 5}, "name of a column"),
        ({"folds": "tt"}, "no column 'tt'"),
        ({"folds": "b"}, "a:b lies in one fold"),
        ({"folds": "t", "method": "ohlsson"}, 'belongs with method="cv"'),
        ({"compat": "actuaRE-0.1.5"}, "moment estimator"),
        ({"covariance": "jiont"}, "Did you mean 'joint'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hc.HiercredError, match=message):
        cv(f"y ~ {NESTED}", **options)


def test_a_term_that_does_not_help_gets_no_effect():
    data = pd.DataFrame({"g": list("AABBCC"), "y": [1, 21, 2, 22, 3, 23], "w": 1})
    with pytest.warns(hc.BoundaryWarning, match="priced best when its levels get no effect"):
        fit = hc.glmc("y ~ (1 | g)", data, power=1, method="cv")
    assert_allclose(fit.fittedvalues, 12)


@pytest.mark.parametrize("random", [NESTED, CROSSED])
@pytest.mark.parametrize("power", [1, 1.7])
def test_the_joint_covariance_is_that_of_generalised_least_squares(random, power):
    data = DATA.assign(between=DATA["a"].str[1:].astype(int) % 5)
    formula, options = f"y ~ x + between + {random}", {"power": power, "balance": False}
    fit = cv(formula, data, **options)
    mean, fixed = fit.fittedvalues.to_numpy(), fit.predict(data, terms=[]).to_numpy()
    squares, freedom = data["w"] * (data["y"] - mean) ** 2, len(data) - 3 - fit.edf.sum()
    pooled = (squares / fixed**power).sum() / np.mean((mean / fixed) ** power)
    dispersion = max((squares / mean**power).sum(), pooled) / freedom
    total = np.diag(dispersion / (data["w"] * mean ** (2 - power)))
    for term, variance in fit.relative_variances.items():
        level = data.groupby(term.split(":")).ngroup().to_numpy()
        total += variance * np.equal.outer(level, level)
    design = np.column_stack([np.ones(len(data)), data["x"], data["between"]])
    expected = np.linalg.inv(design.T @ np.linalg.solve(total, design))
    # Away from power 1 the collective differs a little from the GLM's base rate.
    assert_allclose(fit.cov_params(), expected, rtol=1e-5 if power == 1 else 0.03, atol=1e-9)
    conditional = cv(formula, data, covariance="conditional", **options)
    assert fit.bse["between"] > 3 * conditional.bse["between"]
    assert_allclose(conditional.bse, conditional.to_statsmodels(data).bse, rtol=1e-6)


def test_clients_make_the_french_price_better_not_worse():
    data = public_data.load("french_motor")
    train, test = data.iloc[::2], data.iloc[1::2]
    fixed = "claims ~ coverage + bonus + log(power)"
    random = "(1 | dept/commune) + (1 | make/model) + (1 | client)"
    with quietly(hc.HiercredWarning):
        fits = {"glm": hc.glm(fixed, train, power=1)}
        fits["cv"] = hc.glmc(f"{fixed} + {random}", train, power=1, method="cv")
        scores = hc.compare(fits, test).scores.loc["cv"]
    assert scores["gain"] > 2 * scores["gain_se"]


@pytest.mark.parametrize("power", [0.0, 1.6])
def test_a_given_residual_sets_the_dispersion_that_weighs_the_penalty(power):
    """A large dispersion makes the penalty of (K2) matter, and (K2) is written out here."""
    data, dispersion = counts(1, levels=60, rows=600).eval("y = 500 * y"), 60 * 400 ** (2 - power)
    mean = np.average(data["y"], weights=data["w"])
    fit = cv("y ~ (1 | g)", data, power=power, variances={"Residual": dispersion * mean**power})
    residual = data["w"] * (data["y"] - mean) * mean ** (1 - power)
    expected = data["w"] * mean ** (2 - power)
    pairs = np.equal.outer(*[data["g"].to_numpy()] * 2) & ~np.eye(len(data), dtype=bool)
    moment = (residual @ pairs @ residual) / (expected @ pairs @ expected)

    def objective(k):
        half_deviance = left_out_deviance(data, mean, k, power, np.arange(len(data))) / 2
        return half_deviance / dispersion + np.log1p(dispersion / k / (4 * moment + 0.05)) ** 2 / 4

    assert np.argmin([objective(fit.k["g"] * factor) for factor in (0.85, 1, 1.15)]) == 1
