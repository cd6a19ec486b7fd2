"""The sections that describe: the data, the model, the premium, the selections and so on."""

from __future__ import annotations

import platform
import sys
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from hiercred.analysis.levels import name_of
from hiercred.analysis.relativities.tariff_lines import DEFAULT, is_whole
from hiercred.analysis.reporting.rating import MOST_LINES, cut
from hiercred.analysis.reporting.subject import Examined, Subject
from hiercred.analysis.scoring.holdout import Priced
from hiercred.io import page
from hiercred.io.report import Report, number
from hiercred.premium.premium import Premium
from hiercred.results.fit import Fit, record_of
from hiercred.results.tables import caps
from hiercred.tariff.summary import summarise
from hiercred.tariff.tariff import Tariff


def fits_of(peril: Examined) -> dict[str, Fit]:
    """The fits behind a model, under names for the reader."""
    if isinstance(peril.model, Fit):
        return {"": peril.model}
    prefix = f"{peril.name}, " if peril.is_peril else ""
    if len(peril.fits) == 1:
        return {peril.name if peril.is_peril else "": fit for fit in peril.fits.values()}
    return {f"{prefix}{part}": fit for part, fit in peril.fits.items()}


def all_fits(subject: Subject) -> dict[str, Fit]:
    return {name: fit for peril in subject.perils for name, fit in fits_of(peril).items()}


def data_section(subject: Subject) -> page.Chapter:
    lines = {}
    for each in subject.each:
        lines[each.titled("data")] = _totals(each.data, each.priced)
        if each.holdout is not None and each.priced_holdout is not None:
            lines[each.titled("hold-out")] = _totals(each.holdout, each.priced_holdout)
    totals = pd.DataFrame(list(lines.values()), list(lines)).dropna(axis=1, how="all")
    if not totals["rows left out"].any():
        totals = totals.drop(columns="rows left out")
    facts = {"Exposure": subject.whole.weights or "one for each row"}
    responses = [
        f"{peril.response} for {peril.name}"
        if peril.is_peril and peril.name != peril.response
        else peril.response
        for peril in subject.perils
        if peril.response is not None
    ]
    facts["Response"] = "; ".join(responses) or subject.whole.response or "not known"
    about_caps = []
    for name, fit in all_fits(subject).items():
        record, of_fit = record_of(fit), f" ({name})" if name else ""
        lines_of_cap = caps.facts(record) or {"Cap on large claims": "none"}
        facts |= {key + of_fit: text for key, text in lines_of_cap.items()}
        about_caps += [page.table(t, title + of_fit) for title, t in caps.tables(record).items()]
        about_caps += map(page.note, caps.remarks(record))
    guide = (
        "Check these totals against the accounts. The losses are the response times the exposure, "
        "so for a frequency they count claims, and they are before any cap. A row is left out if "
        "it has no exposure, or if the model drops it for a blank."
    )
    parts = [page.table(totals, "Totals"), page.facts(facts), *about_caps, _blanks(subject)]
    return page.Chapter("The data", guide, parts)


def _totals(rows: pd.DataFrame, priced: Priced) -> dict[str, float]:
    exposure, losses = priced.weights.sum(), priced.weights @ priced.response
    return {
        "rows": len(priced.weights),
        "rows left out": len(rows) - len(priced.weights),
        "exposure": exposure,
        "losses": losses,
        "mean response": losses / exposure,
    }


def _blanks(subject: Subject) -> page.Html:
    rows, columns = subject.whole.data, subject.whole.model._target().columns or ()
    blanks = rows.isna().sum().loc[lambda counts: counts > 0]
    if blanks.empty:
        return page.paragraph("The data have no blanks.")
    table = pd.DataFrame({"rows": blanks, "share of rows": blanks / len(rows)})
    table["read by the model"] = np.where(blanks.index.isin(columns), "yes", "no")
    table = table.sort_values("read by the model", ascending=False, kind="stable")
    shown, remark = cut(table.rename_axis("column"), None)
    return page.table(shown, "Blanks in the data", remark, shares=["share of rows"])


def model_section(subject: Subject) -> page.Chapter:
    parts = []
    for peril in subject.perils:
        if isinstance(peril.model, Tariff):
            facts = dict(summarise(peril.model._plan).facts)
        else:
            assert isinstance(peril.model, Fit)
            facts = {"Method": peril.model.summary(0).title, "Formula": peril.model.formula}
            facts["Base rate"] = number(peril.model.rating_tables()["base"].iloc[0, 0])
        heading = [page.heading(peril.name)] if peril.is_peril else []
        ranges = [_ranges(peril)] if peril.items else []
        parts.append(page.together(*heading, page.facts(facts), *ranges))
        parts += [_left_out(fit, name) for name, fit in fits_of(peril).items()]
    guide = (
        "The premium is a base rate, adjusted by one effect from each table. The wider a table's "
        "range of effects, the more it matters."
    )
    if subject.whole.priced.are_probabilities:
        guide += (
            " This model is binomial, so a premium is a probability and the losses count its "
            "events. The base rate and the effects multiply to the odds, and the probability is "
            "odds / (1 + odds)."
        )
    return page.Chapter("The model", guide, parts)


def _ranges(peril: Examined) -> page.Html:
    items = sorted(peril.items, key=lambda item: -item.spread)
    table = pd.DataFrame(
        [(", ".join(item.columns), item.low, item.high) for item in items],
        pd.Index([item.name for item in items], name="table"),
        ["columns", "effect from", "effect to"],
    )
    return page.table(table, "The tables by importance", "the range holds 90% of the exposure")


def _left_out(fit: Fit, name: str) -> page.Html:
    left_out, of_fit = fit.left_out, f" of the fit for {name}" if name else ""
    if left_out is None:
        return page.note(f"The columns{of_fit} are those of its formula, and were not searched.")
    if left_out.empty:
        return page.note(f"The search left no column out{of_fit}.")
    shown, remark = cut(left_out.set_index("column").round(1).dropna(axis=1, how="all"), None)
    return page.table(shown, f"Columns that were left out{of_fit}", remark)


def statistics_section(subject: Subject) -> page.Chapter | None:
    """Each fit's summary, but for what the other sections show."""
    parts = []
    for name, fit in all_fits(subject).items():
        summary = fit.summary(0)
        tables = {
            caption: table
            for caption, table in summary.tables.items()
            if caption != "Fixed effects" and "left out" not in caption.lower()
        }
        heading = [page.heading(name)] if name else []
        parts.append(
            page.together(*heading, page.facts({"Method": summary.title, **summary.facts}))
        )
        parts += _tables_and_remarks(summary, tables)
    guide = (
        "This is for the technical reader. A term's edf, its effective degrees of freedom, says "
        "how many free numbers it is worth. A term with an edf near zero has been shrunk away."
    )
    return page.Chapter("The statistics of the fit", guide, parts) if parts else None


def _tables_and_remarks(summary: Report, tables: Mapping[str, pd.DataFrame]) -> list[page.Html]:
    parts = [page.table(table, caption) for caption, table in tables.items()]
    return [*parts, page.note(" ".join(summary.remarks))]


def premium_section(subject: Subject) -> page.Chapter | None:
    whole, premium = subject.whole, subject.whole.model
    if not isinstance(premium, Premium):
        return None
    summary = premium.summary(whole.data, weights=whole.weights)
    steps, names = premium.explain(whole.priced.frame), list(premium.perils)
    totals = whole.priced.weights @ steps.select_dtypes("number")
    labels = {
        "risk": "all perils",
        "technical": "with expenses",
        "balanced": "with the off-balance",
        "limited": "within the limits",
        "floored": "raised to the minimum",
        "premium": "rounded, as charged",
    }
    totals.index = [*names, *totals.index[len(names) :].map(labels)]
    table = pd.DataFrame({"total": totals, "share of the premium": totals / totals.iloc[-1]})
    build_up = page.table(
        table, "From the perils to the premium", "on the data", shares=["share of the premium"]
    )
    guide = (
        "Each peril's expected loss, with its trend, is added up and loaded for expenses. The "
        "limits and the minimum then hold some policies away from that price, and the others pay "
        "for it if the premium is balanced."
    )
    parts = [build_up, page.facts(summary.facts), *_tables_and_remarks(summary, summary.tables)]
    return page.Chapter("The premium", guide, parts)


def selections_section(subject: Subject) -> page.Chapter | None:
    tariffs = [peril for peril in subject.perils if isinstance(peril.model, Tariff)]
    parts = [part for peril in tariffs for part in _selections(peril)]
    guide = (
        "These are the changes that were made to the tables after they were built, step by step. A "
        "line that was set or bounded is a decision, and one that was balanced has paid for it."
    )
    none = [page.paragraph("No change is recorded.")]
    return page.Chapter("The selections", guide, parts or none) if tariffs else None


def _selections(peril: Examined) -> list[page.Html]:
    assert isinstance(peril.model, Tariff)
    history = peril.model.history
    if history.empty:
        return []
    history = history.astype({"before": float, "after": float})
    history["change"] = history["after"] / history["before"] - 1
    steps = history.groupby(["step", "table", "reason"], sort=False)["change"].agg(
        ["size", "min", "max"]
    )
    steps.columns = ["lines", "least change", "greatest change"]
    shown, remark = cut(steps.reset_index(["table", "reason"]), None)
    parts = [page.table(shown, peril.titled("The steps"), remark, changes=steps.columns[1:])]
    decided = history[history["reason"].isin(["set", "bounded"])]
    moved = history[history["reason"] == "rerated"]
    for caption, lines in (
        ("The lines that were decided", decided),
        ("The lines that were rerated", moved),
    ):
        if len(lines):
            shown = lines.loc[
                abs(lines["change"]).fillna(np.inf).nlargest(MOST_LINES).index.sort_values()
            ]
            names = [
                _level(peril, *line) for line in zip(shown["table"], shown["level"], strict=True)
            ]
            remark = (
                f"the {MOST_LINES} largest changes of {len(lines):,}"
                if len(shown) < len(lines)
                else ""
            )
            shown = shown.assign(level=names).set_index("step")
            parts.append(page.table(shown, peril.titled(caption), remark, changes=["change"]))
    return parts


def _level(peril: Examined, table: str, level: object) -> str:
    """The table may have been dropped since, and then its bands are written by their edges."""
    assert isinstance(peril.model, Tariff)
    plan, parts = peril.model._plan, level if isinstance(level, tuple) else (level,)
    wholes = (
        [is_whole(plan, key) for key in plan.tables[table].keys] if table in plan.tables else []
    )
    names = map(name_of, parts, [*wholes, *[False] * len(parts)])
    return DEFAULT if level is None else " / ".join(map(str, names))


def versions_section() -> page.Chapter:
    import matplotlib

    packages = (sys.modules["hiercred"], np, scipy, pd, matplotlib)
    versions = [f"{package.__name__} {package.__version__}" for package in packages]
    text = f"{', '.join(versions)}, on Python {platform.python_version()}."
    guide = "Keep these with the data and the saved model, so that the figures can be made again."
    return page.Chapter("Versions", guide, [page.paragraph(text)])
