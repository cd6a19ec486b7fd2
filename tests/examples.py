"""Small portfolios, and every model as a parameter. A new model joins by one line in MODELS."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

import hiercred as hc

D = pd.DataFrame(
    {
        "g": list("AAABBBCCC"),
        "y": [10, 12, 11, 20, 18, 22, 30, 34, 29],
        "w": [1, 2, 1, 3, 1, 2, 1, 1, 4],
    }
)
N = pd.DataFrame({"g": list("AABBCC"), "y": [0, 20, 1, 21, 2, 22]})
N2 = pd.concat([N.assign(s="S"), N.assign(s="T", y=N["y"] + 100)], ignore_index=True)
TWO_WAY = "x ~ (1 | a) + (1 | b) + (1 | a:b)"


def portfolio(seed=3, rows=12, columns=5, periods=8):
    """Simulated positive responses, with effects of a, b and a:b and a trend that varies by a."""
    rng = np.random.default_rng(seed)
    a, b, t = np.indices((rows, columns, periods)).reshape(3, -1)
    area, x, w = rng.integers(0, 3, len(a)), rng.uniform(1, 5, len(a)), rng.uniform(0.5, 3, len(a))
    log_mean = (
        3 + 0.2 * area + 0.1 * x + rng.normal(0, 0.3, rows)[a] + rng.normal(0, 0.3, columns)[b]
    )
    log_mean += rng.normal(0, 0.25, (rows, columns))[a, b] + rng.normal(0, 0.08, rows)[a] * (t - 3)
    return pd.DataFrame(
        {
            "y": rng.gamma(12 * w, np.exp(log_mean) / (12 * w)),
            "w": w,
            "a": [f"a{i:02d}" for i in a],
            "b": [f"b{j}" for j in b],
            "t": t + 1,
            "area": np.array(["city", "rural", "town"], object)[area],
            "x": x.round(2),
        }
    )


NESTED, CROSSED = "(1 | a/b)", "(1 | a) + (1 | b) + (1 | a:b)"


@dataclass(frozen=True)
class Model:
    name: str
    function: object
    random: str
    options: dict = field(default_factory=dict)
    fixed: str = "1"

    @property
    def covariates(self):
        """Whether it takes any fixed part."""
        return self.function in (hc.glm, hc.glmc, hc.glmm, hc.lmm)

    @property
    def log_link(self):
        return "power" in self.options or self.options.get("kind") == "multiplicative"

    def formula(self, fixed=None, response="y"):
        return f"{response} ~ {fixed or self.fixed} + {self.random}"

    def fit(self, data, fixed=None, *, formula=None, weights="w", **options):
        formula = formula or self.formula(fixed)
        return self.function(formula, data, weights=weights, **{**self.options, **options})


MODELS = [
    Model("additive", hc.hierarchical, NESTED),
    Model(
        "multiplicative", hc.hierarchical, NESTED, {"kind": "multiplicative", "method": "iterative"}
    ),
    Model("dannenburg", hc.crossed, CROSSED),
    Model("goulet", hc.crossed, CROSSED, {"method": "goulet"}),
    Model("crossed-reml", hc.crossed, CROSSED, {"method": "reml"}),
    Model("origin", hc.regression, "(1 + t | a)", {}, "t"),
    Model("barycenter", hc.regression, "(1 + t | a)", {"intercept": "barycenter"}, "t"),
    Model("glmc", hc.glmc, NESTED, {"power": 1.5}, "area + x"),
    Model("glmc-crossed", hc.glmc, CROSSED, {"power": 1}, "area + x"),
    Model("glmc-cv", hc.glmc, NESTED, {"power": 1.5, "method": "cv"}, "area + x"),
    Model("glmc-smooth", hc.glmc, NESTED, {"power": 1.5}, "area + s(x)"),
    Model("glmc-shrunk", hc.glmc, NESTED, {"power": 1.5}, "area + x + shrink(x, area, k=4)"),
    Model("lmm", hc.lmm, CROSSED, {}, "area + x"),
    Model("lmm-slopes", hc.lmm, "(1 + t | a) + (1 | a:b)", {}, "area + x + t"),
    Model("lmm-ar1", hc.lmm, NESTED, {"errors": "ar1", "period": "t"}, "area + x"),
    Model("glmm", hc.glmm, NESTED, {"power": 1.6}, "area + x"),
    Model("glmm-crossed", hc.glmm, CROSSED, {"power": 2}, "area + x"),
    Model("glmm-slopes", hc.glmm, "(1 + t | a) + (1 | a:b)", {"power": 1.6}, "area + x + t"),
    Model(
        "glmm-quadrature",
        hc.glmm,
        CROSSED,
        {"power": 1.6, "approximation": "quadrature"},
        "area + x",
    ),
]
# It has no random term, so it joins only the tests of the fixed part.
PLAIN_GLM = Model("glm", hc.glm, "1", {"power": 1.5}, "area + x")


def for_models(where=lambda model: True, among=MODELS):
    chosen = [model for model in among if where(model)]
    return pytest.mark.parametrize("model", chosen, ids=[model.name for model in chosen])


every_model = for_models()
with_covariates = for_models(lambda model: model.covariates, [*MODELS, PLAIN_GLM])


@contextmanager
def quietly(category=hc.BoundaryWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def _by_term(values):
    """The values under names that do not depend on the order in a term: b:a is a:b."""
    return {":".join(sorted(name.split(":"))): value for name, value in values.items()}


def assert_same_fit(fit, other, rtol=1e-7):
    for member, atol in (("params", 1e-8), ("variances", 0), ("bse", 0)):
        ours, theirs = (_by_term(getattr(each, member)) for each in (fit, other))
        assert ours.keys() == theirs.keys()
        np.testing.assert_allclose(
            [ours[name] for name in theirs], list(theirs.values()), rtol, atol, err_msg=member
        )
    assert fit.nobs == other.nobs
