"""`attach_claims`: net the payments into claims, and sum the claims by policy row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, map_levels, sum_by
from hiercred.columns.keys import combine
from hiercred.columns.labels import encode, lookalikes
from hiercred.columns.numbers import as_numbers
from hiercred.errors import DataError, HiercredError, choose, preview, warn
from hiercred.formula.expressions.values import is_number
from hiercred.portfolio.attaching.matching import Extracts, policy_rows
from hiercred.portfolio.table import (
    column_names,
    describe_rows,
    open_source,
    require_rows,
    to_pandas,
)

_ROUNDING = 1e-13  # a claim that nets to this share of its payments is zero, as 0.1 + 0.2 - 0.3 is
_MOST_PERILS = 100


def attach_claims(
    policies: Any,
    claims: Any,
    *,
    on: str | Sequence[str],
    amount: str,
    claim: str | Sequence[str] | None = None,
    peril: str | None = None,
    date: str | None = None,
    period: tuple[str, str] | None = None,
    cap: float | None = None,
    unmatched: str = "raise",
) -> Any:
    """Add each policy row's number of claims and its losses, from a table of claims.

    Nothing is lost or counted twice: ``loss`` less ``recoveries`` adds up to the claims table.

    Parameters
    ----------
    policies, claims : DataFrame
        From pandas or Polars, or PyArrow tables. A row of ``claims`` is a claim or a payment.
    on : str or list of str
        The columns of both tables that identify a policy. A blank key matches nothing.
    amount : str
        The claims' column of amounts. A recovery is negative.
    claim : str or list of str, optional
        The columns that identify a claim within its policy. Its payments are netted first. By
        default each row is a claim.
    peril : str, optional
        The claims' column of perils. Each peril also gets columns of its own, such as
        ``loss_theft``. There a claim is netted and capped within the peril.
    date : str, optional
        The claims' column with the date of the loss, which chooses among a policy's rows.
    period : (str, str), optional
        The policies' columns with each row's start and end. The start is included, the end is
        not, and a blank end is open. Like ``date`` they hold dates, numbers or ISO dates as text.
    cap : float, optional
        Add ``capped_loss``, to which no claim contributes more than this amount.
    unmatched : {"raise", "drop"}
        Whether claims that match no row are an error, or are left out with a warning. A claim
        that matches two rows is always an error.

    Returns
    -------
    DataFrame
        The policies, in their order and their library. ``claims`` counts the claims that net to
        more than zero, and ``loss`` is their sum. ``recoveries`` is what the others bring back.

    Examples
    --------
    >>> policies = pd.DataFrame({"policy": ["A", "B", "C"]})
    >>> payments = pd.DataFrame(
    ...     {"policy": ["A", "A", "C"], "claim": [1, 1, 2], "paid": [900, -200, -50]}
    ... )
    >>> hc.attach_claims(policies, payments, on="policy", amount="paid", claim="claim")
      policy  claims   loss  recoveries
    0      A       1  700.0         0.0
    1      B       0    0.0         0.0
    2      C       0    0.0        50.0
    """
    choose("unmatched", unmatched, ("raise", "drop"))
    keys, claim_keys = _names("on", on), [] if claim is None else _names("claim", claim)
    _check_options(amount, peril, date, period, cap)
    source = open_source(policies)
    wanted = [*keys, amount, *claim_keys, *(name for name in (peril, date) if name is not None)]
    payments = _read(open_source(claims), wanted, "claims")
    extracts = Extracts(
        policies=_read(source, [*keys, *(period or ())], "policies"),
        claims=payments,
        amounts=_amounts(payments[amount]),
        on=keys,
        date=date,
        period=period,
    )
    row, shared = policy_rows(extracts, unmatched)
    number = _claim_numbers(extracts, shared.of_payment, row, claim_keys) if claim_keys else None

    parts = [("", row >= 0)]
    if peril is not None:
        codes, labels = _perils(payments[peril])
        parts += [(f"_{label}", (row >= 0) & (codes == k)) for k, label in enumerate(labels)]
    columns = []
    for suffix, chosen in parts:
        net, of_claim = extracts.amounts[chosen], row[chosen]
        if number is not None:
            net, of_claim = _netted(net, of_claim, number[chosen])
        sums = _by_row(net, of_claim, len(extracts.policies), cap)
        columns += [(name + suffix, values) for name, values in sums.items()]
    return _with_columns(source, columns)


def _names(keyword: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise HiercredError(f"{keyword} must be the name of a column, or a list of names.")
    return list(dict.fromkeys(names))


def _check_options(amount: Any, peril: Any, date: Any, period: Any, cap: Any) -> None:
    optional = {name: v for name, v in (("peril", peril), ("date", date)) if v is not None}
    for keyword, name in {"amount": amount, **optional}.items():
        if not isinstance(name, str):
            raise HiercredError(f"{keyword} must be the name of a column of the claims.")
    if (date is None) != (period is None):
        raise HiercredError(
            "date and period go together: date names the claims' date of loss, and "
            "period=(start, end) the policies' two columns."
        )
    if period is not None and len(_names("period", period)) != 2:
        raise HiercredError("period must name two columns of the policies: (start, end).")
    if cap is not None and not (is_number(cap) and cap > 0):
        raise HiercredError(f"cap must be a positive amount, not {cap!r}.")


def _read(source: Any, names: list[str], table: str) -> pd.DataFrame:
    require_rows(source, "attach_claims")
    try:
        return to_pandas(source, names)
    except DataError as error:
        raise DataError(f"In the {table}: {error}") from None


def _amounts(column: pd.Series) -> Floats:
    amounts = as_numbers(column, f"The amount {column.name!r}")
    if (is_bad := ~np.isfinite(amounts)).any():
        raise DataError(
            f"The amount {column.name!r} is blank or infinite in "
            f"{describe_rows(column.index, is_bad)} of the claims. Write 0 where nothing was paid."
        )
    return amounts


def _refuse_blanks(column: pd.Series, remedy: str) -> None:
    if (gaps := column.isna().to_numpy()).any():
        where = describe_rows(column.index, gaps)
        raise DataError(f"Column {column.name!r} is blank in {where} of the claims. {remedy}")


def _perils(column: pd.Series) -> tuple[Codes, pd.Index]:
    """Each payment's peril. A declared category without claims gets its columns too."""
    _refuse_blanks(column, 'They would be in no peril, so give them one, such as "other".')
    coded = encode(column, str(column.name))
    coded = coded if coded.declared else coded.trimmed()
    if len(coded.labels) > _MOST_PERILS:
        raise DataError(
            f"Column {column.name!r} has {len(coded.labels):,} perils, and each would get columns "
            f"of its own. Group them into at most {_MOST_PERILS}."
        )
    for note in lookalikes(coded.labels, str(column.name)):
        warn(note.message)
    return coded.codes, coded.labels


def _claim_numbers(extracts: Extracts, policy: Codes, row: Codes, names: list[str]) -> Codes:
    """Number the claims. An identifier counts within its policy, as many systems start at 1."""
    columns = [(policy, int(policy.max(initial=0)) + 1)]
    for name in names:
        column = extracts.claims[name]
        _refuse_blanks(column, "They cannot be netted, so give each the identifier of its claim.")
        codes, labels = pd.factorize(column)
        columns.append((codes, max(len(labels), 1)))
    number, distinct = combine(columns, len(row))
    is_split = np.zeros(len(distinct), bool)
    is_split[number[map_levels(number, row, len(distinct))[number] != row]] = True
    if is_split.any():
        raise DataError(
            f"The payments of one claim fall in different periods, in "
            f"{extracts.describe(is_split[number])}. date must be the date of the loss, not of "
            f"the payment. If {preview(names)} starts again in each period, pass "
            f"claim={[*names, extracts.date]}."
        )
    return number


def _netted(amounts: Floats, row: Codes, number: Codes) -> tuple[Floats, Codes]:
    """Each claim's net amount and its policy row, without the claims that net to zero."""
    net, gross = sum_by(number, amounts, 0), sum_by(number, abs(amounts), 0)
    counts = abs(net) > _ROUNDING * gross
    return net[counts], map_levels(number, row, len(net))[counts]


def _by_row(net: Floats, row: Codes, size: int, cap: float | None) -> dict[str, np.ndarray]:
    is_loss = net > 0
    losses, of_loss = net[is_loss], row[is_loss]
    sums: dict[str, np.ndarray] = {
        "claims": np.bincount(of_loss, minlength=size),
        "loss": sum_by(of_loss, losses, size),
        "recoveries": sum_by(row[~is_loss], -net[~is_loss], size),
    }
    if cap is not None:
        sums["capped_loss"] = sum_by(of_loss, np.minimum(losses, cap), size)
    return sums


def _with_columns(source: Any, columns: list[tuple[str, np.ndarray]]) -> Any:
    own = set(column_names(source))
    counts = Counter(name for name, _ in columns)
    if taken := [name for name, count in counts.items() if count > 1 or name in own]:
        raise DataError(
            f"The result would have two columns named {preview(taken)}. Nothing is overwritten, "
            "so rename or drop them in the policies, or rename the perils."
        )
    if isinstance(source, pd.DataFrame):
        result = source.copy(deep=int(pd.__version__.partition(".")[0]) < 3)  # 3 copies on write
        for name, values in columns:
            result[name] = pd.Series(values, source.index, copy=False)
        return result
    import narwhals.stable.v2 as nw

    backend = source.implementation
    added = [nw.new_series(name, values, backend=backend) for name, values in columns]
    return source.with_columns(*added).to_native()
