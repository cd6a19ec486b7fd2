"""Price a level that a grouped table does not list by its parent, with two ordinary tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, sum_by
from hiercred.errors import DataError
from hiercred.tariff.keys import Columns
from hiercred.tariff.lookup import Lookup
from hiercred.tariff.partition import borders

OWN_RELATIVITY = "with parent"  # the heading of a line's product with that of its parent


def priced_by_groups(means: Lookup, grouped: Lookup) -> Lookup:
    """Give each parent the group nearest to its mean. A new parent gets the grouped default."""
    line, size = parent_lines(means, grouped), len(means.relativity)
    details = pd.DataFrame({"exposure": sum_by(line, grouped.details["exposure"].to_numpy(), size)})
    relativity = np.append(means.relativity[:-1], grouped.relativity[-1])
    if "group" in grouped.details:
        values, first = np.unique(grouped.relativity, return_index=True)
        nearest = np.searchsorted(borders(values), relativity)
        relativity = values[nearest]
        details.insert(0, "group", grouped.details["group"].to_numpy()[first[nearest]])
    if not relativity.all():
        raise DataError(
            "A parent would get the relativity zero, to which its levels cannot be relative. "
            "Group without parent=."
        )
    assert grouped.stakes is not None
    premiums = sum_by(line, grouped.stakes * grouped.relativity, size)
    return replace(means, relativity=relativity, details=details, stakes=premiums / relativity)


def relative_to(parents: Lookup, grouped: Lookup) -> Lookup:
    """The table whose product with that of the parents is the grouped one. Its default is 1."""
    above = parents.relativity[parent_lines(parents, grouped)]
    details = grouped.details.copy()
    details.insert(len(details.columns) - 1, OWN_RELATIVITY, grouped.relativity)
    details.loc[grouped.size, details.columns[:-1]] = np.nan  # these depend on the parent
    assert grouped.stakes is not None
    return replace(
        grouped,
        relativity=grouped.relativity / above,
        details=details,
        stakes=grouped.stakes * above,
        is_shrunk=False,
        lost_parents=(),
    )


def parent_lines(parents: Lookup, grouped: Lookup) -> Codes:
    """The parent of each line of the grouped table, and the default for its default."""
    return np.append(parents.lines(Columns(grouped.labels())), parents.size)
