"""What a report is about: the model and its perils, each with its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.one_way import MOST_VALUES, OneWay, one_way
from hiercred.analysis.relativities.readings import PricedOnce, group_columns
from hiercred.analysis.relativities.tariff_lines import read_fits
from hiercred.analysis.reporting.rating import RatingItem, rating_items
from hiercred.analysis.scoring import holdout as scoring
from hiercred.analysis.scoring.members import read_member, read_members
from hiercred.columns.bands import is_numeric
from hiercred.errors import DataError, FormulaError, HiercredError, counted, preview, warn
from hiercred.io.headings import unused
from hiercred.portfolio.table import check_columns, evaluate_response, read_per_row, whole_frame
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit
from hiercred.results.sample import parse_response
from hiercred.tariff.tariff import Tariff

Model = Fit | Tariff | Premium
_MANY_LABELS, _FEW_ROWS = 25, 5


@dataclass(frozen=True, kw_only=True)
class Examined:
    """A model, or one peril of a premium, with the rows that it prices."""

    name: str
    model: Model
    data: pd.DataFrame
    holdout: pd.DataFrame | None
    response: str | None  # None if the data do not have it
    weights: str | None
    fits: Mapping[str, Fit]  # those that a tariff was made from
    is_peril: bool = False

    @property
    def members(self) -> dict[str, Model]:
        return {"Tariff" if self.is_peril else self.name: self.model}

    def one_way(self, rows: pd.DataFrame, by: str | list[str], **options: Any) -> OneWay:
        members = self._members_of_data if rows is self.data else self.members
        return one_way(members, rows, by, **options, **self.reading)

    @cached_property
    def _members_of_data(self) -> dict[str, PricedOnce]:
        return {name: PricedOnce(model) for name, model in self.members.items()}

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords with which any function of the analysis reads the rows."""
        return {"response": self.response, "weights": self.weights}

    @property
    def is_gross(self) -> bool:
        """Whether its premiums hold expenses, and so are scaled before they meet the losses."""
        return isinstance(self.model, Premium)

    @property
    def judged_on(self) -> pd.DataFrame:
        return self.data if self.holdout is None else self.holdout

    def titled(self, text: str) -> str:
        return f"{self.name}: {text}" if self.is_peril else text

    @cached_property
    def priced(self) -> scoring.Priced:
        return self._price(self.data)

    @cached_property
    def priced_holdout(self) -> scoring.Priced | None:
        try:
            return None if self.holdout is None else self._price(self.holdout)
        except (DataError, FormulaError) as error:
            raise type(error)(f"In holdout=: {error}") from None

    def _price(self, rows: pd.DataFrame) -> scoring.Priced:
        members, is_judged = read_members(self.members, rows), self.response is not None
        return scoring.price(
            members, rows, **self.reading, needs_response=is_judged, ranks=is_judged
        )

    @cached_property
    def items(self) -> list[RatingItem]:
        """Its tables. A premium has none but its perils'."""
        if isinstance(self.model, Premium):
            return []
        return rating_items(self.model, self.fits, self.priced.frame, self.priced.weights)

    @property
    def leading_items(self) -> list[RatingItem]:
        """The tables that move the premiums, those that move them most first."""
        return sorted((i for i in self.items if i.spread), key=lambda item: -item.spread)

    def leading_columns(self, most: int) -> list[str]:
        """Of the columns that have a table to themselves, those that move the premiums most."""
        columns = dict.fromkeys(i.columns[0] for i in self.leading_items if len(i.columns) == 1)
        return [column for column in columns if not identifies_rows(self.data[column])][:most]


def identifies_rows(column: pd.Series) -> bool:
    """Whether its labels have so few rows each that their experience would show single rows."""
    if column.dtype.kind in "iufM":  # these are banded
        return False
    rows = column.value_counts()
    return len(rows) > _MANY_LABELS and rows.iloc[_MANY_LABELS] < _FEW_ROWS


@dataclass(frozen=True, kw_only=True)
class Subject:
    whole: Examined
    perils: list[Examined]  # for a fit or a tariff, only the whole
    current: Any
    time: str | None

    @property
    def each(self) -> list[Examined]:
        """The whole, and then any perils."""
        return [self.whole, *(peril for peril in self.perils if peril.is_peril)]

    @property
    def with_losses(self) -> list[Examined]:
        return [examined for examined in self.each if examined.response is not None]


def read_subject(
    model: Any,
    data: Any,
    *,
    holdout: Any,
    current: Any,
    time: Any,
    fits: Any,
    response: str | None,
    weights: Any,
) -> Subject:
    if not isinstance(model, Model):
        raise HiercredError(
            f"A report is of a Fit, a Tariff or a Premium, not of a {type(model).__name__}."
        )
    frame = _read_rows(model, data)
    held_out = None if holdout is None else _read_rows(model, holdout)
    if time is not None:
        if not isinstance(time, str):
            raise HiercredError(f"time must be a column's name, not a {type(time).__name__}.")
        check_columns(frame, [time])
    weights = model._target().weights_for(frame) if weights is None else weights
    if not (weights is None or isinstance(weights, str)):
        if held_out is not None:
            raise DataError("With holdout=, weights= must name a column that both tables have.")
        frame, weights = _with_column(frame, "weight", weights)
    if current is None and isinstance(model, Premium):
        current = model.current
    if current is not None and read_member(current, frame, "current").goes_by_position:
        frame, current = _with_column(frame, "current premium", current)

    groups = group_columns(model)
    if current is not None:
        groups -= set(read_member(current, frame).target.columns or ()) - group_columns(current)
    frame = _with_categories(frame, groups - {time})
    held_out = None if held_out is None else _with_categories(held_out, groups - {time})

    perils = []
    if isinstance(model, Premium):
        own_response = response if len(model.perils) == 1 else None
        perils = _read_perils(model, frame, held_out, fits, own_response, weights)
        response = response or _sum_of_responses(perils, frame, held_out)
    elif isinstance(model, Fit) and fits is not None:
        raise HiercredError("fits= gives a tariff its intervals. A fit has its own.")
    whole = Examined(
        name="Model" if isinstance(model, Fit) else type(model).__name__,
        model=model,
        data=frame,
        holdout=held_out,
        response=response or _own_response(model, frame),
        weights=weights,
        fits=read_fits(model._plan, fits) if isinstance(model, Tariff) else {},
    )
    return Subject(whole=whole, perils=perils or [whole], current=current, time=time)


def _read_rows(model: Model, data: Any) -> pd.DataFrame:
    """A tariff refuses the incomplete rows that its fits dropped, so they go here."""
    frame, target = whole_frame(data, "report"), model._target()
    if isinstance(model, Fit) or target.missing != "drop":
        return frame
    check_columns(frame, target.columns or ())
    complete = frame.dropna(subset=list(target.columns or ()))
    if dropped := len(frame) - len(complete):
        warn(
            f'The report leaves out {counted(dropped, "row")} with blanks, as missing="drop" does.'
        )
    return complete


def _with_column(frame: pd.DataFrame, name: str, values: Any) -> tuple[pd.DataFrame, str]:
    """An array becomes a column, so that it follows the rows into any part of the data."""
    column = unused(name, frame.columns)
    return frame.assign(**{column: read_per_row(frame, values, name)}), column


def _with_categories(frame: pd.DataFrame, groups: set[str]) -> pd.DataFrame:
    """Numbers that only name groups, as postcodes do, are not to be cut into bands."""
    numeric = [name for name in groups if name in frame and is_numeric(frame[name])]
    many = [name for name in numeric if frame[name].nunique() > MOST_VALUES[0]]
    return frame.astype(dict.fromkeys(many, "category")) if many else frame


def _own_response(model: Model, frame: pd.DataFrame) -> str | None:
    response = model._target().response
    if response is not None:
        try:
            parse_response(response, frame)
        except FormulaError:  # the data are quotes, without losses
            return None
    return response


def _read_perils(
    premium: Premium,
    frame: pd.DataFrame,
    held_out: pd.DataFrame | None,
    fits: Any,
    response: str | None,
    weights: str | None,
) -> list[Examined]:
    """Each peril has the rows that bought it. One that nobody bought is left out."""
    tariffs = premium.perils
    fits = {} if fits is None else fits
    is_by_peril = isinstance(fits, Mapping) and set(fits) <= set(tariffs)
    if not is_by_peril and len(tariffs) == 1:
        fits = dict.fromkeys(tariffs, fits)
    elif not is_by_peril:
        raise HiercredError(
            f"For a premium, fits must map its perils ({preview(tariffs, 10)}) to their fits."
        )

    def buyers(rows: pd.DataFrame | None, name: str) -> pd.DataFrame | None:
        if rows is None or name not in premium.covers:
            return rows
        cover = Premium({name: Tariff(1, {})}, covers={name: premium.covers[name]})
        bought = cover.predict(rows).to_numpy() > 0
        return rows[bought] if bought.any() else None

    return [
        Examined(
            name=name,
            model=tariff,
            data=rows,
            holdout=buyers(held_out, name),
            response=response or _own_response(tariff, frame),
            weights=weights,
            fits=read_fits(tariff._plan, fits.get(name)),
            is_peril=True,
        )
        for name, tariff in tariffs.items()
        if (rows := buyers(frame, name)) is not None
    ]


def _sum_of_responses(perils: list[Examined], *frames: pd.DataFrame | None) -> str | None:
    """The perils' losses together, if each names its own and every row has them all."""
    responses = [peril.response for peril in perils if peril.response is not None]
    if len(perils) < 2 or len(set(responses)) < len(perils):
        return None
    columns = perils[0].data.columns
    quoted = [f"`{r}`" if r in columns and not r.isidentifier() else r for r in responses]
    total = f"I({' + '.join(quoted)})"
    for frame in frames:
        if frame is not None:
            values = evaluate_response(frame, parse_response(total, frame).response)
            if np.isnan(values).any():
                return None
    return total
