"""The checks that a fit makes of its own prices."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hiercred as hc
from benchmarks.calibration import SCENARIOS, guard
from tests import public_data
from tests.examples import quietly


def test_moment_estimators_overfit_three_thin_hierarchies():
    formula = "claims ~ coverage + bonus + (1 | dept/commune) + (1 | make/model) + (1 | client)"
    with quietly(), pytest.warns(hc.OverfitWarning, match=r'adding \d.*%.*Use method="cv"'):
        fit = hc.glmc(formula, public_data.load("french_motor"), power=1)
    assert "overfit" in str(fit.summary())


def test_a_constant_that_is_far_too_small_overfits():
    cars = hc.datasets.motor()
    with pytest.warns(hc.OverfitWarning, match="given variances or constants"):
        hc.glmc("claims ~ area + (1 | make:model)", cars, power=1, k={"make:model": 0.02})


@pytest.mark.parametrize("scenario", [SCENARIOS[2], SCENARIOS[6]], ids=lambda s: s.name)
def test_portfolios_that_follow_the_model_pass(scenario):
    assert not any(guard(scenario, "ohlsson", seed).any() for seed in range(25))


@pytest.mark.parametrize("function", [hc.glmc, hc.glmm])
def test_a_row_that_dominates_pearsons_statistic_is_named(function):
    cars = hc.datasets.motor().head(8000)
    cars.index = [f"policy {number}" for number in range(len(cars))]
    cars.loc[["policy 3", "policy 5"], "exposure"] = 0
    cars.loc["policy 77", ["claims", "exposure"]] = 3, 0.01
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = function(
            "I(claims / exposure) ~ area + (1 | make)", cars, weights="exposure", power=1
        )
    rows = cars[cars["exposure"] > 0]
    expected = (fit.fittedvalues * cars["exposure"])[rows.index]
    squares = (rows["claims"] - expected) ** 2 / expected
    share = squares.max() / squares.sum()
    named = [str(w.message) for w in caught if "One row" in str(w.message)]
    assert len(named) == 1
    assert f"index policy 77) makes {share:.0%}" in named[0]


def test_overdispersed_counts_in_a_poisson_mixed_model():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 40, 2000)
    mean = 3 * rng.lognormal(0, 0.3, 40)[g]
    hc.glmm("y ~ (1 | g)", pd.DataFrame({"g": g, "y": rng.poisson(mean)}), power=1)
    spread = pd.DataFrame({"g": g, "y": rng.poisson(mean * rng.gamma(2, 0.5, 2000))})
    with pytest.warns(hc.HiercredWarning, match=r"overdispersed: Pearson's dispersion is 2\.\d"):
        hc.glmm("y ~ (1 | g)", spread, power=1)
