import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hiercred as hc


def test_the_classical_standards():
    assert round(hc.limited_fluctuation(1).standard, 1) == 1082.2
    assert round(hc.limited_fluctuation(1, probability=0.95).standard, 1) == 1536.6


def test_fully_credible_losses_are_within_the_tolerance_that_often():
    standard = hc.limited_fluctuation(0, probability=0.8, tolerance=0.1, cv=2).standard
    rng = np.random.default_rng(0)
    losses = rng.gamma(rng.poisson(standard, 100_000) / 4, 4)  # claims of mean 1 and cv 2
    assert (abs(losses / standard - 1) <= 0.1).mean() == pytest.approx(0.8, abs=0.005)


@given(st.floats(1, 1e5), st.floats(0.5, 0.999), st.floats(0.01, 0.5))
def test_the_credible_part_fluctuates_as_much_as_is_allowed(claims, probability, tolerance):
    z = hc.limited_fluctuation(claims, probability=probability, tolerance=tolerance).z
    within = 2 * stats.norm.cdf(tolerance * claims, scale=z * np.sqrt(claims)) - 1
    assert within >= probability - 1e-9 if z == 1 else within == pytest.approx(probability)


def test_z_has_the_form_of_the_claims():
    claims = pd.Series({"none": 0, "some": 1082.217 / 4, "many": 5000})
    result = hc.limited_fluctuation(claims)
    assert result.z.to_dict() == pytest.approx({"none": 0, "some": 0.5, "many": 1}, abs=1e-6)
    assert_allclose(hc.limited_fluctuation(list(claims)).z, result.z)
    assert isinstance(hc.limited_fluctuation(3).z, float)
    assert "1,082.2 claims" in str(result)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"probability": 90}, "probability must lie between 0 and 1"),
        ({"probability": 0}, "probability"),
        ({"tolerance": 0}, "tolerance"),
        ({"cv": -1}, "cv"),
        ({"claims": -1}, "claims is negative"),
        ({"claims": pd.Series({"a": 1, "b": None})}, r"missing or infinite in 1 row \(index 'b'\)"),
        ({"claims": "many"}, "should hold numbers"),
        ({"claims": np.ones((2, 2))}, "one column"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.limited_fluctuation(**{"claims": 10, **keywords})
