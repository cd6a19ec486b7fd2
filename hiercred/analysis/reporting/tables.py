"""The section with each table's relativities, beside its one-way table."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from hiercred.analysis.one_way import OneWay
from hiercred.analysis.reporting import figures
from hiercred.analysis.reporting.rating import RatingItem, cut, with_names
from hiercred.analysis.reporting.subject import Examined, Subject, identifies_rows
from hiercred.columns.missing import MISSING
from hiercred.io import page
from hiercred.io.headings import unused
from hiercred.results.fit import Fit, record_of

_GUIDE = (
    "On the left is what each table does to the premium with everything else held equal. On the "
    "right are the plain means of its levels in the data. They also carry the other tables' "
    "effects, so the two shapes may differ. There the premiums should pass through most of the "
    "intervals. Grey bars are the exposure."
)
_OF_CURVES = " A curve is drawn against the value that its axis names, and listed against its mean."
_MOST_CELLS = 60  # of two columns of labels, in one plot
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
    rows, by = _columns_to_show(peril.data, item.columns)
    if any(identifies_rows(rows[name]) for name in by):
        notes.append(page.note("There is no one-way table, since it would show single rows."))
    elif peril.response is not None:
        experience = peril.one_way(rows, by, bins=item.bins)
        plots.append((f"One-way by {' and '.join(by)}", experience.plot))
        if len(by) == 1:
            tables.insert(1, one_way_table(experience, rows, f"One-way by {by[0]}"))
    height = float(np.clip(_LINE_HEIGHT * item.named_lines, figures.HEIGHT, _TALLEST))
    figure = [figures.row(plots, height)] if plots else []
    heading = page.heading(peril.titled(item.name))
    pairs = [page.beside(*tables[first : first + 2]) for first in range(0, len(tables), 2)]
    return [
        page.together(heading, *figure),
        *map(page.together, pairs[:-1]),
        page.together(pairs[-1], *notes),
    ]


def _columns_to_show(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The two with the most levels. Many labels, as of makes and models, become one new column."""
    sizes = rows[columns].nunique().sort_values(ascending=False, kind="stable")
    are_labels = not any(rows[name].dtype.kind in "iufM" for name in columns)
    if len(columns) == 1 or not are_labels or sizes.prod() <= _MOST_CELLS:
        return rows, list(sizes.index[:2])
    first, *others = (rows[name].astype("string").fillna(str(MISSING)) for name in columns)
    joined = unused(" / ".join(columns), rows.columns)
    return rows.assign(**{joined: first.str.cat(others, sep=" / ")}), [joined]


def one_way_table(experience: OneWay, rows: pd.DataFrame, caption: str) -> page.Html:
    shown, remark = cut(experience.table, experience["weight"])
    return page.table(with_names(shown, rows), caption, remark)
