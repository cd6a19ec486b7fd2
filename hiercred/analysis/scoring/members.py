"""Turn what a user sets side by side into pricers. Only this module tells the kinds apart."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.scoring import folds
from hiercred.analysis.scoring.statsmodels_results import StatsmodelsResult, is_statsmodels
from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, HiercredError
from hiercred.formula.expressions.expression import Expression
from hiercred.portfolio.table import (
    column_names,
    describe_rows,
    evaluate_response,
    open_source,
    read_per_row,
)
from hiercred.results.fit import Fit
from hiercred.results.pricer import Pricer, Refittable, Target
from hiercred.results.sample import parse_response


@dataclass(frozen=True, kw_only=True)
class Member:
    """One side of a comparison."""

    given: Any  # as the user passed it
    label: str  # its name, unless the user gives one
    pricer: Pricer
    target: Target
    goes_by_position: bool = False  # its premiums are those of one table's rows
    folds: Codes | None = None  # each of those rows' fold, if they were priced out of fold
    refittable: Refittable | None = None
    fit: Fit | None = None  # to show its estimates
    foreign: StatsmodelsResult | None = None  # to show its coefficients and its fitted rows

    @property
    def names_weights(self) -> bool:
        """Whether the member says what the weights are, or that there are none."""
        says = self.target.response is not None or self.target.weights is not None
        return says and self.foreign is None

    @property
    def gives_rates(self) -> bool:
        """Whether its premiums are known to be per unit of weight."""
        target, is_fitted = self.target, self.refittable is not None or self.folds is not None
        has_weights = target.weights is not None or target.recall_weights is not None
        return has_weights or (is_fitted and not target.offsets)

    def warnings(self) -> list[str]:
        """The warnings that the member gave when it was fitted."""
        return [] if self.fit is None else list(self.fit.summary(0).warnings)

    def price(self, name: str, frame: pd.DataFrame, rows: Mask) -> Floats:
        """The premiums of some of the frame's rows, every one of which must have one."""
        if self.goes_by_position:
            premiums = self.pricer.predict(frame).to_numpy(float)[rows]
        else:
            premiums = self.pricer.predict(frame if rows.all() else frame[rows]).to_numpy(float)
        if (gaps := ~np.isfinite(premiums)).any():
            raise DataError(
                f"{name!r} cannot price every row: its premium is missing or infinite in "
                f"{describe_rows(frame.index[rows], gaps)}. Look for missing values, or leave "
                "those rows out."
            )
        return premiums


@dataclass(frozen=True)
class _Column:
    """Premiums that the data hold."""

    name: str

    def predict(self, data: pd.DataFrame) -> pd.Series:
        return pd.Series(as_numbers(data[self.name], f"Column {self.name!r}"), data.index)

    def _target(self) -> Target:
        return Target(columns=(self.name,))


@dataclass(frozen=True)
class _Computed:
    """Premiums that are an expression of the data's columns."""

    expression: Expression

    def predict(self, data: pd.DataFrame) -> pd.Series:
        return pd.Series(evaluate_response(data, self.expression), data.index)

    def _target(self) -> Target:
        return Target(columns=self.expression.columns)


@dataclass(frozen=True)
class _Array:
    """A premium for each row of the data."""

    premiums: Any

    def predict(self, data: pd.DataFrame) -> pd.Series:
        return pd.Series(read_per_row(data, self.premiums, "premium"), data.index)

    def _target(self) -> Target:
        return Target(columns=())


def read_member(given: Any, data: Any, name: str = "The model") -> Member:
    """Adapt a model that prices rows, a column's name, an expression or an array of premiums."""

    def member(pricer: Pricer, label: str, **abilities: Any) -> Member:
        return Member(given=given, label=label, pricer=pricer, target=pricer._target(), **abilities)

    if hasattr(given, "_target") and hasattr(given, "refit"):
        return member(given, given.model, fit=given, refittable=given)
    if hasattr(given, "_target"):
        return member(given, type(given).__name__)
    if is_statsmodels(given):
        result = StatsmodelsResult(given)
        return member(result, "GLM", foreign=result, refittable=result)
    if isinstance(given, str):
        source = None if data is None else open_source(data)
        if source is None or given in column_names(source) or set(given).isdisjoint("(*/+"):
            return member(_Column(given), given)
        return member(_Computed(parse_response(given, source).response), given)
    if _is_array(given):
        label = str(getattr(given, "name", None) or "premiums")
        return member(_Array(given), label, goes_by_position=True, folds=folds.recall(given))
    raise HiercredError(
        f"{name} is a {type(given).__name__}, not a Fit, a Tariff, a Premium, a statsmodels GLM "
        "result, a column's name, an expression or an array with one premium per row."
    )


def _is_array(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], Real)
    return hasattr(given, "__array__") and np.ndim(given) == 1


def read_members(fits: Any, data: Any) -> dict[str, Member]:
    """One member, a list, a mapping or a DataFrame of premiums, by name."""
    if isinstance(fits, Mapping | pd.DataFrame):
        members = {name: read_member(given, data, repr(name)) for name, given in fits.items()}
    else:
        is_list = isinstance(fits, list | tuple) and not _is_array(fits)
        listed = [read_member(given, data, "A member") for given in (fits if is_list else [fits])]
        labels = [member.label for member in listed]
        members = {
            member.label if labels.count(member.label) == 1 else f"{member.label} {number}": member
            for number, member in enumerate(listed, 1)
        }
    if not members:
        raise HiercredError("Pass at least one Fit, or other premiums.")
    return members
