"""Warnings that every model gives through one path."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hiercred as hc
from tests.examples import for_models, portfolio, quietly

DATA = portfolio()
# Every cell has the same responses, so no term has a variance.
ALIKE = DATA.assign(y=20 + DATA["t"] % 3 + DATA["t"] / 7, w=1.0 + DATA["t"] % 2)


@for_models(lambda model: "b" in model.random and model.name != "lmm-slopes")
def test_all_variances_of_zero_are_in_one_warning(model):
    with pytest.warns(hc.BoundaryWarning) as caught:
        fit = model.fit(ALIKE, "1")
    (message,) = [str(w.message) for w in caught if "variance of" in str(w.message)]
    named = [f"variance of {term} " in message for term in fit.variances.index]
    assert named == (fit.variances == 0).tolist()
    fit.save("fit.json")
    assert message in hc.load("fit.json").summary().warnings


def test_a_hidden_variance_joins_those_that_are_estimated_at_zero():
    with pytest.warns(hc.BoundaryWarning, match="cannot be estimated.*is estimated at -") as caught:
        hc.hierarchical("y ~ (1 | all/a)", ALIKE.assign(all=1), weights="w")
    assert len(caught) == 1


def yes_or_no(slope):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 9, 3000), "g": rng.integers(0, 9, 3000)})
    odds = np.exp(slope * data["x"] - 3 + rng.normal(0, 0.5, 9)[data["g"]])
    return data.assign(y=1.0 * (rng.random(3000) < odds / (1 + odds)), w=rng.uniform(1, 2, 3000))


@pytest.mark.parametrize("function", [hc.glm, hc.glmc, hc.glmm, hc.lmm])
def test_premiums_that_cannot_be_probabilities_are_warned_of(function):
    formula = "y ~ x" + " + (1 | g)" * (function is not hc.glm)
    options = {"weights": "w"} | ({} if function is hc.lmm else {"power": 1})
    data = yes_or_no(slope=1.2)
    with quietly():
        for source in (pl.from_pandas(data).lazy(), data):
            with pytest.warns(hc.HiercredWarning, match="no model of probabilities") as caught:
                premiums = function(formula, source, **options).predict(data)
            outside = (~premiums.between(0, 1)).sum()
            assert any(f"premiums of {outside:,} rows" in str(w.message) for w in caught)
        function(formula, yes_or_no(slope=0.05), **options)
        function(formula, data.assign(y=0.99 * data["y"]), **options)
