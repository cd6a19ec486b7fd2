import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import hiercred as hc
from tests.dense import log_density
from tests.examples import CROSSED, portfolio, quietly

DATA = portfolio()


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
@pytest.mark.parametrize(
    ("collective", "method"), [("credibility", "iterative"), ("glm", "ohlsson")]
)
@pytest.mark.filterwarnings("ignore:The top relativities average")
def test_the_fit_is_a_fixed_point_of_both_steps(power, collective, method):
    fit = hc.glmc(
        "y ~ area + x + offset(t / 20) + (1 | a/b)",
        DATA,
        weights="w",
        power=power,
        method=method,
        collective=collective,
        balance=False,
    )
    glm = fit.to_statsmodels(DATA)
    assert_allclose(fit.params, glm.params, rtol=1e-7)
    assert_allclose(fit.bse, glm.bse, rtol=1e-7)
    assert_allclose([fit.scale, fit.deviance], [glm.scale, glm.deviance], rtol=1e-8)

    gamma = fit.predict(DATA, terms=[]) / fit.mean
    adjusted = DATA.assign(y=DATA["y"] / gamma, w=DATA["w"] * gamma ** (2 - power))
    mean = fit.mean if collective == "glm" else None
    step = hc.hierarchical(
        "y ~ (1 | a/b)", adjusted, weights="w", kind="multiplicative", method=method, mean=mean
    )
    assert_allclose(fit.variances, step.variances, rtol=1e-7)
    for term in ("a", "a:b"):
        assert_allclose(
            *(f.table(term)[["z", "effect", "effect_se"]] for f in (fit, step)), rtol=1e-7
        )


def test_balance_moves_the_intercept_alone():
    raw, fit = (
        hc.glmc("y ~ area + (1 | a/b)", DATA, weights="w", power=1.7, balance=b)
        for b in (False, True)
    )
    assert DATA["w"] @ fit.fittedvalues == pytest.approx(DATA["w"] @ DATA["y"], rel=1e-12)
    assert_allclose(fit.fittedvalues / raw.fittedvalues, hc.balance_property(raw).ratio)
    assert_allclose(fit.relative_variances, fit.variances[:-1] / fit.mean**2)
    assert fit.table("a")["effect"].mean() == pytest.approx(1)
    pd.testing.assert_frame_equal(hc.rebalance(raw).table(), fit.table())
    assert_allclose(hc.rebalance(raw).fittedvalues, fit.fittedvalues)


def test_its_own_variances_given_back_change_nothing():
    fit = hc.glmc("y ~ area + x + (1 | a/b)", DATA, weights="w", power=1.5)
    again = hc.glmc(fit.formula, DATA, weights="w", power=1.5, variances=fit.variances)
    assert_allclose(again.fittedvalues, fit.fittedvalues, rtol=1e-7)


def test_poisson_counts_with_an_offset_are_frequencies_with_weights():
    cars = hc.datasets.motor()
    counts = hc.glmc("claims ~ area + offset(log(exposure)) + (1 | make)", cars, power=1)
    rates = hc.glmc("I(claims / exposure) ~ area + (1 | make)", cars, weights="exposure", power=1)
    assert_allclose(counts.fittedvalues, rates.fittedvalues * cars["exposure"], rtol=1e-8)


def test_a_response_with_hardly_any_noise_keeps_its_digits():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=len(DATA)) + rng.normal(size=12)[DATA.groupby("a").ngroup()]
    fits = [
        hc.glmc("y ~ t + (1 | a)", DATA.assign(y=np.exp(size * noise)), power=1.5, tol=1e-14)
        for size in (1e-4, 1e-7)
    ]
    assert_allclose(fits[1].variances * 1e6, fits[0].variances, rtol=1e-3)
    assert fits[1].scale * 1e6 == pytest.approx(fits[0].scale, rel=1e-3)


@pytest.mark.parametrize("random", [CROSSED, "(1 | a) + (1 | b/c)"])
def test_crossed_terms_beat_no_pooling_and_full_pooling(random):
    rng = np.random.default_rng(7)
    data = pd.DataFrame(
        rng.integers(0, [20, 15, 12, 2], (3000, 4)), columns=["a", "b", "c", "area"]
    )
    finest = data.groupby(["a", "b"] if random == CROSSED else ["b", "c"]).ngroup()
    effects = rng.gamma(12, 1 / 12, (3, 300))
    truth = (
        effects[0, data["a"]]
        * effects[1, data["b"]]
        * effects[2, finest]
        * (0.4 + 0.2 * data["area"])
    )
    data["y"] = rng.poisson(truth)
    fit = hc.glmc(f"y ~ area + {random}", data, power=1)
    unpooled = "C(cell)" if random == CROSSED else "C(a) + C(cell)"
    error = np.mean((fit.fittedvalues - truth) ** 2)
    for fixed in ("area", f"area + {unpooled}"):
        glm = smf.glm(f"y ~ {fixed}", data.assign(cell=finest), family=sm.families.Poisson()).fit()
        assert error < 0.8 * np.mean((glm.fittedvalues - truth) ** 2)


def test_the_bundled_portfolios_true_relativities_are_recovered():
    cars = hc.datasets.motor(truth=True)
    fit = hc.glmc(
        "loss_cost ~ area + I(year - 2023) + bs(driver_age, df=5) + (1 | make/model)",
        cars,
        weights="exposure",
        power="estimate",
    )
    assert fit.power == pytest.approx(1.4, abs=3 * fit.power_se)
    assert fit.scale == pytest.approx(300**0.6 / (0.6 * 0.14), rel=0.1)
    assert np.corrcoef(np.log(fit.fittedvalues), np.log(cars["expected_loss_cost"]))[0, 1] > 0.9
    assert all(name in str(fit.summary()) for name in ("maximum likelihood", "Pearson"))


def test_the_estimated_power_maximises_the_likelihood_of_the_rows():
    cars = hc.datasets.motor()[:6000]
    fit = hc.glmc(
        "loss_cost ~ area + (1 | make)", cars, weights="exposure", power="estimate", balance=False
    )
    rows = [v.to_numpy() for v in (cars["loss_cost"], fit.fittedvalues, cars["exposure"])]

    def profile(power):
        return -optimize.minimize_scalar(
            lambda x: -log_density(*rows, np.exp(x), power).sum(), (5, 6)
        ).fun

    assert fit.llf == pytest.approx(log_density(*rows, fit.scale, fit.power).sum(), abs=1e-6)
    assert fit.llf == pytest.approx(profile(fit.power), abs=1e-6)
    for side in (-1, 1):  # one standard error costs half a unit
        assert fit.llf - profile(fit.power + side * fit.power_se) == pytest.approx(0.5, abs=0.03)
    assert_allclose(
        fit.bse, hc.glmc(fit.formula, cars, weights="exposure", power=fit.power).bse, rtol=1e-6
    )


@pytest.mark.parametrize("function", [hc.glmc, hc.glmm])
def test_a_power_on_its_bound_is_reported(function):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(20), 100)
    mean = rng.gamma(6, 1 / 6, 20)[group]
    for response, bound in (
        (rng.poisson(mean), 1.01),
        (mean * rng.lognormal(0, 1, len(mean)), 1.99),
    ):
        with pytest.warns(hc.BoundaryWarning, match=f"bound of {bound}"):
            fit = function("y ~ (1 | g)", {"y": response, "g": group}, power="estimate")
        assert (fit.power, fit.power_se, fit.on_boundary, fit.converged) == (
            bound,
            None,
            True,
            True,
        )
        assert "bound" in str(fit.summary())


@pytest.mark.parametrize("seed", range(30))
def test_thin_portfolios_converge(seed):
    """Here variances cross zero from round to round, which acceleration has to survive."""
    cars = hc.datasets.motor().sample(400, random_state=seed)
    formula = [
        "loss_cost ~ driver_age + (1 | make/model)",
        "loss_cost ~ (1 | make) + (1 | area) + (1 | make:area)",
    ][seed % 2]
    with quietly(), quietly(hc.OverfitWarning):  # as moment estimators may, on so few rows
        assert hc.glmc(formula, cars, weights="exposure", power=1 + seed % 3 * 0.4).converged


def test_shrinking_toward_the_glm_does_not_under_price_silently():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(40), 3)
    w = rng.lognormal(0, 2, 40)[group]
    data = {"g": group, "w": w, "y": rng.poisson(w * rng.lognormal(0, 1.5, 40)[group]) / w}
    assert hc.glmc("y ~ (1 | g)", data, weights="w", power=1.9).converged
    with pytest.warns(hc.HiercredWarning, match="average 3.31.*under-priced by 70%"):
        hc.glmc("y ~ (1 | g)", data, weights="w", power=1.5, collective="glm")
    with pytest.raises(hc.DataError, match='no usable solution.*collective="credibility"'):
        hc.glmc("y ~ (1 | g)", data, weights="w", power=1.9, collective="glm")


def test_thin_crossed_cells_understate_the_interaction_as_the_manual_says():
    shares = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        a, b, effects = (
            rng.integers(0, 20, 3000),
            rng.integers(0, 15, 3000),
            rng.gamma(12, 1 / 12, (3, 300)),
        )
        y = rng.poisson(0.2 * effects[0, a] * effects[1, b] * effects[2, 15 * a + b])
        with quietly():
            shares.append(
                12 * hc.glmc(f"y ~ {CROSSED}", {"a": a, "b": b, "y": y}, power=1).relative_variances
            )
    assert_allclose(np.mean(shares, axis=0), [1, 1, 0.6], atol=0.15)
