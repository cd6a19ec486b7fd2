"""The key of the level that blank values have."""

from __future__ import annotations

import enum


class Missing(enum.Enum):
    """The key of the level that blank values have, in a fit's tables and in a tariff.

    None, NaN, ``pd.NA``, NaT and NULL are all the blank. An empty string is a label like any other.

    Examples
    --------
    >>> print(hc.MISSING)
    Missing
    """

    MISSING = "Missing"  # an enumeration stays one object when it is copied or pickled

    def __repr__(self) -> str:
        return "MISSING"

    def __str__(self) -> str:
        return self.value


MISSING = Missing.MISSING
