import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import hiercred as hc
from tests.dense import Dense, indicators
from tests.examples import TWO_WAY, quietly

TRUTH = {"a": 2.0, "b": 1.5, "a:b": 3.0, "Residual": 5.0}
METHODS = ["dannenburg", "goulet", "reml", "ml"]


@given(st.integers(0, 999), st.sampled_from(METHODS), st.sampled_from([None, "a", "b", "a:b"]))
def test_given_variances_and_mean_give_the_dense_predictor(seed, method, vanishing):
    data = hc.simulate.crossed(4, 6, 3, filled=0.7, seed=seed)
    variances = TRUTH | ({vanishing: 0.0} if vanishing else {})
    fit = hc.crossed(TWO_WAY, data, weights="w", method=method, mean=4, variances=variances)
    effects = pd.concat([table["Intercept"] for table in hc.ranef(fit).values()])
    assert_allclose(effects, Dense.of(data, "x", "w", variances).effects([4.0]), atol=1e-10)
    assert fit.variances.to_dict() == variances


def test_errors_include_that_of_the_weighted_mean():
    data = hc.simulate.crossed(4, 3, 2, filled=0.85, seed=2)
    fit, dense = (
        hc.crossed(TWO_WAY, data, weights="w", variances=TRUTH),
        Dense.of(data, "x", "w", TRUTH),
    )
    mean = np.outer(dense.X, data["w"] / data["w"].sum())
    smoother = mean + dense.Z @ dense.G @ dense.Z.T @ np.linalg.solve(
        dense.V, np.eye(len(data)) - mean
    )
    on_effects = smoother @ dense.Z - dense.Z
    errors = on_effects @ dense.G @ on_effects.T + smoother @ dense.R @ smoother.T
    assert_allclose(
        fit.table()["premium_se"] ** 2, errors.diagonal()[indicators(data, "a:b").argmax(axis=0)]
    )


def test_the_cccm_paper_from_its_cell_means():
    fit = hc.crossed(
        "debt ~ (1 | bank) + (1 | loan) + (1 | bank:loan)",
        hc.datasets.debt_cells(),
        weights="weight",
        variances={"Residual": 471102729.8},
    )
    assert_allclose(fit.variances[:3], [2006102779, 68928817482, 42516742950], rtol=2e-6)
    assert_allclose(fit.table("bank")["z"], [0.1238645, 0.1238812, 0.1238645, 0.1238251], atol=3e-7)
    assert_allclose(fit.table("loan")["z"], [0.8662323, 0.8662435, 0.8662661], atol=3e-7)
    assert fit.table()["z"]["state", "vehicle"] == pytest.approx(0.9986169, abs=1e-7)


def test_an_empty_cell_is_priced_from_its_row_and_column():
    data = hc.simulate.crossed(12, 12, seed=1).query("a != 2 or b != 3")
    fit = hc.crossed(TWO_WAY, data, weights="w")
    with pytest.warns(hc.HiercredWarning, match="a:b"):
        premium = fit.predict(pd.DataFrame({"a": [2], "b": [3]}))[0]
    assert premium == pytest.approx(
        fit.mean + fit.table("a")["effect"][2] + fit.table("b")["effect"][3]
    )


def test_dannenburg_is_unbiased_with_empty_cells():
    with quietly():
        fits = [
            hc.crossed(TWO_WAY, hc.simulate.crossed(7, 6, 3, filled=0.6, seed=s), weights="w")
            for s in range(800)
        ]
    raw = pd.DataFrame([fit.raw_variances for fit in fits])
    assert (abs(raw.mean() - pd.Series(TRUTH)) < 3 * raw.sem()).all()
    assert (raw < 0).any(axis=None)
    assert all(
        fit.on_boundary == (fit.raw_variances < 0).any() == (fit.variances == 0).any()
        for fit in fits
    )


@pytest.mark.parametrize("seed", range(3))
def test_moments_equal_reml_on_a_balanced_table(seed):
    data = hc.simulate.crossed(9, 8, seed=seed)
    reml = hc.crossed(TWO_WAY, data, method="reml")
    for other in (
        hc.crossed(TWO_WAY, data),
        hc.crossed(TWO_WAY, data, method="goulet"),
        hc.lmm(TWO_WAY, data),
    ):
        assert_allclose(other.variances, reml.variances, rtol=1e-6)
        assert_allclose(
            other.table()[["premium", "premium_se"]],
            reml.table()[["premium", "premium_se"]],
            rtol=1e-5,
        )


@pytest.mark.parametrize(
    "given_variances", [{"b": 1.0}, {"Residual": 6.0}, {"a": 0.0, "Residual": 4.0}]
)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_likelihood_with_some_variances_known(given_variances, method):
    data = hc.simulate.crossed(6, 5, 3, filled=0.9, seed=4)
    fit = hc.crossed(TWO_WAY, data, weights="w", method=method, variances=given_variances)
    free = [name for name in TRUTH if name not in given_variances]

    def objective(x):
        variances = TRUTH | given_variances | dict(zip(free, np.exp(x), strict=True))
        return -Dense.of(data, "x", "w", variances).llf(method == "reml")

    best = optimize.minimize(objective, np.zeros(len(free)))
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.variances[free], np.exp(best.x), rtol=1e-3)


def test_the_likelihood_takes_three_factors():
    data = hc.simulate.crossed(6, 5, 4, seed=4).assign(x=lambda d: d["x"] + d["period"])
    fit = hc.crossed("x ~ (1 | a) + (1 | b) + (1 | period)", data, weights="w", method="reml")
    dense = Dense.of(data, "x", "w", fit.variances)
    assert_allclose(fit.fittedvalues, dense.fitted(dense.coefficients()))
    with pytest.raises(hc.HiercredError, match="name one of"):
        fit.table()


@pytest.mark.parametrize("compat", [None, "cccm"])
def test_the_order_of_the_factors_does_not_matter(compat):
    data = hc.simulate.crossed(9, 6, filled=0.8, seed=1)
    fits = [
        hc.crossed(f, data, weights="w", compat=compat)
        for f in (TWO_WAY, "x ~ (1 | b) + (1 | a) + (1 | a:b)")
    ]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues)


# Tables 5.5 and 5.17 of Wang (2005): size, runs, and per estimator the means and deviations.
THESIS = [
    (4, 5000, [1.9952, 1.5339, 2.9888], [2.0714, 1.5795, 2.8132], [2.2864, 1.7793, 1.3649]),
    (10, 1000, [2.0287, 1.5062, 3.0142], [1.9446, 1.4804, 2.9950], [1.0753, 0.8823, 0.5263]),
]


@pytest.mark.parametrize(("size", "runs", "dannenburg", "optimal", "deviations"), THESIS)
def test_the_simulation_study_of_the_thesis(size, runs, dannenburg, optimal, deviations):
    tables = [hc.simulate.crossed(size, size, seed=seed) for seed in range(1000)]
    for method, means in (("dannenburg", dannenburg), ("goulet", optimal)):
        with quietly():
            raw = np.array(
                [
                    hc.crossed(TWO_WAY, t, weights="w", method=method).raw_variances[:3]
                    for t in tables
                ]
            )
        both = np.sqrt(1 / len(raw) + 1 / runs)  # the thesis has Monte Carlo error too
        assert (abs(raw.mean(axis=0) - means) < 3 * both * raw.std(axis=0)).all()
    squares = (raw - raw.mean(axis=0)) ** 2
    assert (
        abs(squares.mean(axis=0) - np.square(deviations)) < 3 * both * squares.std(axis=0)
    ).all()
