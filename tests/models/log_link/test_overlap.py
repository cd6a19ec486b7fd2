"""Terms that overlap converge in a few rounds, to the fixed point of the plain rounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from benchmarks.overlap import credible_groups
from hiercred.estimators.glmc import ohlsson
from tests.examples import quietly


def fit(formula, data, **options):
    with quietly(hc.HiercredWarning):
        return hc.glmc(formula, data, weights="w", **options)


def overlapping(rows=1500, seed=2):
    """A class enters as a number, as a term of its own, and in bands crossed with nested places."""
    rng = np.random.default_rng(seed)
    level, town, w = rng.integers(0, 16, rows), rng.integers(0, 24, rows), rng.uniform(1, 9, rows)
    data = pd.DataFrame({"level": level, "band": level // 4, "town": town, "region": town // 4})
    effects = rng.normal(0, 0.3, (4, 24))
    log_mean = level / 12 + effects[0, level] + effects[1, town] + effects[2, town // 4]
    log_mean += effects[3, level // 4 * 6 + town // 4]
    return data.assign(w=w, y=rng.gamma(1 + rng.poisson(w * np.exp(log_mean))) / w)


@pytest.mark.parametrize("exposure", [1e3, 1e6])
@pytest.mark.parametrize(
    ("fixed", "options"),
    [
        ("s(size)", {"power": 1}),
        ("s(size)", {"power": 1.5, "method": "cv"}),
        ("s(size, shape='decreasing')", {"power": 1.5}),
        ("size + I(size ** 2)", {"power": 2, "collective": "glm"}),
    ],
)
def test_a_curve_that_varies_only_between_credible_groups(fixed, options, exposure):
    found = fit(f"y ~ {fixed} + (1 | group)", credible_groups(exposure), **options)
    assert found.table()["z"].min() > 0.8
    assert found.converged
    assert found.iterations <= 25


def test_with_full_credibility_the_line_is_the_gamma_glm_of_the_groups_means():
    """Bühlmann's relativities then average 1 along every covariate, as that GLM demands."""
    data = credible_groups(1e8)
    found = fit("y ~ size + I(size ** 2) + (1 | group)", data, power=1)
    sums = data.assign(y=data["w"] * data["y"]).groupby("size", as_index=False).sum()
    limit = hc.glm("I(y / w) ~ size + I(size ** 2)", sums, power=2, balance=False)
    assert_allclose(found.params, limit.params, rtol=1e-4)


@pytest.mark.parametrize(
    ("fixed", "options"),
    [
        ("level", {"power": 0}),
        ("level", {"power": 1, "method": "iterative"}),
        ("level", {"power": 1.6, "method": "cv"}),
        ("level", {"power": 2.5}),
        ("level", {"power": 1.3, "collective": "glm"}),
        ("s(level, k=6)", {"power": 1.6}),
        ("s(level, k=6, shape='increasing')", {"power": 1}),
    ],
)
def test_newtons_steps_keep_the_fixed_point_of_the_plain_rounds(fixed, options, monkeypatch):
    data = overlapping()
    formula = f"y ~ {fixed} + (1 | level) + (1 | region/town) + (1 | band:region)"
    quick = fit(formula, data, **options)
    monkeypatch.setattr(ohlsson, "_ATTEMPTS", 1)
    monkeypatch.setattr(ohlsson, "_SLOW_RATE", np.inf)
    plain = fit(formula, data, **options)
    assert quick.converged and plain.converged
    assert quick.iterations < min(max(25, plain.iterations / 5), plain.iterations)
    precision = 1e-6 if fixed == "level" else 1e-4  # a smooth's information is kept to that share
    assert_allclose(quick.fittedvalues, plain.fittedvalues, rtol=precision)
    assert_allclose(quick.predict(data, terms=[]), plain.predict(data, terms=[]), rtol=precision)
    assert_allclose(quick.k, plain.k, rtol=10 * precision)


@pytest.mark.parametrize("max_iter", [3, 4, 5, 6, 7])
def test_newtons_steps_count_as_rounds(max_iter):
    found = fit("y ~ s(size) + (1 | group)", credible_groups(1e5), power=1, max_iter=max_iter)
    assert (found.converged, found.iterations) == (False, max_iter)
