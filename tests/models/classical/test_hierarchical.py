import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hiercred as hc
from tests.dense import Dense, indicators
from tests.examples import D, quietly

FORMULA = "y ~ (1 | a/b/c)"
TRUTH = {"a": 3.0, "a:b": 2.0, "a:b:c": 1.0, "Residual": 4.0}
methods = st.sampled_from(["ohlsson", "buhlmann-gisler", "iterative"])


def ragged(seed, rows=70, top=4):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(0, [top, 3, 2], (rows, 3)), columns=list("abc"))
    data["w"], data["truth"] = rng.uniform(0.3, 3, rows), 50.0
    for term in list(TRUTH)[:3]:
        level = data.groupby(term.split(":")).ngroup()
        data["truth"] += rng.normal(0, np.sqrt(TRUTH[term]), rows)[level]
    return data.assign(y=rng.normal(data["truth"], np.sqrt(4 / data["w"])))


def test_buhlmann_straub_by_hand():
    fit = hc.hierarchical("y ~ (1 | g)", D, weights="w")
    assert_allclose(fit.variances, [80.9517196, 5.6805556], rtol=1e-8)
    table = fit.table()
    assert_allclose(table["premium"], [11.410261, 20.335787, 29.890705], rtol=1e-7)
    assert_allclose(
        table[["n", "weight", "observed"]], [[3, 4, 11.25], [3, 6, 122 / 6], [3, 6, 30]]
    )
    assert_allclose(table["fitted"], table["premium"])
    assert fit.relative_variances is fit.power is fit.llf is fit.aic is None


def test_the_figures_of_the_actuare_vignette():
    fit = hc.hierarchical(
        "ratio ~ (1 | cohort/state)", hc.datasets.hachemeister(), weights="weight"
    )
    assert_allclose(fit.table("cohort")["z"], [0.9157058, 0.9255216], atol=1e-7)
    assert_allclose(
        fit.table()["z"], [0.8932938, 0.5344614, 0.6244749, 0.2576359, 0.7511373], atol=1e-7
    )
    assert_allclose(
        fit.table()["effect"], [101.89107, -75.36785, -19.99963, -49.02155, 42.49796], atol=1e-5
    )


@given(st.integers(0, 999), st.sampled_from([None, "a", "a:b", "a:b:c"]))
def test_given_variances_and_mean_give_the_dense_predictor(seed, vanishing):
    data, variances = ragged(seed), TRUTH | ({vanishing: 0.0} if vanishing else {})
    fit = hc.hierarchical(FORMULA, data, weights="w", mean=48, variances=variances)
    assert_allclose(
        fit.fittedvalues, Dense.of(data, "y", "w", variances).fitted([48.0]), rtol=1e-10
    )
    assert (fit.mean, fit.bse["Intercept"]) == (48, 0)


def test_errors_are_those_of_hendersons_equations():
    data = ragged(0)
    fit = hc.hierarchical(FORMULA, data, weights="w", variances=TRUTH)
    dense = Dense.of(data, "y", "w", TRUTH)
    errors = dense.errors()
    assert fit.mean == pytest.approx(dense.coefficients()[0])
    assert_allclose(
        np.concatenate([fit.bse, *(fit.table(t)["effect_se"] for t in list(TRUTH)[:3])]) ** 2,
        errors.diagonal(),
    )
    rows = np.hstack([dense.X, dense.Z])[indicators(data, "a:b:c").argmax(axis=0)]
    assert_allclose(fit.table()["premium_se"] ** 2, (rows @ errors @ rows.T).diagonal())


def test_variances_are_unbiased_and_intervals_cover():
    estimates, covered = [], []
    for seed in range(150):
        data = ragged(seed, rows=600, top=30)
        fit = quiet_fit(data)
        table = fit.table()
        truth = data.groupby(list("abc"))["truth"].first()
        covered.append((abs(table["premium"] - truth) < 1.96 * table["premium_se"]).mean())
        estimates.append(fit.raw_variances)
    estimates = pd.DataFrame(estimates)
    assert (abs(estimates.mean() - pd.Series(TRUTH)) < 3.5 * estimates.sem()).all()
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)


def quiet_fit(data, **options):
    with quietly():
        return hc.hierarchical(FORMULA, data, weights="w", **options)


@given(st.integers(0, 999), methods)
def test_both_kinds_have_the_same_balanced_premiums(seed, method):
    data = ragged(seed)
    additive, relative = (
        quiet_fit(data, method=method, kind=kind) for kind in ("additive", "multiplicative")
    )
    for column in ("premium", "premium_se", "z"):
        assert_allclose(relative.table()[column], additive.table()[column], rtol=1e-9)
    assert_allclose(relative.table("a")["effect"] * relative.mean, additive.table("a")["premium"])
    assert_allclose(relative.relative_variances, additive.variances[:-1] / additive.mean**2)
    assert data["w"] @ additive.fittedvalues == pytest.approx(data["w"] @ data["y"])
    assert (
        data["y"].min()
        <= additive.fittedvalues.min()
        <= additive.fittedvalues.max()
        <= data["y"].max()
    )


def test_known_values_are_checked():
    for options, message in [
        ({"variances": {"h": 1}}, "choices are"),
        ({"variances": {"g": -1}}, "from 0 up"),
        ({"variances": 3}, "must map"),
        ({"mean": np.nan}, "finite"),
        ({"mean": -1, "kind": "multiplicative"}, "positive"),
    ]:
        with pytest.raises(hc.HiercredError, match=message):
            hc.hierarchical("y ~ (1 | g)", D, **options)
