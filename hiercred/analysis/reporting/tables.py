"""The section with each table's relativities, beside its one-way table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hiercred.analysis.one_way import OneWay, one_way
from hiercred.analysis.reporting import figures
from hiercred.analysis.reporting.rating import RatingItem, cut, with_names
from hiercred.analysis.reporting.subject import Examined, Subject
from hiercred.columns.bands import is_numeric
from hiercred.io import page

_GUIDE = (
    "On the left is what each table does to the premium with everything else held equal. On the "
    "right are the plain means of its levels, which also carry the other tables' effects, so the "
    "two shapes may differ. There the premiums should pass through most of the intervals. Grey "
    "bars are the exposure. These are the rows of the data, and not of a hold-out set."
)
_LINE_HEIGHT, _TALLEST = 0.14, 5.5  # in inches, of a plot that lists its levels from top to bottom


def tables_section(subject: Subject, tick: Callable[[], object]) -> page.Chapter | None:
    parts = []
    for peril in subject.perils:
        for item in peril.items:
            if item.spread:
                parts.append(_one_table(peril, item))
            tick()
        if flat := [item.name for item in peril.items if not item.spread]:
            text = (
                f"These give every row the same effect, and are not drawn: {'; '.join(flat)}. That "
                "does not show that their levels are alike, since the data may be too thin to tell."
            )
            parts.append(
                page.together(page.heading(peril.titled("Flat tables")), page.paragraph(text))
            )
    return page.Chapter("The tables", _GUIDE, parts) if parts else None


def _one_table(peril: Examined, item: RatingItem) -> page.Html:
    plots: list[figures.Plot] = []
    if item.draw is not None:
        plots.append((f"Relativities of {item.name}", item.draw))
    tables = [page.table(each.frame, each.caption, each.cut) for each in item.listings]
    notes = [page.note(f"{each.caption}: {each.rule}") for each in item.listings if each.rule]
    if any(map(peril.identifies_rows, item.columns)):
        notes.append(page.note("There is no one-way table, since it would show single rows."))
    elif peril.response is not None:
        by = _columns_to_show(peril, item.columns)
        experience = one_way(peril.members, peril.data, by, bins=item.bins, **peril.reading)
        plots.append((f"One-way by {' and '.join(by)}", experience.plot))
        if len(by) == 1:
            tables.append(one_way_table(experience, peril.data, "One-way"))
    height = float(np.clip(1 + _LINE_HEIGHT * item.named_lines, figures.HEIGHT, _TALLEST))
    figure = [figures.row(plots, height)] if plots else []
    heading = page.heading(peril.titled(item.name))
    return page.together(heading, *figure, page.beside(*tables), *notes)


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
