"""Crossed `glmc` against Bühlmann and Straub's formulas, written out on the rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import CROSSED, portfolio

DATA = portfolio().sample(frac=0.8, random_state=0)
TERMS = ["a", "b", "a:b"]
powers = pytest.mark.parametrize("power", [0, 1, 1.5, 2])


@dataclass(kw_only=True)
class OneWay:
    within: float
    between: float
    z: pd.Series
    relativity: pd.Series
    relative_error: pd.Series  # of the premium


def adjusted(data, gamma, power):
    """Ohlsson's transformation of the rows."""
    return data.assign(y=data["y"] / gamma, w=data["w"] * gamma ** (2 - power))


def within_variance(rows, term):
    levels = rows.assign(wy=rows["w"] * rows["y"]).groupby(term.split(":"))
    mean = levels["wy"].transform("sum") / levels["w"].transform("sum")
    return rows["w"] @ (rows["y"] - mean) ** 2 / (len(rows) - levels.ngroups)


def buhlmann_straub(rows, term, within=None):
    sums = rows.assign(wy=rows["w"] * rows["y"]).groupby(term.split(":"))[["w", "wy"]].sum()
    w, mean = sums["w"], sums["wy"] / sums["w"]
    within = within or within_variance(rows, term)
    excess = w @ (mean - np.average(mean, weights=w)) ** 2 - (len(w) - 1) * within
    between = excess / (w.sum() - w @ w / w.sum())
    z = w / (w + within / between)
    collective = np.average(mean, weights=z)
    premium = z * mean + (1 - z) * collective
    error = between * (1 - z) * (1 + (1 - z) / z.sum())
    return OneWay(
        within=within,
        between=between,
        z=z,
        relativity=premium / collective,
        relative_error=np.sqrt(error) / premium,
    )


def credibility_steps(fit, data, terms, within=None):
    """Each term's step, with the fixed part and the other terms divided out."""
    parts, steps = fit.explain(data), {}
    for term in terms:
        gamma = parts["premium"] / parts["base"] / parts[term]
        steps[term] = buhlmann_straub(adjusted(data, gamma, fit.power), term, within)
    return steps


@powers
@pytest.mark.parametrize("within", [None, 0.3])
def test_each_term_is_the_credibility_fit_given_the_others(power, within):
    known = within and {"Residual": within * 30 ** (2 - power)}
    fit = hc.glmc(
        f"y ~ area + x + {CROSSED}", DATA, weights="w", power=power, variances=known, balance=False
    )
    for term, step in credibility_steps(fit, DATA, TERMS, known and known["Residual"]).items():
        assert fit.variances[term] == pytest.approx(step.between, rel=1e-6)
        assert_allclose(fit.table(term)["z"], step.z, rtol=1e-6)
        assert_allclose(fit.table(term)["effect"], step.relativity, rtol=1e-6)


@powers
def test_the_residual_is_the_variance_within_the_cells_of_all_terms(power):
    fit = hc.glmc("y ~ area + (1 | a) + (1 | b)", DATA, weights="w", power=power, balance=False)
    rows = adjusted(DATA, fit.predict(DATA, terms=[]) / fit.mean, power)
    assert fit.variances["Residual"] == pytest.approx(within_variance(rows, "a:b"), rel=1e-6)


@powers
def test_with_one_row_per_cell_the_residual_is_the_mean_of_the_hierarchies(power):
    data = DATA.drop_duplicates(["a", "b"])
    fit = hc.glmc("y ~ (1 | a) + (1 | b)", data, weights="w", power=power, balance=False)
    withins = [step.within for step in credibility_steps(fit, data, ["a", "b"]).values()]
    assert fit.variances["Residual"] == pytest.approx(np.mean(withins), rel=1e-6)


@powers
def test_the_relative_errors_of_crossed_terms_add_in_squares(power):
    fit = hc.glmc(f"y ~ {CROSSED}", DATA, weights="w", power=power, balance=False)
    errors = {t: step.relative_error for t, step in credibility_steps(fit, DATA, TERMS).items()}
    cells = fit.table("a:b")
    of_a, of_b = (errors[t][cells.index.get_level_values(t)].to_numpy() for t in "ab")
    expected = np.sqrt(of_a**2 + of_b**2 + errors["a:b"] ** 2)
    assert_allclose(cells["premium_se"] / cells["premium"], expected, rtol=1e-6)
    assert_allclose(fit.table("b").eval("premium_se / premium"), errors["b"], rtol=1e-6)
