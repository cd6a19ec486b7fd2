"""Columns that a keyword names, such as folds and periods, outside the fit itself."""

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from hiercred.sklearn import CredibilityRegressor
from tests.examples import portfolio, quietly

DATA = portfolio()
FORMULA = "y ~ x + (1 | a/b)"
TUNED = {"power": 1.5, "method": "cv"}


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (hc.glmc, {**TUNED, "folds": "t"}),
        (hc.glmc, {**TUNED, "folds": "t", "covariance": "conditional"}),
        (hc.lmm, {"errors": "ar1", "period": "t"}),
    ],
)
def test_drop1_leaves_out_the_rows_that_lack_a_fold_or_a_period(function, options):
    gaps = DATA[["y", "x", "a", "b"]].assign(t=DATA["t"].where(DATA.index % 37 != 0))
    whole = gaps.dropna()
    with quietly(hc.HiercredWarning):
        expected = hc.drop1(function(FORMULA, whole, **options), whole)
        fit = function(FORMULA, gaps, missing="drop", **options)
        for data in (gaps, pl.from_pandas(gaps)):
            pd.testing.assert_frame_equal(hc.drop1(fit, data), expected)


def test_the_response_of_scikit_learn_does_not_replace_the_folds():
    regressor = CredibilityRegressor("t ~ x + (1 | a/b)", **TUNED, options={"folds": "t"})
    with quietly():
        regressor.fit(DATA, DATA["y"])
        assert_allclose(regressor.fit_.k, hc.glmc(FORMULA, DATA, folds="t", **TUNED).k)


def test_there_is_nothing_to_tune_without_a_residual_variance():
    with pytest.raises(hc.HiercredError, match="nothing to choose"):
        hc.glmc(FORMULA, DATA, variances={"Residual": 0}, **TUNED)
