"""A scikit-learn estimator over the fitting functions. It needs the extra ``sklearn``."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hiercred.errors import DataError, HiercredError, choose, require
from hiercred.formula.syntax.parse import parse
from hiercred.models.by_name import BY_NAME
from hiercred.portfolio.table import (
    check_columns,
    empty_rows,
    from_rows,
    read_weights,
    whole_frame,
)
from hiercred.results.fit import Fit
from hiercred.searching.search import search

require("sklearn", "sklearn", "hiercred.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["CredibilityRegressor"]

_MODELS: dict[str, Callable[..., Fit]] = {**BY_NAME, "search": search}


class CredibilityRegressor(RegressorMixin, BaseEstimator):
    """A hiercred model as a scikit-learn regressor. ``X`` must be a DataFrame.

    Parameters
    ----------
    formula : str
        As for the fitting function. The ``y`` passed to `fit` takes the place of its response,
        which may then be left out: ``"~ area + (1 | make/model)"``.
    model : str or callable
        The fitting function, or its name. "search" lets each fit choose its own terms.
    weights : str, optional
        A column of ``X`` to use as prior weights. The other way is ``sample_weight``.
    power, method : optional
        Passed on unless None. They stand here so that a grid search can vary them.
    options : mapping, optional
        Any other keywords of the fitting function.
    family : str, optional
        Passed on unless None, to "glm", "glmm" or "search". With "binomial", `predict` gives
        probabilities.

    Attributes
    ----------
    fit_ : Fit
        The fitted model.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> regressor = hc.sklearn.CredibilityRegressor("~ area + (1 | make)", power=1.5)
    >>> regressor.fit(cars, cars["loss_cost"], sample_weight=cars["exposure"]).predict(cars).shape
    (30000,)
    """

    def __init__(
        self,
        formula: str,
        model: str | Callable[..., Fit] = "glmc",
        *,
        weights: str | None = None,
        power: float | str | None = None,
        method: str | None = None,
        options: Mapping[str, Any] | None = None,
        family: str | None = None,
    ) -> None:
        self.formula = formula
        self.model = model
        self.weights = weights
        self.power = power
        self.method = method
        self.options = options
        self.family = family

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> CredibilityRegressor:
        """Fit the model. ``y`` and ``sample_weight`` are matched to ``X`` by position.

        Parameters
        ----------
        X : DataFrame
        y : array, optional
            The response. By default the formula's, from ``X``.
        sample_weight : array, optional
            Prior weights.

        Returns
        -------
        CredibilityRegressor
            This estimator.
        """
        for name in ("fit_", "feature_names_in_", "n_features_in_"):
            self.__dict__.pop(name, None)  # a fit that fails must not leave an earlier one
        if not callable(self.model):
            choose("model", self.model, _MODELS)
        function = self.model if callable(self.model) else _MODELS[self.model]
        if sample_weight is not None and self.weights is not None:
            raise HiercredError("Give weights= or sample_weight, not both.")
        frame, formula = _frame(X), self.formula
        features = np.array(frame.columns, object)
        if y is not None:
            response = _response(y, frame)
            left, right = formula.split("~", 1) if "~" in formula else ("", formula)
            # The response keeps its name, unless it is computed or the model also reads it.
            name = left.strip().strip("`")
            if (
                not re.fullmatch(r"[\w. ]+", name)
                or name in (self.weights, *self._columns_in_options())
                or re.search(rf"\b{re.escape(name)}\b", right)
            ):
                name = "(response)"
            frame, formula = frame.assign(**{name: response}), f"`{name}` ~{right}"
        named = {"power": self.power, "method": self.method, "family": self.family}
        keywords = {**(self.options or {}), **{k: v for k, v in named.items() if v is not None}}
        weights = self.weights if sample_weight is None else np.asarray(sample_weight)
        if "weights" in keywords:
            raise HiercredError("Give weights= to the estimator itself, not in options.")
        self.fit_ = function(formula, frame, weights=weights, **keywords)
        self.feature_names_in_, self.n_features_in_ = features, len(features)
        return self

    def _columns_in_options(self) -> list[Any]:
        return [(self.options or {}).get(name) for name in ("folds", "period", "complement")]

    def predict(self, X: Any) -> np.ndarray:
        """Price the rows. Unseen groups get their parent's premium, with a warning.

        Parameters
        ----------
        X : DataFrame

        Returns
        -------
        ndarray
        """
        check_is_fitted(self, "fit_")
        return self.fit_.predict(X).to_numpy(copy=True)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give R², weighted by ``sample_weight`` or else by the column ``weights``.

        Parameters
        ----------
        X : DataFrame
        y : array, optional
            The response. By default the formula's, from ``X``.
        sample_weight : array, optional

        Returns
        -------
        float
        """
        check_is_fitted(self, "fit_")
        frame = _frame(X)
        if y is None:
            response = parse(self.formula, frame.columns).response
            table = from_rows(frame, response, None)
            y = table.response
            if sample_weight is None and self.weights is None:  # cbind has its trials
                sample_weight = table.weights
        if sample_weight is None and self.weights is not None:
            check_columns(frame, [self.weights])
            sample_weight = frame[self.weights]
        weights = read_weights(frame, None if sample_weight is None else np.asarray(sample_weight))
        y = _response(y, frame)
        counts = (weights != 0) & ~empty_rows(frame, pd.isna(y))
        return float(super().score(frame[counts], y[counts], weights[counts]))


def _response(y: Any, frame: pd.DataFrame) -> np.ndarray:
    response = np.ravel(y)
    if len(response) != len(frame):
        raise DataError(f"y has {len(response):,} values, but X has {len(frame):,} rows.")
    return response


def _frame(X: Any) -> pd.DataFrame:
    if isinstance(X, np.ndarray):
        raise DataError(
            "X must be a DataFrame, as a formula needs names. In a Pipeline, call "
            'set_output(transform="pandas").'
        )
    return whole_frame(X, "CredibilityRegressor")
