"""The first section: the finding in five lines, the warnings, and what the report lacks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from hiercred.analysis.compare import Comparison
from hiercred.analysis.impact import Impact
from hiercred.analysis.renewing.monitor import monitor
from hiercred.analysis.reporting.change import Change
from hiercred.analysis.reporting.subject import Examined, Subject
from hiercred.errors import HiercredError, counted
from hiercred.io import page
from hiercred.tariff.tariff import Tariff

_LEADING = 3  # tables that the finding names
_CLEAR = 2  # standard errors


def finding_section(
    subject: Subject,
    scores: Sequence[Comparison],
    change: tuple[Change, Impact] | None,
    warnings: Sequence[str],
) -> page.Chapter:
    lines = [
        _scope(subject),
        _level(subject, scores),
        _ranking(subject, scores),
        _leading_tables(subject),
        "No current premiums were given, so the effect on customers is not known."
        if change is None
        else _effect(*change),
    ]
    parts = [page.bullets(lines, "finding"), page.heading("Warnings")]
    parts.append(
        page.bullets(warnings, "warnings") if warnings else page.paragraph("There are none.")
    )
    if lacking := _lacking(subject):
        parts.append(page.together(page.heading("What this report lacks"), page.bullets(lacking)))
    guide = "Read these five lines and the warnings first. The other sections give the evidence."
    return page.Chapter("The finding", guide, parts)


def _scope(subject: Subject) -> str:
    whole = subject.whole
    tables = counted(sum(len(peril.items) for peril in subject.perils), "table")
    what = re.sub(r"^I\((.*)\)$", r"\1", whole.response or "its rows")
    if whole.is_gross:
        what = (
            f"{counted(len(subject.perils), 'peril')} ({', '.join(p.name for p in subject.perils)})"
        )
    return (
        f"The {whole.name.lower()} prices {what} with {tables}. The data have "
        f"{counted(len(whole.priced.weights), 'row')}, with an exposure of "
        f"{whole.priced.weights.sum():,.0f}."
    )


def _where(is_held_out: bool) -> str:
    return "On the hold-out set" if is_held_out else "In-sample"


def _level(subject: Subject, scores: Sequence[Comparison]) -> str:
    ratios = [
        f"{comparison.scores['actual_over_expected'].iloc[-1]:.1%}"
        + _interval(each)
        + (f" for {each.name}" if each.is_peril else "")
        for each, comparison in zip(subject.with_losses, scores, strict=True)
        if not each.is_gross
    ]
    if not ratios:
        return (
            "The losses of its tables are not known, so the level of the premiums is not checked."
        )
    where = _where(subject.whole.holdout is not None)
    return f"{where}, the actual losses are {_listed(ratios)} of the expected ones."


def _interval(each: Examined) -> str:
    """How far chance may move a hold-out's actual over expected."""
    if each.holdout is not None:
        with suppress(HiercredError):  # as where an additive model has a premium below zero
            overall = monitor(each.model, each.holdout, **each.reading).overall
            return f" (95% interval {overall['lower']:.0%} to {overall['upper']:.0%})"
    return ""


def _verdict(line: pd.Series) -> str:
    if abs(line["gain"]) <= _CLEAR * line["gain_se"]:
        return "cannot be told from"
    return "does better than" if line["gain"] > 0 else "does worse than"


def _ranking(subject: Subject, scores: Sequence[Comparison]) -> str:
    if not scores:
        return "Nor is it checked how well the premiums tell good risks from bad."
    first, line = subject.with_losses[0], scores[0].scores.iloc[-1]
    name = f"{first.name} tariff" if first.is_peril else first.name.lower()
    where = _where(subject.whole.holdout is not None)
    return (
        f"{where}, the {name} {_verdict(line)} a flat rate: its gain is "
        f"{line['gain']:.2f}%, with a standard error of {line['gain_se']:.2f}%, and its Gini index "
        f"is {line['gini']:.3f}."
    )


def _leading_tables(subject: Subject) -> str:
    most = _LEADING if len(subject.perils) == 1 else 1
    leading = [
        f"{item.name}{f' for {peril.name}' if peril.is_peril else ''} "
        + (f"({item.low:,.2f} to {item.high:,.2f})" if item.low < item.high else "(a small class)")
        for peril in subject.perils
        for item in peril.leading_items[:most]
    ]
    if not leading:
        return "No table moves the premium."
    return f"The premium depends most on {_listed(leading)}. The ranges hold 90% of the exposure."


def _effect(change: Change, overall: Impact) -> str:
    total = f"Against the current premiums, the total changes by {overall.total['change']:+z.1%}."
    if change.is_neutral:
        total = "The new premiums are compared with the current ones at the same total."
    changes = overall.changes.round(12)
    low, high = changes.quantile([0.05, 0.95])
    return (
        f"{total} Of the rows, {(changes > 0).mean():.0%} rise and {(changes < 0).mean():.0%} "
        f"fall. Nine in ten change by {low:+z.0%} to {high:+z.0%}, and the extremes are "
        f"{changes.min():+z.0%} and {changes.max():+z.0%}.{_against_current(change)}"
    )


def _against_current(change: Change) -> str:
    if change.scores is None:
        return ""
    line, is_held_out = change.scores.scores.iloc[-1], change.judged_on is not change.rows
    return (
        f" {_where(is_held_out)}, the new premium {_verdict(line)} the current one: its gain is "
        f"{line['gain']:.2f}%, with a standard error of {line['gain_se']:.2f}%."
    )


def _listed(texts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def _lacking(subject: Subject) -> list[str]:
    """What is left out for want of an input, with the keyword that would add it."""
    tariffs = [peril for peril in subject.perils if isinstance(peril.model, Tariff)]
    unjudged = [peril.name for peril in subject.perils if peril.is_peril and not peril.response]
    wants = {
        "The losses. Pass response=, or data that have the model's response, for the one-way "
        "tables, the lift and the loss ratios.": subject.whole.response is None,
        f"The losses of {_listed(unjudged or [''])}. Tariff.from_fits(response=) names a peril's, "
        "for its one-way tables and its lift.": bool(unjudged),
        "A test on rows that the model has not seen. Pass holdout=.": subject.whole.holdout is None,
        "The stability over time. Pass time=, the column of the year or the "
        "date.": not subject.time,
        "The comparison with the current premiums. Pass current=.": subject.current is None,
        "The tables' intervals, the cap, the columns that were left out and the fits' warnings. "
        "Pass fits=, as given to Tariff.from_fits.": not all(peril.fits for peril in tariffs),
    }
    return [text for text, is_lacking in wants.items() if is_lacking]
