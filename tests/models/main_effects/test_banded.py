"""The rough model of main effects, against its formulas and a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hiercred.formula.expressions.patterns import read_covariate
from hiercred.models.main_effects.banded import fit_banded
from hiercred.models.main_effects.columns import ColumnValues

EFFECTS = {"kind": {"car": 1.0, "truck": 4.0}, "area": {"A": 0.5, "B": 1.0, "C": 2.0}}


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_it_finds_the_means_and_gives_the_working_sums_at_them(power):
    rng, rows = np.random.default_rng(0), 20_000
    data = pd.DataFrame({name: rng.choice(list(own), rows) for name, own in EFFECTS.items()})
    truth = data["kind"].map(EFFECTS["kind"]) * data["area"].map(EFFECTS["area"])
    w = rng.uniform(0.5, 1.5, rows)
    y = rng.poisson(w * truth) / w
    columns = [ColumnValues.of(name, read_covariate(data[name], name), w) for name in data]
    model = fit_banded(columns, y, w, power)
    means = np.average(y, weights=w) * np.exp(model.log_relativity(columns))
    assert_allclose(means, truth, 0.05)
    assert_allclose(model.actual, w * y * means ** (1 - power))
    assert_allclose(model.expected, w * means ** (2 - power))
