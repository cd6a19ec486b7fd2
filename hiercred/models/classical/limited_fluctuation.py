"""Limited fluctuation (classical) credibility."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, HiercredError
from hiercred.io.printable import Printable
from hiercred.io.report import Report, number
from hiercred.models.common.arguments import is_number, lists_keywords
from hiercred.portfolio.table import describe_rows

_SHOWN = 20  # risks, in print


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LimitedFluctuation(Printable):
    """The result of `limited_fluctuation`.

    Attributes
    ----------
    standard : float
        The number of claims that earns full credibility.
    z : float, Series or array
        The credibility of each number of ``claims``, in their form.
    claims, probability, tolerance, cv
        As they were given.
    """

    standard: float
    z: Any
    claims: Any
    probability: float
    tolerance: float
    cv: float

    def _report(self) -> Report:
        facts = {
            "Aim": f"within {100 * self.tolerance:g}% with probability {100 * self.probability:g}%",
            "Severity's coefficient of variation": number(self.cv),
            "Full-credibility standard": f"{self.standard:,.1f} claims",
        }
        tables = {}
        if np.ndim(self.z) == 0:
            facts |= {"Claims": number(self.claims), "Credibility z": number(self.z)}
        else:
            table = pd.DataFrame({"claims": self.claims, "z": self.z})
            part = f" (the first {_SHOWN} of {len(table):,})" if len(table) > _SHOWN else ""
            tables[f"Credibility{part}"] = table.head(_SHOWN)
        return Report(title="Limited fluctuation credibility", facts=facts, tables=tables)


@lists_keywords
def limited_fluctuation(
    claims: Any, *, probability: float = 0.9, tolerance: float = 0.05, cv: float = 0
) -> LimitedFluctuation:
    """Give the classical standard for full credibility, and the square-root rule's credibility.

    With Poisson counts and the normal approximation, the standard is (q / tolerance)² (1 + cv²)
    claims, where q is the normal quantile at (1 + probability) / 2. Then z = √(claims / standard),
    and at most 1.

    Parameters
    ----------
    claims : float, Series or array
        The number of claims, observed or expected, of one risk or of each.
    probability : float
        How likely fully credible experience is to lie within the tolerance of its mean.
    tolerance : float
        That distance, as a share of the mean.
    cv : float
        The coefficient of variation of a claim's size. 0 gives the standard for frequencies, and
        the severity's own gives that for loss costs.

    Returns
    -------
    LimitedFluctuation
        With ``standard`` and ``z``, which is a number, a Series or an array as ``claims`` is.

    Examples
    --------
    >>> result = hc.limited_fluctuation(pd.Series({"small": 120, "large": 2000}))
    >>> round(result.standard, 1), result.z.round(3).to_dict()
    (1082.2, {'small': 0.333, 'large': 1.0})
    """
    if not (is_number(probability) and 0 < probability < 1):
        raise HiercredError(
            f"probability must lie between 0 and 1, as 0.9 does for 90%, not {probability!r}."
        )
    if not (is_number(tolerance) and 0 < tolerance < 1):
        raise HiercredError(
            f"tolerance must lie between 0 and 1, as 0.05 does for 5%, not {tolerance!r}."
        )
    if not (is_number(cv) and cv >= 0):
        raise HiercredError(f"cv must be a number that is not negative, not {cv!r}.")
    quantile = -NormalDist().inv_cdf((1 - probability) / 2)
    standard = float((quantile / tolerance) ** 2 * (1 + cv**2))

    is_labelled = isinstance(claims, pd.Series | dict)
    if not is_labelled and np.ndim(claims) > 1:
        raise DataError("claims must be one number, or one column of numbers.")
    column = pd.Series(claims if is_labelled else np.atleast_1d(claims))
    counts = _checked_counts(column)

    def as_given(values: Floats, name: str) -> Any:
        if is_labelled:
            return pd.Series(values, column.index, name=name, copy=True)
        return values.copy() if np.ndim(claims) else float(values[0])

    return LimitedFluctuation(
        standard=standard,
        z=as_given(np.minimum(np.sqrt(counts / standard), 1.0), "z"),
        claims=as_given(counts, "claims"),
        probability=float(probability),
        tolerance=float(tolerance),
        cv=float(cv),
    )


def _checked_counts(column: pd.Series) -> Floats:
    counts = as_numbers(column, "claims")
    for bad, problem in ((counts < 0, "negative"), (~np.isfinite(counts), "missing or infinite")):
        if bad.any():
            where = f" in {describe_rows(column.index, bad)}" if len(column) > 1 else ""
            raise DataError(f"The number of claims is {problem}{where}. It must be 0 or more.")
    return counts
