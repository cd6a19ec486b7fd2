"""What a premium says of itself and of each row, in print and in its workbook."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hiercred.errors import counted
from hiercred.io.report import Report, number
from hiercred.premium.balancing import moves_by_limit
from hiercred.premium.memory import Recorded
from hiercred.premium.recipe import LIMITS, Outcome, Peril, Recipe
from hiercred.tariff.keys import Columns

COST = "The cost is the premium that a limit gives up. It is negative where premiums are raised."


def explain(recipe: Recipe, rows: Columns) -> pd.DataFrame:
    arithmetic = Recorded(rows)
    recipe.express(arithmetic)
    lower, upper, minimum = moves_by_limit(arithmetic.steps) != 0
    held = np.array(["", *LIMITS], object)[np.select([minimum, upper, lower], [3, 2, 1])]
    unseen = np.full(len(rows), "", object)
    for name, parts in arithmetic.workings.items():
        tables = parts["unseen"].fillna("").to_numpy(object)
        some = tables != ""
        unseen[some] += np.where(unseen[some] == "", "", "; ") + (f"{name}: " + tables[some])
    columns = arithmetic.steps | {"held": held, "unseen": unseen}
    return pd.DataFrame(columns, rows.frame.index.copy())


def rounding(recipe: Recipe) -> str:
    if recipe.decimals is None:
        return "none"
    unit = counted(recipe.decimals, "decimal")
    if recipe.decimals < 0:
        unit = f"a multiple of {10**-recipe.decimals:,}"
    within = ", but never past a limit or the minimum" if recipe.rounding == "within" else ""
    return f"to {unit}, and a half goes up{within}"


def bought(peril: Peril) -> str:
    return "always" if peril.cover is None else peril.cover.text


def totals(recipe: Recipe, outcome: Outcome) -> dict[str, str]:
    facts = {
        "Book": f"{counted(outcome.rows, 'row')}, with an exposure of {number(outcome.exposure)}",
        "Technical total": number(outcome.technical),
        "Total premium": number(outcome.total),
    }
    if outcome.rounded_past:
        rows = counted(outcome.rounded_past, "row")
        if recipe.rounding == "within":
            facts["Rounded the other way"] = f"{rows}, to stay within the limits and the minimum"
        else:
            facts["Rounded past a limit"] = f'{rows}, which rounding="within" would keep inside'
    return facts


def held(recipe: Recipe, outcome: Outcome) -> pd.DataFrame:
    """Give a line to each limit that the premium has."""
    table = {
        "policies": outcome.policies_held.astype(int),
        "exposure": outcome.exposure_held,
        "cost": outcome.cost,
        "cost in % of total": (100 * outcome.cost / (outcome.total or np.nan)).round(2) + 0.0,
    }
    limits = (*(recipe.limits or (None, None)), recipe.minimum)
    return pd.DataFrame(table, list(LIMITS))[[limit is not None for limit in limits]]


def summarise(recipe: Recipe, outcome: Outcome | None) -> Report:
    low, high = ("none" if x is None else f"{100 * x:+g}%" for x in recipe.limits or (None, None))
    facts = {
        "Fixed expense": number(recipe.fixed),
        "Variable expense": f"{100 * recipe.variable:g}% of the premium",
        "Off-balance": number(recipe.off_balance),
        "Limits": "none" if recipe.limits is None else f"{low} to {high}, from {recipe.current}",
        "Minimum": "none" if recipe.minimum is None else number(recipe.minimum),
        "Rounding": rounding(recipe),
    }
    lines = [
        (peril.plan.base_rate, len(peril.plan.tables), peril.trend, bought(peril))
        for peril in recipe.perils.values()
    ]
    perils = pd.DataFrame(lines, list(recipe.perils), ["base rate", "tables", "trend", "bought"])
    tables, remarks = {"Perils": perils}, []
    if outcome is not None:
        facts |= totals(recipe, outcome)
    if recipe.limits is not None or recipe.minimum is not None:
        if outcome is None:
            remarks = ["To see how many policies each limit holds, call balance or summary(data)."]
        else:
            tables["Held by a limit"], remarks = held(recipe, outcome), [COST]
    return Report(title="Premium", facts=facts, tables=tables, remarks=remarks)
