"""The numbers that summaries and scores show, against sums over rows of unequal weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hiercred as hc
from tests.examples import portfolio

DATA = portfolio().sample(frac=0.7, random_state=0)


@pytest.fixture(scope="module")
def fit():
    return hc.glmc("y ~ area + x + (1 | a/b)", DATA, weights="w", power=2, balance=False)


def test_observed_over_predicted(fit):
    ratio = (DATA["w"] @ DATA["y"]) / (DATA["w"] @ fit.predict(DATA))
    assert abs(ratio - 1) > 1e-4
    assert float(fit.summary().facts["Observed / predicted"]) == pytest.approx(ratio, rel=1e-5)


def test_the_base_rate_and_a_relativity_are_a_premium_and_a_ratio_of_premiums(fit):
    rows = DATA[:4].assign(area=["city", "rural", "town", "city"], x=[0.0, 0.0, 0.0, 1.0])
    base, *others = fit.predict(rows, terms=[])
    summary = fit.summary()
    assert float(summary.facts["Base rate"]) == pytest.approx(base, rel=1e-5)
    assert_allclose(summary.tables["Fixed effects"]["relativity"], [base, *np.divide(others, base)])


def test_the_levels_shown_are_those_of_most_weight(fit):
    shown = fit.summary(max_levels=7).tables["Levels of a:b (the 7 heaviest of 60)"]
    assert shown.index.tolist() == DATA.groupby(["a", "b"])["w"].sum().nlargest(7).index.tolist()


def test_the_gini_index_of_a_comparison_is_the_weighted_sum_over_pairs(fit):
    y, w, premium = (values.to_numpy() for values in (DATA["y"], DATA["w"], fit.predict(DATA)))
    pairs = np.outer(w * y, w) * np.sign(np.subtract.outer(premium, premium))
    gini = hc.compare({"glmc": fit}, DATA).scores.loc["glmc", "gini"]
    assert gini == pytest.approx(pairs.sum() / (w @ y) / w.sum())
