"""A fitted statsmodels model as a pricer."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import DataError, HiercredError, warn
from hiercred.estimators.base.families import BINOMIAL
from hiercred.results.pricer import GrandTotals, Target

# The classes whose `predict` gives the response's mean, each with its link (None: the family's).
_LINKS = {"GLM": None, "CountModel": "log", "Logit": "logit", "Probit": "probit", "WLS": "identity"}
_WITHOUT_A_MEAN = {"OrdinalGEE", "NominalGEE"}
_NOT_THE_ROWS = (
    "For a statsmodels result, data must hold the rows that it was fitted on. For other rows, "
    "pass weights= too."
)


def is_statsmodels(given: Any) -> bool:
    return type(given).__module__.startswith("statsmodels.") and hasattr(given, "model")


@dataclass(frozen=True)
class StatsmodelsResult:
    result: Any

    def __post_init__(self) -> None:
        if self._classes.isdisjoint(_LINKS) or self._classes & _WITHOUT_A_MEAN:
            raise HiercredError(
                f"A statsmodels {type(self.result.model).__name__} is not supported: a GLM, a GEE, "
                "and a count, binary or least-squares model are. Pass its premiums as an array."
            )

    @property
    def _classes(self) -> set[str]:
        return {ancestor.__name__ for ancestor in type(self.result.model).__mro__}

    @property
    def link(self) -> str:
        link = next(link for name, link in _LINKS.items() if name in self._classes)
        return link or type(self.result.model.family.link).__name__.lower()

    @property
    def response(self) -> Floats:
        """The fitted rows' response. For a two-column Binomial it is the share of successes."""
        return np.asarray(self.result.model.endog, float)

    @property
    def weights(self) -> Floats:
        """The product of every kind of weight that the model has for its rows."""
        product = np.ones(len(self.response))
        for kind in ("var_weights", "freq_weights", "n_trials", "weights"):
            # A GLM's `weights` are the working weights of its last step.
            if kind == "weights" and self._classes.isdisjoint({"GEE", "WLS"}):
                continue
            if (weights := getattr(self.result.model, kind, None)) is not None:
                product = product * np.asarray(weights, float)
        return product

    @property
    def premiums(self) -> Floats:
        """The fitted rows' premiums. Some models' `fittedvalues` are on the link scale."""
        return np.asarray(self.result.predict(), float)

    def _target(self) -> Target:
        model, weights = self.result.model, self.weights
        is_named = hasattr(model, "formula") and isinstance(model.endog_names, str)
        return Target(
            response=model.endog_names if is_named else None,
            family=BINOMIAL if self.link == "logit" else None,
            totals=GrandTotals(float(weights @ self.response), float(weights @ self.premiums)),
            recall_weights=None if (weights == 1).all() else self._recall_weights,
        )

    def _recall_weights(self, frame: pd.DataFrame) -> Floats:
        if self._are_fitted_rows(frame):
            return self.weights
        raise DataError(
            "A statsmodels result does not name its weights, so those of these data are not "
            "known. Pass weights=."
        )

    def fitted_rows(self, frame: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
        """The frame's rows that the model was fitted on, in its order."""
        labels = self.result.model.data.row_labels
        if labels is not None and frame.index.is_unique and labels.isin(frame.index).all():
            frame = frame.loc[labels]
        if not self._are_fitted_rows(frame, by):
            raise DataError(_NOT_THE_ROWS)
        if frame.columns.intersection(self._known_columns().columns).empty and not any(
            np.array_equal(column, self.response) for _, column in frame.items()
        ):
            warn(
                "The data share no column with the statsmodels result, so nothing shows that they "
                "are the fitted rows in their order. They are taken to be."
            )
        return frame

    def _are_fitted_rows(self, frame: pd.DataFrame, recoded: Sequence[str] = ()) -> bool:
        """An index can match by chance, so the formula's columns (or any shared ones) must too."""
        labels, known = self.result.model.data.row_labels, self._known_columns()
        if len(frame) != len(self.response) or not (labels is None or frame.index.equals(labels)):
            return False
        shared = list(frame.columns.intersection(known.columns))
        witnesses = [name for name in self._in_formula(shared) if name not in recoded] or shared
        return all(_same(frame[name], known[name]) for name in witnesses)

    def _known_columns(self) -> pd.DataFrame:
        """The fitted rows, as far as the model holds them under their names."""
        data = self.result.model.data
        table = getattr(data, "frame", None)
        if isinstance(table, pd.DataFrame) and len(table) == len(data.row_labels):
            return table
        if isinstance(table, pd.DataFrame) and table.index.is_unique:
            return table.loc[data.row_labels]
        named = [part for part in (data.orig_endog, data.orig_exog) if _is_named(part)]
        return pd.concat(named, axis=1) if named else pd.DataFrame()

    def _in_formula(self, names: Iterable[Any]) -> list[Any]:
        text = str(getattr(self.result.model, "formula", ""))
        return [name for name in names if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]

    def _require_formula(self) -> None:
        model = self.result.model
        offsets = [getattr(model, kind, None) for kind in ("offset", "exposure")]
        if not hasattr(model, "formula") or any(offset is not None for offset in offsets):
            raise HiercredError(
                "To be scored, a statsmodels GLM must come from a formula, and have no offset or "
                "exposure. Pass its premiums as an array."
            )

    def predict(self, data: pd.DataFrame) -> pd.Series:
        self._require_formula()
        rows = data.reset_index(drop=True)
        try:
            premiums = pd.Series(self.result.predict(rows)).reindex(rows.index)
        except Exception as error:  # its formula engines have errors of their own
            raise DataError(f"The statsmodels result cannot price these rows: {error}") from None
        return premiums.set_axis(data.index)

    def refit(self, data: pd.DataFrame, *, weights: Any = None) -> StatsmodelsResult:
        self._require_formula()
        model = self.result.model
        is_penalised = not hasattr(self.result, "deviance")
        if type(model).__name__ != "GLM" or is_penalised or self._target().response is None:
            raise HiercredError(
                "Of statsmodels' models, only a plain GLM of one response column can be refitted."
            )
        if weights is not None:
            data, weights = data[weights > 0], weights[weights > 0]
        try:
            fresh = type(model).from_formula(
                model.formula, data.reset_index(drop=True), family=model.family, var_weights=weights
            )
            return StatsmodelsResult(fresh.fit())
        except Exception as error:
            raise DataError(f"statsmodels says: {error}") from None

    def _price_what_can_be(self, frame: pd.DataFrame) -> Floats:
        known, has_known_labels = self._known_columns(), np.ones(len(frame), bool)
        for name in self._in_formula(known.columns):
            if known[name].dtype.kind not in "iuf":
                has_known_labels &= frame[name].isin(known[name].unique()).to_numpy()
        premiums = np.full(len(frame), np.nan)
        premiums[has_known_labels] = self._price_by_halves(frame[has_known_labels])
        return premiums

    def _price_by_halves(self, frame: pd.DataFrame) -> Floats:
        """statsmodels refuses all rows for one, so halve them until the refused stand alone."""
        try:
            return self.predict(frame).to_numpy(float)
        except DataError:
            if len(frame) <= 1:
                return np.full(len(frame), np.nan)
        halves = frame.iloc[: len(frame) // 2], frame.iloc[len(frame) // 2 :]
        return np.concatenate([self._price_by_halves(half) for half in halves])


def _is_named(part: Any) -> bool:
    return isinstance(part, pd.Series | pd.DataFrame)


def _same(ours: pd.Series, theirs: pd.Series) -> bool:
    ours, theirs = (column.reset_index(drop=True).astype(object) for column in (ours, theirs))
    gaps = ours.isna()
    return bool(gaps.equals(theirs.isna()) and (ours[~gaps] == theirs[~gaps]).all())
