"""`report`: the case for a price, in one file."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any

from hiercred.analysis.reporting import description, validation
from hiercred.analysis.reporting.change import Change, change_section
from hiercred.analysis.reporting.finding import finding_section
from hiercred.analysis.reporting.subject import Model, Subject, read_subject
from hiercred.analysis.reporting.tables import tables_section
from hiercred.errors import HiercredError, Note, held_back, warn
from hiercred.io import page
from hiercred.io.files import File, write_text
from hiercred.progress import progress_ticks

_ROW_LABELS = re.compile(r" ?\(index [^)]*\)+")  # in a warning; they may be policy numbers
_OTHER_STEPS = 4  # of the progress bar, beside one for each table


def report(
    model: Model,
    data: Any,
    path: File,
    *,
    holdout: Any = None,
    current: Any = None,
    time: str | None = None,
    fits: Any = None,
    title: str | None = None,
    response: str | None = None,
    weights: Any = None,
    progress: bool | None = None,
) -> None:
    """Write the report for a committee: one HTML file, which needs no network and no script.

    It has the finding and the warnings, the data, the model, each table beside its one-way table,
    the lift, the stability, the changes from the current premiums, the selections and the versions.
    A section that lacks its input is left out, and the report says what would add it. Long tables
    are cut, and no row of the data is in the file. A browser prints it to PDF.

    Parameters
    ----------
    model : Fit, Tariff or Premium
    data : DataFrame
        The book, in memory. It is usually the rows that the model was fitted on.
    path : str, Path or open file
        The .html file, which is written atomically.
    holdout : DataFrame, optional
        Rows that the model has not seen. Without them the lift is marked as in-sample.
    current : optional
        The current premiums per unit of weight, as anything that `impact` takes. Rows where they
        are blank are new business. By default, those that a `Premium` names.
    time : str, optional
        The column of the year, the period or the date.
    fits : Fit or mapping, optional
        The parts that a tariff was made from, which give its tables their intervals. For a
        premium, a mapping from each peril to its parts.
    title : str, optional
    response, weights : optional
        As for `compare`; by default those of the model. A premium's response is by default the sum
        of its perils'.
    progress : bool, optional
        Whether to show a progress bar. By default, only on a screen and after two seconds.

    Examples
    --------
    >>> cars = hc.datasets.motor()
    >>> fit = hc.glm("loss_cost ~ area", cars, weights="exposure", power=1.5)
    >>> hc.report(fit, cars, "review.html", time="year")
    """
    if not (title is None or isinstance(title, str)):
        raise HiercredError(f"title must be text, not a {type(title).__name__}.")
    with held_back() as notes:
        subject = read_subject(
            model,
            data,
            holdout=holdout,
            current=current,
            time=time,
            fits=fits,
            response=response,
            weights=weights,
        )
        for each in subject.each:  # bad input is refused before anything is drawn
            _ = each.priced, each.priced_holdout
        change = Change.of(subject)
        effect = None if change is None else (change, change.impact())
    notes = _distinct(notes)
    warnings = [
        f"{name}: {text}" if name else text
        for name, fit in description.all_fits(subject).items()
        for text in fit.summary(0).warnings
    ]
    warnings += [note.message for note in notes]
    with held_back():  # each plot prices the same rows again, and would repeat those warnings
        steps = _OTHER_STEPS + sum(len(peril.leading_items) for peril in subject.perils)
        with progress_ticks("report", progress, steps) as tick:
            chapters = _chapters(subject, effect, [_ROW_LABELS.sub("", w) for w in warnings], tick)
    subtitle = f"A report on a {type(model).__name__.lower()}, made on {datetime.date.today()}"
    write_text(path, page.document(title or "Rate review", subtitle, chapters))
    for note in notes:
        warn(note.message, note.category)


def _distinct(notes: Iterable[Note]) -> list[Note]:
    """Among several members, a warning is repeated after the name of the one that it is about."""
    kept: list[Note] = []
    for note in notes:
        if not any(note.message.endswith(earlier.message) for earlier in kept):
            kept.append(note)
    return kept


def _chapters(
    subject: Subject, effect: Any, warnings: list[str], tick: Callable[[], object]
) -> list[page.Chapter]:
    def done(chapter: page.Chapter | None) -> page.Chapter | None:
        tick()
        return chapter

    scores = [validation.against_flat_rate(each) for each in subject.with_losses]
    chapters = [
        done(finding_section(subject, scores, effect, warnings)),
        description.data_section(subject),
        description.premium_section(subject),
        description.model_section(subject),
        tables_section(subject, tick),
        done(validation.lift_section(subject, scores)),
        done(validation.stability_section(subject)),
        done(None if effect is None else change_section(subject, *effect)),
        description.selections_section(subject),
        description.statistics_section(subject),
        description.versions_section(),
    ]
    return [chapter for chapter in chapters if chapter is not None]
