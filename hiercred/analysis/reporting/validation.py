"""The sections that judge the premiums against the losses: lift, and stability over time."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.compare import Comparison, compare
from hiercred.analysis.one_way import OneWay
from hiercred.analysis.plots.ranking import plot_lift, plot_lorenz
from hiercred.analysis.reporting import figures
from hiercred.analysis.reporting.rating import MOST_LINES
from hiercred.analysis.reporting.subject import Examined, Subject
from hiercred.analysis.reporting.tables import one_way_table
from hiercred.columns.bands import is_numeric
from hiercred.io import page
from hiercred.io.headings import unused
from hiercred.results.fit import Fit

_TARIFF_POWER = 1.5  # of the deviance, where no fit gives one
_COLUMNS, _COLUMNS_OF_A_PERIL = 4, 2  # so many of the leading columns get a plot
_BANDS = 5  # of a number, in each period
_HEADINGS = {
    "actual_over_expected": "actual / expected",
    "gini": "Gini",
    "gain": "gain, %",
    "gain_se": "its standard error",
}


def basis(is_held_out: bool) -> str:
    return "hold-out" if is_held_out else "in-sample"


def score(
    examined: Examined, members: dict[str, Any], rows: pd.DataFrame, neutral: bool
) -> Comparison:
    """Compare at the power of the model's fit, where it has one."""
    power = None
    if not isinstance(examined.model, Fit):
        powers = [fit.power for fit in examined.fits.values()]
        power = _TARIFF_POWER if examined.priced.response.min() >= 0 else 0
        power = powers[0] if len(powers) == 1 and powers[0] is not None else power
    return compare(members, rows, power=power, neutral=neutral, **examined.reading)


def against_flat_rate(examined: Examined) -> Comparison:
    """The flat rate is the mean response of the data."""
    rows, priced = examined.judged_on, examined.priced
    flat = np.full(len(rows), np.average(priced.response, weights=priced.weights))
    members = {unused("Flat rate", examined.members): flat, **examined.members}
    return score(examined, members, rows, examined.is_gross)


def score_table(comparison: Comparison, caption: str, neutral: bool) -> page.Html:
    table = comparison.scores[list(_HEADINGS)].rename(columns=_HEADINGS)
    remark = comparison._require_scoring().deviance.name
    if neutral:
        table = table.iloc[:, 1:]
        remark += ", with the premiums scaled to the losses"
    return page.table(table, caption, remark)


def lift_section(subject: Subject, scores: list[Comparison]) -> page.Chapter | None:
    parts = []
    for each, comparison in zip(subject.with_losses, scores, strict=True):
        rows, on = each.judged_on, basis(each.holdout is not None)
        lift = partial(plot_lift, each.members, rows, neutral=each.is_gross, **each.reading)
        lorenz = partial(plot_lorenz, each.members, rows, **each.reading)
        parts.append(
            page.together(
                page.heading(each.titled(f"Lift, {on}")),
                figures.row([("Lift", lift), ("Lorenz curve", lorenz)]),
                score_table(comparison, "Scores", each.is_gross),
            )
        )
        tables = [each.one_way(rows, by) for by in _leading(each)]
        plots = [(f"Actual and expected by {t.index.name}", t.plot) for t in tables]
        parts += _under(each.titled(f"Actual against expected, {on}"), figures.rows(plots))
    is_held_out = subject.whole.holdout is not None
    guide = (
        "The rows are sorted by premium into bands of equal exposure. The observed means should "
        "rise as steeply as the premiums do. The Gini index says how well the premiums rank the "
        "losses, and the gain how much of a flat rate's error they remove. Most of that error is "
        "chance, so a small gain counts if it is over twice its standard error. "
    )
    if is_held_out:
        guide += "These are the rows of the hold-out set."
    else:
        guide += "These figures are in-sample: a model flatters the rows that it was fitted on."
    title = f"Lift, and actual against expected ({basis(is_held_out)})"
    return page.Chapter(title, guide, parts) if parts else None


def _leading(examined: Examined) -> list[str]:
    return examined.leading_columns(_COLUMNS_OF_A_PERIL if examined.is_peril else _COLUMNS)


def _under(title: str, parts: list[page.Html]) -> list[page.Html]:
    return [page.together(page.heading(title), parts[0]), *parts[1:]] if parts else []


def _has_few_levels(column: pd.Series) -> bool:
    """Whether a plot has room for each of its levels in each period."""
    return is_numeric(column) or column.nunique() <= MOST_LINES


def _by_period(examined: Examined, by: str, time: str) -> OneWay:
    column = examined.data[by]
    bins = {by: _BANDS} if is_numeric(column) and column.nunique() > _BANDS else None
    return examined.one_way(examined.data, [by, time], bins=bins)


def stability_section(subject: Subject) -> page.Chapter | None:
    time, parts = subject.time, []
    if time is None:
        return None
    judged = [peril for peril in subject.perils if peril.response] or subject.with_losses
    for each in judged:
        plots, tables = list[figures.Plot](), []
        for name, rows in (("Data", each.data), ("Hold-out", each.holdout)):
            if rows is not None and time in rows:
                table = each.one_way(rows, time, neutral=each.is_gross)
                if len(table) > 1 or not plots:
                    plots.append((f"{name} by {time}", table.plot))
                tables.append(one_way_table(table, rows, name))
        heading = page.heading(each.titled(f"The level by {time}"))
        parts.append(page.together(heading, figures.row(plots), page.beside(*tables)))
        columns = [by for by in _leading(each) if by != time and _has_few_levels(each.data[by])]
        plots = [(f"By {by} and {time}", _by_period(each, by, time).plot) for by in columns]
        parts += _under(each.titled(f"The leading columns by {time}"), figures.rows(plots))
    guide = (
        "Points are observed means, and lines are premiums. Points that drift away from their "
        "line show a trend that the model lacks. In the plots by column each period has a colour. "
        "Where the column's effect is stable, every colour has the same shape, within its "
        "intervals."
    )
    return page.Chapter("Stability over time", guide, parts) if parts else None
