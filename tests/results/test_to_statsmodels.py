import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio()
FAMILY = sm.families.Tweedie(var_power=1.5)


def by_statsmodels(fixed, offset):
    return smf.glm(f"y ~ {fixed}", DATA, family=FAMILY, var_weights=DATA["w"], offset=offset).fit()


def assert_same_tests(ours, theirs):
    ours, theirs = (result.wald_test_terms(scalar=True).table for result in (ours, theirs))
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours.astype(float), theirs.astype(float), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("fixed", ["area * C(t) + x", "area + area:x"])
@pytest.mark.parametrize("random", ["", " + (1 | a)"])
def test_statsmodels_tests_whole_terms(fixed, random):
    function = hc.glmc if random else hc.glm
    fit = function(f"y ~ {fixed}{random}", DATA, weights="w", power=1.5, balance=False)
    theirs = by_statsmodels(fixed, np.log(fit.predict(DATA) / fit.predict(DATA, terms=[])))
    ours = pickle.loads(pickle.dumps(fit.to_statsmodels(DATA)))
    assert_same_tests(ours, theirs)
    pairs = [result.t_test_pairwise("area").result_frame["z"] for result in (ours, theirs)]
    assert_allclose(*pairs, rtol=1e-4)


def test_an_aliased_column_is_in_no_test():
    data = DATA.assign(town=(DATA["area"] == "town") * 1.0)
    with pytest.warns(hc.HiercredWarning, match="aliased"):
        fit = hc.glm("y ~ area + town + x", data, weights="w", power=1.5)
    assert_same_tests(fit.to_statsmodels(data), by_statsmodels("area + x", None))


def test_a_smooth_is_held_as_it_was_fitted():
    fit = hc.glmc("y ~ s(x) + area + (1 | a)", DATA, weights="w", power=1.5, balance=False)
    result, parts = fit.to_statsmodels(DATA), fit.explain(DATA)
    assert_allclose(result.fittedvalues, fit.fittedvalues, rtol=1e-6)
    assert_same_tests(result, by_statsmodels("area", np.log(parts[["s(x)", "a"]].prod(axis=1))))
