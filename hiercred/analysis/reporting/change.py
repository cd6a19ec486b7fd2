"""The section that sets the new premiums against the current ones."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.compare import Comparison
from hiercred.analysis.impact import Impact, impact
from hiercred.analysis.levels import name_of
from hiercred.analysis.plots.ranking import plot_lift
from hiercred.analysis.relativities.readings import PricedOnce
from hiercred.analysis.reporting import figures, validation
from hiercred.analysis.reporting.rating import cut, effect_range, table_effects
from hiercred.analysis.reporting.subject import Examined, Model, Subject, identifies_rows
from hiercred.analysis.scoring import holdout
from hiercred.analysis.scoring.members import read_member, read_members
from hiercred.errors import DataError, FormulaError, counted
from hiercred.io import page
from hiercred.portfolio.table import check_columns
from hiercred.results.fit import Fit
from hiercred.tariff.tariff import Tariff

_LEAST_SHARE = 0.005  # of the exposure, for a level to be listed among them
_LARGEST = 8  # rises, and as many falls
_SHARES = ("share", "current loss ratio", "new loss ratio")


@dataclass(frozen=True, kw_only=True)
class Change:
    """The new premiums against the current ones, on the rows that have both."""

    whole: Examined
    current: Any
    rows: pd.DataFrame
    # One side holds expenses and the other does not, so the new one is scaled to the current total.
    is_neutral: bool

    @classmethod
    def of(cls, subject: Subject) -> Change | None:
        whole, current = subject.whole, subject.current
        if current is None:
            return None
        rows = _renewing(current, whole.data)
        if rows.empty:
            raise DataError("current= is blank in every row, so there is no change to report.")
        is_neutral = whole.is_gross == isinstance(current, Fit | Tariff)
        is_neutral &= not whole.priced.are_probabilities
        return cls(whole=whole, current=current, rows=rows, is_neutral=is_neutral)

    @cached_property
    def judged_on(self) -> pd.DataFrame:
        """The hold-out's renewals, if it has any, and otherwise the data's."""
        if self.whole.holdout is not None:
            with suppress(DataError, FormulaError):  # it may lack the current premiums
                if len(held_out := _renewing(self.current, self.whole.holdout)):
                    return held_out
        return self.rows

    @cached_property
    def scores(self) -> Comparison | None:
        """The current premiums and then the new ones, at one total. None without the losses."""
        whole = self.whole
        if whole.response is None:
            return None
        members = {"Current": self.current, **whole.members}
        return validation.score(whole, members, self.judged_on, not whole.priced.are_probabilities)

    def impact(self) -> Impact:
        return self._impact(self.whole.model, self.current, None)

    def impacts(self, columns: list[str]) -> dict[str, Impact]:
        sides = (self.whole.model, self.current)
        new, current = (PricedOnce(side) if isinstance(side, Model) else side for side in sides)
        return {column: self._impact(new, current, column) for column in columns}

    def _impact(self, new: Any, current: Any, by: str | None) -> Impact:
        return impact(new, current, self.rows, by=by, neutral=self.is_neutral, **self.whole.reading)


def _renewing(current: Any, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a current premium. It is blank for new business."""
    if not isinstance(current, str):
        return rows
    member = read_member(current, rows)
    check_columns(rows, member.target.columns or ())
    return rows[member.pricer.predict(rows).notna().to_numpy()]


def change_section(subject: Subject, change: Change, overall: Impact) -> page.Chapter:
    guide = (
        "A change is the new premium over the current one, less 1. Rises are justified where the "
        "loss ratio at current premiums is high, and falls where it is low."
    )
    if change.is_neutral:
        guide += (
            " Only one of the two premiums is taken to hold expenses, so the new ones are first "
            f"multiplied by {overall.scale:.4g}, which gives them the current total."
        )
    if left_out := len(subject.whole.data) - len(change.rows):
        guide += f" It leaves out {counted(left_out, 'row')} without a current premium."
    table = overall._labelled().rename(columns=lambda name: name.replace("_", " "))
    table = table.drop(columns="loss", errors="ignore").rename(columns={"n": "rows"})
    parts = [
        page.together(
            page.heading("The distribution of changes"),
            figures.row([("Impact by band of change", overall.plot)]),
            page.table(table, "By band of change", shares=_SHARES, changes=["change"]),
        ),
        *_double_lift(change),
        *_by_level(subject, change, overall),
        *_by_table(change),
    ]
    return page.Chapter("Against the current premiums", guide, parts)


def _double_lift(change: Change) -> list[page.Html]:
    whole, rows, scores = change.whole, change.judged_on, change.scores
    if scores is None:
        return []
    members = {**whole.members, "Current": change.current}
    neutral = not whole.priced.are_probabilities
    plot = partial(plot_lift, members, rows, neutral=neutral, **whole.reading)
    text = (
        "The rows are sorted by their change. In the outer bands the two premiums disagree most, "
        "and the better one lies nearer to the observed points. The gain is over the current "
        "premium."
    )
    return [
        page.together(
            page.heading(f"Double lift, {validation.basis(rows is not change.rows)}"),
            page.paragraph(text, "guide"),
            figures.row([("Double lift", plot)]),
            validation.score_table(scores, "Scores", neutral),
        )
    ]


def _by_level(subject: Subject, change: Change, overall: Impact) -> list[page.Html]:
    """The levels with the largest changes, and the columns whose levels' changes differ most."""
    readers: dict[str, list[str]] = {}
    for peril in subject.perils:
        for item in peril.items:
            for column in item.columns:
                readers.setdefault(column, []).append(peril.titled(item.name))
    impacts = change.impacts([c for c in readers if not identifies_rows(change.rows[c])])
    if not impacts:
        return []
    tables = {column: each._labelled() for column, each in impacts.items()}  # numbers in bands
    distances = {
        column: np.average(abs(table["change"] - overall.total["change"]), weights=table["current"])
        for column, table in tables.items()
    }
    drivers = pd.DataFrame({"mean difference": distances}).sort_values(
        "mean difference", ascending=False
    )
    drivers.insert(0, "tables", ["; ".join(readers[column]) for column in drivers.index])
    shown, remark = cut(drivers.rename_axis("column"), drivers["mean difference"])
    plots = [(f"Impact by {column}", impacts[column].plot) for column in drivers.index[:2]]
    text = (
        "The mean difference is that between a level's change and the whole book's. Columns that "
        "go together, such as make and model, show the same changes twice."
    )
    return [
        _largest(tables),
        page.together(
            page.heading("What drives the changes"),
            page.paragraph(text, "guide"),
            page.table(shown, "By column", remark, shares=["mean difference"]),
        ),
        figures.row(plots),
    ]


def _largest(tables: dict[str, pd.DataFrame]) -> page.Html:
    named = [
        table.set_axis([f"{column}: {name_of(level)}" for level in table.index])
        for column, table in tables.items()
    ]
    levels = pd.concat(named).rename_axis("level")
    levels = levels.loc[levels["share"] >= _LEAST_SHARE, ["share", "change"]]
    sides = {
        "Rises": levels[levels["change"] > 0].nlargest(_LARGEST, "change"),
        "Falls": levels[levels["change"] < 0].nsmallest(_LARGEST, "change"),
    }
    listed = [
        page.table(table, caption, shares=_SHARES, changes=["change"])
        for caption, table in sides.items()
        if len(table)
    ]
    text = f"These are among the levels that have at least {_LEAST_SHARE:.1%} of the exposure."
    return page.together(
        page.heading("The largest changes"), page.paragraph(text, "guide"), page.beside(*listed)
    )


def _by_table(change: Change) -> list[page.Html]:
    """Between two tariffs the change splits exactly, into one ratio for each set of columns."""
    whole, new = change.whole, change.whole.model
    if not (isinstance(new, Tariff) and isinstance(change.current, Tariff)):
        return []
    members = read_members([new, change.current], whole.data)
    priced = holdout.price(members, whole.data, **whole.reading, needs_response=False)
    rows, weights = priced.frame, priced.weights
    ratios: dict[str, Any] = {}
    for tariff, sign in ((new, 1), (change.current, -1)):
        for name, effects in table_effects(tariff, rows).items():
            columns = " × ".join(sorted(tariff._plan.tables[name].columns))
            ratios[columns] = ratios.get(columns, 1.0) * np.where(effects > 0, effects, 1) ** sign
    if not ratios:
        return []
    ranges = [effect_range(r / np.average(r, weights=weights), weights) for r in ratios.values()]
    table = pd.DataFrame(ranges, pd.Index(list(ratios), name="tables of"))
    table = table.sort_values("spread", ascending=False)[["low", "high"]] - 1
    table.columns = ["change from", "change to"]
    remark = "against the table's mean change, for 90% of the exposure"
    return [page.table(table, "Each table's own change", remark, changes=table.columns)]
