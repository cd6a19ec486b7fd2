"""What a tariff says of itself, in print and in its workbook."""

from __future__ import annotations

import pandas as pd

from hiercred.errors import counted
from hiercred.io.report import Report, number
from hiercred.tariff.keys import Bands
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.plan import Plan


def facts(plan: Plan) -> dict[str, str | float]:
    origin = plan.origin
    if origin is None:
        return {"Base rate": plan.base_rate}
    formulas = {f"Formula of {part}": formula for part, formula in origin.formulas.items()}
    return {
        "Base rate": plan.base_rate,
        "Load (in the base rate)": origin.load,
        "Balanced to": str(origin.response) if origin.is_balanced else "nothing",
        "Weights": "an array" if origin.weights_were_array else origin.weights or "none",
        **(formulas if len(formulas) > 1 else {"Formula": next(iter(formulas.values()))}),
        "Rounding": "none" if origin.decimals is None else counted(origin.decimals, "decimal"),
        "Departure from the fits": (
            f"at most {origin.largest_departure:.3%}, on average {origin.mean_departure:.3%} "
            "(before the load and any selection)"
        ),
    }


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
        return f"Multiply by the relativity and by the value of {table.columns[0]}."
    tests = [
        f"from ≤ {key.column} < to" if isinstance(key, Bands) else f"{key.column} matches"
        for key in table.keys
    ]
    sentences = [f"Take the line where {' and '.join(tests)}."]
    if any(isinstance(key, Bands) for key in table.keys):
        sentences.append("A blank from or to is open.")
    if table.has_default:
        sentences.append("If there is none, take the default.")
    elif not all(isinstance(key, Bands) for key in table.keys):
        sentences.append("If there is none, there is no price.")
    return " ".join(sentences)


def summarise(plan: Plan) -> Report:
    lines = {name: v if isinstance(v, str) else number(v) for name, v in facts(plan).items()}
    if plan.selections:
        changed = sum(len(selection.lines) for selection in plan.selections)
        lines["Selections"] = (
            f"{plan.selections[-1].step}, of {counted(changed, 'line')} (see history)"
        )
    tables = {"Relativities": contents(plan)} if plan.tables else {}
    return Report(title="Tariff", facts=lines, tables=tables)
