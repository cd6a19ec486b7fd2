"""The section with each table's relativities, beside its one-way table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hiercred.analysis.one_way import OneWay
from hiercred.analysis.reporting import figures
from hiercred.analysis.reporting.rating import RatingItem, cut, with_names
from hiercred.analysis.reporting.subject import Examined, Subject
from hiercred.columns.bands import is_numeric
from hiercred.io import page
from hiercred.results.fit import Fit, record_of

_GUIDE = (
    "On the left is what each table does to the premium with everything else held equal. On the "
    "right are the plain means of its levels in the data. They also carry the other tables' "
    "effects, so the two shapes may differ. There the premiums should pass through most of the "
    "intervals. Grey bars are the exposure."
)
_OF_CURVES = " A curve is drawn against the value that its axis names, and listed against its mean."
_LINE_HEIGHT, _TALLEST = 0.14, 4.5  # in inches, of a plot that lists its levels from top to bottom


def tables_section(subject: Subject, tick: Callable[[], object]) -> page.Chapter | None:
    parts: list[page.Html] = []
    told: set[str] = set()
    for peril in subject.perils:
        for item in peril.leading_items:
            parts += _one_table(peril, item, told)
            tick()
        if flat := [item.name for item in peril.items if not item.spread]:
            text = (
                "These give every row about the same effect, and are not drawn: "
                f"{'; '.join(flat)}. That does not show that their levels are alike, since the "
                "data may be too thin to tell."
            )
            parts.append(
                page.together(page.heading(peril.titled("Flat tables")), page.paragraph(text))
            )
    model = subject.whole.model
    has_curves = isinstance(model, Fit) and record_of(model).predictor.design.smooths
    guide = _GUIDE + _OF_CURVES if has_curves else _GUIDE
    return page.Chapter("The tables", guide, parts) if parts else None


def _one_table(peril: Examined, item: RatingItem, told: set[str]) -> list[page.Html]:
    """``told`` collects the rules for applying a table, so that each is printed once."""
    plots: list[figures.Plot] = []
    if item.draw is not None:
        plots.append((f"Relativities of {item.name}", item.draw))
    tables = [page.table(each.frame, each.caption, each.cut) for each in item.listings]
    rules = [each.rule for each in item.listings if each.rule not in told]
    told.update(rules)
    notes = [page.note(rule) for rule in rules]
    if any(map(peril.identifies_rows, item.columns)):
        notes.append(page.note("There is no one-way table, since it would show single rows."))
    elif peril.response is not None:
        by = _columns_to_show(peril, item.columns)
        experience = peril.one_way(peril.data, by, bins=item.bins)
        plots.append((f"One-way by {' and '.join(by)}", experience.plot))
        if len(by) == 1:
            tables.insert(1, one_way_table(experience, peril.data, f"One-way by {by[0]}"))
    height = float(np.clip(_LINE_HEIGHT * item.named_lines, figures.HEIGHT, _TALLEST))
    figure = [figures.row(plots, height)] if plots else []
    heading = page.heading(peril.titled(item.name))
    pairs = [page.beside(*tables[first : first + 2]) for first in range(0, len(tables), 2)]
    return [
        page.together(heading, *figure),
        *map(page.together, pairs[:-1]),
        page.together(pairs[-1], *notes),
    ]


def _columns_to_show(peril: Examined, columns: list[str]) -> list[str]:
    """The two with the most levels; but a model alone, if it tells its make."""
    if len(columns) == 1:
        return columns
    rows = peril.data
    first, second, *_ = sorted(columns, key=lambda name: -rows[name].nunique())
    if (
        not is_numeric(rows[first])
        and rows.groupby(first, observed=True)[second].nunique().max() == 1
    ):
        return [first]
    return [first, second]


def one_way_table(experience: OneWay, rows: Any, caption: str) -> page.Html:
    shown, remark = cut(experience.table, experience["weight"])
    return page.table(with_names(shown, rows), caption, remark)
