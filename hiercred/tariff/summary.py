"""What a tariff says of itself, in print and in its workbook."""

from __future__ import annotations

import pandas as pd

from hiercred.errors import counted
from hiercred.io.report import Report, number
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import SELECTED, Grouping, Origin, Plan, Reduction

WEIGHTS, AN_ARRAY, NO_WEIGHTS = "Weights", "an array", "none"  # `read_excel` reads this line back


def facts(plan: Plan) -> dict[str, str | float]:
    lines: dict[str, str | float] = {"Base rate": plan.base_rate}
    if plan.origin is not None:
        lines |= _of_origin(plan.origin)
    elif plan.weights is not None:
        lines[WEIGHTS] = plan.weights
    if plan.departure is not None:
        largest, mean = plan.departure
        source = "the fits" if plan.origin is not None else "the tables as given"
        lines[f"Departure from {source}"] = (
            f"at most {largest:.3%}, on average {mean:.3%} (before the load and any selection)"
        )
    ends = [f"{c} {number(v.data.low)} to {number(v.data.high)}" for c, v in plan.coverage.items()]
    if ends:
        lines["The data covered"] = ", ".join(ends)
    keys = [key for table in plan.tables.values() for key in table.keys]
    if blanks := dict.fromkeys(key.column for key in keys if key.has_missing):
        lines["Lines for blanks"] = ", ".join(blanks)
    special = dict.fromkeys(
        f"{key.column} = {value:.12g}"
        for key in keys
        if isinstance(key, Bands)
        for value in key.special
    )
    if special:
        lines["Special values"] = ", ".join(special)
    for name, table in plan.tables.items():
        if table.coarseness:
            lines[f"Grid of {name}"] = (
                f"within {table.coarseness:.1%} of the fits where it had no data"
            )
    for grouping in plan.groupings:
        lines |= _of_grouping(grouping, plan)
    for reduction in plan.reductions:
        heading = f"{reduction.reason.capitalize()} in step {reduction.step}"
        lines[heading] = _of_reduction(reduction)
    return lines


def _of_origin(origin: Origin) -> dict[str, str | float]:
    formulas = {f"Formula of {part}": formula for part, formula in origin.formulas.items()}
    balance = {"Balanced to": str(origin.response) if origin.is_balanced else "nothing"}
    if abs(origin.drift - 1) > 1e-9:
        target = origin.response if origin.is_balanced else "what they were"
        balance = {
            "Balance": f"premiums are about {origin.drift:.2%} of {target}, after selections "
            "without data"
        }
    return {
        "Load (in the base rate)": origin.load,
        **balance,
        WEIGHTS: AN_ARRAY if origin.weights_were_array else origin.weights or NO_WEIGHTS,
        **(formulas if len(formulas) > 1 else {"Formula": next(iter(formulas.values()))}),
        "Rounding": "none" if origin.decimals is None else counted(origin.decimals, "decimal"),
    }


def _of_grouping(grouping: Grouping, plan: Plan) -> dict[str, str]:
    name, table = grouping.table, plan.tables.get(grouping.table)
    groups = "" if grouping.groups is None else f" in {counted(grouping.groups, 'group')}"
    lines = {
        f"Grouping of {name}": f"{counted(grouping.levels, 'level')}{groups}, from "
        f"{', '.join(grouping.merged)}; premiums moved by {grouping.mean_departure:.3%} on average"
    }
    if (parent := plan.parent_table(name)) is not None:
        lines[f"Unseen {name}"] = f"its line in {parent}, to which the lines of {name} are relative"
    elif table is not None and table.has_default:
        meaning = "the earlier default" if grouping.keeps_default else "the mean relativity"
        if grouping.default_group is not None:
            meaning = f"that of group {grouping.default_group}, which is nearest to {meaning}"
        if plan.set_lines(name)[-1]:
            meaning = "as selected"
        lines[f"Unseen {name}"] = f"the default, {number(table.relativity[-1])}: {meaning}"
    return lines


def _of_reduction(reduction: Reduction) -> str:
    removed = f", without {', '.join(reduction.removed)}" if reduction.removed else ""
    return (
        f"from {counted(reduction.lines_before, 'line')} to {reduction.lines_after:,}{removed}; "
        f"premiums moved by {reduction.mean_departure:.3%} on average"
    )


def contents(plan: Plan) -> pd.DataFrame:
    """A line per table."""
    lines = [
        (
            int(table.listed().sum()),
            table.relativity.min(),
            table.relativity.max(),
            table.relativity[-1] if table.has_default else float("nan"),
        )
        for table in plan.tables.values()
    ]
    return pd.DataFrame(lines, list(plan.tables), ["lines", "least", "greatest", "default"])


def rule(table: Lookup) -> str:
    """How an engine applies the table."""
    if table.is_per_unit:
        sentence = f"Multiply by the relativity and by the value of {table.columns[0]}."
        if table.keys[0].has_missing:
            sentence += " If that is blank, multiply by the relativity of Missing alone."
        return sentence
    tests = [
        f"from ≤ {key.column} < to" if isinstance(key, Bands) else f"{key.column} matches"
        for key in table.keys
    ]
    sentences = [f"Take the line where {' and '.join(tests)}."]
    if any(isinstance(key, Bands) for key in table.keys):
        sentences.append("A blank from or to is open.")
    if any(isinstance(key, Bands) and len(key.special) for key in table.keys):
        sentences.append("A line whose from equals its to comes first, for that value alone.")
    if blanks := [key.column for key in table.keys if key.has_missing]:
        sentences.append(f"A blank {' or '.join(blanks)} matches Missing.")
    if table.has_default:
        sentences.append("If there is none, take the default.")
    elif not all(isinstance(key, Bands) for key in table.keys):
        sentences.append("If there is none, there is no price.")
    return " ".join(sentences)


def summarise(plan: Plan) -> Report:
    lines = {name: v if isinstance(v, str) else number(v) for name, v in facts(plan).items()}
    for heading, reasons in (("Selections", SELECTED), ("Reratings", ("rerated",))):
        if own := [s for s in plan.selections if s.reason in reasons]:
            calls, changed = len({s.step for s in own}), sum(len(s.lines) for s in own)
            lines[heading] = f"{calls}, of {counted(changed, 'line')} (see history)"
    tables = {"Relativities": contents(plan)} if plan.tables else {}
    return Report(title="Tariff", facts=lines, tables=tables)
