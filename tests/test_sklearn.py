import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import hiercred as hc
from hiercred.sklearn import CredibilityRegressor
from tests.examples import every_model, portfolio

DATA = portfolio()
X, Y, W = DATA.drop(columns="y"), DATA["y"], DATA["w"]
FOLDS = PredefinedSplit(DATA["t"] % 4)


@every_model
def test_a_clone_fits_as_the_function_does(model):
    regressor = clone(
        CredibilityRegressor(model.formula(), model.function.__name__, options=model.options)
    )
    with pytest.raises(NotFittedError):
        regressor.predict(X)
    assert_allclose(regressor.fit(X, Y, sample_weight=W).predict(X), model.fit(DATA).fittedvalues)
    assert "y" not in X


def test_y_and_weights_may_come_from_the_frame():
    regressor = CredibilityRegressor("I(2 * y) ~ (1 | a)", hc.hierarchical, weights="w")
    assert_allclose(clone(regressor).fit(DATA).predict(X), 2 * regressor.fit(DATA, Y).predict(X))
    assert regressor.score(X, Y) == regressor.score(X, Y, W)
    with pytest.raises(hc.HiercredError, match="not both"):
        regressor.fit(X, Y, W)
    with pytest.raises(hc.DataError, match="must be a DataFrame"):
        regressor.fit(X.to_numpy(), Y)


def test_in_a_pipeline_under_cross_validation():
    step = FunctionTransformer(lambda frame: frame.assign(double=2 * frame["x"]))
    pipeline = make_pipeline(step, CredibilityRegressor("~ double + (1 | a/b)", power=1.5))
    scores = cross_val_score(
        pipeline, X, Y, cv=FOLDS, params={"credibilityregressor__sample_weight": W}
    )
    train, test = next(FOLDS.split())
    fit = hc.glmc("y ~ x + (1 | a/b)", DATA.iloc[train], weights="w", power=1.5)
    assert scores[0] == pytest.approx(sklearn.metrics.r2_score(Y[test], fit.predict(X.iloc[test])))


def test_a_grid_search_finds_the_true_structure():
    grid = {"formula": ["~ (1 | a)", "~ area + x + (1 | a/b)"], "power": [1, 2]}
    search = GridSearchCV(CredibilityRegressor("~ (1 | a)"), grid, cv=FOLDS, error_score="raise")
    assert search.fit(X, Y, sample_weight=W).best_params_["formula"] == "~ area + x + (1 | a/b)"
    assert search.best_estimator_.fit_.power == search.best_params_["power"]


def test_the_fit_keeps_the_name_of_its_response():
    data = DATA.rename(columns={"y": "loss", "x": "y"})
    regressor = CredibilityRegressor("loss ~ (1 | a)", power=1).fit(data.drop(columns="loss"), Y)
    assert hc.balance_property(regressor.fit_, data).holds
    idle = W.mask(W.index == 0, 0)
    assert regressor.score(data, Y.mask(idle == 0), idle) == regressor.score(data[1:], Y[1:], W[1:])


def test_cross_validation_without_y_takes_the_formulas_response():
    data = DATA.sample(frac=1, random_state=0)
    regressor = CredibilityRegressor("I(y / 2) ~ x + (1 | a)", "lmm", weights="w")
    scores = cross_val_score(regressor, data, cv=2)
    assert_allclose(scores, cross_val_score(regressor, data, data["y"] / 2, cv=2))
    assert (scores > 0).all()


def test_a_failed_fit_leaves_the_estimator_unfitted():
    data = hc.datasets.hachemeister()
    fresh, used = (hc.sklearn.CredibilityRegressor("~ (1 | state)", "hierarchical") for _ in "ab")
    check_is_fitted(used.fit(data, data["ratio"]))
    for regressor in (fresh, used):
        with pytest.raises(hc.HiercredError, match="no column 'state'"):
            regressor.fit(data.drop(columns="state"), data["ratio"])
        with pytest.raises(NotFittedError):
            check_is_fitted(regressor)
