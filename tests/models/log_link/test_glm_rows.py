"""The figures of the log-link GLMs, against statsmodels and sums over the rows."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio()
CARS = hc.datasets.motor()[:6000]


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
def test_glm_is_that_of_statsmodels(power):
    fit = hc.glm("y ~ area * x + offset(t / 20)", DATA, weights="w", power=power, balance=False)
    family = sm.families.Tweedie(var_power=power)
    peer = smf.glm(
        "y ~ area * x", DATA, family=family, var_weights=DATA["w"], offset=DATA["t"] / 20
    ).fit(tol=1e-13, tol_criterion="params")
    assert_allclose(fit.params[peer.params.index], peer.params, rtol=1e-6)
    assert_allclose(fit.bse[peer.params.index], peer.bse, rtol=1e-6)
    assert_allclose([fit.scale, fit.deviance], [peer.scale, peer.deviance], rtol=1e-7)


@pytest.mark.parametrize(("function", "random"), [(hc.glm, ""), (hc.glmc, " + (1 | make)")])
def test_with_an_estimated_power_the_errors_and_the_summary_have_pearsons_dispersion(
    function, random
):
    fit = function(
        f"loss_cost ~ area{random}", CARS, weights="exposure", power="estimate", balance=False
    )
    squares = CARS["exposure"] @ (fit.resid**2 / fit.fittedvalues**fit.power)
    pearson = squares / (len(CARS) - len(fit.params))
    facts = fit.summary().facts
    assert float(facts["Dispersion (Pearson)"]) == pytest.approx(pearson, rel=1e-5)
    assert float(facts["Dispersion (maximum likelihood)"]) == pytest.approx(fit.scale, rel=1e-5)
    assert_allclose(fit.bse, fit.to_statsmodels(CARS).bse, rtol=1e-5)
