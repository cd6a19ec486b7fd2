import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import hiercred as hc

COUNTS, AMOUNTS = [4, 0, 2, 1], [2.5, 1.7, 6.0]
GAMMA, BETA = {"shape": 3.5, "rate": 2.0}, {"a": 4.0, "b": 3.0}
# likelihood -> data, parameters, and the law of one observation given θ
PAIRS = {
    "poisson": (COUNTS, GAMMA, stats.poisson),
    "exponential": (AMOUNTS, GAMMA, lambda t: stats.expon(scale=1 / t)),
    "gamma": (AMOUNTS, {**GAMMA, "likelihood_shape": 1.7}, lambda t: stats.gamma(1.7, scale=1 / t)),
    "normal": (
        AMOUNTS,
        {"mean": -1.0, "sd": 2.0, "likelihood_sd": 3.0},
        lambda t: stats.norm(t, 3),
    ),
    "bernoulli": ([1, 0, 1], BETA, stats.bernoulli),
    "binomial": (COUNTS, {**BETA, "size": 6}, lambda t: stats.binom(6, t)),
    "geometric": (COUNTS, BETA, lambda t: stats.geom(t, loc=-1)),
    "negative binomial": (COUNTS, {**BETA, "size": 2.5}, lambda t: stats.nbinom(2.5, t)),
    "pareto": (AMOUNTS, {**GAMMA, "minimum": 1.5}, lambda t: stats.pareto(t, scale=1.5)),
}


@pytest.mark.parametrize("likelihood", PAIRS)
def test_the_estimate_is_the_posterior_mean(likelihood):
    data, parameters, law = PAIRS[likelihood]
    prior = (
        stats.gamma(3.5, scale=0.5)
        if "shape" in parameters
        else stats.beta(4, 3)
        if "a" in parameters
        else stats.norm(-1, 2)
    )
    theta = np.linspace(*prior.ppf([1e-15, 1 - 1e-15]), 100_001)
    target = theta if likelihood == "pareto" else law(theta).mean()
    density = getattr(law(theta), "pmf", None) or law(theta).pdf

    def mean(observations):
        weight = prior.pdf(theta) * np.prod([density(x) for x in observations], axis=0)
        return integrate.simpson(weight * target, x=theta) / integrate.simpson(weight, x=theta)

    found, before = hc.bayes(likelihood, data, **parameters), hc.bayes(likelihood, **parameters)
    assert found.estimate == pytest.approx(mean(data), rel=1e-7)
    assert found.premium == (None if likelihood == "pareto" else found.estimate)
    assert (before.z, before.estimate, found.mean) == pytest.approx(
        (0, mean([]), mean([])), rel=1e-7
    )


def test_many_contracts_with_gaps():
    table = pd.DataFrame([[1, 2, 3], [5, np.nan, np.nan], [np.nan] * 3], index=list("xyz"))
    found = hc.bayes("poisson", table, **GAMMA)
    expected = [hc.bayes("poisson", data, **GAMMA).premium for data in ([1, 2, 3], [5], None)]
    pd.testing.assert_series_equal(found.premium, pd.Series(expected, table.index))


@pytest.mark.parametrize(
    ("likelihood", "data", "change", "message"),
    [
        ("poisson", [1.5], {}, "support"),
        ("exponential", [-1], {}, "support"),
        ("normal", [np.inf], {}, "support"),
        ("bernoulli", [2], {}, "support"),
        ("binomial", [7], {}, "support"),
        ("pareto", [1.0], {}, "support"),
        ("poisson", ["1,5"], {}, "should hold numbers"),
        ("gamma", [1], {"shape": 1}, "no finite mean"),
        ("geometric", [1], {"a": 0.5}, "no finite mean"),
        ("poisson", [1], {"rate": 0}, "positive"),
        ("poisson", [1], {"shpe": 1}, "Did you mean 'shape'"),
        ("poisson", [1], {"shape": None}, "shape is missing"),
    ],
)
def test_refusals(likelihood, data, change, message):
    with pytest.raises(hc.HiercredError, match=message):
        hc.bayes(likelihood, data, **PAIRS[likelihood][1] | change)


def test_a_scale_and_ragged_lists():
    found = hc.bayes("poisson", [[1, 2], [3]], shape=3.5, scale=0.5)
    assert found.premium.tolist() == [
        hc.bayes("poisson", data, **GAMMA).premium for data in ([1, 2], [3])
    ]
