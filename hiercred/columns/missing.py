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

    # It sorts after labels of any type.
    def __lt__(self, other: object) -> bool:
        return False

    def __le__(self, other: object) -> bool:
        return other is self

    def __gt__(self, other: object) -> bool:
        return other is not self

    def __ge__(self, other: object) -> bool:
        return True


MISSING = Missing.MISSING
