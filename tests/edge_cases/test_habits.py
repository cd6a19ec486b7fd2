"""What users bring from other tools either works, or is told what does."""

import pandas as pd
import pytest

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio()


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("offset", r'glmm\("y ~ x \+ offset\(log\(exposure\)\)'),
        ("exposure", 'weights="exposure"'),
        ("family", r"glmm\(formula, data, power=1\)"),
        ("groups", r"\(1 \| group\)"),
    ],
)
def test_a_keyword_of_statsmodels_is_answered_with_the_call(keyword, advice):
    with pytest.raises(hc.HiercredError, match=advice):
        hc.glmm("y ~ (1 | a)", DATA, **{keyword: "w"})


def test_a_group_in_the_index():
    fit = hc.hierarchical("y ~ (1 | a)", DATA)
    for call in (fit.predict, lambda data: hc.hierarchical("y ~ (1 | a)", data)):
        with pytest.raises(hc.DataError, match=r"'a' is in the data's index.*reset_index"):
            call(DATA.set_index(["a", "t"]))


def test_a_header_of_several_levels():
    sums = DATA.groupby(["a", "t"]).agg({"y": ["mean", "size"]}).reset_index()
    for formula in ("y ~ (1 | a)", "y_mean ~ (1 | a)"):
        with pytest.raises(hc.HiercredError, match="header has several levels"):
            hc.hierarchical(formula, sums)


def test_one_policy_as_a_dict():
    fit = hc.lmm("y ~ area + x + (1 | a)", DATA)
    pd.testing.assert_series_equal(fit.predict(DATA.iloc[0].to_dict()), fit.fittedvalues[:1])


def test_a_period_that_is_not_used_gets_a_warning():
    with pytest.warns(hc.HiercredWarning, match="period='t' is ignored"):
        fit = hc.lmm("y ~ (1 | a)", DATA, period="t")
    assert fit.llf == hc.lmm("y ~ (1 | a)", DATA).llf
