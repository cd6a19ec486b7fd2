"""Keep a grouped table in step with the table of its parents, as `group(parent=)` makes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hiercred.analysis.renewing.new_lines import added_lines
from hiercred.arrays import Floats
from hiercred.tariff.plan import Plan
from hiercred.tariff.reducing.parents import OWN_RELATIVITY, parent_lines


def parent_tables(plan: Plan) -> list[tuple[str, str]]:
    """Each table that `group` made relative to a parent's, with that one."""
    pairs = ((name, plan.parent_table(name)) for name in plan.tables)
    return [(name, parent) for name, parent in pairs if parent is not None]


def with_parents_groups(plan: Plan, old: Plan) -> Plan:
    """A new level joins the group that it has been priced in, which is its parent's."""
    for name, parent in parent_tables(plan):
        table = plan.tables[name]
        if "group" in table.details:
            above = plan.tables[parent]
            groups = above.details["group"].to_numpy()[parent_lines(above, table)[:-1]]
            details, new = (
                table.details.copy(),
                np.flatnonzero(added_lines(table, old.tables[name])),
            )
            details.loc[new, "group"] = groups[new]
            plan = replace(plan, tables={**plan.tables, name: replace(table, details=details)})
    return plan


def with_parents_moved(plan: Plan, after: Mapping[str, Floats], named: list[str]) -> Plan:
    """The plan with these relativities. A parent follows its group, for the levels yet to come."""
    tables = {n: replace(t, relativity=after.get(n, t.relativity)) for n, t in plan.tables.items()}
    for name, parent in parent_tables(plan):
        table, above = tables[name], tables[parent]
        line = parent_lines(above, table)[:-1]
        product = table.relativity[:-1] * above.relativity[line]
        is_bound = any(
            n in named or n in plan.bounds or plan.set_lines(n).any() for n in (name, parent)
        )
        has_moved = (table.relativity != plan.tables[name].relativity).any()
        if "group" in table.details and has_moved and not is_bound:
            of_group = pd.Series(product).groupby(table.details["group"].to_numpy()[:-1]).mean()
            own = above.details["group"].map(of_group).to_numpy(float)
            above = replace(above, relativity=np.where(np.isnan(own), above.relativity, own))
            above = above.rounded(parent, None if plan.origin is None else plan.origin.decimals)
            table = replace(table, relativity=np.append(product / above.relativity[line], 1.0))
        details = table.details.assign(**{OWN_RELATIVITY: np.append(product, np.nan)})
        tables |= {parent: above, name: replace(table, details=details)}
    return replace(plan, tables=tables)
