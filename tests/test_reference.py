"""The answers of R's packages and of two papers. Each case names its peer."""

import json
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests import public_data
from tests.examples import MODELS, PLAIN_GLM, quietly

CASES = {
    f"{file.stem}-{name}": case
    for file in sorted((Path(__file__).parent / "reference").glob("*.json"))
    for name, case in json.loads(file.read_text()).items()
}

# The cases whose data call for a warning.
WARNINGS = {
    "formulas-bs_knot_on_bound": "aliased",
    "glmm-belgian_pure_premium": "overfit.* heavier tail",
    "quadrature-minerals": "One row .* of Pearson's statistic|overdispersed",
    "slopes-epil": "overdispersed",
}


def test_no_case_has_gone_missing():
    assert Counter(name.split("-")[0] for name in CASES) == {
        "bayes": 9,
        "bundled": 2,
        "bundled_peers": 13,
        "crossed": 5,
        "families": 9,
        "formulas": 13,
        "glmc": 6,
        "glmm": 6,
        "hierarchical": 13,
        "lmm": 12,
        "quadrature": 3,
        "regression": 3,
        "slopes": 3,
    }


def test_each_model_has_two_cases_that_a_plain_clone_runs():
    counts = Counter(
        case["function"]
        for case in CASES.values()
        if "data" not in case or case["data"] in public_data.BUNDLED
    )
    functions = {"bayes", *(model.function.__name__ for model in [*MODELS, PLAIN_GLM])}
    assert [name for name in functions if counts[name] < 2] == []


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_peer(name):
    case = CASES[name]
    inputs = [case["formula"], public_data.load(case["data"])] if "formula" in case else []
    warns = (
        pytest.warns(hc.HiercredWarning, match=WARNINGS[name])
        if name in WARNINGS
        else nullcontext()
    )
    with warns, quietly():
        fit = getattr(hc, case["function"])(*inputs, **case["arguments"])
    expected, rtol = dict(case["expect"]), case["rtol"]
    assert getattr(fit, "converged", True)

    errors = expected.pop("bse", {})
    for term, value in expected.pop("params", {}).items():
        # A coefficient near zero is judged on its standard error.
        assert fit.params[term] == pytest.approx(value, rel=rtol, abs=rtol * errors.get(term, 0.1))
    for term, value in errors.items():  # peers differ on whether the variances count as known
        assert fit.bse[term] == pytest.approx(value, rel=max(5 * rtol, 1e-3))
    for member in ("variances", "covariances"):
        for term, value in expected.pop(member, {}).items():
            assert_allclose(getattr(fit, member)[term], value, rtol=rtol)
    for term, table in expected.pop("ranef", {}).items():
        effects = pd.DataFrame(table["rows"]).merge(hc.ranef(fit)[term].reset_index(), how="left")
        assert_allclose(effects["Intercept"], table["values"], rtol=rtol)
    if table := expected.pop("predict", None):
        assert_allclose(fit.predict(pd.DataFrame(table["rows"])), table["values"], rtol=rtol)
    if table := expected.pop("fitted", None):
        assert_allclose(fit.fittedvalues.iloc[:: table["step"]], table["values"], rtol=rtol)
    if "llf" in expected:
        assert fit.llf == pytest.approx(expected.pop("llf"), abs=0.01)
    if "aic" in expected:
        assert fit.aic == pytest.approx(expected.pop("aic"), abs=0.02)
    if "scale" in expected:  # R takes it one step before the end
        assert fit.scale == pytest.approx(expected.pop("scale"), rel=max(rtol, 1e-3))
    for member, value in expected.items():
        assert getattr(fit, member) == pytest.approx(value, rel=rtol)
