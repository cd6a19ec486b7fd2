"""Find each payment's policy row, and say why a payment has none or several."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, map_levels
from hiercred.errors import DataError, counted, preview, warn
from hiercred.portfolio.attaching.keys import SharedKeys, check_types, holds_text, shared_keys
from hiercred.portfolio.attaching.periods import Periods

_SPACES = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff\x00"
_EXAMPLES = 3


@dataclass(frozen=True, kw_only=True)
class Extracts:
    """The two tables, and the columns that join them. A line of the claims is a payment."""

    policies: pd.DataFrame
    claims: pd.DataFrame
    amounts: Floats
    on: list[str]
    date: str | None
    period: tuple[str, str] | None

    def keys(self) -> SharedKeys:
        return shared_keys(self.policies, self.claims, self.on)

    def covering(self, keys: SharedKeys, *, includes_end: bool = False) -> tuple[Codes, Codes]:
        """For each payment, how many policy rows it matches, and the row if that is one."""
        if self.period is None:
            count = np.bincount(keys.of_row, minlength=keys.size)
            row = map_levels(keys.of_row, keys.rows, keys.size)
            return count[keys.of_payment], row[keys.of_payment]
        start, end = (self.policies[name] for name in self.period)
        periods = Periods.of(keys, start, end, self.claims[self.date])
        return periods.covering(includes_end=includes_end)

    def describe(self, where: Mask) -> str:
        """Count these payments, add them up, and show the first few."""
        names = list(dict.fromkeys([*self.on, *([self.date] if self.date else [])]))
        first = self.claims.loc[where, names].drop_duplicates().head(_EXAMPLES)
        examples = "; ".join(
            ", ".join(f"{name}={preview([value])}" for name, value in zip(names, line, strict=True))
            for line in first.itertuples(index=False)
        )
        return (
            f"{counted(int(where.sum()), 'row')} of the claims, with an amount of "
            f"{self.amounts[where].sum():,.2f} (for example {examples})"
        )


def policy_rows(extracts: Extracts, unmatched: str) -> tuple[Codes, SharedKeys]:
    """Each payment's policy row, or -1 for one that is dropped."""
    check_types(extracts.policies, extracts.claims, extracts.on)
    keys = extracts.keys()
    count, row = extracts.covering(keys)
    if (is_doubled := count > 1).any():
        remedy = "Add columns to on=, or choose among a policy's rows with date= and period=."
        if extracts.period is not None:
            remedy = "A policy's periods must not overlap: mend them, or add columns to on=."
        raise DataError(
            f"Several policy rows match {extracts.describe(is_doubled)}, which would be counted "
            f"more than once. {remedy}"
        )
    if (is_lost := count == 0).any():
        _refuse_stray_spaces(extracts, is_lost)
        message = f"No policy row matches {extracts.describe(is_lost)}."
        message += _causes(extracts, keys, is_lost)
        if unmatched == "raise":
            raise DataError(f'{message} With unmatched="drop" they are left out.')
        warn(f"{message} They are left out.")
    return np.where(is_lost, -1, row), keys


def _found_after(extracts: Extracts, is_lost: Mask, clean: Callable[..., pd.Series]) -> Mask:
    """Which of the lost payments would match, if the keys that hold text were cleaned."""
    found = np.zeros(len(is_lost), bool)
    if texts := [name for name in extracts.on if holds_text(extracts.policies[name])]:
        policies, claims = (
            table.assign(**{name: clean(table[name].astype("string")) for name in texts})
            for table in (extracts.policies, extracts.claims[is_lost])
        )
        cleaned = replace(extracts, policies=policies, claims=claims)
        found[is_lost] = cleaned.covering(cleaned.keys())[0] > 0
    return found


def _refuse_stray_spaces(extracts: Extracts, is_lost: Mask) -> None:
    """These claims have a policy, so not even unmatched="drop" leaves them out."""
    found = _found_after(extracts, is_lost, lambda text: text.str.strip(_SPACES))
    if found.any():
        raise DataError(
            "The keys have stray spaces, or mix numbers with text. Only that keeps "
            f"{extracts.describe(found)} from a policy row. Clean {preview(extracts.on)} in both "
            "tables, for example with .astype(str).str.strip()."
        )


def _causes(extracts: Extracts, keys: SharedKeys, is_lost: Mask) -> str:
    def loosely(text: pd.Series) -> pd.Series:
        return text.str.strip(_SPACES).str.lstrip("0").str.upper()

    causes = {
        "the key is blank": extracts.claims[extracts.on].isna().any(axis=1).to_numpy(),
        "the key differs from a policy's only in case or leading zeros": _found_after(
            extracts, is_lost, loosely
        ),
    }
    if extracts.period is not None:
        has_policy = np.bincount(keys.of_row, minlength=keys.size)[keys.of_payment] > 0
        causes |= {
            "the date is blank": extracts.claims[extracts.date].isna().to_numpy(),
            "the date is the end of a period, which is excluded (add a day to an end that is the "
            "last day of cover)": extracts.covering(keys, includes_end=True)[0] > 0,
            "the date lies outside the policy's periods": has_policy,
        }
    sentences, is_open = "", is_lost
    for cause, applies in causes.items():
        if count := int((is_open & applies).sum()):
            sentences += f" In {counted(count, 'row')} {cause}."
        is_open = is_open & ~applies
    return sentences
