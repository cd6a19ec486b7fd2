"""The analytic gradients against central differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hiercred.estimators.glm.power import TweedieParameters
from hiercred.estimators.glmm.laplace import LaplaceLikelihood
from hiercred.estimators.glmm.mixed_model import MixedModel
from hiercred.estimators.lmm.reml import LinearLikelihood
from hiercred.models.classical.correlated import correlated_errors
from hiercred.models.common.linear import Residuals
from hiercred.models.common.random_effects import RandomEffects
from hiercred.portfolio.read import Reading, read, read_formula
from tests.dense import central_gradient
from tests.examples import CROSSED, NESTED, portfolio


def check(likelihood, random, others):
    size = len(random.values)
    free = np.zeros((size, size), bool)
    for block in random.blocks:
        free[block.columns, block.columns] = np.tri(block.size, dtype=bool)
    x = np.append(np.random.default_rng(0).uniform(0.2, 0.6, free.sum()), others)

    def evaluate(x):
        factor = np.zeros((size, size))
        factor[free] = x[: free.sum()]
        return likelihood.evaluate(factor, x[free.sum() :])

    found = evaluate(x)
    expected = central_gradient(lambda x: evaluate(x).value, x)
    assert_allclose(
        np.append(found.by_lambda[free], found.by_others), expected, rtol=2e-6, atol=1e-5
    )


@pytest.mark.parametrize("terms", [NESTED, CROSSED])
@pytest.mark.parametrize(
    ("power", "parameters"), [(1, []), (1.3, [-1.5]), (2, [-1.5]), (None, [-1.0, 1.6])]
)
def test_laplace(terms, power, parameters):
    data = portfolio()
    data.loc[data.index[:: 7 if power != 2 else 10**6][1:], "y"] = 0.0
    found = read(
        *read_formula(f"y ~ area + offset(x / 9) + {terms}", data),
        Reading("w", "raise", "non-negative"),
    )
    random = RandomEffects.of(found, [None] * len(found.names))
    law = TweedieParameters.of(found.rows.claims(), data["w"].sum(), power)
    model = MixedModel(
        cells=found.cells,
        basis=found.fixed.basis,
        offset=found.fixed.offset,
        precision=np.array([[0, 0, 0], [0, 30.0, -10.0], [0, -10.0, 20.0]]),
        smoothness=None,
        parameters=law,
        levels=random.layout.codes,
        known=[None] * len(found.names),
        hierarchies=[],
        tiers=[],
    )
    likelihood = LaplaceLikelihood(model, np.eye(law.size))
    check(likelihood, random, [3.1, 0.1, 0.2, *parameters])


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("terms", "known", "within", "errors", "others"),
    [
        (CROSSED, [None] * 3, None, None, []),
        (CROSSED, [None, 4.0, None], None, None, [4.0]),
        (CROSSED, [None] * 3, 90.0, None, []),
        ("(t + x | a) + (t || b)", [None] * 2, None, None, []),
        ("(t | a) + (1 | a:b)", [None] * 2, None, "ma1", [0.2]),
    ],
)
def test_linear(reml, terms, known, within, errors, others):
    found = read(
        *read_formula(f"y ~ area + {terms}", portfolio()), Reading("w", "raise", "any"), ["t"]
    )
    random, residuals = RandomEffects.of(found, known), Residuals.of(found)
    correlated = errors and correlated_errors(random, residuals, errors, "t")
    check(
        LinearLikelihood(
            random.layout, residuals.products(random), random.blocks, reml, within, correlated
        ),
        random,
        others,
    )
